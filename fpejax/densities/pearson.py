"""The densities of the Pearson diffusions, in one form that is smooth through all their limits."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Flag, Pair, Scalar, eps, precision
from fpejax.densities.base import Density, OwnParameters
from fpejax.densities.named import InverseGamma, PearsonIV, halvings
from fpejax.densities.rows import each
from fpejax.densities.tails import Tails
from fpejax.numerics import panels
from fpejax.numerics.arrays import constant, safe_divide, safe_sqrt
from fpejax.numerics.checks import Check, enforce, require
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.panels import Panels
from fpejax.numerics.special import moment_of_reciprocal, stirling_remainder

_ROUNDINGS_OF_Q = 2  # of the sum of its terms' sizes: a smaller Q may have either sign
_DOUBLE_ROOT = 64  # roundings of d0: a least value of Q within them is taken for zero
_FURTHEST_MARK = 50  # widths from the mean; a vertex of Q that lies further out needs no edges
_HEAVY = 0.55  # k/d2. The variance is infinite below 0.5, and a poor parameter just above


class Quadratic(eqx.Module):
    """Q(x) = d0 + d1·y + d2·y², with y = x - origin."""

    d0: Float[Array, "*batch"]
    d1: Float[Array, "*batch"]
    d2: Float[Array, "*batch"]
    origin: Float[Array, "*batch"]

    def __call__(self, x: Array) -> Array:
        y = x - self.origin
        return self.d0 + y * (self.d1 + y * self.d2)

    def clearly_positive(self, x: Array) -> Array:
        """Whether Q(x) > 0 in any order of rounding. XLA may compute one expression twice, in two ways."""
        y = jnp.abs(x - self.origin)
        return self(x) > _ROUNDINGS_OF_Q * eps() * (jnp.abs(self.d0) + y * (jnp.abs(self.d1) + y * jnp.abs(self.d2)))

    def slope(self, x: Array) -> Array:
        return self.d1 + 2 * self.d2 * (x - self.origin)

    def polar(self, x: Array, other: Array) -> Array:
        """Q(other) + Q′(other)(x - other)/2, in a form that does not cancel near a double root."""
        y, z = x - self.origin, other - self.origin
        return self.d0 + self.d1 * (y + z) / 2 + self.d2 * y * z

    def discriminant(self, unit: Array) -> Array:
        """(d1² - 4·d0·d2) / unit². The unit keeps SI values within the range of float32."""
        return (self.d1 / unit) ** 2 - 4 * (self.d0 / unit) * (self.d2 / unit)

    @property
    def vertex(self) -> Array:
        return self.origin - safe_divide(self.d1, 2 * self.d2)

    def positive_about(self, x: Array) -> tuple[Array, Array]:
        """The interval around x on which Q > 0."""
        unit = frozen(jnp.abs(self.d1) + jnp.sqrt(jnp.abs(self.d0)) * jnp.sqrt(jnp.abs(self.d2)))
        gap = self.discriminant(jnp.where(unit > 0, unit, 1.0))
        half = -(self.d1 + jnp.where(self.d1 < 0, -unit, unit) * safe_sqrt(gap)) / 2
        roots = self.origin + jnp.stack([safe_divide(half, self.d2), safe_divide(self.d0, half)])
        exist = (gap >= 0) & jnp.stack([self.d2 != 0, half != 0])
        below = jnp.where(exist & (roots < x), roots, -jnp.inf)
        above = jnp.where(exist & (roots > x), roots, jnp.inf)
        return _either(below[0] > below[1], below), _either(above[0] < above[1], above)


def _either(takes_first: Flag, pair: Pair) -> Scalar:
    first, second = pair
    return jnp.where(takes_first, first, second)


class _Pearson(Density):
    """(ln p)′ = -(2·drift + Q′)/Q for a linear drift: the paper's parameters follow from the two."""

    if TYPE_CHECKING:  # a field of each subclass, but not its first

        @property
        def q(self) -> Quadratic: ...

    def _family(self) -> tuple[Array, Array, Quadratic]:
        """k, the restoring drift at the vertex of Q, and Q."""
        raise NotImplementedError

    def _support(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _tails(self) -> Tails:
        """At a simple zero of Q, ν = 2A/Q′. At a double one nothing is left to lump."""
        (k, push, q), edges, ends = self._family(), self._panels().edges[ENDS], jnp.stack(self._support())
        finite = jnp.isfinite(ends)
        ends = jnp.where(finite, ends, frozen(edges))
        powers = safe_divide(2 * (push - k * (ends - q.vertex)), q.slope(ends), 1.0)
        singular = finite & (powers > 0)
        return Tails(edges, jnp.where(singular, INWARD * (edges - ends), 0.0), jnp.where(singular, powers, 1.0))

    def _own_parameters(self) -> OwnParameters:
        mean, variance = self.mean, self.variance
        message = "This density has no finite variance to serve as a parameter. Use fisher(density.as_pearson_iv())."
        enforce([require(~jnp.isinf(variance).any(), message)])
        return PearsonDensity(mean, variance, self.q)._replaced, {"mean": mean, "variance": variance}

    def as_pearson_iv(self) -> PearsonIV:
        fields, checks = self._pearson_iv()
        enforce(checks)
        return PearsonIV(1, 1, 0)._replaced(fields)

    def as_inverse_gamma(self) -> InverseGamma:
        fields, checks = self._inverse_gamma()
        enforce(checks)
        return InverseGamma(2, 1)._replaced(fields)

    @stage
    def _pearson_iv(self) -> tuple[dict[str, Array], list[Check]]:
        k, push, q = each(type(self)._family, self)
        floor = q(q.vertex)
        fits = (q.d2 > 0) & (floor > _DOUBLE_ROOT * eps() * q.d0)
        a = jnp.sqrt(q.d2 / jnp.where(fits, floor, jnp.nan))
        message = "This density is no Pearson IV: that needs alpha != 0 and a diffusion that never vanishes."
        return {"a": a, "b": 1 + k / q.d2, "c": a * push / q.d2, "shift": -q.vertex}, [
            require(fits.all(), f"{message} With beta = 0 or |epsilon| = 1, use as_inverse_gamma().")
        ]

    @stage
    def _inverse_gamma(self) -> tuple[dict[str, Array], list[Check]]:
        k, push, q = each(type(self)._family, self)
        fits = (q.d2 > 0) & (jnp.abs(q(q.vertex)) <= _DOUBLE_ROOT * eps() * q.d0)
        d2 = jnp.where(fits & (q.vertex == 0), q.d2, jnp.nan)
        message = "This inverse gamma starts at x = {start}, not at 0, so InverseGamma cannot stand for it."
        return {"delta": 2 + 2 * k / d2, "kappa": 2 * push / d2}, [
            require(fits.all(), "This density is no inverse gamma: that needs beta = 0. Use as_pearson_iv()."),
            require((q.vertex == 0).all(), message, start=q.vertex),
        ]


class PearsonDensity(_Pearson):
    """The stationary shape for the diffusion Q that has this mean μ and variance σ².

    With y = x - μ, q0 = Q(μ) and k = (q0/σ² + d2)/2,

        ln p(x) = ln p(μ) - ln(Q/q0) - 2k ∫₀^y t dt / Q(μ + t).

    It is the Gaussian, gamma, beta, beta prime, inverse gamma or Pearson IV, as Q has it.
    """

    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]
    q: Quadratic

    def _shape(self) -> Quadratic:
        """Q, or a constant where there is no noise at all, which gives a Gaussian."""
        silent = (self.q.d0 == 0) & (self.q.d1 == 0) & (self.q.d2 == 0)
        return eqx.tree_at(lambda q: q.d0, self.q, jnp.where(silent, frozen(self.variance), self.q.d0))

    def _exists(self) -> Flag:
        q = self._shape()
        return (self.variance > 0) & (q(self.mean) + jnp.minimum(q.d2, 0) * self.variance > 0)

    def _moments(self) -> tuple[Array, Array]:
        return self.mean, self.variance

    def _family(self) -> tuple[Array, Array, Quadratic]:
        k = (self.q(self.mean) / self.variance + self.q.d2) / 2
        return k, k * (self.mean - self.q.vertex), self.q

    def _standardised(self) -> tuple[Array, Array, Array, Array]:
        """σ, then Q(μ), and d2 and the discriminant in units where σ = Q(μ) = 1."""
        q, sigma = self._shape(), jnp.sqrt(self.variance)
        q0 = q(self.mean)
        unit = q0 / sigma
        return sigma, q0, q.d2 * sigma / unit, q.discriminant(unit)

    def _logpdf(self, x: Array) -> Array:
        exists = frozen(self)._exists()
        one = jnp.ones_like(self.mean)
        stand_in = PearsonDensity(0 * one, one, Quadratic(one, 0 * one, 0 * one, 0 * one))
        return jnp.where(exists, choose(exists, self, stand_in)._log_existing(x), jnp.nan)

    @stage
    def _log_existing(self, x: Array) -> Array:
        q = self._shape()
        sigma, q0, d2, disc = self._standardised()
        k = (1 + d2) / 2
        inside = q.clearly_positive(x) & ((disc < 0) | (q.polar(x, self.mean) > 0))
        inside &= (q(x) / q0 > 0) & (q(x) / q0 < jnp.inf)
        x = jnp.where(inside, x, frozen(self.mean))
        y, ratio = (x - self.mean) / sigma, q(x) / q0
        at_mean = (
            jnp.log(k / np.pi) / 2
            - jnp.log(sigma)
            + stirling_remainder(-disc / (2 * k), -disc * d2 / (4 * k**2))
            - stirling_remainder(d2 / (2 * k))
        )
        integral = moment_of_reciprocal(2 * q.polar(x, self.mean) / q0, ratio, disc * y * y)
        return jnp.where(inside, at_mean - jnp.log(ratio) - 2 * k * y * (y * integral), -jnp.inf)

    @stage
    def _panels(self) -> Panels:
        q = self._shape()
        sigma, _, d2, _ = frozen(self._standardised())
        width = sigma / jnp.sqrt(1 + jnp.maximum(d2, 0))
        focus = jnp.where(q.d2 > 0, q.vertex, self.mean)
        marks = jnp.clip(
            halvings(focus, self.mean), self.mean - _FURTHEST_MARK * width, self.mean + _FURTHEST_MARK * width
        )
        ends = jnp.stack(self._support())
        # The panels stop where rounding would spoil the distance from an end; `_tails` covers the rest.
        near = frozen(jnp.minimum(width, jnp.abs(ends - self.mean)))
        gaps = frozen(jnp.sqrt(eps() * jnp.abs(ends)) * jnp.sqrt(near) + panels.least_gap())
        reach = jnp.where(jnp.isfinite(ends), ends + INWARD * jnp.nan_to_num(gaps), -INWARD * float(precision().max))
        lo, hi, (first, last) = ends[0], ends[1], reach
        return panels.graded(self.mean, width, lo, hi, marks, (first, last))

    def _support(self) -> tuple[Array, Array]:
        return self._shape().positive_about(self.mean)


