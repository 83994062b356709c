"""Entropy production and the information rate."""

import jax
import numpy as np
import pytest

import fpejax as fp
from tests.cases import cir_transition, differences, from_point, textbook

TIMES = np.array([1e-3, 0.1, 1.0, 3.0])


def of_gaussian(sigma, x0, t):
    """The two rates of the OU process of rate one."""
    variance = -(sigma**2) * np.expm1(-2 * t) / 2
    in_mean, in_width = (x0 * np.exp(-t)) ** 2, sigma**4 * np.exp(-4 * t) / (4 * variance)
    return np.array([2 * (in_mean + in_width) / sigma**2, (in_mean + 2 * in_width) / variance])


@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-9, 1e6)])
def test_a_gaussian_has_the_exact_rates(length, time):
    sol = from_point(textbook(a1=-1, q0=0.25, length=length, time=time), 2 * length, TIMES * time)
    rates = np.array([sol.entropy_production * time, sol.information_rate * time**2])
    np.testing.assert_allclose(rates[:, 1:], of_gaussian(0.5, 2, TIMES), rtol=2e-4)
    assert np.isinf(rates[:, 0]).all()


def test_a_singular_end_has_the_rate_of_the_exact_density_and_rest_has_none():
    sol, law = from_point(textbook(a0=0.3, a1=-1, q1=1), 0.5, [1, 60]), lambda t: cir_transition(1, 0.3, 1, 0.5, t)
    exact = law(1).expect(lambda x: ((law(1.0001).logpdf(x) - law(0.9999).logpdf(x)) / 2e-4) ** 2, ub=30)
    np.testing.assert_allclose(sol.information_rate[1:], [exact, 0], rtol=1e-4, atol=1e-9)
    assert sol.entropy_production[-1] == pytest.approx(0, abs=1e-9)


def test_an_absorbing_wall_produces_endless_entropy_and_the_survivors_decay_at_the_slowest_rate():
    sol = from_point(textbook(q0=1), 0.5, [1, 5], fp.Interval(0, 1, "absorbing", "absorbing"))
    decay = np.pi**2 / 2
    np.testing.assert_allclose(sol.information_rate[1:], decay**2 * 4 / np.pi * np.exp(-decay * sol.ts[1:]), rtol=1e-4)
    assert np.isinf(sol.entropy_production).all()


@pytest.mark.slow
def test_a_current_round_a_ring_dissipates_the_work_of_its_force():
    sol = fp.solve(textbook(a0=1.5, q0=0.5), [0, 1], domain=fp.Ring(0, 2))
    np.testing.assert_allclose(sol.entropy_production, 2 * 1.5**2 / 0.5, rtol=1e-6)
    np.testing.assert_allclose(sol.information_rate, 0, atol=1e-9)


@pytest.mark.slow
def test_the_rates_have_the_exact_derivatives():
    def rates(p):
        sol = from_point(textbook(a1=-1, q0=p[0] ** 2), p[1], TIMES[1:])
        return sol.entropy_production[2] + sol.information_rate[2]

    point = np.array([0.5, 2.0])
    exact = differences(lambda p: of_gaussian(*p, TIMES[2]).sum(), point)
    np.testing.assert_allclose(jax.grad(rates)(point), exact, rtol=1e-3)


def test_a_method_that_cannot_give_a_rate_says_which_can():
    with pytest.raises(ValueError, match=r"Moments.*cannot give the entropy_production. Use FiniteVolume"):
        _ = fp.solve(fp.ModelA(1, 0.5, 0.5), [0, 1], fp.Moments()).entropy_production
