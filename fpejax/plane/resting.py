"""The stationary density: a direct solve of L c = 0, on a grid that is laid again until it fits the answer."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Scalar
from fpejax.plane.blocks import Factors, solved
from fpejax.plane.equation import Equation, Fields
from fpejax.plane.grid import Coefficients, Frame, Grid, Mesh, moments
from fpejax.plane.laying import Resolution, cropped, relaid, within
from fpejax.plane.models import Box, Instant, Points, Vector
from fpejax.plane.scouting import early_spread, lengths, linear_time, wells
from fpejax.plane.splines import Axis

_MOST_LAYINGS = 64  # each may double the grid's length
_STILL = 0.05  # of its length: edges that move less have found their place
_CALM_LAYINGS = 4  # in a row, in which the knots find theirs
_WIDTHS = 2  # of the paths when they first feel a force, on each side of a well


class Settled(NamedTuple):
    grid: Grid
    coefficients: Coefficients
    wells: Points  # which the grid always covers, since it could not tell from afar how much they hold
    calm: Index  # layings in a row

    @property
    def found(self) -> Flag:
        return self.calm >= _CALM_LAYINGS


@stage
def settle(now: Instant, box: Box, *, resolution: Resolution) -> Settled:
    """Give it nothing with a derivative."""
    grid, points = _first_grid(now, box, resolution.cells)

    def improve(state: tuple[Index, Settled, Grid, Vector]) -> tuple[Index, Settled, Grid, Vector]:
        count, last, grid, peak = state
        coefficients = _at_rest(now, box, grid, peak)
        settled = Settled(grid, coefficients, points, last.calm)
        following, peak, moves = _following(settled, box, resolution)
        return count + 1, settled._replace(calm=jnp.where(moves < _STILL, last.calm + 1, 0)), following, peak

    blank = Settled(grid, jnp.zeros([axis.size for axis in grid.axes]), points, jnp.array(0))
    start = jnp.array(0), blank, grid, points[:, 0]
    return lax.while_loop(lambda state: (state[0] < _MOST_LAYINGS) & ~state[1].found, improve, start)[1]


@stage
def refined(now: Instant, box: Box, settled: Settled, *, resolution: Resolution) -> tuple[Grid, Coefficients]:
    grid, peak, _ = _following(settled, box, resolution)
    return grid, _at_rest(now, box, grid, peak)


@stage
def jammed_share(now: Instant, box: Box, settled: Settled) -> Scalar:
    """The flow into walls that cannot turn it back, as a share of the flow across the grid."""
    mesh = Mesh.of(settled.grid)
    fields, values = Fields.of(now, mesh, settled.grid.frame), jnp.abs(mesh.values(settled.coefficients))
    flow = jnp.sum((jnp.abs(fields.drift) + fields.across) * mesh.weights * values)
    return jnp.sum(fields.blocked(mesh, settled.grid, box) * values) / flow


def _first_grid(now: Instant, box: Box, cells: tuple[int, int]) -> tuple[Grid, Points]:
    """One that covers every well. If there is none, any other point at which the drift vanishes serves."""
    found = wells(now, box)
    center = found.points[:, jnp.argmax(1 * found.found + found.neutral + found.stable)]
    points = jnp.where(found.stable, found.points, center[:, None])
    widths = _WIDTHS * lengths(early_spread(now, center, linear_time(now, center, box)))
    whole = box._walls.all(axis=1) | box._rings
    lo = jnp.where(whole, box._ends[:, 0], points.min(axis=1) - widths)
    hi = jnp.where(whole, box._ends[:, 1], points.max(axis=1) + widths)
    frame = Frame(lo, jnp.diag(hi - lo))
    ends, closed = within(box, frame, jnp.array([[0.0, 1.0]] * 2), jnp.asarray(np.stack([box._rings] * 2, axis=1)))
    first, second = (
        Axis.of(jnp.linspace(0, 1, count + 1), ring) for count, ring in zip(cells, box._rings, strict=True)
    )
    return Grid(cropped(frame, ends), (first, second), closed), jnp.hstack([center[:, None], points])


def _following(settled: Settled, box: Box, resolution: Resolution) -> tuple[Grid, Vector, Array]:
    """The next grid, a place that holds much mass, and how far the edges move."""
    grid, coefficients, points, _ = settled
    mesh, places = Mesh.of(grid), grid.frame.back(points)
    masses = mesh.weights * mesh.values(coefficients)
    peak = grid.frame(mesh.nodes.reshape(2, -1)[:, masses.argmax()])
    # A single well needs no keeping: the mass is drawn to it, or to a wall.
    several = (jnp.ptp(places, axis=1) > _STILL).any() & ~box._rings[:, None]
    keep = jnp.stack([places.min(axis=1) - _STILL, places.max(axis=1) + _STILL], axis=1)
    new, ends = relaid(grid, coefficients, box, resolution, jnp.where(several, keep, np.array([np.inf, -np.inf])))
    moves = jnp.abs(frozen(ends) - np.array([0, 1])).max()
    if (j := box._sheared) is None:
        return new, peak, moves
    mean, covariance = moments(mesh.nodes, jnp.abs(masses))
    slope = covariance[0, 1] / covariance[1 - j, 1 - j]
    lean = slope * grid.frame.lengths[j] / grid.frame.lengths[1 - j]
    corner = new.frame.corner.at[j].add(lean * (new.frame.corner - grid.frame(mean))[1 - j])
    frame = Frame(corner, new.frame.sides.at[j, 1 - j].add(lean * new.frame.lengths[1 - j]))
    return Grid(frame, new.axes, new.closed), peak, jnp.maximum(moves, jnp.abs(slope))


def _at_rest(now: Instant, box: Box, grid: Grid, peak: Vector) -> Coefficients:
    """L keeps the mass, so a source and a sink at one spline must cancel: (α e eᵀ - L) c = α e gives L c = 0."""
    mesh = Mesh.of(grid)
    equation = Equation.of(Fields.of(now, mesh, grid.frame), mesh, grid, box)
    u = frozen(grid.frame.back(peak))
    first, second = (jnp.abs(basis.nodes - place).argmin() for basis, place in zip(mesh, u, strict=True))
    pin = jnp.outer(mesh.first.values[0, first], mesh.second.values[0, second])
    pin = 1.0 * (jnp.arange(pin.size) == pin.argmax()).reshape(pin.shape)
    elements = frozen(equation).elements(0.0, 1.0)
    sink = pin * jnp.abs(elements).sum() / pin.size
    factors = Factors.of(mesh, elements, sink)
    coefficients = solved(lambda c: sink * c - equation(c, pin), sink, factors, mesh.areas)
    return coefficients / mesh.total(coefficients)
