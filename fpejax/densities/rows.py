"""A function of one density, over an array of them, in a few sizes so that little is compiled."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array
from jaxtyping import PyTree

from fpejax._jax.host import xp
from fpejax._jax.staging import on_device, resized, round_size
from fpejax._jax.tracing import is_direct, is_traced
from fpejax._jax.types import Tree
from fpejax.densities.integrable import Integrable
from fpejax.numerics.arrays import constant

_MOST_PADDED = 2**20  # entries of a result; above this, rounding up its shape costs more than compiling does
_LEAST_POINTS = 64  # every shorter list of points shares one program
_POINTS_PER_ROW = 16  # that an average counts for against `_MOST_PADDED`, since it needs a quadrature

Rows = TypeVar("Rows", bound=Integrable | tuple)  # an array of densities, or a tuple that starts with one


def each(f: Callable[..., Tree], density: Integrable, *arrays: PyTree) -> Tree:
    """f(one density, its share of `arrays`), over an array of densities."""
    for _ in density.batch_shape:
        f = xp.vmap(f)
    return f(density, *arrays)


def by_rows(f: Callable[[Rows], Tree], rows: Rows, points: int = _POINTS_PER_ROW) -> Tree:
    """f(rows), with the number of rows rounded up. Each row gives about `points` numbers."""
    shape = _shape(rows)
    if len(shape) != 1 or not 0 < shape[0] * points <= _MOST_PADDED or not is_direct(rows):
        return f(rows)
    return on_device(resized(f(resized(rows, round_size(shape[0]))), shape[0]))


def at_points(f: Callable[[Rows, Array], Array], rows: Rows, x: Array) -> Array:
    """f(rows, x.ravel()) in the shape (*batch_shape, *x.shape), with the number of points rounded up likewise."""
    shape = _shape(rows)
    size = round_size(max(x.size, _LEAST_POINTS))
    if not is_direct((rows, x)) or not x.size or size * math.prod(shape) > _MOST_PADDED:
        return f(rows, x.ravel()).reshape(shape + x.shape)
    values = resized(by_rows(lambda padded: f(padded, resized(x.ravel(), size)), rows, size), x.size, len(shape))
    if is_traced(values):
        return values.reshape(shape + x.shape)
    return on_device(constant(np.asarray(values).reshape(shape + x.shape)))


def _shape(rows: Integrable | tuple) -> tuple[int, ...]:
    return (rows if isinstance(rows, Integrable) else rows[0]).batch_shape
