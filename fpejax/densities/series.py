"""A density as a spectral series in a stretched coordinate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.numerics import bases, layout, panels, portable
from fpejax.numerics.arrays import safe_log
from fpejax.numerics.panels import Panels, clamp

_TERMS_PER_PANEL, _ORDER = 4, 10  # so that the quadrature has over two nodes for each term

# The error of a series. Its sizes are shares of the first term.
_LAST_TERMS = 4  # that measure it, since symmetry can make any one of them vanish
_DROPPED_TERMS = 10  # times the largest of those, for the sum of all that the series leaves out
_ROUNDING = (1e-13, 1e-6)  # in float64 and float32: the error of a series that has converged
_MOST_ERROR = 1e-6  # a cap, so that a poor series does not lose its bulk
_FAR = 50  # interquartile ranges, beyond which a low hump is taken for error
_HIGHEST_HUMP = 3e-6  # a higher one is taken for a true peak
_HUMP_MARGIN, _MARGIN = 2, 3  # by which a value must clear the humps, and then the whole error


class Chart(eqx.Module):
    """x = center + width·sinh(u), with u linear in -1 ≤ ξ ≤ 1 and x from `lo` to `hi`.

    It is linear within `width` of the centre and logarithmic beyond, where it turns a power-law
    tail into an exponential one.
    """

    center: Scalar
    width: Scalar
    lo: Scalar
    hi: Scalar

    def _u(self, x: Array) -> Array:
        return xp.arcsinh((x - self.center) / self.width)

    def half_range(self) -> Array:
        return (self._u(self.hi) - self._u(self.lo)) / 2

    def xi(self, x: Array) -> Array:
        return (self._u(x) - self._u(self.lo)) / self.half_range() - 1

    def x(self, xi: Array | np.ndarray) -> Array:
        inner = self.center + self.width * xp.sinh(self._u(self.lo) + (xi + 1) * self.half_range())
        return xp.where(xi == -1, self.lo, xp.where(xi == 1, self.hi, inner))

    def stretch(self, x: Array) -> Array:
        """dx/dξ."""
        return self.half_range() * self.width * xp.sqrt(1 + ((x - self.center) / self.width) ** 2)

    def bend(self, x: Array) -> Array:
        """d²x/dξ²."""
        return self.half_range() ** 2 * (x - self.center)


class SeriesDensity(Density):
    """p(x) = q(ξ) / (dx/dξ), where q is the series `terms`. Rounding below zero is cut off."""

    terms: Float[Array, "*batch terms parts"]
    chart: Chart
    open_ends: Bool[Array, "*batch 2"]
    fourier: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @property
    def _is_cut_off(self) -> bool:
        return not self.periodic

    def _total(self) -> Scalar:
        return self._cdf(self.chart.hi)

    def _pdf(self, x: Array) -> Array:
        chart = self.chart
        x = wrap(x, chart.lo, chart.hi) if self.periodic else x
        inside = clamp(x, jnp.stack([chart.lo, chart.hi]))
        q = bases.evaluate(self.terms, chart.xi(inside), self.fourier)
        return jnp.where((x < chart.lo) | (x > chart.hi) | (q < 0), 0.0, q / chart.stretch(inside))

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._pdf(x))

    def _panels(self) -> Panels:
        count = self.terms.size // _TERMS_PER_PANEL
        xi = np.linspace(-1, 1, count + 1) if self.fourier else -portable.cos_pi(np.arange(count + 1), count)
        return panels.plain(self.chart.x(xi), self.open_ends, _ORDER)

    def _rule(self) -> tuple[Array, Array]:
        """Nodes at which the series is near its own error get no weight."""
        x, w = super()._rule()
        still, nodes, weights = frozen((self, x, w))
        p = jax.vmap(still._pdf)(nodes)
        q = p * still.chart.stretch(nodes)
        return x, jnp.where(q < noise_floor(still.terms, nodes, q, p * weights), 0.0, w)


def noise_floor(terms: Array, x: Array, q: Array, masses: Array) -> Array:
    """The least value to be trusted of a series that, at the points x, has the values q and stands for `masses`.

    The last terms give its error. Error also gathers in low, smooth humps far out in a tail, where
    x is so large that they would swamp a moment, so their height counts out there.
    """
    size = jnp.abs(terms[0, 0])
    truncation = _DROPPED_TERMS * jnp.max(jnp.abs(terms[-_LAST_TERMS:]))
    error = jnp.minimum(truncation + by_precision(*_ROUNDING) * size, _MOST_ERROR * size)
    below = layout.running_sum(masses)
    low, high = jnp.argmax(below > 0.25 * below[-1]), jnp.argmax(below > 0.75 * below[-1])
    far = jnp.abs(x - x[low]) > _FAR * (x[jnp.minimum(high + 1, x.size - 1)] - x[jnp.maximum(low - 1, 0)])
    beside = jnp.pad(q, 1)
    humps = far & (q >= beside[:-2]) & (q >= beside[2:]) & (q < _HIGHEST_HUMP * size)
    return _MARGIN * jnp.where(far, jnp.maximum(error, _HUMP_MARGIN * jnp.max(jnp.where(humps, q, 0.0))), error)
