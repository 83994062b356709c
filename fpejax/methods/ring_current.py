"""The current round a ring that is at rest. It is one number, which the chain gives without subtracting two fluxes.

Where p is large, the two terms of A·p - ½(Q·p)′ may each exceed that current by many orders, and so does their error.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision, eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.grid import GridDensity
from fpejax.models.base import Model, Snapshot
from fpejax.models.mean_field import with_field
from fpejax.numerics.mesh import Mesh
from fpejax.operators.cells import Cells
from fpejax.operators.resting import log_round_ring
from fpejax.operators.table import table_at

_AT_REST = 1e-7, 1e-4  # p against its value at rest, in float64 and float32. A stationary start is about this near

Currents = Float[Array, "*times points"]


def at_rest(flow: Currents, density: Density, ts: Array, fields: Array | None, model: Model, x: Array) -> Currents:
    """`flow`, with the exact current in the rows of a ring that are at rest. `fields` is a population's m."""
    spread = density._split_point()[0]
    if not isinstance(spread, GridDensity) or not spread.periodic:
        return flow
    return _rows(flow, spread, ts, fields, model, x)


@stage
def _rows(flow: Currents, density: GridDensity, ts: Array, fields: Array | None, model: Model, x: Array) -> Currents:
    run = jax.vmap(_row, (0, 0, 0, 0, None, None))
    for _ in range(ts.ndim - 1):
        run = jax.vmap(run, (0, 0, 0, 0, 0, None))
    return run(flow, density, ts, fields, model, x)


def _row(flow: Currents, density: GridDensity, t: Scalar, field: Array | None, model: Model, x: Array) -> Currents:
    mesh = Mesh(density.nodes, density.spacing)
    cells = Cells.of(mesh, table_at(Snapshot(model if field is None else with_field(model, field), t), mesh.points))
    logs, laps = log_round_ring(mesh, cells)
    log_norm = jax.nn.logsumexp(logs + jnp.log(mesh.volumes()))
    rest, (leftward, rightward) = jnp.exp(logs - log_norm), jnp.exp(laps - log_norm)
    excess = density.values - rest
    is_resting = (jnp.abs(excess) <= by_precision(*_AT_REST) * rest + tiny() / eps() * rest.max()).all()

    # The excess is only an error. But its derivative is the response to a change that has not come to rest.
    u = (excess - frozen(excess)) * mesh.spacing
    fluxes = cells.conductance * mesh.lengths * (cells.weights[0] * u[:-1] - cells.weights[1] * u[1:])
    nodes = frozen(mesh.nodes)
    response = jnp.interp(x, (nodes[:-1] + nodes[1:]) / 2, fluxes, period=nodes[-1] - nodes[0])
    return jnp.where(is_resting & ~jnp.isnan(flow), rightward - leftward + response, flow)
