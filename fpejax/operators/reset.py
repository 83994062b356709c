"""Walls that put back what they absorb."""

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses, Operator, SolveStage, Stage
from fpejax.operators.chain import Chain
from fpejax.operators.outline import faces_of
from fpejax.operators.table import Table


class Reset(Operator):
    """`chain`, whose losses come back at once, shared out as `source` is."""

    chain: Chain
    source: Masses

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        change = self.chain.apply(t, masses)
        return change - change.sum() * self.source

    def implicit(self, h: Scalar) -> SolveStage:
        resolve = self.chain.resolvent(h)
        returned = resolve(self.source)
        return lambda t, before: self._put_back(t, resolve(self.chain.weighed(before)), returned)

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self._put_back(t, masses, self.source)

    def _put_back(self, t: Scalar, masses: Masses, returned: Masses) -> Stage:
        """`returned` is what becomes of a unit that comes back. Some of it may be absorbed again."""
        times = self.chain.collect(t, masses).drained / self.chain.collect(t, returned).masses.sum()
        stage = self.chain.collect(t, masses + times * returned)
        return stage._replace(drained=xp.zeros_like(stage.drained))


def with_reset(chain: Chain, mesh: Mesh, table: Table) -> Operator:
    """The chain, with the reset of the table that it was made from, if there is one."""
    if table.reset is None:
        return chain
    return Reset(chain, (xp.vmap(_spread, (0, None)) if table.reset.ndim else _spread)(table.reset, mesh.nodes))


def _spread(x0: Scalar, nodes: Float[Array, " nodes"]) -> Masses:
    """Positive masses on three nodes, as a steady source needs, that have the mean x0 and are smooth in it."""
    faces = faces_of(nodes)
    i = panels.locate(faces, x0)
    below, above = faces[i], faces[i + 1]
    s = (x0 - below) / (above - below)
    s += frozen(xp.clip(s, 0, 1) - s)
    # The masses of a point on the face below, and of one on the face above, are blended with those at the middle.
    before, here, after = (nodes[xp.clip(i + k, 0, nodes.size - 1)] for k in (-1, 0, 1))
    offset = (below + above) / 2 - here
    lean = xp.stack([safe_divide(offset, before - here), safe_divide(offset, after - here)])
    lean = xp.where(lean > 0, lean, 0.0) * 2 * s * (1 - s)
    sides = xp.stack([(1 - s) ** 2 / 2 * (i > 0), s**2 / 2 * (i < nodes.size - 1)]) + lean
    index = xp.arange(nodes.size) - i
    return (index == -1) * sides[0] + (index == 0) * (1 - sides.sum()) + (index == 1) * sides[1]
