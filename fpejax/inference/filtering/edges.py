"""A noise whose density has an edge, as a uniform one has. The nodes do not feel that edge move between them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.functions import Traced
from fpejax._jax.refusal import without_derivative
from fpejax._jax.rewriting import pruned
from fpejax._jax.staging import stage
from fpejax._jax.switches import Switch, joined, read
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Pair, Scalar
from fpejax.inference.filtering.sensors import AnyNoise, PerSite
from fpejax.inference.filtering.setting import Ladder
from fpejax.inference.filtering.ticks import Rows
from fpejax.numerics.crossings import crossings

_ROOM = 4  # switches in x of the density of one value
_ASIDE = np.array([-4, 5])  # in brackets: clear of the value that a function takes on the very point
_ABRUPT = 1e-3  # of the greatest density: a change by more within rounding is an edge, and no kink
_PLACE = "x"
_MESSAGE = (
    "noise(y, x, t) has an edge in x, and ln L has no derivative here in the place of that edge. "
    "Fix the parameters that move it, or round it off, as by jax.nn.log_sigmoid."
)


def unfollowed_edges(ladder: Ladder) -> Scalar | float:
    """Zero, to be added to a result: it refuses any derivative that moves an edge of the first value's density."""
    sensor = ladder.setting.sensor
    if not isinstance(sensor, AnyNoise) or not is_traced(sensor) or not sensor.log_density.may_jump():
        return 0.0
    pairs = _edges(sensor.log_density, *frozen((ladder.layout.mesh.nodes, ladder.setting.rows)))
    return sum(without_derivative(margins, refused, _MESSAGE) for margins, refused in pairs)


@stage
def _edges(log_density: Traced, nodes: PerSite, rows: Rows) -> list[tuple[Array, Array]]:
    """For each switch, its margins at some crossings, and whether it makes an edge there."""
    y, t = (column.ravel()[rows.seen.argmax()] for column in (rows.values, rows.times))
    still = frozen(log_density)

    def switches(function: Traced, x: Scalar) -> list[Switch]:
        return [one for one in read(lambda x: function.outputs(y, x, t)[:1], (x, _PLACE)).switches if one.varies]

    if not switches(still, nodes[0]):
        return []

    def at(bracket: Pair, real: Array) -> list[tuple[Array, Array]]:
        beside = jnp.nan_to_num(jnp.exp(still(y, bracket[0] + (bracket[1] - bracket[0]) * _ASIDE, t) - peak))
        is_edge = real & (jnp.abs(beside[1] - beside[0]) > _ABRUPT)
        first, last = (pruned(lambda x: [one[:2] for one in switches(log_density, x)])(end) for end in bracket)
        return [(one[0], is_edge & (one[1] != other[1])) for one, other in zip(first, last, strict=True)]

    peak = jnp.nanmax(still(y, nodes, t))
    found = crossings(pruned(lambda x: joined(switches(still, x))), nodes, _ROOM)
    return jax.vmap(at)(jnp.stack(found[:2], axis=1), found.real)
