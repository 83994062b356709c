"""Populations, against closed forms and SciPy's roots of their self-consistency equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special

import fpejax as fp

TS, SMALL = np.linspace(0, 1, 5), fp.FiniteVolume(600)


def wells(sigma, guess):
    return fp.MeanField(fp.SDE(lambda x, t: x - x**3, lambda x, t: sigma), lambda x, m, t: m - x, guess=guess)


def linear(coupling):
    return fp.MeanField(fp.OrnsteinUhlenbeck(1.0, 0.0, 0.5), lambda x, m, t: coupling * (m - x))


def ordered_mean(sigma):
    x = np.linspace(-5, 5, 2001)
    return scipy.optimize.brentq(lambda m: scipy.special.softmax((2 * m * x - x**4 / 2) / sigma**2) @ x - m, 0.01, 2)


@pytest.mark.parametrize(
    ("sigma", "guess", "mean"),
    [(0.7, 1.0, 0.794674), (0.7, -0.05, -0.794674), (0.7, 0.0, 0), (0.95, 1.0, ordered_mean(0.95)), (0.96, 1.0, 0)],
)
def test_the_guess_picks_the_branch(sigma, guess, mean):
    np.testing.assert_allclose(fp.stationary(wells(sigma, guess)).mean, mean, atol=1e-6)


def test_a_critical_point_and_a_runaway_are_reported():
    with pytest.warns(fp.AccuracyWarning, match="critical point"):
        fp.stationary(wells(0.955978, 1.0))
    with pytest.raises(ValueError, match="did not converge"):
        fp.stationary(fp.MeanField(fp.OrnsteinUhlenbeck(1.0, 0.0, 1.0), lambda x, m, t: m + 1))


@pytest.mark.slow
def test_the_derivative_of_a_stationary_state_is_that_of_the_root():
    slope = jax.grad(lambda sigma: fp.stationary(wells(sigma, 1.0)).mean)(0.7)
    np.testing.assert_allclose(slope, (ordered_mean(0.70001) - ordered_mean(0.69999)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_each_member_of_a_batch_finds_its_own_state():
    with pytest.warns(fp.AccuracyWarning, match="1 of 3 members"):
        means = fp.batch(lambda sigma: fp.stationary(wells(sigma, 1.0)).mean)(np.array([0.9, 1.1, np.nan]))
    np.testing.assert_allclose(means, [ordered_mean(0.9), 0, np.nan], atol=1e-6)


@pytest.mark.parametrize("coupling", [1.0, 1e3])
def test_a_linear_coupling_leaves_the_mean_alone_however_stiff(coupling):
    variance = 0.25 / 2 / (1 + coupling)
    sol = fp.solve(linear(coupling), TS, fp.FiniteVolume(1500), initial=fp.Gaussian(0.2, variance))
    np.testing.assert_allclose(sol.mean, 0.2 * np.exp(-TS), atol=2e-3 * variance**0.5)
    np.testing.assert_allclose(sol.variance, variance, rtol=2e-3)
    # The whole Gaussian moves with its mean.
    np.testing.assert_allclose(np.diag(sol.current(sol.mean) / sol.pdf(sol.mean)), -sol.mean, rtol=3e-2)


@pytest.mark.slow
def test_fixed_steps_are_of_second_order():
    start, methods = fp.Gaussian(0.5, 0.1), [fp.FiniteVolume(600, dt) for dt in (0.02, 0.01, 0.005)]
    means = [fp.solve(linear(1.0), [0, 0.8], method, initial=start).mean[-1] for method in methods]
    changes = np.diff(means)  # free of the error of the grid
    np.testing.assert_allclose(changes[0] / changes[1], 4, rtol=0.1)
    np.testing.assert_allclose(means[-1], 0.5 / np.exp(0.8), rtol=1e-4)


@pytest.mark.slow
def test_oscillators_on_a_ring_lock_as_kuramoto_found():
    crowd = fp.MeanField(
        fp.SDE(lambda x, t: 0.0, lambda x, t: 1.0),
        lambda x, m, t: 2 * (m[1] * jnp.cos(x) - m[0] * jnp.sin(x)),
        lambda x: (jnp.cos(x), jnp.sin(x)),
        guess=[0.3, 0.4],
    )
    order = scipy.optimize.brentq(lambda r: scipy.special.i1(4 * r) / scipy.special.i0(4 * r) - r, 0.1, 1)
    ring, x = fp.Ring(-np.pi, np.pi), np.linspace(-3, 3, 7)
    exact = np.exp(4 * order * np.cos(x - np.arctan2(4, 3))) / (2 * np.pi * scipy.special.i0(4 * order))
    np.testing.assert_allclose(fp.stationary(crowd, domain=ring).pdf(x), exact, rtol=1e-5)
    sol = fp.solve(crowd, [0, 20], SMALL, initial=fp.Gaussian(np.arctan2(4, 3), 1.0), domain=ring)
    np.testing.assert_allclose(sol.pdf(x)[-1], exact, rtol=2e-3)


@pytest.mark.slow
def test_a_population_with_a_reset_stays_at_its_own_rest():
    def rate_and_mean(push):
        """For dX = (push - X) dt + dW/2, from 0 to 1."""
        wait = scipy.integrate.quad(lambda y: scipy.special.erfcx(-y), -2 * push, 2 * (1 - push))[0] * np.pi**0.5
        return 1 / wait, push - 1 / wait

    m = scipy.optimize.brentq(lambda m: rate_and_mean(1.2 + 0.5 * m)[1] - m, 0, 1)
    crowd = fp.MeanField(fp.OrnsteinUhlenbeck(1.0, 1.2, 0.5), lambda x, m, t: 0.5 * m)
    sol = fp.solve(crowd, TS, SMALL, domain=fp.Interval(-np.inf, 1.0, right="absorbing", reset=0.0))
    np.testing.assert_allclose(sol.mean, m, rtol=1e-3)
    np.testing.assert_allclose(sol.exit_rate[-1, 1], rate_and_mean(1.2 + 0.5 * m)[0], rtol=2e-3)


def test_paths_are_coupled_through_their_own_average():
    paths = fp.simulate(linear(4.0), [0, 1], jax.random.key(0), 4000, dt=0.005, initial=fp.Point(1.0))[:, -1]
    np.testing.assert_allclose(paths.mean(), 1 / np.e, atol=4 * (0.125 / 4000) ** 0.5)
    np.testing.assert_allclose(paths.var(), 0.25 / 2 / 5, rtol=0.1)


def test_what_cannot_treat_a_population_refuses_it_by_name():
    for method in (fp.Spectral(), fp.PDEM(), fp.Projection()):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot treat a MeanField"):
            fp.solve(linear(1.0), TS, method)
    with pytest.raises(ValueError, match="first_passage cannot treat a MeanField"):
        fp.first_passage(linear(1.0), 0.0, fp.Interval(-1, 1, right="absorbing"))
    with pytest.raises(ValueError, match="Trajectory cannot treat a MeanField"):
        fp.log_likelihood(linear(1.0), fp.Trajectory(TS, TS))
    with pytest.raises(ValueError, match="guess must be a number or have the shape"):
        wells(0.7, [1.0, 2.0])
