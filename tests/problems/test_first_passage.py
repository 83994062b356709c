import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import fpejax as fp
from tests.cases import textbook

BOTH = {"left": "absorbing", "right": "absorbing"}
ABOVE = fp.Interval(-np.inf, 1, right="absorbing")


def values(result):
    return [result.mean_time, result.variance, result.p_left, result.p_right]


@pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-9, 1e-6)])
def test_a_drifting_brownian_motion_between_two_walls(length, time):
    result = fp.first_passage(textbook(a0=1, q0=1, length=length, time=time), 0, fp.Interval(-length, length, **BOTH))
    right = 1 / (1 + np.exp(-2))
    np.testing.assert_allclose(
        values(result), [time * np.tanh(1), time**2 * (np.tanh(1) - np.cosh(1) ** -2), 1 - right, right], 1e-9
    )


@pytest.mark.parametrize("x0", [-1, -0.999999, 0.3, 1])
def test_a_start_may_be_near_a_wall_or_on_it(x0):
    result = fp.first_passage(textbook(q0=1), x0, fp.Interval(-1, 1, **BOTH))
    np.testing.assert_allclose(values(result), [1 - x0**2, 2 * (1 - x0**4) / 3, (1 - x0) / 2, (1 + x0) / 2], 1e-7)


@pytest.mark.parametrize(
    ("drift", "exact"), [(2, [0.5, 0.125, 0, 1]), (0, [np.inf, np.inf, 0, 1]), (-0.5, [np.inf, np.inf, 0, np.exp(-1)])]
)
def test_on_a_half_line_the_wall_may_never_be_met(drift, exact):
    np.testing.assert_allclose(values(fp.first_passage(textbook(a0=drift, q0=1), 0, ABOVE)), exact, 1e-6)


def test_brownian_motion_meets_a_wall_at_zero_surely_but_not_on_average():
    result = fp.first_passage(textbook(q0=1), 0.5, fp.Interval(0, np.inf, left="absorbing"))
    np.testing.assert_allclose(values(result), [np.inf, np.inf, 1, 0], 1e-6)


@pytest.mark.parametrize("noise", [1, 0.02])
def test_a_rare_escape_keeps_its_relative_accuracy(noise):
    exact = np.sqrt(np.pi) * scipy.integrate.quad(lambda u: scipy.special.erfcx(-u), 0, noise**-0.5)[0]
    assert fp.first_passage(textbook(a1=-1, q0=noise), 0, ABOVE).mean_time == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(("growth", "time", "chance"), [(1.5, np.log(2), 1), (0, np.inf, 0.5)])
def test_a_geometric_motion_may_sink_towards_zero_for_ever(growth, time, chance):
    result = fp.first_passage(textbook(a1=growth, q2=1), 0.5, ABOVE)
    np.testing.assert_allclose([result.mean_time, result.p_right], [time, chance], 1e-5)


def test_gradients_reach_the_start_the_wall_and_the_noise():
    def mean_time(p):
        return fp.first_passage(textbook(q0=p[2]), p[0], fp.Interval(0, p[1], right="absorbing")).mean_time

    x0, wall, q = point = np.array([0.4, 1.5, 2.0])  # the mean time is (wall² - x0²) / q
    np.testing.assert_allclose(
        jax.jit(jax.grad(mean_time))(point), [-2 * x0 / q, 2 * wall / q, (x0**2 - wall**2) / q**2], 1e-7
    )


@pytest.mark.parametrize(
    ("model", "x0", "domain", "message"),
    [
        (textbook(q0=1), 0, fp.Interval(-1, 1), "needs an absorbing wall"),
        (textbook(q0=1), 2, ABOVE, "x0 must lie between"),
        (fp.ModelA(1, 0, 1, fp.Sine(1, 1)), 0, ABOVE, "does not change in time"),
    ],
)
def test_impossible_questions_are_refused(model, x0, domain, message):
    with pytest.raises(ValueError, match=message):
        fp.first_passage(model, x0, domain)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_process_that_explodes_reaches_an_absorbing_end_at_infinity(side):
    push = 1.0 if side == "right" else -1.0
    model = fp.SDE(lambda x, t: push * x**2, lambda x, t: 2**0.5)
    result = fp.first_passage(model, 0, fp.Interval(-np.inf, np.inf, **{side: "absorbing"}))
    np.testing.assert_allclose([result.mean_time, getattr(result, f"p_{side}")], [3.31737, 1], rtol=2e-6)


def test_it_may_explode_at_either_end():
    result = fp.first_passage(textbook(a3=1, q0=2), 0.3, fp.Interval(-np.inf, np.inf, **BOTH))
    below, whole = (scipy.integrate.quad(lambda x: np.exp(-(x**4) / 4), -9, end)[0] for end in (0.3, 9))
    np.testing.assert_allclose([result.p_left, result.p_right], [1 - below / whole, below / whole], rtol=1e-6)
    assert np.isfinite(result.mean_time)


@pytest.mark.parametrize("drift", [{}, {"a0": 1}, {"a1": 1}, {"a1": -1}, {"a3": -1}], ids=str)
def test_one_that_does_not_explode_never_gets_there(drift):
    result = fp.first_passage(textbook(q0=2, **drift), 0, fp.Interval(-np.inf, np.inf, **BOTH))
    assert values(result) == [np.inf, np.inf, 0, 0]


@pytest.mark.slow
def test_the_derivatives_follow_a_step_in_the_noise():
    def mean_time(p):
        model = fp.SDE(lambda x, t: 0.0, lambda x, t: jnp.where(x < p[0], 1.0, 2.0))
        return fp.first_passage(model, p[1], fp.Interval(0, p[2], right="absorbing")).mean_time

    def exact(p):  # ∫ from the start to the wall of ∫ 2/Q from 0
        step, x0, wall = p
        return step**2 - x0**2 + 2 * step * (wall - step) + (wall - step) ** 2 / 4

    point = np.array([0.6, 0.2, 1.5])
    np.testing.assert_allclose(jax.grad(mean_time)(point), jax.grad(exact)(point), rtol=1e-4)


@pytest.mark.parametrize(
    ("dimensions", "radius", "x0"), [(3, 1.0, 2.0), (3, 1e-9, 5e-9), (4, 1.0, 2.0), (2.5, 3.0, 4.0)]
)
def test_a_sphere_captures_a_walk_with_smoluchowskis_chance(dimensions, radius, x0):
    result = fp.first_passage(textbook(inverse=dimensions - 1, q0=2.0), x0, fp.Interval(radius, np.inf, "absorbing"))
    np.testing.assert_allclose(
        [result.p_left, result.mean_time], [(radius / x0) ** (dimensions - 2), np.inf], rtol=1e-6
    )
