import jax
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import TS, cir_transition, scenario, textbook

KEY = jax.random.key(1)


def test_paths_agree_with_the_solved_density():
    paths = np.asarray(fp.simulate(scenario("B_pulse"), TS, KEY, 5000, dt=0.005))
    assert paths.shape == (5000, 9)
    density = fp.solve(scenario("B_pulse"), TS, fp.FiniteVolume()).density
    for i in (0, 3, 6):
        assert scipy.stats.kstest(paths[:, i], lambda x, i=i: np.asarray(density[i].cdf(x))).pvalue > 0.01


def test_absorbed_paths_stay_on_their_wall_even_with_long_steps():
    ts, walls = np.linspace(0, 10, 201), fp.Interval(-1, 1, "absorbing", "absorbing")
    paths = fp.simulate(textbook(a0=1, q0=1), ts, KEY, 20_000, dt=0.05, initial=fp.Point(0), domain=walls)
    assert np.mean(paths[:, -1] == 1) == pytest.approx(1 / (1 + np.exp(-2)), abs=0.007)
    assert np.trapezoid(np.mean(np.abs(paths) < 1, axis=0), ts) == pytest.approx(np.tanh(1), abs=0.012)


def test_paths_keep_to_where_the_model_is_defined():
    paths = fp.simulate(textbook(a0=0.6, a1=-1, q1=1), [0, 1], KEY, 4000, dt=1e-3, initial=fp.Point(0.5))
    assert scipy.stats.kstest(paths[:, 1], cir_transition(1, 0.6, 1, 0.5, 1).cdf).pvalue > 0.01
    with pytest.warns(fp.AccuracyWarning, match="blew up"):
        fp.simulate(textbook(a3=-1, q0=1), [0, 1], KEY, 4000, dt=1e-3, initial=fp.Point(100))


def test_a_step_above_the_relaxation_time_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="dt = 0.001 is too long"):
        fp.simulate(textbook(a1=-1500, q0=1), [0, 1], KEY, 4000, dt=1e-3, initial=fp.Point(0))


def test_reflecting_walls_and_rings_keep_the_paths():
    inside = fp.simulate(
        textbook(a1=-1, q0=2), [0, 2], KEY, 4000, dt=1e-3, initial=fp.Point(1), domain=fp.Interval(-1, 1)
    )
    assert scipy.stats.kstest(inside[:, 1], scipy.stats.truncnorm(-1, 1).cdf).pvalue > 0.01
    around = fp.simulate(
        textbook(a0=3, q0=2), [0, 2], KEY, 4000, dt=0.1, initial=fp.Gaussian(0, 1), domain=fp.Ring(0, 1)
    )
    assert scipy.stats.kstest(around[:, 1], "uniform").pvalue > 0.01


def test_paths_can_be_differentiated():
    def end(x0):
        return fp.simulate(fp.ModelA(1, 0, 1), np.array([0, 1]), KEY, 8, dt=0.1, initial=fp.Point(x0))[:, 1].mean()

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(end)))(np.arange(2.0)), 0.9**10, rtol=1e-12)
