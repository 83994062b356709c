"""Pearson diffusions: a linear drift and a quadratic diffusion, for which much is known in closed form."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.types import Scalar
from fpejax.densities.pearson import PearsonStationary, Quadratic
from fpejax.models.base import Model
from fpejax.models.domains import Interval
from fpejax.models.langevin import correlated_noise
from fpejax.numerics.arrays import constant
from fpejax.numerics.inputs import real
from fpejax.signals import Parameter, ParameterLike

_ZERO = constant(0.0)


class PearsonModel(Model):
    """F = f0 - rate·(x - origin), and a `Quadratic` Q with the same origin. A subclass writes `_parts`."""

    def _parts(self, t: Array) -> tuple[Array | float, Array, Quadratic]:
        """f0, rate and Q."""
        raise NotImplementedError

    def _variance_rule(self, t: Array) -> tuple[str, dict[str, Array]]:
        """The condition for a finite stationary variance, in the model's own words, and their values."""
        return "rate > 0; got rate = {rate}", {"rate": self._parts(t)[1]}

    def _force(self, x: Array, t: Array) -> Array:
        f0, rate, q = self._parts(t)
        return f0 - rate * (x - q.origin)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return self._parts(t)[2](x)

    def _linear(self, t: Array) -> PearsonStationary:
        """The Itô drift push - k·(x - origin) and Q, which are also the stationary density's parameters."""
        f0, rate, q = self._parts(t)
        push, k = f0 + self._drive(t) + self._phi * q.d1 / 4, rate - self._phi * q.d2 / 2
        push, k, *coefficients = jnp.broadcast_arrays(push, k, q.d0, q.d1, q.d2, q.origin)
        return PearsonStationary(push, k, Quadratic(*(value.astype(k.dtype) for value in coefficients)))


class _PaperModel(PearsonModel):
    lam: Parameter
    alpha: Parameter
    beta: Parameter

    def _variance_rule(self, t: Array) -> tuple[str, dict[str, Array]]:
        lam, alpha = self._values(t, "lam", "alpha")
        bound = ("2 * lam", "lam", "2 * lam / 3")[int(self._phi)]
        rule = f"alpha**2 < {bound}; got alpha**2 = {{square}} and lam = {{lam}}"
        return rule, {"square": alpha**2, "lam": lam}


class ModelA(_PaperModel):
    """dx/dt = -λx + x η(t) + ξ(t) + I(t), with independent noises of strengths `alpha` and `beta`."""

    drive: Parameter
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        lam: ParameterLike,
        alpha: ParameterLike,
        beta: ParameterLike,
        drive: ParameterLike = 0.0,
        calculus: str = "stratonovich",
    ) -> None:
        self._store(calculus, lam=lam, alpha=alpha, beta=beta, drive=drive)

    def _parts(self, t: Array) -> tuple[Array | float, Array, Quadratic]:
        lam, alpha, beta = self._values(t, "lam", "alpha", "beta")
        return 0.0, lam, Quadratic(beta**2, _ZERO, alpha**2, _ZERO)


class ModelB(_PaperModel):
    """`ModelA` with the correlation `epsilon` between its two noises."""

    epsilon: Parameter
    drive: Parameter
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        lam: ParameterLike,
        alpha: ParameterLike,
        beta: ParameterLike,
        epsilon: ParameterLike,
        drive: ParameterLike = 0.0,
        calculus: str = "stratonovich",
    ) -> None:
        self._store(calculus, lam=lam, alpha=alpha, beta=beta, epsilon=epsilon, drive=drive)

    def _parts(self, t: Array) -> tuple[Array | float, Array, Quadratic]:
        lam, alpha, beta, epsilon = self._values(t, "lam", "alpha", "beta", "epsilon")
        return 0.0, lam, Quadratic(beta**2, 2 * epsilon * alpha * beta, alpha**2, _ZERO)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return correlated_noise(x, *self._values(t, "alpha", "beta", "epsilon"))


class ModelC(_PaperModel):
    """dx/dt = -λ(x + s) + √(x² + 2sx + r²) η(t) + ξ(t) + I(t), with independent noises."""

    r: Scalar
    s: Scalar
    drive: Parameter
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        lam: ParameterLike,
        alpha: ParameterLike,
        beta: ParameterLike,
        r: ArrayLike,
        s: ArrayLike,
        drive: ParameterLike = 0.0,
        calculus: str = "stratonovich",
    ) -> None:
        self._store(calculus, lam=lam, alpha=alpha, beta=beta, drive=drive)
        self.r, self.s = real(r, "r", 0), real(s, "s", 0)

    def _parts(self, t: Array) -> tuple[Array | float, Array, Quadratic]:
        lam, alpha, beta, r, s = self._values(t, "lam", "alpha", "beta", "r", "s")
        return 0.0, lam, Quadratic(beta**2 + alpha**2 * (r - s) * (r + s), _ZERO, alpha**2, -s)


class _Reverting(PearsonModel):
    """dX = rate·(mean - X) dt + sigma·√g(X) dW in the Itô sense, where g has the coefficients `_noise`."""

    rate: Parameter
    mean: Parameter
    sigma: Parameter
    calculus: str = eqx.field(static=True, repr=False)
    _noise: eqx.AbstractClassVar[tuple[float, float, float]]

    def __init__(self, rate: ParameterLike, mean: ParameterLike, sigma: ParameterLike) -> None:
        self._store(rate=rate, mean=mean, sigma=sigma)

    def _parts(self, t: Array) -> tuple[Array | float, Array, Quadratic]:
        rate, mean, sigma = self._values(t, "rate", "mean", "sigma")
        d0, d1, d2 = (sigma**2 * g for g in self._noise)
        return rate * mean, rate, Quadratic(d0, d1, d2, _ZERO)


class OrnsteinUhlenbeck(_Reverting):
    """dX = rate·(mean - X) dt + sigma dW."""

    _noise = (1.0, 0.0, 0.0)


class CIR(_Reverting):
    """The Cox-Ingersoll-Ross process, dX = rate·(mean - X) dt + sigma √X dW (Itô), on X ≥ 0."""

    _noise = (0.0, 1.0, 0.0)

    def _support(self) -> Interval:
        return Interval(0.0, np.inf)


class Jacobi(_Reverting):
    """dX = rate·(mean - X) dt + sigma √(X(1 - X)) dW (Itô), on 0 ≤ X ≤ 1."""

    _noise = (0.0, 1.0, -1.0)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return self._values(t, "sigma")[0] ** 2 * x * (1 - x)  # keeps its digits near x = 1

    def _support(self) -> Interval:
        return Interval(0.0, 1.0)
