"""A run's times, cut at every jump of the model's signals."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Pair, Scalar, eps
from fpejax.models.base import Model, Snapshot, is_signal, just_before, signals_of
from fpejax.models.mean_field import population_of
from fpejax.models.walled import Walled
from fpejax.numerics.panels import search
from fpejax.operators.table import Table, table_at
from fpejax.signals import Formula, Parameter, Sampled, Signal, schedule
from fpejax.stepping.horizons import Horizons, horizons

_MOST_SAMPLES = 32  # times that stand for a run, unless more are asked for. Each costs a table of the model
_ROUNDINGS = 4  # of the time, by which a switch may lie elsewhere than it was found

Times: TypeAlias = Float[Array, " times"]


class Timeline(eqx.Module):
    """The jumps cut time into pieces, and the output times cut those into segments.

    Segment i runs from `knots[i]` to `knots[i + 1]` and lies in piece `pieces[i]`. A jump that
    meets an output time, or lies outside the run, gives a segment of length zero; that keeps all
    shapes fixed and gives the derivative with respect to the time of the jump. The last output time
    may be repeated, to round up their number.
    """

    model: Model
    integrand: Formula | None  # that the run accumulates, and whose jumps and features count as the model's do
    ts: Times
    bounds: Float[Array, " pieces+1"]  # of the pieces: -inf, the sorted jumps, inf
    passed: list[Int[Array, " pieces"]]  # for each signal, how many of its jumps come before each piece
    knots: Float[Array, " segments+1"]
    pieces: Int[Array, " segments"]
    outputs: Int[Array, " times"]  # the knot of each output time
    timescale: Scalar
    margin: Scalar  # by which a function is read inside a piece, as a run may round it otherwise than a search
    horizons: Horizons | None  # of the user's functions that move between their jumps
    stepwise: bool = eqx.field(static=True)  # whether the model is constant on each piece

    def __init__(self, model: Model, ts: Times, integrand: Formula | None = None) -> None:
        self.model, self.integrand, self.ts = model, integrand, ts
        signals = signals_of(model) + ([] if integrand is None else [integrand])
        self.stepwise = all(signal.stepwise for signal in signals_of(model)) and population_of(model) is None
        jumps, self.timescale = _schedule(signals)
        self.bounds, order, self.knots, self.pieces, self.outputs = _cut(ts, jumps)
        self.passed = _passed(order, counts=tuple(signal.jump_count for signal in signals))
        formulas = [signal for signal in signals if isinstance(signal, Formula)]
        edges, rounding = _extent(*frozen((self.bounds, ts)))
        self.margin = rounding if any(one.found is not None for one in formulas) else 0 * rounding
        moving = [one.function for one in formulas if not one.timing.level]
        self.horizons = horizons(frozen(moving), edges, rounding) if moving else None

    def bare(self) -> "Timeline":
        """The times without the user's functions, for a stage that is to serve every model."""
        return eqx.tree_at(
            lambda one: (one.model, one.integrand, one.passed),
            self,
            (None, None, []),
            is_leaf=lambda node: node is None,
        )

    def reversed(self) -> "Timeline":
        """The `bare` times of the same run in -t, whose pieces are counted from the end."""
        # What follows the last output has no length, and must not gain any in a derivative.
        knots = jnp.where(jnp.arange(self.knots.size) > self.outputs[-1], self.ts[-1], self.knots)
        times = -self.ts[::-1], -self.bounds[::-1], -knots[::-1]
        indices = self.piece_count - 1 - self.pieces[::-1], knots.size - 1 - self.outputs[::-1]
        return eqx.tree_at(
            lambda one: (one.ts, one.bounds, one.knots, one.pieces, one.outputs, one.horizons),
            self.bare(),
            (*times, *indices, self.horizons and self.horizons.reversed()),
            is_leaf=lambda node: node is None,
        )

    @property
    def piece_count(self) -> int:
        return self.bounds.size - 1

    @property
    def first_wait(self) -> Scalar:
        """The time from the start to the next output, or 0 if there is none."""
        return self.ts[min(1, self.ts.size - 1)] - self.ts[0]

    def piece_edges(self) -> Float[Array, " pieces+1"]:
        """Where the pieces begin and end within the run."""
        return _within(self.bounds, self.ts)

    def at(self, piece: Index, t: Scalar) -> Snapshot:
        """The model at time t, seen from inside a piece, even at its ends."""
        return self.during(piece)(t)

    def during(self, piece: Index) -> Callable[[Scalar], Snapshot]:
        """`at` for one piece. What belongs to it is looked up once, so that an inner loop holds no long table."""
        parts, structure = jax.tree.flatten(self.model, is_leaf=is_signal)
        tables = map(jnp.asarray, self.passed)
        held = [self._held(part, next(tables), piece) if isinstance(part, Signal) else part for part in parts]
        model, window = jax.tree.unflatten(structure, held), self._window(piece, piece)
        return lambda t: Snapshot(model, _clamped(t, window))

    def inside(self, piece: Index, t: Scalar) -> Scalar:
        """The time at which a function has the value that it takes on a piece at t. It has the derivative of t."""
        return _clamped(t, self._window(piece, piece))

    def _held(self, signal: Signal, passed: Int[Array, " pieces"], piece: Index) -> Parameter:
        if not isinstance(signal, Formula) or signal.jump_count in (0, self.piece_count - 1):
            return signal.held(passed[piece])
        # Between its own jump and another's at the same time, only a window of its own tells the two apart.
        first, stop = (search(passed, passed[piece], side) for side in ("left", "right"))
        return _Windowed(signal, self._window(first, stop - 1))

    def _window(self, first_piece: Index, last_piece: Index) -> Pair:
        first, last = self.bounds[first_piece], just_before(self.bounds[last_piece + 1])
        margin = jnp.where(last > first, jnp.minimum(self.margin, (last - first) / 2), 0.0)
        return frozen(jnp.clip(jnp.stack([first + margin, last - margin]), self.ts[0], self.ts[-1]))

    def output_times(self) -> Times:
        """Each output time as `inside` the piece that leads to it, so that it comes before a jump at that very time."""
        return jax.vmap(self.inside)(search(self.bounds[1:], self.ts), self.ts)

    def followed(self, steps: Float[Array, " segments"]) -> Flag:
        """Whether steps of these lengths, one for each segment, pass over no brief feature of a function."""
        return jnp.array(True) if self.horizons is None else ~(steps > self.horizons.shortest(self.knots)).any()

    def each_piece(self) -> Snapshot:
        """The model on every piece, along a leading axis."""
        return jax.vmap(self.at)(jnp.arange(self.piece_count), frozen(self.piece_edges()[:-1]))

    def samples(self, smooth: int = _MOST_SAMPLES, pieces: int = _MOST_SAMPLES) -> Times:
        """Times that stand for the whole run: one in each piece, up to a limit, and more if the model moves."""
        return _samples(self.bare(), smooth=smooth, pieces=pieces)


