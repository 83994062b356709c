"""Implicit steps for a population whose chain depends on its own average.

    M (y - b) = h L(m) y,    m = ⟨statistic⟩ under y

For a given m this is one solve with a chain, so Newton's method runs on the short vector m alone.
A field that lagged behind would brake a tightly coupled population, and lower the order of a step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax.grids import survey
from fpejax.grids.chain import Chain, Hops, discretise, survivors
from fpejax.grids.implicit import Reading
from fpejax.grids.survey import Plan, Survey
from fpejax.grids.table import Table, table_at
from fpejax.models.base import Model, Snapshot
from fpejax.models.mean_field import population_of, statistics, with_field
from fpejax.numerics.arrays import frozen, safe_divide
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.staging import stage

_PASSES = 2  # from an error of order h in m, these leave one of order h^7
_ROUGH_PASSES = 4  # the steps of a survey are not kept short


def coupled_stage(
    now: Snapshot, mesh: Mesh, absorbing: Array, h: Array, base: Array, ring: bool
) -> tuple[Array, Reading]:
    """The masses y, and their reading."""

    def moved(m: Array) -> tuple[Array, Reading]:
        chain = discretise(mesh, table_at(Snapshot(with_field(now.model, m), now.t), mesh.points), absorbing, ring)
        masses = chain.implicit(h, ring)(base)
        return masses, Reading.of(chain, masses)

    return _consistent(moved, _averaging(now, mesh, absorbing, ring), base, _PASSES)[1]


def _averaging(now: Snapshot, mesh: Mesh, absorbing: Array, ring: bool) -> Callable[[Array], Array]:
    """The map from masses to the average of the statistic over their survivors."""
    values = statistics(now, mesh.nodes)
    values = values[:-1].at[0].set((values[0] + values[-1]) / 2) if ring else values

    def average(masses: Array) -> Array:
        alive = survivors(masses, absorbing)
        return safe_divide(alive @ values, alive.sum(), values[values.shape[0] // 2])

    return average


def _consistent(
    moved: Callable[[Array], tuple[Array, Any]], average: Callable[[Array], Array], base: Array, passes: int
) -> tuple[Array, Any]:
    """The m that is the average of the masses in `moved(m)`, and that result, corrected linearly for the last step."""

    def with_average(m: Array) -> tuple[Array, Any]:
        result = moved(m)
        return average(result[0]), result

    def newton(state: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        m, identity = state[0], jnp.eye(state[0].size)
        (found, result), changes = jax.vmap(lambda v: jax.jvp(with_average, (m,), (v,)), out_axes=(None, -1))(identity)
        jacobian, slopes = frozen(changes)
        step = _solved(identity - jacobian, found - m)
        return (m + step, jax.tree.map(lambda value, slope: value + slope @ step, result, slopes)), None

    first = average(base)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(moved, first))
    return lax.scan(newton, (first, blank), length=passes)[0]


def _solved(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)


def glance(model: Model, last: Survey, plan: Plan) -> tuple[Table, Plan]:
    """`survey.glance`, for which a population is taken in the fields that a rough run of its own gives."""
    if population_of(model) is None:
        return survey.glance(model, last, plan)
    return _in_own_fields(model, last, plan), plan


@stage
def _in_own_fields(model: Model, last: Survey, plan: Plan) -> Table:
    mesh, absorbing = last.mesh, last.absorbing

    def step(index: Array, h: Array, masses: Array) -> Array:
        t = plan.times[index]

        def moved(m: Array) -> tuple[Array, None]:
            now = Snapshot(with_field(model, m), t)
            chain = discretise(mesh, survey.without_spikes(mesh, table_at(now, mesh.points)), absorbing)
            return _unpinned(chain, mesh, now.drift(mesh.nodes)).implicit(h, lagged=False)(masses), None

        after = _consistent(moved, _averaging(Snapshot(model, t), mesh, absorbing, False), masses, _ROUGH_PASSES)[1][0]
        return jnp.where(jnp.isfinite(after).all(), jnp.maximum(after, 0.0), masses)

    def table(t: Array, masses: Array) -> Table:
        m = _averaging(Snapshot(model, t), mesh, absorbing, False)(masses)
        return table_at(Snapshot(with_field(model, m), t), mesh.points)

    return jax.vmap(table)(plan.times, survey.rough_run(last, plan, survey.first_masses(last, plan), step))


def _unpinned(chain: Chain, mesh: Mesh, drift: Array) -> Chain:
    """The chain, with hops along the drift at the rate that gives each inner node exactly its mean velocity.

    A population that draws itself together within one cell would otherwise never leave its node.
    """
    (left, right), widths = chain.rates, jnp.diff(mesh.nodes)
    before, after, drift = widths[:-1], widths[1:], drift[1:-1]
    return chain._replace(
        rates=Hops(
            left.at[1:-1].set(jnp.where(drift < 0, (right[1:-1] * after - drift) / before, left[1:-1])),
            right.at[1:-1].set(jnp.where(drift >= 0, (left[1:-1] * before + drift) / after, right[1:-1])),
        )
    )
