"""ln p(x1, t0 + Δ | x0, t0) for the models that have it in closed form."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax.inference.expansion import PerStep
from fpejax.models.base import Model, is_constant
from fpejax.models.domains import Domain, Interval
from fpejax.models.pearson import CIR, OrnsteinUhlenbeck
from fpejax.numerics.bessel import log_bessel
from fpejax.stepping.problem import Transition

_SERIES_BELOW = 1e-2  # the |z| below which five terms of a series give (1 - exp(-z))/z, and keep its derivatives

ClosedForm: TypeAlias = Callable[[Model, Transition], PerStep]


def closed_form(model: Model, domain: Domain) -> ClosedForm | None:
    """The transition density, if the model has one, is constant, and meets no wall."""
    if not is_constant(model) or not isinstance(domain, Interval) or any(domain.exits):
        return None
    if type(model) is OrnsteinUhlenbeck and not any(domain.bounded):
        return _gaussian
    own = domain.bounded == (True, False) and isinstance(domain.lo, np.ndarray) and domain.lo <= 0
    return _noncentral if type(model) is CIR and own else None


def _gaussian(model: Model, steps: Transition) -> PerStep:
    """The mean relaxes as exp(-kΔ), and the variance is σ²(1 - exp(-2kΔ))/2k."""
    rate, mean, sigma = model._values(steps.t0[0], "rate", "mean", "sigma")
    residual = steps.x1 - steps.x0 - (steps.x0 - mean) * jnp.expm1(-rate * steps.wait)
    deviation = jnp.abs(sigma) * jnp.sqrt(steps.wait * _mean_decay(2 * rate * steps.wait))
    return -((residual / deviation) ** 2 + np.log(2 * np.pi)) / 2 - jnp.log(deviation)


def _noncentral(model: Model, steps: Transition) -> PerStep:
    """p = c·exp(-u - v)·(v/u)^(ν/2)·I(2√(uv)), where the order of I is ν = 2km/σ² - 1, or -ν if zero holds the mass.

    Here c = 2k/σ²(1 - exp(-kΔ)), u = c·x0·exp(-kΔ) and v = c·x1.
    """
    rate, mean, sigma = model._values(steps.t0[0], "rate", "mean", "sigma")
    decay, nu = rate * steps.wait, 2 * rate * mean / sigma**2 - 1
    c = 2 / (sigma**2 * steps.wait * _mean_decay(decay))
    root_u, root_v = jnp.sqrt(c * steps.x0) * jnp.exp(-decay / 2), jnp.sqrt(c * steps.x1)
    apart = c * (steps.x0 - steps.x1 + steps.x0 * jnp.expm1(-decay)) / (root_u + root_v)  # √u - √v
    order, base = jnp.where(nu > -1, nu, -nu), jnp.where(nu > -1, root_v, root_u) ** 2
    return jnp.log(c) - apart**2 + log_bessel(order, 2 * root_u * root_v, base)


def _mean_decay(z: Array) -> Array:
    """(1 - exp(-z))/z."""
    small = jnp.abs(z) < _SERIES_BELOW
    near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    return jnp.where(small, 1 - near / 2 * (1 - near / 3 * (1 - near / 4 * (1 - near / 5))), -jnp.expm1(-far) / far)
