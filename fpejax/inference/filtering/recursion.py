"""The filter. With the move P and the weights wₖ(x) = p(yₖ | x),

    m ← wₖ·(P m) / cₖ,    where cₖ makes the masses sum to one, and is p(yₖ | all earlier values).

A gradient stores the masses once in each block of ticks, and runs that block again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import choose, frozen, row
from fpejax._jax.types import Flag, Pair, Scalar, tiny
from fpejax.inference.filtering.moves import Move
from fpejax.inference.filtering.sensors import Sensor, Sites, Weights
from fpejax.inference.filtering.ticks import BLOCK, PerRow, RowFlags, Schedule, Ticks
from fpejax.numerics.mesh import ENDS
from fpejax.operators.base import Masses

_FLOOR = 0.9  # a power of the smallest float. Each node gets this mass, so that no value, however unlikely, gives 0/0
_ABOVE_FLOOR = 1e6  # times that mass: a value whose chance is less has been reached by the floor, and not by the model
_LEAST_NET = 0.2  # of the sizes of the masses. If their sum is less, a value has picked out the ripples of a far tail
_MOST_UNDEFINED = 1e-6  # of the predicted mass, which may lie where the density of the noise is NaN


class Opening(NamedTuple):
    """For each path, the masses that hold its first value already, and the weights that then stand for that value."""

    used: Flag
    masses: Masses
    weights: Weights  # ones, with ln p of the value for their scale


class Filter(NamedTuple):
    """All that a run on one mesh needs."""

    sites: Sites
    move: Move
    sensor: Sensor
    schedule: Schedule
    hasty: RowFlags  # the waits whose steps might pass over a feature of an input
    start: Masses
    opening: Opening | None  # for a start that the mesh cannot hold


class Faults(NamedTuple):
    """Of the value in each row."""

    undefined: RowFlags  # the density of the noise is NaN
    impossible: RowFlags  # no state can give it
    remote: RowFlags  # its chance underflows
    unresolved: RowFlags  # the masses after it make no sense
    hasty: RowFlags  # the steps to it are too long for an input
    unlikely: RowFlags  # its term is among the very lowest, which need be no fault


class Passage(NamedTuple):
    """The result of a run."""

    terms: PerRow  # of ln L. That of an impossible value is finite here
    faults: Faults
    envelope: Masses  # the most that each node ever held
    at_edges: Pair  # the same for the outer ones
    peak: Scalar  # the most that any node held of a prediction, on average over the values
    readings: Any  # what `read` gave, for each path and tick


class _Update(NamedTuple):
    """One tick. The chance of its value is size·total, times the scale of the weights."""

    predicted: Masses
    filtered: Masses
    size: Scalar
    total: Scalar
    sensible: Flag


# (the filter, a tick, the masses before and after its value, and anything else) -> any arrays
Reader: TypeAlias = Callable[[Filter, Ticks, Masses, Masses, Any], Any]


def each_path(f: Callable[..., Any], *paths: Any) -> Any:
    """`jax.vmap(f)(*paths)`. A lone path is not batched, since the CPU's loops are then faster."""
    if len(jax.tree.leaves(paths)[0]) > 1:
        return jax.vmap(f)(*paths)
    return jax.tree.map(lambda leaf: leaf[None], f(*row(paths, 0)))


@stage
def run(filter: Filter, given: Any = None, *, read: Reader | None = None) -> Passage:
    """Filter every path. `read` is called at each tick, with `given`."""
    floor = tiny() ** _FLOOR

    def advance(masses: Masses, inputs: tuple[Ticks, Masses]) -> tuple[Masses, _Update]:
        tick, weights = inputs
        predicted = filter.move(tick, masses) + floor
        joint = filter.sensor.joint(predicted, weights, tick.seen)
        # A derivative would square the sum, which may be tiny. So its size is taken out first, as a constant.
        size = frozen(jnp.abs(joint).sum())
        sensible = frozen(joint.sum()) > _LEAST_NET * size
        joint = jnp.where(sensible | (joint > 0), joint, -joint) * (1 / size)
        total = joint.sum()
        return joint / total, _Update(predicted, joint / total, size, total, sensible)

    def one_path(ticks: Ticks, opening: Opening | None) -> tuple[Any, ...]:
        @jax.checkpoint
        def block(masses: Masses, inputs: tuple[Ticks, Bool[Array, " ticks"]]) -> tuple[Masses, tuple[Any, ...]]:
            ticks, is_first = inputs
            weights = jax.vmap(filter.sensor.weights_at, (None, 0))(filter.sites, ticks)
            if opening is not None:
                weights = jax.vmap(choose, (0, None, 0))(is_first & opening.used, opening.weights, weights)
            masses, updates = lax.scan(advance, masses, (ticks, weights.values))
            predicted, filtered, size, total, sensible = updates
            possible = weights.log_scale > -np.inf
            logs = jnp.log(size) + jnp.log(total) + jnp.where(possible, weights.log_scale, 0.0)
            undefined = jnp.sum(predicted, axis=1, where=weights.undefined) > _MOST_UNDEFINED
            faults = undefined, ~possible & ~undefined, size < _ABOVE_FLOOR * floor, ~sensible
            envelope = frozen(jnp.maximum(jnp.abs(predicted), jnp.abs(filtered)).max(axis=0))
            readings = None
            if read is not None:
                readings = jax.vmap(read, (None, 0, 0, 0, None))(filter, ticks, predicted, filtered, given)
            return masses, (envelope, (logs, faults, frozen(predicted.max(axis=1)), readings))

        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, BLOCK), (ticks, jnp.arange(ticks.seen.size) == 0))
        start = filter.start if opening is None else jnp.where(opening.used, opening.masses, filter.start)
        envelopes, results = lax.scan(block, start, blocks)[1]
        logs, faults, peaks, readings = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
        return _at_next_value(logs, ticks.seen), faults, envelopes.max(axis=0), peaks, readings

    terms, faults, envelopes, peaks, readings = each_path(one_path, filter.schedule.ticks, filter.opening)
    terms, faults = jax.tree.map(filter.schedule.at_rows, (terms, faults))
    unlikely = terms < (terms.min() + terms.max()) / 2
    envelope, peak = envelopes.max(axis=0), jnp.mean(peaks, where=filter.schedule.ticks.seen)
    return Passage(terms, Faults._make([*faults, filter.hasty, unlikely]), envelope, envelope[ENDS], peak, readings)


def _at_next_value(logs: Float[Array, " ticks"], seen: Bool[Array, " ticks"]) -> Float[Array, " ticks"]:
    """What a wall absorbs while nothing is seen counts against the next value that is."""
    earlier = jnp.cumsum(seen) - seen
    return jnp.where(seen, jax.ops.segment_sum(logs, earlier, logs.size, indices_are_sorted=True)[earlier], 0.0)


def moments(x: Float[Array, " sites"], masses: Masses) -> tuple[Scalar, Scalar]:
    """The mean and the variance. Masses of either sign keep these right even for a peak within a cell."""
    mean = masses @ x / masses.sum()
    return mean, masses @ (x - mean) ** 2 / masses.sum()
