"""`batch`: `jax.vmap`, in the layout that is fastest on the devices present."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from fpejax._jax.functions import traceable
from fpejax._jax.loops import in_blocks, length, padded
from fpejax._jax.types import Tree
from fpejax.runs import placement

_AXIS = "fpejax_members"


def batch(f: Callable[..., Tree]) -> Callable[..., Tree]:
    """Map `f` over the leading axis of every array in its arguments, using all local devices.

    The result is that of `jax.vmap(f)`, and can be jitted, differentiated and nested. A CPU core
    runs grid solvers one member at a time, and scalar work in blocks that stay in its cache. A GPU
    runs its whole share at once. If `jax.default_device` names one device, that alone is used. As
    with `jax.jit`, `f` is traced once for each shape of input, so keep the returned function to
    call it again.

    >>> batch(lambda x, power: x**power)(jnp.arange(3), power=jnp.full(3, 2)).tolist()
    [0, 1, 4]
    """
    if not callable(f):
        raise ValueError(f"f must be a function; got {f!r}.")

    @jax.jit
    def run(members: Any) -> Tree:
        with traceable("f"):
            return _over_devices(lambda member: f(*member[0], **member[1]), members)

    @functools.wraps(f, updated=())
    def batched(*args: Any, **kwargs: Any) -> Tree:
        args, kwargs = jax.tree.map(lambda x: np.array(x) if _is_table(x) else x, (args, kwargs), is_leaf=_is_table)
        _check_sizes(args, kwargs)
        return jax.tree.map(_unpinned, run(jax.tree.map(_unpinned, (args, kwargs))))

    return batched


def _over_devices(f: Callable[[Any], Tree], members: Any) -> Tree:
    size, devices = length(members), placement.local_devices()
    if size == 0:
        return jax.vmap(f)(members)
    # Under a mesh, an outer batch or the user has already shared out the devices.
    if size == 1 or len(devices) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return _on_one_device(f, members)
    shared = jax.shard_map(
        functools.partial(_on_one_device, f),
        mesh=Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)),
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )
    return jax.tree.map(lambda leaf: leaf[:size], shared(padded(members, len(devices))))


def _on_one_device(f: Callable[[Any], Tree], members: Any) -> Tree:
    if not placement.on_cpu():
        return jax.vmap(f)(members)
    traced_once = jax.jit(f)
    program = traced_once.trace(jax.tree.map(lambda leaf: leaf[0], members)).jaxpr
    return in_blocks(traced_once, members, placement.block_size(program))


def _unpinned(leaf: Array) -> Array:
    """The array, free to move: JAX refuses to combine arrays that are pinned to different devices."""
    if not isinstance(leaf, Array) or isinstance(leaf, jax.core.Tracer):
        return leaf
    platform = placement.local_devices()[0].platform
    if not leaf.committed or not leaf.is_fully_addressable or jax.local_device_count(platform) == 1:
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(_unpinned(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
    return jax.device_put(np.asarray(leaf))


def _is_table(node: Any) -> bool:
    """Whether it is a list of plain numbers, or of such lists, which stands for an array and not for a pytree."""
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or _is_table(item) for item in node)


def _check_sizes(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    arguments = {f"argument {place}": value for place, value in enumerate(args, 1)} | kwargs
    shapes = {
        name + jax.tree_util.keystr(path): np.shape(leaf)
        for name, value in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(value)
    }
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or () in sizes:
        found = ", ".join(f"{name} of shape {shape}" for name, shape in list(shapes.items())[:12])
        raise ValueError(
            f"batch needs arrays with one leading axis of the same length; got {found or 'no arrays'}. "
            "Let f close over whatever the members share."
        )
