import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats

import fpejax as fp
from tests.cases import textbook

X = np.array([-2.5, -1.2, -0.3, 0.1, 0.6, 2.0])


def by_quadrature(x, force, diffusion, phi, support):
    """p ∝ Q^(φ/2 - 1) exp(∫ 2F/Q), with both integrals by SciPy."""
    points = np.unique(np.clip(np.append(support, [-3, -1, 0, 1, 3]), *support))
    anchor = np.clip(0.2, support[0] + 0.5, support[1] - 0.5)

    def shape(x):
        rise = scipy.integrate.quad(
            lambda u: 2 * force(anchor + np.sinh(u)) / diffusion(anchor + np.sinh(u)) * np.cosh(u),
            0,
            np.arcsinh(x - anchor),
            epsabs=1e-12,
            epsrel=1e-12,
            limit=200,
            full_output=1,
        )[0]
        return diffusion(x) ** (phi / 2 - 1) * np.exp(rise)

    norm = sum(scipy.integrate.quad(shape, a, b, epsabs=0, epsrel=1e-10)[0] for a, b in itertools.pairwise(points))
    return np.array([shape(point) / norm if support[0] < point < support[1] else 0.0 for point in x])


@pytest.mark.parametrize("calculus", ["stratonovich", "ito"])
@pytest.mark.parametrize(
    ("alpha", "beta", "epsilon", "drive", "support"),
    [
        (0.5, 0.5, 0.5, 0.3, (-np.inf, np.inf)),
        (0.0, 0.5, 0.5, 0.3, (-np.inf, np.inf)),
        (1e-8, 0.5, 0.5, 0.3, (-np.inf, np.inf)),
        (1.3, 0.5, -0.2, 0.3, (-np.inf, np.inf)),
        (0.5, 0.0, 0.0, 0.3, (0, np.inf)),
        (0.5, 0.0, 0.0, -0.3, (-np.inf, 0)),
        (0.5, 0.5, 1.0, 0.3, (-1, np.inf)),
        (0.5, 0.5, -1.0, 0.3, (-np.inf, 1)),
    ],
)
def test_model_b_in_every_limit(alpha, beta, epsilon, drive, support, calculus):
    def diffusion(x):
        return (alpha * x + epsilon * beta) ** 2 + (1 - epsilon**2) * beta**2

    exact = by_quadrature(X, lambda x: drive - x, diffusion, calculus == "stratonovich", support)
    np.testing.assert_allclose(
        fp.stationary(fp.ModelB(1, alpha, beta, epsilon, drive, calculus)).pdf(X), exact, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("alpha", "r", "drive", "support"),
    [
        (0.5, 2, 0.5, (-np.inf, np.inf)),
        (0.5, 1, 1.5, (-1, np.inf)),
        (0.5, 0.6, 1.5, (-0.2, np.inf)),
        (0.5, 0.6, -1.5, (-np.inf, -1.8)),
        (1.2, 0.6, 1.2, (-0.2, np.inf)),
    ],
)
def test_model_c_with_each_sign_of_its_discriminant(alpha, r, drive, support):
    exact = by_quadrature(X, lambda x: drive - x - 1, lambda x: alpha**2 * (x * x + 2 * x + r * r), 1, support)
    np.testing.assert_allclose(fp.stationary(fp.ModelC(1, alpha, 0, r, 1, drive)).pdf(X), exact, rtol=1e-7)


def test_gradients_are_smooth_through_the_limits():
    def logpdf(p):
        return fp.stationary(fp.ModelB(1, *p)).logpdf(0.4)

    limits = np.array([[0, 0.5, 0.5, 0.3], [0.5, 0, 0.5, 0.3], [0.5, 0.5, 1, 0.3], [1e-9, 0.5, 0, 0], [0.5, 0.5, 0, 0]])
    evaluate, h = jax.jit(jax.vmap(jax.value_and_grad(logpdf))), 1e-5
    exact = evaluate(limits)[1]
    for i, inward in enumerate(np.diag([h, h, -h, h])):
        here, near, far = (evaluate(limits + k * inward)[0] for k in range(3))
        np.testing.assert_allclose(exact[:, i], (4 * near - 3 * here - far) / (2 * inward[i]), atol=1e-6)


