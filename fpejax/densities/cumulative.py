"""The cdf of one density, and its inverse."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, Pair, Scalar
from fpejax.densities.tails import Tails, in_gaps
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import INWARD
from fpejax.numerics.panels import Panels, clamp

Function: TypeAlias = Callable[[Array], Array]

_NEWTON_STEPS = 3  # each squares the error of a guess that is already within one part of a panel


class Cumulative(NamedTuple):
    """A cdf on panels, and in the gaps beyond them."""

    grid: Panels
    tails: Tails | None
    rough: Float[Array, " parts+1"]  # the cdf at the edges of `grid.parts()`, to within the mass of a part
    lumps: Pair  # the masses in the two gaps
    total: Scalar
    cdf: Function  # at one x
    with_pdf: Callable[[Array], tuple[Array, Array]]  # the cdf and the pdf at an array of points

    @classmethod
    def known(cls, cdf: Function, pdf: Function, grid: Panels, tails: Tails | None, total: Scalar) -> "Cumulative":
        """From a cdf and a pdf that take arrays, and are written for `xp`."""
        below = cdf(frozen(grid.parts()))
        lumps = xp.stack([below[0], total - below[-1]])
        return cls(grid, tails, xp.cummax(frozen(below)), lumps, total, cdf, lambda x: (cdf(x), pdf(x)))

    @classmethod
    def integrated(cls, pdf: Function, grid: Panels, tails: Tails | None) -> "Cumulative":
        """By quadrature of a pdf that takes arrays. Each call of it is compiled apart, so there are only two."""
        nodes, weights = grid.rule()
        values = pdf(jnp.append(nodes, jnp.zeros(0) if tails is None else tails.anchors(nodes[0, 0])))
        masses = weights * values[: nodes.size].reshape(nodes.shape)
        lumps = jnp.zeros(2) if tails is None else values[-2:] * tails.gaps / tails.powers
        before = running_sum(jnp.append(0.0, masses.sum(axis=-1)))

        def at(x: Array, points: Array) -> tuple[Array, Array]:
            i = grid.locate(x)
            nodes, weights = panels.rule(grid.edges[i], clamp(x, grid.edges), grid.pivots[i], grid.order)
            p = pdf(jnp.append(nodes, points))
            inside = before[i] + jnp.sum(weights * p[: grid.order])
            return inside if tails is None else inside + in_gaps(tails, lumps, x), p[grid.order :]

        def with_pdf(x: Array) -> tuple[Array, Array]:
            cdf, p = jax.vmap(at)(x, x[:, None])
            return cdf, p[:, 0]

        rough, total = running_sum(frozen(jnp.append(lumps[0], masses))), before[-1] + lumps.sum()
        return cls(grid, tails, rough, lumps, total, lambda x: at(x, jnp.zeros(0))[0], with_pdf)

    def quantiles(self, levels: Array) -> Array:
        """The x below which these shares of the mass lie: a guess from `rough`, then Newton's method."""
        grid, tails, rough, target = self.grid, self.tails, self.rough, levels * self.total
        edges, i = frozen(grid.parts()), panels.locate(rough, target)
        share = xp.clip(safe_divide(target - rough[i], rough[i + 1] - rough[i]), 0, 1)
        x = frozen(panels.between(edges[i], edges[i + 1], grid.pivots[i // grid.order], share)[0])
        lo, hi = edges[xp.maximum(i - 1, 0)], edges[xp.minimum(i + 2, edges.size - 1)]

        def newton(_: Index, x: Array) -> Array:
            cdf, pdf = self.with_pdf(x := frozen(x))
            step = safe_divide(target - cdf, frozen(pdf))
            return frozen(xp.clip(x + step, lo, hi)) + (step - frozen(step))

        x = xp.fori_loop(0, _NEWTON_STEPS, newton, x)
        if tails is not None:
            for side, outward in enumerate((target, (1 - levels) * self.total)):
                in_gap = (outward < self.lumps[side]) & (tails.gaps[side] != 0)
                # The derivative of their quotient would square the lump, which can underflow.
                part, whole = (safe_log(xp.where(in_gap, mass, 1.0)) for mass in (outward, self.lumps[side]))
                gap = INWARD[side] * tails.gaps[side]
                x = xp.where(in_gap, (tails.edges[side] - gap) + gap * xp.exp((part - whole) / tails.powers[side]), x)
        return x
