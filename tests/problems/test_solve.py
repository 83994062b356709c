"""What users type, what they get wrong, and the limits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpejax as fp
from tests.cases import TS, XS, compilations, reference, scenario

OU = fp.OrnsteinUhlenbeck(1, 0, 1)


@pytest.mark.parametrize("ts", [[3, 4], (3, 4), range(3, 5), np.array([3, 4]), np.float32([3, 4]), jnp.arange(3, 5)])
def test_times_may_be_of_any_type_and_start_anywhere(ts):
    sol = fp.solve(OU, ts, fp.Moments(), initial=fp.Point(1))
    np.testing.assert_allclose(sol.mean, [1, np.exp(-1)], rtol=1e-14)
    assert sol.pdf(0).shape == sol.cdf(1).shape == sol.current(0).shape == (2,)
    assert sol.logpdf([[0, 1, 2]]).shape == (2, 1, 3)


@pytest.mark.parametrize("method", [fp.Moments(), fp.PDEM(), fp.FiniteVolume(), fp.Spectral()], ids=repr)
def test_one_output_time_gives_the_start(method):
    np.testing.assert_allclose(fp.solve(OU, 2.5, method).pdf(0), [np.pi**-0.5], rtol=1e-5)


def test_the_default_start_is_the_state_just_before_a_jump():
    model = fp.OrnsteinUhlenbeck(1, fp.Steps([0, 1], [5, 2, 3]), 1)
    np.testing.assert_allclose(fp.solve(model, [0, 1], fp.Moments()).mean, [5, 2 + 3 / np.e])
    assert fp.stationary(model).mean == 2


def test_a_run_can_go_on_from_anothers_last_density():
    first = fp.solve(OU, [3, 4], fp.Moments(), initial=fp.Point(1))
    second = fp.solve(OU, [4, 5], fp.Moments(), initial=first.density[-1])
    np.testing.assert_allclose([second.mean[1], second.variance[1]], [np.exp(-2), (1 - np.exp(-4)) / 2])


def test_a_solution_prints_and_converts():
    sol = fp.solve(scenario("B_pulse"), TS, fp.Moments())
    assert "Solution by Moments(order=2)" in repr(sol) and "0.0714286" in repr(sol)
    assert repr(fp.ModelA(1, 0.5, 0.25)) == "ModelA(lam=1, alpha=0.5, beta=0.25, drive=0, calculus='stratonovich')"
    np.testing.assert_allclose(sol.to_xarray(XS)["pdf"].sel(t=4), reference("B_pulse", "moment_density")[4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.ModelB(1, 0.5, 0.5, 1.2), "epsilon must lie between -1 and 1; got 1.2"),
        (lambda: fp.ModelB(1, 0.5, 0.5, fp.Sine(2, 1)), "epsilon must lie between"),
        (lambda: fp.solve(fp.ModelB(1, 0.5, 0.5, lambda t: t), [0, 2], fp.Moments()), "epsilon must lie between"),
        (lambda: fp.ModelA(np.nan, 0.5, 0.5), "lam must be finite; got nan"),
        (lambda: fp.ModelA([1, 2], 0.5, 0.5), "lam must be a single number.*vmap"),
        (lambda: fp.ModelA("1", 0.5, 0.5), "lam must be real and numeric"),
        (lambda: fp.ModelA(1, 0.5, 0.5, calculus="Ito"), 'calculus must be "stratonovich", "ito" or "isothermal"'),
        (lambda: fp.Pulse(1, 3, 2), "start <= stop"),
        (lambda: fp.Steps([1, 2], [1, 2]), "one more value than times"),
        (lambda: fp.Sampled([1, 1], [1, 2]), "times must be increasing"),
        (lambda: fp.Interval(1, 0), "lo < hi"),
        (lambda: fp.Interval(0, 1, "periodic"), "use Ring"),
        (
            lambda: fp.Langevin(lambda x: np.sin(x), lambda x: 1, 1, 1),
            r"force\(x\).*jax.numpy in place of numpy or math",
        ),
        (lambda: fp.SDE(lambda x, t: 0, lambda x, t: math.exp(t)), r"sigma\(x, t\).*jax.numpy"),
        (lambda: fp.SDE(lambda x: -x, lambda x, t: 1), r"Expected a function drift\(x, t\)"),
        (lambda: fp.SDE(lambda t, y: -y, lambda x, t: 1), r"drift\(x, t\); got one that takes \(t, y\)"),
        (lambda: fp.SDE(lambda x, t: -x, 0.5), "write lambda x, t: 0.5"),
        (lambda: fp.Gaussian(0, 1).expect(lambda x: np.square(x)), "jax.numpy in place"),
        (lambda: fp.fisher(lambda p: fp.Gaussian(math.exp(p["a"]), 1), {"a": 1}), "jax.numpy in place"),
        (lambda: fp.sweep(lambda p: np.exp(p["a"]), {"a": [1.0]}), "jax.numpy in place"),
        (lambda: fp.batch(float)([1.0, 2.0]), "jax.numpy in place"),
        (lambda: fp.Gaussian(0, 1).sample(0, 5), "random key"),
        (lambda: fp.fit(OU, {"a": 1}, fp.Trajectory([0, 1, 2], [0, 1, 0]), fp.Moments()), "build must be a function"),
        (lambda: fp.solve(OU, [0, 2, 1], fp.Moments()), r"ts\[2\] = 1 follows 2"),
        (lambda: fp.solve(OU, [0, np.nan], fp.Moments()), "ts must be finite"),
        (lambda: fp.solve(OU, [], fp.Moments()), "at least one time"),
        (lambda: fp.solve(OU, [0, 1], fp.Moments), "with its brackets"),
        (lambda: fp.solve(OU, [0, 1], fp.Moments(), initial=1.0), r"Point\(x0\)"),
        (lambda: fp.solve(OU, [0, 1], fp.Moments(), initial=lambda x: 1), "finite integral"),
        (lambda: fp.solve(OU, [0, 1], fp.Moments(), domain=fp.Interval(0, 1)), "Use FiniteVolume"),
        (lambda: fp.solve(fp.OrnsteinUhlenbeck(-1, 0, 1), 0, fp.Moments()), "no stationary density.*Pass `initial`"),
        (lambda: fp.solve(fp.CIR(1, 1, 1), [0, 1], fp.Moments(), initial=fp.Point(-1)), "outside"),
        (lambda: fp.solve(OU, [0, 1], fp.Spectral(), domain=fp.Interval(0, 1, "absorbing")), "drains all the mass"),
        (lambda: fp.solve(OU, [0, 1e6], fp.PDEM()), "1e\\+10 steps.*max_steps"),
        (lambda: fp.solve(OU, [0, 1], fp.FiniteVolume(dt=1e-9)), "max_steps"),
        (lambda: fp.solve(OU, [0, 1], fp.FiniteVolume(10**9)), "GB.*FPEJAX_MAX_BYTES"),
        (lambda: fp.solve(OU, [0, 1], fp.Spectral(10**5)), "GB.*FPEJAX_MAX_BYTES"),
        (lambda: jax.jit(lambda ts: fp.solve(OU, ts, fp.PDEM(1e-8)))(TS), "GB.*FPEJAX_MAX_BYTES"),
        (lambda: fp.simulate(OU, [0, 1], jax.random.key(0), 10**10, dt=0.1), "GB.*FPEJAX_MAX_BYTES"),
        (lambda: fp.simulate(OU, [0, 1], jax.random.key(0), 10, dt=1e-12), "max_steps"),
        (
            lambda: fp.solve(OU, [0, 1], fp.Moments(), initial=fp.Point(1)).pdf(np.broadcast_to(0.0, 10**10)),
            "GB.*FPEJAX_MAX_BYTES",
        ),
        (lambda: fp.solve(fp.ModelA(1, 0, 1, fp.Sine(1, 1e-9)), [0, 1], fp.Moments(max_steps=100)), "reached only"),
    ],
)
def test_impossible_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_invalid_member_spoils_neither_the_others_nor_a_shared_gradient():
    def variance(beta, alpha):
        sol = fp.solve(fp.ModelA(1, alpha, beta), np.array([0, 1]), fp.Moments())
        return sol.variance[1], sol

    def total(beta):
        values, sol = jax.vmap(variance, (None, 0))(beta, jnp.array([0.5, 1.5, jnp.nan]))
        return jnp.where(sol.ok, values, 0).sum(), sol

    slope, sol = jax.jit(jax.grad(total, has_aux=True))(0.6)
    assert slope == pytest.approx(0.6 / 0.75)  # the variance is beta² / 2(lam - alpha²)
    assert sol.status.tolist() == [fp.Status.OK, fp.Status.INVALID, fp.Status.INVALID]
    assert np.isnan(sol.pdf(0.0)[1:]).all() and np.isnan(sol.mean[1:]).all()
    assert "alpha**2 = 2.25" in sol.message


@pytest.mark.parametrize("method", [fp.Moments(), fp.PDEM(0.1, 1e-3)], ids=repr)
def test_new_values_do_not_recompile(method, caplog):
    def run(k):
        general = fp.Langevin(jax.tree_util.Partial(lambda k, x: -k * x, k), lambda x: 1, 0.3 * k, 0.5)
        for model in [general] * isinstance(method, fp.PDEM) + [fp.ModelA(k, 0.1, 0.5, fp.Pulse(k, 0.1, k))]:
            fp.solve(model, [0, 0.5 + k / 100], method, initial=fp.Gaussian(k, 0.2)).pdf(k)

    with compilations(caplog) as first:
        run(1.0)
    with compilations(caplog) as second:
        run(1.3)
    assert first and not second


def test_a_caret_gets_a_hint_at_the_power():
    with pytest.raises(TypeError, match=r"drift\(x, t\) has a power, write x\*\*3"):
        fp.SDE(lambda x, t: x - x ^ 3, lambda x, t: 1)
