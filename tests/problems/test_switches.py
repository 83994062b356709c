"""Switches in t and in x that are written with plain `jax.numpy`, and the derivatives in their places."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from tests.cases import from_point

slow = pytest.mark.slow
KICK = fp.Pulse(100, 0.3, 0.31)
KNOTS, LEVELS = np.array([0.2, 1.1, 1.1001, 1.1002]), np.array([1.0, 0.0, 5e3, 0.0])
BROWNIAN = fp.SDE(lambda x, t: 0.0, lambda x, t: 1.0)


def pushed(drive, method=None):
    """The mean at t = 2 of dX = (drive - X) dt + dW/2, from zero."""
    return from_point(fp.OrnsteinUhlenbeck(1, drive, 0.5), 0, [2], method=method).mean[1]


def response(*pulses):
    """The same, for pulses of (height, start, stop)."""
    return sum(height * (np.exp(stop - 2) - np.exp(start - 2)) for height, start, stop in pulses)


def interpolated_response():
    def integrand(t):
        return np.interp(t - 0.5, KNOTS, LEVELS) * np.exp(t - 2)

    return scipy.integrate.quad(integrand, 0, 2, points=KNOTS + 0.5)[0]


def test_a_pulse_that_is_called_on_a_shifted_time_is_not_lost():
    assert pushed(lambda t: KICK(t - 1)) == pytest.approx(response((100, 1.3, 1.31)), rel=1e-5)


HALVES = np.arange(1001) / 500
DRIVES = {
    "remainder": (lambda t: KICK(t % 1), response((100, 0.3, 0.31), (100, 1.3, 1.31))),
    "abs": (lambda t: 1e6 * (abs(t - 1.37) < 1e-6), response((1e6, 1.37 - 1e-6, 1.37 + 1e-6))),
    "square": (lambda t: 1e6 * ((t - 1.37) ** 2 < 1e-12), response((1e6, 1.37 - 1e-6, 1.37 + 1e-6))),
    "sign": (
        lambda t: jnp.sign(jnp.sin(500 * np.pi * t)),
        response(*zip((-1) ** np.arange(1000), HALVES, HALVES[1:], strict=False)),
    ),
    "look-up": (lambda t: jnp.asarray(LEVELS)[(2 * t).astype(int)], response((1, 0, 0.5), (5e3, 1, 1.5))),
    "interp": (lambda t: jnp.interp(t - 0.5, KNOTS, LEVELS), interpolated_response()),
    "loop": (
        lambda t: jax.lax.fori_loop(1, 3, lambda k, total: total + 1e4 * (abs(t - 0.6 * k) < 1e-4), 0.0),
        response((1e4, 0.6 - 1e-4, 0.6 + 1e-4), (1e4, 1.2 - 1e-4, 1.2 + 1e-4)),
    ),
    "narrow Gaussian": (lambda t: jnp.exp(-(((t - 1.3) / 1e-4) ** 2)) / 1e-4, np.sqrt(np.pi) * np.exp(-0.7 + 2.5e-9)),
    "quick decay": (lambda t: jnp.where(t > 1, jnp.exp(-abs(t - 1) / 2e-5), 0.0), np.exp(-1) / (5e4 - 1)),
}
QUICK = {"remainder", "square", "sign", "narrow Gaussian"}


@pytest.mark.parametrize("kind", [kind if kind in QUICK else pytest.param(kind, marks=slow) for kind in DRIVES])
def test_a_brief_feature_of_a_function_of_time_is_found(kind):
    drive, exact = DRIVES[kind]
    assert pushed(drive, fp.Moments()) == pytest.approx(exact, rel=1e-6)


def test_a_wall_that_moves_in_a_brief_ramp_takes_what_it_passes():
    walls = fp.Interval(-np.inf, lambda t: 1 - 0.5 * jnp.clip((t - 0.93) / 0.003, 0, 1), right="absorbing")
    assert from_point(BROWNIAN, 0, [2], walls).mass[1] == pytest.approx(0.380, abs=5e-4)


def test_the_time_of_a_switch_has_two_derivatives():
    def mean(c):
        return pushed(lambda t: jnp.where(t**2 < c, 1.0, 0.0), fp.Moments())

    first, second = jax.jit(lambda c: jax.jvp(jax.grad(mean), (c,), (1.0,)))(4.0 / 9)
    # The mean is exp(√c - 2) less a constant.
    np.testing.assert_allclose([first, second], np.exp(2 / 3 - 2) * np.array([3 / 4, 9 / 16 - 27 / 32]), rtol=1e-10)


def test_more_switches_than_a_traced_period_has_room_for_are_refused():
    def run(period):
        model = fp.OrnsteinUhlenbeck(1, lambda t: 1.0 * (t % period < period / 2), 0.5)
        return from_point(model, 0, [2], method=fp.Moments())

    runs = jax.vmap(run)(jnp.array([0.8, 0.001]))
    assert runs.ok.tolist() == [True, False] and "switches more than" in runs.message
    assert runs.mean[0, 1] == pytest.approx(response((1, 0, 0.4), (1, 0.8, 1.2), (1, 1.6, 2)), rel=1e-10)


def test_the_variance_is_right_once_the_noise_has_stopped():
    sol = from_point(fp.OrnsteinUhlenbeck(1, 0, fp.Steps([0.5], [1, 0])), 1, [1])
    assert sol.variance[1] == pytest.approx(-np.expm1(-1) / 2 / np.e, rel=1e-4)


def stepped(c, push, sigma):
    """Above c the drift gains `push`, and the noise is `sigma` in place of 1."""
    return fp.SDE(lambda x, t: jnp.where(x > c, push, 0) - push * x, lambda x, t: jnp.where(x > c, sigma, 1.0))


@slow
def test_the_place_of_a_step_in_the_drift_has_a_derivative_at_rest():
    def exact(c):
        def weight(x, power):
            return x**power * np.exp(2 * max(x - c, 0) - x * x)

        return np.divide(*(scipy.integrate.quad(weight, -9, 9, (power,), points=[c])[0] for power in (1, 0)))

    slope = jax.grad(lambda c: fp.stationary(stepped(c, 1.0, 1.0)).mean)(0.3)
    assert slope == pytest.approx((exact(0.3001) - exact(0.2999)) / 2e-4, rel=1e-6)


@slow
def test_the_place_of_a_step_in_the_noise_has_a_derivative_in_a_run():
    def exact(c):
        return jax.scipy.stats.norm.pdf(c + (1 - c) / 2) / 3

    found = jax.value_and_grad(lambda c: from_point(stepped(c, 0.0, 2.0), 0, [1]).pdf(1.0)[1])(0.3)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(0.3), rtol=2e-4)


@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_layer_that_is_far_narrower_than_a_cell_is_found(width):
    model = fp.SDE(lambda x, t: jnp.where(abs(x - 0.4) < width, 0.25 / width, 0.0), lambda x, t: 1.0)
    total = 0.4 - width + 2 * width * (np.e - 1) + np.e * (0.6 - width)
    np.testing.assert_allclose(fp.stationary(model, domain=fp.Interval(0, 1)).pdf([0.1, 0.9]) * total, [1, np.e], 1e-5)


def test_the_derivative_in_a_step_that_no_grid_follows_is_refused():
    def mean(speed):
        return from_point(fp.SDE(lambda x, t: jnp.sign(speed * t - x), lambda x, t: 1.0), 0, [1]).mean[1]

    with pytest.raises(ValueError, match=r"place of a step in x.*tanh"):
        jax.grad(mean)(0.3)


@slow
def test_under_jit_only_the_derivative_that_moves_such_a_step_is_nan():
    def mean(step, kink, push):
        model = fp.SDE(lambda x, t: push * (x < step) + jnp.where(x < kink, 0.0, x - kink), lambda x, t: 1.0)
        return from_point(model, 0, [1], method=fp.Moments()).mean[1]

    np.testing.assert_allclose(jax.jit(jax.grad(mean, (0, 1, 2)))(8.0, 9.0, 1.0), [np.nan, 0, 1], atol=1e-9)


@slow
def test_a_plan_follows_a_step_that_moves_with_a_parameter():
    def run(c, method):
        return from_point(stepped(c, 0.0, 2.0), 0, [1], method=method)

    def exact(c):
        return 2 / 3 * jax.scipy.stats.norm.sf(c + (1.5 - c) / 2)

    method = fp.plan(run, np.array([0.2, 0.8]), tol=1e-3)
    found = jax.value_and_grad(lambda c: 1 - run(c, method).cdf(1.5)[1])(0.65)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(0.65), rtol=2e-3)


@slow
def test_the_pdem_has_two_derivatives_in_the_time_of_a_jump():
    def mean(edges):
        return pushed(fp.Pulse(1, *edges), fp.PDEM(dx=0.05, dt=1e-3, x_max=4))

    # Both are the same, as the mean is exp(stop - 2) - exp(start - 2).
    slopes = jax.jit(lambda edges: jax.jvp(jax.grad(mean), (edges,), (np.ones(2),)))(np.array([0.5, 1.5]))
    np.testing.assert_allclose(slopes, 2 * [[-np.exp(-1.5), np.exp(-0.5)]], rtol=3e-3)


def test_the_place_of_a_step_in_an_average_has_two_derivatives():
    def above(mean, c):
        return fp.Gaussian(mean, 1).expect(lambda x: jnp.where(x > c, x, 0.0))

    def exact(mean, c):
        return mean * jax.scipy.stats.norm.sf(c - mean) + jax.scipy.stats.norm.pdf(c - mean)

    found, expected = (jax.jit(jax.value_and_grad(jax.grad(f, 1), (0, 1)))(0.2, 0.7) for f in (above, exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-7)


@slow
def test_a_narrow_start_with_steps_is_found_and_moves_with_them():
    def mean(c):
        model = fp.OrnsteinUhlenbeck(1, 0, 1)
        return fp.solve(model, [0, 1], initial=lambda x: 1.0 * (abs(x - c) < 1e-5)).mean[1]

    np.testing.assert_allclose(jax.value_and_grad(mean)(3.0), np.array([3, 1]) / np.e, rtol=1e-4)


@slow
def test_a_start_on_a_step_moves_apart_from_it():
    def chance(x0, c):
        model = fp.SDE(lambda x, t: jnp.where(x > c, 2.0, 0.0), lambda x, t: 1.0)
        return fp.first_passage(model, x0, fp.Interval(0, 1, "absorbing", "absorbing")).p_right

    whole = 0.5 - np.expm1(-2) / 4  # the integral of the scale density
    slopes = jax.grad(chance, (0, 1))(0.5, 0.5)
    np.testing.assert_allclose(slopes, [1 / whole, 0.5 * np.expm1(-2) / whole**2], rtol=1e-4)


def test_switches_of_two_functions_at_one_time_keep_their_own_derivatives():
    def moments(times):
        a, b = times
        model = fp.OrnsteinUhlenbeck(1, lambda t: jnp.where(t > a, 1, 0), lambda t: jnp.where(t > b, 2, 1))
        sol = from_point(model, 0, [2], method=fp.Moments())
        return jnp.stack([sol.mean[1], sol.variance[1]])

    expected = np.diag([-np.exp(-1.3), -3 * np.exp(-2.6)])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(moments))(np.array([0.7, 0.7])), expected, atol=1e-12)
