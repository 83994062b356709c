"""Likelihoods and information with killing, jumps, porous walls and the isothermal calculus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, erfc
from jax.scipy.stats import norm, poisson
from scipy.special import ndtri

import fpejax as fp

OU = fp.OrnsteinUhlenbeck(1.0, 0.0, 1.0)
MERTON = jnp.array([0.1, 0.5, 1.0, -0.2, 0.25])  # the drift, σ, the rate of jumps, and their mean and variance
WAIT = 0.25


def brownian(drift=0.0, sigma=1.0):
    return fp.SDE(lambda x, t: drift, lambda x, t: sigma)


def merton(p):
    return fp.Jumps(brownian(p[0], p[1]), p[2], by=fp.Gaussian(p[3], p[4]))


def mixture(law, p, steps):
    """The pdf or the cdf of the steps of `merton`."""
    n = np.arange(30)[:, None]
    each = law(steps, p[0] * WAIT + n * p[3], jnp.sqrt(p[1] ** 2 * WAIT + n * p[4]))
    return jnp.sum(poisson.pmf(n, p[2] * WAIT) * each, axis=0)


def record():
    rng = np.random.default_rng(0)
    n = rng.poisson(WAIT, 40)
    steps = rng.normal(0.1 * WAIT - 0.2 * n, np.sqrt(0.25 * WAIT + 0.25 * n))
    return fp.Trajectory(WAIT * np.arange(41), np.append(0, steps.cumsum())), steps


def survival(speed, t):
    """Of a Brownian path from 0.5, with a porous wall at 0."""
    return erf(0.5 / jnp.sqrt(2 * t)) + jnp.exp(speed + 2 * speed**2 * t) * erfc(
        (0.5 + 2 * speed * t) / jnp.sqrt(2 * t)
    )


def endings(p, t):
    """For the speed and the rate of killing p: the rate of exit, the survival and the rate of killing."""
    alive, slope = jax.jvp(lambda t: survival(p[0], t), (t,), (np.ones_like(t),))
    return jnp.stack([-slope, alive, p[1] * alive]) * jnp.exp(-p[1] * t)


def porous(speed):
    return fp.Interval(0, np.inf, fp.Porous(speed))


def test_a_path_with_jumps_has_mertons_likelihood_and_residuals():
    data, steps = record()
    terms = fp.log_likelihood(merton(MERTON), data).terms[1:]
    np.testing.assert_allclose(terms, np.log(mixture(norm.pdf, MERTON, steps)), atol=1e-3)
    scores = fp.residuals(merton(MERTON), data)[1:]
    np.testing.assert_allclose(scores, ndtri(mixture(norm.cdf, MERTON, steps)), atol=1e-3)


@pytest.mark.slow
def test_a_path_with_jumps_has_mertons_score():
    data, steps = record()
    exact = jax.grad(lambda p: jnp.log(mixture(norm.pdf, p, steps)).sum())(MERTON)
    np.testing.assert_allclose(jax.grad(lambda p: fp.log_likelihood(merton(p), data).total)(MERTON), exact, atol=5e-3)


def test_trials_end_at_a_porous_wall_or_are_killed_or_run_on():
    times = np.array([0.01, 0.03, 0.1, 0.5, 4.0, 3.0, 1e-7, 0.01, 0.2, 4.0])
    kinds = np.array([0, 0, 0, 0, 0, 1, 2, 2, 2, 2])
    trials = fp.Exits(times, np.where(kinds == 1, np.nan, kinds), initial=fp.Point(0.5))
    terms = fp.log_likelihood(fp.Killed(brownian(), 0.7), trials, domain=porous(2.0)).terms
    np.testing.assert_allclose(terms, np.log(endings((2.0, 0.7), times)[kinds, np.arange(times.size)]), atol=1e-3)
    with pytest.raises(ValueError, match="negative rate of Killed"):
        fp.log_likelihood(fp.Killed(brownian(), -0.7), trials, domain=porous(2.0))


@pytest.mark.slow
def test_having_been_killed_is_an_outcome_of_a_snapshot():
    def run(p):
        return fp.solve(fp.Killed(fp.OrnsteinUhlenbeck(1.0, p[1], 1.0), p[0]), [0, 1], initial=fp.Gaussian(0, 0.5))

    alive = np.exp(-2)
    exact = np.diag([alive / (1 - alive), 2 * alive * (1 - np.exp(-1)) ** 2])
    np.testing.assert_allclose(fp.fisher(run, jnp.array([2.0, 0.0])).matrix[1], exact, atol=1e-5)


@pytest.mark.slow
def test_the_time_of_killing_adds_to_the_information_of_exits():
    def run(p):
        return fp.solve(fp.Killed(brownian(), p[1]), [0, 1], initial=fp.Point(0.5), domain=porous(p[0]))

    nodes, weights = np.polynomial.legendre.leggauss(100)
    t, weights = (nodes + 1) / 2, weights / 2

    def chances(p):
        exits, _, killings = weights * endings(p, t)
        return jnp.concatenate([exits[t > 0.004], killings, endings(p, np.ones(1))[1]])

    p = jnp.array([2.0, 1.0])
    slopes = jax.jacfwd(chances)(p)
    np.testing.assert_allclose(fp.fisher(run, p, of="exits").matrix[1], slopes.T / chances(p) @ slopes, atol=1e-4)


def test_the_moments_of_an_isothermal_model_feel_the_whole_slope_of_its_noise():
    model = fp.ModelA(1.0, 0.5, 1.0, calculus="isothermal")
    moments = fp.solve(model, [0, 1, 60], fp.Moments(), initial=fp.Point(1.0))
    np.testing.assert_allclose([moments.mean[1], moments.variance[2]], [np.exp(-0.75), 1 / (2 - 3 * 0.25)], rtol=1e-6)


PATH = fp.Trajectory([0, 1, 2], [0.1, 0.2, 0.3])
NEURON = fp.Interval(-np.inf, 1, right="absorbing", reset=0, refractory=0.1)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: fp.log_likelihood(fp.Killed(OU, 1), PATH, fp.Moments()), "Moments cannot treat Killed"),
        (lambda: fp.log_likelihood(merton(MERTON), PATH, fp.Spectral()), "Spectral cannot treat Jumps"),
        (lambda: fp.path_fisher(lambda p: fp.Killed(OU, p), 1.0, 1), "path_fisher cannot treat Killed"),
        (lambda: fp.path_fisher(lambda p: brownian(p), 1.0, 1, domain=NEURON), "path_fisher cannot treat refractory"),
        (lambda: fp.log_likelihood(fp.Killed(OU, -1), PATH), "rate of Killed is negative"),
        (lambda: fp.smooth(fp.Observed(OU, 0.1), PATH, domain=NEURON), "cannot treat a refractory time"),
        (lambda: fp.log_likelihood(OU, fp.Exits([1], [2]), domain=porous(1)), "side 2 needs a Killed model"),
        (
            lambda: fp.log_likelihood(fp.Observed(fp.Jumps(OU, lambda x, t: t, by=fp.Point(1)), 0.1), PATH),
            "cannot treat Jumps by a size in a model that depends on t",
        ),
    ],
)
def test_what_has_no_meaning_or_no_method_is_refused_by_name(ask, words):
    with pytest.raises(ValueError, match=words):
        ask()
