"""Functions of the user's that hold callbacks, derivative rules, loops, checks or hidden jumps."""

import os
import subprocess
import sys

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.experimental import checkify

import fpejax as fp
from tests.cases import compilations, from_point


def on_the_host(f, x):
    return jax.pure_callback(f, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


@jax.custom_vjp
def by_a_rule(x):
    return x


by_a_rule.defvjp(lambda x: (by_a_rule(x), None), lambda _, pull: (pull,))


def by_a_loop(x, kind="checkpointed"):
    def halved(state):
        return state[0] + 1, state[1] / 2

    return eqxi.while_loop(lambda state: state[0] < 2, halved, (0, 4 * x), max_steps=2, kind=kind)[1]


def by_a_scan(x):
    return eqxi.scan(lambda y, _: (y / 2, None), 4 * x, None, length=2, kind="checkpointed")[0]


def ou_mean(identity, rate, method=None):
    """The mean at t = 1 from x = 1, which is exp(-rate)."""
    return from_point(fp.SDE(lambda x, t: -identity(rate * x), lambda x, t: 0.5), 1.0, [1], method=method).mean[1]


def test_functions_that_differ_only_in_a_callback_get_their_own_results():
    for scale in (1.0, 2.0):

        def scaled(x, scale=scale):
            return on_the_host(lambda y: scale * np.asarray(y), x)

        assert ou_mean(scaled, 1.0) == pytest.approx(np.exp(-scale), rel=1e-4)
        assert fp.Gaussian(3.0, 1.0).expect(scaled) == pytest.approx(3 * scale)


@pytest.mark.parametrize("identity", [by_a_rule, by_a_loop, by_a_scan, lambda x: by_a_loop(x, "bounded")])
def test_a_drift_with_only_a_reverse_derivative_is_solved_and_compiled_once(identity, caplog):
    assert ou_mean(identity, 1.0) == pytest.approx(np.exp(-1), rel=1e-4)
    with compilations(caplog) as names:
        assert ou_mean(identity, 1.1) == pytest.approx(np.exp(-1.1), rel=1e-4)
    assert names == []


@pytest.mark.slow
@pytest.mark.parametrize("identity", [by_a_rule, by_a_loop])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_such_a_drift_is_differentiated_in_both_modes(identity, derivative):
    assert derivative(lambda rate: ou_mean(identity, rate))(1.0) == pytest.approx(-np.exp(-1), rel=1e-4)


def test_a_custom_vjp_serves_methods_that_take_forward_derivatives():
    assert ou_mean(by_a_rule, 1.0, fp.Moments()) == pytest.approx(np.exp(-1), rel=1e-6)
    model = fp.SDE(lambda x, t: -x, lambda x, t: by_a_rule(x**2), "stratonovich")
    assert model.drift(2.0) == pytest.approx(-2 + 2**3)  # A = F + σσ′/2


def test_a_custom_vjp_whose_slope_is_constant_has_a_derivative_through_moments():
    slope = jax.jit(jax.jacfwd(lambda rate: ou_mean(by_a_rule, rate, fp.Moments())))(1.0)
    assert slope == pytest.approx(-np.exp(-1), rel=1e-6)


def test_the_users_own_rule_is_the_one_that_is_used():
    def slope(factor):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, pull: (factor * pull,))
        return jax.jit(jax.jacfwd(fp.SDE.drift, 1))(fp.SDE(lambda x, t: f(x), lambda x, t: 1.0), 0.5)

    assert [slope(2.0), slope(3.0)] == [2, 3]


def test_a_second_derivative_of_a_checkpointed_loop_is_refused_with_the_cause():
    def slope_of_drift(kind):
        def sigma(x, t):
            return eqxi.while_loop(lambda y: y < 3, lambda y: y * x, x, max_steps=2, kind=kind)

        return jax.jit(jax.grad(lambda x: fp.SDE(lambda x, t: 0.0, sigma, "stratonovich").drift(x)))(2.0)

    with pytest.raises(ValueError, match=r'custom_vjp.*only in reverse mode.*kind="bounded"'):
        slope_of_drift("checkpointed")
    assert slope_of_drift("bounded") == pytest.approx(3 * 2**2)  # σ = x² there, so A = σσ′/2 = x³


@pytest.mark.slow
def test_a_check_in_a_drift_is_heard_from_within_the_steps():
    def mean(limit):
        def drift(x, t):
            checkify.check(jnp.abs(t - 0.5) > limit, "near the middle")
            return -x

        return from_point(fp.SDE(drift, lambda x, t: 0.5), 1.0, [1]).mean[1]

    checked = jax.jit(checkify.checkify(mean))
    (fine, value), (failed, _) = checked(-1.0), checked(0.2)
    assert fine.get() is None and value == pytest.approx(np.exp(-1), rel=1e-4)
    assert "near the middle" in failed.get()


@pytest.mark.parametrize(
    "step",
    [
        pytest.param(lambda x: jnp.arctan2(0.0, 0.3 - x) / np.pi, id="atan2"),
        pytest.param(lambda x: jnp.argmax(jnp.stack([0.3, x])), id="argmax", marks=pytest.mark.slow),
        pytest.param(lambda x: (1 + jnp.tanh(x - 0.3) / 2).astype(jnp.uint8), id="unsigned", marks=pytest.mark.slow),
    ],
)
def test_a_jump_is_found_though_nothing_is_compared(step):
    density = from_point(fp.SDE(lambda x, t: 0.0, lambda x, t: 1.0), 0.0, [1]).density[1]
    assert density.expect(step) == density.expect(lambda x: jnp.where(x > 0.3, 1.0, 0.0))
    assert density.expect(step) == pytest.approx(scipy.stats.norm.sf(0.3), abs=2e-3)


def test_the_digest_of_a_computation_is_the_same_in_every_process_and_tells_computations_apart():
    code = """
import jax, numpy as np
from fpejax._jax.programs import digest
mesh = jax.make_mesh((1, 1, 1), tuple("ijk"), (jax.sharding.AxisType.Auto,) * 3)
for last, order in [(3, 1), (4, 1), (3, -1)]:
    def step(_, x):
        y = jax.pure_callback(lambda y: y, jax.typeof(x), jax.nn.relu(x) * np.array([1, 2, last]))
        return jax.lax.sub(*[x, y][::order])
    spread = jax.shard_map(jax.numpy.sin, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
    print(digest(jax.make_jaxpr(lambda x: spread(jax.lax.fori_loop(0, 2, step, x)))(np.ones(3))))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}).split()
        for seed in "12"
    )
    assert first == second and len(set(first)) == 3
