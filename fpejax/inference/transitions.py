"""ln p(x1, t0 + Δ | x0, t0) from the birth-death chain on a small mesh around the two points.

A likelihood needs thousands of these, each accurate relative to itself however far into the tail
x1 lies. There p grows as exp(gt), too fast for a few time steps, so the steps are taken for
p·exp(-gt). The mesh is solved as it is and halved, which gives the error and cancels its leading term.

What reaches an absorbing wall stays on its node, so for an x1 on that wall the result is the chance of having left.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from fpejax._jax.loops import anywhere
from fpejax._jax.reversible import bounded_while
from fpejax._jax.staging import stage
from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, by_precision, tiny
from fpejax.models.base import Model, Snapshot, is_constant
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import volumes
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.table import table_at
from fpejax.operators.varying import Varying
from fpejax.planning.patches import Patch
from fpejax.planning.waits import AT_AN_OBSERVATION, Jumps, just_short_of
from fpejax.stepping.grid import correction, error_from
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.problem import Transition
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.start import point_masses

_LEAST_STEPS = 7  # a step damps the stiff part of a point start by 0.16 or more, so these leave 3e-6
_STEPS_POWER = 0.75  # the steps grow as this power of the cells, so their fourth-order error goes as cells^-3
_MOST_PACE = 128  # times those steps, for a model that changes fast
_MOST_JUMPS = 4096  # within one wait
_FAINTEST = 0.75  # a power of the smallest float. A smaller mass has lost digits in the sweeps
_LEAST_POWER = 1e-6, 1e-3  # in float64 and float32. An end with a smaller ν gives nothing back
_MANY_PARTS = 16  # from here on the extrapolation is too small to be worth compiling its derivative


@stage
def log_transition(
    model: Model, support: Support, walls: Flags, jumps: Jumps, step: Transition, patch: Patch, *, parts: int
) -> tuple[Scalar, Scalar]:
    """ln p with each cell of the patch cut into an even number of `parts`, and its error before the extrapolation.

    `walls` tells whether each end of the support absorbs. A patch that stops short of an end absorbs there.
    """
    absorbing = walls | ~patch.reached
    count = round(_LEAST_STEPS * (parts / 2) ** _STEPS_POWER)
    ended = walls & jnp.stack([step.x1 <= support.first, step.x1 >= support.last])

    def run(
        model: Model, support: Support, jumps: Jumps, step: Transition, parts: int, steps: int
    ) -> tuple[Scalar, Pair, Flag]:
        mesh = patch.mesh(model, support, step, parts)
        masses, powers, complete = _evolve(model, jumps, step, mesh, Walls(absorbing), patch, parts, steps)
        target = jnp.where(ended[0], 0, jnp.where(ended[1], mesh.cells, parts * patch.target))
        mass, volume = masses[target], jnp.where(ended.any(), 1.0, volumes(mesh, powers)[target])
        usable = complete & (mass > tiny() ** _FAINTEST) & (mass < jnp.inf)
        return jnp.log(jnp.where(usable, mass, 1.0)) - jnp.log(volume), powers, usable

    # With √2 times the steps on the finer mesh, the extrapolation cancels their fourth-order error too.
    fine, powers, usable = run(model, support, jumps, step, parts, round(count * 2**0.5))
    inputs = (model, support, jumps, step) if parts < _MANY_PARTS else frozen((model, support, jumps, step))
    coarse, _, also_usable = run(*inputs, parts // 2, count)
    difference = fine - coarse if parts < _MANY_PARTS else frozen(fine - coarse)
    log_p = fine + correction(difference) + patch.growth * step.wait / 2

    # In the gap at a singular end p ∝ distance^(ν-1), if the end gives back what reaches it.
    beyond = patch.beyond(jnp.stack([step.x0, step.x1])) & jnp.stack([True, ~ended.any()])[:, None]
    ends = jnp.where(beyond[1], jnp.stack([support.lo, support.hi]), 0.0)
    offsets = jnp.stack([step.x1 - ends, patch.nodes[patch.target] - frozen(ends)])
    distances = jnp.abs(jnp.where(beyond[1], offsets, 1.0))
    log_p += jnp.sum((powers - 1) * (jnp.log(distances[0]) - jnp.log(distances[1])))
    usable &= also_usable & ~(beyond & (absorbing | (powers < by_precision(*_LEAST_POWER)))).any()
    error = error_from(difference) + patch.fourth_order / parts**4 + patch.error
    return log_p, frozen(jnp.where(usable, error, jnp.inf))


class _Cursor(NamedTuple):
    masses: Masses
    powers: Pair
    t: Scalar  # since t0
    done: Index  # paced steps
    jump: Index  # the next one


def _evolve(
    model: Model, jumps: Jumps, step: Transition, mesh: Mesh, walls: Walls, patch: Patch, parts: int, count: int
) -> tuple[Masses, Pair, Flag]:
    """The masses at the end, times exp(-gΔ/2) to keep them in range; the powers at the ends; and whether it got there.

    There are `count` steps, or a multiple of that as the patch paces them, and each jump cuts one in two.
    """

    def chain_at(t: Scalar) -> Chain:
        chain = discretise(mesh, table_at(Snapshot(model, t), mesh.points), walls)
        return dataclasses.replace(chain, boundary=Walls(jnp.zeros(2, bool)))  # so that nothing clears the walls

    def advanced(stepper: Stepper, t: Scalar, masses: Masses) -> tuple[Masses, Pair]:
        stage = stepper(step.t0 + t, masses).last
        return stage.masses * jnp.exp(patch.growth * stepper.h / 2), stage.reading.powers

    # A patch is not smooth at its source, so it is M m that must be the point: what each node's test function sees.
    opening = step.wait * patch.pacing.marks[1] / count
    opening = jnp.minimum(opening, frozen(jumps.times[jumps.first_from(step, AT_AN_OBSERVATION)] - step.t0))
    first, nodes = chain_at(step.t0 + opening / 2), frozen(mesh.nodes)
    start = first.resolvent(jnp.zeros(()))(point_masses(nodes[parts * patch.source], nodes))
    if is_constant(model):
        stepper = Stepper(FOURTH_ORDER, first, step.wait / count, patch.growth)
        masses, powers = lax.scan(lambda masses, _: advanced(stepper, 0 * step.wait, masses), start, length=count)
        return masses, powers[-1], jnp.array(True)

    pace = patch.pacing.pace
    steps = count * jnp.where(pace <= _MOST_PACE, pace, 1).astype(jnp.int32)
    beyond = jumps.first_from(step, 1 - AT_AN_OBSERVATION)

    def advance(_: Index, cursor: _Cursor) -> _Cursor:
        paced = step.wait * patch.pacing.share_at(jnp.minimum(cursor.done + 1, steps) / steps)
        jump = jumps.times[cursor.jump]
        is_cut = (cursor.jump < beyond) & (jump - step.t0 <= paced)
        end = jnp.where(is_cut, jump - step.t0, paced)
        end += frozen(jnp.maximum(cursor.t - end, 0))  # a jump on the first observation may lie a little before it
        latest = just_short_of(jnp.where(jump < step.t0 + step.wait, jump, step.t0 + step.wait), step)
        operator = Varying(lambda t: chain_at(jnp.where(t < latest, t, latest)))
        moved = advanced(Stepper(FOURTH_ORDER, operator, end - cursor.t, patch.growth), cursor.t, cursor.masses)
        return choose(cursor.done < steps, _Cursor(*moved, end, cursor.done + ~is_cut, cursor.jump + is_cut), cursor)

    cursor = _Cursor(start, first.powers, 0 * step.wait, 0 * steps, jumps.first_from(step, -AT_AN_OBSERVATION))
    most = count * _MOST_PACE + min(jumps.times.size, _MOST_JUMPS)
    cursor = bounded_while(lambda _, cursor: anywhere(cursor.done < steps), advance, cursor, most)[1]
    return cursor.masses, cursor.powers, (cursor.done == steps) & (pace <= _MOST_PACE)
