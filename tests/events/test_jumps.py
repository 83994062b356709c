"""Jumps by a size and to a place, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import textbook

OU, WALK = textbook(a1=-1.0, q0=0.25), textbook(q0=1.0)


def kicked(rate=2.0, size=0.5, variance=0.04):
    return fp.Jumps(OU, rate, by=fp.Gaussian(size, variance))


def test_the_density_is_that_of_its_characteristic_function():
    sol = fp.solve(kicked(), [0, 1], initial=fp.Point(0.0))
    np.testing.assert_allclose(sol.pdf(np.array([0.0, 1.0]))[1], [0.463539, 0.476146], rtol=1e-4)
    np.testing.assert_allclose(sol.mass, 1, rtol=1e-12)


@pytest.mark.parametrize(("rate", "size", "variance"), [(1e4, 1e-4, 1e-10), (0.5, -20.0, 1.0)], ids=["tiny", "far"])
def test_jumps_of_any_size_keep_their_moments(rate, size, variance):
    sol = fp.solve(kicked(rate, size, variance), [0, 1], initial=fp.Point(0.0))
    np.testing.assert_allclose(sol.mean[1], -rate * size * np.expm1(-1), rtol=1e-3)
    np.testing.assert_allclose(sol.variance[1], -(0.25 + rate * (size**2 + variance)) * np.expm1(-2) / 2, rtol=1e-3)


def test_a_walk_that_restarts_has_the_passage_time_and_the_rest_of_evans_and_majumdar():
    search, x = fp.Jumps(WALK, 2.0, to=fp.Point(0.0)), np.array([-3, -0.5, 1])
    passage = fp.first_passage(search, 0.0, fp.Interval(-np.inf, 1, right="absorbing"))
    np.testing.assert_allclose([passage.mean_time, passage.p_right], [np.expm1(2) / 2, 1], rtol=1e-5)
    np.testing.assert_allclose(fp.stationary(search).pdf(x), scipy.stats.laplace(0, 0.5).pdf(x), rtol=1e-3)


@pytest.mark.slow
def test_a_kicked_process_fluctuates_as_a_linear_one():
    result, variance, omega = fp.fluctuations(kicked()), (0.25 + 2 * 0.29) / 2, np.array([0.0, 2.0])
    np.testing.assert_allclose(result.correlation([0, 1]), variance * np.exp([0, -1]), rtol=2e-4)
    np.testing.assert_allclose(result.spectrum(omega), 2 * variance / (1 + omega**2), rtol=1e-4)
    np.testing.assert_allclose(result.susceptibility(omega), 1 / (1 + 1j * omega), rtol=1e-4)
    with pytest.raises(ValueError, match="Jumps"):
        result.rates(1)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [2.0, 0.0])
def test_the_variance_has_its_derivatives_even_at_a_rate_of_zero(rate):
    slopes = jax.grad(lambda p: fp.solve(kicked(*p), [0, 1], initial=fp.Point(0.0)).variance[1])
    exact = -np.expm1(-2) / 2 * np.array([0.29, rate, rate])
    np.testing.assert_allclose(slopes(jnp.array([rate, 0.5, 0.04])), exact, rtol=1e-4, atol=1e-9)


def test_a_wall_that_only_jumps_can_pass_gives_the_chance_of_ruin():
    insurer, ruin = fp.Jumps(textbook(1.25), 1.0, by=fp.Point(-1.0)), fp.Interval(0, np.inf, "absorbing")
    np.testing.assert_allclose(fp.first_passage(insurer, 0.5, ruin).p_left, 1 - 0.2 * np.exp(0.4), rtol=2e-3)


@pytest.mark.slow
def test_exponential_bursts_rest_in_a_gamma_density():
    bursts, x = fp.Jumps(textbook(a1=-1.0), 3.0, by=lambda z: jnp.where(z > 0, jnp.exp(-2 * z), 0)), np.array([0.5, 3])
    np.testing.assert_allclose(fp.stationary(bursts).pdf(x), scipy.stats.gamma(3, scale=0.5).pdf(x), rtol=2e-3)


@pytest.mark.slow
def test_a_passage_and_a_rest_have_their_derivatives_at_a_rate_of_zero():
    def answers(rate):
        walls, quick = fp.Interval(-1, 1, "absorbing", "absorbing"), textbook(a1=-1e3, q0=1e3)
        passage = fp.first_passage(fp.Jumps(WALK, rate, to=fp.Point(0.0)), 0.0, walls)
        return passage.mean_time, fp.stationary(fp.Jumps(quick, rate, to=fp.Point(1.0))).mean

    np.testing.assert_allclose(jax.jvp(answers, (0.0,), (1.0,))[1], [1 / 6, 1e-3], rtol=1e-4)
