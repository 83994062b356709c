"""The grid for a question with no time in it, about a model that is killed or jumps.

No formula gives such a density, so the survey follows the model from a point, over every scale of time.
"""

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision, precision
from fpejax.densities.point import Point
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import Check
from fpejax.operators.table import Table, tabulate
from fpejax.planning.laying import LEFT_OUT, draft, finished
from fpejax.planning.plans import Coverage
from fpejax.planning.support import nearest_zero, probes, resting_support
from fpejax.planning.surveyed import Survey
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline

_EVENTS = 1e12, 1e5  # in float64 and float32: a step with more jumps in it is singular to rounding
_LONGEST = 0.25  # a power of the largest float, for the wait of a model whose rates are zero


def lingering_grid(
    model: Model, x0: Scalar, domain: Domain, cells: int, settles: bool
) -> tuple[Problem, Grid, Coverage, list[Check]]:
    """For a model that is constant. The problem's times are 0, about that of the first event, and a very long one.

    If it `settles`, the grid is for the end alone.
    """
    still, start, walls = frozen((model, x0, (domain.lo, domain.hi)))
    x = probes(start, *walls)
    ts = _times(tabulate(still, _now(), x), tabulate(still, _now(), start[None]), x, start)
    problem = Problem(Timeline(model, ts), Point(x0), domain, at_rest=False)
    smooth = draft(problem, cells // 2, by_precision(*LEFT_OUT), kept=lambda seen: _without_travel(seen, settles))
    return problem, *finished(problem, smooth)


def seed_of(model: Model, domain: Domain) -> Scalar:
    """A point from which the stationary density is reached."""
    if isinstance(domain, Ring):
        return domain.lo
    if domain.reset is not None:
        return frozen(domain.reset)
    model, lo, hi = frozen((model, domain.lo, domain.hi))
    x = probes(nearest_zero(lo, hi), lo, hi)
    seed = _or_turn(resting_support(model, _now(), domain)[1], x, tabulate(model, _now(), x))
    return _landing(model, frozen(seed), lo, hi)


@light_stage
def _or_turn(seed: Scalar, x: Float[Array, " probes"], table: Table) -> Scalar:
    """A model with no noise but its jumps rests near where its drift turns round, or else near zero."""
    turns = (table.push[0] > 0) & (xp.append(table.push[0, 1:], 1.0) <= 0)
    turn = x[xp.argmin(xp.where(turns | ~turns.any(), xp.abs(x), np.inf))]
    return xp.where((table.noise > 0).any(), seed, turn)


@stage
def _landing(model: Model, otherwise: Scalar, lo: Scalar, hi: Scalar) -> Scalar:
    """Where a jump `to` a place lands, if the model has one."""
    laws = [leap.law for leap in model._leaps(otherwise, xp.zeros(())) if not leap.relative]
    if not laws:
        return otherwise
    return xp.clip(laws[0].x0 if isinstance(laws[0], Point) else laws[0]._quantile(xp.full(1, 0.5))[0], lo, hi)


def _now() -> Float[Array, "1"]:
    return constant(np.zeros(1, precision().dtype))


@light_stage
def _times(table: Table, at_start: Table, x: Float[Array, " probes"], x0: Scalar) -> Float[Array, "3"]:
    """The first event comes where the way there and the wait there together take least."""
    rates, way = xp.abs(xp.stack(table.rates)).sum(axis=(0, 1)), xp.abs(x - x0)
    journeys = safe_divide(way**2, at_start.noise[0] + way * xp.abs(at_start.push[0]), xp.where(way > 0, np.inf, 0))
    waits = journeys + safe_divide(1.0, rates, np.inf)
    wait = xp.min(xp.where(xp.isfinite(waits), waits, np.inf))
    wait = xp.where(wait < float(precision().max) ** _LONGEST, wait, 1.0)
    return wait * np.array([0, 1, by_precision(*_EVENTS)])


@light_stage
def _without_travel(seen: Survey, settles: bool) -> Survey:
    """What passes by leaves a smooth trace, and the later it does the less it matters. At rest only the end counts."""
    weights = (seen.weights / (1 + xp.log1p(seen.times * by_precision(*_EVENTS) / seen.times[-1]))).at[-1].set(1.0)
    masses, below, above = (xp.where(settles, part[:, -1:], part) for part in (seen.masses, seen.below, seen.above))
    return seen._replace(travel=0 * seen.travel, weights=weights, masses=masses, below=below, above=above)
