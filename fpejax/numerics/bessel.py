"""The modified Bessel function of the first kind, of any order above -1, with derivatives in its order too."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from numpy.polynomial import Polynomial

from fpejax.numerics.special import horner

_LARGE = 20.0  # the √(ν² + z²) from which Debye's expansion serves
_DEBYE_TERMS = 9  # which then err by 5e-11
_SERIES_TERMS = 32  # below it: the last is 1e-14 of the sum


def log_bessel(order: Array, z: Array, base: Array) -> Array:
    """ln[I(z)·exp(-z)·(2·base/z)^ν]. It is finite at z = 0, and keeps its digits where the two powers cancel."""
    large = order**2 + z**2 > _LARGE**2
    debye = _debye(jnp.where(large, order, _LARGE), jnp.where(large, z, _LARGE), base)
    series = _series(jnp.where(large, 0.0, order), jnp.where(large, 0.0, z))
    return jnp.where(large, debye, series + order * jnp.log(base))


def _series(order: Array, z: Array) -> Array:
    """I = (z/2)^ν Σ (z²/4)^k / k! Γ(ν + k + 1)."""

    def inwards(rest: Array, k: Array) -> tuple[Array, None]:
        return 1 + rest * z**2 / (4 * k * (order + k)), None

    total = lax.scan(inwards, jnp.ones_like(z + order), jnp.arange(_SERIES_TERMS, 0.0, -1))[0]
    return jnp.log(total) - gammaln(order + 1) - z


def _debye(order: Array, z: Array, base: Array) -> Array:
    """I = exp(s)·(z/(ν + s))^ν / √(2πs) · Σ uₖ(ν/s)/νᵏ, with s = √(ν² + z²)."""
    s = jnp.hypot(order, z)
    total = jnp.zeros_like(s)
    for coefficients in _debye_polynomials()[::-1]:
        total = total / s + horner(coefficients, (order / s) ** 2)
    return order**2 / (s + z) - order * jnp.log((order + s) / 2 / base) - jnp.log(2 * np.pi * s) / 2 + jnp.log(total)


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """The coefficients of uₖ(p)/pᵏ in p², from uₖ₊₁ = p²(1 - p²)uₖ′/2 + ∫(1 - 5p²)uₖ dp/8."""
    p, u, found = Polynomial([0, 1]), Polynomial([1.0]), []
    for k in range(_DEBYE_TERMS):
        found.append(u.coef[k::2].tolist())
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return found
