"""A run at one resolution. Each step lays a new grid, lets it move, and takes the library's implicit step on it."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, Scalar, tiny
from fpejax.numerics.arrays import safe_divide
from fpejax.operators.base import Masses, Operator, Reading, SolveStage, Stage
from fpejax.plane.blocks import Factors, solved
from fpejax.plane.equation import Equation, Fields
from fpejax.plane.grid import Coefficients, Grid, Mesh
from fpejax.plane.laying import Resolution, moved, renewed, ripples
from fpejax.plane.models import SDE2D, Box, Ends, Instant
from fpejax.plane.motion import forecast
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.march import Marched, Pace, march
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.timeline import Timeline

MAX_STEPS = 4096
MOST_JAMMED, MOST_DROPPED = 1e-4, 1e-2  # of the mass. Beyond either, a run is given up
JAMMED = (
    "The drift carries mass into a reflecting wall across which there is no noise, so it has no density there. "
    "For a particle with inertia, use a steep force in place of the wall, or an absorbing wall."
)
_TOLERANCE = 2e-4  # on the L1 error of a step, by an estimate of lower order than the step itself
_MOST_STRAIN = 1.4  # e-folds of a width in one step, over which one factorisation still serves every stage
_MOST_GATHERED = 1e-4  # the mass that may reach the open edges in one step
# A tail runs away to infinity if it has drawn the grid out to so many widths of the bulk, and if a step is also less
# than this share of the time so far.
_RUNAWAY = 300, 1e-5
_SLIGHT_LOSS = 0.05  # of the mass in a step. The flow through the walls tells a smaller one better than what is left
_LEAST_STEPS = 6  # between a jump and the next output time
_LOOKS = 24  # the least steps through a model that changes with time


class State(NamedTuple):
    grid: Grid
    coefficients: Coefficients  # of the survivors, with a mass of one
    log_mass: Scalar
    absorbed: Ends
    decay: Scalar  # the rate at which the mass fell in the last step
    dropped: Scalar  # the share of the survivors that new grids have left out
    exposure: Scalar  # about how much could have crossed the open edges, if something beyond them drew it
    jammed: Scalar  # the mass that the drift has driven into reflecting walls with no noise across them

    @classmethod
    def first(cls, grid: Grid, coefficients: Coefficients) -> "State":
        zero = jnp.zeros(())
        return cls(grid, coefficients, zero, jnp.zeros((2, 2)), zero, zero, zero, zero)


class _Stages(NamedTuple):
    """The operator of one step, for the density times exp(decay·t). It is factorised once, for the middle."""

    equation: Callable[[Scalar], Equation]  # after some wait
    factors: Factors
    mesh: Mesh
    spare: Coefficients
    decay: Scalar

    def implicit(self, h: Scalar) -> SolveStage:
        def solve_stage(wait: Scalar, base: Masses) -> Stage:
            equation, mesh = self.equation(wait), self.mesh

            def matrix(coefficients: Coefficients) -> Coefficients:
                return (1 - h * self.decay) * mesh.weighed(coefficients) - h * equation(coefficients, self.spare)

            after = solved(matrix, mesh.weighed(base.reshape(self.spare.shape)), self.factors, mesh.areas)
            lost = h * equation.losses(after).ravel() * jnp.exp(-self.decay * wait)
            return Stage(after.ravel(), lost, lost.sum(), cast(Reading, None))

        return solve_stage


def instants(timeline: Timeline, piece: Index) -> Callable[[Scalar], Instant]:
    """The model at any time within a piece."""
    during = timeline.during(piece)
    return lambda t: Instant(cast(SDE2D, during(t).model), during(t).t)


def _narrowness(mesh: Mesh, coefficients: Coefficients) -> Scalar:
    """The length of the grid over the width of the density, along the axis where that is greater."""
    views = (mesh.first, coefficients @ mesh.second.areas), (mesh.second, mesh.first.areas @ coefficients)
    return jnp.stack([marginal @ basis.mass @ marginal for basis, marginal in views]).max()


def evolve(timeline: Timeline, box: Box, start: State, resolution: Resolution) -> Marched:
    """The states at the output times."""
    absorbs = box._absorbing.any()

    def step(state: State, piece: Index, t: Scalar, h: Scalar) -> tuple[State, Scalar]:
        model = instants(timeline, piece)
        grid, ends = renewed(state.grid, state.coefficients, box, resolution)
        mesh = Mesh.of(grid)
        before, kept = moved(state.grid, state.coefficients, mesh, ends)
        fields = Fields.of(model(t + h / 2), mesh, grid.frame)
        ahead = forecast(fields, mesh, grid, before, box, h)

        def equation(wait: Scalar) -> Equation:
            frame, velocity = ahead.motion.at(wait)
            velocity = grid.frame._replace(corner=jnp.zeros(2)).after(velocity)
            return Equation.of(Fields.of(model(t + wait), mesh, grid.frame.after(frame), velocity), mesh, grid, box)

        share = FOURTH_ORDER.gamma * frozen(h)
        factors = Factors.of(mesh, equation(h / 2).elements(1 - share * state.decay, share))
        stages = _Stages(equation, factors, mesh, frozen(mesh.weighed(before)), state.decay)
        taken = Stepper(FOURTH_ORDER, cast(Operator, stages), h)(jnp.zeros(()), before.ravel())
        after = taken.last.masses.reshape(before.shape)
        total = jnp.maximum(jnp.abs(mesh.total(after)), tiny())
        after /= total

        # The estimate is passed through a stage, which takes out what the step has rightly damped.
        error = mesh.values(factors.solve(mesh.weighed(taken.error.reshape(before.shape))))
        rim_before, rim = (jnp.sum(mesh.rim(frozen(one)) * ~grid.closed) for one in (before, after))
        # Steps need be no more accurate than the grid, whose ripples show when it is too coarse.
        tolerance = _TOLERANCE * resolution.looseness + ripples(*frozen((state.grid.axes, state.coefficients)))
        runs_away = (_narrowness(mesh, frozen(before)) > _RUNAWAY[0]) & (h < _RUNAWAY[1] * (t - timeline.ts[0]))
        hopeless = (state.jammed > MOST_JAMMED) | (state.dropped > MOST_DROPPED) | (runs_away & (rim > rim_before))
        errors = [
            jnp.sum(mesh.weights * jnp.abs(error)) / tolerance,
            (ahead.strain / _MOST_STRAIN) ** FOURTH_ORDER.order,
            (rim - rim_before) / (_MOST_GATHERED * resolution.looseness),
            jnp.where(hopeless, jnp.inf, 0.0),
        ]
        state = state._replace(
            grid=Grid(grid.frame.after(ahead.last), grid.axes, grid.closed),
            coefficients=after,
            dropped=state.dropped + frozen(1 - kept),
            exposure=state.exposure + frozen(h) * ahead.rate * rim,
        )
        if box._walls.any():
            jammed = h * jnp.sum(fields.blocked(mesh, grid, box) * mesh.values(before))
            state = state._replace(jammed=state.jammed + frozen(jammed))
        if absorbs:
            lost = taken.last.lost.reshape(2, 2)
            slight = jnp.abs(lost.sum()) < _SLIGHT_LOSS
            fall = jnp.where(slight, -jnp.log1p(-(slight * lost.sum())), state.decay * h - jnp.log(total))
            gone = -jnp.exp(state.log_mass) * jnp.expm1(-fall) * safe_divide(lost, lost.sum())
            decay = frozen(jnp.where(h > 0, jnp.maximum(safe_divide(fall, h), 0.0), state.decay))
            state = state._replace(log_mass=state.log_mass - fall, absorbed=state.absorbed + gone, decay=decay)
        return state, jnp.stack(errors).max()

    return march(step, start, timeline, Pace(FOURTH_ORDER.order, _LEAST_STEPS, MAX_STEPS, looks=_LOOKS))
