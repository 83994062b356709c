"""A rough first run that finds where the mass goes, so that a grid can be laid there.

It takes a few implicit Euler steps on a small mesh, moves the mesh to suit what it saw, and
repeats. Nothing in it is differentiated: a gradient is that of the real run on a fixed grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flags, Index, Scalar, by_precision, tiny
from fpejax.models.base import Model
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.base import Masses, Operator
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import Cells
from fpejax.operators.chain import discretise
from fpejax.operators.outline import Outline, carried, faces_of
from fpejax.operators.reset import with_reset
from fpejax.operators.table import Table, tabulate
from fpejax.planning.kinks import Importance
from fpejax.planning.placing import Scale, equidistributed, rounding_gap, smoothed
from fpejax.planning.plans import Coverage
from fpejax.planning.start import Start, locate_start
from fpejax.planning.support import walls_met
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline, wall_jumps

_CELLS = 128
_MOST_PASSES = 8
_EVEN = 4  # the search ends when no cell needs more than this many times the average
_TAIL_SHARE = 0.007  # nodes for each e-fold of a tail, against 1 for the bulk; ln p needs them
_EVEN_SHARE = 0.1  # of the nodes, spread evenly in ξ, for the gaps between peaks and the way to a singular end
_TRAVEL_SHARE = 0.35  # nodes for each width that a peak travels, against about 2 for the peak itself
_MOST_TRAVEL = 8  # times the nodes that all else gets


def monitor(tail_mass: Array) -> Array:
    """M = m^(1/4) + share·ln m, for the mass m beyond x. Nodes are placed at equal steps of M."""
    return xp.sqrt(xp.sqrt(tail_mass)) + _TAIL_SHARE * xp.log(tail_mass)


class Survey(NamedTuple):
    """What a rough run saw. `masses`, and the mass `below` and `above` each node, have the shape (nodes, snapshots)."""

    support: Support
    scale: Scale
    absorbing: Array
    mesh: Mesh
    reached: Array  # whether each outer node stands for an end of the support
    masses: Array
    below: Array
    above: Array
    times: Array
    weights: Array  # how much each snapshot matters
    travel: Array  # about how many of its own widths a peak moves in each cell
    nearest: Array  # the points up to which a mesh must approach the singular ends
    lump_errors: Array  # the share by which the mass nearer to them may be wrong

    @property
    def open_ends(self) -> Array:
        return xp.isinf(xp.stack([self.support.lo, self.support.hi]))

    def variation(self, measure: Callable[[Array], Array], tail: float) -> Array:
        """How far `measure` of the smaller tail moves across each cell, in the snapshot where it moves most."""
        smaller = measure(xp.maximum(xp.minimum(self.below, self.above), tail))
        signed = xp.where(self.below < self.above, 1, -1) * (smaller - measure(xp.array(0.5)))
        return xp.max(self.weights * xp.abs(xp.diff(signed, axis=0)), axis=1)

    def tails_at(self, ts: Array, x: Array) -> Array:
        """The smaller tail at each time and point: the most that it is at the nodes and the snapshots around them."""
        cell, step = panels.locate(self.mesh.nodes, x), panels.locate(self.times, ts)[:, None]
        below, above = (
            xp.maximum(tail[i, step], tail[i, step + 1]) for tail, i in ((self.below, cell + 1), (self.above, cell))
        )
        return xp.minimum(below, above)

    def span(self, tail: float) -> Array:
        """The indices of the nodes beyond which less than `tail` of the mass ever lies."""
        first = xp.sum(self.below.max(axis=1) <= tail) - 1
        last = self.mesh.nodes.size - xp.sum(self.above.max(axis=1) <= tail)
        return xp.clip(xp.stack([first, last]), 0, self.mesh.cells)

    def reaches(self, tail: float) -> Array:
        """Whether a grid over `span(tail)` meets each end of the support."""
        return self.reached & (self.span(tail) == np.array([0, self.mesh.cells]))

    def laid(self, cells: int, tail: float, extra: Array | float = 0.0, floor: float = 0.0) -> tuple[Mesh, Array]:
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


class RoughSteps(NamedTuple):
    """The steps of the rough run. Step k lies in `pieces[k]`, and takes the model at `times[rows[k]]`."""

    times: Array
    rows: Array
    pieces: Array
    lengths: Array
    weights: Array
    wait: Array
    outline: Outline
    jumps: Array | None


def glance(model: Model, last: Survey, plan: RoughSteps) -> tuple[Table, RoughSteps]:
    """The tables and the plan for a rough run on `last.mesh`."""
    return tabulate(model, plan.times, last.mesh.points), plan


def survey(problem: Problem, glance: Callable[..., tuple[Table, RoughSteps]] = glance) -> tuple[Survey, Start]:
    """Run the problem roughly, on meshes that close in on its mass."""
    start = locate_start(problem)
    timeline, support = frozen((problem.timeline, start.support))
    plan, blank = _prepare(
        timeline.bare(),
        start._replace(support=support, checks=[]),
        walls_met(problem.domain, support),
        np.bool_(problem.first_spread_row),
        wall_jumps(timeline),
    )

    def improve(fixed: tuple[Model, RoughSteps], state: tuple[Survey, Survey]) -> tuple[tuple[Survey, Survey], Array]:
        return _look(state[1], *glance(fixed[0], state[1], fixed[1]))

    return iterate(improve, (timeline.model, plan), (blank, blank), _MOST_PASSES)[0], start


@light_stage
def _prepare(
    timeline: Timeline, start: Start, absorbing: Array, from_point: Array, jumps: Array | None
) -> tuple[RoughSteps, Survey]:
    """Steps that start short after each jump, when the density moves fastest, and a mesh that covers every scale."""
    ts, edges, wait, support = timeline.ts, timeline.piece_edges(), timeline.first_wait, start.support
    spans = xp.diff(edges)
    each = int(np.clip(192 // timeline.piece_count, 1, 64 if timeline.piece_count == 1 else 12))
    shortest = xp.where(edges[:-1] == ts[0], xp.minimum(safe_divide(wait, spans, 1.0), 1.0) / 9, 1 / 32)
    stops = (edges[:-1, None] + spans[:, None] * shortest[:, None] ** np.linspace(0, 1, each)[::-1]).ravel()
    if not timeline.stepwise:
        stops = xp.sort(xp.concatenate([stops, timeline.samples(smooth=96)]))
    knots = xp.append(ts[0], stops)
    middles = (knots[:-1] + knots[1:]) / 2
    pieces = panels.locate(timeline.bounds, middles)
    times, rows = ((edges[:-1] + edges[1:]) / 2, pieces) if timeline.stepwise else (middles, xp.arange(middles.size))
    # A start from a point is sharpest before the first output, when its errors still count for little.
    weights = xp.where(from_point, xp.sqrt(xp.minimum(safe_divide(knots - ts[0], wait, 1.0), 1.0)), 1.0)
    plan = RoughSteps(times, rows, pieces, xp.diff(knots), weights, wait, start.outline, jumps)

    scale = Scale.of(support, start.center, start.width)
    wide = scale._replace(width=start.width / 16).everywhere(support.first, support.last)
    away = xp.abs(layout.running_sum(wide.lengths) - xp.sum(wide.lengths[: wide.cells // 2]))
    mesh = scale.mesh(equidistributed(wide, wide.lengths / (3 + away), _CELLS), xp.ones(2, bool))
    nothing = xp.zeros((_CELLS + 1, knots.size))
    return plan, Survey(
        support=support,
        scale=scale,
        absorbing=absorbing,
        mesh=mesh,
        reached=xp.ones(2, bool),
        masses=nothing,
        below=nothing,
        above=nothing,
        times=knots,
        weights=weights,
        travel=xp.zeros(_CELLS),
        nearest=mesh.nodes[ENDS],
        lump_errors=xp.zeros(2),
    )


@light_stage
def _look(last: Survey, tables: Table, plan: RoughSteps) -> tuple[tuple[Survey, Survey], Array]:
    """One rough run on `last.mesh`. Returns what it saw, the same with the next mesh, and whether that will do."""
    mesh, absorbing = last.mesh, last.absorbing
    tables = without_spikes(mesh, tables)
    cells = Cells.of(mesh, tables)
    operators = with_reset(discretise(mesh, tables, Walls(absorbing), cells).lumped(), mesh, tables)
    first = first_masses(last, plan)
    masses = xp.concatenate([first[None], plain_run(last, plan, first, operators)]).T
    peclet = xp.abs(cells.rise)[plan.rows].T
    below, above = _tails(last, masses)
    # The rough run smears a narrow peak widely, so only the middle of what it shows is on the true path.
    core = masses * xp.minimum(4 * xp.minimum(below, above), 1.0) ** 3
    seen = last._replace(
        masses=masses,
        below=below,
        above=above,
        travel=xp.max(plan.weights[1:] * xp.sqrt(peclet * (core[:-1, 1:] + core[1:, 1:]) / 2), axis=1),
        nearest=_nearest(last, masses, tables, plan),
        lump_errors=xp.where(absorbing, 0.0, cells.ends.errors().max(axis=0)),
    )
    deepest = by_precision(1e-50, 1e-18)
    following, unevenness = seen.laid(_CELLS, deepest, floor=by_precision(1e-24, 1e-12))
    settled = (unevenness < _EVEN) & (last.masses.max() > 0)
    return (seen, seen._replace(mesh=following, reached=seen.reaches(deepest))), settled


def first_masses(last: Survey, plan: RoughSteps) -> Array:
    """The start, on `last.mesh`."""
    mesh = last.mesh
    outer = xp.where(last.reached, xp.stack([last.support.lo, last.support.hi]), mesh.nodes[ENDS])
    first = plan.outline.between(faces_of(mesh.nodes).at[ENDS].set(xp.nan_to_num(outer) - INWARD * mesh.gaps))
    return xp.where(
        first.sum() > 0,
        first / first.sum(),
        xp.arange(first.size) == xp.argmin(xp.abs(mesh.nodes - plan.outline.x[0])),
    )


@stage
def plain_run(last: Survey, plan: RoughSteps, first: Array, operators: Operator) -> Array:
    """`rough_run` with an operator for each row of the plan. Its many short steps are too slow in NumPy."""

    def moved(index: Index, h: Scalar, masses: Masses) -> Masses:
        return row(operators, index).implicit(h)(plan.times[index], masses).masses

    return rough_run(last, plan, first, moved)


def rough_run(last: Survey, plan: RoughSteps, first: Array, moved: Callable[[Array, Array, Array], Array]) -> Array:
    """The survivors after each step of the plan. `moved(row, h, masses)` gives those of one step."""
    mesh = last.mesh

    def step(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (masses, before), (index, piece, h) = state, inputs
        piece = xp.where(h > 0, piece, before)
        if plan.jumps is not None:
            masses = xp.where(piece > before, carried(mesh, masses, plan.jumps[piece]), masses)
        alive = moved(index, h, masses)
        alive = xp.where(alive.sum() > 0, alive / alive.sum(), masses)
        return (alive, piece), alive

    return lax.scan(step, (first, xp.zeros_like(plan.pieces[0])), (plan.rows, plan.pieces, plan.lengths))[1]


def without_spikes(mesh: Mesh, table: Table) -> Table:
    """The table with A/Q at each Gauss point held within the range of its neighbours, by a wide margin.

    A coarse mesh that happens to hit a thin layer would otherwise take it for a high barrier.
    """
    (push, *pushes), (noise, *noises) = mesh.parts(table.push), mesh.parts(table.noise)
    inner_push, inner_noise = xp.stack(pushes), xp.stack(noises)
    at_nodes, inside = xp.abs(safe_divide(push, noise, np.inf)), xp.abs(safe_divide(inner_push, inner_noise))
    allowed = 4 * xp.maximum(xp.maximum(at_nodes[..., :-1], at_nodes[..., 1:]), inside[::-1])
    tamed = inner_push * xp.where(inside > allowed, safe_divide(allowed, inside), 1.0)
    return table._replace(push=xp.concatenate([push, *tamed], axis=-1))


def _tails(seen: Survey, masses: Array) -> tuple[Array, Array]:
    """The mass on each side of each node. At an ordinary wall it stops short of zero, as nothing is singular there."""
    nodes, lengths = seen.mesh.nodes, xp.pad(seen.mesh.lengths, 1, mode="edge")[:, None]
    share = safe_divide(lengths[1:], lengths[:-1] + lengths[1:])
    on_right = masses * share.at[ENDS].set(
        xp.where(seen.mesh.gaps > 0, np.array([0.0, 1.0]), 0.5)[:, None]
    )  # a lump lies outside
    below, above = layout.running_sum(masses) - on_right, layout.running_sum(masses, reverse=True) - (masses - on_right)
    width = nodes[xp.argmax(below > 0.75, axis=0)] - nodes[xp.argmax(below > 0.25, axis=0)]

    def layer(wall: Array, reach: Array) -> Array:
        near = xp.exp(-xp.abs(nodes[:, None] - wall) / (0.02 * width + tiny()))
        return xp.where(reach == wall, xp.sum(near * masses, axis=0), 0.0)

    support = seen.support
    return below + layer(support.lo, support.first), above + layer(support.hi, support.last)


def _nearest(seen: Survey, masses: Array, tables: Table, plan: RoughSteps) -> Array:
    """How near a mesh must come to each singular end.

    What it leaves out is one lump. That must be far smaller than the mean distance of the mass from
    the end, and mix in far less time than passes before the first output.
    """
    nodes, singular = seen.mesh.nodes, seen.mesh.gaps > 0
    poles = xp.where(singular, seen.scale.poles, 0.0)
    distance = xp.abs(nodes - poles[:, None])
    length = xp.min(xp.where(plan.weights == 1, distance @ masses, np.inf), axis=1)
    mixing = distance * safe_divide(distance, tables.noise[:, : nodes.size].min(axis=0), np.inf)
    slow = mixing > by_precision(1e-5, 1e-3) * xp.where(plan.wait > 0, plan.wait, np.inf)
    mixed = xp.max(xp.where(distance < xp.min(xp.where(slow, distance, np.inf), axis=1)[:, None], distance, 0), axis=1)
    gap = xp.minimum(by_precision(1e-7, 1e-4) * length, mixed)
    # An absorbing end takes the lump, so the start must lie outside it.
    gap = xp.where(seen.absorbing, xp.minimum(gap, 1e-2 * xp.abs(seen.scale.center - poles)), gap)
    gap = xp.maximum(gap, rounding_gap(poles, length))
    return xp.where(singular & (gap > seen.mesh.gaps), poles + INWARD * gap, nodes[ENDS])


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
        xp.maximum(mass, xp.minimum(1e-3 * layout.running_sum(spread, reverse), 1e-3 * xp.cbrt(mass)))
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
