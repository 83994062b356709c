"""The terms of `Exits`: ln g, the rate of exit at the trial's wall, or ln of the surviving mass if it had not ended.

One run gives these at a few knots, whatever the number of trials. From a point, early exits obey

    ln g = -a/t - 1.5 ln t + b + ct,

so what is interpolated is t·(ln g + 1.5 ln t), which is then a parabola. A grid loses its relative
accuracy at the earliest times, and there the parabola is continued.
"""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import round_size, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision, tiny
from fpejax.densities.point import Point
from fpejax.inference.data import Exits, no_row
from fpejax.inference.exit_rates import Rates, exit_rates, log_rate
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, signals_of
from fpejax.models.domains import Domain, Interval
from fpejax.models.mean_field import MeanField
from fpejax.numerics.checks import Report, Status
from fpejax.numerics.layout import running_sum
from fpejax.problems.posing import Initial, pose
from fpejax.problems.solve import solve
from fpejax.signals import Signal, schedule, value_at

_KNOTS = 60  # for the default cells
_LEAD_IN = 12  # even steps up to the first knot
_LINEAR, _EARLY = 8.0, 4.0  # for each e-fold of t there are 1 + 8t/T + 4t₁/t knots, from the onset t₁ of each wall
_AROUND_JUMP = np.append([-2e-4, -1e-4, 0], 1e-4 * 2.0 ** np.arange(9))  # in T. After a jump, g goes as a square root
_MOST_JUMPS = 8  # that get so many knots each
_DEPTH = 14.0  # below the peak of ln(t·g), from where early rates are continued
_DEEPEST = 100.0  # below it, a term is only known to be that low
_DOUBTFUL = 2e-2  # the error of a term near the peak
_LENIENCY = 3.0, 10.0  # one that lies d below it may err by 1 + (d/this)² times that: before the peak, and after
_LEAST_TRIALS = 512  # fewer are padded to this number, and so share a program
_FEWEST_KNOTS = 0.5  # times the default number, however few the cells
_EARLIEST_JUMP = 1e-3  # in T. The knots begin before any jump that is later than this
_EARLIEST_KNOT = 1e-12, 1e-5  # in T, in float64 and float32
_BEFORE_MEAN, _BEFORE_LAST = 4, 8  # the first knot is at least so many times earlier than the mean wait, and than T
_SAMPLES = 512  # of the density of knots, from which they are placed
_SPARE_KNOTS = 0.3, 0.8  # in T. The knots of a jump that lies outside the run are put to use between these
_APART = 1e-6, 1e-4  # the least step in ln t from knot to knot, in float64 and float32
_LATEST_ONSET = 0.5  # in T, so that the last anchor lies within the run
_OVERSHOOT = 1.0  # of a cubic beyond its two knots, at most. Where walls meet, a logarithm falls by 1e17 in one step
_ANCHORS = np.array([1.0, 1.4, 2.0])  # in onsets. The parabola that is continued passes through these times

_Trials: TypeAlias = Float[Array, " trials"]
_Knots: TypeAlias = Float[Array, " knots"]


def exit_terms(model: Model, data: Exits, domain: Domain | None, method: Method) -> tuple[_Trials, tuple[Report, ...]]:
    if not isinstance(domain, Interval) or not any(domain.absorbing) or domain.reset is not None:
        raise ValueError(
            'A trial of Exits ends at a wall, so domain must be an Interval with one that is "absorbing", '
            f"and with no reset; got {domain}."
        )
    # Only the padding is compiled for each number of trials.
    times, sides = _padded(data.times, data.sides)
    terms, *reports = _terms(model, data.initial, domain, method, times, sides, data.t0)
    return _trimmed(terms, data.times.size), tuple(reports)


@jax.jit
def _padded(*columns: _Trials) -> list[_Trials]:
    size = round_size(max(columns[0].size, _LEAST_TRIALS))
    return [jnp.pad(column, (0, size - column.size), constant_values=np.nan) for column in columns]


@functools.partial(jax.jit, static_argnums=1)
def _trimmed(terms: _Trials, size: int) -> _Trials:
    return terms[:size]


