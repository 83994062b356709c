"""Loops that can be batched, and differentiated in both modes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Tree

_BRANCHING = 16  # each level of checkpoints stores this many states, and repeats the forward pass once
_SHORTEST_STRETCH = 16  # below this, a branch costs more than the steps that it could skip
_LONGEST_STRETCH = 256  # the states of one stretch should stay in a CPU's cache


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds in any member of a batch, so that a branch on it stays a real branch."""
    return jnp.any(flag)


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False


def when(active: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if `active`; the work is skipped if no member of a batch needs it."""
    return lax.cond(anywhere(active), lambda old: choose(active, change(old), old), lambda old: old, state)


def short_scan(f: Callable[[Tree, Any], tuple[Tree, Any]], state: Tree, inputs: Any, unroll: bool) -> tuple[Tree, Any]:
    """`lax.scan`. With `unroll` it is written out for an accelerator, which spares the launches that count."""
    rolled = functools.partial(lax.scan, f)
    if not unroll:
        return rolled(state, inputs)
    return lax.platform_dependent(state, inputs, cpu=rolled, default=functools.partial(rolled, unroll=True))


def stretch(bound: int) -> int:
    """The most steps that `in_stretches` asks for at once."""
    return min(bound, max(_SHORTEST_STRETCH, min(math.ceil(bound / _BRANCHING), _LONGEST_STRETCH)))


def in_stretches(advance: Callable[[Tree, Array, Array], Tree], state: Tree, steps: Array, bound: int) -> Tree:
    """Take `steps` ≤ `bound` steps by calls of `advance(state, done, count)`, with count ≤ `stretch(bound)`.

    The calls are the leaves of a tree of checkpoints, whose idle branches are skipped. So a reverse
    pass stores a number of states that grows as ln(bound).
    """

    def cover(state: Tree, first: Array | int, length: int) -> Tree:
        part = stretch(bound)
        while part * _BRANCHING < length:
            part *= _BRANCHING

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def branch(state: Tree, done: Array) -> tuple[Tree, None]:
            @functools.partial(jax.checkpoint, prevent_cse=False)  # or an idle branch would store zeros
            def work(state: Tree) -> Tree:
                if part > stretch(bound):
                    return cover(state, done, part)
                return advance(state, done, jnp.clip(steps - done, 0, part))

            return when(done < steps, work, state), None

        return lax.scan(branch, state, first + jnp.arange(0, length, part))[0]

    return cover(state, 0, bound)


def in_blocks(f: Callable[[Any], Tree], members: Any, most: int) -> Tree:
    """`jax.vmap(f)(members)`, in equal blocks of at most `most` members, one block at a time."""
    size = length(members)
    # Blocks that divide the members exactly need no padding, whose removal would copy every result.
    block = next((n for n in range(min(most, size), most // 2, -1) if size % n == 0), even_share(size, most))
    blocks = math.ceil(size / block)
    if block == 1:
        return lax.map(f, members)
    # lax.map's own batch_size compiles f again for a remainder, and fails on an empty leaf.
    stacked = jax.tree.map(lambda leaf: leaf.reshape(blocks, block, *leaf.shape[1:]), padded(members, block))
    results = lax.map(jax.vmap(f), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * block, *leaf.shape[2:])[:size], results)


def even_share(total: int, most: int) -> int:
    """The size of equal parts that cover `total`, as few as can be with at most `most` in each."""
    return math.ceil(total / math.ceil(total / most))


def padded(members: Tree, multiple: int) -> Tree:
    """Fill up with copies of the last member: zeros might be invalid, and put NaN in gradients."""
    extra = -length(members) % multiple

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.broadcast_to(frozen(leaf[-1:]), (extra, *leaf.shape[1:]))])

    return jax.tree.map(pad, members) if extra else members


def length(members: Any) -> int:
    """The size of the leading axis of a pytree's arrays."""
    return jax.tree.leaves(members)[0].shape[0]
