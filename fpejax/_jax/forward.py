"""Forward derivatives of a function that has only reverse ones, as with `jax.custom_vjp` and equinox's loops."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

Flat = Callable[..., list[Array]]


def with_forward_derivative(f: Flat, label: str) -> Flat:
    """f, whose forward derivatives of every order come from its reverse ones. That is cheap if it has few outputs."""

    @jax.custom_jvp
    def wrapped(*inputs: Array) -> list[Array]:
        # Under `vmap`, JAX needs an output to be batched if its derivative is. So each reads all the inputs.
        either = jnp.stack([jnp.any(value == 0) for value in inputs]).any()
        return [jax.lax.select(either, output, output) for output in f(*inputs)]

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
        outputs = wrapped(*inputs)
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        floats = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.floating)]

        def real_outputs(*inputs: Array) -> list[Array]:
            results = f(*inputs)
            return [results[i] for i in floats]

        def jacobians(*inputs: Array) -> list[Array]:
            try:
                return jax.tree.leaves(jax.jacrev(real_outputs, moving)(*inputs))
            except (TypeError, ValueError, RuntimeError) as error:
                raise ValueError(
                    f"The function {label} holds a jax.custom_vjp, as equinox's checkpointed loops do, so JAX can "
                    "differentiate it only in reverse mode, and that failed at the order needed here. Use "
                    'jax.custom_jvp, lax.scan, or a while_loop of kind="bounded".'
                ) from error

        blocks = iter(with_forward_derivative(jacobians, label)(*inputs))
        moves: list[Any] = [np.zeros(output.shape, jax.dtypes.float0) for output in outputs]
        for i in floats:
            terms = (jnp.tensordot(next(blocks), changes[j], jnp.ndim(inputs[j])) for j in moving)
            moves[i] = sum(terms, jnp.zeros_like(outputs[i])).astype(outputs[i].dtype)
        return outputs, moves

    return wrapped
