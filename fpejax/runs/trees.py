"""Reading the pytree that one member returns: whether it failed, and its outline in JSON."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from fpejax._jax.types import Flag

Outline: TypeAlias = int | dict[str, list[Any]] | None  # a leaf's number, or a container's kind and its children


def has_failed(result: PyTree) -> Flag:
    """Whether any leaf holds NaN, or an `ok` entry or attribute at any depth is false."""
    signs = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(result)]
    return jnp.array([False, *signs, *(~jnp.asarray(ok).all() for ok in _verdicts(result))]).any()


def _verdicts(node: PyTree) -> Iterator[Array]:
    ok = node.get("ok") if isinstance(node, Mapping) else getattr(node, "ok", None)
    yield from jax.tree.leaves(ok() if callable(ok) else ok)
    for child in _children(node).values():
        yield from _verdicts(child)


def outline(tree: PyTree) -> Outline:
    """The structure in JSON, with leaves numbered in JAX's order. A class becomes a dict of its fields."""
    numbers = itertools.count()

    def describe(node: PyTree) -> Outline:
        if node is None:
            return None
        if jax.tree_util.all_leaves([node]):
            return next(numbers)
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(child) for child in node]}
        return {"dict": [[key, describe(child)] for key, child in _children(node).items()]}

    return describe(tree)


def from_outline(node: Outline, leaves: Sequence[np.ndarray]) -> PyTree:
    """The tree of plain containers that an outline describes."""
    if node is None:
        return None
    if isinstance(node, int):
        return leaves[node]
    if "dict" in node:
        return {key: from_outline(child, leaves) for key, child in node["dict"]}
    if "list" in node:
        return [from_outline(child, leaves) for child in node["list"]]
    return tuple(from_outline(child, leaves) for child in node["tuple"])


def named_leaves(tree: PyTree) -> list[tuple[str, np.ndarray]]:
    """Each leaf with its path, such as "moments.mean". A bare array is called "value"."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "value", leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _children(node: PyTree) -> dict[str | int | float, PyTree]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    return {_plain_key(path): child for path, child in pairs if path}


def _plain_key(path: KeyPath) -> str | int | float:
    key = getattr(path[0], "key", None)
    return key if isinstance(key, str | int | float) else jax.tree_util.keystr(path, simple=True)
