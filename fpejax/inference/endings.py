"""Paths that end: on an absorbing wall, on a porous one, or by being killed."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps
from fpejax.densities.base import Density
from fpejax.densities.rows import each
from fpejax.inference.data import Trajectory
from fpejax.methods.solution import Series, Solution
from fpejax.models.base import Model, is_constant, just_before
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Check, require
from fpejax.signals import value_at
from fpejax.stepping.problem import Transition

_ROUNDINGS = 8  # of a wall's place and of the time, within which a value lies on it


def can_end(domain: Domain) -> bool:
    return any(domain.exits) and domain.reset is None


def is_steady(model: Model, domain: Domain | None) -> bool:
    """Whether neither the model, nor the place or the speed of a wall, depends on time."""
    both: PyTree = model, domain
    return is_constant(both)


def walls_at(domain: Domain, t: Float[Array, "..."]) -> Float[Array, "2 ..."]:
    return jnp.stack([jnp.broadcast_to(value_at(wall, t), t.shape) for wall in (domain.lo, domain.hi)])


def on_walls(domain: Domain, steps: Transition) -> tuple[Bool[Array, "2 ..."], Bool[Array, "2 ..."]]:
    """Whether each step begins on each absorbing wall, and whether it ends there."""
    domain, steps = frozen((domain, steps))
    before, after = walls_at(domain, steps.t0), walls_at(domain, steps.t0 + steps.wait)
    moved = jnp.abs(after - before) * (1 + jnp.abs(steps.t0) / steps.wait)
    rounding = _ROUNDINGS * eps() * (jnp.abs(after) + moved)
    absorbing = jnp.array(domain.exits).reshape(2, *[1] * steps.wait.ndim) & can_end(domain)
    return absorbing & (jnp.abs(steps.x0 - before) <= rounding), absorbing & (jnp.abs(steps.x1 - after) <= rounding)


@stage
def surviving(domain: Domain, data: Trajectory) -> Bool[Array, "*paths rows"]:
    """Which values end a step, and lie on no wall that has absorbed the path."""
    return data._counted & ~on_walls(domain, data._steps)[1].any(axis=0)


def killing_rate(solution: Solution) -> Series:
    """The time derivative of `killed`."""
    return _mean_killing(solution._model, solution.density, solution.ts) * solution.mass


@stage
def _mean_killing(model: Model, density: Density, ts: Series) -> Series:
    return each(lambda one, t: one._expect(lambda x: model._killing(x, t)), density, just_before(ts))


@light_stage
def is_a_chance(killed: Array) -> Check:
    message = (
        "A negative rate of Killed adds mass, so the outcomes have no chances: killed reaches {least}. "
        "Keep that rate positive, or ask about the density alone."
    )
    return require(~(killed < -(eps() ** 0.5)).any(), message, least=killed.min())
