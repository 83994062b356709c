"""Equal steps of paths through a timeline. A direct call takes them in stretches of a fraction of a second.

Between two stretches Python runs, so it can draw a progress bar, and Ctrl-C can end the run. The steps are counted
in integers, and their number alone decides their random keys, so the stretches leave no trace in the result.
"""

import time
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from fpejax._jax.saving import saving_loop
from fpejax._jax.staging import stage
from fpejax._jax.tracing import choose, frozen, is_direct
from fpejax._jax.types import Flag, Index, Scalar, Tree
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.progress import progress_bar
from fpejax.stepping.march import steps_within
from fpejax.stepping.timeline import Timeline
from fpejax.stepping.walk import Step

MOST_STEPS = 2**30  # so that their count, with one more for each segment, fits 32 bits
_FIRST_WORK = 2**18  # steps of one path in the first stretch: about a hundredth of a second
_STRETCH_SECONDS = 0.2  # a quicker stretch is followed by one that is twice as long
_BUFFER = 2**20  # numbers that one stretch may save, so that its table is cheap to clear and to copy
_QUIET_SECONDS = 2.0  # a shorter run shows no progress bar

State = TypeVar("State")
Row = TypeVar("Row", covariant=True)


class Process(Protocol[State, Row]):
    """A pytree that carries a state through a step, and says what to keep of it at an output time."""

    def advance(self, state: State, step: Step, number: Index) -> State: ...

    def saved(self, state: State) -> Row: ...


class Schedule(NamedTuple):
    """The number of steps in each segment of a timeline, and in all. A run past its limit has none."""

    timeline: Timeline
    counts: Int[Array, " segments"]
    total: Index


class _Cursor(NamedTuple, Generic[State]):
    state: State
    number: Index  # of the next step
    segment: Index
    done: Index  # steps within the segment
    row: Index  # the next to be saved


@stage
def schedule(timeline: Timeline, dt: Scalar, *, max_steps: int) -> tuple[Schedule, tuple[Check, Check]]:
    """Steps no longer than dt up to the last output time, and the checks that they are few and short enough."""
    lengths = jnp.diff(frozen(timeline.knots))
    needed = jnp.where(jnp.arange(lengths.size) < timeline.outputs[-1], jnp.maximum(steps_within(lengths, dt), 1), 0)
    allowed = needed.sum() <= max_steps + lengths.size
    counts = jnp.where(allowed, needed, 0).astype(jnp.int32)
    message = f"The run needs {{steps}} steps, above max_steps = {max_steps}. Raise that, or use a longer dt."
    few = verify(Status.UNFINISHED, allowed, message, steps=needed.sum())
    message = "dt = {dt} is too long for this problem: it passes over a brief change of the model. Use a shorter one."
    followed = verify(Status.UNRESOLVED, timeline.followed(safe_divide(lengths, needed)), message, dt=dt)
    return Schedule(timeline, counts, counts.sum(dtype=jnp.int32)), (few, followed)


def run(process: Process[State, Tree], state: State, steps: Schedule, most: int, paths: int, label: str) -> Tree:
    """What the process saves at each output time, along a leading axis. It takes at most `most` steps."""
    zero, times = np.zeros((), np.int32), steps.timeline.ts.size
    cursor, most = _Cursor(state, *jax.device_put((zero, zero, zero, zero + 1))), most + steps.counts.size
    if not is_direct((process, state, steps)):
        return _stretch(process, cursor, steps, steps.total, rows=times, most=most)[1]

    rows, total = min(times, _BUFFER // paths + 2), int(steps.total)

    def advance(cursor: _Cursor[State], count: int) -> tuple[_Cursor[State], Tree]:
        stop = np.int32(min(int(cursor.number) + count, total))
        cursor, saved = _stretch(process, cursor, steps, stop, rows=rows, most=most)
        return cursor, jax.device_get(saved)

    length = max(_FIRST_WORK // paths, 1)
    cursor, first = advance(cursor, length)  # which may compile, so it is not timed
    table = jax.tree.map(lambda part: np.empty((times, *part.shape[1:]), part.dtype), first)
    _copy(first, table, 0, slice(0, int(cursor.row)))
    with progress_bar(total=total, desc=label, unit="step", delay=_QUIET_SECONDS, leave=False) as bar:
        while int(cursor.number) < total:
            before, began = cursor, time.perf_counter()
            cursor, saved = advance(before, length)
            _copy(saved, table, 1, slice(int(before.row), int(cursor.row)))
            bar.update(int(cursor.number) - bar.n)
            if time.perf_counter() - began < _STRETCH_SECONDS and int(cursor.number - before.number) == length:
                length *= 2
    return table


def _copy(saved: Tree, table: Tree, first: int, rows: slice) -> None:
    for source, target in zip(jax.tree.leaves(saved), jax.tree.leaves(table), strict=True):
        target[rows] = source[first : first + rows.stop - rows.start]


@stage
def _stretch(
    process: Process[State, Tree], start: _Cursor[State], steps: Schedule, stop: Index, *, rows: int, most: int
) -> tuple[_Cursor[State], Tree]:
    """Run until the step `stop`, or until all the rows are full. The first of them holds the start."""
    timeline, counts, first = steps.timeline, steps.counts, process.saved(start.state)
    if not counts.size:
        return start, jax.tree.map(lambda part: part[None], first)
    lengths, is_output = jnp.diff(timeline.knots), jnp.zeros(counts.size + 1, bool).at[timeline.outputs].set(True)

    def running(cursor: _Cursor[State]) -> Flag:
        return (cursor.number < stop) & (cursor.row - start.row + 1 < rows)

    def advance(cursor: _Cursor[State]) -> tuple[_Cursor[State], Flag, Index, Tree]:
        i = jnp.minimum(cursor.segment, counts.size - 1)
        h = lengths[i] / jnp.maximum(counts[i], 1)
        step = Step(timeline.pieces[i], timeline.knots[i] + cursor.done * h, h)
        state = process.advance(cursor.state, step, cursor.number)
        landed = cursor.done + 1 >= counts[i]
        saves = running(cursor) & landed & is_output[i + 1]
        done = jnp.where(landed, 0, cursor.done + 1)
        moved = _Cursor(state, cursor.number + 1, cursor.segment + landed, done, cursor.row + saves)
        moved = choose(running(cursor), moved, cursor)
        return moved, running(moved), jnp.where(saves, moved.row - start.row, rows), process.saved(state)

    return saving_loop(advance, running(start), start, first, rows, most)
