"""Rates, correlations, spectra and responses, against closed forms and dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import fpejax as fp

OMEGA, LAGS = np.array([0, 0.1, 1, 10, 1e3]), np.array([0, -1, 0.3, 1, 5])
RING = fp.Ring(-np.pi, np.pi)


def well(sigma):
    return fp.SDE(lambda x, t: x - x**3, lambda x, t: sigma)


@pytest.mark.parametrize(
    ("model", "rate", "variance"),
    [(fp.OrnsteinUhlenbeck(2.0, 1.0, 0.5), 2, 1 / 16), (fp.CIR(0.5, 0.04, 2.0), 0.5, 0.16)],
)
def test_a_linear_drift_relaxes_at_one_rate(model, rate, variance):
    found = fp.fluctuations(model)
    assert found.ok
    np.testing.assert_allclose(found.rates(2), [rate, 2 * rate], rtol=1e-7)
    np.testing.assert_allclose(found.spectrum(OMEGA), 2 * rate * variance / (rate**2 + OMEGA**2), rtol=1e-6)
    np.testing.assert_allclose(found.susceptibility(OMEGA), 1 / (rate + 1j * OMEGA), rtol=1e-6)
    np.testing.assert_allclose(found.correlation(LAGS) / variance, np.exp(-rate * np.abs(LAGS)), atol=3e-5)


def test_a_correlation_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000 lags.*FPEJAX_MAX_BYTES"):
        fp.fluctuations(fp.OrnsteinUhlenbeck(2.0, 1.0, 0.5)).correlation(np.linspace(0, 5, 10**6))


def test_the_double_well_has_its_known_rates_and_obeys_the_fluctuation_dissipation_relation():
    found = fp.fluctuations(well(0.5))
    np.testing.assert_allclose(found.rates(2), [0.0568183, 1.01957], rtol=2e-6)
    fluctuation, dissipation = OMEGA * found.spectrum(OMEGA), -0.25 * found.susceptibility(OMEGA).imag
    np.testing.assert_allclose(fluctuation[:-1], dissipation[:-1], rtol=1e-6)
    np.testing.assert_allclose(fluctuation[-1], dissipation[-1], rtol=1e-5)  # far above the rate within a well


def test_the_slowest_rate_keeps_its_digits_over_a_barrier_of_30_kt():
    def integral(sign, lo, hi):
        return scipy.integrate.quad(lambda x: np.exp(sign * 120 * (x**4 / 4 - x**2 / 2)), lo, hi, epsrel=1e-12)[0]

    # Flux over population, which errs by about e^-30.
    exact = 2 / 120 / integral(1, -1, 1) / integral(-1, 0, 2)
    np.testing.assert_allclose(fp.fluctuations(well(60**-0.5)).rates(2)[0], exact, rtol=1e-6)


def test_a_heavy_tail_has_a_few_rates_below_a_continuum():
    found, k = fp.fluctuations(fp.ModelB(1.0, 0.5, 0.5, 0.5, calculus="ito")), np.arange(1, 5)
    with pytest.warns(fp.AccuracyWarning, match="Rate 5 .* continuous"):
        rates = found.rates(6)
    np.testing.assert_allclose(rates[:4], k - k * (k - 1) * 0.25 / 2, rtol=1e-4)
    np.testing.assert_array_equal(np.isnan(jax.jit(lambda found: found.rates(6))(found)), np.arange(6) >= 4)
    with pytest.warns(fp.AccuracyWarning, match="variance .* is infinite"):
        assert not fp.fluctuations(fp.ModelB(0.1, 0.5, 0.5, 0.5, calculus="ito")).ok


@pytest.mark.slow
def test_a_tilted_ring_agrees_with_its_fourier_matrix():
    k = np.arange(-40, 41)
    sine = (np.eye(81, k=-1) - np.eye(81, k=1)) / 2j
    generator = -1j * k[:, None] * (1.5 * np.eye(81) - sine) - np.diag(k**2) * 0.18
    values, vectors = np.linalg.eig(-generator)
    order = np.lexsort((values.imag, values.real.round(8)))
    rest = vectors[:, order[0]] / vectors[40, order[0]]
    response = np.linalg.solve(1j * np.eye(81) - generator, -1j * k * rest)

    found = fp.fluctuations(fp.SDE(lambda x, t: 1.5 - jnp.sin(x), lambda x, t: 0.6), of=jnp.cos, domain=RING)
    np.testing.assert_allclose(found.rates(4), values[order[1:5]], rtol=1e-5)
    np.testing.assert_allclose(found.susceptibility(1.0), (response[39] + response[41]) / 2, rtol=1e-5)


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_are_those_of_the_closed_forms():
    def summary(rate):
        found = fp.fluctuations(fp.OrnsteinUhlenbeck(rate, 0.0, 1.0))
        return found.rates(2)[1] + found.spectrum(1.0)

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(summary)))(jnp.array([2.0, -1.0]))
    np.testing.assert_allclose([value[0], slope[0]], [4 + 1 / 5, 2 - 4 / 25], rtol=1e-6)
    assert np.isnan(value[1])


def test_what_it_cannot_treat_is_refused_by_name():
    with pytest.raises(ValueError, match="fluctuations cannot treat a reset"):
        fp.fluctuations(well(0.5), domain=fp.Interval(-np.inf, 1, right="absorbing", reset=0))
    with pytest.raises(ValueError, match="fluctuations cannot treat a MeanField"):
        fp.fluctuations(fp.MeanField(well(0.5), lambda x, m, t: m - x))
    with pytest.raises(ValueError, match="no stationary density"):
        fp.fluctuations(fp.OrnsteinUhlenbeck(-1.0, 0.0, 1.0))


@pytest.mark.slow
def test_the_derivative_follows_a_step_in_the_drift():
    def spectrum(place):
        return fp.fluctuations(fp.SDE(lambda x, t: jnp.where(x > place, 1.0, 0.0) - x, lambda x, t: 1.0)).spectrum(0.5)

    assert jax.grad(spectrum)(0.3) == pytest.approx(float(spectrum(0.31) - spectrum(0.29)) / 0.02, rel=2e-3)