@stage
def _terms(
    model: Model, initial: Initial, domain: Interval, method: Method, times: _Trials, sides: _Trials, t0: Scalar
) -> tuple[_Trials, Report, Report]:
    walls = [wall for wall in (domain.lo, domain.hi) if isinstance(wall, Signal)]
    finer = method.cells / FiniteVolume().cells if isinstance(method, FiniteVolume) else 1.0
    jumps = schedule([*signals_of(model), *walls])[0] - t0
    first, onsets, last = _span(*frozen((model, initial, domain, times, t0)))
    first = jnp.minimum(first, frozen(jumps).min(where=jumps > _EARLIEST_JUMP * last, initial=np.inf) / 2)
    knots = _knots(first, onsets, last, jumps, round(_KNOTS * max(finer, _FEWEST_KNOTS)))
    ts = t0 + jnp.append(first * np.arange(_LEAD_IN) / _LEAD_IN, knots)
    if isinstance(method, FiniteVolume) and not isinstance(model, MeanField) and not schedule(walls)[0].size:
        rates, checks = exit_rates(*pose(model, initial, domain, ts), method)
        rates, report = Rates(*(part[_LEAD_IN - 1 :] for part in rates)), Report(checks)
    else:
        solution = solve(model, jnp.append(t0, t0 + knots), method, initial=initial, domain=domain)
        logs = log_rate(jnp.column_stack([solution.exit_rate, solution.mass])[1:])
        rates, report = Rates(logs, jnp.zeros(logs.shape)), solution._report
    terms, doubts = _read(knots, rates, times, sides, t0)
    return terms, report, doubts


def _span(model: Model, initial: Initial, domain: Interval, times: _Trials, t0: Scalar) -> tuple[Array, ...]:
    """The times since t0 from which exits count, at any wall and at each; and the longest wait."""
    waits = jnp.where((times > t0).any(), times - t0, 1.0)
    valid = waits > 0
    first, last = waits.min(where=valid, initial=np.inf), waits.max(where=valid, initial=0.0)
    onsets = first[None]
    if isinstance(initial, Point):
        walls = (wall for wall, absorbs in zip((domain.lo, domain.hi), domain.absorbing, strict=True) if absorbs)
        distances = jnp.stack([value_at(wall, t0) - initial.x0 for wall in walls])
        onsets = distances**2 / (2 * model.diffusion(initial.x0, t0)) / _DEPTH
        first = jnp.fmin(onsets.min(), waits.mean(where=valid) / _BEFORE_MEAN)
    return jnp.clip(first, by_precision(*_EARLIEST_KNOT) * last, last / _BEFORE_LAST), onsets, last


def _knots(
    first: Scalar, onsets: Float[Array, " walls"], last: Scalar, jumps: Float[Array, " jumps"], count: int
) -> _Knots:
    """Increasing times since t0. Every jump among them is a knot, which moves with it."""
    shares = (first / last) ** np.linspace(1, 0, _SAMPLES)
    early = jnp.append(onsets, first)[:, None] / last / shares
    measure = running_sum(1 + _LINEAR * shares + _EARLY * jnp.fmin(early, 1 / early**2).max(axis=0, initial=0.0))
    shares = jnp.interp(measure[0] + (measure[-1] - measure[0]) * np.linspace(0, 1, count), measure, shares)
    if jumps.size:
        around = _AROUND_JUMP if jumps.size <= _MOST_JUMPS else np.zeros(1)
        jumps, spare = jumps / last, np.linspace(*_SPARE_KNOTS, jumps.size)
        jumps = jnp.where((jumps > shares[0] - around[0]) & (jumps < 1), jumps, spare)
        shares = jnp.sort(jnp.append(shares, jumps[:, None] + around))
        # Knots that meet are moved apart.
        apart = by_precision(*_APART) * np.arange(shares.size)
        shares *= frozen(jnp.exp(lax.cummax(frozen(jnp.log(shares)) - apart) + apart) / shares)
    return last * shares


