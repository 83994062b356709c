"""Gauss-Legendre quadrature on panels graded for narrow peaks, power-law tails and singular ends."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.fusion import kept
from fpejax._jax.host import on_host, xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Scalar, by_precision, eps, precision, tiny
from fpejax.numerics import portable
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.bases import gauss, gauss_to_edges

ORDER = 16  # nodes in a panel
_FEW = 16  # sorted entries that are all compared, with no bisection
# asinh of each edge's distance from the centre, in widths.
_GRADING = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.75, 5.75, 7, 9, 12, 17, 25, 40, 65, 105, 156])
_WIDE = 2  # a panel across which the distance from its pivot changes by a larger factor is spaced in the logarithm
_FURTHEST_POWER = 0.22  # of the largest float: below a quarter, so that the fourth power of a node does not overflow
_SHORT_OF_END = 4  # roundings, so that no node falls on an end
_LEAST_GAP_POWER = 0.8  # of `tiny()`: the nodes and weights within such a gap are still normal numbers
_ROUGHEST = 8  # panels that `refinement` follows at once, and so the most jumps that it resolves
_HALVINGS = (32, 16)  # in float64 and float32: they pin a jump to 2e-10 or 2e-5 of its panel

# A tail is continued from its outermost node and an inner one. A depth is ln(distance from the peak), less its mean.
_INNER_DEPTH = 0.8  # of the outermost's, so that both lie in the tail
_LEAST_DEPTH = 6  # a tail that ends within 400 typical distances is not taken for a power law
_LEAST_TAIL = 1e-9  # of ∫|integrand|; a smaller tail is left out
_LEAST_DECAY = 1.05  # an integrand that falls by a smaller factor between the two is taken to diverge


def between(a: Array, b: Array, pivot: Array, s: ArrayLike) -> tuple[Array, Array]:
    """The point a share s of the way from a to b, and its derivative in s.

    Where the distance from `pivot` changes by a large factor, the way is measured in its
    logarithm, which turns a power law into an exponential.
    """
    ratio = frozen(safe_divide(b - pivot, a - pivot))
    wide = (ratio > 0) & ((ratio > _WIDE) | (ratio < 1 / _WIDE))
    growth = xp.diff(xp.log(xp.abs(xp.where(wide, xp.stack([a - pivot, b - pivot]), 1.0))), axis=0)[0]
    distance = (a - pivot) * xp.exp(s * growth)
    return xp.where(wide, pivot + distance, a + (b - a) * s), xp.where(wide, distance * growth, b - a)


def rule(a: Array, b: Array, pivot: Array, order: int = ORDER) -> tuple[Array, Array]:
    """Nodes and weights for ∫ from a to b, on a new last axis."""
    s, w = gauss(order)
    a, b, pivot = (value[..., None] for value in jnp.broadcast_arrays(a, b, pivot))
    x, stretch = between(a, b, pivot, s)
    return x, w * stretch


class Panels(eqx.Module):
    """A partition of a density's support. `open_ends` tells where a tail runs on past the last edge."""

    edges: Float[Array, " panels+1"]
    pivots: Float[Array, " panels"]
    open_ends: Flags
    order: int = eqx.field(static=True, default=ORDER)

    def rule(self) -> tuple[Float[Array, "panels order"], Float[Array, "panels order"]]:
        """Nodes and weights."""
        return kept(rule(self.edges[:-1], self.edges[1:], self.pivots, self.order))

    def parts(self) -> Float[Array, " panels*order+1"]:
        """The edges of one part for each node, which is as long as the node's weight says."""
        shares = np.append(0.0, np.cumsum(gauss(self.order)[1])[:-1])
        starts = between(self.edges[:-1, None], self.edges[1:, None], self.pivots[:, None], shares)[0]
        return xp.append(starts, self.edges[-1])

    def locate(self, x: Array) -> Array:
        """The panel that holds x, or the nearest one."""
        return locate(self.edges, x)


def clamp(x: Array, edges: Array) -> Array:
    """x moved into the range of `edges`. Unlike `jnp.clip`, it keeps its whole derivative at an end."""
    return xp.where(x < edges[0], edges[0], xp.where(x > edges[-1], edges[-1], x))


def locate(edges: Array, x: Array) -> Array:
    """The index of the interval between sorted `edges` that holds x, or of the nearest one."""
    return xp.clip(search(edges, x, "right") - 1, 0, edges.size - 2)


def search(ordered: Array, x: ArrayLike, side: str = "left") -> Array:
    """`np.searchsorted`, as a far shorter program than JAX's own."""
    return xp.searchsorted(ordered, x, side) if on_host() else _count_before(*frozen((ordered, x)), side)


