"""Small functions of arrays that keep gradients clean."""

from typing import cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from fpejax._jax.host import on_host, xp
from fpejax._jax.types import Flag, Flags


def constant(value: ArrayLike) -> Array:
    """A known value that stands for an array as it is, so that it stays readable inside `jit`."""
    return cast(Array, value)


def finite(value: Array) -> Flag:
    """Whether every entry is finite. Operators alone keep NumPy input in NumPy."""
    return (abs(value) < np.inf).all()


def non_negative(value: Array) -> Array:
    """value >= 0, and false for NaN. XLA takes the bare comparison to be true of any square."""
    return (value >= 0) & ~xp.isnan(value)


def at_ends(flags: Flags, size: int) -> Bool[Array, " size"]:
    """A mask of this size with the two flags as its first and last entries, and false between."""
    return xp.zeros(size, bool).at[np.array([0, -1])].set(flags)


def safe_log(value: Array) -> Array:
    """ln(value), and -inf with a zero derivative where value <= 0."""
    empty = value <= 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1.0, value)))


def safe_sqrt(value: Array) -> Array:
    """sqrt(value), and 0 with a zero derivative where value <= 0."""
    empty = value <= 0
    return xp.where(empty, 0.0, xp.sqrt(xp.where(empty, 1.0, value)))


def safe_divide(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is zero."""
    empty = bottom == 0
    if on_host() and not np.any(empty) and not np.ndim(otherwise):
        return xp.divide(top, bottom)
    return xp.where(empty, otherwise, top / xp.where(empty, 1.0, bottom))
