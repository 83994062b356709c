"""The evolution of a density in time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from fpejax.densities.base import Density
from fpejax.densities.point import FromPoint, Point
from fpejax.methods.base import Method
from fpejax.methods.solution import Solution
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.arrays import Array, precision
from fpejax.numerics.checks import Check, guarded, limit_bytes
from fpejax.problems.posing import pose, read_domain, read_initial, read_method, read_model, read_times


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
    model, ts, method = read_model(model), read_times(ts), read_method(method)
    domain = read_domain(model, domain)
    size = method.footprint(model, ts.size) * precision().bits / 8
    limit_bytes(size, f"{method} at {ts.size} output times", "Use fewer output times or a smaller grid")
    (density, mass, absorbed, moments), report = _solve(
        (model, read_initial(initial), domain), ts, method.prepare(model, ts, domain)
    )
    return Solution(ts, density, mass, absorbed, moments, model, report, repr(method))


@guarded
def _solve(inputs: tuple[Model, Any, Domain | None], ts: Array, method: Method) -> tuple[Any, list[Check]]:
    problem, checks = pose(*inputs, ts)
    run, start = method.evolve(problem), problem.initial
    density = FromPoint.first_row(run.density, start.x0) if isinstance(start, Point) else run.density
    mass = jnp.ones(ts.size) if run.mass is None else run.mass
    absorbed = jnp.zeros((ts.size, 2)) if run.absorbed is None else run.absorbed
    return (density, mass, absorbed, run.moments), checks + run.checks
