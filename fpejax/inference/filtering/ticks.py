"""A record as one list of ticks. In each the masses move on, and at the end of some a value is seen.

Each wait between two rows is divided into equal ticks. The first tick has no length, nor have those that pad the list.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, round_size
from fpejax._jax.tracing import frozen, is_traced, row
from fpejax._jax.types import eps
from fpejax.inference.data import Trajectory

BLOCK = 64  # ticks whose weights are found at once, and between two of the states that a gradient stores
_LEAST_TICKS = 2  # in a wait. On the finer of the first two meshes that is four steps, which err by about 1e-5
_SPARE_SHARE, _SPARE = 4, 256  # one more tick for so many rows, and so many more, go to the waits that need them
_EVEN = 1e-6  # of a wait. Times that are this near to a lattice are on it, which moves a term by about as much
_MOST_BLUR = 0.01  # of a wait: a time that rounding has moved by more shows no lattice
_MOST_FILLED = 8  # ticks of a lattice for each row. A product with a matrix costs about a tenth of the steps of a wait

PerRow: TypeAlias = Float[Array, "paths rows"]
RowFlags: TypeAlias = Bool[Array, "paths rows"]
Counts: TypeAlias = Int[Array, "paths rows"]


class Rows(NamedTuple):
    """The data with no NaN, padded to one of a few sizes. A row that has no time repeats the time before it."""

    times: PerRow
    waits: PerRow  # since the row before. They keep their digits in float32
    values: PerRow  # some other value stands in for one that is missing, which keeps NaN out of the gradient
    seen: RowFlags

    @classmethod
    def of(cls, data: Trajectory) -> "Rows":
        extra = round_size(max(data._values.shape[-1], BLOCK)) - data._values.shape[-1]
        times, values = (
            _arrays(column).pad(_arrays(column).atleast_2d(column), ((0, 0), (0, extra)), constant_values=np.nan)
            for column in (data._times, data._values)
        )
        seen = ~_arrays((times, values)).isnan(times + values)
        times = _filled(times, ~_arrays(times).isnan(times))
        return cls(times, _arrays(times).diff(times, prepend=times[:, :1]), _filled(values, seen), seen)


def _arrays(tree: object) -> Any:
    """NumPy for known columns, which then stay known inside `jit`."""
    return jnp if is_traced(tree) else np


def _filled(column: PerRow, known: RowFlags) -> PerRow:
    """Each entry that is not known, as the last one of its path that is, or failing that the first, or any."""
    arrays = _arrays((column, known))
    marks = arrays.where(known, np.arange(known.shape[1]), known.argmax(axis=1)[:, None])
    latest = lax.cummax(marks, 1) if arrays is jnp else np.maximum.accumulate(marks, axis=1)
    filled = arrays.take_along_axis(column, latest, axis=1)
    return arrays.where(known.any(axis=1, keepdims=True), filled, arrays.ravel(column)[known.argmax()])


class Ticks(NamedTuple):
    start: Float[Array, "*paths ticks"]
    stop: Float[Array, "*paths ticks"]
    length: Float[Array, "*paths ticks"]
    value: Float[Array, "*paths ticks"]
    seen: Bool[Array, "*paths ticks"]


class Schedule(NamedTuple):
    ticks: Ticks
    places: Counts  # the tick that ends at each row

    def at_rows(self, values: Float[Array, "paths ticks *rest"]) -> Float[Array, "paths rows *rest"]:
        return values[np.arange(len(self.places))[:, None], self.places]


def on_lattice(rows: Rows) -> Schedule | None:
    """Ticks that all have one length, if the times are known and every wait is a small multiple of the shortest."""
    if is_traced(rows.waits) or not (rows.waits > 0).any():
        return None
    waits = np.asarray(rows.waits)
    multiples = np.round(waits / waits[waits > 0].min())
    unit = waits.sum() / multiples.sum()
    allowed = min(_EVEN * unit + 2 * eps() * np.abs(rows.times).max(), _MOST_BLUR * unit)
    if np.abs(waits - unit * multiples).max() > allowed or multiples.sum(axis=1).max() > _MOST_FILLED * waits.shape[1]:
        return None
    counts = np.maximum(multiples, 1).astype(np.int32)
    return _divided(rows._replace(waits=unit * multiples), counts, size=round_size(int(counts.sum(axis=1).max())))


@light_stage
def one_for_each(rows: Rows) -> Schedule:
    """A tick for each wait, for a move that is as exact over any length."""
    return _divided(rows, xp.ones(rows.waits.shape, np.int32), size=rows.waits.shape[1])


@light_stage
def by_need(rows: Rows, needs: PerRow, jumps: Float[Array, " jumps"]) -> Schedule:
    """A fixed number of ticks, of which the spare ones are shared out as `needs` is, and a cut at each jump."""
    count = rows.waits.shape[1]
    spare = count // _SPARE_SHARE + _SPARE
    needs = xp.where(rows.waits > 0, needs, 0.0)
    shares = xp.nan_to_num(needs / needs.sum(axis=1, keepdims=True))
    counts = xp.where(rows.waits > 0, _LEAST_TICKS + xp.floor(spare * shares), 1).astype(np.int32)
    size = _LEAST_TICKS * count + spare
    schedule = _divided(rows, counts, size=size + -(size + jumps.size) % BLOCK)
    return xp.vmap(_cut, (0, None))(schedule, jumps) if jumps.size else schedule


@light_stage
def _divided(rows: Rows, counts: Counts, *, size: int) -> Schedule:
    def one(rows: Rows, counts: Int[Array, " rows"]) -> Schedule:
        places, index = xp.cumsum(counts) - 1, xp.arange(size)
        owner = xp.minimum(xp.searchsorted(places, index), counts.size - 1)
        ahead = places[owner] - index  # negative for the padding
        length = xp.where(ahead < 0, 0.0, (rows.waits / counts)[owner])
        stop = rows.times[owner] - ahead * length
        ticks = Ticks(_before(stop), stop, length, rows.values[owner], rows.seen[owner] & (ahead == 0))
        return Schedule(ticks, places)

    return xp.vmap(one)(rows, counts)


def _cut(schedule: Schedule, jumps: Float[Array, " jumps"]) -> Schedule:
    """One path's ticks, and one more that ends at each jump. Their lengths carry the derivative of its time."""
    ticks = schedule.ticks
    inside = (jumps >= ticks.stop[0]) & (jumps < ticks.stop[-1])
    jumps = xp.where(inside, jumps, ticks.stop[-1])
    owners = row(ticks, xp.minimum(xp.searchsorted(ticks.stop, jumps, side="right"), ticks.stop.size - 1))
    cuts = owners._replace(stop=jumps, length=xp.where(inside, jumps - owners.start, 0.0), seen=inside & False)
    order = xp.argsort(frozen(xp.append(ticks.stop, jumps)), stable=True)
    merged = row(jax.tree.map(xp.append, ticks, cuts), order)
    # So far each length runs from the start of the uncut tick.
    length = merged.length - _before(xp.where(order >= ticks.stop.size, merged.length, 0.0))
    return Schedule(merged._replace(start=_before(merged.stop), length=length), xp.argsort(order)[schedule.places])


def _before(values: Float[Array, " ticks"]) -> Float[Array, " ticks"]:
    return xp.append(values[:1], values[:-1])
