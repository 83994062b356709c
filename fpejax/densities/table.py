"""A density known by its logarithm at the nodes of a mesh, as a stationary one is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax.densities.base import Density, Tails, clamp
from fpejax.densities.grid import wrap
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import Panels

_MOST_BULGE = 0.05  # more than the curvature of ln p across any cell that resolves it


class TableDensity(Density):
    """ln p is the cubic, in the coordinate of the mesh, through the `logs` at the four nearest nodes.

    At an absorbing wall p falls to zero, so there the table holds ln(p/y), with y the distance from the wall.
    """

    nodes: Array
    spacing: Array
    logs: Array
    open_ends: Array
    absorbing: Array
    tails: Tails
    periodic: bool = eqx.field(static=True)

    def normalised(self) -> "TableDensity":
        """The density with a mass of one. The largest of `logs` must be of a size whose exponential exists."""
        mesh, cells = Mesh(self.nodes, self.spacing), np.arange(self.nodes.size - 1)
        x = mesh.split(mesh.points)[1]
        logs = jax.vmap(jax.vmap(self._in_cell, (None, 0, None, 0)), (None, None, 0, 0))(
            mesh, cells, panels.gauss(2)[0], x
        )
        lumps = jnp.exp(self.at_nodes()[ENDS]) * self.tails.gaps / self.tails.powers
        return self._replaced({"logs": self.logs - jnp.log(jnp.sum(jnp.exp(logs) * mesh.stretch(x)) / 2 + lumps.sum())})

    def at_nodes(self) -> Array:
        """ln p at the nodes."""
        return self.logs + jax.vmap(self._towards_walls)(self.nodes)

    def _towards_walls(self, x: Array) -> Array:
        return jnp.sum(safe_log(jnp.where(self.absorbing, jnp.stack([x - self.nodes[0], self.nodes[-1] - x]), 1.0)))

    def _in_cell(self, mesh: Mesh, i: Array, s: Array, x: Array) -> Array:
        first = jnp.clip(i - 1, 0, mesh.cells - 3)
        a, b, c = mesh.lengths[first + np.arange(3)]
        knots = jnp.stack([0 * a, a, a + b, a + b + c])
        at, cubic = knots[i - first] + s * mesh.lengths[i], self.logs[first + np.arange(4)] - self.logs[i]
        for order in (1, 2, 3):  # Neville's scheme
            share = safe_divide(at - knots[:-order], knots[order:] - knots[:-order])
            cubic = cubic[:-1] + share * (cubic[1:] - cubic[:-1])
        # Beside a jump the cubic overshoots, and the chord serves.
        rise = self.logs[i + 1] - self.logs[i]
        tame = jnp.abs(cubic[0] - s * rise) < s * (1 - s) * (jnp.abs(rise) + _MOST_BULGE) + 1e-6
        return self.logs[i] + jnp.where(tame, cubic[0], s * rise) + self._towards_walls(x)

    def _logpdf(self, x: Array) -> Array:
        x = wrap(x, self.nodes[0], self.nodes[-1]) if self.periodic else x
        mesh, inside = Mesh(self.nodes, self.spacing), clamp(x, self.nodes)
        return self._in_cell(mesh, *mesh.place(inside), inside) + self.tails.continued(x)

    def _panels(self) -> Panels:
        return panels.plain(self.nodes, self.open_ends, order=2)

    def _tails(self) -> Tails:
        return self.tails
