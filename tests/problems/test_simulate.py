import _thread
import contextlib
import functools
import io
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from bench.questions.paths import bias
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


def test_a_drift_into_a_reflecting_wall_leaves_the_exact_layer():
    wall = fp.Interval(0, np.inf)
    paths = fp.simulate(textbook(a0=-10, q0=0.09), [0, 1], KEY, 4000, dt=0.01, initial=fp.Point(1), domain=wall)
    assert scipy.stats.kstest(paths[:, 1], scipy.stats.expon(scale=0.0045).cdf).pvalue > 0.01


def relaxed(dt, rate=1.0):
    return fp.simulate(textbook(a1=-rate, q0=2), [0, 9], KEY, 4000, dt=dt, initial=fp.Point(0))[:, 1]


@pytest.mark.parametrize("dt", [0.9, 0.3])
def test_a_biased_spread_is_flagged_with_its_size(dt):
    with pytest.warns(fp.AccuracyWarning, match="the spread is off by about") as caught:
        relaxed(dt)
    measured = float(str(caught[0].message).split("about ")[1].split()[0])
    assert measured == pytest.approx((1 - dt / 2) ** -0.5 - 1, rel=0.5)


def test_an_ordinary_step_is_not_flagged_with_noise_or_without():
    assert relaxed(0.05).var() == pytest.approx(1, abs=0.08)
    still = fp.simulate(textbook(a1=-1), [0, 1], KEY, 4000, dt=0.01, initial=fp.Point(1))
    np.testing.assert_allclose(still[:, 1], 0.99**100, rtol=1e-12)


def test_a_force_that_is_in_step_with_dt_is_flagged():
    shaken = fp.OrnsteinUhlenbeck(1.0, fp.Sine(1, period=0.04, phase=np.pi / 2), 0.3)
    with pytest.warns(fp.AccuracyWarning, match="the mean is off"):
        fp.simulate(shaken, [0, 2], KEY, 1, dt=0.04, initial=fp.Point(0))


def test_steps_that_skip_the_wells_of_a_ring_are_flagged():
    wells = fp.SDE(lambda x, t: -jnp.sin(x), lambda x, t: 2.0)
    with pytest.warns(fp.AccuracyWarning, match="too long"):
        fp.simulate(wells, [0, 100], KEY, 1000, dt=10, initial=fp.Point(0), domain=fp.Ring(-np.pi, np.pi))


@pytest.mark.slow
def test_a_batch_hears_of_a_biased_member():
    with pytest.warns(fp.AccuracyWarning, match="1 of"):
        fp.batch(lambda rate: relaxed(0.05, rate).var())(np.array([1.0, 18.0]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 31, 45, 92, 122])
def test_a_random_problem_is_right_or_flagged(seed, recwarn):
    error = bias(seed)
    assert (error > 1) == any(warning.category is fp.AccuracyWarning for warning in recwarn)


def test_a_derivative_is_refused_where_a_wall_absorbs():
    def mean(push):
        walls = fp.Interval(-0.5, 0.5, "absorbing", "absorbing")
        return fp.simulate(textbook(a0=push, q0=1), [0, 1], KEY, 8, dt=0.01, initial=fp.Point(0), domain=walls).mean()

    for transform in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(ValueError, match="no derivative where a wall absorbs"):
            transform(mean)(0.0)


@pytest.mark.slow
def test_a_derivative_passes_a_reflecting_wall():
    def mean(push):  # at rest it is -1/(2·push)
        wall = fp.Interval(0, np.inf)
        paths = fp.simulate(textbook(a0=push, q0=1), [0, 4], KEY, 20_000, dt=0.1, initial=fp.Point(0), domain=wall)
        return paths[:, 1].mean()

    assert jax.jit(jax.grad(mean))(-2.0) == pytest.approx(1 / 8, rel=0.05)


