"""Laying a new grid for a density: edges just beyond its tails, and knots where it has most detail."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Pair, Scalar, by_precision, tiny
from fpejax.plane.grid import Coefficients, Frame, Grid, Mesh
from fpejax.plane.models import Box, Ends
from fpejax.plane.splines import DEGREE, Axis, transfer

_TAIL_RATIO = 100  # an edge lies as far beyond a tail as that lies beyond one with this many times its mass
_HEAVIEST_TAIL = 1e-3
_CROWDED = 0.01  # the mass in an outermost cell at which its edge goes out by a further `_LEAP`
_LEAP = 0.5  # of the length of the grid
# The shares of the knots that follow the detail, that stay as they were, and that are evenly spread.
_BY_DETAIL, _KEPT, _EVEN = 0.65, 0.2, 0.15
_SLACK_OUT, _SLACK_IN = 0.03, 0.08  # of its length: edges that would move less may stay
_SLACK_WIDTH = 0.35  # e-folds: so may cells whose widths would change less
_NARROWEST = 1e-8, 1e-4  # cell, as a share of its axis, in float64 and float32


class Resolution(NamedTuple):
    """All that makes one run more accurate than another."""

    cells: tuple[int, int]
    looseness: float = 1.0  # a factor on the tolerance of a step, on the width of a point, and on the tails left out

    @property
    def tail(self) -> float:
        """The mass whose place sets an edge. A Gaussian has some 3e-8 beyond the edge itself."""
        return 1e-5 * self.looseness


def relaid(
    grid: Grid, coefficients: Coefficients, box: Box, resolution: Resolution, keep: Ends | None = None
) -> tuple[Grid, Ends]:
    """A grid that suits the density, and where its edges lie in the old one. It covers the range `keep` in any case."""
    axes, coefficients = frozen((grid.axes, coefficients))
    views = (axes[0], coefficients * axes[1].areas), (axes[1], coefficients.T * axes[0].areas)
    # A tail that is fainter than the ripples cannot be seen. To chase those would coarsen the grid, and make more.
    tail = jnp.clip(ripples(axes, coefficients), resolution.tail, _HEAVIEST_TAIL)
    wanted = jnp.stack([_reach(*view, tail) for view in views])
    if keep is not None:
        wanted = jnp.stack([jnp.minimum(wanted[:, 0], keep[:, 0]), jnp.maximum(wanted[:, 1], keep[:, 1])], axis=1)
    ends, closed = within(box, grid.frame, wanted, grid.closed)
    first, second = (
        Axis.of(knots_between(view[0].knots, _detail(*view), frozen(pair), cells), view[0].periodic)
        for view, pair, cells in zip(views, ends, resolution.cells, strict=True)
    )
    return Grid(cropped(grid.frame, ends), (first, second), closed), ends


def renewed(grid: Grid, coefficients: Coefficients, box: Box, resolution: Resolution) -> tuple[Grid, Ends]:
    """`relaid`, unless the old grid is about as good. Each change stirs the density slightly, which shortens steps."""
    new, ends = relaid(grid, coefficients, box, resolution)
    whole = jnp.array([[0.0, 1.0]] * 2)
    outwards = frozen(ends - whole) * np.array([-1, 1])
    serves = ((outwards < _SLACK_OUT) & (outwards > -_SLACK_IN) & (new.closed == grid.closed)).all()
    for old, axis in zip(grid.axes, new.axes, strict=True):
        serves &= jnp.abs(jnp.log(jnp.diff(axis.knots) / jnp.diff(old.knots))).max() < _SLACK_WIDTH
    return choose(serves, (grid, whole), (new, ends))


def moved(old: Grid, coefficients: Coefficients, new: Mesh, ends: Ends) -> tuple[Coefficients, Scalar]:
    """The density on the grid that `relaid` gave, with a mass of one, and the share of it that lay there."""
    first, second = (transfer(frozen(axis), basis, pair) for axis, basis, pair in zip(old.axes, new, ends, strict=True))
    coefficients = first @ coefficients @ second.T
    total = new.total(coefficients)
    return coefficients / total, total


def cropped(frame: Frame, ends: Ends) -> Frame:
    return frame.after(Frame(ends[:, 0], jnp.diag(ends[:, 1] - ends[:, 0])))


def within(box: Box, frame: Frame, wanted: Ends, closed: Bool[Array, "2 2"]) -> tuple[Ends, Bool[Array, "2 2"]]:
    """Edges that pass no wall and go at most once round a ring, and which of them are closed. A ring stays closed."""
    walls, period = frame.shares(box._ends), (box._periods / frame.lengths)[:, None]
    met = box._walls & (np.array([-1, 1]) * (wanted - walls) >= 0)
    joined = box._rings[:, None] & (closed | (jnp.diff(wanted) >= period))
    seam = (1 - frozen(period)) / 2
    return jnp.where(joined, seam + period * np.array([0, 1]), jnp.where(met, walls, wanted)), met | joined


def ripples(axes: tuple[Axis, Axis], coefficients: Coefficients) -> Scalar:
    """The mass of the cells in which it is negative."""
    for axis in axes:
        coefficients = jnp.sum(axis.parts[..., None] * coefficients[axis.alive(np.arange(axis.cells))], axis=1).T
    return -jnp.sum(jnp.minimum(coefficients, 0.0))


def _reach(axis: Axis, strips: Coefficients, tail: Scalar) -> Pair:
    """Where the edges of one axis should be. `strips` holds the coefficients times the areas of the other's splines."""
    knots, masses = axis.knots, jnp.sum(axis.parts * strips.sum(axis=1)[axis.alive(np.arange(axis.cells))], axis=1)
    # Each row goes inwards from one end.
    depths, masses = jnp.stack([knots, 1 - knots[::-1]]), jnp.stack([masses, masses[::-1]])
    beyond = jnp.abs(jnp.cumsum(masses, axis=1))
    logs = jnp.log(jnp.pad(beyond, ((0, 0), (1, 0))) + tail / _TAIL_RATIO)

    def depth(mass: Scalar) -> Pair:
        cell, rows = jnp.argmax(beyond > mass, axis=1), np.arange(2)
        share = (jnp.log(mass) - logs[rows, cell]) / (logs[rows, cell + 1] - logs[rows, cell])
        return depths[rows, cell] + share * (depths[rows, cell + 1] - depths[rows, cell])

    inwards = 2 * depth(tail) - depth(_TAIL_RATIO * tail) - _LEAP * jnp.minimum(beyond[:, 0] / _CROWDED, 1)
    return jnp.stack([inwards[0], 1 - inwards[1]])


