"""Paths that are killed, jump, pass a porous wall or wait for a reset."""

import jax
import numpy as np
import pytest

import fpejax as fp

KEY, PATHS = jax.random.key(0), 8000
FAR = -50.0


def ends(*, pull=0.0, sigma=1.0, jumps=0.0, size=0.5, level=0.0, curved=0.0, wall=FAR, speed=0.0, x0=0.0, dt=0.01):
    """Where the paths are at t = 1. All the cases are one program."""
    leaping = fp.Jumps(fp.OrnsteinUhlenbeck(pull, 0.0, sigma), jumps, by=fp.Gaussian(size, 0.04))
    model, domain = fp.Killed(leaping, lambda x, t: level + curved * x**2), fp.Interval(wall, np.inf, fp.Porous(speed))
    return np.asarray(fp.simulate(model, [0, 1], KEY, PATHS, dt=dt, initial=fp.Point(x0), domain=domain))[:, 1]


def assert_mean(values, exact):
    assert abs(np.mean(values) - exact) < 4 * np.std(values) / len(values) ** 0.5


def test_a_killed_path_is_nan_and_the_survivors_follow_mehler():
    x = ends(curved=2.0)
    assert_mean(~np.isnan(x), np.cosh(2) ** -0.5)
    assert_mean(x[~np.isnan(x)] ** 2, np.tanh(2) / 2)


def test_jumps_give_the_exact_mean_and_variance():
    x, mean = ends(pull=1.0, sigma=0.5, jumps=2.0), 1 - np.exp(-1)
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, (0.25 + 2 * 0.29) * (1 - np.exp(-2)) / 2)


def test_many_jumps_fit_in_one_step():
    assert_mean(ends(jumps=40.0, dt=0.5), 20)


@pytest.mark.parametrize("dt", [0.01, 0.25])
def test_a_porous_wall_keeps_the_paths_that_it_takes(dt):
    assert_mean(ends(wall=0.0, speed=2.0, x0=0.5, dt=dt) > 0, 0.532602)


def test_killing_and_a_porous_wall_combine():
    assert_mean(ends(wall=0.0, speed=2.0, x0=0.5, level=0.7) > 0, 0.532602 * np.exp(-0.7))


def test_a_jump_past_a_wall_that_does_not_absorb_stops_there():
    x = ends(sigma=0.01, jumps=1.0, size=-9.0, wall=0.0, x0=1.0)
    assert x.min() > 0
    assert_mean(x > 0.5, np.exp(-1))


def test_a_step_that_biases_the_killing_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="dt = 0.5 is too long"):
        ends(curved=2.0, dt=0.5)


def test_a_negative_rate_of_killing_has_no_paths():
    with pytest.raises(ValueError, match="rate of Killed that is negative"):
        ends(level=-1.0)


def test_a_porous_wall_refuses_a_derivative():
    with pytest.raises(ValueError, match="no derivative where a wall absorbs"):
        jax.grad(lambda speed: ends(speed=speed).mean())(1.0)


@pytest.mark.slow
def test_a_neuron_is_nan_for_the_share_of_the_time_that_it_waits():
    neuron = fp.OrnsteinUhlenbeck(50, 15, 5 * 50**0.5)
    threshold = fp.Interval(-np.inf, 20, right="absorbing", reset=10, refractory=0.002)
    paths = fp.simulate(neuron, [0, 0.001, 0.01], KEY, 4 * PATHS, dt=1e-4, domain=threshold)
    for x in np.asarray(paths).T:
        assert_mean(np.isnan(x), 9.46080 * 0.002)


@pytest.mark.slow
def test_a_derivative_follows_the_size_of_a_jump_and_refuses_its_rate():
    def mean(size, rate):
        model = fp.Jumps(fp.OrnsteinUhlenbeck(0.0, 0.0, 0.5), rate, by=fp.Point(size))
        return fp.simulate(model, [0, 1], KEY, PATHS, dt=0.5, initial=fp.Point(0.0))[:, 1].mean()

    assert abs(jax.grad(mean)(0.5, 2.0) - 2) < 4 * (2 / PATHS) ** 0.5
    with pytest.raises(ValueError, match="no derivative in the rate"):
        jax.grad(mean, 1)(0.5, 2.0)
    with pytest.raises(ValueError, match="none at all if that rate is a function"):
        jax.grad(mean)(0.5, lambda x, t: 1 + x**2)
