"""Finding where the hidden path can be, by runs of the filter on the coarsest mesh.

The values need not be in the units of x, so only the filter can tell. The mesh is widened where mass reaches its edge,
and narrowed to where there is any, until it fits. Nothing here carries a derivative.
"""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage, stage
from fpejax._jax.tracing import frozen, frozen_unless, is_known, is_traced
from fpejax._jax.types import Flag, Pair, Scalar, tiny
from fpejax.densities.named import Gaussian
from fpejax.densities.pearson import PearsonStationary
from fpejax.inference.data import Trajectory
from fpejax.inference.endings import is_steady
from fpejax.inference.filtering.extent import CORE, NEGLIGIBLE, Extent
from fpejax.inference.filtering.recursion import Filter, Passage, moments, run
from fpejax.inference.filtering.sensors import Sensor, Sites
from fpejax.inference.filtering.setting import Aim, Ladder, Setting
from fpejax.inference.filtering.ticks import PerRow, Rows, Schedule, Ticks, on_lattice
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import has_dense_jumps
from fpejax.models.pearson import OrnsteinUhlenbeck
from fpejax.models.periodic import Periodic
from fpejax.numerics.checks import Report, stop_at_errors
from fpejax.numerics.inputs import real, refuse_blurred
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import INWARD
from fpejax.operators.base import Masses
from fpejax.operators.outline import Outline
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.problems.posing import Initial, pose, searched
from fpejax.stepping.timeline import Timeline, Times

_MOST_PASSES = 24  # each may widen or narrow the mesh about fourfold, so these cover 14 decades
_FIRST_REACH = 6  # widths of the start that the first mesh covers on each side, at least
_STEPS_IN_A_PERIOD = 4  # of a signal, at least, or two meshes might meet it at the same phases
_OUTLYING = 15  # half the square of 5.5 standard deviations, by which no value in a million moves the state
_MOST_NEED = 400  # of one wait. A step of so many half squared standard deviations is near to underflow

_Found: TypeAlias = tuple[Extent, PerRow]


def prepare(
    model: Model, sensor: Sensor, initial: Initial, data: Trajectory, domain: Domain | None, finest: int
) -> tuple[Ladder, Report]:
    """The meshes of a filter up to the level `finest`, and the checks of its start. Known errors are raised."""
    if cause := obstacle(model, domain):
        raise ValueError(cause)
    rows, constant = Rows.of(data), is_steady(model, domain)
    if not constant:
        refuse_blurred(rows.times[0], "The times of the Trajectory")
        if not is_traced(rows.times) and np.ptp(rows.times[:, 0]) and not _stands_alone(initial):
            raise ValueError(
                "The paths begin at different times, at which the model differs, so they share no start. "
                "Give Observed an `initial`, or begin each path at the same time with a value of NaN."
            )
    ts, where = _times(rows, from_zero=constant), domain or model._support()
    model, initial, domain = searched(model, initial, domain, ts)
    if not is_known((model, initial, domain, ts)):
        # The NaNs of a member that has no start would reach the gradient of any parameter that it shares.
        valid = Report(pose(*frozen((model, initial, domain)), ts, FiniteVolume())[1]).ok()
        model, sensor, initial = frozen_unless(valid, (model, sensor, initial))
    problem, checks = pose(model, initial, domain, ts, FiniteVolume())
    stop_at_errors(checks)
    if isinstance(model, OrnsteinUhlenbeck) and initial is None and isinstance(problem.initial, PearsonStationary):
        problem = dataclasses.replace(problem, initial=_as_gaussian(problem.initial))
    start = locate_start(problem)
    stop_at_errors(start.checks)
    least_steps = 0 * rows.waits if constant else _least_steps(*frozen((problem.timeline.bare(), rows)))
    still = frozen((start.outline, start.center, start.width, start.support, rows, least_steps))
    span, found = _first_guess(*still, reads_state=sensor.reads_state)
    setting = Setting(
        problem.timeline,
        sensor,
        where,
        start.support,
        walls_met(where, start.support),
        problem.initial,
        span,
        rows,
        on_lattice(rows) if constant else None,
        least_steps,
    )
    found = iterate(functools.partial(_improve, finest=finest), frozen(setting), found, _MOST_PASSES)
    return Ladder.of(setting, *found, finest), Report([*checks, *start.checks])


def obstacle(model: Model, domain: Domain | None) -> str:
    """Why no filter can run, if none can."""
    if domain is not None and domain.moves:
        return f"A filter needs walls that stand still; got {domain}. Measure x from the wall instead."
    if domain is not None and domain.refractory is not None:
        return (
            "A filter cannot treat a refractory time, in which a path has no state to observe. "
            "Give each stretch between two resets as a path of its own, in a domain with no reset."
        )
    if has_dense_jumps(model) and not is_steady(model, domain):
        return (
            "A filter cannot treat Jumps by a size in a model that depends on t, where each step would need a new "
            "matrix. Cut the record into stretches in which the model is constant."
        )
    return ""


@stage
def _as_gaussian(rest: PearsonStationary) -> Gaussian:
    """The general closed form takes longer to compile than all the rest of a filter."""
    return Gaussian(rest.push / rest.k, rest.q.d0 / (2 * rest.k))


def _stands_alone(initial: Initial) -> bool:
    """Whether a start is the same law at any time."""
    return initial is not None and not isinstance(initial, Periodic)


