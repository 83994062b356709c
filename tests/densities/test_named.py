import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import REFERENCE

X = np.array([-3.0, -0.2, 0.05, 0.3, 1.0, 40.0])
PAIRS = [
    (fp.Gaussian(0.3, 4), scipy.stats.norm(0.3, 2)),
    (fp.InverseGamma(9, 1.6), scipy.stats.invgamma(8, scale=1.6)),
    (fp.PearsonIV(2, 3, 0, -0.1), scipy.stats.t(5, 0.1, 0.5 / np.sqrt(5))),
]


@pytest.mark.parametrize(("density", "exact"), PAIRS, ids=lambda value: type(value).__name__)
def test_it_agrees_with_scipy(density, exact):
    np.testing.assert_allclose(density.logpdf(X), exact.logpdf(X), rtol=1e-12)
    np.testing.assert_allclose(density.cdf(X), exact.cdf(X), atol=1e-12)
    np.testing.assert_allclose([density.mean, density.variance], exact.stats(), rtol=1e-12)
    np.testing.assert_allclose(density.expect(lambda x: x**4), exact.moment(4), rtol=1e-8)
    np.testing.assert_allclose(density.entropy(), exact.entropy(), rtol=1e-10)
    assert scipy.stats.kstest(density.sample(jax.random.key(0), (4000,)), exact.cdf).pvalue > 0.01


@pytest.mark.parametrize(("density", "exact"), PAIRS, ids=lambda value: type(value).__name__)
def test_an_average_resolves_jumps_and_kinks(density, exact):
    for a in jnp.array(exact.ppf([0.01, 0.3, 0.5, 0.7, 0.999])):
        above, window, excess = density.expect(lambda x, a=a: [x > a, (x > a) & (x < a + 0.1), jnp.maximum(x - a, 0)])
        np.testing.assert_allclose([above, window], exact.sf(a) - [0, exact.sf(a + 0.1)], rtol=1e-7)
        np.testing.assert_allclose(excess, exact.expect(lb=float(a)) - a * exact.sf(a), rtol=1e-6)


def test_the_average_of_a_kink_can_be_differentiated():
    def excess(mean, a):
        return fp.Gaussian(mean, 1).expect(lambda x: jnp.maximum(x - a, 0))

    np.testing.assert_allclose(jax.grad(excess, (0, 1))(0.2, 1.0), scipy.stats.norm.sf(0.8) * np.array([1, -1]))


def test_pearson_iv_matches_the_hard_normalisations():
    b, c, exact = (
        np.array([row[key] for row in REFERENCE["pearson4_log_Z"]]) for key in ("b", "c", "log_density_at_mode")
    )
    np.testing.assert_allclose(np.diag(fp.PearsonIV(1, b, c).logpdf(c / b)), exact, rtol=1e-11, atol=1e-11)


def test_a_skewed_pearson_iv_matches_mpmath():
    def shape(x):
        return mpmath.exp(6 * mpmath.atan(2 * x + 1)) / (1 + (2 * x + 1) ** 2) ** 2.2

    norm = mpmath.quad(shape, [-mpmath.inf, -1, 0, 1, mpmath.inf])
    np.testing.assert_allclose(fp.PearsonIV(2, 2.2, 3, 0.5).pdf(X), [float(shape(x) / norm) for x in X], rtol=1e-10)


def test_a_negative_kappa_mirrors_the_inverse_gamma():
    np.testing.assert_allclose(fp.InverseGamma(9, -1.6).pdf(-X), PAIRS[1][1].pdf(X), rtol=1e-11)


def test_an_average_with_a_heavy_tail_is_continued_or_infinite():
    deltas = np.array([2.5, 2.05, 2.02, 1.9])
    means = fp.InverseGamma(deltas, 1).expect(lambda x: x)
    np.testing.assert_allclose(means[:3], 1 / (deltas[:3] - 2), rtol=2e-3)
    assert means[3] == np.inf


# For an index s: a density that falls as |x|^(-1-s), SciPy's, and -1 if that is its mirror image.
HEAVY = {
    "inverse gamma": lambda s: (fp.InverseGamma(1 + s, 2), scipy.stats.invgamma(s, scale=2), 1),
    "Student": lambda s: (fp.PearsonIV(s**-0.5, (1 + s) / 2, 0), scipy.stats.t(s), 1),
    "mirrored": lambda s: (fp.stationary(fp.ModelA(s / 2, 1, 0, -1)), scipy.stats.invgamma(s, scale=2), -1),
    "F": lambda s: (fp.stationary(fp.ModelC(s / 2, 1, 0, 0, 1, s / 2)), scipy.stats.f(1, 2 * s, scale=1 / s), 1),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "inverse gamma")) for n in HEAVY])
@pytest.mark.parametrize(
    ("index", "tolerance"), [(0.02, 1e-9), pytest.param(0.15, 5e-6, marks=pytest.mark.slow)], ids=["64", "32"]
)
def test_the_mass_beyond_the_quadrature_of_a_heavy_tail_is_counted_or_refused(name, index, tolerance):
    with jax.enable_x64(tolerance < 1e-7):
        (density, exact, sign), x = HEAVY[name](index), np.array([0.1, 3, 1e6, 1e20, 1e30 if index > 0.1 else 1e150])
        levels = exact.cdf(x)
        own = levels if sign > 0 else 1 - levels
        np.testing.assert_allclose(density.cdf([*sign * x, np.inf]), [*own, 1], atol=tolerance)
        np.testing.assert_allclose(exact.cdf(sign * np.asarray(density.quantile(own), float)), levels, atol=tolerance)
        np.testing.assert_allclose(density.entropy(), exact.entropy(), rtol=tolerance)
        with pytest.raises(ValueError, match=f"falls as .*{1 + index}.*Use cdf"):
            density.expect(jnp.tanh)


@pytest.mark.slow
def test_under_jit_such_a_tail_has_a_derivative_and_voids_only_its_own_average():
    def answers(delta):
        density = fp.InverseGamma(delta, 2)
        return density.cdf(1e100), (density.expect(jnp.tanh), density.kl_divergence(fp.InverseGamma(3, 2)))

    slopes, (averages, divergences) = jax.jit(jax.vmap(jax.grad(answers, has_aux=True)))(np.array([1.02, 3.0]))
    exact = scipy.stats.invgamma([0.02 + 1e-7, 0.02 - 1e-7], scale=2).cdf(1e100) @ [5e6, -5e6]
    np.testing.assert_allclose(slopes, [exact, 0], atol=1e-7)
    np.testing.assert_allclose(averages, [np.nan, scipy.stats.invgamma(2, scale=2).expect(np.tanh)], rtol=1e-7)
    np.testing.assert_allclose(divergences, [np.nan, 0], atol=1e-12)


def test_arrays_of_parameters_lead_the_shape():
    density = fp.Gaussian([[0], [1]], [1, 2, 3])
    assert density.pdf(np.zeros(5)).shape == density.sample(jax.random.key(0), 5).shape == (2, 3, 5)
    assert (density[1, 2].mean, density[1, 2].variance) == (1, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.Gaussian(0, -1), "variance must be above 0; got -1"),
        (lambda: fp.Gaussian(np.nan, 1), "mean must be finite"),
        (lambda: fp.InverseGamma(1, 1), "delta must be above 1"),
        (lambda: fp.PearsonIV(1, 0.5, 0), "b must be above 0.5"),
        (lambda: fp.Gaussian([0, 1], [1, 2, 3]), "broadcast"),
    ],
)
def test_impossible_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
