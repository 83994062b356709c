"""The rough run of a population, whose model depends on its own average."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.types import Index, Scalar
from fpejax.models.base import Model, Snapshot
from fpejax.models.mean_field import population_of, with_field
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses, Stage
from fpejax.operators.boundaries import Walls
from fpejax.operators.chain import Chain, Hops, discretise
from fpejax.operators.coupling import Field, averaging, self_consistent
from fpejax.operators.table import Table, table_at
from fpejax.planning.rough_run import RoughSteps, first_masses, rough_inputs, rough_run, rough_stage, without_spikes
from fpejax.planning.surveyed import Survey

_ROUGH_PASSES = 4  # the steps of a survey are not kept short


def population_inputs(model: Model, last: Survey, steps: RoughSteps) -> tuple[Table, RoughSteps]:
    """`rough_inputs`, for which a population is taken in the fields that a rough run of its own gives."""
    if population_of(model) is None:
        return rough_inputs(model, last, steps)
    return _in_own_fields(model, last, steps), steps


@stage
def _in_own_fields(model: Model, last: Survey, steps: RoughSteps) -> Table:
    mesh, walls = last.mesh, Walls(last.absorbing)

    def step(index: Index, h: Scalar, masses: Masses) -> Masses:
        t = steps.times[index]

        def stepped(field: Field) -> Stage:
            now = Snapshot(with_field(model, field), t)
            table = without_spikes(mesh, table_at(now, mesh.points))
            chain = _unpinned(discretise(mesh, table, walls).lumped(), mesh, now.drift(mesh.nodes))
            return rough_stage(chain, mesh, table, h, masses)

        def moved(field: Field) -> tuple[Stage, Stage]:
            along = jax.vmap(lambda direction: jax.jvp(stepped, (field,), (direction,)), out_axes=(None, 0))
            return along(jnp.eye(field.size))

        after = self_consistent(moved, averaging(Snapshot(model, t), mesh, walls), masses, _ROUGH_PASSES).masses
        return jnp.where(jnp.isfinite(after).all(), jnp.maximum(after, 0.0), walls.survivors(masses))

    def table(t: Scalar, masses: Masses) -> Table:
        field = averaging(Snapshot(model, t), mesh, walls)(masses)
        return table_at(Snapshot(with_field(model, field), t), mesh.points)

    return jax.vmap(table)(steps.times, rough_run(last, steps, first_masses(last, steps), step))


def _unpinned(chain: Chain, mesh: Mesh, drift: Float[Array, " nodes"]) -> Chain:
    """The chain, with hops along the drift at the rate that gives each inner node exactly its mean velocity.

    A population that draws itself together within one cell would otherwise never leave its node.
    """
    (left, right), widths = chain.generator, jnp.diff(mesh.nodes)
    before, after, drift = widths[:-1], widths[1:], drift[1:-1]
    return dataclasses.replace(
        chain,
        generator=Hops(
            left.at[1:-1].set(jnp.where(drift < 0, (right[1:-1] * after - drift) / before, left[1:-1])),
            right.at[1:-1].set(jnp.where(drift >= 0, (left[1:-1] * before + drift) / after, right[1:-1])),
        ),
    )
