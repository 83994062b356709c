"""The implicit Euler steps of a survey, and the run that takes them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from fpejax._jax.host import xp
from fpejax._jax.staging import stage
from fpejax._jax.tracing import row
from fpejax._jax.types import Flag, Index, Scalar
from fpejax.models.base import Model
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.assembly import assembled, at_masses
from fpejax.operators.base import Masses, Stage
from fpejax.operators.chain import Chain
from fpejax.operators.outline import Outline, carried, faces_of
from fpejax.operators.table import Table, tabulate
from fpejax.planning.surveyed import Survey
from fpejax.stepping.timeline import Timeline, Times, live_pieces

_FOR_EACH = 12  # steps for each piece of a run
_LEAST_STEPS, _STEPS = 64, 192  # in all, unless there are more pieces
_MOST_STEPS = 2048  # however many there are, since every step keeps its masses
_FIRST_STEP = 9  # so many times shorter than the first wait
_AFTER_JUMP = 1 / 32  # of a piece, for its first step
_SMOOTH_STEPS = 96  # further ones for a model that moves between its jumps
_GAINING = 1e-20  # the least mass that may grow in a step
_SPIKE = 4  # times its neighbours, from where a value of A/Q is taken for a thin layer


class RoughSteps(NamedTuple):
    """The steps of the rough run. Step k lies in `pieces[k]`, and takes the model at `times[rows[k]]`."""

    times: Times
    rows: Int[Array, " steps"]
    pieces: Int[Array, " steps"]
    lengths: Float[Array, " steps"]
    weights: Float[Array, " steps+1"]  # how much the start and the end of each step matter
    wait: Scalar  # until the first output
    outline: Outline  # of the start
    jumps: Float[Array, "pieces 2"] | None  # of the walls


def rough_steps(
    timeline: Timeline, outline: Outline, from_point: Flag, jumps: Float[Array, "pieces 2"] | None
) -> tuple[RoughSteps, Float[Array, " steps+1"]]:
    """Steps that start short after each jump, when the density moves fastest; and the times between them."""
    ts, edges, wait = timeline.ts, timeline.piece_edges(), timeline.first_wait
    count = timeline.piece_count
    total = int(np.clip(min(_FOR_EACH * count, _STEPS), min(max(count, _LEAST_STEPS), _MOST_STEPS), _MOST_STEPS))
    # Only the pieces that have a length share the steps. Where they are too many, a step covers several.
    live = xp.clip(xp.sum(xp.diff(edges) > 0), 1, total)
    each = total // live
    rank, number = xp.divmod(xp.minimum(xp.arange(total), each * live - 1), each)
    piece = live_pieces(edges, xp.where(rank == live - 1, 1.0, (rank + 0.5) / live))
    starts, spans = edges[piece], xp.diff(edges)[piece]
    shortest = xp.where(starts == ts[0], xp.minimum(safe_divide(wait, spans, 1.0), 1.0) / _FIRST_STEP, _AFTER_JUMP)
    stops = starts + spans * shortest ** safe_divide(each - 1.0 - number, each - 1.0)
    if not timeline.stepwise:
        stops = xp.sort(xp.concatenate([stops, timeline.samples(smooth=_SMOOTH_STEPS)]))
    knots = xp.append(ts[0], stops)
    middles = (knots[:-1] + knots[1:]) / 2
    pieces = panels.locate(timeline.bounds, middles)
    by_piece = timeline.stepwise and count <= total
    times, rows = ((edges[:-1] + edges[1:]) / 2, pieces) if by_piece else (middles, xp.arange(middles.size))
    # A start from a point is sharpest before the first output, when its errors still count for little.
    weights = xp.where(from_point, xp.sqrt(xp.minimum(safe_divide(knots - ts[0], wait, 1.0), 1.0)), 1.0)
    return RoughSteps(times, rows, pieces, xp.diff(knots), weights, wait, outline, jumps), knots


def rough_inputs(model: Model, last: Survey, steps: RoughSteps) -> tuple[Table, RoughSteps]:
    """The tables and the steps of a rough run on `last.mesh`."""
    return tabulate(model, steps.times, last.mesh.points), steps


def first_masses(last: Survey, steps: RoughSteps) -> Masses:
    """The start, on `last.mesh`."""
    mesh = last.mesh
    outer = xp.where(last.reached, xp.stack([last.support.lo, last.support.hi]), mesh.nodes[ENDS])
    first = steps.outline.between(faces_of(mesh.nodes).at[ENDS].set(xp.nan_to_num(outer) - INWARD * mesh.gaps))
    nearest = xp.arange(first.size) == xp.argmin(xp.abs(mesh.nodes - steps.outline.x[0]))
    first = xp.where(first.sum() > 0, first / first.sum(), nearest)
    # On a coarse mesh a start near an absorbing wall falls on it. But some of it survives, and may go anywhere.
    on_walls = xp.where(last.absorbing, first[ENDS], 0.0)
    return first.at[ENDS].add(-on_walls).at[ENDS + INWARD].add(on_walls)


@stage
def plain_run(last: Survey, steps: RoughSteps, first: Masses, chains: Chain, tables: Table) -> Masses:
    """`rough_run` with a chain and a table for each of `steps.times`. Its many short steps are too slow in NumPy."""

    def moved(index: Index, h: Scalar, masses: Masses) -> Masses:
        return rough_stage(row(chains, index), last.mesh, row(tables, index), h, masses).masses

    return rough_run(last, steps, first, moved)


def rough_stage(chain: Chain, mesh: Mesh, table: Table, h: Scalar, masses: Masses) -> Stage:
    """One implicit Euler step, which keeps the masses positive.

    Such a step stands still if it kills much. Only the shape of the survivors matters, so it kills at the excess over
    their mean rate.
    """
    if table.killing is not None:
        rates = at_masses(table.killing, mesh, chain.boundary)
        excess = rates - xp.sum(rates * masses)
        # The step overstates a far tail, which would outgrow the bulk if it gained as fast as its rate says.
        table = table._replace(killing=xp.where((masses > _GAINING) | (excess > 0), excess, 0.0))
    return assembled(chain, mesh, table, rough=True).implicit(h)(h, masses)


def rough_run(
    last: Survey, steps: RoughSteps, first: Masses, moved: Callable[[Index, Scalar, Masses], Masses]
) -> Masses:
    """The survivors after each of the steps. `moved(row, h, masses)` gives those of one step."""
    mesh = last.mesh

    def step(state: tuple[Masses, Index], inputs: tuple[Index, Index, Scalar]) -> tuple[tuple[Masses, Index], Masses]:
        (masses, before), (index, piece, h) = state, inputs
        piece = xp.where(h > 0, piece, before)
        if steps.jumps is not None:
            masses = xp.where(piece > before, carried(mesh, masses, steps.jumps[piece]), masses)
        alive = moved(index, h, masses)
        alive = xp.where(alive.sum() > 0, alive / alive.sum(), masses)
        return (alive, piece), alive

    return lax.scan(step, (first, xp.zeros_like(steps.pieces[0])), (steps.rows, steps.pieces, steps.lengths))[1]


def without_spikes(mesh: Mesh, table: Table) -> Table:
    """The table with A/Q at each Gauss point held within the range of its neighbours, by a wide margin.

    A coarse mesh that happens to hit a thin layer would otherwise take it for a high barrier.
    """
    (push, *pushes), (noise, *noises) = mesh.parts(table.push), mesh.parts(table.noise)
    inner_push, inner_noise = xp.stack(pushes), xp.stack(noises)
    at_nodes, inside = xp.abs(safe_divide(push, noise, np.inf)), xp.abs(safe_divide(inner_push, inner_noise))
    allowed = _SPIKE * xp.maximum(xp.maximum(at_nodes[..., :-1], at_nodes[..., 1:]), inside[::-1])
    tamed = inner_push * xp.where(inside > allowed, safe_divide(allowed, inside), 1.0)
    return table._replace(push=xp.concatenate([push, *tamed], axis=-1))
