"""Plan, then run: what every method that steps the chain does once it has its nodes and its steps."""

import abc
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Pair
from fpejax.densities.grid import GridDensity
from fpejax.densities.tails import Tails
from fpejax.methods.base import Evolution, Method
from fpejax.methods.estimates import DOUBTFUL, Advice, Nodal, judge, middle_node
from fpejax.methods.rates import rate_checks
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS
from fpejax.operators.ends import holding
from fpejax.planning.plans import Coverage, Plan
from fpejax.stepping import cycle, evolution
from fpejax.stepping.accumulation import MOST_SWITCHES, Sums
from fpejax.stepping.books import Books
from fpejax.stepping.grid import Grid, error_from
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import following_start, initial_masses, start_powers, with_queue
from fpejax.stepping.timeline import Timeline

_AT_AN_END = 1e-4  # of what is accumulated. A power law may hold ten times as much beyond the outer cells
_RESTS_ON_AN_END = (
    "What is accumulated rests on a tail beyond the grid, or on the very end of the support, and may be infinite. "
    "Give an accumulate that is bounded there, or a domain with walls."
)
_CROWDED = f"accumulate(x, t) switches at more than {MOST_SWITCHES} places in x. Smooth it, or sum it in parts."


class ChainMethod(Method):
    """A subclass writes `_plan`, and gives the `_advice` of its messages."""

    staged: ClassVar[bool] = True
    general: ClassVar[bool] = True
    collective: ClassVar[bool] = True
    accumulates: ClassVar[bool] = True

    @abc.abstractmethod
    def _plan(self, problem: Problem, cyclic: bool) -> Plan: ...

    @property
    @abc.abstractmethod
    def _advice(self) -> Advice: ...

    @property
    def _sums_moments(self) -> bool:
        """Whether no tail is ever continued, so that the mean and the variance are plain sums over the nodes."""
        return False

    def evolve(self, problem: Problem, cyclic: bool = False) -> Evolution:
        """With `cyclic`, the run is one period of a cycle, and its start is only a guess at that."""
        grid, coverage, steps, checks = self._plan(problem, cyclic)
        masses = initial_masses(problem.initial, grid)
        if problem.waiting is not None:
            masses = with_queue(masses, problem.waiting, grid)
        if cyclic:
            masses, found = cycle.settled(problem.timeline, grid, masses, steps)
            checks = [*checks, found]
        course = evolution.evolve(problem.timeline, grid, masses, steps)
        from_point = np.bool_(problem.first_spread_row)
        books = _from_start(course[:2], start_powers(problem.initial, grid))
        run = conclude(grid, *books, coverage, problem.ts, from_point, advice=self._advice)
        checks = [*checks, *rate_checks(*frozen((problem.timeline, grid.fine, course.fine.masses)))]
        run = run if self._sums_moments else run._replace(moments=None)
        if not cyclic:
            assert isinstance(run.density, GridDensity)
            run = run._replace(density=following_start(run.density, problem.initial, grid))
        if isinstance(problem.model, Walled) and problem.model.anchor is not None:
            run = _unframed(run._replace(checks=[]), *_frames(problem.timeline))._replace(checks=run.checks)
        return run._replace(checks=[*checks, *course.checks, *run.checks])


@light_stage
def _from_start(books: tuple[Books, Books], powers: Pair | None) -> tuple[Books, ...]:
    """At the first time, the law at a singular end is the start's own, which need not be the model's."""
    return books if powers is None else tuple(one._replace(powers=one.powers.at[0].set(powers)) for one in books)


@light_stage
def conclude(
    grid: Grid,
    fine: Books,
    coarse: Books,
    coverage: Coverage,
    ts: Float[Array, " times"],
    from_point: Flag,
    *,
    advice: Advice,
) -> Evolution:
    """The densities of a run and their checks, from its books on the two meshes."""
    (fine, waiting), (coarse, _) = fine.parted(grid.fine.cells + 1), coarse.parted(grid.coarse.cells + 1)
    mesh, books = grid.fine, fine.positive()
    checks, continued = judge(*frozen((grid, books, coarse.positive(), coverage, ts)), from_point, advice)

    def rows(part: Array) -> Array:
        return xp.broadcast_to(part, (ts.size, part.size))

    periodic = grid.boundary.period(mesh.nodes) is not None
    gaps = xp.where(grid.boundary.absorbing, 0.0, mesh.gaps)
    tails = None if periodic else Tails(rows(mesh.nodes[ENDS]), rows(gaps), holding(books.powers))
    mass, (values, spread) = xp.exp(books.log_survival), Nodal.of(mesh, grid, books)
    density = GridDensity(rows(mesh.nodes), values, mass, continued, True, periodic, rows(mesh.spacing), tails)
    extent = mesh.nodes[-1] - mesh.nodes[0]
    moments = middle_node(grid) + extent * spread.mean, extent**2 * spread.variance
    run = Evolution(density, checks, mass, books.absorbed, moments, mass[:, None] * books.hazard)
    run = run._replace(killed=books.killed, waiting=waiting)
    if fine.sums is None or coarse.sums is None:
        return run
    more = _judge_sums(*frozen((fine.sums, coarse.sums, coverage)), advice)
    return run._replace(accumulated=fine.sums.value, checks=[*checks, *more])


def _judge_sums(fine: Sums, coarse: Sums, coverage: Coverage, advice: Advice) -> list[Check]:
    """Errors count against the integral of |f|·p over the whole run."""
    size, limit = xp.abs(fine.size[-1]), xp.array(DOUBTFUL)
    error = safe_divide(error_from(fine.value - coarse.value).max(), size)
    is_wall = coverage.reached & xp.isfinite(coverage.ends) & ~coverage.singular
    beyond, finite = xp.where(is_wall, 0.0, fine.at_ends[-1]), xp.isfinite(size)
    unresolved = f"{advice.name} has not resolved what it accumulates: the relative error is about {{error}}. "
    return [
        verify(Status.UNRESOLVED, finite, "accumulate(x, t) is not finite at some x within the grid."),
        verify(Status.UNRESOLVED, ~(error > limit), unresolved + advice.unresolved, error=error, limit=limit),
        verify(Status.TRUNCATED, ~(beyond > _AT_AN_END * size).any(), _RESTS_ON_AN_END),
        verify(Status.UNRESOLVED, fine.crowded[-1] == 0, _CROWDED),
    ]


@stage
def _frames(timeline: Timeline) -> tuple[Array, Array, Array]:
    """The frame in which each output stands: at the very time of a jump, the one before it."""
    assert isinstance(timeline.model, Walled)
    return xp.vmap(timeline.model.frame)(timeline.output_times())


@light_stage
def _unframed(run: Evolution, first: Array, now: Array, scale: Array) -> Evolution:
    """The run in x, from that in the frame of the walls."""
    density = run.density
    assert isinstance(density, GridDensity) and density.tails is not None and density.spacing is not None
    stretch = scale[:, None]
    nodes = now[:, None] + stretch * (density.nodes - first[:, None])
    tails = Tails(nodes[:, ENDS], stretch * density.tails.gaps, density.tails.powers)
    fields: dict[str, Any] = {
        "nodes": nodes,
        "values": density.values / stretch,
        "spacing": stretch * density.spacing,
        "tails": tails,
    }
    moments = run.moments and (now + scale * (run.moments[0] - first), scale**2 * run.moments[1])
    return run._replace(density=density._replaced(fields), moments=moments)
