"""Steps that are fixed in advance: a `lax.scan` of known length, with no search in it.

A run is cut into pieces by its jumps, and into segments by its output times too. A mark is a place in a run:

    the number of a piece + a share of that piece

Each segment takes one step, and one more for each mark within it, all of one length. So the steps stretch with the
jumps, and their number does not depend on where those fall.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Index, Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Status, verify
from fpejax.numerics.panels import locate
from fpejax.stepping.books import Books
from fpejax.stepping.dynamics import Dynamics, State
from fpejax.stepping.evolution import Course
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.timeline import Timeline

ADD_IT = "Add this member to the examples of plan."
_STEPS_IN_A_PERIOD = 2  # at least, or both meshes might meet a periodic signal at the same phases


class Fixed(eqx.Module):
    marks: Float[Array, " marks"]

    def through(self, dynamics: Dynamics, start: State) -> Course:
        return _scan(dynamics, start, self.marks)


def places(timeline: Timeline) -> tuple[Float[Array, " segments"], Float[Array, " segments"]]:
    """Where each segment starts and stops, in the measure of the marks."""
    edges, pieces = timeline.piece_edges(), timeline.pieces

    def place(times: Array) -> Array:
        return pieces + safe_divide(times - edges[pieces], xp.diff(edges)[pieces])

    return place(timeline.knots[:-1]), place(timeline.knots[1:])


@stage
def _scan(dynamics: Dynamics, start: State, marks: Float[Array, " marks"]) -> Course:
    timeline, segments = dynamics.timeline, dynamics.timeline.pieces.size
    if not segments:
        return Course(*row(start[:2], None), [])
    # The number of steps before each knot, and the segment of each step.
    earlier_marks = jnp.sum(marks < places(frozen(timeline))[0][1:, None], axis=1)
    before = jnp.arange(segments + 1) + jnp.concatenate([jnp.zeros(1, int), earlier_marks, jnp.full(1, marks.size)])
    numbers = jnp.arange(segments + marks.size)
    segment = locate(before, numbers)
    steps = jnp.diff(timeline.knots) / jnp.diff(before)
    lengths = steps[segment]
    times = timeline.knots[segment] + (numbers - before[segment]) * lengths

    # A model that moves in time is evaluated in each stage, which is too much code to repeat.
    scheme = FOURTH_ORDER._replace(unroll=timeline.stepwise)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, inputs: tuple[Index, Scalar, Scalar]) -> tuple[State, tuple[Books, Books]]:
        state = dynamics.step(scheme, state, *inputs)[0]
        return state, (state.fine, state.coarse)

    after = lax.scan(step, start, (timeline.pieces[segment], times, lengths))[1]
    rows = row(after, before[timeline.outputs[1:]] - 1)
    fine, coarse = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start[:2], rows)
    follows = verify(
        Status.UNRESOLVED,
        ~(_STEPS_IN_A_PERIOD * lengths.max() > timeline.timescale),
        "The steps of the plan are too long for a signal of period {period}. " + ADD_IT,
        period=timeline.timescale,
    )
    message = "The steps of the plan are too long for a brief feature of a function of t. " + ADD_IT
    sees = verify(Status.UNRESOLVED, frozen(timeline).followed(frozen(steps) / 2), message)  # on the fine mesh
    return Course(fine, coarse, [follows, sees])
