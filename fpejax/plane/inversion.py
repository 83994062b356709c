"""The inverse of a dense matrix that needs pivots only near its diagonal."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.types import Index

_PANEL = 28  # the most rows that LAPACK treats on one thread


def inverted(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """LAPACK's threads wait for each other by spinning, which takes 40 times as long when the cores are busy."""
    return lax.platform_dependent(matrix, cpu=_by_panels, default=jnp.linalg.inv)


def _by_panels(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination in place, of several rows at a time."""
    size = len(matrix)
    panels = math.ceil(size / _PANEL)
    width = math.ceil(size / panels)
    unit = jnp.eye(panels * width)

    def eliminate(panel: Index, work: Array) -> Array:
        start = panel * width
        columns, ones = (lax.dynamic_slice_in_dim(one, start, width, 1) for one in (work, unit))
        pivot = jnp.linalg.inv(lax.dynamic_slice_in_dim(columns, start, width))
        work = lax.dynamic_update_slice_in_dim(work, ones, start, 1)
        rows = pivot @ lax.dynamic_slice_in_dim(work, start, width)
        return lax.dynamic_update_slice_in_dim(work - columns @ rows, rows, start, 0)

    return lax.fori_loop(0, panels, eliminate, unit.at[:size, :size].set(matrix))[:size, :size]
