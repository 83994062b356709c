"""Turning what a user passes into a model, times, a domain and a start."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from fpejax.densities.base import Density
from fpejax.densities.function import normalised
from fpejax.densities.point import Point
from fpejax.methods.base import Method, Problem
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Interval, Ring
from fpejax.numerics.arrays import Array, concrete, frozen, real
from fpejax.numerics.checks import Check, enforce
from fpejax.numerics.functions import Traced
from fpejax.numerics.records import all_finite, increasing
from fpejax.problems.resting import resting_density
from fpejax.stepping.timeline import Timeline


def read_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a model, such as ModelA(...), Langevin(...) or SDE(...); got {model!r}.")
    return model


def read_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be a method, such as Moments() or FiniteVolume(), with its brackets; got {method!r}."
        )
    return method


def read_times(ts: Any) -> Array:
    ts = real(ts, "ts")
    ts = real(ts[None] if ts.ndim == 0 else ts, "ts", 1)
    if not ts.size:
        raise ValueError("ts must hold at least one time, the start.")
    if (known := concrete(ts)) is not None:
        enforce(_time_checks(known))
    return ts


def _time_checks(ts: Array) -> list[Check]:
    return [*all_finite(ts=ts), increasing("ts", ts)]


def read_domain(model: Model, domain: Any) -> Domain | None:
    """The domain, or None if it is the model's own support."""
    if domain is not None and not isinstance(domain, Interval | Ring):
        raise ValueError(f"domain must be an Interval(lo, hi) or a Ring(lo, hi); got {domain!r}.")
    if isinstance(domain, Interval) and not any(domain.absorbing):
        own = model._support()
        if all(isinstance(a, np.ndarray) and a == b for a, b in ((domain.lo, own.lo), (domain.hi, own.hi))):
            return None
    return domain


def read_initial(initial: Any) -> Density | Point | Traced | None:
    if isinstance(initial, Density) and initial.batch_shape:
        raise ValueError(
            f"initial must be one density; got an array of shape {initial.batch_shape}. "
            "Take one with density[-1], or use jax.vmap."
        )
    if initial is None or isinstance(initial, Density | Point | Traced):
        return initial
    if not callable(initial):
        raise ValueError(f"initial must be a density, a Point(x0) or a function of x; got {initial!r}.")
    return Traced(initial, "initial", ("x",))


def pose(model: Model, initial: Any, domain: Domain | None, ts: Array) -> tuple[Problem, list[Check]]:
    """The problem that a method sees, and the rules for everything in it."""
    timeline, where = Timeline(model, ts), domain or model._support()
    start, start_checks = _start(model, ts[0], initial, domain)
    checks = [*_time_checks(ts), *frozen(model).checks(timeline.samples()), *where.checks(), *start_checks]
    return Problem(timeline, start, where, at_rest=initial is None), checks


def _start(model: Model, t: Array, initial: Any, domain: Domain | None) -> tuple[Density | Point, list[Check]]:
    """The density or point from which a run starts at time t."""
    where = domain or model._support()
    if initial is None:
        return resting_density(Snapshot.before(model, t), domain, "Pass `initial` to start elsewhere.")
    if isinstance(initial, Traced):
        lo, hi = map(jnp.asarray, (where.lo, where.hi))
        return normalised(initial, lo, hi, isinstance(where, Ring))
    return initial, initial.checks()
