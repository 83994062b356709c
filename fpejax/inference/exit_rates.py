"""Exit rates and survival at given knots, from the birth-death chain with steps that are fixed in advance.

Steps that do not adapt make the result smooth in the parameters, and the program small. Late in
a run the survivors decay as exp(-λt), too fast for such steps, so each is taken for p·exp(λt).
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.fusion import kept
from fpejax._jax.loops import when
from fpejax._jax.tracing import frozen, frozen_unless, row
from fpejax._jax.types import Scalar, by_precision, eps, tiny
from fpejax.densities.point import Point
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot, is_constant
from fpejax.numerics import portable
from fpejax.numerics.bases import gauss
from fpejax.numerics.checks import Check, Status, passed, void_unless
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import search
from fpejax.operators.base import Masses, Reading, Stage
from fpejax.operators.boundaries import Boundary
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.table import Table, table_at
from fpejax.operators.varying import interpolated, sample_times
from fpejax.planning.corridors import between_walls
from fpejax.planning.knots import Knots
from fpejax.planning.laying import lay_grid
from fpejax.stepping.books import Books
from fpejax.stepping.grid import correction
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.problem import Problem
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.start import carried_across, initial_masses
from fpejax.stepping.timeline import Timeline, wall_jumps

# Exit rates need far fewer cells than the tails of a density do: this many times fewer than `FiniteVolume.cells`.
_FEWER_BETWEEN_WALLS, _FEWER_IN_THE_OPEN = 22, 8
_LEAD_IN = 12  # even spans up to the first knot
_LEAST_CELLS = 32  # so that the coarser grid still gives an estimate of the error
_FAINTEST = 0.45  # a power of the smallest float, whose square is still a normal number
_SPENT = 40.0  # λh, from where the survivors simply keep the shape that decays most slowly
# The rule for the first span errs by 1e-5, and reaches e^-100 of the span in float64 and e^-24 in float32.
_FIRST_V, _LAST_V, _V_STEP = -2.6, (4.7, 3.3), 0.4
_CLOSER_LOOK, _PLACES = 24, 3  # times in each span, and points, at which a model is searched for brief changes

_PerSpan: TypeAlias = Float[Array, " spans"]


class Rates(NamedTuple):
    """A row for each knot, and columns for the left wall, the right wall, survival and any killing."""

    logs: Float[Array, "knots columns"]
    biases: Float[Array, "knots columns"]  # by how much they may be too high
    errors: Float[Array, "knots columns"]  # a bound, with no sign


class _Spans(NamedTuple):
    """From each knot to the next."""

    starts: _PerSpan
    lengths: _PerSpan
    settled: Bool[Array, " spans"]  # whether the hazard tells how fast the survivors decay
    jumps: tuple[Bool[Array, " spans"], Float[Array, "spans 2"]] | None  # whether a wall jumps as it begins, and how


def led_in(knots: Knots) -> Knots:
    """The waits at which steps end, from zero on."""
    return jnp.append(frozen(knots[0]) * np.arange(_LEAD_IN) / _LEAD_IN, knots)


def exit_rates(problem: Problem, rules: list[Check], waits: Knots, method: FiniteVolume) -> tuple[Rates, list[Check]]:
    """The rates at the knots. The problem is posed at the `waits` of `led_in`, and no signal jumps between two."""
    if all(problem.domain.bounded):
        cells = max(method.cells // _FEWER_BETWEEN_WALLS, _LEAST_CELLS)
        grid, checks = between_walls(problem, cells, frozen(waits[_LEAD_IN]))
    else:
        grid, _, checks = lay_grid(problem, max(method.cells // _FEWER_IN_THE_OPEN, _LEAST_CELLS))
    checks = frozen([*rules, *checks])
    valid = passed(checks, [Status.INVALID])
    problem, grid, waits = frozen_unless(valid, (problem, grid, waits))
    starts = initial_masses(problem.initial, grid, resolved=False)
    # A point beside a wall leaves stiff modes, which rule the hazard until a few plain steps have damped them.
    settled = jnp.arange(waits.size - 1) >= (_LEAD_IN if isinstance(problem.initial, Point) else 0)
    spans = _Spans(problem.ts[:-1], jnp.diff(waits), settled, _jumps_of_walls(problem.timeline))
    logs = _run(problem.model, grid.fine, grid.boundary, starts[0], spans, parts=2)
    rough = _run(*frozen((problem.model, grid.coarse, grid.boundary, starts[1], spans)), parts=1)
    biases = frozen(-correction(logs - rough))
    unseen = 0.0 if is_constant(problem.model) else _unseen(*frozen((problem.model, grid.coarse, spans)))[:, None]
    rates = Rates(void_unless(valid, logs), biases, jnp.abs(biases) + unseen)
    return row(rates, np.s_[_LEAD_IN - 1 :]), checks


def _jumps_of_walls(timeline: Timeline) -> tuple[Bool[Array, " spans"], Float[Array, "spans 2"]] | None:
    if (jumps := wall_jumps(timeline)) is None:
        return None
    ts, times = frozen((timeline.ts, timeline.piece_edges()[:-1]))
    spans = ts.size - 1
    nearest = jnp.where(times > ts[0], search((ts[:-1] + ts[1:]) / 2, times), spans)
    # Walls that jump at the same time are one jump.
    piece = jnp.zeros(spans, int).at[nearest].max(jnp.arange(times.size), mode="drop")
    return piece > 0, jumps[piece]


def _first_times(spans: _Spans) -> tuple[Float[Array, " times"], Float[np.ndarray, " times"]]:
    """Times and weights for the mean over the first span, of a model that may be infinite as the span begins.

    This is the trapezoidal rule in v, for the share exp(-exp(v - exp(-v))) of the span.
    """
    v = np.arange(_FIRST_V, by_precision(*_LAST_V), _V_STEP)
    depths = portable.exp(v - portable.exp(-v))
    shares, start = portable.exp(-depths), spans.starts[0]
    weights = shares * depths * (1 + portable.exp(-v))
    return start + jnp.maximum(spans.lengths[0] * shares, frozen(eps() * jnp.abs(start))), weights / weights.sum()


def _tables(model: Model, x: Float[Array, " points"], spans: _Spans, times: Float[Array, "spans samples"]) -> Table:
    """The model at some times of each span. In the first span, its mean stands for it."""
    early, weights = _first_times(spans)
    tables = jax.vmap(lambda t: table_at(Snapshot(model, t), x))(jnp.append(early, times[1:]))

    def by_span(rows: Array) -> Array:
        first, later = jnp.split(rows, [early.size])
        mean = jnp.broadcast_to(jnp.tensordot(weights, first, 1), (times.shape[1], *rows.shape[1:]))
        return jnp.concatenate([mean, later]).reshape(*times.shape, *rows.shape[1:])

    return kept(jax.tree.map(by_span, tables))


def _unseen(model: Model, mesh: Mesh, spans: _Spans) -> _PerSpan:
    """The error from what the model does between the times at which both runs look at it, such as a brief pulse."""
    x, (shares, weights) = mesh.nodes[mesh.cells * np.arange(1, _PLACES + 1) // (_PLACES + 1)], gauss(_CLOSER_LOOK)
    seen = sample_times(spans.starts, spans.lengths)
    seen_weights = gauss(seen.shape[1])[1]
    times = jnp.hstack([spans.starts[:, None] + spans.lengths[:, None] * shares, seen])
    early, early_weights = _first_times(spans)
    tables = jax.vmap(lambda t: table_at(Snapshot(model, t), x))(jnp.append(early[-1], times))

    def missed(rows: Array) -> Array:
        """Of the integral. In the first span, that is what may lie before the earliest look."""
        later = jnp.tensordot(rows[1:].reshape(*times.shape, -1), np.append(weights, -seen_weights), (1, 0))
        return jnp.abs(jnp.cumsum(later.at[0].set(early_weights[-1] * rows[0]) * spans.lengths[:, None], axis=0))

    noise = tables.noise[1:].reshape(*times.shape, -1).mean(axis=1)
    variance = jnp.cumsum(noise * spans.lengths[:, None], axis=0) + tiny()
    return jnp.max(missed(tables.push) / jnp.sqrt(variance) + missed(tables.noise) / variance, axis=1)


def _run(model: Model, mesh: Mesh, boundary: Boundary, masses: Masses, spans: _Spans, parts: int) -> Array:
    """The logarithms of `Rates`, with so many steps from each knot to the next."""
    tables, constant = None, None
    if is_constant(model):
        constant = discretise(mesh, table_at(Snapshot(model, spans.starts[0]), mesh.points), boundary)
    else:
        tables = _tables(model, mesh.points, spans, sample_times(spans.starts, spans.lengths))

    @functools.partial(jax.checkpoint, prevent_cse=False)  # storing its many intermediates would be slower
    def chains_of(tables: Table) -> Chain:
        return jax.vmap(lambda table: discretise(mesh, table, boundary))(tables)

    def collected(masses: Masses) -> Stage:
        """No hazard is known after a start or a jump, until a step has been taken."""
        lost = jnp.where(boundary.absorbing, masses[ENDS], 0.0)
        return Stage(boundary.survivors(masses), lost, lost.sum(), Reading(jnp.zeros(2), jnp.ones(2)))

    def between_knots(books: Books, span: tuple[_Spans, Table | None]) -> tuple[Books, Array]:
        (start, wait, settled, jump), table = span
        if jump is not None:
            books = when(
                jump[0], lambda before: before.after(collected(carried_across(mesh, before.masses, jump[1]))), books
            )
        # Times from the knot keep their digits.
        operator, h = constant or interpolated(chains_of(table), 0 * start, wait), wait / parts

        def step(books: Books, t: Scalar) -> tuple[Books, None]:
            decay = frozen(jnp.where(settled, jnp.abs(books.hazard).sum(), 0.0))
            spent = decay * frozen(h) > _SPENT
            stepper = Stepper(FOURTH_ORDER, operator, h, jnp.where(spent, 0.0, -decay))
            after = books.advanced(stepper, t, spent)[0]
            # A hazard that explodes within the step, as where walls meet, takes more than any implicit step can show.
            exposure = h * jnp.abs(after.hazard).sum()
            trapezoid = books.log_survival - (h * decay + exposure) / 2
            exploded = settled & ~spent & (exposure > 2 * _SPENT)
            return after._replace(log_survival=jnp.where(exploded, trapezoid, after.log_survival)), None

        books = lax.scan(step, books, h * np.arange(parts))[0]
        return books, books.log_survival + jnp.append(log_rate(jnp.abs(books.hazard)), 0.0)

    return lax.scan(between_knots, Books.opened(collected(masses)), (spans, tables))[1]


def log_rate(rates: Array) -> Array:
    """The logarithm, with a floor. A derivative squares a rate, which must not underflow."""
    least = tiny() ** _FAINTEST
    return jnp.log(jnp.where(rates < least, least, rates))
