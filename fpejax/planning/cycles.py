"""The rough run of a periodic model, which starts from its own cycle."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.types import tiny
from fpejax.models.base import Model
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Walls
from fpejax.operators.chain import discretise
from fpejax.operators.outline import Outline, faces_of
from fpejax.operators.table import Table
from fpejax.planning.populations import population_inputs
from fpejax.planning.rough_run import RoughSteps, first_masses, plain_run, without_spikes
from fpejax.planning.surveyed import Survey

_SQUARINGS = 64  # the survey waits for 2^64 periods
_FAINTEST = 0.45  # a power of the smallest float. Products of smaller entries would be subnormal, which is slow


def cycle_inputs(model: Model, last: Survey, steps: RoughSteps) -> tuple[Table, RoughSteps]:
    """`rough_inputs`, with the start replaced by the cycle of the rough run."""
    tables, steps = population_inputs(model, last, steps)
    return tables, steps._replace(outline=_rough_cycle(last, tables, steps))


@stage
def _rough_cycle(last: Survey, tables: Table, steps: RoughSteps) -> Outline:
    """The mesh of a survey is so small that Φ can be written out as a matrix, and squared again and again."""
    walls = Walls(last.absorbing)
    chains = discretise(last.mesh, without_spikes(last.mesh, tables), walls).lumped()

    def period(masses: Masses) -> Masses:
        return plain_run(last, steps, masses, chains, tables)[-1]

    def squared(_: int, matrix: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
        matrix = jnp.where(matrix < tiny() ** _FAINTEST, 0.0, matrix)
        square = matrix @ matrix
        return square / square.sum(axis=1, keepdims=True)

    forever = lax.fori_loop(0, _SQUARINGS, squared, jax.vmap(period)(jnp.eye(last.mesh.nodes.size)))
    return Outline.of(faces_of(last.mesh.nodes), walls.survivors(first_masses(last, steps)) @ forever)
