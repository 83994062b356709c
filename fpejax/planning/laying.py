"""The grid for a run of the chain through time."""

from collections.abc import Callable
from typing import NamedTuple

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Scalar, by_precision
from fpejax.models.domains import Ring
from fpejax.numerics.checks import Check, stop_at_errors
from fpejax.numerics.mesh import Mesh
from fpejax.operators.boundaries import Boundary, Joined, Walls
from fpejax.planning import kinks
from fpejax.planning.cycles import cycle_inputs
from fpejax.planning.interfaces import Kind, following
from fpejax.planning.placing import Scale
from fpejax.planning.plans import Coverage
from fpejax.planning.populations import population_inputs
from fpejax.planning.survey import survey
from fpejax.planning.surveyed import Survey, working_mesh
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem

LEFT_OUT = 1e-20, 1e-10  # the mass beyond a grid, in float64 and float32


class Draft(NamedTuple):
    """A smooth mesh for a problem, before it closes in on any kink."""

    mesh: Mesh
    scale: Scale
    importance: kinks.Importance
    coverage: Coverage
    limits: tuple[Scalar, Scalar]  # the points nearest to the ends of the support, with their derivatives
    boundary: Boundary
    checks: list[Check]


def draft(
    problem: Problem, cells: int, tail: float, cyclic: bool = False, kept: Callable[[Survey], Survey] | None = None
) -> Draft:
    """A mesh that leaves out the mass `tail`, for what is `kept` of a survey. A ring has no ends, and needs none."""
    if isinstance(domain := problem.domain, Ring):
        lo, hi = frozen((domain.lo, domain.hi))
        return Draft(*kinks.ring_mesh(lo, hi, cells=cells), _round(lo, hi), (domain.lo, domain.hi), Joined(), [])
    seen, start = survey(problem, cycle_inputs if cyclic else population_inputs)
    stop_at_errors(start.checks)
    mesh, coverage, importance = working_mesh(seen if kept is None else kept(seen), cells=cells, tail=tail)
    limits = start.support.first, start.support.last
    return Draft(mesh, seen.scale, importance, coverage, limits, Walls(seen.absorbing), start.checks)


def lay_grid(problem: Problem, cells: int, cyclic: bool = False) -> tuple[Grid, Coverage, list[Check]]:
    """The grid, what it covers, and the checks of both. With `cyclic`, the run is one period of a cycle."""
    return finished(problem, draft(problem, -(-cells // 2), by_precision(*LEFT_OUT), cyclic))


def finished(problem: Problem, smooth: Draft) -> tuple[Grid, Coverage, list[Check]]:
    """The grid of a draft, once it has closed in on the kinks."""
    timeline = frozen(problem.timeline)
    mesh, resolved = kinks.refined(timeline.model, timeline.samples(), smooth.mesh, smooth.scale, smooth.importance)
    fine = _halved(mesh, smooth.scale, smooth.limits, smooth.coverage.reached)
    fine = following(fine, problem.model, problem.ts[0], Kind.STILL)
    return Grid(fine, mesh, smooth.boundary), smooth.coverage, [*smooth.checks, resolved]


@light_stage
def _round(lo: Scalar, hi: Scalar) -> Coverage:
    return Coverage.of_ring(xp.stack([lo, hi]))


@light_stage
def _halved(mesh: Mesh, scale: Scale, limits: tuple[Scalar, Scalar], reached: Flags) -> Mesh:
    """The finer mesh, which moves with its ends in a derivative."""
    return scale.mesh(mesh.halved().nodes, mesh.gaps > 0).following(xp.where(reached, xp.stack(limits), 0.0))
