"""`batch`: `jax.vmap`, in the layout that is fastest on the devices present."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from fpejax._jax.footprints import Footprint, footprint
from fpejax._jax.functions import traceable
from fpejax._jax.listening import mark, wants_verdict, with_verdict
from fpejax._jax.loops import in_blocks, length, padded
from fpejax._jax.staging import chosen_device
from fpejax._jax.tracing import concrete, is_traced
from fpejax._jax.types import Flag, Tree, precision
from fpejax.numerics.checks import warn
from fpejax.numerics.inputs import refuse_masked
from fpejax.runs import placement

_AXIS = "fpejax_members"
_MOST_QUOTED = 12  # shapes in a message, since a model may have hundreds of leaves
_CURE = "Let f return fewer numbers, or use `sweep`, which keeps its results on the host"


def batch(f: Callable[..., Tree]) -> Callable[..., Tree]:
    """Map `f` over the leading axis of every array in its arguments, using all local devices.

    The result is that of `jax.vmap(f)`, and can be jitted, differentiated and nested. A CPU core
    runs planned members eight at a time, other grid solvers one by one, and scalar work in blocks
    that stay in its cache. A GPU runs as many at once as its free memory holds, and a batch that
    cannot fit is a ValueError. If `jax.default_device` names one device, that alone is used.
    As with `jax.jit`, `f` is compiled once for each shape of input, so keep the returned function
    to call it again. A direct call gives one `AccuracyWarning` if any result within `f` is not `ok`.

    >>> batch(lambda x, power: x**power)(jnp.arange(3), power=jnp.full(3, 2)).tolist()
    [0, 1, 4]
    """
    if not callable(f):
        raise ValueError(f"f must be a function; got {f!r}.")

    def one(member: PyTree) -> Tree:
        args, kwargs = member
        with traceable("f"):
            return f(*args, **kwargs)

    def judged(heard: bool, member: PyTree) -> tuple[Tree, Flag | None]:
        return with_verdict(one, member) if heard else (one(member), None)

    @functools.partial(jax.jit, static_argnames=("block", "heard"))
    def run(members: PyTree, block: int | None, heard: bool) -> tuple[Tree, Array | None]:
        return _over_devices(functools.partial(_on_one_device, functools.partial(judged, heard), block), members)

    @functools.cache
    def measured(structure: PyTreeDef, types: tuple[jax.ShapeDtypeStruct, ...], bits: int, heard: bool) -> Footprint:
        return footprint(jax.make_jaxpr(functools.partial(judged, heard))(jax.tree.unflatten(structure, types)))

    def card_block(members: PyTree, heard: bool) -> int:
        """It is found at every call, since the free memory changes."""
        leaves, structure = jax.tree.flatten(members)
        types = tuple(jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype) for kind in map(jax.typeof, leaves))
        share = math.ceil(length(members) / len(_sharing_devices(members)))
        return placement.card_block(measured(structure, types, precision().bits, heard), share, _CURE)

    @functools.wraps(f, updated=())
    def batched(*args: PyTree, **kwargs: PyTree) -> Tree:
        refuse_masked((args, kwargs), "The input of batch")
        args, kwargs = jax.tree.map(lambda x: np.array(x) if _is_table(x) else x, (args, kwargs), is_leaf=_is_table)
        _check_sizes(args, kwargs)
        members = jax.tree.map(_unpinned, (args, kwargs))
        heard, device = wants_verdict(members), chosen_device((args, kwargs))
        results, ok = run(members, block=None if placement.on_cpu() else card_block(members, heard), heard=heard)
        if ok is not None:
            _tell(ok)
        if device is None or is_traced(results) or placement.is_narrowed():
            return jax.tree.map(_unpinned, results)
        with jax.default_device(device):
            return jax.tree.map(_unpinned, jax.device_put(results, device))

    return batched


def _tell(ok: Array) -> None:
    """Warn of the members that are not ok, or leave that to an outer batch."""
    if (known := concrete(ok)) is None:
        mark(ok)
    elif not known.all():
        warn(
            f"{np.count_nonzero(~known):,} of {known.size:,} members hold a result whose `ok` is false. "
            f"To see why, call f on one alone; the first is at index {known.argmin()}."
        )


def _sharing_devices(members: PyTree) -> list[jax.Device]:
    """Under a mesh, an outer batch or the user has already shared out the devices."""
    devices = placement.local_devices()
    return devices if length(members) > 1 and jax.sharding.get_abstract_mesh().empty else devices[:1]


def _over_devices(run_share: Callable[[PyTree], Tree], members: PyTree) -> Tree:
    size, devices = length(members), _sharing_devices(members)
    if len(devices) == 1:
        return run_share(members)
    shared = jax.shard_map(
        run_share,
        mesh=Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)),
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )
    return jax.tree.map(lambda leaf: leaf[:size], shared(padded(members, len(devices))))


def _on_one_device(f: Callable[[PyTree], Tree], block: int | None, members: PyTree) -> Tree:
    """A card takes `block` members at a time. For a CPU it is None, and is chosen here."""
    if length(members) <= (block or 0):
        return jax.vmap(f)(members)
    # A new function each time, or JAX would keep the values that f closed over at its first trace.
    traced_once = jax.jit(lambda member: f(member))
    if block is None:
        member = footprint(traced_once.trace(jax.tree.map(lambda leaf: leaf[0], members)).jaxpr)
        block = placement.cpu_block(member)
        if not placement.fills_lanes(member):
            return in_blocks(traced_once, members, block)
    # Without the checkpoint, a reverse pass would keep the intermediate values of every block.
    return in_blocks(jax.checkpoint(traced_once, prevent_cse=False), members, block)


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


def _is_table(node: object) -> bool:
    """Whether it stands for an array: a list of plain numbers or of such lists, or the likes of a pandas column."""
    if not isinstance(node, Array | np.ndarray) and hasattr(node, "__array__"):
        return jax.tree_util.all_leaves([node])
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or _is_table(item) for item in node)


def _check_sizes(args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> None:
    arguments = {f"argument {place}": value for place, value in enumerate(args, 1)} | kwargs
    shapes = {
        name + jax.tree_util.keystr(path): np.shape(leaf)
        for name, value in arguments.items()
        for path, leaf in jax.tree.leaves_with_path(value)
    }
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or () in sizes:
        found = ", ".join(f"{name} of shape {shape}" for name, shape in list(shapes.items())[:_MOST_QUOTED])
        raise ValueError(
            f"batch needs arrays with one leading axis of the same length; got {found or 'no arrays'}. "
            "Let f close over whatever the members share."
        )
