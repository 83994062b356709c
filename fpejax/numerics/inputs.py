"""Turning what users type into arrays, with errors that name the argument."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.staging import chosen_device
from fpejax._jax.tracing import concrete, is_traced, shown
from fpejax._jax.types import precision
from fpejax.numerics.arrays import constant

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # what a user may give for an array

_COARSEST_OUTPUT = 0.05  # of the gap between two times: float32 then moves each by a fortieth of it at most


def refuse_masked(value: object, name: str) -> None:
    """NumPy would drop a mask, and leave the numbers beneath it."""
    if any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} has masked entries. Leave them out, as by compressed(), or fill them in.")


def refuse_blurred(times: object, name: str, share: float = _COARSEST_OUTPUT) -> None:
    """Refuse known times at which the step of float32 is more than this share of the gap between two."""
    if precision().bits == 64 or is_traced(times):
        return
    exact = np.asarray(times, float).ravel()
    exact = exact[np.abs(exact) < precision().max]
    gaps, steps = np.diff(exact), np.spacing(np.maximum(np.abs(exact[:-1]), np.abs(exact[1:])).astype(np.float32))
    if (blurred := (gaps > 0) & (steps > share * gaps)).any():
        i = blurred.argmax()
        raise ValueError(
            f"{name} are {gaps[i]:.3g} apart near {exact[i]:.6g}, where float32 has steps of {steps[i]:.3g}. "
            "Call fpejax.configure() first for float64, or count time from the start of the run."
        )


def real(value: object, name: str, ndim: int | None = None) -> Array:
    """`value` as an array of the default float type, or an error that names the argument."""
    refuse_masked(value, name)
    traced = is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a regular array; got {shown(value)}.") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real and numeric; got {shown(value)}.")
    if ndim == 0 and array.ndim:
        raise ValueError(
            f"{name} must be a single number; got an array of shape {array.shape}. "
            "For many values use jax.vmap, fpejax.batch or fpejax.sweep."
        )
    if ndim == 1 and array.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional array; got shape {array.shape}.")
    dtype = precision().dtype
    if isinstance(value, Array) and (device := chosen_device(value)):
        return jax.device_put(array.astype(dtype), device)
    return jax.lax.convert_element_type(array, dtype) if traced else constant(array.astype(dtype))


def count(value: object, name: str, least: int) -> int:
    """`value` as a Python integer of at least `least`: a size, which must be known when tracing."""
    known = concrete(value)
    if known is not None and known.ndim == 0 and known.dtype.kind in "iuf" and np.isfinite(known):
        whole = int(known)
        if whole == known and whole >= least:
            return whole
    raise ValueError(f"{name} must be a fixed whole number of at least {least}; got {shown(value)}.")


def setting(value: float | Array, name: str) -> float:
    """`value` as a positive Python float: a step or a length, which must be known when tracing."""
    known = concrete(real(value, name, 0))
    if known is None or not 0 < known < np.inf:
        raise ValueError(f"{name} must be a fixed positive number; got {shown(value)}.")
    return float(value)


def random_key(key: object) -> Array:
    if not isinstance(key, Array | np.ndarray):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0); got {shown(key)}.")
    return constant(key)
