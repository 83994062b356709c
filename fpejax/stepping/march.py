"""One time loop for every stepping method: adaptive, never across a jump, and differentiable.

Steps are chosen as shares of a segment and carry no derivative themselves, so a gradient is that
of the same steps, stretched with the segment's ends.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpejax._jax.saving import saving_loop
from fpejax._jax.tracing import choose, frozen, row
from fpejax._jax.types import Tree, by_precision, eps
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.stepping.timeline import Timeline

MAX_STEPS = 16_384

# (state, piece, t, h) -> (the state at t + h, its error as a multiple of the tolerance)
Step = Callable[[Any, Array, Array, Array], tuple[Any, Array]]


class Pace(NamedTuple):
    """How a method's steps are chosen.

    A state at rest shows no error, yet its derivatives move. So there are at least `least` steps
    between a jump and the next output time, and in each period of a signal.
    """

    order: int  # the error estimate goes as h**order
    least: int
    max_steps: int
    dt: float | None = None  # if given, equal steps no longer than this, and no error control
    allowance: Array = math.inf  # the error of such a step above which the run is flagged
    finer: Array = 1  # a factor on `least`, which may be traced
    looks: int = 64  # the least number of steps through a plain function of t, which does not tell where it changes
    substeps: int = 1  # of length dt, within each step


class Marched(NamedTuple):
    states: Any  # at the output times
    stalled: Array  # whether the steps shrank to nothing
    reached: Array  # the time at which the run ended
    last: Any  # the state then
    checks: list[Check]

    def unstalled(self, template: str) -> Check:
        return verify(Status.UNFINISHED, ~self.stalled, template, t=self.reached)


class _Cursor(NamedTuple):
    segment: Array
    share: Array  # of the segment, already done
    h: Array  # the next step to try
    stalled: Array


def march(step: Step, state: Tree, timeline: Timeline, pace: Pace) -> Marched:
    """Carry `state` from the first output time to the last."""
    segments = timeline.pieces.size
    if not segments:
        return Marched(row(state, None), jnp.array(False), timeline.ts[0], state, [])
    lengths = jnp.diff(timeline.knots)
    longest = _longest_steps(frozen(timeline), pace)
    slots = jnp.full(segments + 1, timeline.ts.size).at[timeline.outputs].set(jnp.arange(timeline.ts.size))
    rows = jnp.minimum(jnp.arange(timeline.ts.size), jnp.argmax(timeline.ts >= timeline.ts[-1]))

    def running(cursor: _Cursor) -> Array:
        return (cursor.segment < timeline.outputs[rows[-1]]) & ~cursor.stalled

    def advance(carry: tuple[_Cursor, Tree]) -> tuple[tuple[_Cursor, Tree], Array, Array, Any]:
        cursor, state = carry
        i = jnp.minimum(cursor.segment, segments - 1)
        length, left = frozen(lengths[i]), 1 - cursor.share
        needed = jnp.ceil(safe_divide(left * length, jnp.minimum(cursor.h, longest[i])) * (1 - 1e-4))
        share = left / jnp.maximum(needed, 1)
        new, error = step(state, timeline.pieces[i], timeline.knots[i] + cursor.share * lengths[i], share * lengths[i])
        error = frozen(jnp.where(jnp.isnan(error), jnp.inf, error))

        accepted = running(cursor) & ((error <= 1) if pace.dt is None else jnp.isfinite(error))
        landed = accepted & (needed <= 1)
        factor = jnp.clip(0.85 * error ** (-1 / pace.order), 0.05, 5.0)
        # A step that was cut short to land says nothing against the length of the one before.
        h = jnp.where(landed & (factor > 1), jnp.maximum(cursor.h, factor * share * length), factor * share * length)
        hopeless = (
            (share < 4 * eps() * cursor.share + by_precision(1e-24, 1e-12)) | (length == 0) | (pace.dt is not None)
        )
        moved = _Cursor(
            cursor.segment + landed,
            jnp.where(landed, 0.0, cursor.share + jnp.where(accepted, share, 0.0)),
            h if pace.dt is None else cursor.h,
            cursor.stalled | (running(cursor) & (~accepted & hopeless | jnp.isnan(share))),
        )
        state = choose(accepted, new, state)
        slot = jnp.where(landed, slots[i + 1], timeline.ts.size)
        cursor = choose(running(cursor), moved, cursor)
        return (cursor, state), running(cursor), slot, (state, error)

    start = _Cursor(jnp.array(0, slots.dtype), jnp.zeros(()), jnp.full((), jnp.inf, lengths.dtype), jnp.array(False))
    most = pace.max_steps + segments + pace.least * timeline.piece_count
    (cursor, last), (states, errors) = saving_loop(
        advance, running(start), (start, state), (state, jnp.zeros(())), timeline.ts.size, most
    )

    i = jnp.minimum(cursor.segment, segments - 1)
    reached = frozen(timeline.knots[i] + cursor.share * lengths[i])
    message = (
        f"The run reached only t = {{t}} of {{end}} within max_steps = {pace.max_steps}. "
        "Give the method a larger max_steps, or shorten the run."
    )
    checks = [verify(Status.UNFINISHED, ~running(cursor), message, t=reached, end=timeline.ts[-1])]
    if pace.dt is not None:
        # Only the steps that end at an output time count: the first ones from a sharp start are always rough.
        message = f"dt = {pace.dt:g} is too long for this problem. Use a shorter one."
        checks.append(verify(Status.UNRESOLVED, errors.max() <= pace.allowance, message))
    return Marched(row(states, rows), cursor.stalled, reached, frozen(last), checks)


def _longest_steps(timeline: Timeline, pace: Pace) -> Array:
    """The longest step allowed in each segment."""
    if pace.dt is not None:
        return jnp.full(timeline.pieces.shape, pace.substeps * pace.dt)
    age = timeline.knots[1:] - timeline.piece_edges()[timeline.pieces]
    longest = jnp.minimum(age, timeline.timescale) / (pace.least * pace.finer)
    return longest if timeline.stepwise else jnp.minimum(longest, (timeline.ts[-1] - timeline.ts[0]) / pace.looks)