class PearsonStationary(_Pearson):
    """The stationary density for the drift push - k·(x - origin) and the diffusion Q, however heavy its tail."""

    push: Float[Array, "*batch"]
    k: Float[Array, "*batch"]
    q: Quadratic

    def _family(self) -> tuple[Array, Array, Quadratic]:
        return self.k, self.push - self.k * (self.q.vertex - self.q.origin), self.q

    def _heavy(self) -> Flag:
        """Whether the variance is infinite, or so nearly that it is a poor parameter."""
        return (self.q.d2 > 0) & (self.k < _HEAVY * self.q.d2)

    def _core(self) -> PearsonDensity:
        """This density, or if it is heavy, the lighter one proportional to p/Q."""
        heavy, q = self._heavy(), self.q
        k = self.k + jnp.where(heavy, q.d2, 0.0)
        mean = q.origin + (self.push - jnp.where(heavy, q.d1 / 2, 0.0)) / k
        return PearsonDensity(mean, q(mean) / (2 * k - q.d2), q)

    @stage  # traced once, however often it is asked
    def _beta_prime(self) -> tuple[Flag, Scalar, Scalar, Scalar, Scalar]:
        """Whether p ∝ z^(s-1) (1+z)^(-s-τ) is needed, as p/Q has no norm; root, unit of z, s and τ."""
        k, push, q = self._family()
        half = safe_sqrt(safe_divide(-q(q.vertex), q.d2))
        s = safe_divide(jnp.abs(push) - k * half, q.d2 * half, jnp.inf)
        needed = self._heavy() & (half > 0) & (s < 2)
        side = jnp.where(push < 0, -half, half)
        values = (q.vertex + side, 2 * side, s, 1 + safe_divide(2 * k, q.d2))
        harmless = constant(0.0), constant(1.0), constant(1.0), constant(1.0)
        return needed, *choose(needed, values, harmless)

    def _exists(self) -> Flag:
        needed, _, _, s, _ = self._beta_prime()
        return (self.k > 0 - jnp.maximum(self.q.d2, 0) / 2) & jnp.where(needed, s > 0, self._core()._exists())

    def _logpdf(self, x: Array) -> Array:
        heavy, core = self._heavy(), self._core()
        needed, root, unit, s, tau = self._beta_prime()
        light = core._logpdf(x)
        tilted = heavy & ~needed & jnp.isfinite(light)
        top, bottom = self.q(jnp.where(tilted, x, 0.0)), self.q(core.mean) + self.q.d2 * core.variance
        light += jnp.log(jnp.where(tilted, top, 1.0) / jnp.where(tilted, bottom, 1.0))
        inside = needed & ((x - root) / unit > 0) & jnp.isfinite(x)
        z = (jnp.where(inside, x, root + unit) - root) / unit
        logs = gammaln(jnp.stack([s + tau, s, tau]))
        prime = (s - 1) * jnp.log(z) - (s + tau) * jnp.log1p(z) + logs[0] - logs[1] - logs[2] - jnp.log(jnp.abs(unit))
        return jnp.where(needed, jnp.where(inside, prime, -jnp.inf), light)

    def _moments(self) -> tuple[Array, Array]:
        has_mean, has_variance = self.k > 0, 2 * self.k > jnp.maximum(self.q.d2, 0)
        mean = self.q.origin + self.push / jnp.where(has_mean, self.k, 1.0)
        variance = self.q(mean) / jnp.where(has_variance, 2 * self.k - self.q.d2, 1.0)
        still = frozen(self)
        ends = sum(still.q.positive_about(still._center()))  # infinite on one side, undefined on both
        return jnp.where(has_mean, mean, ends), jnp.where(has_variance, variance, 0 * still.k + jnp.inf)

    def _tail_index(self) -> Array:
        return 1 + safe_divide(2 * self.k, self.q.d2 * self._heavy())  # a lighter tail leaves nothing out there

    def _center(self) -> Array:
        needed, root, unit, _, _ = self._beta_prime()
        return jnp.where(needed, root + unit, self._core().mean)

    def _support(self) -> tuple[Array, Array]:
        return self.q.positive_about(self._center())

    @stage
    def _panels(self) -> Panels:
        needed, _, unit, _, _ = self._beta_prime()
        stand_in = PearsonDensity(self._center(), unit**2, self.q)
        return choose(needed, stand_in, self._core())._panels()
