"""Exit rates, late and early, and times too long for floating point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
