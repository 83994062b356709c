"""Nodes on a line, with a coordinate ξ in which power laws are exponentials.

    dx/dξ = ρ(x),    with ρ linear in each cell

Where ρ is the distance from a point, ξ is its logarithm; where ρ is constant, ξ is x.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.host import traced_once, xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, eps
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide

# Their type is the same in both precisions. JAX fails on an array that it has met as another type.
ENDS = np.array([0, -1], np.int32)
INWARD = np.array([1, -1], np.int32)

_EVEN = 1e-12  # a cell with less growth is taken for even, since its coordinate would be 0/0


class Mesh(eqx.Module):
    """`spacing` is ρ at the nodes. `gaps` run from the outer nodes to singular ends, and are 0 at other ends."""

    nodes: Float[Array, " nodes"]
    spacing: Float[Array, " nodes"]
    gaps: Pair
    growth: Float[Array, " cells"]  # the rise of ln ρ across each cell
    lengths: Float[Array, " cells"]  # of the cells, in ξ
    points: Float[
        Array, " points"
    ]  # where a model is evaluated: the nodes, then the first and the second Gauss point of each cell
    stretches: tuple[Float[Array, " cells"], ...]  # `stretch` at those two

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__  # Equinox would make a pytree of a method at each call

    def __init__(
        self,
        nodes: Float[Array, " nodes"],
        spacing: Float[Array, " nodes"] | None = None,
        gaps: Pair | None = None,
        sampled: bool = True,
    ) -> None:
        """A mesh that is not `sampled` has no Gauss points, which a density does not need."""
        self.nodes = nodes
        self.spacing = xp.ones_like(nodes) if spacing is None else spacing
        self.gaps = xp.zeros(2) if gaps is None else gaps
        self.growth = frozen(xp.log(self.spacing[1:] / self.spacing[:-1]))
        self.lengths = xp.diff(nodes) / (self.spacing[:-1] * _relative_rise(self.growth))
        if not sampled:
            self.points, self.stretches = nodes, ()
            return
        inner = _between(nodes[:-1], nodes[1:], self.growth, (0.5 + np.array([[-1], [1]]) / np.sqrt(12)))
        self.points = xp.concatenate([nodes, inner.ravel()])
        self.stretches = tuple(self.stretch(inner))

    @property
    def cells(self) -> int:
        return self.nodes.shape[-1] - 1

    def parts(self, values: Array) -> list[Array]:
        """Values at `points`, on the last axis: those at the nodes, at the first Gauss points and at the second."""
        return xp.split(values, [self.cells + 1, 2 * self.cells + 1], axis=-1)

    def stretch(self, x: Array) -> Array:
        """dx/ds at a point of each cell, where s runs from 0 to 1 across the cell, evenly in ξ."""
        before, after = x - self.nodes[:-1], self.nodes[1:] - x
        share = safe_divide(before, before + after), safe_divide(after, before + after)
        return (share[0] * self.spacing[1:] + share[1] * self.spacing[:-1]) * self.lengths

    def volumes(self) -> Float[Array, " nodes"]:
        """The width that each node stands for: the weights of the trapezoidal rule in ξ."""
        return self.spacing * (xp.append(self.lengths, 0.0) + xp.append(0.0, self.lengths)) / 2

    def position(self, cell: Array, s: ArrayLike) -> Array:
        """x at the share s of a cell."""
        return _between(self.nodes[cell], self.nodes[cell + 1], self.growth[cell], s)

    def place(self, x: Array) -> tuple[Array, Array]:
        """The cell and the share s of a point between the outer nodes."""
        cell = panels.locate(self.nodes, x)
        return cell, self.share(cell, x)

    def share(self, cell: Array, x: Array) -> Array:
        """The s of a point in the coordinate of a cell, which runs on smoothly beyond that cell."""
        left, right = self.nodes[cell], self.nodes[cell + 1]
        return curved_share(safe_divide(x - left, right - left), self.growth[cell])

    def halved(self) -> "Mesh":
        """The mesh with a node in the middle of each cell."""

        def interleaved(at_nodes: Array, between: Array) -> Array:
            return xp.append(xp.stack([at_nodes[:-1], between], axis=1).ravel(), at_nodes[-1])

        middles = _between(self.nodes[:-1], self.nodes[1:], self.growth, 0.5)
        spacing = interleaved(self.spacing, self.spacing[:-1] * xp.exp(self.growth / 2))
        return Mesh(interleaved(self.nodes, middles), spacing, self.gaps)

    def following(self, ends: Pair) -> "Mesh":
        """The same mesh, which in a derivative moves as `ends` do."""
        nodes, moves = frozen(self.nodes), ends - frozen(ends)
        shares = xp.stack([nodes[-1] - nodes, nodes - nodes[0]]) / (nodes[-1] - nodes[0])
        return Mesh(nodes + moves[0] * shares[0] + moves[1] * shares[1], *frozen((self.spacing, self.gaps)))


def curved_share(linear: Array, growth: Array) -> Array:
    """The s of a point that lies the share `linear` of the way across a cell in x."""
    even, rise = xp.abs(growth) < _EVEN, xp.maximum(linear * xp.expm1(growth), eps() - 1)
    return xp.where(even, linear, xp.log1p(rise) / xp.where(even, 1.0, growth))


def _relative_rise(growth: Array) -> Array:
    """(exp(g) - 1) / g."""
    return safe_divide(xp.expm1(growth), growth, 1.0)


@traced_once
def _between(left: Array, right: Array, growth: Array, s: ArrayLike) -> Array:
    # Measured from the side where ρ is small, since a singular end there needs every digit.
    rises, size = growth >= 0, xp.abs(growth)
    s = xp.where(rises, s, 1 - s)
    way = (right - left) * s * _relative_rise(size * s) / _relative_rise(size)
    return xp.where(rises, left + way, right - way)
