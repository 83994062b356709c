"""What a survey saw, and the meshes that it calls for."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.types import Flags, Pair, Scalar, tiny
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import Mesh
from fpejax.operators.cells import PerCell
from fpejax.planning.kinks import Importance
from fpejax.planning.placing import Scale, equidistributed, smoothed
from fpejax.planning.plans import Coverage
from fpejax.stepping.timeline import Times

_TAIL_SHARE = 0.007  # nodes for each e-fold of a tail, against 1 for the bulk; ln p needs them
_EVEN_SHARE = 0.1  # of the nodes, spread evenly in ξ, for the gaps between peaks and the way to a singular end
_TRAVEL_SHARE = 0.35  # nodes for each width that a peak travels, against about 2 for the peak itself
_MOST_TRAVEL = 8  # times the nodes that all else gets
_VARIANCE_TAIL = 1e-3  # the weight of a tail of the variance against one of the mass: it is followed less deep

BySnapshot: TypeAlias = Float[Array, "nodes snapshots"]


def monitor(tail_mass: Array) -> Array:
    """M = m^(1/4) + share·ln m, for the mass m beyond x. Nodes are placed at equal steps of M."""
    return xp.sqrt(xp.sqrt(tail_mass)) + _TAIL_SHARE * xp.log(tail_mass)


class Survey(NamedTuple):
    """What a rough run saw. `below` and `above` are the masses on each side of each node."""

    support: Support
    scale: Scale
    absorbing: Flags
    mesh: Mesh
    reached: Flags  # whether each outer node stands for an end of the support
    masses: BySnapshot
    below: BySnapshot
    above: BySnapshot
    times: Float[Array, " snapshots"]
    weights: Float[Array, " snapshots"]  # how much each snapshot matters
    travel: PerCell  # about how many of its own widths a peak moves in each cell
    nearest: Pair  # the points up to which a mesh must approach the singular ends
    lump_errors: Pair  # the share by which the mass nearer to them may be wrong

    @property
    def open_ends(self) -> Flags:
        return xp.isinf(xp.stack([self.support.lo, self.support.hi]))

    def variation(self, measure: Callable[[Array], Array], tail: float) -> PerCell:
        """How far `measure` of the smaller tail moves across each cell, in the snapshot where it moves most."""
        smaller = measure(xp.maximum(xp.minimum(self.below, self.above), tail))
        signed = xp.where(self.below < self.above, 1, -1) * (smaller - measure(xp.array(0.5)))
        return xp.max(self.weights * xp.abs(xp.diff(signed, axis=0)), axis=1)

    def tails_at(self, ts: Times, x: Float[Array, " points"]) -> Float[Array, "times points"]:
        """The smaller tail at each time and point: the most that it is at the nodes and the snapshots around them."""
        cell, step = panels.locate(self.mesh.nodes, x), panels.locate(self.times, ts)[:, None]
        below, above = (
            xp.maximum(tail[i, step], tail[i, step + 1]) for tail, i in ((self.below, cell + 1), (self.above, cell))
        )
        return xp.minimum(below, above)

    def span(self, tail: float) -> Int[Array, "2"]:
        """The indices of the nodes beyond which less than `tail` of the mass ever lies."""
        first = xp.sum(self.below.max(axis=1) <= tail) - 1
        last = self.mesh.nodes.size - xp.sum(self.above.max(axis=1) <= tail)
        return xp.clip(xp.stack([first, last]), 0, self.mesh.cells)

    def reaches(self, tail: float) -> Flags:
        """Whether a grid over `span(tail)` meets each end of the support."""
        return self.reached & (self.span(tail) == np.array([0, self.mesh.cells]))

    def laid(self, cells: int, tail: float, extra: PerCell | float = 0.0, floor: float = 0.0) -> tuple[Mesh, Scalar]:
        """A mesh that shares the work evenly, and how uneven the survey's own was. The monitor stops at `floor`."""
        old, reached = self.mesh, self.reaches(tail)
        ends = xp.where(reached, self.nearest, old.nodes[self.span(tail)])
        kept = (old.nodes[1:] > ends[0]) & (old.nodes[:-1] < ends[1])
        need = xp.where(kept, smoothed(self.variation(monitor, max(tail, floor))), 0.0)
        lengths, extra = xp.where(kept, old.lengths, 0.0), xp.where(kept, extra, 0.0)
        total = xp.maximum(need.sum(), 1.0)
        need += extra * xp.minimum(1.0, safe_divide(_MOST_TRAVEL * total, extra.sum()))
        need += _EVEN_SHARE * xp.maximum(need.sum(), 1.0) * lengths / lengths.sum()
        return self.scale.mesh(equidistributed(old, need, cells, ends), reached), need.max() / need.mean()

    def coverage(self, reached: Flags) -> Coverage:
        """That of a grid which meets these ends of the support."""
        ends, singular = xp.stack([self.support.lo, self.support.hi]), xp.isfinite(self.scale.poles)
        return Coverage(ends, reached, singular, self.absorbing, self.open_ends, self.lump_errors)


@light_stage
def working_mesh(seen: Survey, *, cells: int, tail: float) -> tuple[Mesh, Coverage, Importance]:
    """The mesh for a real run that leaves out the mass `tail`, what it covers, and where kinks matter.

    It follows the tails of the variance as well as those of the mass, and the path of a narrow peak.
    """
    nodes = seen.mesh.nodes
    median = nodes[xp.argmax(seen.below >= 0.5, axis=0)]
    spread = xp.softmax(safe_log(seen.masses) + 2 * xp.log(xp.abs(nodes[:, None] - median) + tiny()), axis=0)
    # The rough run overstates a tail, so that of the variance is taken to fall at least as the cube root of the mass's.
    below, above = (
        xp.maximum(
            mass, xp.minimum(_VARIANCE_TAIL * layout.running_sum(spread, reverse), _VARIANCE_TAIL * xp.cbrt(mass))
        )
        for mass, reverse in ((seen.below, False), (seen.above, True))
    )
    widened = seen._replace(
        below=xp.where(seen.open_ends[0], below, seen.below), above=xp.where(seen.open_ends[1], above, seen.above)
    )
    mesh, _ = widened.laid(cells, tail, _TRAVEL_SHARE * smoothed(seen.travel))
    # Whatever passes on its way to an absorbing wall matters, however little it is.
    tails = xp.minimum(xp.where(seen.absorbing[0], 1.0, seen.below), xp.where(seen.absorbing[1], 1.0, seen.above))
    weight = xp.sqrt(tails.max(axis=1))
    weight = xp.maximum(weight, xp.maximum(xp.append(weight[1:], 0), xp.append(0, weight[:-1])))
    return mesh, seen.coverage(widened.reaches(tail)), Importance(nodes, weight, seen.absorbing)
