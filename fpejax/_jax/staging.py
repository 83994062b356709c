"""A computation as a sequence of small stages, most of which serve every model and every size.

Called directly, the stages run one after another. A `stage` is compiled once, and a `light_stage`
runs in NumPy. Under `jit` or `vmap` the same code is traced through, and becomes one program.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.host import held, hosted, on_host
from fpejax._jax.shards import on_each_shard
from fpejax._jax.tracing import is_direct, is_traced
from fpejax._jax.types import Tree

Result = TypeVar("Result")

_KEPT = 32  # programs for each stage. Older ones are dropped, so that editing a model does not use up memory.
_LEAST_SIZE = 16  # smaller arrays all share one program
_LAST_DOUBLING = 1024  # beyond this size, padding to a power of two would waste too much work


def stage(f: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit(f)`, with static keywords, a bounded cache, and matrix products at full precision."""

    @functools.lru_cache(_KEPT)
    def compiled(structure: Any, keywords: tuple[tuple[str, Any], ...]) -> Callable[..., Result]:
        def run(*leaves: Any) -> Result:
            return jax.tree.map(_strong, f(*jax.tree.unflatten(structure, leaves), **dict(keywords)))

        def flat(*leaves: Any) -> Result:
            with hosted(False), jax.default_matmul_precision("highest"):  # a GPU would round float32 to 10 bits
                return on_each_shard(run, leaves)

        flat.__name__ = f.__name__
        return jax.jit(flat)

    @functools.wraps(f)
    def call(*arguments: Any, **keywords: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        with jax.disable_jit(False):  # a stage takes its arguments for JAX's arrays, though they may be NumPy's
            return compiled(structure, tuple(keywords.items()))(*leaves)

    return call


def _strong(leaf: Any) -> Any:
    """With no weak type, or the next stage would be compiled for each kind."""
    return lax.convert_element_type(leaf, kind.dtype) if (kind := jax.typeof(leaf)).weak_type else leaf


def light_stage(f: Callable[..., Result]) -> Callable[..., Result]:
    """A `stage` that is written for `xp` and has little arithmetic. Called directly, it is not even traced."""
    compiled = stage(f)

    @functools.wraps(f)
    def call(*arguments: Any, **keywords: Any) -> Result:
        if on_host():
            return f(*arguments, **keywords)
        if not is_direct(arguments):
            return compiled(*arguments, **keywords)
        with hosted():
            result = f(*jax.tree.map(held, arguments), **keywords)
        return jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf))), result)

    return call


def iterate(
    improve: Callable[[Any, Tree], tuple[Tree, Any]], fixed: Any, state: Tree, most: int, done: Any = np.False_
) -> Tree:
    """Repeat `state, done = improve(fixed, state)` until done, or `most` times. It has no reverse derivative.

    On concrete values the loop runs in Python, so that `improve` can be made of several stages.
    """
    passes = 0
    while not is_traced((fixed, state, done)):
        if done or passes == most:
            return state
        (state, done), passes = improve(fixed, state), passes + 1

    def step(carry: tuple[Tree, Any, Any]) -> tuple[Tree, Any, Any]:
        return *improve(fixed, carry[0]), carry[2] + 1

    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), step, (state, done, passes))[0]


def chosen_device(tree: Any) -> jax.Device | None:
    """The one device to which the user has pinned arrays, unless it is the first, or anything is being traced."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array) and not is_traced(leaf))
    devices = {device for array in arrays if array.committed for device in array.devices()}
    return devices.pop() if len(devices) == 1 and devices != {jax.local_devices()[0]} and is_direct(tree) else None


def on_device(tree: Tree) -> Tree:
    """The tree with JAX arrays in place of NumPy's, as a result for the user must have."""
    leaves, structure = jax.tree.flatten(tree)
    moved = jax.device_put({i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)})
    return jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])


def round_size(size: int) -> int:
    """The next of a few sizes: powers of two, and from `_LAST_DOUBLING` on, quarters of them."""
    power = max(1 << (size - 1).bit_length(), _LEAST_SIZE)
    step = power if power <= _LAST_DOUBLING else power // 8
    return max(-(-size // step), 1) * step


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _resized(array: Any, size: int, axis: int) -> Any:
    index = np.minimum(np.arange(size), array.shape[axis] - 1)
    if is_traced(array):
        return (
            lax.slice_in_dim(array, 0, size, axis=axis) if size <= array.shape[axis] else jnp.take(array, index, axis)
        )
    taken, device = np.take(np.asarray(array), index, axis), chosen_device(array)
    return taken if device is None else jax.device_put(taken, device)


@_resized.defjvp
def _resized_jvp(size: int, axis: int, primals: Any, tangents: Any) -> tuple[Array, Any]:
    change = tangents[0]
    if change.dtype == jax.dtypes.float0:
        return _resized(primals[0], size, axis), np.zeros_like(np.take(change, np.zeros(size, int), axis))
    return _resized(primals[0], size, axis), _resized.fun(change, size, axis)


def resized(tree: Tree, size: int, axis: int = 0) -> Tree:
    """Every leaf cut to `size` along an axis, or filled up with its last entry. Concrete values compile nothing."""

    def resize(leaf: Any) -> Any:
        return leaf if leaf.shape[axis] == size else (_resized if is_traced(leaf) else _resized.fun)(leaf, size, axis)

    return jax.tree.map(resize, tree)


def by_structure(f: Callable[..., Result]) -> Callable[..., Result]:
    """f, which gets only the shapes of its arguments' arrays, and runs once for each. Keywords are static."""

    @functools.lru_cache(_KEPT)
    def remembered(structure: Any, kinds: tuple[Any, ...], keywords: tuple[tuple[str, Any], ...]) -> Result:
        return f(*jax.tree.unflatten(structure, kinds), **dict(keywords))

    @functools.wraps(f)
    def call(*arguments: Any, **keywords: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        return remembered(structure, kinds, tuple(keywords.items()))

    return call
