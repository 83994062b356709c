"""ln p(x1, t0 + Δ | x0, t0) from the birth-death chain on a small mesh around the two points.

A likelihood needs thousands of these, each accurate relative to itself however far into the tail
x1 lies. There p grows as exp(gt), too fast for a few time steps, so the steps are taken for
p·exp(-gt). The mesh is solved as it is and halved, which gives the error and cancels its leading term.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, by_precision, tiny
from fpejax.models.base import Model, Snapshot, is_constant, just_before, signals_of
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import volumes
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.table import table_at
from fpejax.operators.varying import Varying
from fpejax.planning.patches import Patch
from fpejax.signals import schedule
from fpejax.stepping.grid import correction, error_from
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.problem import Transition
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.start import point_masses
from fpejax.stepping.timeline import Times

_LEAST_STEPS = 7  # a step damps the stiff part of a point start by 0.16 or more, so these leave 3e-6
_STEPS_POWER = 0.75  # the steps grow as this power of the cells, so their fourth-order error goes as cells^-3
_SHORT_OF_A_JUMP = 1e-9  # of a step, by which its last stage keeps clear of a jump that rounding has moved
_FAINTEST = 0.75  # a power of the smallest float. A smaller mass has lost digits in the sweeps
_LEAST_POWER = 1e-6, 1e-3  # in float64 and float32. An end with a smaller ν gives nothing back
_MANY_PARTS = 16  # from here on the extrapolation is too small to be worth compiling its derivative


def patch_times(model: Model, step: Transition) -> Times:
    """Times that stand for the wait, in laying a patch."""
    knots = _knots(model, step, 1 if is_constant(model) else _LEAST_STEPS, _LEAST_STEPS)[0]
    return step.t0 + (knots[:-1] + knots[1:]) / 2


@stage
def log_transition(
    model: Model, support: Support, walls: Flags, step: Transition, patch: Patch, *, parts: int
) -> tuple[Scalar, Scalar]:
    """ln p with each cell of the patch cut into an even number of `parts`, and its error before the extrapolation.

    `walls` tells whether each end of the support absorbs. A patch that stops short of an end absorbs there.
    """
    absorbing = walls | ~patch.reached
    count = round(_LEAST_STEPS * (parts / 2) ** _STEPS_POWER)

    def run(model: Model, support: Support, step: Transition, parts: int, steps: int) -> tuple[Scalar, Pair, Flag]:
        mesh = patch.mesh(support, step, parts)
        knots, complete = _knots(model, step, steps, count)
        masses, powers = _evolve(model, mesh, Walls(absorbing), parts * patch.source, patch.growth, step.t0, knots)
        mass, volume = masses[parts * patch.target], volumes(mesh, powers)[parts * patch.target]
        usable = complete & (mass > tiny() ** _FAINTEST) & (mass < jnp.inf)
        return jnp.log(jnp.where(usable, mass, 1.0)) - jnp.log(volume), powers, usable

    # With √2 times the steps on the finer mesh, the extrapolation cancels their fourth-order error too.
    fine, powers, usable = run(model, support, step, parts, round(count * 2**0.5))
    inputs = (model, support, step) if parts < _MANY_PARTS else frozen((model, support, step))
    coarse, _, also_usable = run(*inputs, parts // 2, count)
    difference = fine - coarse if parts < _MANY_PARTS else frozen(fine - coarse)
    log_p = fine + correction(difference) + patch.growth * step.wait / 2

    # In the gap at a singular end p ∝ distance^(ν-1), if the end gives back what reaches it.
    beyond = patch.beyond(jnp.stack([step.x0, step.x1]))
    ends = jnp.where(beyond[1], jnp.stack([support.lo, support.hi]), 0.0)
    offsets = jnp.stack([step.x1 - ends, patch.nodes[patch.target] - frozen(ends)])
    distances = jnp.abs(jnp.where(beyond[1], offsets, 1.0))
    log_p += jnp.sum((powers - 1) * (jnp.log(distances[0]) - jnp.log(distances[1])))
    usable &= also_usable & ~(beyond & (absorbing | (powers < by_precision(*_LEAST_POWER)))).any()
    error = error_from(difference) + patch.fourth_order / parts**4 + patch.error
    return log_p, frozen(jnp.where(usable, error, jnp.inf))


def _knots(model: Model, step: Transition, count: int, breaks: int) -> tuple[Float[Array, " knots"], Flag]:
    """Times since t0 for `count` equal steps and up to `breaks` jumps, and whether those are all the jumps."""
    knots = step.wait * np.linspace(0, 1, count + 1)
    jumps = jnp.sort(schedule(signals_of(model))[0]) - step.t0
    if not jumps.size:
        return knots, jnp.array(True)
    following = jumps[jnp.minimum(jnp.sum(jumps <= 0) + np.arange(min(breaks, jumps.size)), jumps.size - 1)]
    following = jnp.where(following <= 0, 0.0, jnp.where(following < step.wait, following, step.wait))
    return jnp.sort(jnp.append(knots, following)), jnp.sum((jumps > 0) & (jumps < step.wait)) <= breaks


def _evolve(
    model: Model, mesh: Mesh, walls: Walls, source: Index, growth: Scalar, t0: Scalar, knots: Float[Array, " knots"]
) -> tuple[Masses, Pair]:
    """The masses at the last knot, times exp(-gΔ/2) to keep them in range, and the powers at the ends."""

    def chain_at(t: Scalar) -> Chain:
        return discretise(mesh, table_at(Snapshot(model, t), mesh.points), walls)

    first = chain_at(t0 + knots[1] / 2)
    constant = Stepper(FOURTH_ORDER, first, knots[1], growth) if is_constant(model) else None

    def advance(masses: Masses, span: tuple[Scalar, Scalar]) -> tuple[Masses, Pair]:
        h = span[1] - span[0]
        latest = just_before(t0 + span[1] - _SHORT_OF_A_JUMP * h)
        stepper = constant or Stepper(FOURTH_ORDER, Varying(lambda t: chain_at(jnp.minimum(t, latest))), h, growth)
        stage = stepper(t0 + span[0], masses).last
        return stage.masses * jnp.exp(growth * h / 2), stage.reading.powers

    # A patch is not smooth at its source, so it is M m that must be the point: what each node's test function sees.
    nodes = frozen(mesh.nodes)
    start = walls.survivors(first.resolvent(jnp.zeros(()))(point_masses(nodes[source], nodes)))
    masses, powers = lax.scan(advance if constant else jax.checkpoint(advance), start, (knots[:-1], knots[1:]))
    return masses, powers[-1]