@functools.partial(jax.jit, static_argnames="side")
def _count_before(ordered: Array, x: Array, side: str) -> Array:
    def is_before(entries: Array) -> Array:
        """NaN comes last."""
        return ~(entries >= x) & ~jnp.isnan(entries) if side == "left" else (entries <= x) | jnp.isnan(x)

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        last = jnp.minimum(count + step, ordered.size) - 1
        entries = ordered.at[last].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(is_before(entries), last + 1, count), None

    def bisect(unroll: bool) -> Array:
        return jax.lax.scan(halve, first, jnp.asarray(steps), unroll=unroll)[0]

    if ordered.size <= _FEW:
        return jax.vmap(is_before)(ordered).sum(axis=0, dtype=jnp.int32)
    first = is_before(ordered[0]).astype(jnp.int32)
    steps = 2 ** np.arange((ordered.size - 1).bit_length(), dtype=np.int32)[::-1]
    # Off the CPU each pass of a loop launches kernels.
    return jax.lax.platform_dependent(cpu=lambda: bisect(False), default=lambda: bisect(True))


def plain(edges: Float[Array, " panels+1"], open_ends: Flags, order: int) -> Panels:
    """Panels with no logarithmic spacing."""
    return Panels(edges, edges[:-1], open_ends, order)


def e_folds() -> float:
    """How far `graded` panels follow a tail, in ln(distance/width)."""
    return min(_GRADING[-1], _FURTHEST_POWER * math.log(precision().max))


def graded(
    center: Scalar,
    width: Scalar,
    lo: Scalar | float,
    hi: Scalar | float,
    marks: Float[Array, " marks"],
    reach: tuple[Scalar, Scalar] | None = None,
) -> Panels:
    """Panels that resolve a peak and widen away from it, with further edges at `marks`.

    They shrink again towards a finite end, and never pass `reach`, a pair that by default stops a
    few roundings short of the ends. Only `lo`, `hi` and `reach` are differentiated.
    """
    center, width, marks = frozen((center, width, marks))
    distance = width * portable.sinh(np.minimum(_GRADING, e_folds()))
    edges = jnp.concatenate([_towards(lo, center, -distance), _towards(hi, center, distance), marks])
    first, last = (_short_of(lo, 1), _short_of(hi, -1)) if reach is None else reach
    edges = jnp.sort(jnp.append(edges, center))
    edges = jnp.where(edges <= first, first, jnp.where(edges >= last, last, edges))
    walls = jnp.where(jnp.stack([first == lo, last == hi]), jnp.stack([first, last]), edges[np.array([0, -1])])
    edges = jnp.concatenate([walls[:1], edges[1:-1], walls[1:]]) if reach is not None else edges
    return Panels(edges, nearest_pivots(edges, center, lo, hi), jnp.isinf(jnp.stack([lo, hi])))


def nearest_pivots(
    edges: Float[Array, " panels+1"], center: Scalar, lo: Scalar | float, hi: Scalar | float
) -> Float[Array, " panels"]:
    """For each interval, whichever of `center` and the two ends is nearest."""
    middle = (edges[:-1] + edges[1:]) / 2
    end = jnp.where(middle < center, lo, hi)
    return frozen(jnp.where(jnp.abs(middle - end) < jnp.abs(middle - center), end, center))


def _towards(end: Scalar | float, center: Scalar, offsets: Array) -> Array:
    bounded = jnp.isfinite(end)
    end = jnp.where(bounded, end, center)
    room = end - center
    share = frozen(safe_divide(room, room + offsets))
    # Each form is exact at its own end of the range.
    squeezed = jnp.where(share > 0.5, center + offsets * share, end - room * share)
    return jnp.where(bounded, squeezed, center + offsets)


def least_gap() -> float:
    """How far panels stop short of an end at 0, where rounding sets no limit."""
    return tiny() ** _LEAST_GAP_POWER


def _short_of(end: Scalar | float, direction: int) -> Scalar:
    gap = jnp.where(jnp.isfinite(end), _SHORT_OF_END * eps() * jnp.abs(end) + least_gap(), 0.0)
    return end + direction * frozen(gap)


