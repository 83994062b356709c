"""Walls that move, and walls that put back what they absorb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import from_point, textbook

KEY = jax.random.key(2)
NEURON, FIRING = textbook(a0=1.2, a1=-1, q0=0.25), fp.Interval(-np.inf, 1, right="absorbing", reset=0)
RATE = 0.759668  # one over the mean first-passage time


def walls(lo, lo_speed, hi, hi_speed, kind="absorbing"):
    return fp.Interval(lambda t: lo + lo_speed * t, lambda t: hi + hi_speed * t, kind, kind)


def test_walls_may_close_until_they_meet():
    ts = np.linspace(0, 1.5, 16)
    sol = from_point(textbook(a0=1, q0=2.25), 0, ts[1:], walls(-1.5, 1.0, 1.5, -1.0))
    assert sol.absorbed[-2, 1] == pytest.approx(0.713827, abs=2e-6)
    assert sol.mass[-1] == 0 and not sol.pdf(np.linspace(-2, 2, 9))[-1].any()
    np.testing.assert_allclose(sol.mass + sol.absorbed.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(sol.cdf([-1.0, 1.0])[5], [0, sol.mass[5]], atol=1e-12)


def test_the_exit_rate_at_a_wall_that_moves_steadily_is_an_inverse_gaussian():
    ts, exact = np.geomspace(0.02, 4, 9), scipy.stats.invgauss(0.5)
    sol = from_point(textbook(a0=0.5, q0=1), 0, ts, walls(-30.0, -3.0, 1.0, -1.5))
    np.testing.assert_allclose(sol.exit_rate[1:, 1], exact.pdf(ts), rtol=2e-3)
    np.testing.assert_allclose(sol.absorbed[1:, 1], exact.cdf(ts), atol=1e-5)
    np.testing.assert_allclose(sol.current(1 - 1.5 * ts[4])[5], exact.pdf(ts[4]), rtol=1e-4)


def test_reflecting_walls_sweep_the_mass_along():
    sol = from_point(textbook(q0=1), 0.5, [6], walls(0.0, 1.0, 1.0, 1.0, "reflecting"))
    y = np.linspace(0.01, 0.99, 5)
    np.testing.assert_allclose(sol.pdf(6 + y)[1], scipy.stats.truncexpon(2, scale=0.5).pdf(y), rtol=1e-5)


@pytest.mark.parametrize(
    "wall", [fp.Steps([1], [30, 0.5]), pytest.param(lambda t: jnp.where(t < 1, 30.0, 0.5), marks=pytest.mark.slow)]
)
def test_a_wall_that_jumps_inwards_takes_what_it_passes(wall):
    sol = from_point(textbook(q0=1), 0, [0.5, 1 + 1e-4], fp.Interval(-np.inf, wall, right="absorbing"))
    soon_after = 2 * scipy.stats.norm.pdf(0.5) * np.sqrt(1e-4 / (2 * np.pi))
    np.testing.assert_allclose(sol.absorbed[:, 1], [0, 0, scipy.stats.norm.sf(0.5) + soon_after], atol=2e-4)


@pytest.mark.slow
def test_a_wall_that_jumps_by_nothing_has_the_derivative_of_its_height():
    def mass(height):
        wall = fp.Interval(-np.inf, fp.Pulse(height, 0.5, np.inf, base=1), right="absorbing")
        return from_point(textbook(q0=1), 0, [1], wall).mass[1]

    assert jax.jvp(mass, (0.0,), (1.0,))[1] == pytest.approx(0.330, abs=1e-3)


def test_a_neuron_settles_to_fire_at_the_inverse_of_its_passage_time():
    sol, rest = from_point(NEURON, 0, [29, 30], FIRING), fp.stationary(NEURON, domain=FIRING)
    np.testing.assert_allclose([sol.exit_rate[-1, 1], np.diff(sol.absorbed[:, 1])[-1]], RATE, rtol=2e-6)
    np.testing.assert_allclose([sol.mass[-1], sol.cdf(1)[-1]], 1, atol=1e-12)
    np.testing.assert_allclose(fp.solve(NEURON, [0, 1], domain=FIRING).exit_rate[:, 1], RATE, rtol=1e-5)
    assert rest.mean == pytest.approx(1.2 - RATE, rel=1e-5)  # the drift makes up for the resets
    assert rest.pdf(1 - 1e-6) == pytest.approx(8e-6 * RATE, rel=1e-4)


def test_paths_are_caught_within_a_step_and_ride_on_their_wall():
    domain, n = walls(-1.5, 1.0, 1.5, -1.0), 40_000
    paths = fp.simulate(textbook(a0=1, q0=2.25), [0, 1.4], KEY, n, dt=5e-3, initial=fp.Point(0), domain=domain)
    assert np.mean(paths[:, 1] > 0.1 - 1e-12) == pytest.approx(0.713827, abs=3 * 0.45 / n**0.5)


def test_paths_are_reset():
    paths = fp.simulate(NEURON, [0, 8], KEY, 20_000, dt=1e-2 / RATE, initial=fp.Point(0), domain=FIRING)
    assert paths.max() < 1
    assert paths[:, 1].mean() == pytest.approx(1.2 - RATE, abs=0.007)


@pytest.mark.slow
def test_derivatives_reach_a_wall_and_the_reset_point():
    def decided(p):
        domain = fp.Interval(-np.inf, lambda t: p["height"] - p["speed"] * t, right="absorbing")
        return from_point(textbook(q0=1), 0, [0.7], domain, fp.FiniteVolume(600))

    def exact(height, speed):
        return scipy.stats.invgauss(1 / (height * speed), scale=height**2).cdf(0.7)

    slopes = jax.grad(lambda p: decided(p).absorbed[1, 1])(point := {"height": 1.0, "speed": 0.8})
    assert slopes["height"] == pytest.approx((exact(1.0001, 0.8) - exact(0.9999, 0.8)) / 2e-4, rel=1e-3)
    assert slopes["speed"] == pytest.approx((exact(1, 0.8001) - exact(1, 0.7999)) / 2e-4, rel=1e-3)
    # The chance of having left is one outcome among several, so it bounds the information from below.
    assert fp.fisher(decided, point)["speed", "speed"][1] > slopes["speed"] ** 2 / exact(1, 0.8)

    def firing(reset):  # the rate is 2 / (1 - reset)
        domain = fp.Interval(-np.inf, 1, right="absorbing", reset=reset)
        return from_point(textbook(a0=2, q0=1), 0, [8], domain, fp.FiniteVolume(600)).exit_rate[1, 1]

    assert jax.jvp(firing, (0.2,), (1.0,))[1] == pytest.approx(2 / 0.8**2, rel=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_point(NEURON, 0, [2], walls(-1.5, 1.0, 1.5, -1.0)), r"walls cross: at t = 1\.5"),
        (lambda: from_point(NEURON, 0, [1.5], walls(-1.5, 1.0, 1.5, -1.0, "reflecting")), "walls cross"),
        (lambda: from_point(NEURON, 2, [1], walls(-1.5, 1.0, 1.5, -1.0)), "start lies outside"),
        (lambda: from_point(NEURON, 0, [1], FIRING, fp.Spectral()), "Spectral cannot treat walls that move or reset"),
        (lambda: fp.stationary(NEURON, domain=fp.Interval(0, lambda t: 1 + jnp.sin(t))), "walls that stand still"),
        (lambda: fp.Interval(0, 1, right="absorbing", reset=1), "reset must lie between"),
        (lambda: fp.Interval(0, 1, reset=0.5), "needs a finite wall"),
    ],
)
def test_impossible_walls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
