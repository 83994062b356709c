"""The masses that one period of a run gives back: m = Φ(m).

A mode that relaxes at the rate λ hardly changes in a period T if λT is small. So the change Φ(m) - m
is multiplied by P = 1 + (-T·L̄)⁻¹, with L̄ the generator of the model averaged over the period. That is
near 1/(1 - exp(-λT)) for every mode, and Anderson's acceleration does the rest in a few periods.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.staging import iterate, stage
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Scalar, by_precision, eps, tiny
from fpejax.models.periodic import phases
from fpejax.numerics.anderson import History
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import Mesh
from fpejax.operators.assembly import assembled
from fpejax.operators.base import Masses, Operator
from fpejax.operators.chain import discretise
from fpejax.operators.table import Table, tabulate
from fpejax.stepping import evolution
from fpejax.stepping.evolution import Stepping
from fpejax.stepping.grid import Grid
from fpejax.stepping.timeline import Timeline

_MOST_PERIODS = 48
_SHARE = 1e-4  # of the first correction, at which the search ends; the point that follows is better still
_NEVER = 1e14, 1e5  # periods, in float64 and float32
_LEAST_CHANGE = 1e-8, 1e-4  # in L1, below which the choice of steps hides a correction
_ROUNDINGS = 8  # a change in a whole period that is no more than this is noise
_TRACE = 0.4  # a power of the smallest float, which is added so that even an empty guess can be scaled
_DOUBTFUL = 1e-3  # an L1 distance from the cycle above this is flagged


class _Corrector(eqx.Module):
    """P. A very long implicit step stands for the inverse of L̄, and `rest` is the mode that does not decay."""

    operator: Operator
    period: Scalar
    rest: Masses

    def __call__(self, change: Masses) -> Masses:
        spent = _wait() * self.relaxed(change - change.sum() * self.rest)
        return change + (spent - spent.sum() * self.rest)

    def relaxed(self, masses: Masses) -> Masses:
        return self.operator.implicit(_wait() * self.period)(jnp.zeros(()), masses).masses


def _wait() -> float:
    """The periods after which a mode counts as never decaying, since rounding hides its change in one."""
    return by_precision(*_NEVER)


class _Search(NamedTuple):
    """For each mesh, the point to try next and the history; and the size of the last correction on the first."""

    points: list[Masses]
    histories: list[History]
    distance: Scalar
    tolerance: Scalar


def settled(timeline: Timeline, grid: Grid, masses: list[Masses], steps: Stepping) -> tuple[list[Masses], Check]:
    """The masses on both meshes at the start of the cycle, from a guess. The run is one period long.

    The derivative is that of the root, and not of the search.
    """
    still, still_grid = frozen((timeline, grid))
    times = _phases(still.ts)
    tables = [tabulate(still.model, times, mesh.points) for mesh in still_grid.meshes]
    correctors, search = _begin(still_grid, tables, still.ts, frozen(masses))

    def improve(fixed: tuple[Timeline, Grid, list[_Corrector]], search: _Search) -> tuple[_Search, Array]:
        course = evolution.evolve(*fixed[:2], search.points, steps)
        return _corrected(search, [course.fine.masses, course.coarse.masses], fixed[2])

    search = iterate(improve, (still, still_grid, correctors), search, _MOST_PERIODS)
    fine, coarse = search.points
    if is_traced((timeline, grid)):
        fine = _with_derivative((timeline, grid), fine, coarse, correctors[0], steps)
    return [fine, coarse], _reached(search.distance)


@stage
def _phases(ts: Array) -> Array:
    return phases(ts[0], ts[-1] - ts[0])


@stage
def _begin(grid: Grid, tables: list[Table], ts: Array, masses: list[Masses]) -> tuple[list[_Corrector], _Search]:
    def corrector(mesh: Mesh, table: Table, guess: Masses) -> _Corrector:
        averaged = jax.tree.map(lambda part: part.mean(axis=0), table)
        operator = assembled(discretise(mesh, averaged, grid.boundary).lumped(), mesh, averaged)
        rest = _Corrector(operator, ts[-1] - ts[0], guess).relaxed(guess)
        return _Corrector(operator, ts[-1] - ts[0], rest / rest.sum())

    points = [_positive(grid.boundary.survivors(jnp.nan_to_num(guess) + tiny() ** _TRACE)) for guess in masses]
    search = _Search(points, list(map(History.empty, points)), *jnp.full(2, np.inf, ts.dtype))
    return list(map(corrector, grid.meshes, tables, points)), search


def _positive(masses: Masses) -> Masses:
    masses = jnp.maximum(masses, 0.0)
    return masses / masses.sum()


@stage
def _corrected(search: _Search, rows: list[Masses], correctors: list[_Corrector]) -> tuple[_Search, Array]:
    changes = [later[-1] - point for later, point in zip(rows, search.points, strict=True)]
    histories = [
        history.extended(point, correct(change))
        for history, point, correct, change in zip(search.histories, search.points, correctors, changes, strict=True)
    ]
    distances = jnp.stack([jnp.abs(history.corrections[0]).sum() for history in histories])
    # The first correction is about the size of the answer to the drive, however weak that is.
    first = jnp.clip(_SHARE * distances[0], _least_change(), max(_SHARE, _least_change()))
    tolerance = jnp.where(jnp.isinf(search.tolerance), first, search.tolerance)
    going = (distances > tolerance) & (jnp.stack([jnp.abs(change).sum() for change in changes]) > _ROUNDINGS * eps())
    points = [_positive(history.following()) for history in histories]
    return _Search(points, histories, distances[0], tolerance), ~going.any()


def _least_change() -> float:
    return by_precision(*_LEAST_CHANGE)


@stage
def _reached(distance: Scalar) -> Check:
    message = (
        "The search for the Periodic cycle did not converge: its L1 error may be {error}. The model may relax too "
        "slowly for floating point to tell, or have no cycle. Start from another `initial`, and run for many periods."
    )
    return verify(Status.UNRESOLVED, distance < _DOUBTFUL, message, error=distance)


@stage
def _with_derivative(
    inputs: tuple[Timeline, Grid], fine: Masses, coarse: Masses, correct: _Corrector, steps: Stepping
) -> Array:
    """`fine`, which changes by dm where (1 - ∂Φ/∂m) dm = dΦ."""

    def period(inputs: tuple[Timeline, Grid], fine: Masses, coarse: Masses, steps: Stepping) -> Masses:
        return evolution.evolve(*inputs, [fine, coarse], steps).fine.masses[-1]

    @eqx.filter_custom_jvp
    def root(inputs: tuple[Timeline, Grid], found: tuple[Masses, Masses, _Corrector, Stepping]) -> Array:
        return found[0]

    @root.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        fine, (_, coarse, correct, steps) = root(*primals), primals[1]
        push = eqx.filter_jvp(lambda inputs: period(inputs, fine, coarse, steps), primals[:1], tangents[:1])[1]
        if push is None:
            return fine, jnp.zeros_like(fine)
        carried = jax.linearize(lambda masses: period(primals[0], masses, coarse, steps), fine)[1]

        def transposed(change: Masses) -> Masses:
            return jax.linear_transpose(correct, fine)(change)[0]

        solvers = (functools.partial(_linear_solution, corrector) for corrector in (correct, transposed))
        return fine, lax.custom_linear_solve(lambda change: change - carried(change), push, *solvers)

    return root(inputs, (fine, coarse, correct, steps))


def _linear_solution(correct: Callable[[Array], Array], apply: Callable[[Array], Array], target: Array) -> Array:
    """The x with apply(x) = target, by the same search, or NaN if that fails."""
    first = correct(target)
    size = jnp.abs(first).sum()

    def distance(history: History) -> Array:
        return jnp.abs(history.corrections[0]).sum()

    def step(history: History) -> History:
        x = history.following()
        return history.extended(x, correct(target - apply(x)))

    history = lax.while_loop(
        lambda history: (distance(history) > _least_change() * size) & (history.length < _MOST_PERIODS),
        step,
        History.empty(target).extended(jnp.zeros_like(target), first),
    )
    return jnp.where(distance(history) > _DOUBTFUL * size, jnp.nan, history.following())
