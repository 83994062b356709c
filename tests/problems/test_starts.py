"""Starts that are near a wall, narrow or not smooth, and the derivatives in their places."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from tests.cases import from_point, ou_transition, textbook

TRAP = textbook(a1=-1, q0=1)


def test_the_uniform_density_is_scipys():
    density, exact, x = fp.Uniform(1, 3), scipy.stats.uniform(1, 2), np.array([-np.inf, 0, 1, 1.5, 3, 4])
    np.testing.assert_allclose([density.pdf(x), density.cdf(x)], [exact.pdf(x), exact.cdf(x)])
    found = density.mean, density.variance, density.entropy(), density.quantile(0.3), density.expect(lambda x: x**3)
    np.testing.assert_allclose(found, [exact.mean(), exact.var(), exact.entropy(), exact.ppf(0.3), exact.moment(3)])
    with pytest.raises(ValueError, match="Uniform needs lo < hi; got lo = 2 and hi = 2"):
        fp.Uniform(2, 2)


@pytest.mark.parametrize(("lo", "hi"), [(0.1, 0.9), (0.3, 0.3001), (-5, 9)])
def test_a_uniform_start_is_the_average_of_its_points(lo, hi):
    exact = scipy.integrate.quad(lambda x0: ou_transition(1, 0, 1, x0, 0.5).pdf(0.4), lo, hi)[0] / (hi - lo)
    assert fp.solve(TRAP, [0, 0.5], initial=fp.Uniform(lo, hi)).pdf(0.4)[1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_the_first_density_has_its_derivative_in_the_edge_of_a_uniform_start():
    def first(hi):
        sol = fp.solve(TRAP, [0, 0.5], initial=fp.Uniform(0.2, hi))
        return sol.pdf(0.6)[0], sol.cdf(0.6)[0]

    np.testing.assert_allclose(jax.jacfwd(first)(1.0), [-1 / 0.8**2, -0.4 / 0.8**2], rtol=1e-3)


def test_a_start_beside_one_wall_still_reaches_the_other():
    sol = from_point(textbook(a0=2, q0=1), 1e-3, [0.7], fp.Interval(0, 1, "absorbing", "absorbing"))
    np.testing.assert_allclose([sol.absorbed[1, 1], sol.exit_rate[1, 1]], [3.9847e-3, 5.672e-4], rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0.3, 0.0, -1.0])
def test_the_second_derivative_in_the_place_of_a_point_is_right(x0):
    found = jax.jacfwd(jax.jacfwd(lambda x0: from_point(TRAP, x0, [0.5]).pdf(0.4)[1]))(x0)
    exact = np.diff(ou_transition(1, 0, 1, x0 + np.array([-1e-4, 0, 1e-4]), 0.5).pdf(0.4), 2) / 1e-8
    assert found == pytest.approx(exact[0], rel=2e-3)
