"""What is known of a value while JAX transforms it, and what carries a derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.host import on_host, xp
from fpejax._jax.types import Tree


def shown(value: Any) -> str:
    """`repr(value)` for a message, with words in place of what is only traced."""

    class Unknown:
        def __repr__(self) -> str:
            return "a traced value"

    if not is_traced(value):
        return repr(value)
    return repr(jax.tree.map(lambda leaf: Unknown() if isinstance(leaf, jax.core.Tracer) else leaf, value))


def concrete(value: Any) -> np.ndarray | None:
    """The value itself if it is known, as it is under a plain `jax.grad`; None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed, even by a plain `jax.grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_direct(tree: Any) -> bool:
    """Whether the values are concrete, and no enclosing `jit` is recording what is done with them."""
    return not is_traced(tree) and not is_traced(jax.lax.stop_gradient(0.0))


def frozen(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return tree if on_host() or is_direct(tree) else jax.lax.stop_gradient(tree)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def row(tree: Tree, index: Any) -> Tree:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def is_known(tree: Any) -> bool:
    """Whether every value is concrete, as it is under a plain `jax.grad` but not under `jit` or `vmap`."""
    return all(leaf.to_concrete_value() is not None for leaf in jax.tree.leaves(tree) if is_traced(leaf))


def frozen_unless(valid: Array, tree: Tree) -> Tree:
    """The same values, with a derivative only if `valid`. So no NaN that follows from them flows back."""

    def shield(leaf: Array) -> Array:
        varies = isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f"
        return jnp.where(valid, leaf, frozen(leaf)) if varies else leaf

    return jax.tree.map(shield, tree)
