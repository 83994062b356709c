"""The checks of a result: against a second run that is rougher in every way, and against the model itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import concrete
from fpejax._jax.types import Flag, Scalar
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.plane.density import Density2D
from fpejax.plane.grid import Grid
from fpejax.plane.models import SDE2D, Box, Instant, Points, is_a_correlation
from fpejax.plane.splines import gauss_rule

TOLERANCE = 1e-3  # on the L1 error
_GAIN = 2.5  # the distance between the runs, over the error of the finer. It is 4 or more for a smooth density
_NEAR_MISS = 4  # tolerances, which half as many cells again will cure
_MOST_MOMENT_ERROR = 0.01  # of a variance. Tails that are cut, and a faint remnant beside a wall, show only there
_FAR = 0.1  # a power of the largest float, beyond which a model overflows because the density has run away
_PROBES = np.linspace(-0.5, 1.5, 65)  # of a grid's sides, at which a model is tried


@stage
def compared(fine: Density2D, rough: Density2D, ts: Array, *, cells: tuple[int, int]) -> list[Check]:
    def errors(one: Density2D, other: Density2D) -> tuple[Scalar, Scalar]:
        (u, first), (v, second) = (gauss_rule(axis.knots) for axis in one._grid.axes)
        frame = one._grid.frame
        points = frame(jnp.stack(jnp.meshgrid(u, v, indexing="ij")))
        values = [d._survivors(points) * d._mass for d in (one, other)]
        masses = jnp.stack(values) * jnp.outer(first * frame.lengths[0], second * frame.lengths[1])
        distance = jnp.abs(masses[0] - masses[1]).sum() + jnp.abs(other._mass - masses[1].sum())
        spread, other_spread = (jnp.diagonal(d._moments()[1]) for d in (one, other))
        change = jnp.where(one._rings, 0.0, jnp.abs(other_spread / spread - 1)).max()
        return jnp.where(one._atom, 0.0, distance / _GAIN), jnp.where(one._atom, 0.0, change / _GAIN)

    distances, changes = (jnp.nan_to_num(part.ravel(), nan=jnp.inf) for part in fine._each(errors, rough))
    resolved, growth = distances.max() <= TOLERANCE, jnp.where(distances.max() < _NEAR_MISS * TOLERANCE, 1.5, 2.0)
    return [
        verify(
            Status.UNRESOLVED,
            resolved,
            f"The L1 error is about {{error}} at t = {{t}}, above {TOLERANCE:g}, with {cells[0]} × {cells[1]} cells. "
            "Use Plane(cells={more}), or variables in which the density is smoother and less curved.",
            error=distances.max(),
            t=ts.ravel()[distances.argmax()],
            more=jnp.ceil(growth * max(cells)),
        ),
        verify(
            Status.TRUNCATED,
            ~resolved | (changes.max() <= _MOST_MOMENT_ERROR),
            "A variance has a relative error of about {error} at t = {t}, since it rests on a "
            "heavy tail, or on the little that a wall has left. Use a variable such as ln x, or end the run sooner.",
            error=changes.max(),
            t=ts.ravel()[changes.argmax()],
        ),
    ]


def is_near_miss(comparison: list[Check]) -> bool:
    """Whether it is known that half as many cells again are needed, and will do."""
    error = concrete(comparison[0].values["error"])
    return error is not None and bool(TOLERANCE < error < _NEAR_MISS * TOLERANCE)


def _probes(grid: Grid, box: Box, reach: float) -> Points:
    shares = np.clip(_PROBES, -reach, 1 + reach)
    return box._clipped(grid.frame(jnp.stack(jnp.meshgrid(shares, shares)).reshape(2, -1)))


@stage
def is_defined(now: Instant, box: Box, grid: Grid, failed: Flag) -> Check:
    """The likely cause of a run that has failed on this grid."""
    points = _probes(grid, box, 0.5)
    bad = ~jnp.isfinite(now.drift(points) + now.noise(points).sum(axis=1)).all(axis=0)
    bad &= (jnp.abs(points) < jnp.finfo(points.dtype).max ** _FAR).all(axis=0)
    x, y = points[:, jnp.argmin(jnp.where(bad, jnp.abs(grid.frame.back(points) - 0.5).sum(axis=0), jnp.inf))]
    message = (
        "The drift or sigma is not finite at x = {x}, y = {y} and t = {t}, beside the density. Give a domain that "
        "ends where the model does, such as Box(None, Interval(0, inf)) for the root of y."
    )
    return require(~(failed & bad.any()), message, x=x, y=y, t=now.t)


@stage
def correlation_rule(model: SDE2D, box: Box, grids: Grid, ts: Array) -> Check:
    """For a function, which is tried on each of a row of grids."""
    return is_a_correlation(jax.vmap(lambda grid, t: Instant(model, t).correlation(_probes(grid, box, 0.0)))(grids, ts))