def test_float32_keeps_increments_below_its_rounding():
    with jax.enable_x64(False):
        paths = fp.simulate(fp.OrnsteinUhlenbeck(0.01, 300, 0.001), [0, 50], KEY, 200, dt=1e-3, initial=fp.Point(301))
    ends = np.asarray(paths, float)[:, 1]
    assert ends.mean() == pytest.approx(300 + np.exp(-0.5), abs=2e-3)
    assert ends.std() == pytest.approx(0.001 * (50 * -np.expm1(-1)) ** 0.5, rel=0.2)


def test_a_run_in_many_stretches_gives_every_output():
    ts = np.linspace(0, 3, 601)
    paths = fp.simulate(textbook(a1=-1), ts, KEY, 4000, dt=0.0025, initial=fp.Point(1))
    np.testing.assert_allclose(paths[-1], 0.9975 ** (2 * np.arange(601)), rtol=1e-10)


def test_a_long_run_shows_its_progress_and_can_be_interrupted(request):
    class Terminal(io.StringIO):
        def write(self, text):
            if "Paths: " in text and "Paths: " not in self.getvalue():
                _thread.interrupt_main()  # as Ctrl-C does
            return super().write(text)

    # A process that was started in the background ignores Ctrl-C.
    request.addfinalizer(functools.partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.redirect_stderr(Terminal()), pytest.raises(KeyboardInterrupt):
        relaxed(1e-5)


def test_a_pulse_within_a_function_is_met_whatever_the_step():
    kicked = fp.SDE(lambda x, t: jnp.where(jnp.abs(t - 1.305) < 0.005, 100.0, 0.0), lambda x, t: 0.0)
    np.testing.assert_allclose(fp.simulate(kicked, [0, 2], KEY, 1, dt=0.25, initial=fp.Point(0)), [[0, 1]], atol=1e-9)


def test_a_step_that_passes_over_a_smooth_kick_is_flagged():
    kicked = fp.SDE(lambda x, t: 500 * jnp.exp(-(((t - 1.305) / 1e-3) ** 2)), lambda x, t: 1.0)
    with pytest.warns(fp.AccuracyWarning, match="passes over a brief change"):
        fp.simulate(kicked, [0, 2], KEY, 1, dt=0.25, initial=fp.Point(0))


@pytest.mark.slow
def test_a_derivative_is_refused_across_a_step_in_x_and_not_across_a_kink():
    def end(force, pull):
        model = fp.SDE(lambda x, t: -pull * force(x), lambda x, t: 0.01)
        return fp.simulate(model, [0, 1], KEY, 8, dt=0.01, initial=fp.Point(2))[:, 1].mean()

    with pytest.raises(ValueError, match="jumps in x"):
        jax.grad(end, 1)(jnp.sign, 1.0)
    assert jax.grad(end, 1)(lambda x: jnp.where(x > 0, x, 0.0), 1.0) == pytest.approx(-2 / np.e, rel=0.02)


def test_a_step_in_x_is_flagged_where_it_biases_the_paths_and_only_there():
    def paths(sigma=1.0, push=0.0, width=1e9, calculus="ito", dt=1e-3):
        model = fp.SDE(
            lambda x, t: jnp.where((x > 0) & (x < width), push, 0.0),
            lambda x, t: jnp.where(x > 0, sigma, 1.0),
            calculus,
        )
        return fp.simulate(model, [0, 1], jax.random.key(0), 4000, dt=dt, initial=fp.Point(0.0))[:, 1]

    assert paths(sigma=2.0).std() == pytest.approx(2**0.5, rel=0.05)  # the variance is σ₁σ₂t
    assert np.mean(paths(push=-1e4, width=1e-7) > 0) == pytest.approx(0.5, abs=0.03)
    for settings in ({"sigma": 10.0, "dt": 0.01}, {"sigma": 30.0}, {"push": -2500.0, "width": 1e-3}):
        with pytest.warns(fp.AccuracyWarning, match="too long for the step"):
            paths(**settings)
    with pytest.raises(ValueError, match="step of Stratonovich noise"):
        paths(sigma=3.0, calculus="stratonovich")
