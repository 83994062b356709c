"""Refusing a derivative that would be wrong, and only that one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fpejax._jax.tracing import concrete
from fpejax._jax.types import Scalar


def without_derivative(values: Array, refused: Array, message: str) -> Scalar | float:
    """Zero, to be added to a result. A derivative that reaches one of the `refused` values is then an error.

    Where it is not known which those are, as under `jit`, that derivative is NaN.
    """
    known = concrete(refused)
    return 0.0 if known is not None and not known.any() else _zero(values, refused, message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _zero(values: Array, refused: Array, message: str) -> Scalar:
    return jnp.zeros((), values.dtype)


@_zero.defjvp
def _zero_jvp(message: str, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    values, refused = primals
    if concrete(refused) is not None:
        raise ValueError(message)
    return _zero(values, refused, message), jnp.sum(jnp.where(refused, jnp.nan, 0.0) * tangents[0])
