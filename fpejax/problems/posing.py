"""Turning what a user passes into a model, times, a domain and a start."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen, is_traced, shown
from fpejax._jax.types import Scalar
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.methods.base import Method
from fpejax.methods.chain_method import ChainMethod
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Interval, Ring
from fpejax.models.mean_field import MeanField
from fpejax.models.periodic import Periodic
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import constant
from fpejax.numerics.checks import Check, enforce
from fpejax.numerics.inputs import real, refuse_blurred
from fpejax.numerics.layout import Support
from fpejax.numerics.records import all_finite, increasing
from fpejax.operators.refractory import Queue
from fpejax.planning.interfaces import Kind, has_interfaces, unfollowed
from fpejax.planning.jumps import switch_checks, with_switches
from fpejax.problems.consistency import in_first_field
from fpejax.problems.cycling import cycle_start
from fpejax.problems.finding import Finder, finder_of
from fpejax.signals import Signal, value_at
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline, Times

_WALL_SAMPLES, _WALL_PIECES = 256, 4096  # walls are cheap to read, so they are watched far more often than a model

Initial: TypeAlias = Density | Point | Periodic | Traced | None


def read_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a model of one variable, such as ModelA(...) or SDE(...); got {shown(model)}.")
    return model


def read_lone_model(model: object, who: str) -> Model:
    """`read_model`, for a question about one unit."""
    if isinstance(model, MeanField):
        raise ValueError(
            f"{who} cannot treat a MeanField. Use solve with FiniteVolume(), or for one member in a fixed field m, "
            "add force(x, m, t) to the drift of an SDE."
        )
    return read_model(model)


def read_method(method: object) -> Method:
    if method is None:
        return FiniteVolume()
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be a method, such as Moments() or FiniteVolume(), with its brackets; got {shown(method)}."
        )
    return method


def read_times(ts: object) -> Times:
    times = real(ts, "ts")
    times = real(times[None] if times.ndim == 0 else times, "ts", 1)
    if not times.size:
        raise ValueError("ts must hold at least one time, the start.")
    refuse_blurred(ts, "The times ts")
    if (known := concrete(times)) is not None:
        enforce(time_checks(constant(known)))
    return times


def time_checks(ts: Times) -> list[Check]:
    return [*all_finite(ts=ts), increasing("ts", ts)]


def read_domain(model: Model, domain: object) -> Domain | None:
    """The domain, or None if it is the model's own support."""
    if domain is not None and not isinstance(domain, Interval | Ring):
        raise ValueError(f"domain must be an Interval(lo, hi) or a Ring(lo, hi); got {shown(domain)}.")
    if isinstance(domain, Interval) and not any(domain.exits):
        own = model._support()
        if all(isinstance(a, np.ndarray) and a == b for a, b in ((domain.lo, own.lo), (domain.hi, own.hi))):
            return None
    return domain


def read_fixed_domain(model: Model, domain: object, who: str) -> Domain | None:
    """`read_domain`, for a question that has no time in it."""
    domain = read_domain(model, domain)
    if domain is not None and domain.moves:
        raise ValueError(f"{who} needs walls that stand still; got {domain}. Use solve with FiniteVolume().")
    return domain


def rules_at(model: Model, domain: Domain | None, t: Scalar) -> list[Check]:
    """The rules for a model at one time, and for walls that stand still."""
    model, domain, t = frozen((model, domain, t))
    return [*_rules(model, t[None]), *_still_wall_rules(domain, t[None])]


def read_initial(initial: object) -> Initial:
    if isinstance(initial, Density) and initial.batch_shape:
        raise ValueError(
            f"initial must be one density; got an array of shape {initial.batch_shape}. "
            "Take one with density[-1], or use jax.vmap."
        )
    if initial is None or isinstance(initial, Density | Point | Periodic | Traced):
        return initial
    if not callable(initial):
        raise ValueError(
            f"initial must be a density, a Point(x0) or a function of x, or Periodic(period); got {shown(initial)}."
        )
    return Traced(initial, "initial", ("x",))


def searched(model: Model, initial: Initial, domain: Domain | None, ts: Times) -> tuple[Model, Initial, Domain | None]:
    """The same, with the switches of the run. Called before a stage has traced the times, it can count them."""
    model, domain = with_switches((model, domain), ts, initial.period if isinstance(initial, Periodic) else 0.0)
    return model, initial, domain