def _read(knots: _Knots, table: Rates, times: _Trials, sides: _Trials, t0: Scalar) -> tuple[_Trials, Report]:
    """The term of each trial, and the check of their errors."""
    begun = times - t0 > 0
    unit = frozen(knots[-1])
    waits, knots = jnp.where(begun, times - t0, unit) / unit, knots / unit
    powers = jnp.array([1.5, 1.5, 0.0])
    column = jnp.where(jnp.isnan(sides), 2, sides > 0).astype(int)  # of `Rates`
    smooth = knots[:, None] * (table.logs + powers * jnp.log(knots[:, None]))

    # The earliest time at which each wall's rate is trusted moves smoothly with the parameters.
    levels = lax.cummax(frozen(table.logs[:, :2] + jnp.log(knots[:, None])), axis=0)
    # The share of each interval between knots that lies too deep.
    deep = jnp.clip((levels[-1] - _DEPTH - levels[:-1]) / (jnp.diff(levels, axis=0) + tiny()), 0, 1)
    onsets = frozen(jnp.minimum(knots[0] + jnp.sum(deep * jnp.diff(knots)[:, None], axis=0), _LATEST_ONSET))
    anchors = onsets[:, None] * _ANCHORS

    points = jnp.append(jnp.maximum(waits, jnp.append(onsets, knots[0])[column]), anchors)
    columns = jnp.append(column, np.repeat([0, 1], 3))
    values, errors = _interpolate(knots, smooth, table.errors * knots[:, None], points, columns)
    edge, side = points[: waits.size], jnp.minimum(column, 1)
    logs = values[: waits.size] / edge - powers[column] * jnp.log(edge)
    continued = _polynomial(anchors[side].T, values[waits.size :].reshape(2, 3)[side].T, waits)[0] / waits
    continued = jnp.minimum(continued, values[: waits.size] / edge) - 1.5 * jnp.log(waits)
    logs = jnp.where(waits < edge, jnp.where(column < 2, continued, logs * waits / edge), logs)

    depth = jnp.append(levels[-1], 0.0)[column] - logs - (column < 2) * jnp.log(waits)
    early = waits < knots[jnp.argmax(levels, axis=0)][side]
    errors = errors[: waits.size] / edge / (1 + (depth / jnp.where(early, *_LENIENCY)) ** 2)
    doubtful = begun & ~(errors < _DOUBTFUL) & ~(depth > _DEEPEST)
    cause = "and the rate of exit is not resolved there ({count} in all). Use FiniteVolume with more cells."
    check = no_row(doubtful, "times", frozen(times), cause, count=doubtful.sum())
    terms = jnp.where(begun, logs, jnp.where(jnp.isnan(times), 0.0, -jnp.inf) + 0 * frozen(table.logs[0, 2]))
    return terms, Report([dataclasses.replace(check, status=Status.UNRESOLVED)])


def _interpolate(knots: _Knots, values: Array, errors: Array, points: Array, columns: Array) -> tuple[Array, Array]:
    """The cubic through the four nearest knots. Its error is what a fifth would add, and that of the knots."""
    before = jnp.clip(jnp.sum(frozen(points)[:, None] >= knots, axis=1) - 1, 0, knots.size - 2)
    first = jnp.clip(before - 1, 0, knots.size - 4)
    near = jnp.stack([*(first + k for k in range(4)), jnp.where(first + 4 < knots.size, first + 4, first - 1)])
    quartic, last_term = _polynomial(knots[near], values[near, columns], points)
    beside = jnp.stack([values[before, columns], values[before + 1, columns]])
    cubic = jnp.clip(quartic - last_term, beside.min(axis=0) - _OVERSHOOT, beside.max(axis=0) + _OVERSHOOT)
    return cubic, frozen(jnp.abs(last_term) + errors[near[1:3], columns].mean(axis=0))


def _polynomial(nodes: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """Newton's interpolant through the rows of `nodes` and `values`, and its last term."""
    total, product, term = values[0], jnp.ones_like(x), values[0]
    for k in range(1, len(nodes)):
        values, product = jnp.diff(values, axis=0) / (nodes[k:] - nodes[:-k]), product * (x - nodes[k - 1])
        term = values[0] * product
        total += term
    return total, term
