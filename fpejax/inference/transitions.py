"""ln p(x1, t0 + Δ | x0, t0) from the birth-death chain on a small mesh around the two points.

A likelihood needs thousands of these, each accurate relative to itself however far into the tail
x1 lies. There p grows as exp(gt), too fast for a few time steps, so the steps are taken for
p·exp(-gt). The mesh is solved as it is and halved, which gives the error and cancels its leading term.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.grids.chain import Chain, discretise, volumes
from fpejax.grids.implicit import FOURTH_ORDER
from fpejax.grids.table import table_at
from fpejax.inference.data import Transition
from fpejax.inference.patches import Patch, lay_patch
from fpejax.models.base import Model, Snapshot, is_constant, just_before, signals_of
from fpejax.numerics.arrays import by_precision, frozen, tiny
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.staging import stage
from fpejax.numerics.tridiagonal import chain_solver
from fpejax.signals import schedule

_LEAST_STEPS = 7  # a step damps the stiff part of a point start by 0.16 or more, so these leave 3e-6


@stage
def log_transition(
    model: Model, support: Support, walls: jax.Array, step: Transition, *, cells: int
) -> tuple[jax.Array, jax.Array]:
    """ln p on about so many cells, and its error before the extrapolation, which is several times too large."""
    # With √2 times the steps on the finer mesh, the extrapolation cancels their fourth-order error too.
    count = max(round(_LEAST_STEPS * (cells / 128) ** 0.75), _LEAST_STEPS)
    (rough_knots, complete), (knots, _) = (_knots(model, step, n, count) for n in (count, round(count * 2**0.5)))
    times = step.t0 + ((rough_knots[:-1] + rough_knots[1:]) / 2)[: 1 if is_constant(model) else None]
    patch = lay_patch(model, support, walls, step, times, cells // 2)
    halved = patch._replace(mesh=patch.mesh.halved(), source=2 * patch.source, target=2 * patch.target)
    (fine, powers), (coarse, _) = _density(model, step, halved, knots), _density(model, step, patch, rough_knots)
    usable = (jnp.minimum(fine, coarse) > tiny() ** 0.45) & (jnp.maximum(fine, coarse) < jnp.inf)
    fine, coarse = (jnp.log(jnp.where(usable, value, 1.0)) for value in (fine, coarse))
    log_p = fine + (fine - coarse) / 3 + patch.growth * step.wait / 2 - jnp.log(frozen(_width(patch)))

    # Beyond the outer node p ∝ distance^(ν-1), if the end gives back what reaches it.
    ends, singular = jnp.stack([support.lo, support.hi]), patch.mesh.gaps > 0
    points, outer = jnp.stack([step.x0, step.x1])[:, None], patch.mesh.nodes[ENDS]
    beyond = singular & (INWARD * (points - outer) < 0)
    ends = jnp.where(beyond[1], ends, 0.0)
    ratio = jnp.where(beyond[1], step.x1 - ends, 1.0) / jnp.where(beyond[1], outer - ends, 1.0)
    log_p += jnp.sum((powers - 1) * jnp.log(ratio))
    usable &= complete & ~(beyond & (patch.absorbing | (powers < by_precision(1e-6, 1e-3)))).any()
    return log_p, frozen(jnp.where(usable, jnp.abs(fine - coarse) / 3 + patch.error, jnp.inf))


def _width(patch: Patch) -> jax.Array:
    """A length that makes the density at x1 a pure number."""
    return jnp.minimum(patch.mesh.spacing[patch.target], patch.mesh.nodes[-1] - patch.mesh.nodes[0])


def _knots(model: Model, step: Transition, count: int, breaks: int) -> tuple[jax.Array, jax.Array]:
    """Times since t0 for `count` equal steps and up to `breaks` jumps, and whether those are all the jumps."""
    knots, jumps = step.wait * np.linspace(0, 1, count + 1), jnp.sort(schedule(signals_of(model))[0]) - step.t0
    if not jumps.size:
        return knots, jnp.array(True)
    following = jumps[jnp.minimum(jnp.sum(jumps <= 0) + np.arange(min(breaks, jumps.size)), jumps.size - 1)]
    following = jnp.where(following <= 0, 0.0, jnp.where(following < step.wait, following, step.wait))
    return jnp.sort(jnp.append(knots, following)), jnp.sum((jumps > 0) & (jumps < step.wait)) <= breaks


def _density(model: Model, step: Transition, patch: Patch, knots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """p·exp(-gΔ/2) at x1, in units of `_width`, and the powers at the ends."""
    mesh: Mesh = patch.mesh
    gamma, growth, count = FOURTH_ORDER.gamma, patch.growth, len(FOURTH_ORDER.rows)
    tableau = np.array([np.pad(row, (0, count - len(row))) for row in FOURTH_ORDER.rows])

    def chain_at(t: jax.Array) -> Chain:
        return discretise(mesh, table_at(Snapshot(model, t), mesh.points), patch.absorbing)

    def solver(chain: Chain, h: jax.Array):
        """The implicit step for L - g."""
        damping = 1 + gamma * h * growth
        solve = chain.implicit(gamma * h / damping)
        return lambda before: solve(before / damping)

    first = chain_at(step.t0 + knots[1] / 2)
    fixed = solver(first, knots[1]) if is_constant(model) else None

    def advance(masses: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        h = span[1] - span[0]

        def take(carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, ...]) -> tuple[tuple, None]:
            (bases, _), (i, share, weights) = carry, row
            t = jnp.minimum(step.t0 + span[0] + share * h, just_before(step.t0 + span[1] - 1e-9 * h))
            after = (fixed or solver(chain_at(t), h))(bases[i])
            return (bases + weights[:, None] * (after - bases[i]) / gamma, after), None

        rows = np.arange(count), tableau.sum(axis=1), tableau.T
        return lax.scan(take, (jnp.tile(masses, (count, 1)), masses), rows)[0][1] * jnp.exp(growth * h / 2), None

    # M m is the mass that each node's test function sees, and only the source's sees a point there.
    start = chain_solver(-first.lags.left, -first.lags.right)(1.0 * (jnp.arange(mesh.nodes.size) == patch.source))
    masses = lax.scan(advance if fixed else jax.checkpoint(advance), start, (knots[:-1], knots[1:]))[0]
    powers = first.powers if fixed else chain_at(just_before(step.t0 + step.wait)).powers
    return masses[patch.target] / volumes(mesh, powers)[patch.target] * frozen(_width(patch)), powers
