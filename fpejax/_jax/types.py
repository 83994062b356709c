"""The types of arrays, and the limits of the precision in use.

An `Array` may be NumPy's where its value is known: it then stays readable inside `jit`, and starts no back end.
"""

from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

Tree = TypeVar("Tree")


def precision() -> np.finfo:
    """The limits of JAX's default float type, which every result follows."""
    return np.finfo(jax.dtypes.canonicalize_dtype(np.float64))


def eps() -> float:
    """The relative spacing of the default float type."""
    return float(precision().eps)


def tiny() -> float:
    """The smallest normal number of the default float type."""
    return float(precision().tiny)


def by_precision(double: float, single: float) -> float:
    """One of two thresholds, for float64 or for float32."""
    return double if precision().bits == 64 else single


Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
Pair: TypeAlias = Float[Array, "2"]  # on the left, and on the right
Flags: TypeAlias = Bool[Array, "2"]
