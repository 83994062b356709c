"""A density known by its logarithm at the nodes of a mesh, as a stationary one is."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flags, Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.cumulative import Cumulative
from fpejax.densities.grid import wrap
from fpejax.densities.tails import Tails, in_gaps
from fpejax.numerics import bases, panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import Panels, clamp

_MOST_BULGE = 0.05  # more than the curvature of ln p across any cell that resolves it
_BULGE_SLACK = 1e-6  # for rounding, beside a node, where that bound vanishes


class TableDensity(Density):
    """ln p + `log_norm` is the cubic, in the coordinate of its cell, through the `logs` at the four nearest nodes.

    At an absorbing wall p falls to zero, so there the table holds ln(p/y), with y the distance from the wall.
    """

    nodes: Float[Array, " nodes"]
    spacing: Float[Array, " nodes"]
    logs: Float[Array, " nodes"]
    log_norm: Scalar
    open_ends: Flags
    absorbing: Flags
    tails: Tails
    periodic: bool = eqx.field(static=True)

    def normalised(self) -> "TableDensity":
        """The density with a mass of one. The largest of `logs` must be of a size whose exponential exists."""
        return self._replaced({"log_norm": self.log_norm + xp.log(self._cdf(self.nodes[-1] + 2 * self.tails.gaps[1]))})

    def at_nodes(self) -> Array:
        """ln p at the nodes."""
        return self.logs - self.log_norm + self._towards_walls(self.nodes)

    def _towards_walls(self, x: Array) -> Array:
        left, right = (
            xp.where(self.absorbing[0], x - self.nodes[0], 1.0),
            xp.where(self.absorbing[1], self.nodes[-1] - x, 1.0),
        )
        return safe_log(left) + safe_log(right)

    def _in_cell(self, mesh: Mesh, i: Array, s: Array, x: Array) -> Array:
        first = xp.clip(i - 1, 0, mesh.cells - 3)
        four = xp.stack([first + k for k in range(4)])
        knots, cubic = mesh.share(i, self.nodes[four]), self.logs[four] - self.logs[i]
        for order in (1, 2, 3):  # Neville's scheme
            share = safe_divide(s - knots[:-order], knots[order:] - knots[:-order])
            cubic = cubic[:-1] + share * (cubic[1:] - cubic[:-1])
        # Beside a jump the cubic overshoots, and the chord serves.
        rise = self.logs[i + 1] - self.logs[i]
        tame = xp.abs(cubic[0] - s * rise) < s * (1 - s) * (xp.abs(rise) + _MOST_BULGE) + _BULGE_SLACK
        return self.logs[i] - self.log_norm + xp.where(tame, cubic[0], s * rise) + self._towards_walls(x)

    def _logpdf(self, x: Array) -> Array:
        x = wrap(x, self.nodes[0], self.nodes[-1]) if self.periodic else x
        mesh, inside = Mesh(self.nodes, self.spacing, sampled=False), clamp(x, self.nodes)
        return self._in_cell(mesh, *mesh.place(inside), inside) + self.tails.continued(x)

    def _pdf(self, x: Array) -> Array:
        return xp.exp(self._logpdf(x))

    def _cdf(self, x: Array) -> Array:
        mesh, inside, (shares, _) = Mesh(self.nodes, self.spacing, sampled=False), clamp(x, self.nodes), bases.gauss(2)

        def masses(i: Array, s: Array | float) -> Array:
            """Those of the first share s of some cells."""
            points = [(s * share, mesh.position(i, s * share)) for share in shares]
            logs = [self._in_cell(mesh, i, at, x) + at * mesh.growth[i] for at, x in points]
            return (xp.exp(logs[0]) + xp.exp(logs[1])) * s * mesh.lengths[i] * self.spacing[i] / 2

        i, s = mesh.place(inside)
        below = running_sum(xp.append(0.0, masses(xp.arange(mesh.cells), 1.0)))[i] + masses(i, s)
        return below + in_gaps(self.tails, self.lumps(), x)

    def lumps(self) -> Pair:
        """The mass in the gap at each end."""
        return xp.exp(self.at_nodes()[ENDS]) * self.tails.gaps / self.tails.powers

    @property
    def _light(self) -> bool:
        return True

    def _cumulative(self) -> Cumulative:
        return Cumulative.known(self._cdf, self._pdf, self._panels(), self.tails)

    def _panels(self) -> Panels:
        return panels.plain(self.nodes, self.open_ends, order=2)

    def _tails(self) -> Tails:
        return self.tails
