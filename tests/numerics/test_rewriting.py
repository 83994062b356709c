"""A shortened program computes the same, with fewer equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fpejax.numerics.rewriting import shortened


def repetitive(x):
    jnp.exp(x)
    return jnp.where(x > 0, jnp.sin(x), 0.0) + jnp.where(x > 0, jnp.sin(x), 0.0)


@pytest.mark.parametrize(
    "f",
    [
        repetitive,
        jax.checkpoint(repetitive),
        lambda x: lax.scan(lambda _, y: (None, repetitive(y)), None, x[None])[1][0],
        lambda x: lax.cond(x < 9, repetitive, jnp.zeros_like, x),
    ],
)
def test_repeats_small_calls_and_unused_results_are_removed_at_any_depth(f):
    text = str(jax.make_jaxpr(shortened(f))(0.3))
    assert [text.count(name) for name in ("= sin ", "= select_n ", "= exp ", "_where")] == [1, 1, 0, 0]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(shortened(f)))(0.3), [2 * np.sin(0.3), 2 * np.cos(0.3)])


def test_equations_that_differ_in_a_sign_of_zero_a_type_or_a_parameter_stay_apart():
    def f(x):
        return x / 0.0, x / -0.0, x.astype(np.float32), x.astype(np.int32), x**2, x**3

    assert jax.jit(shortened(f))(1.5) == (np.inf, -np.inf, 1.5, 1, 2.25, 3.375)


def test_a_custom_derivative_is_kept():
    flat = jax.custom_jvp(lambda x: x)
    flat.defjvp(lambda primals, tangents: (primals[0], 7 * tangents[0]))
    assert jax.jit(jax.grad(shortened(lambda x: flat(x) + x)))(1.0) == 8


def test_effects_are_neither_merged_nor_dropped():
    def f(x):
        jax.debug.callback(note, x)
        jax.debug.callback(note, x)
        return x

    seen = []
    note = seen.append
    jax.jit(shortened(f))(2.0)
    jax.effects_barrier()
    assert seen == [2, 2]
