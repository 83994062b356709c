"""A rough first run that finds where the mass goes, so that a grid can be laid there.

It takes a few implicit Euler steps on a small mesh, moves the mesh to suit what it saw, and
repeats. Nothing in it is differentiated: a gradient is that of the real run on a fixed grid.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Flags, Pair, Scalar, by_precision, tiny
from fpejax.models.base import Model
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import Cells
from fpejax.operators.chain import discretise
from fpejax.operators.laws import Law
from fpejax.operators.table import Table
from fpejax.planning.placing import Scale, equidistributed, rounding_gap
from fpejax.planning.rough_run import RoughSteps, first_masses, plain_run, rough_inputs, rough_steps, without_spikes
from fpejax.planning.start import Start, locate_start
from fpejax.planning.support import walls_met
from fpejax.planning.surveyed import BySnapshot, Survey
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline, wall_jumps

_CELLS = 128  # few, since the run only has to find the mass
_MOST_PASSES = 8  # after which the last mesh is taken, even or not
_EVEN = 4  # the search ends when no cell needs more than this many times the average
_SHARPER = 16  # the first mesh reaches scales so many times finer than the start
_NEAR = 3  # in ξ from the start. Further out, the cells of the first mesh grow with the distance
# The rough run smears a narrow peak widely, so only its core, between the quartiles, is on the true path.
_CORE, _CORE_POWER = 4, 3  # the inverse of the tail at which the core ends, and how fast it fades beyond
_WALL_LAYER = 0.02  # of the interquartile range. The tail at an ordinary wall stops at the mass within this distance
_ABSORBING_GAP = 1e-2  # of the way to the start, at most. An absorbing end takes the lump, so the start lies outside it
_JUMPED_PAST = 1e-8  # the most that counts for a tail, of the mass that one jump would take past a wall
# Each pair is for float64 and float32.
_DEEPEST = 1e-50, 1e-18  # the mass that a survey leaves out: far less than a real run does
_FOLLOWED = 1e-24, 1e-12  # a smaller tail draws no more nodes
_MIXING = 1e-5, 1e-3  # of the first wait, within which the lump at a singular end must mix
_GAP = 1e-7, 1e-4  # of the mean distance of the mass from a singular end, for the size of that lump

_Inputs: TypeAlias = Callable[[Model, Survey, RoughSteps], tuple[Table, RoughSteps]]


def survey(problem: Problem, inputs: _Inputs = rough_inputs) -> tuple[Survey, Start]:
    """Run the problem roughly, on meshes that close in on its mass. `inputs` tabulates the model on each."""
    start = locate_start(problem)
    timeline, support = frozen((problem.timeline, start.support))
    steps, blank = _prepare(
        timeline.bare(),
        start._replace(support=support, checks=[]),
        walls_met(problem.domain, support),
        np.bool_(problem.first_spread_row),
        wall_jumps(timeline),
    )

    def improve(fixed: tuple[Model, RoughSteps], state: tuple[Survey, Survey]) -> tuple[tuple[Survey, Survey], Flag]:
        (model, steps), (_, last) = fixed, state
        return _one_pass(last, *inputs(model, last, steps))

    return iterate(improve, (timeline.model, steps), (blank, blank), _MOST_PASSES)[0], start


@light_stage
def _prepare(
    timeline: Timeline, start: Start, absorbing: Flags, from_point: Flag, jumps: Float[Array, "pieces 2"] | None
) -> tuple[RoughSteps, Survey]:
    """The steps, and a survey that has seen nothing yet, on a mesh that covers every scale."""
    steps, knots = rough_steps(timeline, start.outline, from_point, jumps)
    support = start.support
    scale = Scale.of(support, start.center, start.width)
    wide = scale._replace(width=start.width / _SHARPER).everywhere(support.first, support.last)
    away = xp.abs(layout.running_sum(wide.lengths) - xp.sum(wide.lengths[: wide.cells // 2]))
    mesh = scale.mesh(equidistributed(wide, wide.lengths / (_NEAR + away), _CELLS), xp.ones(2, bool))
    nothing = xp.zeros((_CELLS + 1, knots.size))
    return steps, Survey(
        support=support,
        scale=scale,
        absorbing=absorbing,
        mesh=mesh,
        reached=xp.ones(2, bool),
        masses=nothing,
        below=nothing,
        above=nothing,
        times=knots,
        weights=steps.weights,
        travel=xp.zeros(_CELLS),
        nearest=mesh.nodes[ENDS],
        lump_errors=xp.zeros(2),
    )


@light_stage
def _one_pass(last: Survey, tables: Table, steps: RoughSteps) -> tuple[tuple[Survey, Survey], Flag]:
    """One rough run on `last.mesh`. Returns what it saw, the same with the next mesh, and whether that will do."""
    mesh, absorbing = last.mesh, last.absorbing
    tables = without_spikes(mesh, tables)
    cells = Cells.of(mesh, tables)
    chains = discretise(mesh, tables, Walls(absorbing), cells).lumped()
    first = first_masses(last, steps)
    masses = xp.concatenate([first[None], plain_run(last, steps, first, chains, tables)]).T
    peclet = xp.abs(cells.rise)[steps.rows].T
    below, above = _tails(last, masses, tables.laws)
    core = masses * xp.minimum(_CORE * xp.minimum(below, above), 1.0) ** _CORE_POWER
    seen = last._replace(
        masses=masses,
        below=below,
        above=above,
        travel=xp.max(steps.weights[1:] * xp.sqrt(peclet * (core[:-1, 1:] + core[1:, 1:]) / 2), axis=1),
        nearest=_nearest(last, masses, tables, steps),
        lump_errors=xp.where(absorbing, 0.0, cells.ends.errors().max(axis=0)),
    )
    deepest = by_precision(*_DEEPEST)
    following, unevenness = seen.laid(_CELLS, deepest, floor=by_precision(*_FOLLOWED))
    settled = (unevenness < _EVEN) & (last.masses.max() > 0)
    return (seen, seen._replace(mesh=following, reached=seen.reaches(deepest))), settled


def _tails(seen: Survey, masses: BySnapshot, laws: tuple[Law, ...]) -> tuple[BySnapshot, BySnapshot]:
    """The mass on each side of each node. At an ordinary wall it stops short of zero, as nothing is singular there."""
    nodes, lengths = seen.mesh.nodes, xp.pad(seen.mesh.lengths, 1, mode="edge")[:, None]
    share = safe_divide(lengths[1:], lengths[:-1] + lengths[1:])
    at_ends = xp.where(seen.mesh.gaps > 0, np.array([0.0, 1.0]), 0.5)  # a lump lies outside its node
    on_right = masses * share.at[ENDS].set(at_ends[:, None])
    below = layout.running_sum(masses) - on_right
    above = layout.running_sum(masses, reverse=True) - (masses - on_right)
    interquartile = nodes[xp.argmax(below > 0.75, axis=0)] - nodes[xp.argmax(below > 0.25, axis=0)]

    def layer(wall: Scalar, reach: Scalar) -> Float[Array, " snapshots"]:
        near = xp.exp(-xp.abs(nodes[:, None] - wall) / (_WALL_LAYER * interquartile + tiny()))
        return xp.where(reach == wall, xp.sum(near * masses, axis=0), 0.0)

    support = seen.support
    below, above = below + layer(support.lo, support.first), above + layer(support.hi, support.last)
    # A mesh must reach a wall that takes what jumps past it, even if no mass comes near.
    walls = xp.where(seen.absorbing, xp.stack([support.lo, support.hi]), -INWARD * np.inf)
    for law in (row(law, 0) for law in laws if law.relative):
        past = INWARD[:, None, None] * (nodes[:, None] + law.values - walls[:, None, None]) < 0
        taken = xp.minimum(xp.where(past, law.chances, 0.0).sum(axis=-1) @ masses, _JUMPED_PAST)
        below, above = below + taken[0], above + taken[1]
    return below, above


def _nearest(seen: Survey, masses: BySnapshot, tables: Table, steps: RoughSteps) -> Pair:
    """How near a mesh must come to each singular end.

    What it leaves out is one lump. That must be far smaller than the mean distance of the mass from
    the end, and mix in far less time than passes before the first output.
    """
    nodes, singular = seen.mesh.nodes, seen.mesh.gaps > 0
    poles = xp.where(singular, seen.scale.poles, 0.0)
    distance = xp.abs(nodes - poles[:, None])
    length = xp.min(xp.where(steps.weights == 1, distance @ masses, np.inf), axis=1)
    mixing = distance * safe_divide(distance, tables.noise[:, : nodes.size].min(axis=0), np.inf)
    slow = mixing > by_precision(*_MIXING) * xp.where(steps.wait > 0, steps.wait, np.inf)
    first_slow = xp.min(xp.where(slow, distance, np.inf), axis=1)
    mixed = xp.max(xp.where(distance < first_slow[:, None], distance, 0), axis=1)
    gap = xp.minimum(by_precision(*_GAP) * length, mixed)
    gap = xp.where(seen.absorbing, xp.minimum(gap, _ABSORBING_GAP * xp.abs(seen.scale.center - poles)), gap)
    gap = xp.maximum(gap, rounding_gap(poles, length))
    return xp.where(singular & (gap > seen.mesh.gaps), poles + INWARD * gap, nodes[ENDS])
