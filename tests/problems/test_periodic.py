"""Cycles, against closed forms and linear response."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp

TS, SMALL, CYCLE = np.linspace(0, 2 * np.pi, 9), fp.FiniteVolume(600), fp.Periodic(2 * np.pi)


def driven(rate):
    return fp.OrnsteinUhlenbeck(rate, fp.Sine(1.0, 2 * np.pi), 1.0)


def first_harmonic(values):
    """χ, for values at TS that answer sin t."""
    return 2j * np.mean(values[:-1] * np.exp(-1j * TS[:-1]))


@pytest.mark.parametrize("rate", [1.0, 0.01, 1e-5])
def test_the_cycle_is_found_however_slowly_it_is_approached(rate):
    sol = fp.solve(driven(rate), TS, SMALL, initial=CYCLE)
    np.testing.assert_allclose(sol.mean, (rate * np.exp(1j * TS) / (rate + 1j)).imag, atol=2e-5 / rate**0.5)
    np.testing.assert_allclose(sol.variance, 0.5 / rate, rtol=2e-4)


def test_a_model_without_the_period_is_refused():
    with pytest.raises(ValueError, match="with the period 6,"):
        fp.solve(driven(1.0), TS, SMALL, initial=fp.Periodic(6.0))
    with pytest.raises(ValueError, match="with the period"):
        fp.solve(fp.OrnsteinUhlenbeck(1.0, fp.Pulse(1.0, 1.0, 1.01), 1.0), TS, SMALL, initial=CYCLE)
    with pytest.raises(ValueError, match="no Periodic cycle"):
        fp.solve(driven(-1.0), TS, SMALL, initial=CYCLE)
    with pytest.raises(ValueError, match="period must be positive"):
        fp.Periodic(0.0)


@pytest.mark.slow
def test_the_answer_to_a_weak_sine_is_the_susceptibility():
    drive = fp.Sine(1e-3, 2 * np.pi)
    model = fp.SDE(lambda x, t: x - x**3 + drive(t), lambda x, t: 0.3)
    sol = fp.solve(model, TS, SMALL, initial=CYCLE)
    np.testing.assert_allclose(first_harmonic(sol.mean) / 1e-3, fp.fluctuations(model).susceptibility(1.0), rtol=2e-3)


@pytest.mark.slow
def test_the_cycle_of_a_slowly_driven_neuron_fires_at_its_mean_rate():
    neuron = fp.OrnsteinUhlenbeck(1.0, fp.Sine(0.01, 2 * np.pi, base=1.2), 0.5)
    sol = fp.solve(neuron, TS, SMALL, initial=CYCLE, domain=fp.Interval(-np.inf, 1.0, right="absorbing", reset=0.0))
    np.testing.assert_allclose(sol.absorbed[-1, 1] / (2 * np.pi), 0.759668, rtol=1e-3)
    np.testing.assert_allclose(sol.mean[-1], sol.mean[0], atol=1e-4)


@pytest.mark.slow
def test_a_population_has_the_cycle_of_its_mean():
    sol = fp.solve(fp.MeanField(driven(0.1), lambda x, m, t: m - x), TS, SMALL, initial=CYCLE)
    np.testing.assert_allclose(sol.mean, (0.1 * np.exp(1j * TS) / (0.1 + 1j)).imag, atol=1e-4)
    np.testing.assert_allclose(sol.variance, 0.5 / 1.1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain", [fp.Ring(-10, 10), fp.Interval(-np.inf, fp.Sine(0.6, 2 * np.pi))], ids=["ring", "moving wall"]
)
def test_a_well_that_moves_with_its_domain_keeps_its_shape(domain):
    def centre(t):
        return 0.6 * jnp.sin(t)

    model = fp.SDE(lambda x, t: centre(t) - x + 0.6 * jnp.cos(t), lambda x, t: 1.0)
    sol = fp.solve(model, TS, SMALL, initial=CYCLE, domain=domain)
    shape = scipy.stats.truncnorm(-np.inf, 0 if domain.moves else np.inf, scale=0.5**0.5)
    np.testing.assert_allclose(sol.mean, centre(TS) + shape.mean(), atol=3e-4)
    np.testing.assert_allclose(sol.variance, shape.var(), rtol=1e-3)


@pytest.mark.slow
def test_a_batch_of_cycles_leaves_out_a_member_that_has_none():
    rates = np.array([1.0, 0.01, -1.0])
    with pytest.warns(fp.AccuracyWarning, match="1 of 3 members"):
        means = fp.batch(lambda rate: fp.solve(driven(rate), TS, SMALL, initial=CYCLE).mean[0])(rates)
    np.testing.assert_allclose(means, np.where(rates > 0, -rates / (1 + rates**2), np.nan), rtol=2e-4)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_cycle():
    def summary(rate):
        sol = fp.solve(driven(rate), TS, SMALL, initial=CYCLE)
        return sol.mean[0] + 1e-2 * sol.variance[0]

    np.testing.assert_allclose(jax.grad(summary)(0.1), -0.99 / 1.01**2 - 0.5, rtol=2e-3)
