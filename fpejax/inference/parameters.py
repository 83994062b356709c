"""Any pytree of parameters as a list of arrays, with a name such as `drift.c[1]` for each number in them."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.tree_util import DictKey, GetAttrKey, KeyPath
from jaxtyping import Bool, Float, PyTree

from fpejax._jax.tracing import shown
from fpejax.numerics.inputs import real, refuse_masked

Leaves: TypeAlias = list[Array]

_MOST_LISTED = 12  # names in a message


class Parameters:
    """`leaves` are the arrays of a pytree, and `names` those of their entries, both in JAX's order.

    A function that a module holds, such as the activation of a network, is part of the structure.
    """

    def __init__(self, params: PyTree) -> None:
        if isinstance(params, dict) or (isinstance(params, Mapping) and jax.tree_util.all_leaves([params])):
            params = dict(params)  # which JAX sorts by name
        found, self._structure = jax.tree.flatten_with_path(params)
        self._count = len(found)
        self._functions = {i: leaf for i, (path, leaf) in enumerate(found) if _is_field(path) and callable(leaf)}
        numbers = [pair for i, pair in enumerate(found) if i not in self._functions]
        self.leaves = [_read_leaf(path, leaf) for path, leaf in numbers]
        self.names = tuple(
            _name(path) + (str(list(index)) if index else "")
            for (path, _), leaf in zip(numbers, self.leaves, strict=True)
            for index in np.ndindex(leaf.shape)
        )
        if not self.names:
            raise ValueError(f'params must hold at least one number, as {{"lam": 1.0}} does; got {shown(params)}.')
        if repeated := [name for name, uses in collections.Counter(self.names).items() if uses > 1]:
            raise ValueError(f"Two parameters have the name {repeated[0]}. Rename one of them.")

    def tree(self, leaves: Sequence[object]) -> PyTree:
        """The user's structure, around other leaves."""
        supply = iter(leaves)
        filled = [self._functions[i] if i in self._functions else next(supply) for i in range(self._count)]
        return jax.tree.unflatten(self._structure, filled)

    def split(self, vector: Float[Array | np.ndarray, " k"]) -> Leaves:
        """The leaves, from an entry for each name."""
        ends = np.cumsum([leaf.size for leaf in self.leaves])
        return [
            vector[end - leaf.size : end].reshape(leaf.shape)  # type: ignore[misc]  # NumPy's stand for arrays
            for leaf, end in zip(self.leaves, ends, strict=True)
        ]

    def result(self, vector: Float[np.ndarray, " k"]) -> PyTree:
        """The user's structure, with floats for single numbers and JAX's arrays for the rest."""
        return self.tree([jax.device_put(leaf) if leaf.ndim else float(leaf) for leaf in self.split(vector)])

    def select(self, branches: Iterable[str], argument: str) -> Bool[np.ndarray, " k"]:
        """The entries that lie in any of these branches, leaves or entries."""
        chosen = np.zeros(len(self.names), bool)
        for branch in [branches] if isinstance(branches, str) else branches:
            within = [name == branch or name.startswith((f"{branch}.", f"{branch}[")) for name in self.names]
            if not any(within):
                raise ValueError(f"{argument} names {branch!r}, but the parameters are {listed(self.names)}.")
            chosen |= within
        return chosen


def joined(leaves: Sequence[Array]) -> Float[np.ndarray, " k"]:
    """Known leaves as an entry for each name."""
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])


def listed(names: Sequence[str]) -> str:
    """Names for a message."""
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{', '.join(names[: _MOST_LISTED - 1])}, …, {names[-1]}"


def _is_field(path: KeyPath) -> bool:
    return any(isinstance(key, GetAttrKey) for key in path)


def _name(path: KeyPath) -> str:
    """The way to a leaf, with a dot before each field and each key of a dict."""
    name = ""
    for key in path:
        word = key.name if isinstance(key, GetAttrKey) else key.key if isinstance(key, DictKey) else None
        if isinstance(word, str):
            name += f".{word}" if name else word
        else:
            name = f"{name or 'params'}[{jax.tree_util.keystr((key,), simple=True)}]"
    return name or "params"


def _read_leaf(path: KeyPath, leaf: object) -> Array:
    """A lone whole number stands for a float, as in {"rate": 2}. In a module or an array it is a size or an index."""
    name = f"The parameter {_name(path)}"
    refuse_masked(leaf, name)
    kind = getattr(np.asarray(leaf) if isinstance(leaf, int | float) else leaf, "dtype", np.dtype(object))
    is_float = jax.dtypes.issubdtype(kind, np.floating)
    is_whole = jax.dtypes.issubdtype(kind, np.integer) and not getattr(leaf, "ndim", 0) and not _is_field(path)
    if not (is_float or is_whole):
        raise ValueError(
            f"{name} must be a float or an array of floats; got {shown(leaf)}. "
            "Convert it, or if it is to stay as it is, keep it out of params or in a static field."
        )
    return real(leaf, name)
