"""The backward equation, against the formulas for options and against the forward run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import fpejax as fp
from tests.cases import differences, textbook

BARRIER = fp.Interval(90, np.inf, left="absorbing")


def stock(sigma=0.25):
    return fp.Killed(textbook(a1=0.05, q2=sigma**2), 0.05)


def call(x):
    return jnp.maximum(x - 100, 0)


def down_and_out(x, sigma=0.25, t=1.0):
    def plain(x):
        z = (np.log(x / 100) + 0.05 * t) / (sigma * t**0.5) + sigma * t**0.5 / 2
        return x * ndtr(z) - 100 * np.exp(-0.05 * t) * ndtr(z - sigma * t**0.5)

    return plain(x) - (x / 90) ** (1 - 0.1 / sigma**2) * plain(90**2 / x)


def test_a_barrier_option_has_its_price_at_every_start_and_time():
    x = np.array([[80, 91], [100, 140]])
    result = fp.backward(stock(), call, [0, 0.9, 1], x, domain=BARRIER)
    exact = [np.where(x > 90, down_and_out(x, t=t), 0) for t in (1.0, 0.1)]
    np.testing.assert_allclose(result.value, [*exact, call(x)], rtol=1e-5)
    np.testing.assert_allclose(result.value[0, 1, 0], 9.11122, rtol=1e-6)


def test_a_start_on_or_beyond_an_absorbing_wall_is_worth_nothing():
    result = fp.backward(stock(), lambda x: 1 + call(x), [0, 0.9, 1], np.array([[1, 80], [89, 90]]), domain=BARRIER)
    assert result.ok and not result.value.any()


def test_a_step_in_the_payoff_is_placed_exactly():
    x = np.array([[95, 99.9], [100, 140]])
    result = fp.backward(stock(), lambda x: 1.0 * (x > 100), [0, 0.9, 1], x)
    exact = [np.exp(-0.05 * t) * ndtr((np.log(x / 100) + 0.01875 * t) / (0.25 * t**0.5)) for t in (1.0, 0.1)]
    np.testing.assert_allclose(result.value[:2], exact, rtol=1e-5)


@pytest.mark.slow
def test_delta_and_vega_are_those_of_the_formula():
    p = np.array([100, 0.25])
    slopes = jax.grad(lambda p: fp.backward(stock(p[1]), call, [0, 1], p[0], domain=BARRIER).value[0])(p)
    np.testing.assert_allclose(slopes, differences(lambda p: down_and_out(*p), p), rtol=1e-4)


@pytest.mark.slow
def test_it_agrees_with_the_forward_run_when_every_term_is_present():
    model = fp.Killed(fp.Jumps(textbook(a1=-1.0, q0=0.5), 1.0, to=fp.Point(0.7)), lambda x, t: 0.2 * x * x)
    walls = fp.Interval(-1.0, 1.0, fp.Porous(1.0), "absorbing", reset=0.0, refractory=0.2)
    sol = fp.solve(model, [0, 2], initial=fp.Point(0.1), domain=walls)
    np.testing.assert_allclose(sol.mass + sol.killed + sol.waiting, 1, rtol=1e-12)
    value = fp.backward(model, jnp.cos, [0, 2], 0.1, domain=walls).value[0]
    np.testing.assert_allclose(value, sol.expect(jnp.cos)[1] * sol.mass[1], rtol=1e-5)


def test_a_method_that_follows_one_density_is_refused():
    with pytest.raises(ValueError, match="Use FiniteVolume"):
        fp.backward(stock(), call, [0, 1], 100.0, fp.Spectral())
