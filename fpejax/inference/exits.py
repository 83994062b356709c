"""The terms of `Exits`: ln g, the rate of exit at the trial's wall, or ln of the surviving mass if it had not ended.

One run gives these at a few knots, whatever the number of trials. Each trial reads its term off curves through them.
"""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from fpejax._jax.staging import round_size, stage
from fpejax._jax.tracing import concrete, frozen, is_known, is_traced
from fpejax._jax.types import Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.inference import delays
from fpejax.inference.data import Exits, no_row
from fpejax.inference.endings import is_a_chance, killing_rate
from fpejax.inference.exit_curves import KILLED, RUNNING, Curves, Terms
from fpejax.inference.exit_rates import Rates, exit_rates, led_in, log_rate
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, is_signal, signals_of
from fpejax.models.domains import Domain, Interval
from fpejax.models.events import has_dense_jumps, terms_of
from fpejax.models.mean_field import MeanField
from fpejax.numerics.checks import Report, Status, verify
from fpejax.planning.jumps import with_switches
from fpejax.planning.knots import Course, Knots, distinct, lay_knots
from fpejax.planning.start import extent_of
from fpejax.problems.posing import Initial, pose
from fpejax.problems.solve import solve
from fpejax.signals import Formula, schedule

_KNOTS = 60  # for the default cells
_FEWEST_KNOTS = 0.5  # times that number, however few the cells
_BEFORE_MEAN = 4  # the first knot is at least so many times earlier than the mean wait
_FINER_WITH_TERMS = 1.5  # times that number, at least, where a whole run gives the rates and knots cost little
_BEFORE_ONSET = 1000  # times, at most, for a trial that jumps out or is killed before any can have diffused out
_SHORTEST_DELAYED = 1e-6  # of the longest wait. A start that varies leaves every wait possible, down to none
_DOUBTFUL = 2e-2  # the error of a term near the peak
_DOUBTFUL_TOTAL = 0.5  # that of their sum. So much parts the maximum from one standard error away
_UNCOUNTED_SWITCHES = 24  # that get knots, where the times or the numbers that set them are traced
_LEAST_TRIALS = 512  # fewer are padded to this number, and so share a program
_MANY_TRIALS = 4096  # more get finer cells and knots, so that errors of fourth order add up to no more

_Trials: TypeAlias = Float[Array, " trials"]


def exit_terms(model: Model, data: Exits, domain: Domain | None, method: Method) -> tuple[_Trials, tuple[Report, ...]]:
    killed = "Killed" in model._terms
    domain = domain or (model._support() if killed else None)
    if not isinstance(domain, Interval) or not (killed or any(domain.exits)) or domain.reset is not None:
        raise ValueError(
            'A trial of Exits ends at a wall, so domain must be an Interval with one that is "absorbing" or Porous, '
            f"and with no reset; got {domain}." + " A Killed model needs no such wall." * killed
        )
    # Only the padding is compiled for each number of trials.
    times, sides = _padded(data.times, data.sides)
    model, domain = with_switches((model, domain), _span(data))
    terms, *reports = _terms(model, data.initial, domain, method, times, sides, data.t0, room=_room((model, domain)))
    return _trimmed(terms, data.times.size), tuple(reports)


def _span(data: Exits) -> Pair:
    """The first and the last time on the model's clock. They stay known if the data are, even inside `jit`."""
    times, t0 = (
        jax.tree.map(concrete, (data.times, data.t0)) if is_known((data.times, data.t0)) else (data.times, data.t0)
    )
    arrays = jnp if is_traced((times, t0)) or isinstance(t0, Density) else np
    t0, earliest = _first_starts(t0) if isinstance(t0, Density) else (t0, t0)
    return arrays.stack([t0, t0 + arrays.nanmax(arrays.append(times - earliest, 0.0))])


@stage
def _first_starts(start: Density) -> tuple[Scalar, Scalar]:
    """The mean, and the earliest."""
    return start._moments()[0], delays.quantiles(start)[0]


def _room(tree: tuple[Model, Interval]) -> int:
    """For how many jumps there are to be knots. Switches that cannot be counted get less room than a search has."""
    signals = [part for part in jax.tree.leaves(tree, is_leaf=is_signal) if is_signal(part)]
    found = [signal.found for signal in signals if isinstance(signal, Formula) and signal.found is not None]
    uncounted = [one.times.size for one in found if not is_known(one.complete)]
    return sum(signal.jump_count for signal in signals) - max(sum(uncounted) - _UNCOUNTED_SWITCHES, 0)


@jax.jit
def _padded(*columns: _Trials) -> list[_Trials]:
    size = round_size(max(columns[0].size, _LEAST_TRIALS))
    return [jnp.pad(column, (0, size - column.size), constant_values=np.nan) for column in columns]


@functools.partial(jax.jit, static_argnums=1)
def _trimmed(terms: _Trials, size: int) -> _Trials:
    return terms[:size]


