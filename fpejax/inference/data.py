"""Observations: paths, samples of an ensemble, and the ends of trials. All are pytrees, and may be traced."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.tracing import concrete, is_traced
from fpejax._jax.types import Scalar
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.inference.columns import read_column, read_paths, read_rows
from fpejax.numerics.checks import Check, enforce, require
from fpejax.numerics.inputs import real
from fpejax.numerics.records import describe
from fpejax.problems.posing import read_initial
from fpejax.stepping.problem import Transition


class Trajectory(eqx.Module):
    """One path observed at increasing times, or several paths as the rows of `values`.

    Several paths share `times`, or have a row each. A NaN is a missing observation, so it also
    pads a shorter path. The likelihood is that of each value given the one before, so the first
    value of a path has a term of zero. Rows count from 0.
    """

    _times: Float[Array, "*paths rows"]
    _values: Float[Array, "*paths rows"]
    _steps: Transition  # entry i ends at observation i
    _counted: Bool[Array, "*paths rows"]  # whether there is such a step

    def __init__(self, times: Any, values: Any) -> None:
        times, values = read_paths(times, "times"), read_paths(values, "values")
        if times.shape not in (values.shape, values.shape[-1:]):
            several = " Several paths go in the rows of values, padded with NaN." * (values.ndim > 1)
            raise ValueError(
                f"A Trajectory needs one value for each time; got {_size(times)} times and {_size(values)} values."
                + several
            )
        xp: Any = jnp if is_traced((times, values)) else np
        self._times, self._values = xp.broadcast_to(times, values.shape), values
        seen, before = ~xp.isnan(times + values), _previous(~xp.isnan(times + values))
        t0, x0 = (xp.take_along_axis(column, xp.maximum(before, 0), axis=-1) for column in (self._times, values))
        self._steps, self._counted = Transition(t0, times - t0, x0, values), seen & (before >= 0)
        if xp is np:
            if not self._counted.any():
                most = seen.sum(axis=-1).max(initial=0)
                raise ValueError(f"A Trajectory needs at least two observations that are not NaN; got {most}.")
            _check_order(self._times, seen, "Keep one of the two rows. With Observed, move it a little later instead.")

    @property
    def times(self) -> Array:
        """The times. Those of one known path leave out what is missing."""
        return self._observed(self._times)

    @property
    def values(self) -> Array:
        """The values at `times`."""
        return self._observed(self._values)

    def _observed(self, column: Array) -> Array:
        whole = column.ndim > 1 or is_traced(self)
        return column if whole else column[~np.isnan(self._times + self._values)]

    def _observed_column(self) -> tuple[str, Array]:
        return "values", self._values

    def checks(self) -> list[Check]:
        wrong = self._counted & ~((self._steps.wait > 0) & (self._steps.wait < np.inf))
        return [no_row(wrong, "times", self._times, "which is not after the one before. Sort the data by time.")]

    def __repr__(self) -> str:
        return f"Trajectory(times={describe(self.times)}, values={describe(self.values)})"


class Snapshots(eqx.Module):
    """Independent samples of x at each of some increasing times, from runs that began at `t0`.

    `samples[i]` holds those of `times[i]`; their numbers may differ, and a NaN is missing.
    `initial` is as in `solve`. Where paths can end, the samples are those of the survivors, and
    any that lie on a wall that absorbs are left out. Traced times must all be after `t0`.
    """

    times: Float[Array, " times"]
    samples: Float[Array, "times samples"]
    t0: Scalar | float
    initial: Any
    _from_t0: bool = eqx.field(static=True)  # whether the first samples are of the start itself

    def __init__(self, times: Any, samples: Any, t0: Any = 0.0, initial: Any = None) -> None:
        self.times, self.t0, self.initial = read_column(times, "times"), _read_t0(t0), read_initial(initial)
        rows = read_rows(samples, "samples")
        if len(rows) != self.times.size or not rows:
            raise ValueError(
                f"Snapshots needs one row of samples for each time; got {self.times.size} times and {len(rows)} rows."
            )
        xp: Any = jnp if is_traced(rows) else np
        longest = max(row.size for row in rows)
        self.samples = xp.stack([xp.pad(row, (0, longest - row.size), constant_values=np.nan) for row in rows])
        if xp is np and np.isnan(self.samples).all():
            raise ValueError("Snapshots needs at least one sample that is not NaN.")
        known = not is_traced((self.times, self.t0))
        self._from_t0 = known and bool(self.times[0] == self.t0)
        if known:
            if np.isnan(self.times).any():
                raise ValueError("The times of Snapshots must not be NaN. Drop that row, with its samples.")
            _check_order(self.times, np.ones(self.times.size, bool), "Join the samples of the two rows.")
            if self.times[0] < self.t0:
                raise ValueError(
                    f"times at row 0 is {self.times[0]:g}, before t0 = {self.t0:g}. Set t0 to when the runs began."
                )

    def _observed_column(self) -> tuple[str, Array]:
        return "samples", self.samples

    def __repr__(self) -> str:
        number = "traced" if is_traced(self.samples) else np.sum(~np.isnan(self.samples))
        return f"Snapshots(times={describe(self.times)}, {number} samples, t0={describe(np.float64(0) + self.t0)})"


class Exits(eqx.Module):
    """When each trial ended, and at which wall. All trials began at `t0` from `initial`, as in `solve`.

    A side is 0 or false for the left wall, 1 or true for the right, 2 for a trial that was `Killed`,
    and NaN for one that was still running at that time.

    `times` may be traced, unsorted and repeated; a NaN is a missing trial, so it pads them for a `vmap`
    over conditions. A time that is not after `t0` has a term of -inf, and adds nothing to a gradient.

    `t0` may be a density, for a delay that varies from trial to trial. The model's own clock then reads
    the mean of that density as each trial begins.
    """

    times: Float[Array, " trials"]
    sides: Float[Array, " trials"]
    t0: Scalar | float | Density
    initial: Any

    def __init__(self, times: Any, sides: Any, t0: Any = 0.0, initial: Any = None) -> None:
        self.times, self.sides = read_column(times, "times"), read_column(sides, "sides")
        self.t0, self.initial = _read_delay(t0), read_initial(initial)
        if self.times.size != self.sides.size or not self.times.size:
            raise ValueError(
                "Exits needs one side for each time, and at least one; "
                f"got {self.times.size} times and {self.sides.size} sides."
            )
        if (sides := concrete(self.sides)) is not None:
            times = concrete(self.times)
            enforce([_known_side(np.zeros(sides.size) if times is None else times, sides)])

    def _observed_column(self) -> tuple[str, Array]:
        return "times", self.times

    def checks(self) -> list[Check]:
        return [_known_side(self.times, self.sides), *(_delay_rules(self.t0) if isinstance(self.t0, Density) else [])]

    def __repr__(self) -> str:
        times, sides = (describe(np.float64(0) + part) for part in (self.times, self.sides))
        t0 = self.t0 if isinstance(self.t0, Density) else describe(np.float64(0) + self.t0)
        return f"Exits(times={times}, sides={sides}, t0={t0})"


Data = Trajectory | Snapshots | Exits


def no_row(wrong: Array, name: str, column: Array, cause: str, **quoted: Array) -> Check:
    """The rule that no entry of a column or a table is `wrong`. Its message names the first that is."""
    xp: Any = jnp if is_traced((wrong, column)) else np
    first = wrong.argmax()
    place = {"table_row": first // wrong.shape[-1]} if wrong.ndim > 1 else {}
    return require(
        ~wrong.any(),
        f"{name}{'[{table_row}]' * len(place)} at row {{row}} is {{value}}, {cause}",
        row=first % wrong.shape[-1],
        value=xp.ravel(column)[first],
        **place,
        **quoted,
    )


def _known_side(times: Any, sides: Any) -> Check:
    # A value that differs from itself is NaN, and a side beside a missing time is only padding.
    wrong = (sides != 0) & (sides != 1) & (sides != 2) & (sides == sides) & (times == times)
    cure = (
        "but must be 0 for the left wall, 1 for the right, or NaN for a trial that was still running (or 2 if killed)."
    )
    return no_row(wrong, "sides", sides, cure)


def _size(table: Array) -> str:
    return " × ".join(map(str, table.shape))


def _read_t0(t0: Any) -> Scalar | float:
    if is_traced(t0):
        return real(t0, "t0", 0)
    column = read_column(t0, "t0")
    if column.size != 1 or np.isnan(column[0]):
        raise ValueError(f"t0 must be one number, and not NaN; got {t0!r}.")
    return float(column[0])


def _read_delay(t0: Any) -> Scalar | float | Density:
    if not isinstance(t0, Density):
        return _read_t0(t0.x0 if isinstance(t0, Point) else t0)
    if t0.batch_shape:
        raise ValueError(f"t0 must be one density; got an array of shape {t0.batch_shape}. Use jax.vmap.")
    return t0


def _delay_rules(t0: Density) -> list[Check]:
    mean = t0._moments()[0]
    return [*t0.checks(), require(jnp.isfinite(mean), "The density t0 must have a finite mean; got {mean}.", mean=mean)]


def _previous(seen: Array) -> Array:
    """The index of the last entry before each that was seen, or -1."""
    xp: Any = jnp if is_traced(seen) else np
    marks = xp.where(seen, np.arange(seen.shape[-1]), -1)
    latest = jax.lax.cummax(marks, seen.ndim - 1) if xp is jnp else np.maximum.accumulate(marks, axis=-1)
    return xp.concatenate([xp.full_like(latest[..., :1], -1), latest[..., :-1]], axis=-1)


def _check_order(times: Any, seen: Any, cure_for_repeats: str) -> None:
    before = _previous(seen)
    earlier = np.take_along_axis(times, np.maximum(before, 0), axis=-1)
    if (wrong := np.argwhere(seen & (before >= 0) & (times <= earlier))).size:
        at = tuple(wrong[0])
        later = f"times{f' of path {at[0]}' * (times.ndim > 1)} at row {at[-1]} is {times[at]:.10g}"
        if times[at] == earlier[at]:
            raise ValueError(f"{later}, which repeats row {before[at]}. {cure_for_repeats}")
        raise ValueError(f"{later}, before row {before[at]}'s {earlier[at]:.10g}. Sort the data by time.")
