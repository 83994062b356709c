"""Placing nodes by equidistribution: a monitor says how much each old cell needs, and new cells share that evenly."""

from typing import NamedTuple

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.types import eps, tiny
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.planning.support import probes

_ROUNDINGS = 64  # the least width of a cell, in steps between floating-point numbers


class Scale(NamedTuple):
    """The length ρ over which things change at x: `width` at the centre, and the distance from it or from a pole."""

    center: Array
    width: Array
    poles: Array  # the singular ends, or infinities

    @classmethod
    def of(cls, support: Support, center: Array, width: Array) -> "Scale":
        ends = xp.stack([support.lo, support.hi])
        singular = xp.stack([support.first, support.last]) != ends
        return cls(center, width, xp.where(singular, ends, -INWARD * np.inf))

    def mesh(self, nodes: Array, reached: Array, sampled: bool = True) -> Mesh:
        """A mesh on these nodes. `reached` tells whether each outer node stands for an end of the support."""
        inverse = (
            1 / xp.hypot(nodes - self.center, self.width) + 1 / (nodes - self.poles[0]) + 1 / (self.poles[1] - nodes)
        )
        gaps = xp.where(reached & xp.isfinite(self.poles), INWARD * (nodes[ENDS] - self.poles), 0.0)
        return Mesh(nodes, 1 / inverse, gaps, sampled)

    def everywhere(self, first: Array, last: Array) -> Mesh:
        """A fine mesh, with many empty cells, on which a first monitor can be given."""
        return self.mesh(probes(xp.clip(self.center, first, last), first, last), xp.ones(2, bool), sampled=False)


def equidistributed(mesh: Mesh, need: Array, cells: int, ends: Array | None = None) -> Array:
    """Nodes with equal need between them, over the whole mesh or only between `ends`."""
    x, bounds = mesh.nodes, xp.stack([0.0, mesh.cells]) if ends is None else xp.add(*mesh.place(ends))
    ends = x[ENDS] if ends is None else ends
    # The part of each cell that is kept, as shares of it.
    start, stop = (xp.clip(bound - np.arange(mesh.cells), 0, 1) for bound in bounds)
    rounding = _ROUNDINGS * eps() * (xp.abs(x) + mesh.spacing) + tiny() ** 0.4
    room = mesh.lengths * xp.minimum((mesh.spacing / rounding)[:-1], (mesh.spacing / rounding)[1:]) * (stop - start)
    need = xp.where(stop > start, need, 0.0) * (stop - start)
    for _ in range(3):
        need = xp.minimum(need, room * need.sum() / cells)
    total = layout.running_sum(xp.append(0.0, need))
    targets = np.arange(1, cells) / cells * total[-1]
    i = panels.locate(total, targets)
    share = xp.clip(safe_divide(targets - total[i], need[i]), 0, 1)
    return xp.concatenate([ends[:1], mesh.position(i, start[i] + share * (stop - start)[i]), ends[1:]])


def smoothed(need: Array) -> Array:
    padded = xp.pad(need, 1, "edge")
    return (padded[:-2] + 2 * need + padded[2:]) / 4


def rounding_gap(ends: Array, length: Array) -> Array:
    """How near a mesh may come to a singular end away from zero: rounding and the neglected part then err alike."""
    return xp.sqrt(eps() * xp.abs(ends)) * xp.sqrt(length)
