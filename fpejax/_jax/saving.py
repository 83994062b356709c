"""A loop of unknown length that saves some of its results, and can be batched and differentiated in both modes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fpejax._jax.loops import anywhere
from fpejax._jax.reversible import bounded_while
from fpejax._jax.tracing import choose
from fpejax._jax.types import Tree

# state -> (the next state, whether to go on, the row to save in, what to save). It must leave a finished state alone.
Body = Callable[[Any], tuple[Any, Array, Array, Any]]


def saving_loop(body: Body, going: Array, state: Tree, first: Any, rows: int, most: int) -> tuple[Tree, Any]:
    """The last state after at most `most` passes, and the rows, each of which is saved once or holds `first`."""
    blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *jnp.shape(leaf)), jnp.result_type(leaf)), (first, False))

    def step(_: Array, carry: Any) -> Any:
        state, going, row, values = body(carry[1])
        return anywhere(going), state, _store(carry[2], row, values)

    _, (_, state, (saved, written)) = bounded_while(
        lambda _, carry: carry[0], step, (anywhere(going), state, blank), most
    )
    return state, jax.vmap(lambda kept, values: choose(kept, values, first))(written, saved)


def _store(saved: Any, row: Array, values: Any) -> Any:
    def put(table: Array, new: Any) -> Array:
        # Adding to zeros has a far cheaper reverse derivative than overwriting.
        return (table.at[row].add if eqx.is_inexact_array(table) else table.at[row].set)(new, mode="drop")

    return jax.tree.map(put, saved, (values, True))
