"""Observations, read from whatever the user has them in."""

import datetime
from typing import Any

import numpy as np

from fpejax.numerics.records import describe
from fpejax.problems.posing import read_initial

_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


class Trajectory:
    """One path, observed at increasing times. A row with a NaN is a missing observation.

    Its likelihood is that of each value given the one before. Rows count from 0.
    """

    def __init__(self, times: Any, values: Any) -> None:
        times, values = _column(times, "times"), _column(values, "values")
        if times.size != values.size:
            raise ValueError(
                f"A Trajectory needs one value for each time; got {times.size} times and {values.size} values."
            )
        self._rows = np.flatnonzero(~np.isnan(times) & ~np.isnan(values))
        self.times, self.values = times[self._rows], values[self._rows]
        if self._rows.size < 2:
            raise ValueError(f"A Trajectory needs at least two observations that are not NaN; got {self._rows.size}.")
        _check_order(self.times, self._rows, "Keep one of the two rows, or average them.")

    def _observations(self) -> tuple[np.ndarray, np.ndarray]:
        return self.times, self.values

    def _name(self, index: int) -> str:
        return f"values at row {self._rows[index]}"

    def __repr__(self) -> str:
        return f"Trajectory(times={describe(self.times)}, values={describe(self.values)})"


class Snapshots:
    """Independent samples of x at each of some increasing times, from runs that began at `t0`.

    `samples[i]` holds those of `times[i]`; their numbers may differ, and a NaN is missing.
    `initial` is as in `solve`. With an absorbing wall the samples are those of the survivors, and
    any that lie on the wall are left out.
    """

    def __init__(self, times: Any, samples: Any, t0: float = 0.0, initial: Any = None) -> None:
        self.times, self.t0 = _column(times, "times"), float(_column([t0], "t0")[0])
        if np.isnan(self.times).any() or np.isnan(self.t0):
            raise ValueError("The times and t0 of Snapshots must not be NaN. Drop that row, with its samples.")
        rows = list(samples.to_numpy() if hasattr(samples, "to_numpy") else samples)
        if len(rows) != self.times.size or not rows:
            raise ValueError(
                f"Snapshots needs one row of samples for each time; got {self.times.size} times and {len(rows)} rows."
            )
        rows = [_column(row, f"samples[{i}]") for i, row in enumerate(rows)]
        longest = max(row.size for row in rows)
        self.samples = np.stack([np.pad(row, (0, longest - row.size), constant_values=np.nan) for row in rows])
        if np.isnan(self.samples).all():
            raise ValueError("Snapshots needs at least one sample that is not NaN.")
        _check_order(self.times, np.arange(self.times.size), "Join the samples of the two rows.")
        if self.times[0] < self.t0:
            raise ValueError(
                f"times at row 0 is {self.times[0]:g}, before t0 = {self.t0:g}. Set t0 to when the runs began."
            )
        read_initial(initial)
        self.initial = initial

    def _observations(self) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(self.times, self.samples.shape[1]), self.samples.ravel()

    def _name(self, index: int) -> str:
        row, place = divmod(index, self.samples.shape[1])
        return f"samples[{row}] at row {place}"

    def __repr__(self) -> str:
        return f"Snapshots(times={describe(self.times)}, {np.sum(~np.isnan(self.samples))} samples, t0={self.t0:g})"


def _column(data: Any, name: str) -> np.ndarray:
    """A one-dimensional float64 array, with NaN for whatever stands for a missing entry."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    raw = np.atleast_1d(data)
    if raw.ndim > 2 or (raw.ndim == 2 and raw.shape[1] != 1):
        raise ValueError(f"{name} must be one column; got shape {raw.shape}.")
    raw = raw.ravel()
    numbers = (
        raw.astype(float)
        if raw.dtype.kind in "biuf"
        else np.array([_number(entry, name, i) for i, entry in enumerate(raw)], float)
    )
    if np.isinf(numbers).any():
        raise ValueError(
            f"{name} at row {np.argmax(np.isinf(numbers))} is infinite. Replace it with NaN to leave it out."
        )
    return numbers


def _number(entry: Any, name: str, row: int) -> float:
    if isinstance(entry, _DATES) or type(entry).__name__ == "Period":
        raise ValueError(
            f"{name} at row {row} is a date or a duration, {entry}, but must be a number. Choose a unit, "
            'as in (dates - dates[0]) / np.timedelta64(1, "D") / 365.25 for years.'
        )
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    try:
        if not np.iscomplexobj(entry):
            return float(entry)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} at row {row} is {str(entry)!r}, which is not a real number. Write a missing value as NaN, "
        "and a date as the time elapsed, in a unit of your choice."
    )


def _check_order(times: np.ndarray, rows: np.ndarray, cure_for_repeats: str) -> None:
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        i = wrong[0]
        later = f"times at row {rows[i + 1]} is {times[i + 1]:.10g}"
        if times[i + 1] == times[i]:
            raise ValueError(f"{later}, which repeats row {rows[i]}. {cure_for_repeats}")
        raise ValueError(f"{later}, before row {rows[i]}'s {times[i]:.10g}. Sort the data by time.")
