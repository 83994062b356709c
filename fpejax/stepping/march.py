"""One time loop for every stepping method: adaptive, never across a jump, and differentiable.

Steps are chosen as shares of a segment and carry no derivative themselves, so a gradient is that
of the same steps, stretched with the segment's ends.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.saving import saving_loop
from fpejax._jax.tracing import choose, frozen, row
from fpejax._jax.types import Flag, Index, Scalar, Tree, by_precision, eps
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.stepping.timeline import Timeline

MAX_STEPS = 16_384
_SAFETY = 0.85  # of the step that would just meet the tolerance, so that few are rejected
_CHANGE = 0.05, 5.0  # the least and the greatest ratio of a step to the one before
_LEAST_IN_ALL = 4096  # steps that `least` may force. A long table has more pieces, and they are short already
_OVERRUN = 1e-4  # by which steps may be too long, so that rounding does not add one
_ROUNDINGS = 4  # a step of fewer no longer moves the time
_LEAST_SHARE = 1e-24, 1e-12  # of a segment, in float64 and float32. A run that needs shorter steps has stalled

# (state, piece, t, h) -> (the state at t + h, its error as a multiple of the tolerance)
Advance: TypeAlias = Callable[[Tree, Index, Scalar, Scalar], tuple[Tree, Scalar]]


class Pace(NamedTuple):
    """How a method's steps are chosen.

    A state at rest shows no error, yet its derivatives move. So there are at least `least` steps
    between a jump and the next output time, and in each period of a signal.
    """

    order: int  # the error estimate goes as h**order
    least: int
    max_steps: int
    dt: float | None = None  # if given, equal steps no longer than this, and no error control
    allowance: ArrayLike = math.inf  # the error of such a step above which the run is flagged
    finer: ArrayLike = 1  # a factor on `least`, which may be traced
    looks: int = (
        64  # the least number of steps through a plain function of t, whose derivatives may move where it does not
    )
    substeps: int = 1  # of length dt, within each step


class Marched(NamedTuple):
    states: Any  # at the output times
    stalled: Flag  # whether the steps shrank to nothing
    reached: Scalar  # the time at which the run ended
    last: Any  # the state then
    checks: list[Check]

    def unstalled(self, template: str) -> Check:
        return verify(Status.UNFINISHED, ~self.stalled, template, t=self.reached)


class _Cursor(NamedTuple):
    segment: Index
    share: Scalar  # of the segment, already done
    h: Scalar  # the next step to try
    stalled: Flag


def march(step: Advance[Tree], state: Tree, timeline: Timeline, pace: Pace) -> Marched:
    """Carry `state` from the first output time to the last."""
    segments = timeline.pieces.size
    if not segments:
        return Marched(row(state, None), jnp.array(False), timeline.ts[0], state, [])
    lengths = jnp.diff(timeline.knots)
    longest = longest_steps(frozen(timeline), pace)
    slots = jnp.full(segments + 1, timeline.ts.size).at[timeline.outputs].set(jnp.arange(timeline.ts.size))
    rows = jnp.minimum(jnp.arange(timeline.ts.size), jnp.argmax(timeline.ts >= timeline.ts[-1]))

    def running(cursor: _Cursor) -> Flag:
        return (cursor.segment < timeline.outputs[rows[-1]]) & ~cursor.stalled

    def advance(carry: tuple[_Cursor, Tree]) -> tuple[tuple[_Cursor, Tree], Array, Array, Any]:
        cursor, state = carry
        i = jnp.minimum(cursor.segment, segments - 1)
        length, left = frozen(lengths[i]), 1 - cursor.share
        t, most = timeline.knots[i] + cursor.share * lengths[i], jnp.minimum(cursor.h, longest[i])
        if timeline.horizons is not None and pace.dt is None:
            most = jnp.minimum(most, timeline.horizons.at(frozen(t)))
        needed = steps_within(left * length, most)
        share = left / jnp.maximum(needed, 1)
        new, error = step(state, timeline.pieces[i], t, share * lengths[i])
        error = frozen(jnp.where(jnp.isnan(error), jnp.inf, error))

        accepted = running(cursor) & ((error <= 1) if pace.dt is None else jnp.isfinite(error))
        landed = accepted & (needed <= 1)
        factor = jnp.clip(_SAFETY * error ** (-1 / pace.order), *_CHANGE)
        # A step that was cut short to land says nothing against the length of the one before.
        h = jnp.where(landed & (factor > 1), jnp.maximum(cursor.h, factor * share * length), factor * share * length)
        shortest = _ROUNDINGS * eps() * cursor.share + by_precision(*_LEAST_SHARE)
        hopeless = (share < shortest) | (length == 0) | (pace.dt is not None)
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
        follows = frozen(timeline).followed(jnp.minimum(frozen(lengths), pace.dt))
        checks.append(verify(Status.UNRESOLVED, (errors.max() <= pace.allowance) & follows, message))
    return Marched(row(states, rows), cursor.stalled, reached, frozen(last), checks)


def longest_steps(timeline: Timeline, pace: Pace) -> Float[Array, " segments"]:
    """The longest step allowed in each segment."""
    if pace.dt is not None:
        return jnp.full(timeline.pieces.shape, pace.substeps * pace.dt)
    age = timeline.knots[1:] - timeline.piece_edges()[timeline.pieces]
    in_a_piece = min(pace.least, max(_LEAST_IN_ALL // timeline.piece_count, 1))
    longest = jnp.minimum(age / in_a_piece, timeline.timescale / pace.least) / pace.finer
    return longest if timeline.stepwise else jnp.minimum(longest, (timeline.ts[-1] - timeline.ts[0]) / pace.looks)


def steps_within(length: Array, longest: Array) -> Array:
    """The number of equal steps that cover a length."""
    return jnp.ceil(safe_divide(length, longest) * (1 - _OVERRUN))
