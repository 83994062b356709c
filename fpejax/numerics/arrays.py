"""Turning what users type into arrays, and small helpers that keep gradients clean."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fpejax.numerics.host import on_host, xp

# A JAX array, a tracer or a NumPy array. Concrete parameters stay in NumPy, where they remain
# readable inside `jit` and start no back end.
Array: TypeAlias = Any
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


def shown(value: Any) -> str:
    """`repr(value)` for a message, with words in place of what is only traced."""

    class Unknown:
        def __repr__(self) -> str:
            return "a traced value"

    if not is_traced(value):
        return repr(value)
    return repr(jax.tree.map(lambda leaf: Unknown() if isinstance(leaf, jax.core.Tracer) else leaf, value))


def real(value: Any, name: str, ndim: int | None = None) -> Array:
    """`value` as an array of the default float type, or an error that names the argument."""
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
    if ndim == 1 and (array.ndim != 1):
        raise ValueError(f"{name} must be a one-dimensional array; got shape {array.shape}.")
    dtype = precision().dtype
    return jax.lax.convert_element_type(array, dtype) if traced else array.astype(dtype)


def named_numbers(params: Any) -> dict[str, Array]:
    """A dict of single numbers, sorted by name as JAX sorts it."""
    if not isinstance(params, Mapping) or not params or not all(isinstance(name, str) for name in params):
        raise ValueError(f'params must be a dict of named numbers, such as {{"lam": 1.0}}; got {shown(params)}.')
    return {name: real(params[name], f"params[{name!r}]", 0) for name in sorted(params)}


def count(value: Any, name: str, least: int) -> int:
    """`value` as a Python integer of at least `least`: a size, which must be known when tracing."""
    known = concrete(value)
    whole = known is not None and known.ndim == 0 and known.dtype.kind in "iuf" and np.isfinite(known)
    if not whole or value != int(value) or value < least:
        raise ValueError(f"{name} must be a fixed whole number of at least {least}; got {shown(value)}.")
    return int(value)


def setting(value: Any, name: str) -> float:
    """`value` as a positive Python float: a step or a length, which must be known when tracing."""
    known = concrete(real(value, name, 0))
    if known is None or not 0 < known < np.inf:
        raise ValueError(f"{name} must be a fixed positive number; got {shown(value)}.")
    return float(value)


def random_key(key: Any) -> Array:
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0); got {shown(key)}.")
    return key


def concrete(value: Any) -> np.ndarray | None:
    """The value itself if it is known, as it is under a plain `jax.grad`; None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def finite(value: Array) -> Array:
    """Whether every entry is finite. Operators alone keep NumPy input in NumPy."""
    return (abs(value) < np.inf).all()


def non_negative(value: Array) -> Array:
    """value >= 0, and false for NaN. XLA takes the bare comparison to be true of any square."""
    return (value >= 0) & ~xp.isnan(value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed, even by a plain `jax.grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_direct(tree: Any) -> bool:
    """Whether the values are concrete, and no enclosing `jit` is recording what is done with them."""
    return not is_traced(tree) and not is_traced(jax.lax.stop_gradient(0.0))


def frozen(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return tree if on_host() or is_direct(tree) else jax.lax.stop_gradient(tree)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def row(tree: Tree, index: Any) -> Tree:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def at_ends(flags: Array, size: int) -> Array:
    """A mask of this size with the two flags as its first and last entries, and false between."""
    return xp.zeros(size, bool).at[np.array([0, -1])].set(flags)


def safe_log(value: Array) -> Array:
    """ln(value), and -inf with a zero derivative where value <= 0."""
    empty = value <= 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1.0, value)))


def safe_sqrt(value: Array) -> Array:
    """sqrt(value), and 0 with a zero derivative where value <= 0."""
    empty = value <= 0
    return xp.where(empty, 0.0, xp.sqrt(xp.where(empty, 1.0, value)))


def safe_divide(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is zero."""
    empty = bottom == 0
    if on_host() and not np.any(empty) and not np.ndim(otherwise):
        return xp.divide(top, bottom)
    return xp.where(empty, otherwise, top / xp.where(empty, 1.0, bottom))
