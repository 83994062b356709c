"""The one method for two variables: a run, and a rougher one that measures its error."""

import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, is_traced, row, shown
from fpejax._jax.types import Scalar, Tree, precision
from fpejax.numerics.checks import Check, Status, limit_bytes, require, stop_at_errors, verify
from fpejax.numerics.inputs import count, real
from fpejax.numerics.records import Record
from fpejax.plane import barriers, doubts, resting
from fpejax.plane.density import Density2D
from fpejax.plane.evolution import JAMMED, MAX_STEPS, MOST_DROPPED, MOST_JAMMED, State, evolve, instants
from fpejax.plane.laying import Resolution
from fpejax.plane.models import SDE2D, Box, Ends, Instant
from fpejax.plane.starts import Gaussian2D, Normal, Point2D, Start, first_grid, inside, is_whole, spread_point
from fpejax.problems.refusal import refusing
from fpejax.stepping.timeline import Timeline

_CELLS, _CELLS_AT_REST = 48, 72  # along each axis. A stationary density takes only one solve at that size
_FEWEST_CELLS = 12
_ROUGHER = 2 / 3, 4.0  # the cells of the second run as a share of the first's, and its looseness
_SECOND_TRY = Resolution((72, 72), 1 / 4)  # to which a default run is the rougher one
_BLOCK_FLOATS = 32  # for each spline and each spline of the shorter axis: the blocks, their factors, and copies
_CELL_FLOATS = 1700  # for each cell: the terms at its nodes, and its part of the matrix
_DROPPED = (
    "A mass of {mass} has left the grid by its tails. If paths run off to infinity, "
    "end them at an absorbing wall. If not, use more cells."
)
_STEPPED = (
    "An SDE2D with a comparison, a sign or a floor of x or y has no derivative. Write a kink with jnp.abs or "
    "jnp.maximum, and smooth a step with jnp.tanh."
)


class Plane(Record):
    """Galerkin's method with cubic splines, on a grid that follows the density. It is the method for an `SDE2D`.

    `cells` is their number along each axis, or a pair: by default 48 for `solve` and 72 for `stationary`.
    Outside `jit` and `vmap`, a default `solve` that narrowly fails its check is run again with 72.
    The error falls as the fourth power of `cells`, and the time grows almost as fast.
    """

    cells: tuple[int, int] | None = eqx.field(static=True)

    def __init__(self, cells: int | tuple[int, int] | None = None) -> None:
        pair = cells if isinstance(cells, tuple | list) else (cells, cells)
        if len(pair) != 2:
            raise ValueError(f"cells must be a whole number or a pair of them; got {shown(cells)}.")
        first, second = (None if cells is None else count(one, "cells", _FEWEST_CELLS) for one in pair)
        self.cells = None if first is None or second is None else (first, second)

    def _resolutions(self, default: int, box: Box, times: int) -> tuple[Resolution, Resolution]:
        cells = self.cells or (default, default)
        floats = math.prod(cells) * (_BLOCK_FLOATS * min(cells) * (1 + box._rings.any()) + _CELL_FLOATS + 4 * times)
        limit_bytes(floats * precision().bits / 8, f"{self} at {times} output times", "Use fewer cells or times")
        # More cells than the default are no use unless all else is finer too.
        looseness = min(default**2 / math.prod(cells), 1.0)
        share, looser = _ROUGHER
        return Resolution(cells, looseness), Resolution(
            (round(share * cells[0]), round(share * cells[1])), looser * looseness
        )

    def _rest(self, now: Instant, box: Box) -> tuple[Density2D, list[Check]]:
        if box._absorbing.any():
            raise ValueError(f"There is no stationary density in {box}, whose walls absorb. Use solve with `initial`.")
        fine, rough = self._resolutions(_CELLS_AT_REST, box, 1)
        settled = resting.settle(*frozen((now, box)), resolution=rough)
        grid, coefficients = resting.refined(now, box, settled, resolution=fine)
        density, other = (
            _densities(grid, coefficients, box),
            _densities(settled.grid, settled.coefficients, frozen(box)),
        )
        density = _unless_stepped(density, now.model, now.t, box)
        now, box, grid = frozen((now, box, grid))
        message = (
            "No stationary density was found: the drift does not hold the mass together, or the noise does not spread "
            "it in both directions and between all its wells. Use solve with `initial`, or a Box with walls."
        )
        checks = [
            doubts.is_defined(now, box, settled.grid, ~settled.found),
            *([require(~(resting.jammed_share(now, box, settled) > MOST_JAMMED), JAMMED)] if box._walls.any() else []),
            require(settled.found, message),
            *_rules(now.model, box, row(grid, None), now.t[None]),
            *barriers.at_rest(now, box, frozen(density)),
        ]
        return density, checks + doubts.compared(frozen(density), other, now.t, cells=fine.cells)

    def _evolve(self, model: SDE2D, start: Start, box: Box, ts: Array) -> tuple[tuple[Density2D, Ends], list[Check]]:
        fine, rough = self._resolutions(_CELLS, box, ts.size)
        timeline = Timeline(cast(Any, model), ts)
        stop_at_errors(checks := [*start.checks(), _inside(*frozen((start, box)))] if isinstance(start, Record) else [])
        (density, absorbed), last, own = _run(timeline, start, box, fine)
        stop_at_errors(own)
        (other, _), _, _ = _run(*frozen((timeline, start, box)), rough)
        comparison = doubts.compared(frozen(density), other, frozen(ts), cells=fine.cells)
        if self.cells is None and doubts.is_near_miss(comparison):
            other = frozen(density)
            (density, absorbed), last, own = _run(timeline, start, box, _SECOND_TRY)
            comparison = doubts.compared(frozen(density), other, frozen(ts), cells=_SECOND_TRY.cells)
        density, absorbed = _unless_stepped((density, absorbed), model, start, box, ts)
        model, box, ts, last = frozen((model, box, ts, last))
        checks += own + _rules(model, box, frozen(density._grid), ts)
        checks += barriers.hides_no_way_out(Instant(model, ts[-1]), box, last.grid, last.exposure)
        checks.append(verify(Status.TRUNCATED, last.dropped < doubts.TOLERANCE, _DROPPED, mass=last.dropped))
        return (density, absorbed), checks + comparison


