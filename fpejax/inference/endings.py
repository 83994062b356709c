"""Paths that end on an absorbing wall."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps
from fpejax.models.domains import Domain
from fpejax.signals import value_at
from fpejax.stepping.problem import Transition

_ROUNDINGS = 8  # of a wall's place and of the time, within which a value lies on it


def can_end(domain: Domain) -> bool:
    return any(domain.absorbing) and domain.reset is None


def walls_at(domain: Domain, t: Float[Array, "..."]) -> Float[Array, "2 ..."]:
    return jnp.stack([jnp.broadcast_to(value_at(wall, t), t.shape) for wall in (domain.lo, domain.hi)])


def on_walls(domain: Domain, steps: Transition) -> tuple[Bool[Array, "2 ..."], Bool[Array, "2 ..."]]:
    """Whether each step begins on each absorbing wall, and whether it ends there."""
    domain, steps = frozen((domain, steps))
    before, after = walls_at(domain, steps.t0), walls_at(domain, steps.t0 + steps.wait)
    moved = jnp.abs(after - before) * (1 + jnp.abs(steps.t0) / steps.wait)
    rounding = _ROUNDINGS * eps() * (jnp.abs(after) + moved)
    absorbing = jnp.array(domain.absorbing).reshape(2, *[1] * steps.wait.ndim) & can_end(domain)
    return absorbing & (jnp.abs(steps.x0 - before) <= rounding), absorbing & (jnp.abs(steps.x1 - after) <= rounding)