def test_correlated_noises_give_the_known_moments():
    density = fp.stationary(fp.ModelB(1, 0.5, 1, 0.5, calculus="ito"))
    np.testing.assert_allclose(density.expect(lambda x: x ** jnp.arange(1, 4)), [0, 4 / 7, 8 / 21], atol=1e-10)


@pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-9, 1e-6), (1e12, 1e15)])
@pytest.mark.parametrize(
    ("coefficients", "exact"),
    [
        ({"a1": -1, "q0": 2}, scipy.stats.norm()),
        ({"a0": 1e6, "a1": -1, "q0": 2}, scipy.stats.norm(1e6)),
        ({"a0": 0.3, "a1": -1, "q1": 1}, scipy.stats.gamma(0.6, scale=0.5)),
        ({"a0": 1, "a1": -3, "q1": 1, "q2": -1}, scipy.stats.beta(2, 4)),
        ({"a0": 1, "a1": 0.25, "q2": 1}, scipy.stats.invgamma(0.5, scale=2)),
        ({"q0": 1, "q2": 1}, scipy.stats.cauchy()),
        ({"inverse": 1, "a1": -0.5, "q0": 1}, scipy.stats.maxwell()),
    ],
)
def test_any_model_by_quadrature(coefficients, exact, length, time):
    density, x = (
        fp.stationary(textbook(**coefficients, length=length, time=time)),
        exact.ppf([1e-3, 0.2, 0.5, 0.9, 0.999]),
    )
    np.testing.assert_allclose(length * density.pdf(x * length), exact.pdf(x), rtol=1e-7)


@pytest.mark.parametrize(
    ("calculus", "exact"),
    [("ito", lambda x: 2 / np.pi / (1 + x**2)), ("stratonovich", lambda x: (1 + x**2) ** -0.5 / 2 / np.arcsinh(1))],
)
def test_the_calculus_decides_the_density_between_walls(calculus, exact):
    model, x = fp.SDE(lambda x, t: 0, lambda x, t: jnp.sqrt(2 * (1 + x**2)), calculus), np.linspace(-1, 1, 9)
    np.testing.assert_allclose(fp.stationary(model, domain=fp.Interval(-1, 1)).pdf(x), exact(x), rtol=1e-10)


@pytest.mark.parametrize(("r", "s"), [(3, 1), (1, 0.5), (1.5, 0.7)])
def test_the_power_law_matches_its_hypergeometric_form(r, s):
    def shape(x):  # lam = 1, alpha = 0.6, beta = 0.5, drive = 0.3
        def series(n):
            return scipy.special.hyp2f1(1, n / (2 * s), n / (2 * s) + 1, -1.44 * abs(x) ** (2 * s))

        exponent = 8 * (0.3 * x * series(1) - abs(x) ** (r + 1) / (r + 1) * series(r + 1))
        return np.exp(exponent) / np.sqrt(0.36 * abs(x) ** (2 * s) + 0.25)

    norm = scipy.integrate.quad(shape, -50, 50, points=[-8, -2, 0, 2, 8], epsabs=0, epsrel=1e-11, limit=200)[0]
    density = fp.stationary(fp.PowerLaw(1, 0.6, 0.5, r, s, 0.3))
    np.testing.assert_allclose(density.pdf(X), shape(X) / norm, rtol=1e-7)


@pytest.mark.parametrize("tilt", [0.0, 0.7, -3.0])
def test_a_ring_may_carry_a_current(tilt):
    slope = jnp.array(tilt)
    model, x = fp.SDE(lambda x, t: slope + jnp.cos(x), lambda x, t: 1), np.linspace(0, 2 * np.pi, 41)[:-1]
    ahead = [
        scipy.integrate.quad(lambda y, a=a: np.exp(2 * (np.sin(a) - np.sin(a + y) - tilt * y)), 0, 2 * np.pi)[0]
        for a in x
    ]
    exact = np.array(ahead) / (2 * np.pi * np.mean(ahead))
    np.testing.assert_allclose(fp.stationary(model, domain=fp.Ring(0, 2 * np.pi)).pdf(x), exact, rtol=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        fp.ModelB(-1, 0.5, 0.5, 0),
        fp.ModelB(1, 0.5, 0, 0),
        fp.ModelC(1, 0.5, 0, 0.6, 1, 0.5),
        textbook(q0=1),
        textbook(a1=1, q0=1),
        textbook(a1=-1, q2=1),
        textbook(a1=-1),
    ],
)
def test_a_model_with_no_stationary_density_says_so(model):
    with pytest.raises(ValueError, match="no stationary density"):
        fp.stationary(model)