_densities, _inside = stage(Density2D._of), stage(inside)


def _unless_stepped(result: Tree, model: SDE2D, *rest: object) -> Tree:
    """The nodes do not follow a step in the model, so a derivative would miss the part that crosses it."""
    return refusing(result, (model, rest), _STEPPED) if is_traced((model, rest)) and model._may_jump() else result


def _rules(model: SDE2D, box: Box, grids: Any, ts: Array) -> list[Check]:
    return [doubts.correlation_rule(model, box, grids, ts)] if callable(model._correlation) else []


def _run(
    timeline: Timeline, start: Start, box: Box, resolution: Resolution
) -> tuple[tuple[Density2D, Ends], State, list[Check]]:
    checks, first = [], cast(Normal | Density2D, start)
    if isinstance(start, Point2D):
        first, spreads = _spread(start, timeline, box, real(resolution.looseness, "looseness"))
        stop_at_errors(checks := [spreads])
    elif isinstance(start, Gaussian2D):
        first = _normal(start)
    grid, coefficients, mass = first_grid(first, box, cells=resolution.cells)
    stop_at_errors(checks := checks + ([] if isinstance(start, Point2D) else is_whole(frozen(mass))))
    states, last, reached, finished = _march(timeline, box, grid, coefficients, resolution=resolution)
    stalled = (
        f"The run reached only t = {{t}}: its steps shrank to nothing, or were more than {MAX_STEPS}. The model may "
        "blow up there, which an absorbing wall cures, or squeeze the density onto a curve. If not, use more cells, "
        "or a shorter run."
    )
    checks += [
        require(last.jammed <= MOST_JAMMED, JAMMED),
        verify(Status.UNFINISHED, last.dropped <= MOST_DROPPED, _DROPPED, mass=last.dropped),
        doubts.is_defined(*frozen((Instant(cast(SDE2D, timeline.model), reached), box)), last.grid, ~finished),
        verify(Status.UNFINISHED, finished, stalled, t=reached),
    ]
    return _rows(states, box, start if isinstance(start, Point2D) else None), last, checks


_normal = stage(lambda start: Normal(start.mean, start._root))


@stage
def _spread(point: Point2D, timeline: Timeline, box: Box, looseness: Scalar) -> tuple[Normal, Check]:
    now = instants(timeline, timeline.bounds[1:].searchsorted(timeline.ts[0], "right"))(timeline.ts[0])
    return spread_point(point, now, box, timeline.first_wait, looseness)


@stage
def _march(
    timeline: Timeline, box: Box, grid: Any, coefficients: Array, *, resolution: Resolution
) -> tuple[State, State, Scalar, Array]:
    run = evolve(timeline, box, State.first(grid, coefficients), resolution)
    return run.states, run.last, run.reached, ~run.stalled & jnp.all(jnp.array([c.holds for c in run.checks], bool))


@stage
def _rows(states: State, box: Box, point: Point2D | None) -> tuple[Density2D, Ends]:
    density = jax.vmap(Density2D._of, (0, 0, None))(states.grid, states.coefficients, box)
    density = density._replaced(_mass=jnp.exp(states.log_mass))
    if point is not None:
        rows = np.arange(states.log_mass.size)
        density = density._replaced(
            _atom=jnp.asarray(rows == 0), _point=jnp.tile(box._wrapped(point.mean), (rows.size, 1))
        )
    return density, states.absorbed
