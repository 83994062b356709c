"""Refusing every derivative of a result."""

import jax
import numpy as np
from jax import Array

from fpejax._jax.refusal import without_derivative
from fpejax._jax.tracing import is_traced
from fpejax._jax.types import Tree
from fpejax.numerics.arrays import constant


def refusing(result: Tree, inputs: object, message: str) -> Tree:
    """The refusal hangs on the inputs, since no derivative would pass from the place of a step to the result."""
    moving = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf) and leaf.dtype.kind == "f"]
    zero = sum(without_derivative(leaf, constant(np.True_), message) for leaf in moving)

    def marked(leaf: Array) -> Array:
        return leaf + zero if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(marked, result) if moving else result
