"""Exit rates, late and early, and times too long for floating point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from bench.replay import as_cuda
from tests.cases import cir_transition, from_point, log_exit_rate, textbook

METHODS = pytest.mark.parametrize("method", [fp.FiniteVolume(), fp.Spectral()], ids=repr)
BELOW_ONE = fp.Interval(-np.inf, 1, right="absorbing")


@METHODS
@pytest.mark.parametrize(
    ("width", "x0", "times"),
    [(0.8, 0.4, [5]), (0.6, 0.3, [5, 7.1]), (1.5, 0.6, [0.0155, 5]), (1.5, 0.6, np.geomspace(0.01, 10, 10))],
)
def test_the_current_at_a_wall_keeps_its_relative_accuracy(method, width, x0, times):
    sol = from_point(textbook(a0=1, q0=1), x0, times, fp.Interval(0, width, "absorbing", "absorbing"), method)
    exact, (left, right) = log_exit_rate(width, width - x0, times), np.asarray(sol.current([0, width]))[1:].T
    assert (left < 0).all() and (right > 0).all()
    above_floor = (exact > -21) | (np.array(times) > 1)
    np.testing.assert_allclose(np.log(right)[above_floor], exact[above_floor], atol=0.02)
    np.testing.assert_array_equal(right, np.asarray(sol.exit_rate)[1:, 1])


@METHODS
def test_in_the_very_long_run_all_has_left(method):
    sol = from_point(textbook(a1=1, a3=-1, q0=0.1), -1, [1e10], BELOW_ONE, method)
    assert sol.ok and sol.mass[1] == 0
    assert sol.absorbed[1, 1] == pytest.approx(1, abs=1e-10)


def test_a_variance_beyond_the_grid_is_flagged_and_one_within_it_is_right():
    model = textbook(a1=0.05, q2=1)
    assert from_point(model, 100, [10]).variance[1] == pytest.approx(1e4 * np.e * np.expm1(10), rel=2e-3)
    with pytest.warns(fp.AccuracyWarning, match="variance rests on a tail"):
        assert from_point(model, 100, [30]).variance[1] == pytest.approx(2.146e18, rel=0.05)


def test_an_exit_rate_that_is_not_resolved_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="not resolved the exit rate"):
        from_point(textbook(a0=90, q0=1), -90, [0.94], BELOW_ONE)


@pytest.mark.parametrize("run", [lambda f: f, pytest.param(as_cuda, marks=pytest.mark.slow)], ids=["direct", "cuda"])
def test_a_time_beyond_float32_is_infinite(run):
    def mean_time(x0):
        return fp.first_passage(textbook(a1=1, a3=-1, q0=0.0025), x0, fp.Interval(-2, 1, right="absorbing")).mean_time

    assert mean_time(0.5) == pytest.approx(1.204e48, rel=1e-3)
    with jax.enable_x64(False):
        assert run(mean_time)(0.5) == np.inf


def test_passage_times_from_a_half_line():
    washboard = fp.SDE(lambda x, t: 0.5 + jnp.sin(x), lambda x, t: 1)
    result = fp.first_passage(washboard, 0, fp.Interval(-np.inf, 2 * np.pi, right="absorbing"))
    assert result.mean_time == pytest.approx(35.782581, rel=1e-7)
    result = fp.first_passage(fp.OrnsteinUhlenbeck(0.1, 30, 0.1**0.5), 0, fp.Interval(-np.inf, 15, right="absorbing"))
    assert result.mean_time == pytest.approx(6.9231729, rel=1e-7)


@pytest.mark.slow
def test_the_branches_for_a_gpu_solve_the_hard_cases_alike():
    @as_cuda
    def run(model, x0, t, lo, hi):
        domain = fp.Interval(lo, hi, "absorbing", "absorbing")
        sol = fp.solve(model, jnp.stack([0, t]), fp.FiniteVolume(1000), initial=fp.Point(x0), domain=domain)
        return sol.exit_rate[1, 1], sol.cdf(1e-4)[1], sol.ok

    rate, _, ok = run(textbook(a0=1, q0=1), 0.3, 1.5, 0.0, 0.6)
    assert ok and np.log(rate) == pytest.approx(log_exit_rate(0.6, 0.3, [1.5])[0], abs=0.02)
    _, below, ok = run(textbook(a0=0.02, a1=-0.5, q1=4), 0.04, 1.0, -1.0, 1e3)
    assert ok and below == pytest.approx(cir_transition(0.5, 0.04, 2, 0.04, 1).cdf(1e-4), abs=1e-4)


@pytest.mark.parametrize(("x0", "width"), [(1e-3, 1), (1e-5, 1), (1e-2, 30), (1 - 1e-4, 1)])
def test_a_start_very_near_one_wall_still_reaches_the_other(x0, width):
    sol = from_point(textbook(a0=1, q0=1), x0, [0.7 * width], fp.Interval(0, width, "absorbing", "absorbing"))
    assert np.log(sol.exit_rate[1, 1]) == pytest.approx(log_exit_rate(width, width - x0, [0.7 * width])[0], abs=1e-4)


def test_an_average_that_rests_on_the_rim_of_the_grid_is_flagged():
    relaxed = from_point(textbook(a1=-1, q0=2), 0, [30]).density[1]
    assert relaxed.expect(lambda x: jnp.exp(6.0 * x)) == pytest.approx(np.exp(18), rel=1e-3)
    with pytest.warns(fp.AccuracyWarning, match="rests on a tail beyond the grid"):
        relaxed.expect(lambda x: jnp.exp(10.0 * x))
    averages = jax.vmap(lambda k: relaxed.expect(lambda x: jnp.exp(k * x)))(np.array([1.0, -10.0]))
    np.testing.assert_allclose(averages, [np.exp(0.5), np.nan], rtol=1e-5)
    at_rest = fp.stationary(textbook(a1=-1, q0=2))
    assert at_rest.expect(lambda x: jnp.exp(10.0 * x)) == pytest.approx(np.exp(50), rel=2e-3)


def test_so_is_one_that_rests_on_a_faint_tail_but_not_one_over_a_power_law():
    grown = from_point(textbook(q2=1), 1, [1])
    assert grown.expect(lambda x: x**4.0)[1] == pytest.approx(np.exp(6), rel=1e-3)
    with pytest.warns(fp.AccuracyWarning, match="too faint"):
        grown.expect(lambda x: x**8.0)
    np.testing.assert_allclose(fp.solve(textbook(a1=-0.6, q0=1, q2=1), [0, 1]).expect(jnp.square), 5, rtol=1e-4)


def washboard():
    return fp.SDE(lambda x, t: 2 + 2 * np.pi * jnp.sin(2 * np.pi * x), lambda x, t: 0.1**0.5)


def test_the_current_round_a_ring_at_rest_is_the_same_everywhere():
    sol = fp.solve(washboard(), [0, 30], domain=fp.Ring(0, 1))
    np.testing.assert_allclose(sol.current([0.1, 0.5, 0.6, 7.5]), 1.5641e-9, rtol=1e-4)
    settling = np.asarray(from_point(washboard(), 0.3, [0.02, 30], fp.Ring(0, 1)).current([0.1, 0.45, 0.6]))
    assert settling[1, 1] > 1
    np.testing.assert_allclose(settling[2], 1.5641e-9, rtol=1e-4)


@pytest.mark.slow
def test_its_derivative_is_that_of_the_rest_or_of_the_way_there():
    def current(tilt):
        model = fp.SDE(lambda x, t: tilt * (1 + jnp.sin(2 * np.pi * x)), lambda x, t: 1.0)
        sol = fp.solve(model, [0, 0.05, 5], fp.FiniteVolume(400), initial=lambda x: 1 + 0 * x, domain=fp.Ring(0, 1))
        return sol.current(0.25)

    response = 1 + np.exp(-2 * np.pi**2 * np.array([0, 0.05, 5]))
    np.testing.assert_allclose(jax.jacfwd(current)(0.0), response, rtol=5e-3)


@pytest.mark.slow
def test_snapshots_far_beyond_the_bulk_have_their_density():
    def result(t, samples):
        return fp.log_likelihood(fp.OrnsteinUhlenbeck(1, 0, 2**0.5), fp.Snapshots([t], [samples], initial=fp.Point(0)))

    for t, samples in [(30, [0, 1, 9.5, 14]), (30, [-25, 0, 1, 8.9]), (1, [-13, 0, 9.5, 14])]:
        exact = scipy.stats.norm.logpdf(samples, scale=np.sqrt(-np.expm1(-2 * t)))
        np.testing.assert_allclose(result(t, samples).terms[0], exact, atol=0.01)
    for wild in (27, 1e6):
        with pytest.warns(fp.AccuracyWarning, match="so far into a tail"):
            assert result(1, [0, 1, 2, wild]).terms[0, 0] == pytest.approx(-0.84623, abs=1e-4)
