"""The while loop with a reverse derivative, against JAX's derivatives of a scan over the same passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import PartitionSpec

from fpejax._jax.loops import anywhere
from fpejax._jax.reversible import bounded_while

MOST = 30  # so the tape has blocks of 6 passes
COUNTS = [0, 1, 5, 6, 7, 12, 13, 29, 30, 40]
AT = np.array([0.7, -0.3])


def step(rate, count, state):
    x, unread = state
    return jnp.sin(rate * x[::-1]) + x * count / 40, unread + 1


def looped(theta, n):
    def going(count, _):
        return anywhere(count < n)

    _, (x, _) = bounded_while(going, lambda *now: step(theta[0], *now), (theta**2, 0.0), MOST)
    return x @ x


def scanned(theta, n):
    def masked(x, count):
        return jnp.where(count < n, step(theta[0], count, (x, 0.0))[0], x), None

    x = lax.scan(masked, theta**2, jnp.arange(MOST))[0]
    return x @ x


def in_a_scan(f):
    return lambda theta, n: lax.scan(lambda y, _: (f(theta + y / 9, n), None), 0.0, length=2)[0]


def on_each_device(f):
    mesh, split = jax.sharding.Mesh(jax.devices()[:2], "i", (jax.sharding.AxisType.Auto,)), PartitionSpec("i")

    def each(theta, n):
        return jax.shard_map(
            lambda rows: jnp.stack([f(row, n) for row in rows]), mesh=mesh, in_specs=split, out_specs=split
        )(theta)

    return lambda theta, n: each(jnp.stack([theta, 2 * theta]), n).sum()


def in_a_batch(f):
    return lambda theta, n: jax.vmap(f, (0, None))(jnp.stack([theta, 2 * theta]), n)


@pytest.mark.parametrize(
    "derivative",
    [
        pytest.param(jax.value_and_grad, id="reverse"),
        pytest.param(jax.hessian, id="forward over reverse"),
        pytest.param(lambda f: jax.jacrev(jax.jacfwd(f)), id="reverse over forward"),
        pytest.param(lambda f: jax.jacrev(jax.grad(f)), id="reverse twice"),
        pytest.param(lambda f: jax.jacrev(in_a_batch(f)), id="of a batch"),
        pytest.param(lambda f: jax.grad(in_a_scan(jax.checkpoint(f))), id="recomputed in a scan"),
        pytest.param(lambda f: jax.grad(on_each_device(f)), id="sharded"),
        pytest.param(lambda f: lambda x, n: jax.linearize(lambda x: f(x, n), x)[1](x), id="linearised"),
    ],
)
def test_derivatives_hold_for_runs_shorter_and_longer_than_the_tape(derivative):
    ours, expected = jax.jit(derivative(looped)), jax.jit(derivative(scanned))
    for n in COUNTS:
        np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(f(AT, n))) for f in (ours, expected)), rtol=1e-10)


def test_checks_and_special_functions_may_stand_in_the_loop():
    def power(x):
        def step(_, y):
            checkify.check(y < 10, "too large: {}", y)
            return y * jnp.sinc(0 * y) * x

        return bounded_while(lambda count, _: count < 3, step, 1.0, 12)[1]

    checked = jax.jit(checkify.checkify(jax.grad(power)))
    (fine, slope), (failed, _) = checked(2.0), checked(11.0)
    assert fine.get() is None and slope == 12 and "too large: 11" in failed.get()  # the first of two failures


def test_a_gradient_needs_no_jit():
    def power(x):
        return bounded_while(lambda _, y: y < 1e3, lambda _, y: y * x, 1.0, 12)[1]

    assert jax.value_and_grad(power)(2.0) == (2**10, 10 * 2**9)
    assert jax.value_and_grad(power)(1.5) == (1.5**12, 12 * 1.5**11)