class _Windowed(Signal):
    """A function that is read only within a window of time."""

    formula: Formula
    window: Pair

    def __call__(self, *values: Array) -> Array:  # type: ignore[override]
        return self.formula(*values[:-1], _clamped(values[-1], self.window))


_schedule = stage(schedule)


def _clamped(t: Scalar, window: Pair) -> Scalar:
    return jnp.minimum(jnp.maximum(frozen(t), window[0]), window[1]) + (t - frozen(t))


def _within(times: Array, ts: Times) -> Array:
    return xp.where(times < ts[0], ts[0], xp.where(times > ts[-1], ts[-1], times))


@light_stage
def _extent(bounds: Float[Array, " pieces+1"], ts: Times) -> tuple[Float[Array, " pieces+1"], Scalar]:
    """The edges of the pieces, and the least time that rounding cannot blur."""
    return _within(bounds, ts), _ROUNDINGS * eps() * xp.abs(ts).max()


@light_stage
def _cut(ts: Times, jumps: Float[Array, " jumps"]) -> tuple[Array, ...]:
    order = xp.argsort(frozen(jumps), stable=True)
    bounds = xp.concatenate([xp.array([-np.inf]), jumps[order], xp.array([np.inf])])
    times = xp.concatenate([ts, _within(bounds[1:-1], ts)])
    merged = xp.argsort(frozen(times), stable=True) if jumps.size else xp.arange(ts.size)
    outputs = xp.argsort(merged)[: ts.size] if jumps.size else merged
    pieces = xp.cumsum(1 * (merged >= ts.size))[:-1]
    return bounds, order, times[merged], pieces, outputs


