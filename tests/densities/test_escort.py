"""Quantiles, escorts and divergences, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import fpejax as fp
from tests.cases import TS, cir_transition, from_point, scenario, textbook

LEVELS = np.array([0, 1e-6, 0.1, 0.5, 0.99, 1 - 1e-6, 1])


def gamma(shape, scale):
    """CIR's stationary density."""
    return fp.stationary(fp.CIR(1.0, shape * scale, (2 * scale) ** 0.5))


def gamma_divergence(a, s, b, r):
    log_gamma, digamma = scipy.special.gammaln, scipy.special.digamma
    return (a - b) * digamma(a) - log_gamma(a) + log_gamma(b) + b * np.log(r / s) + a * (s / r - 1)


@pytest.mark.parametrize(
    ("density", "exact"),
    [
        (lambda: fp.Gaussian(1.0, 4.0), scipy.stats.norm(1, 2)),
        (lambda: fp.PearsonIV(1.0, 1.0, 0.0), scipy.stats.cauchy()),
        (lambda: gamma(0.05, 2.0), scipy.stats.gamma(0.05, scale=2)),
    ],
)
def test_quantiles_reach_into_tails_and_singular_ends(density, exact):
    np.testing.assert_allclose(density().quantile(LEVELS), exact.ppf(LEVELS), rtol=1e-5, atol=1e-15 * exact.ppf(0.99))


@pytest.mark.parametrize(
    ("density", "exact"),
    [
        (lambda: fp.PearsonIV(2**0.5, 0.75, 0.0), scipy.stats.t(0.5)),
        (lambda: gamma(0.05, 1.0), scipy.stats.gamma(0.05)),
    ],
)
def test_quantiles_are_sharp_where_a_panel_spans_many_decades(density, exact):
    levels = np.append(np.geomspace(1e-10, 0.01, 24), np.linspace(0.02, 0.99, 40))
    np.testing.assert_allclose(exact.cdf(density().quantile(levels)), levels, rtol=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["direct", "jit"])
def test_densities_on_a_grid_have_quantiles(wrap):
    model, exact = textbook(a0=0.3, a1=-1, q1=1), cir_transition(1, 0.3, 1, 0.5, 1)
    at_rest, quantiles = fp.stationary(model, domain=fp.Interval(0, np.inf)), wrap(lambda p: p.quantile(LEVELS))
    np.testing.assert_allclose(quantiles(at_rest), scipy.stats.gamma(0.6, scale=0.5).ppf(LEVELS), rtol=1e-4, atol=1e-30)
    first, later = np.asarray(quantiles(from_point(model, 0.5, [1]).density))
    assert (first == 0.5).all()
    np.testing.assert_allclose(later, exact.ppf(LEVELS), rtol=1e-3, atol=1e-30)


@pytest.mark.slow
def test_a_quantile_has_a_derivative_though_almost_no_mass_is_at_the_end():
    shapes = np.array([0.3, 3.0, 4.0])
    slopes = jax.jit(jax.grad(lambda a: jax.vmap(lambda a: gamma(a, 1.0).quantile(0.3))(a).sum()))(shapes)
    above, below = (scipy.stats.gamma(shapes + step).ppf(0.3) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-7)


def test_a_level_outside_the_unit_interval_is_refused():
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        fp.Gaussian(0.0, 1.0).quantile(95)
    assert np.isnan(jax.jit(fp.Gaussian(0.0, 1.0).quantile)(95.0))


def test_the_escort_of_a_gamma_density_is_one_too():
    escort, exact = gamma(0.51, 2.0).escort(2.0), scipy.stats.gamma(0.02)
    np.testing.assert_allclose([escort.mean, escort.cdf(1e-30)], [0.02, exact.cdf(1e-30)], rtol=1e-6)
    with pytest.raises(ValueError, match="diverges"):
        gamma(0.51, 2.0).escort(2.1)
    with pytest.raises(ValueError, match="q must be positive"):
        gamma(0.51, 2.0).escort(0.0)
    with pytest.raises(ValueError, match="too narrow"):
        gamma(3.0, 2.0).escort(1e6)


@pytest.mark.parametrize("density", [fp.Gaussian(1.0, 2.0), fp.InverseGamma(3.0, 2.0), fp.PearsonIV(1.0, 2.0, 0.5)])
def test_a_named_escort_is_the_power_of_its_density(density):
    x = np.array([0.5, 1.0, 3.0])
    np.testing.assert_allclose(np.diff(density.escort(1.5).logpdf(x)), 1.5 * np.diff(density.logpdf(x)), rtol=1e-12)


def test_the_divergence_is_right_at_a_singular_end():
    found = [gamma(0.01, 2.0).kl_divergence(gamma(0.03, 1.0)), gamma(3.0, 1.0).kl_divergence(gamma(0.03, 1.0))]
    exact = [gamma_divergence(0.01, 2.0, 0.03, 1.0), gamma_divergence(3.0, 1.0, 0.03, 1.0)]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_the_divergence_of_gaussians_and_its_gradient():
    value, slope = jax.value_and_grad(lambda mean: fp.Gaussian(mean, 1.0).kl_divergence(fp.Gaussian(0.0, 4.0)))(1.0)
    np.testing.assert_allclose([value, slope], [np.log(2) + 2 / 8 - 1 / 2, 1 / 4], rtol=1e-10)


def test_a_divergence_that_is_infinite_says_so():
    assert fp.PearsonIV(1.0, 1.0, 0.0).kl_divergence(fp.Gaussian(0.0, 1.0)) == np.inf
    assert fp.Gaussian(1.0, 1.0).kl_divergence(fp.InverseGamma(3.0, 2.0)) == np.inf


@pytest.mark.slow
def test_the_divergence_between_two_methods_is_finite():
    first, second = (fp.solve(scenario("B_pulse"), TS, method).density for method in (fp.Moments(), fp.FiniteVolume()))
    x = np.sinh(np.linspace(-4, 4, 4001))
    for p, r in ((first, second), (second, first)):
        direct = np.trapezoid(scipy.special.kl_div(p.pdf(x), r.pdf(x)), x)
        np.testing.assert_allclose(p.kl_divergence(r), direct, rtol=1e-2, atol=1e-7)
