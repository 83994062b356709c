"""Choosing the fixed steps of a plan, by trying them on known members."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import row
from fpejax._jax.types import Index, Pair, Scalar
from fpejax.stepping.dynamics import Dynamics, State
from fpejax.stepping.evolution import Course
from fpejax.stepping.fixed import places
from fpejax.stepping.march import Pace, longest_steps, steps_within
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.timeline import Timeline

_MOST_MARKS = 4096  # beyond which fixed steps no longer pay
_PACE = Pace(FOURTH_ORDER.order, least=2, max_steps=_MOST_MARKS, looks=16)  # the floor that adaptive steps have too
_HORIZONS = 1.5  # in one step. A run is flagged above 2, so this leaves room for the members that were not tried
_MOST_GROWTH = 2.0  # of a segment's steps in one try, as the error of a long step follows no power law


# (the state after some steps, that after twice as many, the time since the start) -> the errors on the two meshes
Distance: TypeAlias = Callable[[State, State, Scalar], Float[Array, "2"]]


class Marking:
    """A way of stepping that adds marks until each segment that it meets is accurate enough.

    A segment is taken again with twice the steps. The `distance` between the two may reach `tolerances`, on the
    fine and the coarse mesh. It reads values, so it does not run under `jit`.
    """

    def __init__(self, distance: Distance, tolerances: tuple[float, float]) -> None:
        self.distance, self.tolerances, self.marks = distance, np.array(tolerances), np.zeros(0)

    def through(self, dynamics: Dynamics, start: State) -> Course:
        timeline, states = dynamics.timeline, [start]
        firsts, lasts, fewest = map(np.asarray, _segments(timeline.bare()))
        for segment, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            inside = (self.marks >= first) & (self.marks < last)
            state, count = self._settled(dynamics, states[-1], segment, max(1 + inside.sum(), fewest[segment]))
            if count > 1 + inside.sum():
                self._add(first, last, count - 1 - inside.sum())
            states.append(state)
        rows = [states[knot][:2] for knot in np.asarray(timeline.outputs)]
        fine, coarse = jax.tree.map(lambda *parts: np.stack(parts), *rows)
        return Course(fine, coarse, [])

    def _settled(self, dynamics: Dynamics, state: State, segment: int, count: int) -> tuple[State, int]:
        """The state after a segment, and the number of steps that it needs, from this many on."""
        while True:
            if self.marks.size + count > _MOST_MARKS:
                raise ValueError(f"it needs more than {_MOST_MARKS} steps")
            after, distances = _tried(dynamics, state, np.int32(segment), np.int32(count), distance=self.distance)
            excess = np.max(np.asarray(distances) / self.tolerances)
            if not excess > 1:  # what is not finite is left to the checks of the run
                return after, count
            count = math.ceil(count * min(excess ** (1 / FOURTH_ORDER.order), _MOST_GROWTH))

    def _add(self, first: float, last: float, number: int) -> None:
        """Put each new mark in the middle of the widest gap, so that a jump that moves leaves each side its share."""
        for _ in range(number):
            known = np.concatenate([[first], self.marks[(self.marks >= first) & (self.marks < last)], [last]])
            widest = np.argmax(np.diff(known))
            self.marks = np.sort(np.append(self.marks, known[widest : widest + 2].mean()))


@stage
def _segments(timeline: Timeline) -> tuple[Array, Array, Array]:
    """Where each segment starts and stops, and the fewest steps that it may have."""
    longest = longest_steps(timeline, _PACE)
    if timeline.horizons is not None:
        longest = jnp.minimum(longest, _HORIZONS * timeline.horizons.shortest(timeline.knots))
    return *places(timeline), steps_within(jnp.diff(timeline.knots), longest).astype(int)


@stage
def _tried(dynamics: Dynamics, state: State, segment: Index, count: Index, *, distance: Distance) -> tuple[State, Pair]:
    timeline = dynamics.timeline
    start, length = timeline.knots[segment], jnp.diff(timeline.knots)[segment]

    def in_steps(count: Index) -> State:
        def step(number: Index, state: State) -> State:
            h = length / count
            return dynamics.step(FOURTH_ORDER, state, timeline.pieces[segment], start + number * h, h)[0]

        return lax.fori_loop(0, count, step, state)

    both = lax.map(in_steps, jnp.stack([count, 2 * count]))
    after, finer, age = row(both, 0), row(both, 1), start + length - timeline.ts[0]
    return after, distance(after, finer, age)
