"""Integrals along a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp
from tests.cases import ou_transition, textbook

OU, START = textbook(a1=-1, q0=1), fp.Point(1.0)


def _window(edges, x, t):
    return jnp.where((x > edges[0]) & (x < edges[1]), 1.0, 0.0)


def time_within(lo, hi, model=OU, initial=START, ts=(0, 0.5, 3), **options):
    return fp.solve(model, ts, initial=initial, accumulate=Partial(_window, jnp.array([lo, hi])), **options).accumulated


def over_time(f, *ends):
    return scipy.integrate.quad(lambda t: f(ou_transition(1, 0, 1, 1, t), t), *ends, epsabs=0, limit=200)[0]


@pytest.mark.parametrize(("lo", "hi"), [(0.3, np.inf), (1.0, 5.0), (0.2, 0.2 + 1e-6)])
def test_an_occupation_time_needs_no_dense_output_even_in_a_window_within_one_cell(lo, hi):
    exact = [over_time(lambda law, t: law.cdf(hi) - law.cdf(lo), 0, end) for end in (0.5, 3)]
    np.testing.assert_allclose(time_within(lo, hi), [0, *exact], rtol=1e-4)


def test_the_integral_of_the_survivors_is_the_mean_exit_time():
    walls = fp.Interval(-1, 2, "absorbing", "absorbing")
    sums = time_within(-np.inf, np.inf, textbook(q0=1), ts=[0, 1, 1000], domain=walls)
    assert sums[-1] == pytest.approx(2 * 1, rel=1e-5)


@pytest.mark.slow
def test_an_occupation_time_has_the_derivative_in_its_threshold():
    assert jax.grad(lambda c: time_within(c, 9.0)[-1])(0.3) == pytest.approx(
        -over_time(lambda law, t: law.pdf(0.3), 0, 3), rel=1e-4
    )


@pytest.mark.slow
def test_brief_and_fast_features_of_the_integrand_are_followed():
    def f(x, t):
        return x * (jnp.where(jnp.abs(t - 1.37) < 1e-3, 500.0, 0.0) + 100 * jnp.exp(-(((t - 2) / 0.003) ** 2)))

    exact = 1000 * np.exp(-1.37) * np.sinh(1e-3) + 0.3 * np.sqrt(np.pi) * np.exp(-2 + 0.003**2 / 4)
    assert fp.solve(OU, [0, 3], initial=START, accumulate=f).accumulated[1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_x_is_the_true_place_between_walls_that_move():
    """Seen from walls that keep pace with the drift, the density is uniform."""
    walls = fp.Interval(lambda t: 2 * t, lambda t: 1 + 2 * t)
    sol = fp.solve(textbook(a0=2, q0=1), [0, 1], initial=fp.Uniform(0, 1), domain=walls, accumulate=lambda x, t: x)
    assert sol.accumulated[1] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.slow
def test_an_integral_that_rests_on_a_tail_beyond_the_grid_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="rests on a tail"):
        assert not fp.solve(OU, [0, 0.5, 3], initial=START, accumulate=lambda x, t: jnp.exp(x**2 * 1.2)).ok


@pytest.mark.parametrize(
    ("method", "f", "message"),
    [
        (fp.Spectral(), lambda x, t: x, "Spectral cannot accumulate. Use FiniteVolume"),
        (None, lambda x: x, r"Expected a function accumulate\(x, t\)"),
    ],
)
def test_what_cannot_be_accumulated_is_refused(method, f, message):
    with pytest.raises(ValueError, match=message):
        fp.solve(OU, [0, 1], method, accumulate=f)
