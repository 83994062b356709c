"""Keeping an invalid member of a batch out of the gradient of the parameters that it shares."""

import jax
import jax.numpy as jnp

from fpejax.numerics.arrays import Tree, frozen


def frozen_unless(valid: jax.Array, tree: Tree) -> Tree:
    """The same values, with a derivative only if `valid`. So no NaN that follows from them flows back."""

    def shield(leaf: jax.Array) -> jax.Array:
        varies = isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f"
        return jnp.where(valid, leaf, frozen(leaf)) if varies else leaf

    return jax.tree.map(shield, tree)
