"""The Fisher information in one sample of (x, y), or in the wall that has absorbed it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.information import Matrices
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import Report
from fpejax.plane.density import Density2D
from fpejax.plane.grid import Mesh
from fpejax.plane.models import Ends
from fpejax.plane.results import Solution2D, Stationary2D

# A spline has no relative accuracy in its tails, so (∂p)²/p fades out in cells with less mass than this.
_FAINT = 3e-9, 1e-8  # in float64 and float32
_FAINT_RATIO, _FAINT_SHARE = 10, 0.02  # an entry has converged if cells that much heavier give it to within this share
_FAINT_WALL = 1e-9, 1e-6  # the mass absorbed, below which its error is as large


def observed(result: Density2D | Solution2D) -> tuple[Density2D, Ends, list[Report]]:
    """The density of a result, what its walls have absorbed, and the checks that it has had."""
    if isinstance(result, Solution2D):
        return result.density, result.absorbed, [result._report]
    reports = [result._report] if isinstance(result, Stationary2D) else []
    return result._plain(), constant(np.zeros((*result.batch_shape, 2, 2))), reports


def information(density: Density2D, absorbed: Ends, *changes: PyTree) -> tuple[Matrices, Array, Array]:
    """The matrices of an array of densities, whether their integrals converged, and whether their walls hold still.

    `changes` holds the derivatives of the densities' fields and of `absorbed`, on a last axis.
    """
    return density._each(_integrate, absorbed, *changes)


def _integrate(
    density: Density2D, absorbed: Ends, change: Density2D, absorbed_change: Float[Array, "2 2 k"]
) -> tuple[Matrices, Bool[Array, " k"], Bool[Array, " k"]]:
    numbers, rest = eqx.partition(density, eqx.is_inexact_array)
    frame, mesh = frozen(density._grid.frame), Mesh.of(density._grid)
    points = frame(mesh.nodes)

    def on_square(fields: Density2D) -> Array:
        whole = eqx.combine(fields, rest)
        return whole._mass * whole._survivors(points) * frame.lengths[0] * frame.lengths[1]

    p, slopes = jax.vmap(lambda one: jax.jvp(on_square, (numbers,), (one,)), -1, (None, -1))(change)
    faint = by_precision(*_FAINT) * frozen(density._mass) / jnp.outer(mesh.first.widths, mesh.second.widths)

    def inside(floor: Array) -> Matrices:
        weights = mesh.weights * safe_divide(jnp.maximum(p, 0.0), p**2 + floor**2)
        return jnp.einsum("ab,abi,abj->ij", weights, slopes, slopes)

    chances = jnp.where(absorbed > by_precision(*_FAINT_WALL), absorbed, 0.0)
    at_walls = jnp.einsum("abi,abj->ij", safe_divide(absorbed_change, chances[..., None]), absorbed_change)
    matrix = inside(faint) + at_walls
    missed = jnp.diagonal(matrix - at_walls - inside(_FAINT_RATIO * faint))
    moves = change._point.T @ change._point
    matrix = jnp.where(density._atom, jnp.where(moves != 0, frozen(jnp.sign(moves)) * jnp.inf, 0.0), matrix)
    speeds = jnp.where(density._rings[:, None, None], change._ends - change._ends[:, ::-1], change._ends)
    steady = ~(density._grid.closed[..., None] & (speeds != 0)).any(axis=(0, 1))
    return matrix, density._atom | ~(missed > _FAINT_SHARE * jnp.diagonal(matrix)), steady
