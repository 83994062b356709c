"""Barriers that are too high for a grid. Neither a run nor its check has relative accuracy in a far tail.

So these checks ask the model where its wells and its passes are.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.types import Flag, Scalar, by_precision
from fpejax.numerics.checks import Check, Status, verify
from fpejax.plane.density import Density2D
from fpejax.plane.doubts import TOLERANCE
from fpejax.plane.grid import Grid
from fpejax.plane.models import Box, Instant, Points
from fpejax.plane.scouting import Wells, wells

_FAINT = 1e-6, 1e-5  # of the peak, in float64 and float32. The flow through a fainter pass is lost in the errors
_DEEP = 14  # the Gaussian's fall in ln p from a well to a pass. The true one is about a third of it
_MOST_PASSES = 16


@stage
def hides_no_way_out(now: Instant, box: Box, grid: Grid, exposure: Scalar) -> list[Check]:
    """Both runs leave out the far tails, and so would miss a slow escape over a barrier that is higher than those."""
    return _ways_out(wells(now, box), box, grid, exposure < TOLERANCE)


@stage
def at_rest(now: Instant, box: Box, density: Density2D) -> list[Check]:
    found = wells(now, box)
    return [_joins_its_wells(found, box, density), *_ways_out(found, box, density._grid, jnp.array(False))]


def _ways_out(found: Wells, box: Box, grid: Grid, brief: Flag) -> list[Check]:
    places = grid.frame.back(box._wrapped(found.points, grid.frame.corner))
    # Round a ring, a pass may lead back to the same well.
    hidden = (found.stable | (found.passes & ~box._rings.any())) & ((places < 0) | (places > 1)).any(axis=0)
    x, y = found.points[:, hidden.argmax()]
    over_a_pass = (
        "Given so long, mass may escape towards x = {x} and y = {y}, over a barrier too high for a grid to follow. "
        "Use solve for a shorter time, or put a wall on the barrier if it is never crossed."
    )
    to_a_wall = (
        "Given so long, mass may reach an absorbing wall that lies too far out in a tail for a grid to follow. "
        "Solve for a shorter time, or leave out the wall if it is never reached."
    )
    return [
        verify(Status.TRUNCATED, brief | ~hidden.any(), over_a_pass, x=x, y=y),
        verify(Status.TRUNCATED, brief | ~(box._absorbing & ~grid.closed).any(), to_a_wall),
    ]


def _joins_its_wells(found: Wells, box: Box, density: Density2D) -> Check:
    """At rest the shares of the wells are set by the flow between them, however slight."""
    values = jnp.where(found.stable | found.passes, density._survivors(found.points), 0.0)
    peak = density._coefficients.max() / density._grid.frame.lengths[0] / density._grid.frame.lengths[1]
    faint = values < by_precision(*_FAINT) * peak
    matter = found.stable & (~faint | (_depths(found, box) > _DEEP))
    several = (matter & (_falls(found, box, found.points[:, matter.argmax()]) > 1)).any()
    parted = faint & (matter | found.passes)
    x, y = found.points[:, (1 * parted + (parted & found.passes)).argmax()]
    message = (
        "Paths cross so seldom between the wells, near x = {x} and y = {y}, that a grid cannot give the share of each. "
        "For the density within one well, put a wall on the barrier, or use solve from a start in that well."
    )
    return verify(Status.UNRESOLVED, ~(several & parted.any()), message, x=x, y=y)


def _offsets(found: Wells, box: Box, point: Points) -> Points:
    return box._wrapped(point[:, None] - found.points, -box._periods / 2) / found.widths


def _falls(found: Wells, box: Box, point: Points) -> Float[Array, " searches"]:
    """By how much ln p falls on the way to a point, for the Gaussian of each well."""
    (u, v), ((xx, xy), (_, yy)) = _offsets(found, box, point), found.covariances
    return (yy * u**2 - 2 * xy * u * v + xx * v**2) / (2 * (xx * yy - xy**2))


def _depths(found: Wells, box: Box) -> Float[Array, " searches"]:
    """The fall from each well to its nearest pass."""

    def visit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        depths, left = state
        point = found.points[:, left.argmax()]
        depths = jnp.where(left.any(), jnp.fmin(depths, _falls(found, box, point)), depths)
        return depths, left & (jnp.abs(_offsets(found, box, point)) > 1).any(axis=0)

    return lax.fori_loop(0, _MOST_PASSES, visit, (jnp.full(found.passes.shape, np.inf), found.passes))[0]
