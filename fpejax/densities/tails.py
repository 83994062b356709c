"""The power law at a singular end of a density, or far out in its tail, where no quadrature can reach."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Pair, Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.panels import Panels


class Tails(NamedTuple):
    """Between each outer edge and a singular end, `gaps` further out, p ∝ y^(ν-1) at the distance y from the end.

    At a small ν much of the mass is there, nearer to the end than floating point can tell. Other ends have no gap.

    A negative gap and ν stand for a tail that runs on past the edge, with y the distance from the centre.
    """

    edges: Pair
    gaps: Pair
    powers: Pair  # ν

    @classmethod
    def with_far(cls, near: "Tails | None", grid: Panels, index: Scalar) -> "Tails":
        """`near`, and p ∝ y^(-1-index) beyond the open ends of the panels."""
        edges = grid.edges[ENDS]
        far = cls(edges, frozen(-jnp.abs(edges - grid.pivots[ENDS])), jnp.full(2, -index))
        return choose(grid.open_ends, far, near or cls(edges, jnp.zeros(2), jnp.ones(2)))

    def share(self, x: Array, side: int) -> Array:
        """y / gap at one end, which is below 1 inside the gap and negative beyond the end."""
        gap = INWARD[side] * self.gaps[side]
        return safe_divide(x - (self.edges[side] - gap), gap, -1.0)

    def anchors(self, otherwise: Array) -> Pair:
        """The edges that have a gap, and a harmless point for the others."""
        return xp.where(self.gaps != 0, self.edges, frozen(otherwise))

    def continued(self, x: Array) -> Array:
        """ln p(x) less ln p at the nearest point between the edges."""
        right = x > self.edges[1]
        share, power = (
            xp.where(right, self.share(x, 1), self.share(x, 0)),
            xp.where(right, self.powers[1], self.powers[0]),
        )
        beyond = xp.where((share == 0) & (power <= 1), xp.where(power < 1, np.inf, 0.0), -np.inf)
        in_gap = xp.where(share > 0, (power - 1) * xp.log(xp.where(share > 0, share, 1.0)), beyond)
        return xp.where((x < self.edges[0]) | right, in_gap, 0.0)


class Atoms(NamedTuple):
    """A quadrature: the point x has the mass weight·p(anchor), and there ln p = ln p(anchor) - (ν - 1)·depth.

    An atom is its own anchor, except in the gap at a singular end.
    """

    x: Float[Array, " atoms"]
    weights: Float[Array, " atoms"]
    anchors: Float[Array, " atoms"]
    depths: Float[Array, " atoms"]

    def by_side(self, pair: Pair) -> Float[Array, " atoms"]:
        """For each atom, the value of the end that is on its side."""
        return jnp.where(jnp.arange(self.x.size) < self.x.size // 2, pair[0], pair[1])

    def fall(self, tails: Tails | None) -> Float[Array, " atoms"]:
        """ln p(anchor) - ln p(x)."""
        if tails is None:
            return jnp.zeros_like(self.x)
        return self.by_side(tails.powers - 1) * self.depths


def in_gaps(tails: Tails, lumps: Pair, x: Array) -> Array:
    """The mass below x, of the `lumps` that lie in the two gaps."""

    def outer(side: int) -> Array:
        share, far = tails.share(x, side), tails.gaps[side] < 0
        inside = xp.where(far, (share > 1) & (share < np.inf), (share > 0) & (share < 1))
        whole = xp.where(far, share <= 1, share > 0)
        return xp.where(inside, xp.where(inside, share, 1.0) ** tails.powers[side], whole)

    return lumps[0] * outer(0) + lumps[1] * (1 - outer(1))
