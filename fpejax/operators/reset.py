"""Walls that put back what they absorb."""

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide
from fpejax.operators.base import Instant, Masses, SolveStage, Stage
from fpejax.operators.outline import faces_of


class Reset(Instant):
    """`inner`, whose losses at the walls come back at once, shared out as `source` is."""

    inner: Instant
    source: Masses

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        change, absorbed = change_and_outflow(self.inner, t, masses)
        return change + absorbed * self.source

    def weighed(self, masses: Masses) -> Masses:
        return self.inner.weighed(masses)

    def staged(self, h: Scalar) -> SolveStage:
        solve = self.inner.staged(h)
        returned = solve(h, self.source)
        return lambda t, r: _put_back(solve(t, r), returned)

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return _put_back(self.inner.collect(t, masses), self.inner.collect(t, self.source))


def _put_back(stage: Stage, returned: Stage) -> Stage:
    """`returned` is what becomes of a unit that comes back. Some of it may be absorbed again."""
    return stage.plus(stage.lost.sum() / returned.unabsorbed, returned).kept_in()


def change_and_outflow(operator: Instant, t: Scalar, masses: Masses) -> tuple[Masses, Scalar]:
    """L m, and the part of its loss that goes to the walls."""
    change, killing = operator.apply(t, masses), operator.collect(t, masses).reading.killing
    return change, -change.sum() - (0.0 if killing is None else killing)


def spread(x0: Scalar, nodes: Float[Array, " nodes"]) -> Masses:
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
