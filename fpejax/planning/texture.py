"""How narrow a model's features are, all over the range of some data.

A transition looks at the model at a few points, between which a thin barrier could hide. One close look serves them
all. A bump of order one and of width ℓ, in the potential ∫2A/Q dx or in ln Q, gives fourth differences over a distance
h of (h/ℓ)⁵ in the slope of the first, and (h/ℓ)⁴ in the second.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision, eps
from fpejax.models.base import Model, is_constant
from fpejax.stepping.problem import Transition

_DOUBLINGS = 12  # there are 2¹² probes
_STRIDES = 1, 4, 16, 64  # in probes, so that a bump of any width has differences of about its own size
_MARGIN = 3.0  # deviations of the widest step, beyond the data
_TIMES = 4  # at which a model that moves is looked at
_FAINT = 1e-5, 1e-4  # in float64 and float32. Smaller differences, as of a table that is interpolated, do no harm
_ROUNDINGS = 32  # of x, which a fourth difference may amplify

_Probes: TypeAlias = Float[Array, " probes"]


class Texture(NamedTuple):
    """1/ℓ at even probes."""

    x: _Probes
    sharpness: _Probes

    @classmethod
    def of(cls, model: Model, steps: Transition, fold: Callable[[Array], Array] = lambda x: x) -> "Texture":
        """Within reach of some steps. The model is read at `fold(x)`."""
        model, steps = frozen((model, steps))
        middles, points = steps.t0 + steps.wait / 2, jnp.stack([steps.x0, steps.x1])
        margin = _MARGIN * jnp.sqrt(jnp.nanmax(model.diffusion(fold(steps.x0), middles) * steps.wait))
        lo, hi = points.min() - margin, points.max() + margin
        x, h = jnp.linspace(lo, hi, 2**_DOUBLINGS), (hi - lo) / (2**_DOUBLINGS - 1)
        times = middles[np.linspace(0, middles.size - 1, 1 if is_constant(model) else _TIMES).astype(int), None]
        tables = jnp.stack([2 * h * model.drift(fold(x), times), model.diffusion(fold(x), times)])
        rounding = _ROUNDINGS * eps() * jnp.abs(x * (jnp.roll(tables, 1, -1) - tables) / h)

        def sharper(sharpness: _Probes, stride: Array) -> tuple[_Probes, None]:
            near = [jnp.roll(tables, k * stride, -1) for k in (-2, -1, 1, 2)]
            differences = jnp.abs(near[0] - 4 * near[1] + 6 * tables - 4 * near[2] + near[3]) - rounding
            sizes = jnp.stack([stride * differences[0], differences[1]]) / tables[1]
            inside = (jnp.arange(x.size) >= 2 * stride) & (jnp.arange(x.size) < x.size - 2 * stride) & (tables[1] > 0)
            sizes = jnp.where(inside & (sizes > by_precision(*_FAINT)), jnp.minimum(sizes, 1), 0.0).max(axis=1)
            return jnp.maximum(sharpness, jnp.maximum(sizes[0] ** (1 / 5), sizes[1] ** (1 / 4)) / (stride * h)), None

        return cls(x, lax.scan(sharper, jnp.zeros_like(x), jnp.asarray(_STRIDES))[0])

    def sharpest(self, lo: Scalar, hi: Scalar) -> tuple[Scalar, Scalar]:
        """The largest 1/ℓ between two points, and its place."""
        within = jnp.where((self.x > lo) & (self.x < hi), self.sharpness, 0.0)
        return within.max(), self.x[within.argmax()]

    def in_ranges(self) -> Callable[[Array, Array], Array]:
        """The largest 1/ℓ from each `lo` to its `hi`, as that of two runs of 2ᵏ probes which cover the range."""

        def doubled(runs: _Probes, length: Array) -> tuple[_Probes, _Probes]:
            return jnp.maximum(runs, jnp.roll(runs, -length)), runs

        runs = lax.scan(doubled, self.sharpness, 2 ** jnp.arange(_DOUBLINGS + 1))[1]

        def largest(lo: Array, hi: Array) -> Array:
            places = (frozen(jnp.stack([lo, hi])) - self.x[0]) / (self.x[-1] - self.x[0]) * (self.x.size - 1)
            first, last = jnp.clip(places, 0, self.x.size - 1).astype(jnp.int32)
            level = 31 - lax.clz(jnp.maximum(last + 1 - first, 1))
            return jnp.maximum(runs[level, first], runs[level, last + 1 - (1 << level)])

        return largest
