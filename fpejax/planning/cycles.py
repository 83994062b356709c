"""The rough run of a periodic model, which starts from its own cycle."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax._jax.staging import stage
from fpejax._jax.types import tiny
from fpejax.models.base import Model
from fpejax.operators.boundaries import Walls
from fpejax.operators.chain import discretise
from fpejax.operators.outline import Outline, faces_of
from fpejax.operators.reset import with_reset
from fpejax.operators.table import Table
from fpejax.planning.populations import population_glance
from fpejax.planning.survey import RoughSteps, Survey, first_masses, plain_run, without_spikes

_SQUARINGS = 64  # the survey waits for 2^64 periods


def cycle_glance(model: Model, last: Survey, plan: RoughSteps) -> tuple[Table, RoughSteps]:
    """`glance`, with the start replaced by the cycle of the rough run."""
    tables, plan = population_glance(model, last, plan)
    return tables, plan._replace(outline=_rough_cycle(last, tables, plan))


@stage
def _rough_cycle(last: Survey, tables: Table, plan: RoughSteps) -> Outline:
    """The mesh of a survey is so small that Φ can be written out as a matrix, and squared again and again."""
    walls = Walls(last.absorbing)
    chains = discretise(last.mesh, without_spikes(last.mesh, tables), walls).lumped()
    operators = with_reset(chains, last.mesh, tables)

    def period(masses: Array) -> Array:
        return plain_run(last, plan, masses, operators)[-1]

    def squared(_: int, matrix: Array) -> Array:
        matrix = jnp.where(matrix < tiny() ** 0.45, 0.0, matrix)  # subnormal numbers are slow
        return (square := matrix @ matrix) / square.sum(axis=1, keepdims=True)

    forever = lax.fori_loop(0, _SQUARINGS, squared, jax.vmap(period)(jnp.eye(last.mesh.nodes.size)))
    return Outline.of(faces_of(last.mesh.nodes), walls.survivors(first_masses(last, plan)) @ forever)
