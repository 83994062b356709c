"""A loop of unknown length that saves some of its results, and can be batched and differentiated in both modes.

On its own it is a plain while loop, which compiles fastest. That has no reverse derivative, so a
derivative takes the same passes in nested scans of fixed length, and skips those that are not needed.

The scans compute their own values. Lending them those of a plain run through a custom rule would spare
a reverse pass one repeat, but second derivatives then come out wrong.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax.numerics.arrays import Tree, choose
from fpejax.numerics.loops import anywhere

# state -> (the next state, whether to go on, the row to save in, what to save). It must leave a finished state alone.
Body = Callable[[Any], tuple[Any, Array, Array, Any]]


def saving_loop(body: Body, going: Array, state: Tree, first: Any, rows: int, most: int) -> tuple[Tree, Any]:
    """The last state after at most `most` passes, and the rows, each of which is saved once or holds `first`."""
    blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *jnp.shape(leaf)), jnp.result_type(leaf)), (first, False))
    # The rule for derivatives is traced later, when only arguments are still valid, so nothing may be closed over.
    program, results = jax.make_jaxpr(body, return_shape=True)(state)
    jaxpr, structure = program.jaxpr, jax.tree.structure(results)

    def run(constants: list[Array], state: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(state)))

    block = math.isqrt(most) // 2 + 1
    side = math.isqrt(most // block) + 1

    def plainly(inputs: Any) -> Any:
        def step(carry: Any) -> Any:
            state, going, row, values = run(inputs[0], carry[1])
            return anywhere(going), state, _store(carry[2], row, values), carry[3] + 1

        start = (anywhere(inputs[1]), *inputs[2:], 0)
        return lax.while_loop(lambda carry: carry[0] & (carry[3] < side * side * block), step, start)[1:3]

    def reversibly(inputs: Any) -> Any:
        """A reverse pass stores the first state of each block. Within a block it then stores that of each pass."""

        def work(state: Any) -> Any:
            state, going, row, values = run(inputs[0], state)
            return anywhere(going), state, row, values

        def idle(state: Any) -> Any:
            return False, state, jnp.full((), rows, results[2].dtype), jax.tree.map(jnp.zeros_like, results[3])

        def step(carry: Any, _: None) -> Any:
            going, state, row, values = _recomputed(lambda: lax.cond(carry[0], work, idle, carry[1]))()
            return (going, state, _store(carry[2], row, values)), None

        def unless_done(inner: Callable[[Any, None], Any], length: int) -> Callable[[Any, None], Any]:
            def passes(carry: Any) -> Any:
                return lax.scan(inner, carry, length=length)[0]

            return lambda carry, _: (lax.cond(carry[0], passes, lambda same: same, carry), None)

        group = unless_done(_recomputed(unless_done(step, block)), side)
        return lax.scan(group, (anywhere(inputs[1]), *inputs[2:]), length=side)[0][1:]

    loop = eqx.filter_custom_jvp(plainly)
    loop.def_jvp(lambda primals, tangents: eqx.filter_jvp(reversibly, primals, tangents))
    state, (saved, written) = loop((list(program.consts), going, state, blank))
    return state, jax.vmap(lambda kept, values: choose(kept, values, first))(written, saved)


_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


def _store(saved: Any, row: Array, values: Any) -> Any:
    def put(table: Array, new: Any) -> Array:
        # Adding to zeros has a far cheaper reverse derivative than overwriting.
        return (table.at[row].add if eqx.is_inexact_array(table) else table.at[row].set)(new, mode="drop")

    return jax.tree.map(put, saved, (values, True))
