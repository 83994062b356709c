"""The robust grid method."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax.densities.grid import GridDensity
from fpejax.densities.tails import Tails
from fpejax.methods import estimates
from fpejax.methods.base import Evolution, Method, limit_steps
from fpejax.models.base import Model, just_before
from fpejax.models.domains import Domain
from fpejax.models.walled import Walled
from fpejax.numerics.inputs import count, setting
from fpejax.numerics.mesh import ENDS
from fpejax.operators.ends import holding
from fpejax.planning.cycles import cycle_glance
from fpejax.planning.laying import Coverage, lay_grid
from fpejax.planning.populations import population_glance
from fpejax.stepping import cycle, evolution
from fpejax.stepping.evolution import Adaptive, Course
from fpejax.stepping.grid import Grid
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import initial_masses


class FiniteVolume(Method):
    """Exponentially fitted fluxes between `cells` cells, with implicit time steps.

    It treats any model and any wall, conserves mass, and is never negative. The grid is chosen for
    the problem. Steps of fourth order adapt, to an accuracy that matches the grid's, unless `dt`
    fixes the length of second-order ones. A run on every second node, with steps twice as long,
    goes along to tell whether both were fine enough.
    """

    cells: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)
    staged: ClassVar[bool] = True
    general: ClassVar[bool] = True
    collective: ClassVar[bool] = True

    def __init__(self, cells: int = 4000, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.cells, self.max_steps = count(cells, "cells", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "FiniteVolume":
        limit_steps("FiniteVolume", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return (5 * times + 100) * self.cells

    def evolve(self, problem: Problem, cyclic: bool = False) -> Evolution:
        """With `cyclic`, the run is one period of a cycle, and its start is only a guess at that."""
        timeline, steps = problem.timeline, Adaptive(self.dt, self.max_steps)
        grid, coverage, checks = lay_grid(problem, self.cells, cycle_glance if cyclic else population_glance)
        masses = initial_masses(problem.initial, grid)
        if cyclic:
            masses, found = cycle.settled(timeline, grid, masses, steps)
            checks.append(found)
        course = evolution.evolve(timeline, grid, masses, steps)
        cure = "Use more cells" + " or a shorter dt" * (self.dt is not None)
        run = _conclude(
            grid, course._replace(checks=[]), coverage, problem.ts, np.bool_(problem.first_spread_row), cure=cure
        )
        density = run.density
        if isinstance(problem.model, Walled) and problem.model.anchor is not None:
            density = _unframed(density, *_frames(problem.model, problem.ts))
        return run._replace(density=density, checks=[*checks, *course.checks, *run.checks])


@light_stage
def _conclude(
    grid: Grid, course: Course, coverage: Coverage | None, ts: Array, from_point: Array, *, cure: str
) -> Evolution:
    ring, mesh, books = coverage is None, grid.fine, course.fine.positive()
    checks, continued = estimates.judge(
        *frozen((grid, books, course.coarse.positive(), coverage, ts)), from_point, cure
    )
    mass, gaps = xp.exp(books.log_survival), xp.where(grid.boundary.absorbing, 0.0, mesh.gaps)

    def rows(part: Array) -> Array:
        return xp.broadcast_to(part, (ts.size, part.size))

    tails = None if ring else Tails(rows(mesh.nodes[ENDS]), rows(gaps), holding(books.powers))
    values = estimates.nodal_values(mesh, grid.boundary, books)
    density = GridDensity(rows(mesh.nodes), values, mass, continued, True, ring, rows(mesh.spacing), tails)
    return Evolution(density, checks, mass, books.absorbed, exit_rate=mass[:, None] * books.hazard)


@stage
def _frames(model: Walled, ts: Array) -> tuple[Array, Array, Array]:
    """The frame in which each output stands: at the very time of a jump, the one before it."""
    return xp.vmap(model.frame)(xp.where(ts > ts[0], just_before(ts), ts))


@light_stage
def _unframed(density: GridDensity, first: Array, now: Array, scale: Array) -> GridDensity:
    """The densities in x, from those in the frame of the walls."""
    first, now, scale = first[:, None], now[:, None], scale[:, None]
    nodes, tails = now + scale * (density.nodes - first), density.tails
    assert tails is not None
    tails = Tails(nodes[:, ENDS], scale * tails.gaps, tails.powers)
    return density._replaced(
        {"nodes": nodes, "values": density.values / scale, "spacing": scale * density.spacing, "tails": tails}
    )
