"""Panels that find a density for themselves, wherever it lies and however many peaks it has."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.host import on_host, xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Pair, Scalar, by_precision, eps, tiny
from fpejax.numerics import panels, portable
from fpejax.numerics.arrays import constant, safe_divide, safe_log
from fpejax.numerics.panels import Panels

_MARKS = 32  # edges of panels that a layout places, besides the graded ones
_DEPTH = 36.0  # how far below its peak ln p is still worth resolving
_HEIGHT = _DEPTH / 4  # the same above its value at the median, so that one spike does not take every mark
_ROOT = 8  # marks follow the change of this root of p, which gives the tails a share of them
_MASS_WEIGHT = 1e-3  # of the mass beside that change, so that a flat density has marks too
_WIDTH_PER_QUARTILES = 0.75  # a Gaussian's standard deviation is 0.74 of its interquartile range
_LEAST_WIDTH = 16  # roundings of the centre, so that the nodes about it differ
_GUESSED_REACH = 3  # widths on each side that the marks of a guess cover: nearly all of a Gaussian
_AT_ZERO = 1e-3  # widths. A centre nearer to 0 moves there, or the panel beyond that edge would span many e-folds
_SAME_MARK = 8  # roundings by which a mark may move, where its neighbours coincide with it
_SAME_WIDTH = 0.7  # in ln(width): a factor of two
_MOST_PASSES = 24  # ends a search whose marks never come to rest
_PROBED_E_FOLDS = 69.0  # probes on a line run from 1e-30 to 1e30, which float32 holds
_PROBED_E_FOLDS_TO_WALL = 30  # between walls, they come within 1e-13 of the width
_NEGLIGIBLE = (1e-4, 1e-2)  # of the mass, in float64 and float32


class Support(eqx.Module):
    """The interval (lo, hi) that holds the mass, and the points `first` and `last` nearest to its
    ends at which the model can be evaluated. They equal the ends at an ordinary wall."""

    lo: Scalar
    hi: Scalar
    first: Scalar
    last: Scalar

    def panels(self, center: Scalar, width: Scalar, marks: Float[Array, " marks"]) -> Panels:
        center = jnp.clip(center, self.first, self.last)
        return panels.graded(center, width, self.lo, self.hi, marks, (self.first, self.last))

    def scales(self, center: Scalar) -> Pair:
        """The lengths over which a power law changes at `first` and at `last`; zero at an ordinary wall."""
        ends = jnp.stack([self.lo, self.hi])
        return jnp.abs(jnp.stack([self.first, self.last]) - jnp.where(jnp.isinf(ends), center, ends))

    def leak(self, center: Scalar, logpdf: Callable[[Scalar], Scalar]) -> Scalar:
        """About how much mass lies beyond `first` and `last`. It is large if p has no norm."""
        return jnp.sum(jnp.exp(jax.vmap(logpdf)(jnp.stack([self.first, self.last])) + safe_log(self.scales(center))))


def probes(lo: Scalar, hi: Scalar, ratio: float) -> Float[Array, " probes"]:
    """Sorted points of [lo, hi] at every scale, each about `ratio` times as far out as the last."""
    outward = portable.exp(np.arange(-_PROBED_E_FOLDS, _PROBED_E_FOLDS, math.log(ratio)))
    on_line = jnp.clip(np.concatenate([-outward[::-1], [0.0], outward]), lo, hi)
    bounded = jnp.isfinite(hi - lo)
    share = np.concatenate([[0.0], 1 / (1 + portable.exp(np.linspace(_PROBED_E_FOLDS_TO_WALL, 0, outward.size)))])
    inside = jnp.concatenate([lo + (hi - lo) * share, hi - (hi - lo) * share[-2::-1]])
    return jnp.where(bounded, inside, on_line)


class Layout(eqx.Module):
    """Where a density lives: its median, a width, and marks that crowd where ln p changes."""

    center: Scalar
    width: Scalar
    marks: Float[Array, " marks"]

    @classmethod
    def about(cls, center: Scalar, width: Scalar) -> "Layout":
        return frozen(cls(center, width, center + width * np.linspace(-_GUESSED_REACH, _GUESSED_REACH, _MARKS)))

    def panels(self, support: Support) -> Panels:
        # Fractional powers have a kink at 0, so it is always an edge.
        clear = jnp.minimum(-support.lo, support.hi) > self.width
        center = jnp.where(clear & (jnp.abs(self.center) < _AT_ZERO * self.width), 0.0, self.center)
        return support.panels(center, self.width, jnp.append(self.marks, 0.0))

    def agrees_with(self, other: "Layout") -> Flag:
        gaps = jnp.abs(jnp.asarray(jnp.gradient(self.marks))) + _SAME_MARK * eps() * jnp.abs(self.marks)
        same_marks = (jnp.abs(self.marks - other.marks) <= gaps).all()
        return same_marks & (jnp.abs(jnp.log(self.width / other.width)) < _SAME_WIDTH)


def refined(grid: Panels, log_density: Array) -> Layout:
    """The layout that suits a density, from its logarithm (up to a constant) at the nodes of `grid`."""
    grid, log_density = frozen((grid, log_density))
    x, w = (part.ravel() for part in grid.rule())
    level = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density).ravel()
    below = jnp.cumsum(jax.nn.softmax(level + safe_log(w)))
    low, median, high = jnp.sum(below < np.array([[0.25], [0.5], [0.75]]), axis=1)
    width = jnp.maximum((x[high] - x[low]) * _WIDTH_PER_QUARTILES, w[median])

    level = jnp.maximum(level - level[median], -1 / eps())
    before, after = jnp.append(level[0], level[:-1]), jnp.append(level[1:], level[-1])
    # A peak between two nodes may stand as far above them as they stand above their neighbours.
    is_peak = (level > before) & (level >= after)
    level = jnp.clip(jnp.where(is_peak, 2 * level - jnp.minimum(before, after), level), -_DEPTH, _HEIGHT)
    change = jnp.abs(jnp.diff(jnp.exp(level / _ROOT))) + _MASS_WEIGHT * jnp.diff(below)
    pivots = jnp.repeat(grid.pivots, grid.order)[:-1]
    marks = spread(x, pivots, change, (np.arange(_MARKS) + 0.5) / _MARKS)
    return Layout(x[median], jnp.maximum(width, _LEAST_WIDTH * eps() * jnp.abs(x[median]) + tiny()), marks)


def spread(
    x: Float[Array, " gaps+1"],
    pivots: Float[Array, " gaps"],
    amounts: Float[Array, " gaps"],
    shares: Array | np.ndarray,
) -> Array:
    """The points below which the given shares of `amounts`, one for each gap in x, lie."""
    total = running_sum(jnp.append(0.0, amounts))
    target = constant(shares) * total[-1]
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


def settle(log_density: Callable[[Panels, Scalar], Array], support: Support, layout: Layout) -> Layout:
    """Refine until the layout stays put. `log_density(panels, center)` must carry no derivative."""

    def step(state: tuple[Layout, Flag, Index]) -> tuple[Layout, Flag, Index]:
        old, _, passes = state
        grid = old.panels(support)
        new = refined(grid, log_density(grid, old.center))
        return new, new.agrees_with(old), passes + 1

    start = layout, constant(False), constant(0)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < _MOST_PASSES), step, start)[0]


def negligible() -> float:
    """The mass that a quadrature may miss without a complaint."""
    return by_precision(*_NEGLIGIBLE)
