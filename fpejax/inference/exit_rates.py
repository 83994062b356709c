"""Exit rates and survival at given knots, from the birth-death chain with steps that are fixed in advance.

Steps that do not adapt make the result smooth in the parameters, and the program small. Late in
a run the survivors decay as exp(-λt), too fast for such steps, so each is taken for p·exp(λt).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.tracing import frozen, frozen_unless
from fpejax._jax.types import by_precision, tiny
from fpejax.densities.point import Point
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot, is_constant
from fpejax.numerics import panels, portable
from fpejax.numerics.checks import Check, Status, passed, void_unless
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import INWARD, Mesh
from fpejax.numerics.tridiagonal import chain_solver
from fpejax.operators.chain import Hops, discretise, survivors
from fpejax.operators.table import table_at
from fpejax.planning import kinks
from fpejax.planning.laying import lay_grid
from fpejax.planning.placing import Scale, equidistributed, rounding_gap
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.stepping.implicit import FOURTH_ORDER
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import initial_masses

# Exit rates need far fewer cells than the tails of a density do: this many times fewer than `FiniteVolume.cells`.
_FEWER_BETWEEN_WALLS, _FEWER_IN_THE_OPEN = 32, 8
_LEAST_CELLS = 32
_E_FOLD = 0.04  # the share of the way between the walls that an e-fold towards a singular end counts for
_SPENT = 40.0  # λh, from where the survivors simply keep the shape that decays most slowly
_SAMPLES = 3  # Gauss points between two knots, through which the chain is interpolated in time


class Rates(NamedTuple):
    """Logarithms and their errors: a row for each knot, and columns for the left wall, the right wall and survival."""

    logs: Array
    errors: Array


def exit_rates(problem: Problem, rules: list[Check], method: FiniteVolume) -> tuple[Rates, list[Check]]:
    """The rates at the output times of a problem, the start left out. No signal may jump between two of them."""
    if all(problem.domain.bounded):
        cells = max(method.cells // _FEWER_BETWEEN_WALLS, _LEAST_CELLS)
        fine, coarse, absorbing, checks = _between_walls(problem, cells)
    else:
        (fine, coarse, absorbing), _, checks = lay_grid(problem, max(method.cells // _FEWER_IN_THE_OPEN, _LEAST_CELLS))
    checks = frozen([*rules, *checks])
    problem, fine = frozen_unless(valid := passed(checks, [Status.INVALID]), (problem, fine))
    if isinstance(problem.initial, Point):
        starts = [_point_masses(problem.initial.x0, mesh.nodes) for mesh in (fine, coarse)]
    else:
        starts = initial_masses(problem.initial, fine, coarse, ring=False)
    logs = _run(problem.model, fine, absorbing, starts[0], problem.ts, 2)
    rough = _run(*frozen((problem.model, coarse, absorbing, starts[1], problem.ts)), 1)
    # The leading error is of second order or higher, so it is at most a third of the difference.
    return Rates(void_unless(valid, logs), frozen(jnp.abs(logs - rough)) / 3), checks


def _between_walls(problem: Problem, cells: int) -> tuple[Mesh, Mesh, Array, list[Check]]:
    """A mesh from wall to wall, the one with every second node, which ends absorb, and the checks.

    It is even, except towards a singular end, at kinks, and around a start that lies near a wall.
    """
    start = locate_start(problem)
    support, center = frozen((start.support, start.center))
    ends, limits = jnp.stack([support.lo, support.hi]), jnp.stack([support.first, support.last])
    width, everywhere = ends[1] - ends[0], jnp.ones(2, bool)
    scale, nearest = Scale.of(support, center, 1e6 * width), jnp.maximum(jnp.abs(center - ends).min(), 1e-4 * width)
    singular = jnp.isfinite(scale.poles)
    gaps = jnp.maximum(by_precision(1e-4, 1e-3) * nearest, rounding_gap(ends, width))
    limits = jnp.where(singular, ends + INWARD * gaps, limits)

    shares = np.concatenate([[0], 1 / (1 + portable.exp(-portable.sinh(np.linspace(-3.6, 3.6, 511)))), [1]])
    base = scale.mesh((limits[0] + (limits[1] - limits[0]) * shares).at[-1].set(limits[1]), everywhere)
    x = base.nodes
    need = jnp.diff(x) * jnp.maximum(1 / width, 1 / 3 / jnp.hypot((x[1:] + x[:-1]) / 2 - center, nearest))
    e_folds = jnp.abs(jnp.diff(jnp.log(jnp.abs(x - ends[:, None]))))
    need += _E_FOLD * jnp.where(singular[:, None], e_folds, 0.0).sum(axis=0)
    mesh = scale.mesh(equidistributed(base, need, cells // 2), everywhere)
    timeline, importance = frozen(problem.timeline), kinks.Importance(limits, jnp.ones(2), ~everywhere)
    mesh, smooth = kinks.refined(timeline.model, timeline.samples(smooth=8), mesh, scale, importance)
    fine = mesh.halved().following(jnp.stack([start.support.first, start.support.last]))
    return fine, mesh, walls_met(problem.domain, support), [*start.checks, smooth]


def _point_masses(x0: Array, nodes: Array) -> Array:
    """Masses on four nodes that have the first four moments of a point."""
    first = jnp.clip(jnp.sum(nodes <= x0) - 2, 0, nodes.size - 4)
    x, same = lax.dynamic_slice(nodes, (first,), (4,)), np.eye(4, dtype=bool)
    factors = jnp.where(same, 1.0, (x0 - x) / jnp.where(same, 1.0, x[:, None] - x))
    return lax.dynamic_update_slice(jnp.zeros_like(nodes), math.prod(factors.T), (first,))


def _run(model: Model, mesh: Mesh, absorbing: Array, masses: Array, ts: Array, parts: int) -> Array:
    """The logarithms of `Rates`, with so many steps from each knot to the next."""
    gamma, count, samples = FOURTH_ORDER.gamma, len(FOURTH_ORDER.rows), panels.gauss(_SAMPLES)[0]
    tableau = np.array([np.pad(row, (0, count - len(row))) for row in FOURTH_ORDER.rows])
    instants = (np.arange(parts)[:, None] + tableau.sum(axis=1)) / parts
    blends = portable.solved(np.vander(instants.ravel(), _SAMPLES), np.vander(samples))
    inside = survivors(jnp.ones_like(masses), absorbing)

    def hops_at(t: Array) -> Array:
        chain = discretise(mesh, table_at(Snapshot(model, t), mesh.points), absorbing)
        return jnp.stack([*chain.rates, *chain.lags])

    def step(state: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        """The survivors and their rates of exit after one step, and the gain in ln of their mass."""
        (masses, flows), (stages, h) = state, row
        spent = frozen(flows.sum() * h > _SPENT)
        decay = frozen(jnp.where(spent, 0.0, flows.sum()))
        damping = 1 - gamma * h * decay * inside

        def take(carry: tuple, row: tuple) -> tuple[tuple, None]:
            (bases, _, _), (i, weights, hops) = carry, row
            net = gamma * h * hops[:2] - damping * hops[2:]
            after = inside * chain_solver(net[0], net[1], damping)(bases[i] + Hops(*hops[2:])(bases[i]))
            slope = (after - bases[i]) / gamma
            return (jnp.where(spent, after, bases + weights[:, None] * slope), after, slope), None

        carry = jnp.tile(masses, (count, 1)), masses, masses
        _, masses, slope = lax.scan(take, carry, (np.arange(count), tableau.T, stages))[0]
        # What flows into a wall is L m less the lag of dm/dt, which makes it exact to fourth order.
        change = jnp.where(spent, 0.0, slope / h - decay * masses)
        flows = jnp.stack(
            [stages[-1, k, i] * masses[i] - stages[-1, 2 + k, i] * change[i] for k, i in enumerate((1, -2))]
        )
        total = masses.sum()
        total = jnp.where(jnp.abs(total) > tiny() ** 0.4, total, 1.0)
        flows = jnp.where(absorbing, jnp.abs(flows / total), 0.0)
        gain = jnp.where(spent, -flows.sum() * h, jnp.log(jnp.abs(total)) - decay * h)
        return (masses / total, flows), (gain, flows)

    waits = jnp.diff(ts)
    if is_constant(model):
        stages = jnp.broadcast_to(hops_at(ts[0]), (waits.size * parts, count, 4, masses.size))
    else:
        sampled = jax.vmap(hops_at)((ts[:-1, None] + waits[:, None] * samples).ravel()).reshape(
            waits.size, _SAMPLES, -1
        )
        stages = jnp.einsum("sk,wkn->wsn", blends.astype(ts.dtype), sampled, precision="highest")
        # Where the rates change wildly, a parabola through them may dip below zero.
        stages = jnp.where(stages < 0, 0.0, stages).reshape(-1, count, 4, masses.size)
    start, least = (masses * inside, jnp.zeros(2)), tiny() ** 0.45
    gains, flows = lax.scan(step, start, (stages, jnp.repeat(waits / parts, parts)))[1]
    logs = running_sum(gains)[:, None] + jnp.pad(jnp.log(jnp.where(flows < least, least, flows)), ((0, 0), (0, 1)))
    return logs[parts - 1 :: parts]
