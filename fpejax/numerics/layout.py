"""Panels that find a density for themselves, wherever it lies and however many peaks it has."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.host import on_host, xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision, eps, tiny
from fpejax.numerics import panels, portable
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.panels import Panels

_MARKS = 32
_DEPTH = 36.0  # how far below its peak ln p is still worth resolving


class Support(eqx.Module):
    """The interval (lo, hi) that holds the mass, and the points `first` and `last` nearest to its
    ends at which the model can be evaluated. They equal the ends at an ordinary wall."""

    lo: Array
    hi: Array
    first: Array
    last: Array

    def panels(self, center: Array, width: Array, marks: Array) -> Panels:
        center = jnp.clip(center, self.first, self.last)
        return panels.graded(center, width, self.lo, self.hi, marks, (self.first, self.last))

    def scales(self, center: Array) -> Array:
        """The lengths over which a power law changes at `first` and at `last`; zero at an ordinary wall."""
        ends = jnp.stack([self.lo, self.hi])
        return jnp.abs(jnp.stack([self.first, self.last]) - jnp.where(jnp.isinf(ends), center, ends))

    def leak(self, center: Array, logpdf: Callable[[Array], Array]) -> Array:
        """About how much mass lies beyond `first` and `last`. It is large if p has no norm."""
        return jnp.sum(jnp.exp(jax.vmap(logpdf)(jnp.stack([self.first, self.last])) + safe_log(self.scales(center))))


def probes(lo: Array, hi: Array, ratio: float) -> Array:
    """Sorted points of [lo, hi] at every scale, each about `ratio` times as far out as the last."""
    outward = portable.exp(np.arange(-69.0, 69.0, math.log(ratio)))
    on_line = jnp.clip(np.concatenate([-outward[::-1], [0.0], outward]), lo, hi)
    bounded = jnp.isfinite(hi - lo)
    share = np.concatenate([[0.0], 1 / (1 + portable.exp(np.linspace(30, 0, outward.size)))])
    inside = jnp.concatenate([lo + (hi - lo) * share, hi - (hi - lo) * share[-2::-1]])
    return jnp.where(bounded, inside, on_line)


class Layout(eqx.Module):
    """Where a density lives: its median, a width, and marks that crowd where ln p changes."""

    center: Array
    width: Array
    marks: Array

    @classmethod
    def about(cls, center: Array, width: Array) -> "Layout":
        return frozen(cls(center, width, center + width * np.linspace(-3, 3, _MARKS)))

    def panels(self, support: Support) -> Panels:
        # Fractional powers have a kink at 0, so it is always an edge.
        return support.panels(self.center, self.width, jnp.append(self.marks, 0.0))

    def agrees_with(self, other: "Layout") -> Array:
        gaps = jnp.abs(jnp.asarray(jnp.gradient(self.marks))) + 8 * eps() * jnp.abs(self.marks)
        return (jnp.abs(self.marks - other.marks) <= gaps).all() & (jnp.abs(jnp.log(self.width / other.width)) < 0.7)


def refined(grid: Panels, log_density: Array) -> Layout:
    """The layout that suits a density, from its logarithm (up to a constant) at the nodes of `grid`."""
    grid, log_density = frozen((grid, log_density))
    x, w = (part.ravel() for part in grid.rule())
    level = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density).ravel()
    below = jnp.cumsum(jax.nn.softmax(level + safe_log(w)))
    low, median, high = jnp.sum(below < np.array([[0.25], [0.5], [0.75]]), axis=1)
    width = jnp.maximum((x[high] - x[low]) * 0.75, w[median])

    level = jnp.maximum(level - level[median], -1 / eps())
    before, after = jnp.append(level[0], level[:-1]), jnp.append(level[1:], level[-1])
    # A peak between two nodes may stand as far above them as they stand above their neighbours.
    is_peak = (level > before) & (level >= after)
    level = jnp.clip(jnp.where(is_peak, 2 * level - jnp.minimum(before, after), level), -_DEPTH, _DEPTH / 4)
    change = jnp.abs(jnp.diff(jnp.exp(level / 8))) + 1e-3 * jnp.diff(below)
    pivots = jnp.repeat(grid.pivots, grid.order)[:-1]
    marks = spread(x, pivots, change, (np.arange(_MARKS) + 0.5) / _MARKS)
    return Layout(x[median], jnp.maximum(width, 16 * eps() * jnp.abs(x[median]) + tiny()), marks)


def spread(x: Array, pivots: Array, amounts: Array, shares: Array) -> Array:
    """The points below which the given shares of `amounts`, one for each gap in x, lie."""
    total = running_sum(jnp.append(0.0, amounts))
    target = shares * total[-1]
    i = jnp.clip(panels.search(total, target) - 1, 0, amounts.size - 1)
    return panels.between(x[i], x[i + 1], pivots[i], jnp.clip(safe_divide(target - total[i], amounts[i]), 0, 1))[0]


def running_sum(values: Array, reverse: bool = False) -> Array:
    """Cumulative sums along the first axis. Those of positive terms never fall."""
    if on_host():
        return xp.cumsum(values[::-1], axis=0)[::-1] if reverse else xp.cumsum(values, axis=0)

    def in_order(values: Array) -> Array:
        return lax.scan(lambda total, v: (total + v,) * 2, jnp.zeros_like(values[0]), values, reverse=reverse)[1]

    def in_parallel(values: Array) -> Array:
        sums = lax.cumsum(values, reverse=reverse)
        # Neighbouring sums are grouped differently, so rounding can put them out of order.
        highest = lax.cummax(frozen(sums), reverse=reverse)
        fallen = (values >= 0).all(axis=0) & (sums < highest)
        return jnp.where(fallen, sums + frozen(highest - sums), sums)

    return lax.platform_dependent(values, cpu=in_order, default=in_parallel)


def settle(log_density: Callable[[Panels, Array], Array], support: Support, layout: Layout) -> Layout:
    """Refine until the layout stays put. `log_density(panels, center)` must carry no derivative."""

    def step(state: tuple[Layout, Array, Array]) -> tuple[Layout, Array, Array]:
        old, _, passes = state
        grid = old.panels(support)
        new = refined(grid, log_density(grid, old.center))
        return new, new.agrees_with(old), passes + 1

    return lax.while_loop(lambda state: ~state[1] & (state[2] < 24), step, (layout, False, 0))[0]


def negligible() -> float:
    """The mass that a quadrature may miss without a complaint."""
    return by_precision(1e-4, 1e-2)
