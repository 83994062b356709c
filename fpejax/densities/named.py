"""The three densities that the paper names, with their Fisher matrices in closed form, and the uniform one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.densities.base import Density, Named
from fpejax.densities.escort import Flaws
from fpejax.densities.information import FisherMatrix
from fpejax.numerics import panels
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import Numbers
from fpejax.numerics.panels import Panels
from fpejax.numerics.special import (
    SERIES_RADIUS,
    log1p_remainder,
    log1p_series,
    stirling_remainder,
    trigamma_remainder,
)

_HALVINGS = 8  # of the way to a cut-off; they reach 1/256 of it
_EVEN_PANELS = 16  # of a uniform density, so that `expect` resolves a function with some structure, and several jumps


class Gaussian(Named):
    """p(x) = exp(-(x - mean)² / (2·variance)) / √(2π·variance)."""

    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]

    def __init__(self, mean: Numbers, variance: Numbers) -> None:
        self._store(mean=mean, variance=variance)

    def checks(self) -> list[Check]:
        return self._above(variance=0)

    def exact_fisher(self) -> FisherMatrix:
        """The Fisher matrix in (mean, variance): diag(1/variance, 1/(2·variance²))."""
        precision = 1 / jnp.asarray(self.variance)
        return FisherMatrix.of_two(("mean", "variance"), precision, 0 * precision, precision**2 / 2)

    def _standard(self, x: Array) -> Array:
        return (x - self.mean) / jnp.sqrt(self.variance)

    def _logpdf(self, x: Array) -> Array:
        return -(self._standard(x) ** 2 + jnp.log(2 * np.pi * self.variance)) / 2

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(self._standard(x))

    def _escort(self, q: Scalar) -> tuple[Density, Flaws]:
        return self._replaced({"variance": self.variance / q}), Flaws()

    def _quantile(self, levels: Array) -> Array:
        return self.mean + jnp.sqrt(self.variance) * special.ndtri(levels)

    def _panels(self) -> Panels:
        return panels.graded(self.mean, jnp.sqrt(self.variance), -jnp.inf, jnp.inf, jnp.zeros(0))


class Uniform(Named):
    """p(x) = 1 / (hi - lo) for lo ≤ x ≤ hi."""

    lo: Float[Array, "*batch"]
    hi: Float[Array, "*batch"]

    def __init__(self, lo: Numbers, hi: Numbers) -> None:
        self._store(lo=lo, hi=hi)

    def checks(self) -> list[Check]:
        message = "Uniform needs lo < hi; got lo = {lo} and hi = {hi}. For no width use Point."
        return [*self._above(), require((self.lo < self.hi).all(), message, lo=self.lo, hi=self.hi)]

    def exact_fisher(self) -> FisherMatrix:
        """The Fisher matrix in (lo, hi). Each moves an end of the support, so the information in it is infinite."""
        infinite = self._width() * np.inf
        return FisherMatrix.of_two(("lo", "hi"), infinite, 0 * self._width(), infinite)

    def _width(self) -> Array:
        return jnp.where(self.lo < self.hi, self.hi - self.lo, jnp.nan)

    def _logpdf(self, x: Array) -> Array:
        inside = -jnp.log(self._width()) + frozen(jnp.where(jnp.isnan(x), x, 0.0))
        return jnp.where(((x < self.lo) | (x > self.hi)) & ~jnp.isnan(inside), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        return (panels.clamp(x, jnp.stack([self.lo, self.hi])) - self.lo) / self._width()

    def _quantile(self, levels: Array) -> Array:
        return self.lo + self._width() * levels

    def _moments(self) -> tuple[Array, Array]:
        return self.lo + self._width() / 2, self._width() ** 2 / 12

    def _escort(self, q: Scalar) -> tuple[Density, Flaws]:
        return self, Flaws()

    def _panels(self) -> Panels:
        edges = self._quantile(jnp.linspace(0, 1, _EVEN_PANELS + 1)).at[-1].set(self.hi)
        return panels.plain(edges, jnp.zeros(2, bool), panels.ORDER)


class InverseGamma(Named):
    """p(x) = κ^(δ-1) x^(-δ) exp(-κ/x) / Γ(δ-1) where κ/x > 0. A negative kappa mirrors it onto x < 0."""

    delta: Float[Array, "*batch"]
    kappa: Float[Array, "*batch"]

    def __init__(self, delta: Numbers, kappa: Numbers) -> None:
        self._store(delta=delta, kappa=kappa)

    def checks(self) -> list[Check]:
        return [*self._above(delta=1), require((self.kappa != 0).all(), "kappa must not be 0.")]

    def exact_fisher(self) -> FisherMatrix:
        """The Fisher matrix in (delta, kappa): g_δδ = ψ′(δ-1), g_δκ = -1/κ, g_κκ = (δ-1)/κ²."""
        shape, kappa = jnp.asarray(self.delta) - 1, jnp.asarray(self.kappa)
        trigamma = 1 / shape + trigamma_remainder(shape)
        return FisherMatrix.of_two(("delta", "kappa"), trigamma, -1 / kappa, shape / kappa**2)

    def as_inverse_gamma(self) -> "InverseGamma":
        return self

    def _escort(self, q: Scalar) -> tuple[Density, Flaws]:
        return self._replaced({"delta": q * self.delta, "kappa": q * self.kappa}), Flaws(diverges=q * self.delta <= 1)

    def _logpdf(self, x: Array) -> Array:
        # About x = κ/n the terms of size n·ln n cancel on paper, not in floating point.
        n = jnp.where(self.delta > 1, self.delta - 1, jnp.nan)
        outside = (x * jnp.sign(self.kappa) <= 0) | jnp.isinf(x)
        x = jnp.where(outside, frozen(self.kappa), x)
        log_ratio = jnp.log(self.kappa / n / x)
        excess = self.kappa / n / x - 1
        exponent = -n * excess * (excess * log1p_remainder(excess, log_ratio))
        inside = exponent - jnp.log(jnp.abs(x)) + jnp.log(n / (2 * np.pi)) / 2 - stirling_remainder(1 / n)
        return jnp.where(outside & ~jnp.isnan(inside), -jnp.inf, inside)

    def _moments(self) -> tuple[Array, Array]:
        has_mean, has_variance = self.delta > 2, self.delta > 3
        mean = self.kappa / jnp.where(has_mean, self.delta - 2, 1.0)
        variance = mean**2 / jnp.where(has_variance, self.delta - 3, 1.0)
        return _infinite_unless(has_mean, mean), _infinite_unless(has_variance, variance)

    def _tail_index(self) -> Array:
        return self.delta - 1

    def _panels(self) -> Panels:
        center = self.kappa / (self.delta - 1)
        lo, hi = jnp.where(center > 0, 0.0, -jnp.inf), jnp.where(center > 0, jnp.inf, 0.0)
        return panels.graded(center, jnp.abs(center) / jnp.sqrt(self.delta), lo, hi, halvings(0.0, center))


class PearsonIV(Named):
    """p(x) = exp(2c·atan z) / (Z (1 + z²)^b), with z = a (x + shift) and Z = √π Γ(b) Γ(b-½) / (a |Γ(b+ic)|²)."""

    a: Float[Array, "*batch"]
    b: Float[Array, "*batch"]
    c: Float[Array, "*batch"]
    shift: Float[Array, "*batch"]

    def __init__(self, a: Numbers, b: Numbers, c: Numbers, shift: Numbers = 0.0) -> None:
        self._store(a=a, b=b, c=c, shift=shift)

    def checks(self) -> list[Check]:
        return self._above(a=0, b=0.5)

    def exact_fisher(self) -> FisherMatrix:
        """The Fisher matrix in (b, c).

        g_bb = 4ψ′(2b-1) - 2 Re ψ′(b+ic), g_bc = 2 Im ψ′(b+ic) and g_cc = 2 Re ψ′(b+ic).
        """
        return FisherMatrix.of_two(("b", "c"), *_pearson_information(self.b, self.c))

    def as_pearson_iv(self) -> "PearsonIV":
        return self

    def _escort(self, q: Scalar) -> tuple[Density, Flaws]:
        return self._replaced({"b": q * self.b, "c": q * self.c}), Flaws(diverges=q * self.b <= 0.5)

    def _logpdf(self, x: Array) -> Array:
        # With the mode m = c/b and w = (z - m)/(m - i), ln p falls by 2b·Re[(1 + im)·ln(1 + w)].
        b, m = jnp.where(self.b > 0.5, self.b, jnp.nan), self.c / self.b
        z = self.a * (jnp.where(jnp.isinf(x), 0.0, x) + self.shift)
        fall = 2 * b * _fall_from_mode(z, m)
        spread = 1 + m**2
        at_mode = (
            jnp.log(self.a * jnp.sqrt(b / (np.pi * spread)))
            - (1 / 2 + (b - 1) * jnp.log1p(-1 / (2 * b)))
            + stirling_remainder(2 / b / spread, 1 / b**2 / spread)
            - stirling_remainder(1 / b + 1 / (b - 0.5), 1 / b / (b - 0.5))
        )
        return jnp.where(jnp.isinf(x), -jnp.inf, at_mode - fall)

    def _moments(self) -> tuple[Array, Array]:
        has_mean, has_variance = self.b > 1, self.b > 1.5
        z = self.c / jnp.where(has_mean, self.b - 1, 1.0)
        variance = (1 + z**2) / jnp.where(has_variance, 2 * self.b - 3, 1.0) / self.a**2
        return jnp.where(has_mean, z / self.a - self.shift, jnp.nan), _infinite_unless(has_variance, variance)

    def _tail_index(self) -> Array:
        return 2 * self.b - 1

    def _panels(self) -> Panels:
        m = self.c / self.b
        mode, width = m / self.a - self.shift, jnp.sqrt((1 + m**2) / (2 * self.b)) / self.a
        return panels.graded(mode, width, -jnp.inf, jnp.inf, halvings(-self.shift, mode))


@jax.jit
def _pearson_information(b: Array, c: Array) -> tuple[Array, Array, Array]:
    rest, modulus = trigamma_remainder(b + 1j * c), b**2 + c**2
    leading = (2 * b + 4 * c**2) / (2 * b - 1) / modulus  # 4/(2b-1) - 2b/modulus, without cancelling
    bb = leading + 4 * trigamma_remainder(2 * b - 1) - 2 * rest.real
    return bb, 2 * (rest.imag - c / modulus), 2 * (rest.real + b / modulus)


def _fall_from_mode(z: Array, m: Array) -> Array:
    """½ ln((1 + z²)/(1 + m²)) - m (atan z - atan m), whose linear terms cancel near z = m."""
    near = jnp.abs(z - m) < SERIES_RADIUS * jnp.sqrt(1 + m**2)
    step = jnp.where(near, z - m, 0.0)
    w = step * jax.lax.complex(m, jnp.ones_like(m)) / (1 + m**2)
    series = (step * w * log1p_series(w)).imag
    return jnp.where(near, series, jnp.log((1 + z**2) / (1 + m**2)) / 2 - m * jnp.arctan2(z - m, 1 + z * m))


def _infinite_unless(exists: Array, moment: Array) -> Array:
    """The moment, or an infinity of its sign. NaN stays NaN."""
    return jnp.where(exists, moment, frozen(moment) * jnp.inf)


def halvings(target: Scalar | float, start: Scalar) -> Float[Array, " halvings"]:
    """Points that close in on `target`, where a skewed density is cut off much faster than its width."""
    return target + (start - target) * 0.5 ** np.arange(1, _HALVINGS + 1)
