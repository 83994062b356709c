"""The evolution of a density in time."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, on_device, resized, round_size, stage
from fpejax._jax.tracing import is_known, is_traced
from fpejax._jax.types import Scalar, precision
from fpejax.densities.base import Density
from fpejax.densities.point import FromPoint, Point
from fpejax.methods.base import Evolution, Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.planned import Planned
from fpejax.methods.solution import Solution, Trial
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Interval
from fpejax.models.events import refuse_terms
from fpejax.models.mean_field import MeanField
from fpejax.models.pearson import PearsonModel
from fpejax.models.periodic import Periodic
from fpejax.numerics.checks import Check, guarded, limit_bytes, stop_at_errors
from fpejax.numerics.inputs import Numbers
from fpejax.planning.jumps import switch_checks, with_switches
from fpejax.problems.posing import (
    Initial,
    pose,
    read_domain,
    read_initial,
    read_method,
    read_model,
    read_times,
    searched,
    time_checks,
)
from fpejax.signals import Formula, Signal, value_at
from fpejax.stepping.timeline import Timeline, Times

_Inputs: TypeAlias = tuple[Model, Initial, Domain | None, Formula | None]  # the last is what is accumulated


def solve(
    model: Model,
    ts: Numbers,
    method: Method | None = None,
    *,
    initial: Density | Point | Periodic | Callable[[Array], Array] | None = None,
    domain: Domain | None = None,
    accumulate: Callable[[Array, Array], ArrayLike] | None = None,
) -> Solution:
    """Solve ∂p/∂t = -(Ap)′ + ½(Qp)″ and return the density at the times `ts`.

    Args:
        model: gives the drift A and the diffusion Q.
        ts: increasing times; the first is the start.
        method: `FiniteVolume()`, which is the default, `Spectral()`, `Moments()`, `Projection()` or `PDEM()`.
        initial: a density, a `Point`, a function of x, which is normalised, or `Periodic`. By default
            it is the stationary density of the model as it stands just before `ts[0]`.
        domain: an `Interval` or a `Ring`. By default it is the model's own support.
        accumulate: a function f(x, t). `Solution.accumulated` is then ∫∫ f·p dx dt up to each time, summed
            along the steps. `FiniteVolume` and plans take it.

    Impossible input is a ValueError and a doubtful result gives an `AccuracyWarning`. Under `jit`
    or `vmap` both show as a false `ok`, and the first also as NaN.
    """
    model, ts, method = read_model(model), read_times(ts), read_method(method)
    if accumulate is not None and not method.accumulates:
        raise ValueError(f"{type(method).__name__} cannot accumulate. Use FiniteVolume(), or a plan.")
    integrand = None if accumulate is None else with_switches(Formula(accumulate, "accumulate", ("x", "t")), ts)
    return solve_at(ts, model, method, read_initial(initial), read_domain(model, domain), integrand)


def solve_at(
    ts: Times,
    model: Model,
    method: Method,
    initial: Initial,
    domain: Domain | None,
    integrand: Formula | None = None,
    repeats: bool = False,
) -> Solution:
    """`solve`, for arguments that have been read. With `repeats` the times are not checked, and some may be equal."""
    if not method.general:
        refuse_terms(type(method).__name__, model, domain, "Use FiniteVolume().")
    if domain is not None and (domain.moves or domain.reset is not None) and not method.general:
        raise ValueError(f"{type(method).__name__} cannot treat walls that move or reset. Use FiniteVolume().")
    if isinstance(model, MeanField) and not method.collective:
        raise ValueError(f"{type(method).__name__} cannot treat a MeanField. Use FiniteVolume() or Moments().")
    label, method = repr(method), method.prepare(model, ts, domain)
    size = method.footprint(model, ts.size) * precision().bits / 8
    limit_bytes(size, f"{label} at {ts.size} output times", "Use fewer output times or a smaller grid")
    inputs = (*searched(model, initial, domain, ts), integrand)
    rounded = method.staged and not is_traced(ts) and is_known(inputs)
    padded = resized(ts, round_size(ts.size)) if rounded else ts
    rows, report = _solve(inputs, None if repeats else ts, padded, method)
    rows = on_device(resized(rows, ts.size) if rounded else rows)
    trial = None
    ends = "Killed" in model._terms or (domain is not None and any(domain.exits))
    if ends and (domain is None or domain.reset is None):
        # The steps of a plan suit only the output times of its examples.
        trial = Trial(initial, FiniteVolume() if isinstance(method, Planned) else method)
    return Solution(ts, **rows, _model=model, _domain=domain, _trial=trial, _report=report, _method=label)


@guarded
def _solve(inputs: _Inputs, ts: Times | None, padded: Times, method: Method) -> tuple[Any, list[Check]]:
    # The search for a start on a grid is far quicker to run in stages than to compile with the method.
    model, initial, *_ = inputs
    searches = isinstance(initial, Periodic) or (initial is None and not isinstance(model, PearsonModel))
    evolve = _evolve if method.staged or searches else _evolve_whole
    rows, checks = evolve(inputs, padded, method)
    return rows, checks if ts is None else [*time_checks(ts), *checks]


def _evolve(inputs: _Inputs, ts: Times, method: Method) -> tuple[Any, list[Check]]:
    model, initial, domain, integrand = inputs
    problem, checks = pose(model, initial, domain, ts, method)
    if integrand is not None:
        problem = dataclasses.replace(problem, timeline=Timeline(problem.model, problem.ts, integrand))
        checks = [*checks, *switch_checks(integrand)]
    stop_at_errors(checks)
    run = method.evolve(problem) if method.staged else _evolve_posed(method, problem)
    x0 = problem.initial.x0 if isinstance(problem.initial, Point) else None
    walls = _walls(domain, ts) if isinstance(domain, Interval) else None
    return _rows(run._replace(checks=[]), ts, x0, walls), checks + run.checks


_evolve_whole = stage(_evolve)
_evolve_posed = stage(lambda method, problem: method.evolve(problem))


@light_stage
def _rows(run: Evolution, ts: Times, x0: Scalar | None, walls: list[Array] | None) -> dict[str, Any]:
    """The parts of a `Solution` that have a row for each time."""
    density = run.density if x0 is None else FromPoint.first_row(run.density, x0)
    mass = xp.ones(ts.size) if run.mass is None else run.mass
    absorbed, exit_rate = (xp.zeros((ts.size, 2)) if part is None else part for part in (run.absorbed, run.exit_rate))
    moments = run.moments
    if x0 is not None and moments is not None:
        moments = xp.where(xp.arange(ts.size) == 0, x0, moments[0]), xp.where(xp.arange(ts.size) == 0, 0.0, moments[1])
    stacked = walls and xp.stack([xp.broadcast_to(wall, ts.shape) for wall in walls], axis=1)
    return {
        "density": density,
        "mass": mass,
        "absorbed": absorbed,
        "exit_rate": exit_rate,
        "accumulated": run.accumulated,
        "_killed": run.killed,
        "_waiting": None if run.waiting is None else run.waiting.sum(axis=1),
        "_walls": stacked,
        "_moments": moments,
    }


def _walls(domain: Interval, ts: Times) -> list[Array]:
    return [_positions(wall, ts) if isinstance(wall, Signal) else wall for wall in (domain.lo, domain.hi)]


_positions = stage(value_at)
