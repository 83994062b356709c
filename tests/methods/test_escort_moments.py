import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from fpejax import EscortMoments
from tests.cases import TS, XS, differences, l1, reference, scenario

PULSE = fp.Pulse(0.5, 2, 6)
X = np.sinh(np.linspace(-25, 25, 4001))
ERRORS = {0.1: 0.012, 0.25: 0.026, 0.5: 0.044, 0.8: 0.068, 1: 0.090, 1.5: 0.142, 3: 0.256}


def model_a(square, drive=PULSE):
    return fp.ModelB(1, square**0.5, 0.5, 0, drive)


@pytest.mark.parametrize(("square", "error"), ERRORS.items())
def test_the_error_is_the_known_one(square, error):
    ts = np.linspace(0, 10, 101)
    ours, true = (fp.solve(model_a(square), ts, method).pdf(X) for method in (EscortMoments(), fp.FiniteVolume()))
    assert l1(ours, true, X) == pytest.approx(error, abs=1e-3)


@pytest.mark.parametrize("square", [0.25, 1.5, 3])
def test_a_stationary_student_t_stays_with_its_own_variance(square):
    sol = fp.solve(model_a(square, fp.Pulse(0, 2, 6)), TS, EscortMoments(2))
    exact = scipy.stats.t(2 / square, scale=np.sqrt(1 / 8))
    np.testing.assert_allclose(sol.pdf(XS), np.tile(exact.pdf(XS), (TS.size, 1)), rtol=1e-11)
    np.testing.assert_allclose(sol.variance, exact.var() if square < 1 else np.inf, rtol=1e-12)
    np.testing.assert_allclose(sol.mean, 0 if square < 2 else np.nan, atol=1e-15)


def test_the_first_power_is_the_moment_method():
    sol = fp.solve(scenario("B_pulse"), TS, EscortMoments(1))
    np.testing.assert_allclose(sol.pdf(XS), reference("B_pulse", "moment_density"), rtol=1e-10)
    np.testing.assert_allclose(sol.mean, reference("B_pulse", "mu"), rtol=1e-12)


def test_the_escort_moments_follow_their_equations_from_any_start_under_a_smooth_signal():
    q, c, ts = 1.5, 1 / 6, np.array([0, 0.4, 2])
    model = fp.ModelB(1, 1, 0.5, 0.5, fp.Sine(1, 2 * np.pi), "ito")
    escort = np.asarray(fp.solve(model, ts, EscortMoments(q), initial=fp.Gaussian(1, 0.3)).pdf(X)) ** q
    weights = escort * np.hypot(1, X)  # dx, for equal steps in asinh x
    mean, square = (weights @ X**n / weights.sum(axis=1) for n in (1, 2))

    def rates(t, y):
        return [np.sin(t) - y[0] - c * (2 * y[0] + 0.5), (-1 - 6 * c) * y[1] + (y[0] ** 2 + y[0] / 2 + 0.25) / q]

    exact = scipy.integrate.solve_ivp(rates, [0, 2], [1, 0.3 / q], "DOP853", ts, rtol=1e-12, atol=1e-14).y
    np.testing.assert_allclose([mean, square - mean**2], exact, rtol=1e-7)


def test_the_gradient_from_a_point_includes_the_default_power_beside_an_invalid_member():
    def response(p):
        sol = fp.solve(fp.ModelA(p[0], p[1], 0.5), [0, 1], EscortMoments(), initial=fp.Point(p[2]))
        return sol.logpdf(0.3)[1], sol.ok

    each, point = jax.jit(jax.vmap(jax.value_and_grad(response, has_aux=True))), np.array([1.0, 1.2, 0.7])
    (_, ok), slopes = each(np.stack([point, np.nan * point]))
    assert ok.tolist() == [True, False]
    np.testing.assert_allclose(slopes[0], differences(lambda p: each(np.stack([p, p]))[0][0][0], point), rtol=1e-7)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: fp.solve(model_a(1.5), TS, EscortMoments(1.2)), "no finite variance at q = 1.2"),
        (lambda: fp.solve(model_a(1), TS, EscortMoments(0.7), initial=fp.PearsonIV(1, 2, 0)), "no finite variance"),
        (lambda: fp.solve(model_a(1.5), TS, fp.Moments()), r"Use EscortMoments\(\)"),
        (lambda: fp.solve(fp.PowerLaw(1, 0.5, 0.5, 3, 1), TS, EscortMoments()), "which a PowerLaw lacks"),
        (lambda: EscortMoments(0), "q must be positive"),
    ],
)
def test_what_has_no_escort_moments_is_refused(run, message):
    with pytest.raises(ValueError, match=message):
        run()
