"""Where the hidden path can be, and the nodes that cover it. They are even in

    ξ = asinh((x - center)/width) + κ·ln(the distance from each singular end).

The map is smooth, so sums over the nodes converge fast, and the meshes of all sizes are nested.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flag, Flags, Pair, Scalar, eps, precision, tiny
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.base import Masses
from fpejax.planning.placing import ROUNDINGS, Scale, least_length, rounding_gap

NEGLIGIBLE = 1e-7  # a mass at one node of the coarsest mesh, beyond which the mesh may end: 5.3 standard deviations
CORE = 3.0  # the width, in standard deviations of the state. The cells are then a half wider where few values lie
_E_FOLD = 0.25  # κ
_GAP = 1e-3  # of the way from the centre to a singular end. A mesh that comes nearer has reached that end
_MOST_IN_GAP = 1e-3  # a mass at the outer node there, above which the gap is narrowed
_LEAST_GAP = 1e-12  # of the same way. What is still in it then is an atom at the end
_WIDENING, _NARROWING = 4.0, 100.0  # of the way from the centre to an edge that mass has reached, and of a gap
_SETTLED = 0.6  # of its cells, which the mass must cover for a mesh to have shown where it is


class Extent(NamedTuple):
    bounds: Pair
    center: Scalar
    width: Scalar

    def reached(self, support: Support) -> Flags:
        """Whether each bound stands for an end of the support."""
        ends, poles = xp.stack([support.lo, support.hi]), Scale.of(support, self.center, self.width).poles
        near = xp.abs(self.bounds - poles) <= _GAP * xp.abs(self.center - poles)
        return xp.where(xp.isfinite(poles), near | self._at_limits(support), self.bounds == ends)

    def within(self, support: Support) -> "Extent":
        """The nearest extent that the support and rounding allow."""
        center = xp.clip(self.center, support.first, support.last)
        width = xp.maximum(self.width, ROUNDINGS**2 * eps() * xp.abs(center) + least_length())
        nearest = center - INWARD * width / (2 * CORE)  # half a standard deviation
        bounds = xp.where(INWARD * (self.bounds - nearest) > 0, nearest, self.bounds)
        return Extent(xp.clip(bounds, *Extent(bounds, center, width)._limits(support)), center, width)

    def _at_limits(self, support: Support) -> Flags:
        """The limit at a singular end moves with the centre, so a bound need only be about as near."""
        ends, limits = xp.stack([support.lo, support.hi]), self._limits(support)
        near = xp.abs(self.bounds - ends) < _WIDENING * xp.abs(limits - ends)
        return (self.bounds == limits) | (xp.isfinite(ends) & near)

    def _limits(self, support: Support) -> Pair:
        limits, poles = xp.stack([support.first, support.last]), Scale.of(support, self.center, self.width).poles
        way = xp.maximum(xp.abs(self.center - poles), self.width / CORE)
        nearest = poles + INWARD * xp.maximum(_LEAST_GAP * way, rounding_gap(poles, way))
        return xp.where(xp.isfinite(poles) & (INWARD * (nearest - limits) > 0), nearest, limits)

    def fitted(self, support: Support, x: Float[Array, " nodes"], envelope: Masses) -> tuple["Extent", Flag]:
        """The bounds of the masses that a run on the nodes x has seen, and whether that run has settled them."""
        poles, index = Scale.of(support, self.center, self.width).poles, xp.arange(x.size)
        levels = xp.log(envelope + tiny()) - np.log(NEGLIGIBLE)
        inner = xp.stack([xp.argmax(levels > 0), xp.max(xp.where(levels > 0, index, 0))])
        touched, outer = levels[ENDS] > 0, xp.clip(inner - INWARD, 0, x.size - 1)
        # A cell beyond the last that matters. The bound moves smoothly with the masses, so that ln L has no steps.
        share = xp.where(touched, 0.0, levels[inner] / (levels[inner] - levels[outer]))
        bounds = xp.interp(inner - INWARD * (1 + share), index, x)

        wider = self.center + _WIDENING * (self.bounds - self.center)
        nearer = poles + (self.bounds - poles) / _NARROWING
        wider = xp.where(xp.isfinite(poles) & (INWARD * (nearer - wider) > 0), nearer, wider)
        crowded = xp.isfinite(poles) & (envelope[ENDS] > _MOST_IN_GAP)
        cramped = touched & (~self.reached(support) | crowded) & ~self._at_limits(support)
        settled = ~cramped.any() & (inner[1] - inner[0] > _SETTLED * x.size)
        return self._replace(bounds=xp.where(cramped, wider, bounds)), settled


def mesh_of(extent: Extent, support: Support, cells: int) -> Mesh:
    """The mesh, with no Gauss points. Its nodes are found by bisection."""
    center, width = extent.center, extent.width
    poles = Scale.of(support, center, width).poles
    singular = xp.isfinite(poles)[:, None]

    def from_poles(x: Array) -> Array:
        return xp.where(singular, xp.abs(x - poles[:, None]), 1.0)

    def coordinate(u: Array) -> Array:
        return u + _E_FOLD * xp.sum(INWARD[:, None] * xp.log(from_poles(center + width * xp.sinh(u))), axis=0)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = coordinate(middle) < targets
        return xp.where(short, middle, bracket[0]), xp.where(short, bracket[1], middle)

    ends = xp.arcsinh((extent.bounds - center) / width)
    first, last = ends + _E_FOLD * xp.sum(INWARD[:, None] * xp.log(from_poles(extent.bounds)), axis=0)
    targets = first + (last - first) * np.linspace(0, 1, cells + 1)
    u = xp.fori_loop(0, precision().nmant, halve, (xp.full(cells + 1, ends[0]), xp.full(cells + 1, ends[1])))[0]
    x = (center + width * xp.sinh(u)).at[ENDS].set(extent.bounds)
    density = 1 / xp.hypot(x - center, width) + _E_FOLD * xp.sum(singular / from_poles(x), axis=0)
    gaps = xp.where(extent.reached(support) & xp.isfinite(poles), xp.abs(extent.bounds - poles), 0.0)
    return Mesh(x, 1 / density, gaps, sampled=False)
