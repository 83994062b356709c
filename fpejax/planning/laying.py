"""The grid for a run of the chain through time."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax.models.domains import Ring
from fpejax.numerics.checks import Check, stop_at_errors
from fpejax.numerics.mesh import Mesh
from fpejax.operators.boundaries import Boundary, Joined, Walls
from fpejax.planning import kinks
from fpejax.planning.placing import Scale
from fpejax.planning.populations import population_glance
from fpejax.planning.survey import Survey, survey, working_mesh
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem


class Coverage(NamedTuple):
    """The survey behind a grid, and whether the grid meets each end of the support."""

    survey: Survey
    reached: Array


def lay_grid(
    problem: Problem, cells: int, glance: Callable[..., Any] = population_glance
) -> tuple[Grid, Coverage | None, list[Check]]:
    """The grid, what it covers, and the checks of both. A ring has no ends, and needs no survey."""
    coarse_cells, domain, timeline = -(-cells // 2), problem.domain, frozen(problem.timeline)
    if isinstance(domain, Ring):
        boundary: Boundary = Joined()
        ends, coverage, checks = (domain.lo, domain.hi), None, []
        mesh, scale, importance = kinks.ring_mesh(*frozen(ends), cells=coarse_cells)
    else:
        seen, start = survey(problem, glance)
        stop_at_errors(checks := start.checks)
        mesh, reached, importance = working_mesh(seen, cells=coarse_cells)
        boundary = Walls(seen.absorbing)
        ends, coverage, scale = (start.support.first, start.support.last), Coverage(seen, reached), seen.scale
    mesh, smooth = kinks.refined(timeline.model, timeline.samples(), mesh, scale, importance)
    return _paired(mesh, scale, boundary, *ends, coverage and coverage.reached), coverage, [*checks, smooth]


@light_stage
def _paired(mesh: Mesh, scale: Scale, boundary: Boundary, first: Array, last: Array, reached: Array | None) -> Grid:
    """The grid, whose finer mesh moves with its ends in a derivative."""
    ends, fine = xp.stack([first, last]), scale.mesh(mesh.halved().nodes, mesh.gaps > 0)
    return Grid(fine.following(ends if reached is None else xp.where(reached, ends, 0.0)), mesh, boundary)
