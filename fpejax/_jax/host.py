"""`xp`, which is `jax.numpy` or, inside a light stage that is called directly, NumPy.

Finding a grid takes some thousands of small operations. NumPy does them in a few hundredths of a
second, where compiling them takes many seconds. So that code is written once, for `xp`, and runs
in NumPy whenever nothing is being traced. `xp` also has the few things it needs beyond `jax.numpy`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

_single: contextvars.ContextVar[bool | None] = contextvars.ContextVar("single", default=None)  # None: not on the host


def on_host() -> bool:
    return _single.get() is not None


@contextlib.contextmanager
def hosted(active: bool = True) -> Iterator[None]:
    """Let `xp` be NumPy, in the precision that JAX has, and as silent about overflow."""
    token = _single.set(not jax.config.jax_enable_x64 if active else None)  # type: ignore[attr-defined]
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _single.reset(token)


class _Value(np.ndarray):
    """A NumPy array that, like a JAX array, never changes: `+=` makes a new one, and so does `at`."""

    __iadd__, __isub__, __imul__ = np.ndarray.__add__, np.ndarray.__sub__, np.ndarray.__mul__  # type: ignore[assignment]
    __itruediv__, __iand__, __ior__ = np.ndarray.__truediv__, np.ndarray.__and__, np.ndarray.__or__  # type: ignore[assignment]

    @property
    def at(self) -> "_Update":
        return _Update(self, None)


class _Single(_Value):
    """One that stays in float32, whatever constants it meets."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return held(array)


class _Update:
    def __init__(self, array: np.ndarray, index: Any) -> None:
        self.array, self.index = array, index

    def __getitem__(self, index: Any) -> "_Update":
        return _Update(self.array, index)

    def set(self, values: Any) -> np.ndarray:
        copy = self.array.copy()
        copy[self.index] = values
        return copy

    def add(self, values: Any) -> np.ndarray:
        return self.set(self.array[self.index] + values)


def held(value: Any) -> Any:
    """An array of any kind as one for a light stage."""
    if not _single.get():
        return value if type(value) is _Value else np.asarray(value).view(_Value)
    array = np.asarray(value)
    return (array.astype(np.float32) if array.dtype == np.float64 else array).view(_Single)


def _stacked(results: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: held(np.stack(leaves)), *results)


def _rows(tree: Any) -> Iterator[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return (jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(len(leaves[0])))


def _vmap(f: Callable[..., Any], in_axes: tuple[int | None, ...] | None = None) -> Callable[..., Any]:
    def mapped(*arguments: Any) -> Any:
        axes = in_axes or (0,) * len(arguments)
        batches = _rows([None if axis is None else whole for whole, axis in zip(arguments, axes, strict=True)])
        return _stacked(
            [f(*(w if a is None else p for w, p, a in zip(arguments, one, axes, strict=True))) for one in batches]
        )

    return mapped


def _fori_loop(lower: int, upper: int, body: Callable[[int, Any], Any], state: Any) -> Any:
    for i in range(lower, upper):
        state = body(i, state)
    return state


def _logsumexp(values: np.ndarray, axis: int | None = None, keepdims: bool = False) -> Any:
    top = np.max(values, axis, keepdims=True)
    total = top + np.log(np.sum(np.exp(values - top), axis, keepdims=True))
    return held(total if keepdims else np.squeeze(total, axis))


def _append(first: Any, second: Any) -> Any:
    return held(np.concatenate((first, second), axis=None))


def _roll(values: np.ndarray, shift: int) -> Any:
    return held(np.concatenate((values[..., -shift:], values[..., :-shift]), axis=-1))


_BEYOND_NUMPY: dict[str, tuple[Any, Any]] = {
    # NumPy's own forms of these three take several times as long. `roll` acts on the last axis.
    "append": (jnp.append, _append),
    "clip": (jnp.clip, lambda values, lo, hi: held(np.minimum(np.maximum(values, lo), hi))),
    "roll": (functools.partial(jnp.roll, axis=-1), _roll),
    "vmap": (jax.vmap, _vmap),
    "cummax": (jax.lax.cummax, lambda values: held(np.maximum.accumulate(values))),
    "fori_loop": (jax.lax.fori_loop, _fori_loop),
    "logsumexp": (jax.nn.logsumexp, _logsumexp),
    "softmax": (jax.nn.softmax, lambda values, axis=-1: np.exp(values - _logsumexp(values, axis, True))),
}


@functools.cache
def _versions(name: str) -> tuple[Any, Any]:
    if name in _BEYOND_NUMPY:
        return _BEYOND_NUMPY[name]
    plain = getattr(np, name)

    def call(*arguments: Any, **keywords: Any) -> Any:
        result = plain(*arguments, **keywords)
        return [held(part) for part in result] if isinstance(result, tuple | list) else held(result)

    return getattr(jnp, name), call if callable(plain) else plain


class _Namespace:
    def __getattribute__(self, name: str) -> Any:  # `__getattr__` would first pay for a failed lookup
        return _versions(name)[_single.get() is not None]


def traced_once(f: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit(f)`, for a helper that a light stage may call too."""
    compiled = jax.jit(f, **options)
    return functools.wraps(f)(lambda *arguments, **keywords: (f if on_host() else compiled)(*arguments, **keywords))


if TYPE_CHECKING:
    import fpejax._jax.xp_types as xp
else:
    xp = _Namespace()
