import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from fpejax.models.mean_field import MeanField
from tests.cases import REFERENCE, SCENARIOS, TS, XS, cir_transition, l1, reference, scenario


def integrate(rates, start, ts):
    return scipy.integrate.solve_ivp(rates, ts[[0, -1]], start, "DOP853", ts, rtol=1e-12, atol=1e-14).y


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_papers_scenarios_match_the_reference(name):
    sol = fp.solve(scenario(name), TS, fp.Moments())
    np.testing.assert_allclose(sol.mean, reference(name, "mu"), rtol=1e-12)
    np.testing.assert_allclose(sol.variance, reference(name, "sigma2"), rtol=1e-12)
    np.testing.assert_allclose(sol.pdf(XS), reference(name, "moment_density"), rtol=1e-10)
    named = sol.density.as_inverse_gamma() if name == "A_inverse_gamma" else sol.density.as_pearson_iv()
    for key, values in REFERENCE["scenarios"][name]["parameters"].items():
        if key != "log_Z":
            np.testing.assert_allclose(getattr(named, key), values, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(("name", "error"), list(zip(SCENARIOS, [0.0074, 0.0088, 0.0052, 0.0307], strict=True)))
def test_four_moments_are_exact_and_give_the_known_error(name, error):
    sol, x = fp.solve(scenario(name), TS, fp.Moments(order=4)), np.sinh(np.linspace(-4, 4, 2001))
    raw, mean = np.asarray(sol.expect(lambda x: x ** jnp.arange(5))).T, np.asarray(sol.mean)
    central = [sum(scipy.special.comb(n, k) * raw[k] * (-mean) ** (n - k) for k in range(n + 1)) for n in (3, 4)]
    np.testing.assert_allclose(central, [reference(name, "central3"), reference(name, "central4")], atol=1e-8)
    assert l1(sol.pdf(x), fp.solve(scenario(name), TS, fp.Spectral()).pdf(x), x) < 1.1 * error


@pytest.mark.parametrize("lam", [1.0, 0.125, 0.25, 0.0, 0.125 + 1e-9, 300.0])
def test_rates_that_meet_or_vanish_lose_no_accuracy(lam):
    ts = np.array([0, 1e-7, 0.3, 4])
    sol = fp.solve(fp.ModelB(lam, 0.5, 0.5, 0.5, 0.3), ts, fp.Moments(), initial=fp.Gaussian(1, 0.2))

    def rates(t, y):
        return [(0.125 - lam) * y[0] + 0.3625, (0.5 - 2 * lam) * y[1] + (y[0] ** 2 + y[0] + 1) / 4]

    np.testing.assert_allclose([sol.mean, sol.variance], integrate(rates, [1, 0.2], ts), rtol=1e-9)


def test_every_parameter_may_vary_smoothly():
    lam, alpha, beta = fp.Sine(0.3, 2, base=1), fp.Sampled([0, 3], [0.2, 0.5]), lambda t: jnp.exp(-t / 9)
    epsilon, drive, ts = fp.Sine(0.9, 5), fp.Sine(1, 0.7, 0.3), np.array([0.5, 2, 2.1, 3])
    sol = fp.solve(fp.ModelB(lam, alpha, beta, epsilon, drive, "ito"), ts, fp.Moments(), initial=fp.Point(1))

    def rates(t, y):
        k, a, b, e = 1 + 0.3 * np.sin(np.pi * t), 0.2 + 0.1 * t, np.exp(-t / 9), 0.9 * np.sin(0.4 * np.pi * t)
        noise = (a * y[0]) ** 2 + 2 * e * a * b * y[0] + b * b
        return [np.sin(2 * np.pi * t / 0.7 + 0.3) - k * y[0], (a * a - 2 * k) * y[1] + noise]

    np.testing.assert_allclose([sol.mean, sol.variance], integrate(rates, [1, 0], ts), rtol=1e-8)


@pytest.mark.parametrize("wrap", [lambda pulse: pulse, lambda pulse: lambda t: pulse(t) + 0 * t])
def test_a_brief_pulse_between_outputs_is_felt(wrap):
    sol = fp.solve(fp.ModelA(1, 0, 0.5, wrap(fp.Pulse(100, 1.3, 1.31))), (0, 2), fp.Moments())
    assert sol.mean[1] == pytest.approx(100 * (1 - np.exp(-0.01)) * np.exp(-0.69), rel=1e-9)


def test_additive_noise_gives_the_exact_gaussian():
    sol = fp.solve(fp.OrnsteinUhlenbeck(1, 0, 0.5), [0, 1], fp.Moments(), initial=fp.Point(2))
    exact = scipy.stats.norm(2 / np.e, np.sqrt((1 - np.exp(-2)) / 8))
    np.testing.assert_allclose(sol.pdf(XS)[1], exact.pdf(XS), rtol=1e-12)
    assert (sol.mean[0], sol.variance[0], sol.cdf(1.9)[0], sol.cdf(2)[0]) == (2, 0, 0, 1)
    np.testing.assert_allclose(sol.current(0.5)[1], exact.pdf(0.5) * (-0.5 + (0.5 - exact.mean()) / exact.var() / 8))


def test_cir_gives_the_gamma_density_with_the_exact_moments():
    sol = fp.solve(fp.CIR(0.5, 2, 0.7), [0, 1], fp.Moments(), initial=fp.Point(0.3))
    mean, variance = cir_transition(0.5, 2, 0.7, 0.3, 1).stats()
    np.testing.assert_allclose(sol.pdf(XS)[1], scipy.stats.gamma(mean**2 / variance, 0, variance / mean).pdf(XS), 1e-11)


def test_jacobi_gives_the_beta_density_with_the_exact_moments():
    sol = fp.solve(fp.Jacobi(2, 0.4, 0.7), [0, 1], fp.Moments(), initial=fp.Point(0.9))
    mean, square = integrate(lambda t, m: [0.8 - 2 * m[0], 2.09 * m[0] - 4.49 * m[1]], [0.9, 0.81], np.arange(2))[:, 1]
    size = mean * (1 - mean) / (square - mean**2) - 1
    np.testing.assert_allclose(sol.pdf(XS)[1], scipy.stats.beta(mean * size, (1 - mean) * size).pdf(XS), rtol=1e-9)


def test_the_general_route_gives_model_b():
    model = fp.Langevin(lambda x: -x, lambda x: x, 0.5, 0.5, 0.5, fp.Pulse(0.5, 2, 6))
    sol = fp.solve(model, TS, fp.Moments())
    np.testing.assert_allclose(sol.variance, reference("B_pulse", "sigma2"), rtol=1e-8)
    np.testing.assert_allclose(sol.pdf(XS), reference("B_pulse", "moment_density"), rtol=1e-7)


@pytest.mark.parametrize("alpha", [0.75, 0.9])
def test_the_general_route_matches_the_variance_where_the_fourth_moment_is_infinite(alpha):
    drive = fp.Pulse(0.5, 2, 6)
    general = fp.solve(fp.Langevin(lambda x: -x, lambda x: x, alpha, 0.5, 0.5, drive), TS, fp.Moments())
    closed = fp.solve(fp.ModelB(1, alpha, 0.5, 0.5, drive), TS, fp.Moments())
    np.testing.assert_allclose(general.pdf(XS), closed.pdf(XS), rtol=1e-5)


def test_a_mean_field_of_two_moments_keeps_an_ou_population_gaussian():
    def force(x, m, t):
        return 2 * (m[0] - x) - m[1] / 2

    crowd = MeanField(fp.OrnsteinUhlenbeck(1, 0, 0.5), force, lambda x: (x, x * x))
    ts = np.array([0, 0.3, 2])
    sol = fp.solve(crowd, ts, fp.Moments(), initial=fp.Gaussian(1, 0.2))
    mean, variance = integrate(lambda t, y: [-y[0] - (y[0] ** 2 + y[1]) / 2, 0.25 - 6 * y[1]], [1, 0.2], ts)
    np.testing.assert_allclose([sol.mean, sol.variance], [mean, variance], rtol=1e-8)
    np.testing.assert_allclose(sol.pdf(0.5), scipy.stats.norm(mean, np.sqrt(variance)).pdf(0.5), rtol=1e-6)


@pytest.mark.slow
def test_a_field_that_the_expansion_misses_is_flagged():
    crowd = MeanField(fp.OrnsteinUhlenbeck(1, 0, 1), lambda x, m, t: m, lambda x: x**4)
    with pytest.warns(fp.AccuracyWarning, match=r"too wide.*Use FiniteVolume\(\)\."):
        fp.solve(crowd, [0, 1], fp.Moments(), initial=fp.Gaussian(0, 0.5))


def power_law(r, s, mean, variance=0.01, alpha=0.3, drive=0.8):
    return fp.solve(
        fp.PowerLaw(1, alpha, 0.2, r, s, drive), [0, 0.5, 2], fp.Moments(), initial=fp.Gaussian(mean, variance)
    )


@pytest.mark.parametrize(("r", "s"), [(3, 1), (1, 0.5), (1.5, 0.7)])
def test_the_power_law_follows_its_moment_equations(r, s):
    def rates(t, y):
        m, v = y
        pull = 0.09 / 2 * s * (m ** (2 * s - 1) + (s - 1) * (2 * s - 1) * m ** (2 * s - 3) * v)
        widen = 0.09 * (2 * s * (2 * s - 1) * m ** (2 * s - 2) * v + m ** (2 * s)) + 0.04
        return [0.8 - m**r - r * (r - 1) / 2 * m ** (r - 2) * v + pull, widen - 2 * r * m ** (r - 1) * v]

    sol, exact = power_law(r, s, 1.2), integrate(rates, [1.2, 0.01], np.array([0, 0.5, 2]))
    np.testing.assert_allclose([sol.mean, sol.variance], exact, rtol=1e-8)
    np.testing.assert_allclose([sol.density.mean, sol.density.variance], exact, rtol=1e-7)


def test_a_power_law_that_is_singular_at_mean_zero_names_a_method_that_works():
    with pytest.raises(ValueError, match=r"singular.*Use Projection\(\) or FiniteVolume\(\)"):
        power_law(1.5, 0.7, 0.0)


def test_an_expansion_about_a_mean_where_the_force_is_flat_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="too wide"):
        sol = power_law(3, 1, 0.0, variance=0.3, alpha=0, drive=0)
    assert sol.status == fp.Status.UNRESOLVED
    assert sol.variance[2] == pytest.approx(0.3 + 0.04 * 2)  # it grows freely, where the true one falls


def test_moments_with_no_density_are_flagged():
    with pytest.warns(fp.AccuracyWarning, match="No density"):
        sol = power_law(0, 1, 1.2, alpha=0)  # two exponential flanks cannot make a narrow peak away from 0
    assert sol.status == fp.Status.NO_DENSITY
    assert np.isfinite(sol.mean).all()


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (
            fp.ModelB(1, 1.2, 0.5, 0, fp.Pulse(0, 2, 6)),
            fp.Moments(),
            r"alpha\*\*2 < lam; got alpha\*\*2 = 1.44 and lam = 1",
        ),
        (fp.ModelB(1, 0.8, 0.5, 0, fp.Pulse(0, 2, 6)), fp.Moments(4), "finite fourth moment"),
        (fp.PowerLaw(1, 0.5, 0.5, 3, 1), fp.Moments(4), "needs closed moment equations"),
    ],
)
def test_moments_that_do_not_exist_are_refused(model, method, message):
    with pytest.raises(ValueError, match=message):
        fp.solve(model, TS, method)