def refinement(f: Callable[[Scalar], Array], grid: Panels, among: Bool[Array, " panels"]) -> Array:
    """What ∫ f dx gains when the roughest panels, of those in the mask `among`, are halved again and again."""
    s, w = gauss(grid.order)
    to_edges = gauss_to_edges(grid.order)

    def sampled(shares: np.ndarray, panels: Array) -> Array:
        """f·dx/ds, of shape (panels, shares, ...). A panel is a row of its two edges and its pivot."""

        def at(panel: Array, share: Array) -> Array:
            x, stretch = between(panel[0], panel[1], panel[2], share)
            return f(x) * stretch

        values = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(panels, jnp.asarray(shares, panels.dtype))
        return jnp.where(jnp.isfinite(values), values, 0.0)

    def roughness(panels: Array) -> Array:
        """How far the polynomial through the nodes misses f at the edges. No jump can hide from that."""
        values = frozen(sampled(np.append(s, [0, 1]), panels)).reshape(len(panels), s.size + 2, -1)
        miss = jnp.abs(to_edges @ values[:, :-2] - values[:, -2:]).sum(axis=1)
        return safe_divide(miss, jnp.abs(values).sum(axis=(0, 1))).max(axis=1)

    def halved(panels: Array) -> Array:
        middle = between(panels[:, 0], panels[:, 1], panels[:, 2], 0.5)[0]
        return jnp.concatenate([panels.at[:, 1].set(middle), panels.at[:, 0].set(middle)])

    def descend(panels: Array, _: None) -> tuple[Array, Array]:
        halves = halved(panels)
        return halves[jax.lax.top_k(roughness(halves), len(panels))[1]], panels

    first = jnp.stack([grid.edges[:-1], jnp.where(among, grid.edges[1:], grid.edges[:-1]), grid.pivots], axis=1)
    first = first[jax.lax.top_k(roughness(first), min(len(first), _ROUGHEST))[1]]
    split = jax.lax.scan(descend, first, length=int(by_precision(*_HALVINGS)))[1].reshape(-1, 3)
    integrals = jnp.tensordot(w, sampled(s, jnp.concatenate([split, halved(split)])), (0, 1))
    whole, left, right = jnp.split(integrals, 3)
    return jnp.sum(left + right - whole, axis=0)


def average(
    x: Float[Array, " nodes"],
    w: Float[Array, " nodes"],
    p: Float[Array, " nodes"],
    values: Float[Array, " nodes"],
    open_ends: Flags,
) -> Scalar:
    """Σ w·p·values / Σ w·p, with power-law tails continued past the outermost nodes.

    The result is infinite where that continuation diverges.
    """
    probability = w * p
    peak = jnp.argmax(probability)
    distance = frozen(jnp.where(jnp.arange(x.size) == peak, 0.0, x - x[peak]))  # XLA may round x in two ways
    depth = safe_log(jnp.abs(distance))
    usable = (probability != 0) & jnp.isfinite(depth)
    depth -= frozen(jnp.sum(jnp.where(usable, probability * depth, 0.0)) / jnp.sum(probability))

    def remainder(values: Float[Array, " nodes"], side: Bool[Array, " nodes"], is_open: Flag) -> Scalar:
        per_depth, terms = p * jnp.abs(distance) * values, probability * values
        # Two nodes near the end give the rate at which the integrand falls with ln|distance|.
        outer = jnp.argmax(jnp.where(side & usable, depth, -jnp.inf))
        inner = jnp.argmin(jnp.where(side & usable, jnp.abs(depth - _INNER_DEPTH * depth[outer]), jnp.inf))
        matters = is_open & side[outer] & (depth[outer] > _LEAST_DEPTH)
        matters &= per_depth[inner] * jnp.sign(per_depth[outer]) > 0
        matters &= (inner != outer) & (jnp.abs(per_depth[outer]) > _LEAST_TAIL * jnp.sum(jnp.abs(terms)))
        ratio = jnp.where(matters, per_depth[inner], 2.0) / jnp.where(matters, per_depth[outer], 1.0)
        diverges = ratio < _LEAST_DECAY
        decay_length = jnp.where(matters, depth[outer] - depth[inner], 0) / jnp.log(jnp.where(diverges, 2, ratio))
        rest = per_depth[outer] * decay_length
        return jnp.where(matters & diverges, frozen(jnp.sign(per_depth[outer]) * jnp.inf), rest)

    def integral(values: Float[Array, " nodes"]) -> Scalar:
        sides = jnp.stack([distance < 0, distance > 0])
        return jnp.sum(probability * values) + jax.vmap(remainder, (None, 0, 0))(values, sides, open_ends).sum()

    total, mass = jax.vmap(integral)(jnp.stack([values, jnp.ones_like(values)]))
    infinite = ~jnp.isfinite(total)
    return jnp.where(infinite, frozen(total), jnp.where(infinite, 0.0, total) / mass)