def _times(rows: Rows, *, from_zero: bool) -> Times:
    """The first time, that after a typical wait, and the last. Times from zero keep their digits in float32.

    Known times stay known inside `jit`, so that the switches between them can be counted.
    """
    rows = frozen(rows) if is_traced(rows.times) else rows
    first = 0.0 if from_zero else rows.times.min()
    duration = rows.waits.sum(axis=1).max() if from_zero else rows.times.max() - first
    return real([first, first + duration / ((rows.waits > 0).sum(axis=1).max() + 1), first + duration], "times")


def _typical(waits: PerRow) -> Scalar:
    return waits.sum() / xp.sum(waits > 0)


@stage
def _least_steps(timeline: Timeline, rows: Rows) -> PerRow:
    steps = _STEPS_IN_A_PERIOD * rows.waits / timeline.timescale
    if timeline.horizons is None:
        return steps
    longest = jax.vmap(timeline.horizons.shortest)(rows.times)
    return steps.at[:, 1:].max(rows.waits[:, 1:] / longest)


@light_stage
def _first_guess(
    outline: Outline,
    center: Scalar,
    width: Scalar,
    support: Support,
    rows: Rows,
    least_steps: PerRow,
    *,
    reads_state: bool,
) -> tuple[Pair, _Found]:
    """The span of the start; and an extent that holds it, and the values too if they measure x."""
    lowest = xp.max(xp.where(outline.below < NEGLIGIBLE, outline.x, outline.x[0]))
    highest = xp.min(xp.where(outline.above < NEGLIGIBLE, outline.x, outline.x[-1]))
    span = xp.clip(xp.stack([lowest, highest]), support.first, support.last)
    points = xp.append(span, center - INWARD * _FIRST_REACH * width)
    extent = Extent(_hull(points), center, CORE * width)
    if reads_state:
        middle, deviation = _middle_and_deviation(rows.values, rows.seen)
        deviation = xp.where(deviation > 0, deviation, width)
        extent = Extent(_hull(xp.append(points, _hull(rows.values) - INWARD * deviation)), middle, CORE * deviation)
    return span, (_kept_off_poles(extent, span, support).within(support), _needs_of_signals(rows, least_steps))


def _kept_off_poles(extent: Extent, span: Pair, support: Support) -> Extent:
    """A mere guess that passes a singular end stops a hundredth of the way from it, or where the start does."""
    ends = xp.stack([support.lo, support.hi])
    singular = ends != xp.stack([support.first, support.last])
    near = _hull(xp.append(span, xp.where(xp.isfinite(ends), ends + (extent.center - ends) / 100, extent.center)))
    return extent._replace(bounds=xp.where(singular & (INWARD * (extent.bounds - ends) <= 0), near, extent.bounds))


def _hull(points: Array) -> Pair:
    return xp.stack([points.min(), points.max()])


def _middle_and_deviation(values: PerRow, counted: Array) -> tuple[Scalar, Scalar]:
    """The mean, and the standard deviation as the mean distance from it gives it, which an outlier moves less."""
    middle = xp.mean(values, where=counted)
    return middle, (np.pi / 2) ** 0.5 * xp.mean(xp.abs(values - middle), where=counted)


def _needs_of_signals(rows: Rows, least_steps: PerRow) -> PerRow:
    return rows.waits / _typical(rows.waits) + least_steps


def _improve(setting: Setting, found: _Found, finest: int) -> tuple[_Found, Flag]:
    filter = Ladder.of(setting, *found, finest).filter(0, Aim.BOUNDS)
    passage = run(filter, read=_moments)
    known = found[0], setting.support, setting.rows, setting.least_steps, setting.domain.reset
    return _refitted(passage, filter.sites, filter.schedule, *known, ring=isinstance(setting.domain, Ring))


def _moments(filter: Filter, tick: Ticks, predicted: Masses, filtered: Masses, _: None) -> Float[Array, "4"]:
    return jnp.stack([*moments(filter.sites.x, predicted), *moments(filter.sites.x, filtered)])


@light_stage
def _refitted(
    passage: Passage,
    sites: Sites,
    schedule: Schedule,
    extent: Extent,
    support: Support,
    rows: Rows,
    least_steps: PerRow,
    reset: Scalar | None,
    *,
    ring: bool,
) -> tuple[_Found, Flag]:
    ahead, spread, mean, variance = xp.moveaxis(schedule.at_rows(passage.readings), -1, 0)
    least = xp.interp(mean, sites.x, sites.cells) ** 2 / 12 + tiny()  # the variance within one cell
    spread, variance = xp.maximum(spread, least), xp.maximum(variance, least)
    # Steps must follow a peak that is carried along, and the growth of the far tail in which a value is then found.
    carried = xp.abs(ahead - xp.roll(mean, 1)) / xp.sqrt(spread)
    surprise = (mean - ahead) ** 2 / spread / 2
    needs = _needs_of_signals(rows, least_steps) + xp.minimum(carried + surprise, _MOST_NEED)
    if ring:
        return (extent, needs), xp.array(True)

    fitted, settled = extent.fitted(support, sites.x, passage.envelope)
    center, deviation = _middle_and_deviation(mean, rows.seen)
    deviation = xp.hypot(deviation, xp.mean(xp.sqrt(variance), where=rows.seen))
    bounds = fitted.bounds if reset is None else _hull(xp.append(fitted.bounds, reset - INWARD * deviation))
    # The way to an outlier needs the finest cells of all, so they must not grow along it.
    outlying = xp.clip(surprise / _OUTLYING - 1, 0, 1) * xp.abs(mean - center)
    width = xp.maximum(CORE * deviation, outlying.max())
    return (Extent(bounds, center, width).within(support), needs), settled | xp.isnan(center + width)
