"""A density known at the nodes of a grid."""

import equinox as eqx
import jax.numpy as jnp

from fpejax.densities.base import Density, clamp
from fpejax.numerics import panels
from fpejax.numerics.arrays import Array, safe_divide, safe_log
from fpejax.numerics.panels import Panels


def volumes(nodes: Array) -> Array:
    """The width that each node stands for: the weights of the trapezoidal rule."""
    half = jnp.diff(nodes) / 2
    return jnp.append(half, 0.0) + jnp.append(0.0, half)


class GridDensity(Density):
    """Values at nodes, joined by straight lines or, if `smooth`, by cubics that stay non-negative.

    Either way it integrates to `mass`, the trapezoidal sum. It is zero outside the nodes, unless
    it is `periodic`.
    """

    nodes: Array
    values: Array
    mass: Array
    open_ends: Array
    smooth: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True, default=False)

    def _cubics(self) -> tuple[Array, Array, Array, Array]:
        """Each cell's end values and its two bulges, scaled to keep the mass."""
        h, left, right = jnp.diff(self.nodes), self.values[:-1], self.values[1:]
        rise = right - left
        if not self.smooth:
            return left, right, 0 * rise, 0 * rise
        # Slopes of the parabolas through three nodes, as rises across each cell.
        before, after = jnp.roll(h, 1), jnp.roll(h, -1)
        start = (jnp.roll(rise, 1) * (h / before) * h + rise * before) / (h + before) - rise
        end = rise - (jnp.roll(rise, -1) * (h / after) * h + rise * after) / (h + after)
        if not self.periodic:
            start, end = start.at[0].set(end[0]), end.at[-1].set(start[-1])
        start = jnp.clip(start + rise, -3 * left, 3 * left + 2 * right) - rise
        end = jnp.clip(end - rise, -3 * right, 3 * right + 2 * left) + rise
        scale = safe_divide(self.mass, jnp.sum(h * ((left + right) / 2 + (start + end) / 12)), 1.0)
        return scale * left, scale * right, scale * start, scale * end

    def _place(self, x: Array) -> tuple[Array, Array]:
        i = panels.locate(self.nodes, x)
        return i, (clamp(x, self.nodes) - self.nodes[i]) / (self.nodes[i + 1] - self.nodes[i])

    def _pdf(self, x: Array) -> Array:
        x = wrap(x, self.nodes[0], self.nodes[-1]) if self.periodic else x
        i, s = self._place(x)
        left, right, start, end = (part[i] for part in self._cubics())
        value = (1 - s) * left + s * right + s * (1 - s) * ((1 - s) * start + s * end)
        value = jnp.where(value < 0, 0.0, value) if self.smooth else value  # by rounding only
        return jnp.where((x < self.nodes[0]) | (x > self.nodes[-1]), 0.0, value)

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._pdf(x))

    def _panels(self) -> Panels:
        return panels.plain(self.nodes, self.open_ends, order=2)

    def _rule(self) -> tuple[Array, Array]:
        return self.nodes, volumes(self.nodes)


def wrap(x: Array, lo: Array, hi: Array) -> Array:
    """The point of the ring [lo, hi] that x stands for."""
    return jnp.where((x < lo) | (x > hi), lo + (x - lo) % (hi - lo), x)
