"""A density known by its logarithm at the nodes of a mesh, as a stationary one is."""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Pair, Scalar, tiny
from fpejax.densities.base import Density
from fpejax.densities.cumulative import Cumulative
from fpejax.densities.grid import wrap
from fpejax.densities.tails import Tails, in_gaps
from fpejax.numerics import bases, panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import Panels, clamp

SLOWEST_TAIL = 0.04  # a tail x^(-1-s) with a smaller s cannot be told from 1/(x ln x), which has no finite mass
_FAINT_TAIL = 1e-30  # of the mass, in an e-fold of the distance at an outer node. A tail with less just ends
_DECADE = 10  # the power of a tail is read over this ratio of distances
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
    mass: Scalar | None = None  # if it is not one

    def normalised(self) -> "TableDensity":
        """The density scaled to its `mass`. The largest of `logs` must be of a size whose exponential exists."""
        return self._replaced({"log_norm": self.log_norm + xp.log(self._mass() / self._total())})

    def _total(self) -> Scalar:
        return xp.ones(()) if self.mass is None else self.mass

    def continued(self) -> "TableDensity":
        """The density with a power law beyond each open end whose tail is so heavy that it holds mass there."""
        distances, indices, _ = self.far_tails()
        masses = xp.exp(self.at_nodes()[ENDS]) * distances / self._mass()
        heavy = frozen(self.open_ends & (indices > SLOWEST_TAIL) & (masses > _FAINT_TAIL))
        tails = self.tails
        gaps, powers = xp.where(heavy, -distances, tails.gaps), xp.where(heavy, -indices, tails.powers)
        return eqx.tree_at(lambda density: density.tails, self, Tails(tails.edges, gaps, powers))

    def far_tails(self) -> tuple[Pair, Pair, Pair]:
        """For p ∝ y^(-1-s) at the outer nodes: their distance y from the middle one, s, and |ds/d ln y|."""
        x, logs = frozen(self.nodes - self.nodes[self.nodes.size // 2]), self.logs
        inner = panels.locate(x, x[ENDS] / np.array([[_DECADE], [_DECADE**2]]))
        places = xp.concatenate([xp.array([[0, x.size - 1]]), inner])
        spans = -xp.diff(xp.log(xp.abs(x[places]) + tiny()), axis=0)
        indices = safe_divide(xp.diff(logs[places], axis=0), spans) - 1
        return xp.abs(x[ENDS]), indices[0], frozen(safe_divide(xp.abs(indices[0] - indices[1]), spans[0]))

    def _mass(self) -> Scalar:
        return self._from_first_node(self.nodes[-1]) + self.lumps().sum()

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
        return self._from_first_node(x) + in_gaps(self.tails, self.lumps(), x)

    def _from_first_node(self, x: Array) -> Array:
        mesh, inside, (shares, _) = Mesh(self.nodes, self.spacing, sampled=False), clamp(x, self.nodes), bases.gauss(2)

        def masses(i: Array, s: Array | float) -> Array:
            """Those of the first share s of some cells."""
            points = [(s * share, mesh.position(i, s * share)) for share in shares]
            logs = [self._in_cell(mesh, i, at, x) + at * mesh.growth[i] for at, x in points]
            return (xp.exp(logs[0]) + xp.exp(logs[1])) * s * mesh.lengths[i] * self.spacing[i] / 2

        i, s = mesh.place(inside)
        return running_sum(xp.append(0.0, masses(xp.arange(mesh.cells), 1.0)))[i] + masses(i, s)

    def lumps(self) -> Pair:
        """The mass beyond each outer node."""
        return xp.exp(self.at_nodes()[ENDS]) * self.tails.gaps / self.tails.powers

    @property
    def _light(self) -> bool:
        return True

    def _cumulative(self) -> Cumulative:
        return Cumulative.known(self._cdf, self._pdf, self._panels(), self.tails, self._mass())

    def _panels(self) -> Panels:
        return panels.plain(self.nodes, self.open_ends, order=2)

    def _tails(self) -> Tails:
        edges, gaps, powers = self.tails
        return Tails(edges, xp.where(gaps < 0, 0.0, gaps), xp.where(gaps < 0, 1.0, powers))

    def _outer_tails(self) -> Tails:
        return self.tails

    def _tail_index(self) -> Scalar:
        return xp.min(xp.where(self.tails.gaps < 0, -self.tails.powers, np.inf), axis=-1)

    def _beyond_panels(self, index: Scalar) -> Scalar:
        outer = xp.exp(self.logs[..., ENDS] - self.log_norm[..., None])
        return xp.sum(xp.where(self.tails.gaps < 0, outer * self.tails.gaps / self.tails.powers, 0.0), axis=-1)
