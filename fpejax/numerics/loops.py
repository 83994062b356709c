"""Loops that can be batched, and differentiated in both modes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fpejax.numerics.arrays import Array, Tree, choose, frozen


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


def repeat(step: Callable[[Array, Tree], Tree], state: Tree, times: Array, bound: int) -> Tree:
    """Apply `step(index, state)` `times` ≤ `bound` times. A reverse pass stores about 2·√bound states."""
    side = math.isqrt(max(bound - 1, 0)) + 1

    @jax.checkpoint
    def masked(state: Tree, index: Array) -> tuple[Tree, None]:
        return choose(index < times, step(index, state), state), None

    @jax.checkpoint
    def block(state: Tree, start: Array) -> tuple[Tree, None]:
        return when(start < times, lambda old: lax.scan(masked, old, start + jnp.arange(side))[0], state), None

    return lax.scan(block, state, side * jnp.arange(side))[0]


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
