"""`FiniteVolume` for a likelihood, which needs ln p at its samples however far into a tail they lie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.methods.estimates import Nodal
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.domains import Ring
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import Check, Status, verify
from fpejax.planning.laying import LEFT_OUT, draft, finished
from fpejax.planning.plans import Plan
from fpejax.planning.reaching import reaching
from fpejax.stepping.dynamics import Dynamics, State
from fpejax.stepping.evolution import Adaptive, Course
from fpejax.stepping.grid import Grid, error_from
from fpejax.stepping.problem import Problem

_DOUBTFUL = 0.03  # an estimated error in one ln p above this is flagged, as for a step of a path
_FINER = 8  # times as many steps for each margin that the grid gains. A tail grows by all its depth on its way

Rows = Float[Array, "times samples"]


class ForSamples(FiniteVolume):
    """`samples` has a row for each of the last output times, with NaN where there is none."""

    samples: Rows

    def __init__(self, plain: FiniteVolume, samples: Rows) -> None:
        super().__init__(plain.cells, plain.dt, max_steps=plain.max_steps)
        self.samples = frozen(samples)

    def _plan(self, problem: Problem, cyclic: bool) -> Plan:
        if cyclic:
            return super()._plan(problem, cyclic)
        samples, finer = self.samples, jnp.ones(())
        if isinstance(model := frozen(problem.model), Walled):
            first, now, scale = jax.vmap(model.frame)(frozen(problem.timeline).output_times()[-len(samples) :])
            samples = first[:, None] + (samples - now[:, None]) / scale[:, None]
        smooth = draft(problem, -(-self.cells // 2), by_precision(*LEFT_OUT))
        if not isinstance(problem.domain, Ring):
            limits, coverage = frozen(jnp.stack(smooth.limits)), smooth.coverage
            mesh, reached, margins = reaching(smooth.mesh, smooth.scale, limits, coverage.reached, samples.ravel())
            smooth, finer = (
                smooth._replace(mesh=mesh, coverage=coverage._replace(reached=reached)),
                1 + _FINER * margins,
            )
        grid, coverage, checks = finished(problem, smooth)
        return Plan(grid, coverage, _Watched(Adaptive(self.dt, self.max_steps, finer), samples), checks)


class _Watched(NamedTuple):
    """Steps after which the two meshes are also compared at the samples."""

    steps: Adaptive
    samples: Rows

    def through(self, dynamics: Dynamics, start: State) -> Course:
        course = self.steps.through(dynamics, start)
        check = _resolved(*frozen((dynamics.grid, course._replace(checks=[]), dynamics.timeline.ts)), self.samples)
        return course._replace(checks=[*course.checks, check])


@stage
def _resolved(grid: Grid, course: Course, ts: Float[Array, " times"], samples: Rows) -> Check:
    fine, coarse = (Nodal.of(mesh, grid, books).values for mesh, books in zip(grid.meshes, course[:2], strict=True))
    fine = fine[:, ::2]
    # At an absorbing wall both vanish. The start is given, and not found.
    compared = ((fine > 0) | (coarse > 0)) & (ts > ts[0])[:, None]
    differences = jnp.where(compared, jnp.nan_to_num(safe_log(safe_divide(fine, coarse))), 0.0)[-len(samples) :]
    x = grid.boundary.wrapped(samples, grid.coarse.nodes)
    errors = jax.vmap(lambda own, row: jnp.interp(own, grid.coarse.nodes, row, 0, 0))(x, error_from(differences))
    errors = jnp.where(jnp.isnan(samples), 0.0, errors)
    message = (
        "At t = {t} a sample lies so far into a tail that the error of its ln p is about {error}. Use more cells, or "
        "replace it with NaN if it is a mistake. Otherwise the model or its parameters are far off."
    )
    when = ts[-len(samples) :][errors.max(axis=1).argmax()]
    return verify(Status.UNRESOLVED, errors.max() < _DOUBTFUL, message, t=when, error=errors.max())
