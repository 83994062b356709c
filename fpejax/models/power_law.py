"""The paper's power-law model."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.types import Scalar
from fpejax.models.base import Model
from fpejax.numerics.inputs import real
from fpejax.signals import Parameter, ParameterLike


class PowerLaw(Model):
    """dx/dt = -λ x|x|^(r-1) + x|x|^(s-1) η(t) + ξ(t) + I(t), with independent noises and r, s ≥ 0."""

    lam: Parameter
    alpha: Parameter
    beta: Parameter
    r: Scalar
    s: Scalar
    drive: Parameter
    calculus: str = eqx.field(static=True)
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"r": (0, np.inf), "s": (0, np.inf)}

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

    def _force(self, x: Array, t: Array) -> Array:
        return -self._values(t, "lam")[0] * _power(x, jnp.asarray(self.r), True)

    def _diffusion(self, x: Array, t: Array) -> Array:
        alpha, beta, s = self._values(t, "alpha", "beta", "s")
        return alpha**2 * _power(x, 2 * s, False) + beta**2


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _power(x: Array, p: Array, odd: bool) -> Array:
    """|x|^p, times the sign of x if `odd`. Its derivatives at 0 are finite wherever they exist."""
    return jnp.abs(x) ** p * (jnp.sign(x) if odd else 1.0)


@_power.defjvp
def _power_jvp(odd: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, p), (dx, dp) = primals, tangents
    value = _power(x, p, odd)
    slope = p * _power(jnp.where((p == 0) & (x == 0), 1.0, x), p - 1, not odd)
    return value, slope * dx + value * jnp.log(jnp.where(x == 0, 1.0, jnp.abs(x))) * dp