def pose(
    model: Model, initial: Initial, domain: Domain | None, ts: Times, method: Method | None = None
) -> tuple[Problem, list[Check]]:
    """The problem that a method sees, and the rules for everything in it but the times.

    If walls move, reset or leak, its model is a `Walled` one, and its domain is where they stand at the start.
    """
    model, initial, domain = searched(model, initial, domain, ts)
    special = isinstance(domain, Interval) and (domain.moves or domain.reset is not None or any(domain.porous))
    given, timeline, where = model, Timeline(model, ts), domain or model._support()
    first = _at_start(where, ts) if special else where
    start: Density | Point
    if isinstance(initial, Periodic):
        start, waiting, checks = cycle_start(pose, model, initial, domain, domain and first, ts, method)
    else:
        start, checks = _start(model, ts, initial, domain and first, finder_of(method))
        waiting = None if where.refractory is None else _waiting(start if initial is None else None)
    if isinstance(model, MeanField):
        model, has_field = in_first_field(model, start, ts)
        timeline, checks = Timeline(model, ts), [*checks, has_field]
    problem = Problem(timeline, start, first, at_rest=initial is None)
    if special:
        timeline = Timeline(_walled(model, where, first, finder_of(method).support(problem)), ts)
        problem = Problem(timeline, start, first, at_rest=initial is None, waiting=waiting)
    problem = _refusing_moved_steps(problem, Kind.MOVING if isinstance(method, ChainMethod) else Kind.ANY)
    given, where, times = frozen((given, where, timeline.bare()))
    rules = [*_rules(given, times.samples()), *_wall_rules(where, times if where.moves or any(where.porous) else None)]
    return problem, [*rules, *switch_checks((given, where)), *checks]


def _refusing_moved_steps(problem: Problem, kind: Kind) -> Problem:
    """The same problem, with no derivative in the place of a step in x that its method does not follow."""
    timeline, start = problem.timeline, frozen(problem.initial)
    if not is_traced(timeline) or not has_interfaces(problem.model, kind):
        return problem
    # A step that moves in time is met elsewhere if the times move, too.
    times = frozen(timeline).samples() + jnp.sum(timeline.knots - frozen(timeline.knots))
    center = start.x0 if isinstance(start, Point) else start.quantile(0.5)
    zero = unfollowed(problem.model, times, center, problem.domain, kind)
    return eqx.tree_at(lambda one: one.timeline, problem, Timeline(problem.model, timeline.ts + zero))


@stage
def _at_start(domain: Interval, ts: Times) -> Interval:
    walls = value_at(domain.lo, ts[0]), value_at(domain.hi, ts[0])
    return eqx.tree_at(lambda interval: (interval.lo, interval.hi), domain, walls)


@stage
def _walled(model: Model, domain: Interval, first: Interval, support: Support) -> Walled:
    ends = [
        jnp.asarray(now) if isinstance(wall, Signal) else end
        for wall, now, end in ((domain.lo, first.lo, support.lo), (domain.hi, first.hi, support.hi))
    ]
    return Walled(model, domain, jnp.stack(ends))


@stage
def _rules(model: Model, times: Times) -> list[Check]:
    return model.checks(times)


@stage
def _still_wall_rules(domain: Domain | None, times: Times) -> list[Check]:
    return domain.checks(times) if domain else []


@stage
def _wall_rules(domain: Domain, timeline: Timeline | None) -> list[Check]:
    """Apart from the model's rules, so that a new formula does not compile them again."""
    if timeline is None:
        return domain.checks()
    often = [timeline.ts, timeline.piece_edges(), timeline.samples(smooth=_WALL_SAMPLES, pieces=_WALL_PIECES)]
    return domain.checks(jnp.concatenate(often))


def _start(
    model: Model, ts: Times, initial: Density | Point | Traced | None, domain: Domain | None, finder: Finder
) -> tuple[Density | Point, list[Check]]:
    """The density or point from which a run starts."""
    where = domain or model._support()
    if initial is None:
        return finder.rest(Snapshot(model, _before(model, ts)), domain, "Pass `initial` to start elsewhere.")
    if isinstance(initial, Traced):
        return finder.normalised(initial, Snapshot(model, _before(model, ts)), where)
    return initial, initial.checks()


@light_stage
def _waiting(rest: Density | None) -> Queue:
    """At rest, what a density lacks is spread evenly over the ages. From any other start, nothing waits."""
    return xp.zeros(1) if rest is None else 1 - rest._total()[None]


@stage
def _before(model: Model, ts: Times) -> Scalar:
    return Snapshot.before(model, ts[0]).t
