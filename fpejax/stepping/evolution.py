"""The masses of a chain through time, on a mesh and, with steps twice as long, on every second node.

The difference between the two runs measures the error in space and in time together.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.host import xp
from fpejax._jax.loops import when
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import by_precision
from fpejax.models.mean_field import population_of
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.coupling import coupled_stage
from fpejax.operators.outline import carried
from fpejax.operators.table import Table, table_in_parts, tabulate
from fpejax.stepping.implicit import FOURTH_ORDER, SECOND_ORDER, Population, Reading, Walls, advance
from fpejax.stepping.march import Pace, march
from fpejax.stepping.timeline import Timeline, tabulate_pieces, wall_jumps

_TOLERANCE = 160  # over cells², for the local error of a step, which then errs about as much as the mesh does
_AT_WALLS = 6  # times as many steps as otherwise at least, since an early exit grows by e^20 on its way
_ROUGH_STEP = 1e-2  # the local error above which a fixed step is too long


class Grid(NamedTuple):
    """A mesh, the one with every second node, and which of their ends absorb."""

    fine: Mesh
    coarse: Mesh
    absorbing: Array


class Course(NamedTuple):
    """The populations on the two meshes, with a row for each output time."""

    fine: Population
    coarse: Population
    checks: list[Check]


def evolve(
    timeline: Timeline,
    grid: Grid,
    masses: list[Array],
    tables: list[Table] | None = None,
    *,
    ring: bool,
    dt: float | None,
    max_steps: int,
) -> Course:
    """Carry the masses of both meshes through a run. A model that is constant between jumps is met only as tables."""
    if tables is None and timeline.stepwise and timeline.piece_count > 1:
        tables = tabulate_pieces(timeline, grid.fine.points, grid.coarse.points)
    elif tables is None:
        tables = [tabulate(timeline.model, _first_time(timeline.ts), mesh.points) for mesh in grid[:2]]
    chains, people = _begin(timeline.bare(), tables, grid, masses, ring=ring)
    known = (timeline.bare(), chains) if timeline.stepwise else (timeline, None)
    return _march(*known, grid, people, wall_jumps(timeline), ring=ring, dt=dt, max_steps=max_steps)


@light_stage
def _first_time(ts: Array) -> Array:
    return ts[:1]


@light_stage
def _begin(
    timeline: Timeline, tables: list[Table], grid: Grid, masses: list[Array], *, ring: bool
) -> tuple[list[Chain], list[Population]]:
    """For each mesh, the chains of the tables and the population at the start."""
    chains = [discretise(mesh, table, grid.absorbing, ring) for mesh, table in zip(grid[:2], tables, strict=True)]
    piece = xp.sum(timeline.bounds[1:] <= timeline.ts[0]) if timeline.stepwise else 0
    walls = Walls(grid.absorbing, chains[0].source is not None)
    people = [
        Population.of(m, Reading.of(row(chain, piece), m), walls) for chain, m in zip(chains, masses, strict=True)
    ]
    return [chains[0], frozen(chains[1])], [people[0], frozen(people[1])]


@stage
def _march(
    timeline: Timeline,
    chains: list[Chain] | None,
    grid: Grid,
    start: list[Population],
    jumps: Array | None,
    *,
    ring: bool,
    dt: float | None,
    max_steps: int,
) -> Course:
    scheme, cells, walled = FOURTH_ORDER if dt is None else SECOND_ORDER, grid.fine.cells, grid.absorbing.any()
    usual = max(min(_TOLERANCE / cells**2, 0.01), by_precision(0.0, 1e-4))
    tolerance = jnp.where(walled, max(usual / 10, by_precision(0.0, 3e-5)), usual)

    def runner(mesh: Mesh, timeline: Timeline, chains: Chain | None, jumps: Array | None, steps: int) -> Callable:
        """The function that takes the population on one mesh through a time h, in so many equal steps."""
        reset = getattr(timeline.model, "reset", None) if chains is None else chains.source
        walls, points = Walls(grid.absorbing, reset is not None), mesh.parts(mesh.points)

        def chain_at(piece: Array, t: Array) -> Chain:
            if chains is not None:
                return row(chains, piece)
            return live_chain(piece, t)

        @functools.partial(jax.checkpoint, prevent_cse=False)  # storing its many intermediates would be slower
        def live_chain(piece: Array, t: Array) -> Chain:
            return discretise(mesh, table_in_parts(timeline.at(piece, t), points), grid.absorbing, ring)

        def run(people: Population, jumped: Array, piece: Array, t: Array, h: Array) -> tuple[Population, Array]:
            h, fixed = h / steps, None if chains is None else chain_at(piece, t)

            def carry(people: Population) -> Population:
                assert jumps is not None
                moved, source = (
                    carried(mesh, people.masses, jumps[piece]),
                    chain_at(piece, t).source if walls.reset else None,
                )
                if source is not None:
                    moved += source * jnp.sum(jnp.where(grid.absorbing, moved[ENDS], 0.0))
                return people.after(moved, Reading(people.hazard, people.powers), walls)

            people = people if jumps is None else when(jumped, carry, people)
            # A model that is constant over the step needs one factorisation for all the stages.
            solve = fixed and fixed.implicit(scheme.gamma * h, ring)

            def one(people: Population, start: Array) -> tuple[Population, Array]:
                def solve_stage(share: Array, base: Array) -> tuple[Array, Reading]:
                    if population_of(timeline.model) is not None:
                        now = timeline.at(piece, start + share * h)
                        return coupled_stage(now, mesh, grid.absorbing, scheme.gamma * h, base, ring)
                    chain = fixed or chain_at(piece, start + share * h)
                    after = (solve or chain.implicit(scheme.gamma * h, ring))(base)
                    return after, Reading.of(chain, after)

                people, error = advance(people, solve_stage, h, scheme, walls, fixed)
                return people, _size(error, frozen(people.masses), frozen(mesh.nodes[: error.size]))

            people, errors = one(people, t) if steps == 1 else lax.scan(one, people, t + h * np.arange(steps))
            return people, errors.max()

        return run

    is_sharp = start[0].masses.max() > 0.4
    tabled: Sequence[Chain | None] = chains or [None, None]
    run_fine = runner(grid.fine, timeline, tabled[0], jumps, 2)
    run_coarse = runner(*frozen((grid.coarse, timeline, tabled[1], jumps)), 1)

    def step(state: tuple[Population, Population, Array], piece: Array, t: Array, h: Array) -> tuple[tuple, Array]:
        entered = jnp.where(h > 0, piece, state[2])
        fine, error = run_fine(state[0], entered > state[2], piece, t, h)
        coarse, _ = run_coarse(state[1], entered > state[2], piece, *frozen((t, h)))
        # The errors of a peak that is still far narrower than at the first output time are mostly smoothed away.
        # An early exit is not so forgiving.
        age = safe_divide(t + h - timeline.ts[0], timeline.first_wait, 1.0) * jnp.where(walled, 1e4, 1.0)
        return (fine, frozen(coarse), entered), error / tolerance * jnp.where(
            is_sharp, jnp.sqrt(jnp.minimum(frozen(age), 1.0)), 1.0
        )

    pace = Pace(
        order=4 if dt is None else 2,
        least=max(round(cells**0.5 / 16), 2),
        max_steps=max_steps,
        dt=dt,
        allowance=_ROUGH_STEP / tolerance,
        finer=jnp.where(walled, _AT_WALLS, 1),
        looks=16,
        substeps=2,
    )
    marched = march(step, (*start, jnp.zeros((), timeline.pieces.dtype)), timeline, pace)
    stalled = marched.unstalled(
        "FiniteVolume cannot step past t = {t}: the drift or the diffusion is not finite there."
    )
    return Course(marched.states[0], marched.states[1], [stalled, *marched.checks])


def _size(error: Array, masses: Array, x: Array) -> Array:
    """The error in the mass, and a tenth of that in the variance, which may rest on a far tail."""
    square = ((x - jnp.sum(masses * x)) / (x[-1] - x[0])) ** 2
    return jnp.sum(jnp.abs(error)) + safe_divide(jnp.sum(jnp.abs(error) * square), jnp.sum(masses * square)) / 10
