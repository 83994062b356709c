"""Killing, porous walls, a refractory time and Fick's law, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp
from tests.cases import differences, textbook

WALK = textbook(q0=1.0)


def _polynomial(c, x, t):
    return c[0] + c[1] * x + c[2] * x * x


def killed(model, c0=0.0, c1=0.0, c2=0.0):
    return fp.Killed(model, Partial(_polynomial, jnp.array([c0, c1, c2])))


def vasicek(p, t=10.0):
    rate, mean, sigma, x0 = p
    duration = -np.expm1(-rate * t) / rate
    return np.exp((mean - sigma**2 / rate**2 / 2) * (duration - t) - (sigma * duration) ** 2 / rate / 4 - duration * x0)


@pytest.mark.parametrize(
    ("model", "x0", "t", "mass"),
    [
        (killed(textbook(0.015, -0.3, q0=0.02**2), c1=1.0), 0.03, 10.0, 0.653892),
        (killed(textbook(0.015, -0.3, q1=0.09), c1=1.0), 0.03, 5.0, 0.837869),
        (killed(WALK, c0=40.0), 0.0, 1.0, np.exp(-40)),
        (killed(WALK, c0=-0.5), 0.0, 2.0, np.e),
        (killed(WALK, c2=0.5), 0.0, 80.0, np.cosh(80) ** -0.5),
        (killed(WALK, c1=1.0), 0.0, 2.0, np.exp(8 / 6)),
    ],
    ids=["Vasicek", "CIR", "deep", "negative", "Cameron-Martin", "Ho-Lee"],
)
def test_the_survival_is_exact_and_the_books_balance(model, x0, t, mass):
    sol = fp.solve(model, [0, t], initial=fp.Point(x0))
    np.testing.assert_allclose(sol.mass[1], mass, rtol=1e-4 if mass < 1e-10 else 1e-5)
    np.testing.assert_allclose(sol.mass + sol.killed, 1, rtol=1e-12)


@pytest.mark.slow
def test_a_bond_has_the_derivatives_of_its_formula():
    def price(p):
        model = killed(textbook(p[0] * p[1], -p[0], q0=p[2] ** 2), c1=1.0)
        return fp.solve(model, [0, 10], initial=fp.Point(p[3])).mass[1]

    p = np.array([0.3, 0.05, 0.02, 0.03])
    np.testing.assert_allclose(jax.grad(price)(p), differences(vasicek, p), rtol=1e-4)


@pytest.mark.parametrize("speed", [0.0, 1e-3, 2.0, 1e6])
def test_a_porous_wall_lies_between_one_that_reflects_and_one_that_absorbs(speed):
    sol = fp.solve(WALK, [0, 1], initial=fp.Point(0.5), domain=fp.Interval(0, np.inf, fp.Porous(speed)))
    z = 0.5 / np.sqrt(2)
    mass = scipy.special.erf(z) + np.exp(-z * z) * scipy.special.erfcx(z + speed * np.sqrt(2))
    np.testing.assert_allclose(sol.mass[1], mass, rtol=1e-5)
    np.testing.assert_allclose(sol.mass + sol.absorbed.sum(axis=1), 1, rtol=1e-12)
    if speed < 100:
        np.testing.assert_allclose(sol.exit_rate[1, 0], speed * sol.pdf(0.0)[1], rtol=1e-4)


def test_a_neuron_fires_at_siegerts_rate_with_its_refractory_time():
    threshold = fp.Interval(-np.inf, 20, right="absorbing", reset=10.0, refractory=0.002)
    sol = fp.solve(textbook(750.0, -50.0, q0=1250.0), np.linspace(0, 1, 7), initial=fp.Point(10.0), domain=threshold)
    np.testing.assert_allclose([sol.exit_rate[-1, 1], sol.waiting[-1] / 0.002], 9.46080, rtol=1e-5)
    np.testing.assert_allclose(sol.mass + sol.waiting, 1, rtol=1e-12)


def test_each_spike_is_later_by_the_waits_before_it():
    ts, threshold = np.array([0, 0.5, 1, 1.5, 2, 2.5, 4]), fp.Interval(-np.inf, 1, "reflecting", "absorbing", 0.0, 0.4)
    sol = fp.solve(textbook(2.0, q0=0.25), ts, initial=fp.Point(0.0), domain=threshold)
    spikes = [scipy.stats.invgauss(1 / (8 * n), scale=4 * n * n).pdf(ts - 0.4 * (n - 1)) for n in range(1, 12)]
    np.testing.assert_allclose(sol.exit_rate[:, 1], sum(spikes), rtol=1e-5)


@pytest.mark.slow
def test_the_rate_of_firing_has_its_derivative_at_no_refractory_time():
    def firing(wait):
        threshold = fp.Interval(-np.inf, 1, right="absorbing", reset=0.0, refractory=wait)
        return fp.solve(textbook(2.0, q0=0.25), [0, 0.1], domain=threshold).exit_rate[1, 1]

    np.testing.assert_allclose(jax.jvp(firing, (0.0,), (1.0,)), [2, -4], rtol=1e-4)


def test_a_lifetime_needs_no_wall():
    life = fp.first_passage(killed(WALK, c0=2.0), 0.0, fp.Interval(-np.inf, np.inf))
    np.testing.assert_allclose([life.mean_time, life.variance], [0.5, 0.25], rtol=1e-6)


def test_ficks_law_rests_evenly_across_a_step_in_the_noise():
    model = fp.SDE(lambda x, t: 0.0, lambda x, t: jnp.where(x > 0.3, 3.0, 1 + x), "isothermal")
    x, walls = np.array([0.1, 0.299, 0.301, 0.9]), fp.Interval(0, 1)
    np.testing.assert_allclose(fp.stationary(model, domain=walls).pdf(x), 1, rtol=1e-6)
    np.testing.assert_allclose(fp.solve(model, [0, 10], initial=fp.Point(0.1), domain=walls).pdf(x)[1], 1, rtol=1e-6)


START, OU = fp.Point(0.5), fp.OrnsteinUhlenbeck(1.0, 0.0, 1.0)


def run(model=WALK, domain=None, method=None):
    return fp.solve(model, [0, 1], method, initial=START, domain=domain)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: run(fp.Jumps(WALK, -1.0, to=START)), "rate of Jumps"),
        (lambda: run(domain=fp.Interval(0, 1, fp.Porous(-1.0))), "speed"),
        (lambda: run(domain=fp.Interval(0, 1, right="absorbing", reset=0.5, refractory=-1.0)), "refractory"),
        (lambda: fp.Interval(0, 1, right="absorbing", refractory=1.0), "refractory.*reset"),
        (lambda: fp.Jumps(WALK, 1.0), "neither"),
        (lambda: run(fp.Jumps(WALK, 1.0, by=lambda z: jnp.exp(-z))), r"by\(x\) must have a finite integral"),
        (lambda: fp.Jumps(WALK, 1.0, by=START, to=START), "both"),
        (lambda: fp.stationary(fp.Killed(OU, 1.0)), "Killed"),
        (lambda: fp.fluctuations(fp.Killed(OU, 1.0)), "Killed"),
        (lambda: fp.fluctuations(OU, domain=fp.Interval(0, 1, fp.Porous(1.0))), "Porous"),
        (lambda: run(fp.Jumps(OU, 1.0, by=START), method=fp.FiniteVolume(5000)), "FPEJAX_MAX_BYTES"),
    ],
)
def test_impossible_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("method", [fp.Moments, fp.EscortMoments, fp.Projection, fp.PDEM, fp.Spectral])
def test_the_other_methods_refuse_each_term(method):
    for model, name in [(fp.Killed(OU, 1.0), "Killed"), (fp.Jumps(OU, 1.0, to=START), "Jumps")]:
        with pytest.raises(ValueError, match=name):
            run(model, method=method())
    with pytest.raises(ValueError, match="Porous"):
        run(OU, fp.Interval(0, 1, fp.Porous(1.0)), method())
