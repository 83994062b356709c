"""Loops of unknown length that can still be differentiated in both modes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fpejax.numerics.arrays import Array, Tree, choose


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