def student(degrees):
    return fp.stationary(textbook(a1=(1 - degrees) / 2, q0=1, q2=1))


@pytest.mark.parametrize(("x64", "limit"), [(True, 1e-8), (False, 1e-4)], ids=["64", "32"])
@pytest.mark.parametrize("degrees", [0.5, 0.1, 0.05])
def test_a_tail_that_holds_mass_beyond_the_grid_is_continued(x64, limit, degrees):
    exact, x = scipy.stats.t(degrees, scale=degrees**-0.5), np.array([-1e35, -2, 0.3, 1e10, 1e36])
    with jax.enable_x64(x64):
        rest = student(degrees)
        np.testing.assert_allclose(rest.cdf(x), exact.cdf(x), atol=limit)
        np.testing.assert_allclose(rest.logpdf(x), exact.logpdf(x), atol=100 * limit)
        assert exact.cdf(float(rest.quantile(0.99))) == pytest.approx(0.99, abs=limit)


def test_averages_count_that_mass_or_are_refused():
    assert student(0.1).expect(lambda x: x**2 / (1 + x**2)) == pytest.approx(1 / 1.1, rel=1e-7)
    assert student(0.1).entropy() == pytest.approx(scipy.stats.t(0.1, scale=0.1**-0.5).entropy(), rel=1e-6)
    with pytest.raises(ValueError, match=r"falls as \|x\|\^-1.05"):
        student(0.05).expect(jnp.tanh)


@pytest.mark.slow
def test_a_continued_tail_holds_under_jit_with_its_derivative():
    def exact(degrees):
        return scipy.stats.t.cdf(1e32 * degrees**0.5, degrees)

    value, slope = jax.jit(jax.value_and_grad(lambda degrees: student(degrees).cdf(1e32)))(0.1)
    np.testing.assert_allclose([value, slope], [exact(0.1), (exact(0.100001) - exact(0.099999)) / 2e-6], rtol=1e-6)


def test_a_heavy_tail_that_follows_no_power_law_is_flagged():
    model = fp.SDE(lambda x, t: -(1 + 4 / jnp.log(x)) / x, lambda x, t: 2**0.5)  # p ∝ 1/(x ln⁴x)
    with pytest.warns(fp.AccuracyWarning, match="tail that follows no power law"):
        fp.stationary(model, domain=fp.Interval(1e3, np.inf))


@pytest.mark.parametrize(
    ("drift", "sigma", "mean", "variance"),
    [
        (lambda x, t: jnp.tanh(20 * x) - x, 0.05, 0, 1.00125),
        (lambda x, t: jnp.sign(x) - x - 1e-4, 0.02, -np.tanh(0.5) - 1e-4, 1.0002 - np.tanh(0.5) ** 2),
        (lambda x, t: 2 * jnp.clip(jnp.round(x / 2), -1, 1) - x, 0.04, 0, 8 / 3 + 0.0008),
    ],
)
def test_every_well_beyond_a_high_and_sharp_barrier_has_its_share(drift, sigma, mean, variance):
    density = fp.stationary(fp.SDE(drift, lambda x, t: sigma))
    np.testing.assert_allclose([density.mean, density.variance], [mean, variance], atol=1e-5)


@pytest.mark.parametrize("length", [1e-12, 1.5e-5, 1e9])
def test_a_density_about_zero_is_found_in_any_unit(length):
    """x = length·sinh y, where y is normal with the variance 1/2."""

    def drift(x, t):
        return x / 2 - length * jnp.arcsinh(x / length) * jnp.hypot(1, x / length)

    rest = fp.stationary(fp.SDE(drift, lambda x, t: jnp.hypot(length, x)))
    assert rest.variance == pytest.approx(length**2 * (np.e - 1) / 2, rel=1e-6, abs=0)
