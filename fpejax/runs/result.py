"""What a sweep returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from fpejax.numerics.checks import Status
from fpejax.numerics.optional import import_xarray
from fpejax.runs.axes import Axes, parameters
from fpejax.runs.trees import named_leaves

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """The results of `sweep` or `open_sweep`, in NumPy.

    `values` is the pytree that f returns, with one leading axis for each entry of `axes`, in order.
    `failed` marks the members that gave NaN or a false `ok`. `pending` marks those that an
    unfinished store does not hold yet; their floats are NaN and their other values zero.
    """

    values: PyTree
    axes: Axes
    failed: Bool[np.ndarray, " *grid"]
    pending: Bool[np.ndarray, " *grid"]

    @property
    def ok(self) -> np.bool_:
        """Whether every member has run, and none has failed."""
        return ~(self.failed.any() | self.pending.any())

    @property
    def status(self) -> Status:
        """The first that holds: INVALID if a member gave NaN, UNFINISHED if one is pending, UNRESOLVED if one failed.

        A sweep keeps only what f returns, so let f return `status` to know the cause for each member.
        """
        if any(np.isnan(leaf[self.failed]).any() for leaf in jax.tree.leaves(self.values)):
            return Status.INVALID
        if self.pending.any():
            return Status.UNFINISHED
        return Status.UNRESOLVED if self.failed.any() else Status.OK

    @property
    def message(self) -> str:
        """What is wrong and what to do, or "ok"."""
        complaints = []
        if missing := np.count_nonzero(self.pending):
            complaints.append(
                f"The sweep is unfinished: {missing:,} of {self.pending.size:,} members are missing, and are "
                "marked in `pending`. Run the same sweep again to finish it."
            )
        if self.n_failed:
            first = {name: x.item() for name, x in parameters(self.axes, self.failed.argmax()).items()}
            complaints.append(
                f"{self.n_failed:,} of {self.failed.size:,} members failed (NaN, or `ok` false), and are "
                f"marked in `failed`. To see why, call f on one alone; the first is {first}."
            )
        return " ".join(complaints) or "ok"

    @property
    def n_failed(self) -> int:
        """The number of members that failed."""
        return int(np.count_nonzero(self.failed))

    def to_xarray(self) -> "xarray.Dataset":
        """One variable for each leaf of `values`. The axes and the masks are coordinates.

        Its `to_netcdf` needs h5netcdf or netCDF4 for a name such as "α"; `fpejax[xarray]` installs the first.
        """
        taken: set[str] = set()
        axes = {_claim(name, taken): (name, values) for name, values in self.axes.items()}
        grid = tuple(axes)
        variables = {}
        for path, leaf in named_leaves(self.values):
            name = _claim(path, taken)
            inner = [_claim(f"{name}_dim_{i}", taken) for i in range(leaf.ndim - len(grid))]
            variables[name] = ((*grid, *inner), leaf, _title(path))
        masks = {"failed": self.failed} | ({"pending": self.pending} if self.pending.any() else {})
        labels: dict[str, Any] = {_claim(name, taken): (grid, mask) for name, mask in masks.items()}
        coordinates = {key: (key, values, _title(name)) for key, (name, values) in axes.items()}
        return import_xarray().Dataset(variables, coordinates | labels)

    def __repr__(self) -> str:
        pending = f", {np.count_nonzero(self.pending):,} pending" if self.pending.any() else ""
        lines = [f"SweepResult: {self.failed.size:,} members, {self.n_failed:,} failed{pending}", "  axes:"]
        lines += [f"    {name}: {len(x)} from {x[0]:.6g} to {x[-1]:.6g}" for name, x in self.axes.items()]
        lines += ["  values:"]
        lines += [f"    {name}: {leaf.dtype}{list(leaf.shape)}" for name, leaf in named_leaves(self.values)]
        return "\n".join(lines)


def _title(name: str) -> dict[str, str]:
    """Attributes that keep a name which had to be respelled. xarray labels its plots by them."""
    return {"long_name": name} if "/" in name else {}


def _claim(name: str, taken: set[str]) -> str:
    """xarray has one namespace for variables, coordinates and dimensions. In a file, a slash would start a group."""
    name = name.replace("/", "_")
    while name in taken:
        name += "_"
    taken.add(name)
    return name
