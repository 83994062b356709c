"""Columns of numbers, read from whatever the user has them in. Known ones stay in NumPy, in float64."""

import datetime
from collections.abc import Mapping, Set
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import is_traced
from fpejax._jax.types import precision
from fpejax.numerics.inputs import real

_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def read_column(data: Any, name: str) -> Float[Array, " rows"]:
    """A one-dimensional array, with NaN for whatever stands for a missing entry."""
    if isinstance(data, jax.core.Tracer) and data.ndim == 1 and data.dtype == precision().dtype:
        return data
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        raw: Any = real(data, name) if is_traced(data) else np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} must be one column of numbers; got rows of unequal length.") from None
    if raw.ndim > 2 or (raw.ndim == 2 and raw.shape[1] != 1):
        raise ValueError(f"{name} must be one column; got shape {raw.shape}.")
    raw = raw.ravel()
    if is_traced(raw):
        return raw
    numbers: Any = (
        raw.astype(float)
        if raw.dtype.kind in "biuf"
        else np.array([_number(entry, name, i) for i, entry in enumerate(raw)], float)
    )
    if np.isinf(numbers).any():
        raise ValueError(
            f"{name} at row {np.argmax(np.isinf(numbers))} is infinite. Replace it with NaN to leave it out."
        )
    return numbers


def read_rows(data: Any, name: str) -> list[Float[Array, " _"]]:
    """Each row of a table as a column of its own."""
    if isinstance(data, Mapping | Set):
        raise ValueError(
            f"{name} must be a list of rows, in order; got a {type(data).__name__}. "
            f"For a dict by time, pass [{name}[t] for t in times]."
        )
    rows = data.to_numpy() if hasattr(data, "to_numpy") else np.asanyarray(data) if _is_known_array(data) else data
    return [read_column(row, f"{name}[{i}]") for i, row in enumerate(rows)]


def _is_known_array(data: Any) -> bool:
    return isinstance(data, Array) and not is_traced(data)


def read_paths(data: Any, name: str) -> Float[Array, "*paths rows"]:
    """One column, or a table whose rows are equally long. A table of one column is that column."""
    listed = isinstance(data, list | tuple)
    if not (len(data) > 0 and np.ndim(data[0]) > 0 if listed else np.ndim(data) == 2):
        return read_column(data, name)
    if is_traced(data):
        table: Any = real(data, name)
    elif not listed and np.shape(data)[1] == 1:
        return read_column(data, name)
    else:
        rows = read_rows(data, name)
        if odd := [i for i, row in enumerate(rows) if row.size != rows[0].size]:
            raise ValueError(
                f"The rows of {name} are of unequal length: row {odd[0]} has {rows[odd[0]].size} entries and "
                f"row 0 has {rows[0].size}. Pad the shorter ones with NaN."
            )
        table = np.array(rows).reshape(len(rows), rows[0].size if rows else 0)
    return table[:, 0] if table.shape[1] == 1 else table


def _number(entry: Any, name: str, row: int) -> float:
    if isinstance(entry, _DATES) or type(entry).__name__ == "Period":
        raise ValueError(
            f"{name} at row {row} is a date or a duration, {entry}, but must be a number. Choose a unit, "
            'as in (dates - dates.min()) / np.timedelta64(1, "D") / 365.25 for years.'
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
