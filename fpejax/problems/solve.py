"""The evolution of a density in time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from fpejax.densities.base import Density
from fpejax.densities.point import FromPoint, Point
from fpejax.methods.base import Method, Problem
from fpejax.methods.solution import Solution
from fpejax.methods.timeline import Timeline
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.arrays import Array, precision
from fpejax.numerics.checks import Check, guarded, limit_bytes
from fpejax.problems.posing import read_domain, read_initial, read_model, read_times, start_of, time_checks


def solve(
    model: Model,
    ts: Array,
    method: Method,
    *,
    initial: Density | Point | Callable[[Array], Array] | None = None,
    domain: Domain | None = None,
) -> Solution:
    """Solve ∂p/∂t = -(Ap)′ + ½(Qp)″ and return the density at the times `ts`.

    Args:
        model: gives the drift A and the diffusion Q.
        ts: increasing times; the first is the start.
        method: `Moments()`, `PDEM()`, `Projection()`, `FiniteVolume()` or `Spectral()`.
        initial: a density, a `Point`, or a function of x, which is normalised. By default it is
            the stationary density of the model as it stands just before `ts[0]`.
        domain: an `Interval` or a `Ring`. By default it is the model's own support.

    Impossible input is a ValueError and a doubtful result gives an `AccuracyWarning`. Under `jit`
    or `vmap` both show as a false `ok`, and the first also as NaN.
    """
    model, ts = read_model(model), read_times(ts)
    if not isinstance(method, Method):
        raise ValueError(f"method must be a method, such as Moments() or FiniteVolume(), with its brackets; got {method!r}.")
    domain = read_domain(model, domain)
    size = method.footprint(model, ts.size) * precision().bits / 8
    limit_bytes(size, f"{method} at {ts.size} output times", "Use fewer output times or a smaller grid")
    (density, mass, absorbed, moments), checks = _solve((model, read_initial(initial), domain), ts, method.prepare(model, ts, domain))
    return Solution(ts, density, mass, absorbed, moments, model, checks, repr(method))


@guarded
def _solve(inputs: tuple[Model, Any, Domain | None], ts: Array, method: Method) -> tuple[Any, list[Check]]:
    model, initial, domain = inputs
    timeline, where = Timeline(model, ts), domain or model._support()
    start, start_checks = start_of(model, ts[0], initial, domain)
    run = method.evolve(Problem(timeline, start, where, at_rest=initial is None))
    density = FromPoint.first_row(run.density, start.x0) if isinstance(start, Point) else run.density
    mass = jnp.ones(ts.size) if run.mass is None else run.mass
    absorbed = jnp.zeros((ts.size, 2)) if run.absorbed is None else run.absorbed
    checks = [*time_checks(ts), *model.checks(timeline.samples()), *where.checks(), *start_checks, *run.checks]
    return (density, mass, absorbed, run.moments), checks
