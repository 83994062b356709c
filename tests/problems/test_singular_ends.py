"""Ends at which the diffusion vanishes or the drift has a pole, at either side and away from zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats

import fpejax as fp
from bench.exact import Units
from bench.questions import poles
from tests.cases import cir_transition, from_point, textbook

PLACES = pytest.mark.parametrize(("end", "unit"), [(0.0, 1.0), (0.0, -1e-6), (3.0, -2.0), (1000.0, 1.0)])


def square_root(rate, mean, sigma, end, unit):
    """CIR in (x - end) / unit."""
    return textbook(a0=rate * (end + unit * mean), a1=-rate, q0=-(sigma**2) * unit * end, q1=sigma**2 * unit)


@PLACES
def test_a_variance_that_touches_zero(end, unit):
    sol, exact = (
        from_point(square_root(0.5, 0.04, 2, end, unit), end + 0.04 * unit, [1]),
        cir_transition(0.5, 0.04, 2, 0.04, 1),
    )
    y = np.array([1e-9, 1e-4, 0.5])
    np.testing.assert_allclose(abs((unit < 0) - sol.cdf(end + unit * y)[1]), exact.cdf(y), atol=1e-4)
    np.testing.assert_allclose(abs(unit) * sol.pdf(end + unit * y)[1], exact.pdf(y), rtol=2e-3)
    np.testing.assert_allclose([(sol.mean[1] - end) / unit, sol.variance[1] / unit**2], exact.stats(), rtol=2e-3)


def test_it_stays_at_rest_there():
    sol = fp.solve(fp.CIR(0.5, 0.04, 2), [0, 1])
    np.testing.assert_allclose([sol.mean[1], sol.variance[1]], [0.04, 0.16], rtol=1e-4)


def test_a_rare_mutation_moves_the_mean():
    assert from_point(fp.Jacobi(0.001, 0.5, 1), 0.1, [2]).mean[1] == pytest.approx(0.5 - 0.4 * np.exp(-0.002), rel=1e-5)


def test_an_end_that_returns_nothing_holds_an_atom():
    np.testing.assert_allclose(from_point(textbook(q1=1, q2=-1), 0.3, [30]).cdf([1e-30, 0.5])[1], 0.7, atol=1e-4)


@pytest.mark.parametrize("power", [0.3, 0.9])
def test_an_absorbing_singular_end_takes_what_reaches_it(power):
    sol = from_point(textbook(a0=power / 2, q1=1), 0.2, [1], fp.Interval(0, np.inf, "absorbing"))
    assert sol.absorbed[1, 0] == pytest.approx(scipy.special.gammaincc(1 - power, 0.4), rel=2e-4)


def test_a_pole_of_the_drift_away_from_zero_is_an_end():
    sol = from_point(fp.SDE(lambda x, t: 0.2 / (x - 1.7), lambda x, t: 1.0), 2.2, [1])
    y = np.array([0, 1e-3, 0.3, 2])
    np.testing.assert_allclose(sol.cdf(1.7 + y)[1], scipy.stats.ncx2(1.4, 0.25).cdf(y**2), atol=1e-5)


@pytest.mark.parametrize(("push", "power"), [(0.1, 0.45), (0.01, 0.49), (0.002, 0.55)])
def test_noise_that_is_nearly_a_square_root_leaves_the_right_mass_at_its_end(push, power):
    def moment(n, d=1 - 2 * power):
        """Of exp(∫2A/Q)/Q, in u = ln x."""

        def weight(u):
            return np.exp((n + d) * u + 2 * push * np.expm1(d * u) / d - 2 * np.exp((1 + d) * u) / (1 + d))

        return sum(scipy.integrate.quad(weight, *span)[0] for span in [(-5000, -300), (-300, -20), (-20, 6)])

    model = fp.SDE(lambda x, t: push - x, lambda x, t: x**power)
    means = fp.stationary(model).mean, from_point(model, 0.1, [40]).mean[1]
    np.testing.assert_allclose(means, moment(1) / moment(0), rtol=1e-4)


def test_an_end_that_follows_no_power_law_is_flagged_and_a_wall_cures_it():
    model = fp.SDE(lambda x, t: 0.3, lambda x, t: jnp.sqrt(-x * jnp.log(x)))
    for ask in (
        lambda: fp.stationary(model, domain=fp.Interval(0, 0.3)),
        lambda: from_point(model, 0.1, [30], fp.Interval(0, 0.3)),
        lambda: fp.first_passage(model, 0.1, fp.Interval(0, 0.3, right="absorbing")),
    ):
        with pytest.warns(fp.AccuracyWarning, match=r"follows no power law.*wall a little way"):
            ask()
    levels = np.abs(np.log([1e-6, 1e-3, 0.3])) ** -0.6
    below = fp.stationary(model, domain=fp.Interval(1e-6, 0.3)).cdf(1e-3)
    assert below == pytest.approx((levels[1] - levels[0]) / (levels[2] - levels[0]), rel=1e-3)


def test_a_narrow_support_far_from_zero_is_found_or_asked_for():
    def logistic(x, t):
        return (x - 1e4) * (10_001 - x)

    model = fp.SDE(lambda x, t: -logistic(x, t) * jnp.log((x - 1e4) / (10_001 - x)), logistic)
    assert fp.stationary(model).mean == pytest.approx(10_000.5, abs=1e-6)
    with pytest.raises(ValueError, match=r"at every x that was tried.*give that as the domain"):
        fp.stationary(fp.SDE(lambda x, t: jnp.log(logistic(x, t)), lambda x, t: jnp.sqrt(logistic(x, t))))


def test_a_mutant_is_fixed_in_the_end():
    model = textbook(a0=2.5e-7, a1=-2.5e-7, q1=5e-5, q2=-5e-5)
    result = fp.first_passage(model, 5e-5, fp.Interval(0, 1, right="absorbing"))
    np.testing.assert_allclose([result.mean_time, result.p_right], [4_039_544, 1], rtol=1e-6)


@pytest.mark.parametrize(("lo", "width"), [(0.0, 1.0), (1000.0, 1.0), (-3e-6, 2e-6)])
def test_a_stationary_density_with_two_singular_ends(lo, width):
    hi, exact = lo + width, scipy.stats.beta(0.1, 0.1, lo, width)
    density = fp.stationary(fp.SDE(lambda x, t: 0.05 * (lo + hi - 2 * x), lambda x, t: jnp.sqrt((x - lo) * (hi - x))))
    x = lo + width * np.array([1e-9, 0.3, 1 - 1e-9])
    np.testing.assert_allclose(density.cdf(x), exact.cdf(x), atol=1e-4)
    np.testing.assert_allclose([density.variance, density.entropy()], [exact.var(), exact.entropy()], rtol=1e-4)


def test_a_closed_form_counts_the_mass_within_rounding_of_its_ends():
    density, exact = fp.stationary(fp.Jacobi(0.001, 0.3, 1)), scipy.stats.beta(0.0006, 0.0014)
    x = np.array([1e-300, 1e-9, 0.3, 1 - 1e-12])
    np.testing.assert_allclose(density.cdf(x), exact.cdf(x), atol=1e-8)


@pytest.mark.slow
def test_the_information_and_its_derivative_count_that_mass_too():
    def family(p):  # Gamma(power, 1)
        return fp.stationary(textbook(a0=p["power"], a1=-1, q1=2))

    assert fp.fisher(family, {"power": 0.02}).matrix[0, 0] == pytest.approx(scipy.special.polygamma(1, 0.02), rel=1e-5)
    slope = jax.grad(lambda end: from_point(square_root(1, 0.1, 1, end, 1.0), 1.5, [1]).variance[1])(1.0)
    assert slope == pytest.approx(np.exp(-2) - np.exp(-1), rel=1e-3)


@pytest.mark.parametrize(("sigma", "end", "unit"), [(1, 0.0, 1.0), (0.4, 3.0, -2.0)])
def test_paths_that_reach_a_singular_end_are_unbiased(sigma, end, unit):
    start, exact = fp.Point(end + 0.04 * unit), cir_transition(0.5, 0.04, sigma, 0.04, 0.2)
    paths = fp.simulate(
        square_root(0.5, 0.04, sigma, end, unit), [0, 0.2], jax.random.key(1), 40_000, dt=2e-3, initial=start
    )
    y = (paths[:, 1] - end) / unit
    assert y.mean() == pytest.approx(0.04, abs=3 * exact.std() / 200)
    assert np.mean(y < 0.01) == pytest.approx(exact.cdf(0.01), rel=0.02)


def test_the_first_row_keeps_the_power_of_the_start_though_the_model_has_jumped():
    sol, x = fp.solve(fp.Jacobi(1.0, fp.Steps([0.0], [0.3, 0.6]), 4.0), [0, 0.1]), np.array([1e-30, 1e-10, 0.5])
    np.testing.assert_allclose(sol.cdf(x)[0], scipy.stats.beta(0.6 / 16, 1.4 / 16).cdf(x), atol=1e-4)


def test_a_polar_angle_ends_at_pi_though_that_is_no_float():
    def start(x):
        return jnp.where(x < np.pi / 2, jnp.sin(x) * jnp.exp(-60 * jnp.sin(x) ** 2), 0)

    angle = fp.SDE(lambda x, t: (1.5 - jnp.cos(x)) * jnp.sin(x) + 1 / (120 * jnp.tan(x)), lambda x, t: 60**-0.5)
    sol = fp.solve(angle, [0, 10], initial=start, domain=fp.Interval(0, np.pi))
    assert sol.ok and sol.cdf(np.pi / 2)[1] == pytest.approx(6.4666e-4, rel=1e-4)


@pytest.mark.parametrize("question", poles.QUESTIONS)
def test_ends_that_rounding_blurs_are_found_in_any_units(question):
    errors = [poles.QUESTIONS[question](seed) for seed in range(20)]
    assert max(error for error in errors if error is not None) < 0.1


@pytest.mark.parametrize("lo", [0.0, 0.7, -1.3])
def test_a_wall_within_rounding_of_an_attracting_pole_absorbs(lo):
    """The chance of each wall follows from the scale density, √sin(x - lo)."""
    angle = fp.SDE(lambda x, t: -0.25 / jnp.tan(x - lo), lambda x, t: 1.0)
    result = fp.first_passage(angle, lo + 1, fp.Interval(lo, lo + np.pi, "absorbing", "absorbing"))
    below, whole = (scipy.integrate.quad(lambda u: np.sin(u) ** 0.5, 0, end)[0] for end in (1, np.pi))
    assert result.p_right == pytest.approx(below / whole, rel=1e-5)


@pytest.mark.parametrize("noise", [lambda x: x + 1e-14, lambda x: jnp.maximum(x, 1e-14)], ids=["shifted", "floored"])
def test_noise_that_is_kept_from_vanishing_is_not_taken_for_a_blurred_zero(noise):
    def mass(hi):
        def weight(u):
            return np.exp(u) / float(noise(np.exp(u)))

        return scipy.integrate.quad(weight, -60, np.log(hi), points=[np.log(1e-14)])[0]

    rest = fp.stationary(fp.SDE(lambda x, t: 0.0, lambda x, t: jnp.sqrt(noise(x))), domain=fp.Interval(0, 1))
    assert rest.cdf(1e-7) == pytest.approx(mass(1e-7) / mass(1), rel=1e-3)


@pytest.mark.parametrize("x64", [True, False], ids=["64", "32"])
def test_a_fall_of_the_noise_is_no_end_in_any_units(x64):
    for seed in range(20):
        random = np.random.default_rng(seed)
        units = Units(*(random.normal(size=2) * np.exp(3 * random.normal())).tolist(), 1.0)
        with jax.enable_x64(x64):
            model = units.model(lambda u: 0.0, lambda u: jnp.where(u > 0.4, 0.3, 1.0))
            result = fp.first_passage(model, units.x(0.2), units.interval(0, 1, right="absorbing"))
        assert result.mean_time == pytest.approx(0.12 + 0.48 + 4, rel=2e-3)