@stage
def _terms(
    model: Model,
    initial: Initial,
    domain: Interval,
    method: Method,
    times: _Trials,
    sides: _Trials,
    start: Scalar | Density,
    *,
    room: int,
) -> tuple[_Trials, Report, Report]:
    columns = jnp.where(jnp.isnan(sides), RUNNING, jnp.where(sides == 2, KILLED, sides > 0)).astype(int)
    if isinstance(start, Density):
        edges = delays.quantiles(start)
        t0, waits = start._moments()[0], times - edges[0]
    else:
        t0, waits = start, times - start
    if isinstance(method, FiniteVolume) and times.size > _MANY_TRIALS and not has_dense_jumps(model):
        method = FiniteVolume(round(method.cells * (times.size / _MANY_TRIALS) ** (1 / 4)), method.dt)
    curves, report = _curves(model, initial, domain, method, t0, frozen(waits), isinstance(start, Density), room)

    missing, otherwise = jnp.isnan(times), 0 * frozen(curves.rates.logs[0, RUNNING])  # NaN after a void run
    if isinstance(start, Density):
        counted = ~missing
        terms = delays.delayed_terms(curves, start, edges, jnp.where(counted, times, t0), columns)
    else:
        counted = waits > 0
        terms = curves.at(jnp.where(counted, waits, curves.unit), columns)
    logs = jnp.where(counted, terms.logs, jnp.where(missing, 0.0, -jnp.inf)) + otherwise
    return logs, report, _doubts(Terms(*(jnp.where(counted, part, 0.0) for part in terms)), frozen(times))


def _curves(
    model: Model,
    initial: Initial,
    domain: Interval,
    method: Method,
    t0: Scalar,
    waits: _Trials,
    varies: bool,
    room: int,
) -> tuple[Curves, Report]:
    """The curves for trials that wait so long, or if their start `varies`, at most so long."""
    waits = jnp.where((waits > 0).any(), waits, 1.0)
    valid = waits > 0
    last = waits.max(where=valid, initial=0.0)
    shortest = _SHORTEST_DELAYED * last if varies else waits.min(where=valid, initial=np.inf)
    if isinstance(initial, Point):
        extent = jnp.stack([initial.x0, initial.x0])
    else:
        extent = extent_of(pose(*frozen((model, initial, domain, t0 + jnp.stack([0, last]))), method)[0])
    course = Course(*frozen((model, domain, t0, extent, last)))
    onsets = course._replace(domain=frozen(_wholly_absorbing(domain))).onsets()
    first = jnp.fmin(onsets.min(), waits.mean(where=valid) / _BEFORE_MEAN)
    first = first / _BEFORE_ONSET if model._terms else first
    first = first if isinstance(initial, Point) and not terms_of(model, domain) else jnp.maximum(first, shortest)
    latest_onsets = jnp.full(2, np.inf) if isinstance(initial, Point) else onsets

    finer = max(method.cells / FiniteVolume().cells, _FEWEST_KNOTS) if isinstance(method, FiniteVolume) else 1.0
    finer = max(finer, _FINER_WITH_TERMS) if terms_of(model, domain) else finer
    both: PyTree = model, domain
    jumps, enough_room = distinct(schedule(signals_of(both))[0] - t0, last, room)
    knots = lay_knots(course, first, onsets, jumps, round(_KNOTS * finer))
    rates, report = _rates(model, initial, domain, method, t0, knots)
    report = Report.joined([report, Report([enough_room])])
    return Curves.through(knots, rates, latest_onsets, course.shadows(), "Jumps" in model._terms), report


def _wholly_absorbing(domain: Interval) -> Interval:
    """Exits begin at a porous wall when they would at one that takes all."""
    left, right = ("absorbing" if exits else "reflecting" for exits in domain.exits)
    return Interval(domain.lo, domain.hi, left, right) if any(domain.porous) else domain


def _rates(
    model: Model, initial: Initial, domain: Interval, method: Method, t0: Scalar, knots: Knots
) -> tuple[Rates, Report]:
    if isinstance(method, FiniteVolume) and not isinstance(model, MeanField) and not terms_of(model, domain):
        waits = led_in(knots)
        rates, checks = exit_rates(*pose(model, initial, domain, t0 + waits, method), waits, method)
        return rates, Report(checks)
    solution = solve(model, jnp.append(t0, t0 + knots), method, initial=initial, domain=domain)
    killing = [killing_rate(solution)] if "Killed" in model._terms else []
    logs = log_rate(jnp.column_stack([solution.exit_rate, solution.mass, *killing])[1:])
    rules = [Report([is_a_chance(frozen(solution.killed))])] if killing else []
    return Rates(logs, jnp.zeros(logs.shape), jnp.zeros(logs.shape)), Report.joined([solution._report, *rules])


def _doubts(terms: Terms, times: _Trials) -> Report:
    doubtful, cure = ~(terms.errors < _DOUBTFUL), "Use FiniteVolume with more cells."
    cause = "and the rate of exit is not resolved there ({count} in all). " + cure
    each = dataclasses.replace(no_row(doubtful, "times", times, cause, count=doubtful.sum()), status=Status.UNRESOLVED)
    bias = jnp.abs(terms.biases.sum())
    message = "The errors of the terms share a sign, and may add up to {error} in ln L. " + cure
    return Report([each, verify(Status.UNRESOLVED, (bias < _DOUBTFUL_TOTAL) | doubtful.any(), message, error=bias)])
