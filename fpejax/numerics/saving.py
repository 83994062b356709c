"""A loop of unknown length that saves some of its results, and can be batched and differentiated in both modes.

On its own it is a plain while loop, which compiles fastest. That has no reverse derivative, so a
derivative takes the same passes in nested scans of fixed length, and skips those that are not needed.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax.numerics.arrays import Tree
from fpejax.numerics.loops import anywhere

_BLOCK = 8  # passes whose intermediate values a reverse derivative holds at once

# state -> (the next state, whether to go on, the row to save in, what to save). It must leave a finished state alone.
Body = Callable[[Any], tuple[Any, Array, Array, Any]]


def saving_loop(body: Body, going: Array, state: Tree, first: Any, rows: int, most: int) -> tuple[Tree, Any]:
    """The last state after at most `most` passes, and the saved rows. A row that is never saved in holds `first`."""
    saved = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *jnp.shape(leaf))), first)
    # The rule for derivatives is traced later, when only arguments are still valid, so nothing may be closed over.
    program, results = jax.make_jaxpr(body, return_shape=True)(state)
    jaxpr, structure = program.jaxpr, jax.tree.structure(results)

    def run(constants: list[Array], state: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(state)))

    blocks = math.ceil(most / _BLOCK)
    side = math.isqrt(blocks - 1) + 1

    def plainly(inputs: Any) -> Any:
        def step(carry: Any) -> Any:
            state, going, row, values = run(inputs[0], carry[1])
            return anywhere(going), state, _store(carry[2], row, values), carry[3] + 1

        start = (anywhere(inputs[1]), *inputs[2:], 0)
        return lax.while_loop(lambda carry: carry[0] & (carry[3] < side * side * _BLOCK), step, start)[1:3]

    def reversibly(inputs: Any) -> Any:
        def step(carry: Any, _: None) -> Any:
            def work(state: Any) -> Any:
                state, going, row, values = run(inputs[0], state)
                return (anywhere(going), state), (row, values)

            idle = (jnp.full((), rows, results[2].dtype), jax.tree.map(jnp.zeros_like, results[3]))
            return lax.cond(carry[0], work, lambda state: ((carry[0], state), idle), carry[1])

        def block(outer: Any) -> Any:
            carry, (row, values) = lax.scan(step, outer[0], length=_BLOCK)
            return carry, _store(outer[1], row, values)

        def unless_done(work: Callable[[Any], Any]) -> Callable[[Any, None], Any]:
            return lambda outer, _: (lax.cond(outer[0][0], work, lambda same: same, outer), None)

        def group(outer: Any) -> Any:
            """A reverse pass stores only the first state of each block."""
            return lax.scan(jax.checkpoint(unless_done(block), prevent_cse=False), outer, length=side)[0]

        (_, state), saved = lax.scan(unless_done(group), ((anywhere(inputs[1]), inputs[2]), inputs[3]), length=side)[0]
        return state, saved

    loop = eqx.filter_custom_jvp(plainly)
    loop.def_jvp(lambda primals, tangents: eqx.filter_jvp(reversibly, primals, tangents))
    return loop((list(program.consts), going, state, saved))


def _store(saved: Any, row: Array, values: Any) -> Any:
    return jax.tree.map(lambda table, new: table.at[row].set(new, mode="drop"), saved, values)
