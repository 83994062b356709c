"""Models with a force and a noise of the user's own."""

from collections.abc import Callable

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from fpejax.models.base import Model
from fpejax.signals import Formula, Parameter, ParameterLike


def correlated_noise(gain: Array, alpha: Array, beta: Array, epsilon: Array) -> Array:
    """Q = α²G² + 2εαβG + β², as a sum of squares that rounding cannot make negative."""
    return (alpha * gain + epsilon * beta) ** 2 + (1 - epsilon) * (1 + epsilon) * beta**2


class Langevin(Model):
    """dx/dt = F(x) + G(x) η(t) + ξ(t) + I(t).

    `force` is F, `gain` is G and `drive` is I. The white noises η and ξ have the strengths `alpha`
    and `beta` and the correlation `epsilon`. Those three and `drive` take a number or a signal.
    """

    force: Formula
    gain: Formula
    alpha: Parameter
    beta: Parameter
    epsilon: Parameter
    drive: Parameter
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        force: Callable[[Array], ArrayLike],
        gain: Callable[[Array], ArrayLike],
        alpha: ParameterLike,
        beta: ParameterLike,
        epsilon: ParameterLike = 0.0,
        drive: ParameterLike = 0.0,
        calculus: str = "stratonovich",
    ) -> None:
        self.force, self.gain = Formula(force, "force", ("x",)), Formula(gain, "gain", ("x",))
        self._store(calculus, alpha=alpha, beta=beta, epsilon=epsilon, drive=drive)

    def _force(self, x: Array, t: Array) -> Array:
        return self.force(x)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return correlated_noise(self.gain(x), *self._values(t, "alpha", "beta", "epsilon"))


class SDE(Model):
    """dX = drift(X, t) dt + sigma(X, t) dW. `sigma` is a standard deviation, so Q = sigma²."""

    a: Formula
    sigma: Formula
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[[Array, Array], ArrayLike],
        sigma: Callable[[Array, Array], ArrayLike],
        calculus: str = "ito",
    ) -> None:
        self.a, self.sigma = Formula(drift, "drift", ("x", "t")), Formula(sigma, "sigma", ("x", "t"))
        self._store(calculus)

    def __repr__(self) -> str:
        return f"SDE(drift={self.a}, sigma={self.sigma}, calculus={self.calculus!r})"

    def _force(self, x: Array, t: Array) -> Array:
        return self.a(x, t)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return self.sigma(x, t) ** 2
