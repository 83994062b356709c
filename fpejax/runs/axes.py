"""The axes of a sweep. Members are numbered in C order, and their product is never built."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from fpejax.numerics.inputs import refuse_masked

Axes: TypeAlias = dict[str, np.ndarray]


def checked_axes(axes: Mapping[str, ArrayLike]) -> Axes:
    """A copy of the user's axes in NumPy, or an error that names the one at fault."""
    if not isinstance(axes, Mapping) or not axes:
        raise ValueError(
            f'axes must be a dict of one or more 1-D arrays, such as {{"alpha": [0.1, 0.2]}}; got {axes!r}.'
        )
    return {name: _checked_axis(name, values) for name, values in axes.items()}


def _checked_axis(name: str, values: ArrayLike) -> np.ndarray:
    if not isinstance(name, str):
        raise ValueError(f"The name of an axis must be a string; got {name!r}.")
    refuse_masked(values, f"axes[{name!r}]")
    try:
        axis = np.array(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"axes[{name!r}] must be a 1-D array of known numbers; got {values!r}.") from error
    if axis.dtype.kind not in "biuf":
        raise ValueError(f"axes[{name!r}] must hold real numbers; got {values!r}.")
    if axis.ndim != 1 or axis.size == 0:
        raise ValueError(
            f"axes[{name!r}] must be a 1-D array with at least one value; got shape {axis.shape}. "
            "Let f close over a fixed value, and sweep over an index to pick rows of a table."
        )
    if np.isnan(axis).any():
        raise ValueError(f"axes[{name!r}] must hold no NaN; got one at index {np.isnan(axis).argmax()}.")
    if axis.dtype.kind != "f" and (axis != axis.astype(jax.dtypes.canonicalize_dtype(axis.dtype))).any():
        raise ValueError(
            f"axes[{name!r}] must fit in 32-bit integers; got {axis.min()} to {axis.max()}. "
            "Call fpejax.configure() first for 64 bits."
        )
    return axis


def grid_shape(axes: Axes) -> tuple[int, ...]:
    """The length of each axis."""
    return tuple(len(axis) for axis in axes.values())


def member_count(axes: Axes) -> int:
    """The size of the product."""
    return math.prod(grid_shape(axes))


def parameters(axes: Axes, members: np.ndarray | np.integer) -> Axes:
    """The parameters of the members with these numbers."""
    places = np.unravel_index(members, grid_shape(axes))
    return {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}
