"""What identifies a sweep, and its form in JSON. docs/sweeps.md describes the format."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json

import jax
import numpy as np

from fpejax.runs.axes import Axes
from fpejax.runs.trees import Outline

_FORMAT = "fpejax-sweep"
_VERSION = 1
_MOST_QUOTED = 6  # values of an axis in a message; a longer axis shows only its ends


@dataclasses.dataclass(frozen=True, eq=False)
class Manifest:
    """The axes, the digest of f, and the outline and the leaf types of one member's result."""

    axes: Axes
    computation: str
    tree: Outline
    leaves: list[jax.ShapeDtypeStruct]
    written_by: dict[str, str]

    @functools.cached_property
    def identity(self) -> str:
        """A hash that two sweeps share only if their chunks may be mixed."""
        axes = [[name, _typed_hash(axis)] for name, axis in self.axes.items()]
        return hashlib.sha256(json.dumps([axes, self.computation, self.tree]).encode()).hexdigest()

    def to_json(self) -> str:
        axes = [{"name": name, "dtype": x.dtype.name, "values": _listed(x)} for name, x in self.axes.items()]
        fields = {
            "format": _FORMAT,
            "version": _VERSION,
            "written_by": self.written_by,
            "computation": self.computation,
            "tree": self.tree,
            "leaves": [{"dtype": leaf.dtype.name, "shape": leaf.shape} for leaf in self.leaves],
            "axes": axes,
        }
        return json.dumps(fields) + "\n"

    @classmethod
    def from_json(cls, text: bytes) -> "Manifest":
        fields = json.loads(text)
        if fields["format"] != _FORMAT:
            raise ValueError(f"its format is {fields['format']!r}")
        if fields["version"] > _VERSION:
            raise NewerFormat(f"has format version {fields['version']}, but this fpejax reads {_VERSION}")
        axes = {axis["name"]: np.array(axis["values"], axis["dtype"]) for axis in fields["axes"]}
        leaves = [jax.ShapeDtypeStruct(leaf["shape"], np.dtype(leaf["dtype"])) for leaf in fields["leaves"]]
        return cls(axes, fields["computation"], fields["tree"], leaves, fields["written_by"])

    def difference(self, new: "Manifest") -> str:
        """Why `new` cannot carry on from this sweep."""
        if list(self.axes) != list(new.axes):
            return f"other axes: {list(self.axes)}, not {list(new.axes)}"
        for name, axis in self.axes.items():
            if _typed_hash(axis) != _typed_hash(new.axes[name]):
                return f"other axes: {name!r} was {_summary(axis)}, and is now {_summary(new.axes[name])}"
        reason = "another computation: f, a value that it closes over, or the precision has changed"
        if self.written_by != new.written_by:
            versions = ", ".join(f"{name} {version}" for name, version in self.written_by.items())
            reason += f", or an upgrade traces f differently (to resume, go back to {versions})"
        return reason


class NewerFormat(Exception):
    """The manifest comes from a later release."""


def installed_versions() -> dict[str, str]:
    """The releases that decide how f is traced."""
    try:
        return {"jax": jax.__version__, "fpejax": importlib.metadata.version("fpejax")}
    except importlib.metadata.PackageNotFoundError:
        return {"jax": jax.__version__}


def _listed(axis: np.ndarray) -> list[float | str]:
    return [str(x) if abs(x) == np.inf else x for x in axis.tolist()]  # JSON has no infinity


def _typed_hash(axis: np.ndarray) -> list[str]:
    return [axis.dtype.name, hashlib.sha256(axis.astype(axis.dtype.newbyteorder("<")).tobytes()).hexdigest()]


def _summary(axis: np.ndarray) -> str:
    return f"{len(axis)} {axis.dtype} values {np.array2string(axis, threshold=_MOST_QUOTED, separator=', ')}"
