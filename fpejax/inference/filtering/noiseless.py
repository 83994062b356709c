"""The terms of a `Trajectory` without noise, where the mesh about one step cannot hold all that may happen in it.

Jumps reach far, so all the steps share one mesh. The filter starts afresh from each value, and the next one's term is
the density that it predicts there. So a record can be cut into short strands, which run side by side.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Flag, Scalar, tiny
from fpejax.densities.point import Point
from fpejax.inference.data import Trajectory
from fpejax.inference.filtering.ladder import Answer, finest_level
from fpejax.inference.filtering.recursion import Faults, Filter, Passage, run
from fpejax.inference.filtering.scouting import prepare
from fpejax.inference.filtering.sensors import NoNoise
from fpejax.inference.filtering.terms import refined_terms
from fpejax.inference.filtering.ticks import BLOCK, RowFlags, Rows, Schedule, Ticks
from fpejax.methods.base import Method
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Report
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary

_SHARERS = 8  # nodes that hold a value. With four, its density would err far more than the chain does
_FAINTEST = 0.45  # a power of the smallest float. A derivative squares the mass at a value, which must not underflow


def noiseless_terms(
    model: Model, data: Trajectory, counted: Bool[Array, "*paths rows"], domain: Domain | None, method: Method
) -> tuple[Array, tuple[Report, ...]]:
    """Those that are `counted`, and zero for the rest."""
    strands = _strands(data)
    first = Point(Rows.of(strands).values[0, 0])
    ladder, start = prepare(model, NoNoise(_SHARERS), first, strands, domain, finest_level(method))
    counted = counted.reshape(-1, counted.shape[-1])

    def answer(level: int) -> Answer:
        passage = run(ladder.filter(level), _volumes(ladder.mesh(level)[0], ladder.layout.boundary), read=_log_density)
        return _answer(passage, ladder.schedule, counted)

    return refined_terms(ladder, start, data, answer, counted)


def _strands(data: Trajectory) -> Trajectory:
    """Paths of at most `BLOCK` rows, each of which begins with the last value before it."""
    arrays: Any = jnp if is_traced(data) else np
    seen = ~arrays.isnan(data._times + data._values)

    def cut(column: Float[Array, "*paths rows"], before: Float[Array, "*paths rows"]) -> Array:
        parts = arrays.stack([arrays.where(seen, column, np.nan), before]).reshape(2, -1, column.shape[-1])
        length = min(BLOCK, column.shape[-1]) - 1
        extra = -(column.shape[-1] - 1) % length
        own, earlier = arrays.pad(parts[..., 1:], ((0, 0), (0, 0), (0, extra)), constant_values=np.nan)
        return arrays.hstack([earlier.reshape(-1, length)[:, :1], own.reshape(-1, length)])

    return Trajectory(cut(data._times, data._steps.t0), cut(data._values, data._steps.x0))


@light_stage
def _volumes(mesh: Mesh, boundary: Boundary) -> Masses:
    return boundary.gathered(mesh.volumes())


def _log_density(filter: Filter, tick: Ticks, predicted: Masses, point: Masses, volumes: Masses) -> tuple[Scalar, Flag]:
    """ln p at the value, whose `point` holds the weights that interpolate there; and whether that is no mere ripple."""
    unit = frozen(jnp.abs(point) @ volumes)
    mass, least = point @ (predicted * (unit / volumes)), tiny() ** _FAINTEST
    return jnp.log(jnp.where(jnp.abs(mass) > least, jnp.abs(mass), least)) - jnp.log(unit), mass > least


@light_stage
def _answer(passage: Passage, schedule: Schedule, counted: RowFlags) -> Answer:
    """In the rows of the record. The filter's own terms are those of surviving the ticks at which nothing is seen."""

    def joined(strands: Array) -> Array:
        paths, rows = counted.shape
        steps = strands[:, 1 : min(BLOCK, rows)].reshape(paths, -1)[:, : rows - 1]
        return xp.where(counted, xp.pad(steps, ((0, 0), (1, 0))), xp.zeros((), strands.dtype))

    logs, positive = map(schedule.at_rows, passage.readings)
    faults = passage.faults._replace(unresolved=~positive, unlikely=~positive)
    return Answer(joined(passage.terms + logs), Faults(*map(joined, faults)), passage.at_edges)
