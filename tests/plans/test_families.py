"""Plans for every kind of end, start and signal. Each is tried on a member that is none of its examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import fpejax as fp
from tests.cases import cir_transition, l1_from, log_exit_rate, ou_transition

pytestmark = pytest.mark.slow
TS = np.array([0, 0.5, 1.0])


def value_and_slope(run, examples, answer, at):
    """`answer` of the planned run at a member, and its derivative, both compiled."""
    method = fp.plan(run, np.array(examples))

    def f(p):
        solution = run(p, method)
        return answer(solution), solution

    (value, solution), slope = jax.jit(jax.value_and_grad(f, has_aux=True))(at)
    assert solution.ok, solution.message
    return value, slope, solution


def test_a_singular_end_may_move_with_a_parameter():
    def run(end, method):
        model = fp.SDE(lambda x, t: 0.3 - (x - end), lambda x, t: jnp.sqrt(x - end))
        return fp.solve(model, TS, method, initial=fp.Point(1.0))

    def exact(end):
        return cir_transition(1, 0.3, 1, 1 - end, 1).cdf(0.5 - end)

    value, slope, solution = value_and_slope(run, [-0.2, 0.3], lambda s: s.cdf(0.5)[-1], 0.17)
    assert value == pytest.approx(exact(0.17), abs=2e-4)
    assert slope == pytest.approx((exact(0.17001) - exact(0.16999)) / 2e-5, rel=3e-3)
    assert solution.mean[-1] == pytest.approx(0.47 + 0.53 / np.e, rel=2e-4)


def test_an_end_that_one_member_never_nears_may_lie_within_the_mass_of_another():
    def run(end, method):
        model = fp.SDE(lambda x, t: 1 - (x - end), lambda x, t: 0.4 * jnp.sqrt(x - end))
        return fp.solve(model, TS, method, initial=fp.Point(end + 1))

    final = run(1.3, fp.plan(run, [0.0, 3.0])).density[-1]
    assert l1_from(lambda y: final.pdf(y + 1.3), cir_transition(1, 1, 0.4, 1, 1)) < 2e-4


def test_the_power_at_a_singular_end_may_change_with_a_parameter():
    def run(sigma, method):
        return fp.solve(fp.CIR(1.0, 0.5, sigma), TS, method, initial=fp.Point(1.0))

    solution = run(1.7, fp.plan(run, [0.7, 2.0]))
    assert l1_from(solution.density[-1].pdf, cir_transition(1, 0.5, 1.7, 1, 1)) < 2e-4


def test_walls_may_move_with_a_parameter_and_exit_rates_hold():
    def run(wall, method):
        model, domain = fp.SDE(lambda x, t: 1.0, lambda x, t: 1.0), fp.Interval(-1, wall, "absorbing", "absorbing")
        return fp.solve(model, TS, method, initial=fp.Point(0.0), domain=domain)

    def exact(wall):
        return log_exit_rate(wall + 1, wall, [1.0])[0]

    value, slope, _ = value_and_slope(run, [0.6, 1.5], lambda s: jnp.log(s.exit_rate[-1, 1]), 0.9)
    assert value == pytest.approx(exact(0.9), abs=2e-3)
    assert slope == pytest.approx((exact(0.90001) - exact(0.89999)) / 2e-5, rel=3e-3)


def test_a_wall_may_move_in_time():
    def run(speed, method):
        domain = fp.Interval(-np.inf, lambda t: 1 - speed * t, right="absorbing")
        return fp.solve(fp.SDE(lambda x, t: 0.0, lambda x, t: 1.0), TS, method, initial=fp.Point(0.0), domain=domain)

    solution, time = run(1.3, fp.plan(run, [0.5, 2.0])), scipy.stats.invgauss(1 / 1.3)
    np.testing.assert_allclose(solution.absorbed[:, 1], time.cdf(TS), atol=3e-4)
    np.testing.assert_allclose(solution.exit_rate[1:, 1], time.pdf(TS[1:]), rtol=3e-3)


def test_a_reset_at_rest_fires_at_the_known_rate():
    def run(push, method):
        domain = fp.Interval(-np.inf, 1.0, right="absorbing", reset=0.0)
        return fp.solve(fp.SDE(lambda x, t: push, lambda x, t: 1.0), TS, method, domain=domain)

    solution = run(2.3, fp.plan(run, [1.5, 3.0]))
    np.testing.assert_allclose(solution.exit_rate[:, 1], 2.3, rtol=1e-3)
    np.testing.assert_allclose(solution.mean, 0.5 - 0.5 / 2.3, atol=2e-4)


def test_a_ring_starts_at_rest_and_stays_there():
    def run(pull, method):
        return fp.solve(
            fp.SDE(lambda x, t: -pull * jnp.sin(x), lambda x, t: 1.0), TS, method, domain=fp.Ring(-3, 2 * np.pi - 3)
        )

    def exact(pull):
        return scipy.stats.vonmises(2 * pull).pdf(0.4)

    value, slope, _ = value_and_slope(run, [0.3, 2.0], lambda s: s.pdf(0.4)[-1], 1.4)
    assert value == pytest.approx(exact(1.4), rel=3e-4)
    assert slope == pytest.approx((exact(1.40001) - exact(1.39999)) / 2e-5, rel=3e-3)


def test_a_narrow_peak_may_start_anywhere_between_the_examples():
    def run(x0, method):
        return fp.solve(fp.OrnsteinUhlenbeck(0.2, 0.0, 0.2), TS, method, initial=fp.Point(x0))

    method = fp.plan(run, [-3.0, 3.0])
    for x0 in (-2.3, -1.1, 0.7, 1.9):
        assert l1_from(run(x0, method).density[1].pdf, ou_transition(0.2, 0, 0.2, x0, 0.5)) < 2e-4


def test_a_cycle_under_a_sine_is_found_on_the_plan():
    def run(rate, method):
        model = fp.OrnsteinUhlenbeck(rate, fp.Sine(1.0, 2 * np.pi), 1.0)
        return fp.solve(model, [0, 2, 4], method, initial=fp.Periodic(2 * np.pi))

    def exact(rate):
        return (rate * jnp.exp(4j) / (rate + 1j)).imag

    value, slope, _ = value_and_slope(run, [0.5, 2.0], lambda s: s.mean[-1], 0.8)
    assert (value, slope) == pytest.approx(np.array(jax.value_and_grad(exact)(0.8)), abs=3e-4)


def test_a_population_follows_its_own_mean():
    def run(pull, method):
        model = fp.MeanField(fp.OrnsteinUhlenbeck(1.0, 0.0, 1.0), lambda x, m, t: pull * (m - x))
        return fp.solve(model, TS, method, initial=fp.Point(1.0))

    solution = run(1.5, fp.plan(run, [0.5, 2.0]))
    np.testing.assert_allclose([solution.mean, solution.variance], [np.exp(-TS), -np.expm1(-5 * TS) / 5], atol=2e-4)


def test_a_heavy_tail_keeps_its_variance():
    def run(alpha, method):
        return fp.solve(fp.ModelA(1.0, alpha, 0.5), TS, method)

    np.testing.assert_allclose(run(0.85, fp.plan(run, [0.3, 0.9])).variance, 0.125 / (1 - 0.85**2), rtol=2e-3)


def test_a_deeper_well_beyond_the_grid_is_flagged():
    def run(tilt, method):
        return fp.solve(fp.SDE(lambda x, t: x - x**3 + tilt, lambda x, t: 0.12), TS, method)

    method = fp.plan(run, [0.3, 0.35])
    with pytest.warns(fp.AccuracyWarning, match="does not fit on the grid"):
        run(-0.05, method)


def test_examples_that_no_one_grid_serves_are_named():
    def run(p, method):
        return fp.solve(
            fp.SDE(lambda x, t: 1 - x, lambda x, t: jnp.sqrt(p * x + (1 - p))), TS, method, initial=fp.Point(0.5)
        )

    with pytest.raises(ValueError, match=r"No one grid .* serves example 0, 0\.0,"):
        fp.plan(run, [0.0, 1.0])


def test_a_range_of_four_decades_is_served_and_a_narrower_peak_beyond_it_is_flagged():
    def run(p, method):
        return fp.solve(fp.OrnsteinUhlenbeck(p[0], 0.0, p[1]), [0, 0.1, 0.5, 1, 2], method, initial=fp.Point(1.0))

    method = fp.plan(run, np.array([[0.01, 0.3], [0.01, 3], [100, 0.3], [100, 3]]))
    for rate in (0.1, 2.0, 5.0, 10.0, 30.0):
        assert l1_from(run([rate, 0.3], method).density[2].pdf, ou_transition(rate, 0, 0.3, 1, 0.5)) < 2e-4
    with pytest.warns(fp.AccuracyWarning, match="has not resolved the density"):
        run([1e4, 0.3], method)
