"""The masses of a chain through time, in steps that adapt to an error that matches the mesh's."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, Scalar, by_precision
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.operators.base import Masses
from fpejax.operators.table import Table
from fpejax.stepping.books import Books
from fpejax.stepping.dynamics import Dynamics, State, begin
from fpejax.stepping.grid import Grid
from fpejax.stepping.march import MAX_STEPS, Pace, march
from fpejax.stepping.schemes import FOURTH_ORDER, SECOND_ORDER
from fpejax.stepping.timeline import Timeline

_TOLERANCE = 160  # over cells², for the local error of a step, which then errs about as much as the mesh does
_LOOSEST = 0.01  # that tolerance on a very coarse mesh
_TIGHTEST = 0.0, 1e-4  # in float64 and float32, where rounding shows in the estimate of the error
_TIGHTEST_AT_WALLS = 0.0, 3e-5
_STRICTER_AT_WALLS = 10  # since the error in a rate of decay is multiplied by the time
_FINER_AT_WALLS = 6  # times as many steps as otherwise at least, since an early exit grows by e^20 on its way
_GRACE_AT_WALLS = 1e-4  # of the first wait: the error of an early exit is not smoothed away
_ROUGH_STEP = 1e-2  # the local error above which a fixed step is too long
_SHARP = 0.4  # the share of the mass on one node that marks a start from a point
_CELLS_FOR_A_STEP = 256  # the least number of steps is √(cells/this), so that its error falls as the mesh's does
_LOOKS = 16  # at a plain function of t, each of which has many stages


class Course(NamedTuple):
    """The books on the two meshes, with a row for each output time."""

    fine: Books
    coarse: Books
    checks: list[Check]


class Stepping(Protocol):
    """A way to choose the steps of a run."""

    def through(self, dynamics: Dynamics, start: State) -> Course: ...


class Adaptive(eqx.Module):
    """Steps of fourth order that adapt, or if `dt` is given, steps of second order that are no longer than that."""

    dt: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)
    finer: Scalar | None = None  # a factor on the least number of steps

    def through(self, dynamics: Dynamics, start: State) -> Course:
        return _march(dynamics, start, self)


def evolve(
    timeline: Timeline, grid: Grid, masses: list[Masses], steps: Stepping, tables: list[Table] | None = None
) -> Course:
    """Carry the masses of both meshes through a run."""
    return steps.through(*begin(timeline, grid, masses, tables))


@stage
def _march(dynamics: Dynamics, start: State, steps: Adaptive) -> Course:
    timeline, cells, walled = dynamics.timeline, dynamics.grid.fine.cells, dynamics.grid.boundary.absorbing.any()
    scheme = FOURTH_ORDER if steps.dt is None else SECOND_ORDER
    usual = max(min(_TOLERANCE / cells**2, _LOOSEST), by_precision(*_TIGHTEST))
    tolerance = jnp.where(walled, max(usual / _STRICTER_AT_WALLS, by_precision(*_TIGHTEST_AT_WALLS)), usual)
    # The errors of a peak that is still far narrower than at the first output time are mostly smoothed away.
    grace = timeline.first_wait * jnp.where(walled, _GRACE_AT_WALLS, 1.0)
    is_sharp = start.fine.masses.max() > _SHARP

    def step(state: State, piece: Index, t: Scalar, h: Scalar) -> tuple[State, Scalar]:
        state, error = dynamics.step(scheme, state, piece, t, h)
        age = frozen(safe_divide(t + h - timeline.ts[0], grace, 1.0))
        return state, error / tolerance * jnp.where(is_sharp, jnp.sqrt(jnp.minimum(age, 1.0)), 1.0)

    pace = Pace(
        order=scheme.order,
        least=max(round((cells / _CELLS_FOR_A_STEP) ** 0.5), 2),
        max_steps=steps.max_steps,
        dt=steps.dt,
        allowance=_ROUGH_STEP / tolerance,
        finer=jnp.maximum(jnp.where(walled, _FINER_AT_WALLS, 1), 1 if steps.finer is None else steps.finer),
        looks=_LOOKS,
        substeps=2,
    )
    marched = march(step, start, timeline, pace)
    message = "FiniteVolume cannot step past t = {t}: the drift or the diffusion is not finite there."
    return Course(marched.states.fine, marched.states.coarse, [marched.unstalled(message), *marched.checks])
