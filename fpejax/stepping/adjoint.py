"""The backward equation on the two meshes of a grid, in the time s = -t.

    dv/ds = (M⁻¹L)ᵀ v

The sum of v·m does not change as the masses m move, so v is the expected value of f from each node.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.loops import when
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, Pair, Scalar, by_precision, precision
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.numerics.interpolation import steady_weights
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses, Operator, Reading, SolveStage, Stage
from fpejax.operators.refractory import on_nodes
from fpejax.stepping.books import spent_log_mass
from fpejax.stepping.dynamics import Dynamics
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.march import Pace, march
from fpejax.stepping.schemes import FOURTH_ORDER, SECOND_ORDER, Scheme

_TOLERANCE = 100  # over cells², for the mean relative error of a step at the nodes
_LOOSEST = 1e-3  # that tolerance on a very coarse mesh
_TIGHTEST = 0.0, 3e-5  # in float64 and float32, where rounding shows in the estimate of the error
_SLIGHT = 1e-2  # of the typical size of v, below which its error is no longer relative
_GRACE = 1e-2  # of the first wait, within which the errors at a jump of f are mostly smoothed away
_ROUGH_STEP = 1e-2  # the local error above which a fixed step is too long
_FINER = 6  # times as many steps as for masses at least, since a value far out grows by e^20 on its way


class Values(NamedTuple):
    """The state of a run. With a leading axis, its states at several times."""

    fine: Masses
    coarse: Float[Array, "3 nodes"]  # the same; its size, which is that for |f|; and the part of that in doubt
    piece: Index  # of the timeline, in whose frame they stand


class _Transposed(Operator):
    """`forward` in the time -t, acting on values. It loses nothing."""

    forward: Operator

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        return jax.linear_transpose(lambda before: self.forward.apply(-t, before), masses)(masses)[0]

    def implicit(self, h: Scalar) -> SolveStage:
        solve = self.forward.transposed(h)
        return lambda t, values: self.collect(t, solve(-t, values))

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return Stage(masses, jnp.zeros(2), jnp.zeros(()), Reading(jnp.zeros(2), jnp.ones(2)))


def typical(sizes: Masses, visits: Masses) -> Scalar:
    """The average of some sizes over where the paths go."""
    return jnp.sum(visits * jnp.abs(sizes[: visits.size]))


@stage
def carried_back(
    dynamics: Dynamics, last: Values, visits: Masses, edges: Bool[Array, "2 nodes"], steps: Adaptive
) -> tuple[Values, list[Check]]:
    """The values at each output time, from those at the last. Whatever rests on the `edges` is in doubt.

    `visits` is a rough law of where the paths go, on the coarse mesh.
    """
    timeline, grid = dynamics.timeline.reversed(), dynamics.grid
    scheme = FOURTH_ORDER if steps.dt is None else SECOND_ORDER
    tolerance = max(min(_TOLERANCE / grid.fine.cells**2, _LOOSEST), by_precision(*_TIGHTEST))
    spent, gain = np.exp(spent_log_mass()) * typical(last.coarse[1], visits), _rounded_gain(scheme)

    def step(state: Values, from_end: Index, s: Scalar, h: Scalar) -> tuple[Values, Scalar]:
        piece = timeline.piece_count - 1 - from_end
        entered = jnp.where(h > 0, piece, state.piece)
        if (jumps := dynamics.jumps) is not None:

            def swept(old: Values) -> Values:
                before = (_before(*pair, jumps[old.piece]) for pair in zip(grid.meshes, old[:2], strict=True))
                return old._replace(fine=next(before), coarse=frozen(next(before)))

            state = when(entered < state.piece, swept, state)
        half = Stepper(scheme, _Transposed(dynamics._operator(0, piece)), h / 2)

        def one(values: Masses, start: Scalar) -> tuple[Masses, Masses]:
            taken = half(start, values)
            return taken.last.masses / gain, grid.boundary.survivors(on_nodes(taken.error, grid.fine)[::2])

        fine, errors = lax.scan(one, state.fine, s + half.h * np.arange(2))
        s, h = frozen((s, h))
        whole = Stepper(scheme, _Transposed(frozen(dynamics)._operator(1, piece)), h)
        rough, size, doubt = jax.vmap(lambda values: whole(s, values).last.masses / gain)(frozen(state.coarse))
        at_edges = jnp.sum(edges * jnp.max(edges * jnp.abs(size), axis=1, keepdims=True), axis=0)
        coarse = jnp.stack([rough, size, jnp.where(edges.any(axis=0), at_edges, doubt)])

        scale = jnp.abs(size[: visits.size]) + _SLIGHT * typical(size, visits) + spent
        error = jnp.mean(safe_divide(jnp.abs(errors).max(axis=0), scale))
        age = safe_divide(s + h - frozen(timeline.ts[0]), _GRACE * frozen(timeline.first_wait), 1.0)
        return Values(fine, coarse, entered), error / tolerance * jnp.sqrt(jnp.minimum(age, 1.0))

    pace = Pace(scheme.order, 4, steps.max_steps, steps.dt, _ROUGH_STEP / tolerance, _FINER, looks=16, substeps=2)
    marched = march(step, last, timeline, pace)
    stalled = marched.unstalled("backward cannot step back past t = {t}: the model is not finite there.")
    checks = [
        dataclasses.replace(check, values=jax.tree.map(jnp.negative, check.values))
        for check in (stalled, *marched.checks)
    ]
    return jax.tree.map(lambda rows: rows[::-1], marched.states), checks


def _rounded_gain(scheme: Scheme) -> float:
    """What a step makes of a constant, as its weights are rounded. Masses are rid of that by their books."""
    levels = np.ones(len(scheme.rows) + 1)
    for i, weights in enumerate(scheme.on_stages()[0].astype(precision().dtype), 1):
        levels[i] = weights @ levels[:-1]
    return float(levels[-1])


def _before(mesh: Mesh, values: Masses, jump: Pair) -> Masses:
    """The values before a `Walled.jump`. What a wall is about to pass has the value at that wall."""
    nearest, weights = steady_weights((mesh.nodes - jump[0]) / jump[1], mesh.nodes, linear=False)
    return values.at[..., : mesh.cells + 1].set(jnp.sum(weights * values[..., nearest], axis=-1))