@light_stage
def _passed(order: Int[Array, " jumps"], *, counts: tuple[int, ...]) -> list[Int[Array, " pieces"]]:
    """`order` sorts the jumps of signals that have so many each."""
    spans = itertools.pairwise(itertools.accumulate(counts, initial=0))
    return [xp.cumsum(1 * xp.append(False, (order >= first) & (order < stop))) for first, stop in spans]


@light_stage
def _samples(timeline: Timeline, *, smooth: int, pieces: int) -> Times:
    edges = frozen(timeline.piece_edges())
    middles = (edges[:-1] + edges[1:]) / 2
    if timeline.piece_count > pieces:
        middles = middles[live_pieces(edges, np.linspace(0, 1, pieces))]
    if timeline.stepwise:
        return middles
    shares = np.append(
        np.arange(1, smooth + 1) * (np.sqrt(5) - 1) / 2 % 1, 1.0
    )  # in step with no period, and clear of the start
    if timeline.horizons is not None:
        return xp.concatenate([middles, timeline.horizons.spread(xp.asarray(shares))])
    return xp.concatenate([middles, edges[0] + (edges[-1] - edges[0]) * shares])


def live_pieces(edges: Float[Array, " pieces+1"], shares: ArrayLike) -> Int[Array, " shares"]:
    """The pieces at some shares of the list of those that have any length."""
    counts = xp.cumsum(1 * (xp.diff(edges) > 0))
    ranks = xp.clip(xp.floor(shares * counts[-1]), 0, xp.maximum(counts[-1] - 1, 0)).astype(counts.dtype)
    return xp.minimum(search(counts, ranks, "right"), counts.size - 1)


@stage
def tabulate_pieces(timeline: Timeline, *points: Times, ito: bool = False) -> list[Table]:
    """For each array of points, the table on every piece of a timeline, along a leading axis."""
    return [jax.vmap(lambda now, x: table_at(now, x, ito), (0, None))(timeline.each_piece(), x) for x in points]


def wall_jumps(timeline: Timeline) -> Float[Array, "pieces 2"] | None:
    """`Walled.jump` at the start of each piece of a run, or None if no wall can jump."""
    model = timeline.model
    walls = (model.lo, model.hi) if isinstance(model, Walled) else ()
    jumping = any(isinstance(wall, Signal) and not isinstance(wall, Sampled) and wall.jump_count for wall in walls)
    return _wall_jumps(timeline) if jumping else None


@stage
def _wall_jumps(timeline: Timeline) -> Float[Array, "pieces 2"]:
    assert isinstance(timeline.model, Walled)
    times = timeline.piece_edges()[:-1]
    # Pieces of no length are passed over, so the one before a jump is the last that began earlier.
    pieces = search(timeline.bounds[1:], times), jnp.arange(timeline.piece_count)
    jumps = jax.vmap(timeline.model.jump)(*(jax.vmap(timeline.inside)(piece, times) for piece in pieces))
    return jnp.where((times > timeline.ts[0])[:, None], jumps, jnp.array([0.0, 1.0]))
