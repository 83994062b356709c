"""Placing nodes by equidistribution: a monitor says how much each old cell needs, and new cells share that evenly."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flags, Pair, Scalar, eps, tiny
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.planning.support import probes

ROUNDINGS = 64  # the least width of a cell, in steps between floating-point numbers, so that it can still be cut
UNSTRETCHED = 1e8  # a width of this many times the range leaves x unstretched, since 1 + 1e-16 rounds to 1
_CAPPINGS = 3  # capping the need of narrow cells lowers the total, and so the cap, which is therefore repeated


def least_length() -> float:
    """A floor for lengths, whose square is still a normal number."""
    return tiny() ** 0.4


class Scale(NamedTuple):
    """The length ρ over which things change at x: `width` at the centre, and the distance from it or from a pole."""

    center: Scalar
    width: Scalar
    poles: Pair  # the singular ends, or infinities

    @classmethod
    def of(cls, support: Support, center: Scalar, width: Scalar) -> "Scale":
        ends = xp.stack([support.lo, support.hi])
        singular = xp.stack([support.first, support.last]) != ends
        return cls(center, width, xp.where(singular, ends, -INWARD * np.inf))

    def mesh(self, nodes: Float[Array, " nodes"], reached: Flags, sampled: bool = True) -> Mesh:
        """A mesh on these nodes. `reached` tells whether each outer node stands for an end of the support."""
        from_center = xp.hypot(nodes - self.center, self.width)
        inverse = 1 / from_center + 1 / (nodes - self.poles[0]) + 1 / (self.poles[1] - nodes)
        gaps = xp.where(reached & xp.isfinite(self.poles), INWARD * (nodes[ENDS] - self.poles), 0.0)
        return Mesh(nodes, 1 / inverse, gaps, sampled)

    def everywhere(self, first: Scalar, last: Scalar) -> Mesh:
        """A fine mesh, with many empty cells, on which a first monitor can be given."""
        return self.mesh(probes(xp.clip(self.center, first, last), first, last), xp.ones(2, bool), sampled=False)


def equidistributed(
    mesh: Mesh, need: Float[Array, " cells"], cells: int, ends: Pair | None = None
) -> Float[Array, " nodes"]:
    """Nodes with equal need between them, over the whole mesh or only between `ends`."""
    x = mesh.nodes
    bounds = xp.stack([0.0, mesh.cells]) if ends is None else xp.add(*mesh.place(ends))  # counted in cells
    ends = x[ENDS] if ends is None else ends
    # The part of each cell that is kept, as shares of it.
    start, stop = (xp.clip(bound - np.arange(mesh.cells), 0, 1) for bound in bounds)
    rounding = ROUNDINGS * eps() * (xp.abs(x) + mesh.spacing) + least_length()
    densest = mesh.spacing / rounding  # the most new cells in a unit of ξ
    room = mesh.lengths * xp.minimum(densest[:-1], densest[1:]) * (stop - start)
    need = xp.where(stop > start, need, 0.0) * (stop - start)
    for _ in range(_CAPPINGS):
        need = xp.minimum(need, room * need.sum() / cells)
    total = layout.running_sum(xp.append(0.0, need))
    targets = total[-1] * (np.arange(1, cells) / cells)
    i = panels.locate(total, targets)
    share = xp.clip(safe_divide(targets - total[i], need[i]), 0, 1)
    return xp.concatenate([ends[:1], mesh.position(i, start[i] + share * (stop - start)[i]), ends[1:]])


def smoothed(need: Float[Array, " cells"]) -> Float[Array, " cells"]:
    padded = xp.pad(need, 1, "edge")
    return (padded[:-2] + 2 * need + padded[2:]) / 4


def rounding_gap(ends: Pair, length: Scalar | Pair) -> Pair:
    """How near a mesh may come to a singular end away from zero: rounding and the neglected part then err alike."""
    return xp.sqrt(eps() * xp.abs(ends)) * xp.sqrt(length)