def _detail(axis: Axis, strips: Coefficients) -> Float[Array, " cells"]:
    """∫|∂⁴p|^⅕ du over each cell. Equal shares of it give cubic splines their least L1 error."""
    widths = jnp.diff(axis.knots)
    leading = axis.cubics[..., DEGREE] / widths[:, None] ** DEGREE
    third = jnp.sum(leading[..., None] * strips[axis.alive(np.arange(axis.cells))], axis=1)
    fourth = jnp.abs(jnp.diff(third, axis=0)).sum(axis=1) ** 0.2 / ((widths[1:] + widths[:-1]) / 2) ** 0.2
    fourth = jnp.pad(fourth, 1, "edge")
    counts = jnp.pad(widths * (fourth[1:] + fourth[:-1]) / 2, 1, "edge")
    return counts[:-2] + 2 * counts[1:-1] + counts[2:]


def knots_between(old: Array, detail: Float[Array, " cells"], ends: Pair, cells: int) -> Float[Array, " knots"]:
    """From 0 to 1, for the part of an old axis between `ends`."""
    shares = _BY_DETAIL * detail / (detail.sum() + tiny()) + _KEPT / detail.size
    places = jnp.clip((jnp.hstack([ends[0], old, ends[1]]) - ends[0]) / (ends[1] - ends[0]), 0, 1)
    # What the new grid leaves out counts for nothing.
    inside = jnp.diff(places[1:-1]) * (ends[1] - ends[0]) / jnp.diff(old)
    counts = jnp.cumsum(jnp.pad(shares * inside, (2, 1))) + _EVEN * places
    even = np.linspace(0, 1, cells + 1)
    rises = jnp.clip((counts[-1] * even[:, None] - counts[:-1]) / jnp.maximum(jnp.diff(counts), tiny()), 0, 1)
    evenness = cells * by_precision(*_NARROWEST)
    knots = (1 - evenness) * (rises @ jnp.diff(places)) + evenness * even
    return jnp.hstack([0.0, knots[1:-1], 1.0])
