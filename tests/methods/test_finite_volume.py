import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import fpejax as fp
from tests.cases import SCENARIOS, TS, XS, cir_transition, l1, l1_from, ou_transition, reference, scenario, textbook

METHOD = fp.FiniteVolume()
UNITS = pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-9, 1e-6)])
EXITS = {"left": "absorbing", "right": "absorbing"}


def from_point(model, x0, times, domain=None):
    return fp.solve(model, [0.0, *times], METHOD, initial=fp.Point(x0), domain=domain)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_papers_scenarios_match_the_reference(name):
    sol, exact = fp.solve(scenario(name), TS, METHOD), reference(name, "fpe_density")
    assert np.abs(sol.pdf(XS) - exact).max() < 1e-4 * exact.max()
    np.testing.assert_allclose(sol.mass, 1, atol=1e-12)
    np.testing.assert_allclose(sol.variance, reference(name, "sigma2"), rtol=1e-3)


def test_the_error_is_of_second_order_in_the_cells():
    exact = reference("B_pulse", "fpe_density")
    runs = (fp.solve(scenario("B_pulse"), TS, method) for method in (fp.FiniteVolume(1000), METHOD))
    coarse, fine = (np.abs(sol.pdf(XS) - exact).max() for sol in runs)
    assert 1.7 < np.log(coarse / fine) / np.log(4) < 2.4


def test_the_error_is_of_second_order_in_time():
    def mean(time):  # a longer unit of time makes the fixed step shorter
        model = textbook(a1=-1, q0=1, time=time)
        return fp.solve(model, [0, time], fp.FiniteVolume(dt=0.1), initial=fp.Gaussian(1, 0.5)).mean[1]

    first, second, third = mean(1), mean(2), mean(4)
    assert np.log2((first - second) / (second - third)) == pytest.approx(2, abs=0.1)
    with pytest.warns(fp.AccuracyWarning, match="dt = 0.1 is too long"):
        mean(0.1)


LINE = {
    "brownian": ({"q0": 4}, 0.0, lambda t: scipy.stats.norm(0, 2 * np.sqrt(t))),
    "drifting": ({"a0": 5, "q0": 1}, -3.0, lambda t: scipy.stats.norm(5 * t - 3, np.sqrt(t))),
    "reverting": ({"a1": -1, "q0": 2}, 3.0, lambda t: ou_transition(1, 0, np.sqrt(2), 3, t)),
    "far from zero": ({"a0": 1e6, "a1": -1, "q0": 1}, 1e6 + 2, lambda t: ou_transition(1, 1e6, 1, 1e6 + 2, t)),
    "weak noise": ({"a1": -1, "q0": 0.01}, 2.0, lambda t: ou_transition(1, 0, 0.1, 2, t)),
    "unstable": ({"a1": 0.5, "q0": 1}, 0.5, lambda t: ou_transition(-0.5, 0, 1, 0.5, t)),
    "geometric": ({"q2": 1}, 1.0, lambda t: scipy.stats.lognorm(np.sqrt(t), scale=np.exp(-t / 2))),
    "growing": ({"a1": 0.1, "q2": 0.04}, 100.0, lambda t: scipy.stats.lognorm(0.2 * t**0.5, 0, 100 * np.exp(0.08 * t))),
    "square root": ({"a0": 1, "a1": -1, "q1": 0.25}, 0.3, lambda t: cir_transition(1, 1, 0.5, 0.3, t)),
    "touching zero": ({"a0": 0.3, "a1": -1, "q1": 1}, 0.5, lambda t: cir_transition(1, 0.3, 1, 0.5, t)),
    "squared Bessel": ({"a0": 3, "q1": 4}, 1.0, lambda t: scipy.stats.ncx2(3, 1 / t, scale=t)),
    "from the end": ({"a0": 3, "q1": 4}, 0.0, lambda t: scipy.stats.chi2(3, scale=t)),
    "Bessel": ({"inverse": 0.5, "q0": 1}, 1.0, lambda t: scipy.stats.rice(t**-0.5, scale=np.sqrt(t))),
}


@UNITS
@pytest.mark.parametrize("name", LINE)
def test_textbook_diffusions_from_a_point(name, length, time):
    coefficients, x0, exact = LINE[name]
    times = np.array([0.2, 1.0, 3.0])
    sol = from_point(textbook(**coefficients, length=length, time=time), x0 * length, times * time)
    for i, (mean, known) in enumerate(zip(np.asarray(sol.mean)[1:], map(exact, times), strict=True), 1):
        assert l1_from(sol.density[i].pdf, known, length) < 3e-3
        assert mean / length == pytest.approx(known.mean(), abs=2e-3 * known.std())
    assert sol.density.spread.values.min() >= 0
    np.testing.assert_allclose(sol.mass, 1, atol=1e-12)


def test_sigma_is_a_standard_deviation():
    np.testing.assert_allclose(from_point(textbook(q0=2**2), 0.0, [1, 2, 3]).variance, [0, 4, 8, 12], rtol=3e-4)


def test_the_calculus_decides_the_mean():
    ts = np.array([0.25, 0.5, 1.0])
    np.testing.assert_allclose(from_point(textbook(q2=1), 1.0, ts).mean, 1, rtol=3e-4)
    stratonovich = fp.SDE(lambda x, t: 0, lambda x, t: x, "stratonovich")
    np.testing.assert_allclose(from_point(stratonovich, 1.0, ts).mean[1:], np.exp(ts / 2), rtol=3e-4)


@UNITS
def test_absorbing_walls_take_their_shares(length, time):
    model, domain = textbook(a0=1, q0=1, length=length, time=time), fp.Interval(-length, length, **EXITS)
    ts = np.linspace(0, 16, 401)
    sol = from_point(model, 0.0, ts[1:] * time, domain)
    assert sol.pdf(np.linspace(-1, 1, 501) * length).min() >= 0
    np.testing.assert_allclose(sol.mass + sol.absorbed.sum(axis=1), 1, atol=1e-12)
    assert sol.absorbed[-1, 1] == pytest.approx(1 / (1 + np.exp(-2)), abs=1e-5)
    assert np.trapezoid(sol.mass, ts) == pytest.approx(np.tanh(1), abs=1e-4)
    assert np.log(sol.mass[200] / sol.mass[100]) == pytest.approx(-4 * (np.pi**2 / 8 + 1 / 2), rel=1e-4)
    outflow = np.gradient(sol.absorbed[:, 1], ts)
    np.testing.assert_allclose(time * sol.current(length)[15:50], outflow[15:50], rtol=5e-3)


def test_walls_absorb_where_the_diffusion_vanishes():
    sol = from_point(textbook(q1=1, q2=-1), 0.3, np.linspace(0, 20, 401)[1:], fp.Interval(0, 1, **EXITS))
    np.testing.assert_allclose(sol.absorbed[-1], [0.7, 0.3], atol=1e-4)  # a gene is fixed as often as it is common


@UNITS
def test_reflecting_walls_do_not_leak(length, time):
    model = textbook(a1=-1, q0=2, length=length, time=time)
    sol = from_point(model, length, np.array([0.1, 1, 30]) * time, fp.Interval(-length, length))
    np.testing.assert_allclose(sol.mass, 1, atol=1e-12)
    x = np.linspace(-1, 1, 21)
    np.testing.assert_allclose(length * sol.pdf(x * length)[-1], scipy.stats.truncnorm(-1, 1).pdf(x), rtol=1e-5)


@UNITS
def test_a_steady_state_does_not_move(length, time):
    model = textbook(a1=-1, q0=2, length=length, time=time)
    sol = fp.solve(model, [0, 100 * time], METHOD, domain=fp.Interval(-5 * length, 5 * length))
    first, last = sol.pdf(np.linspace(-5, 5, 41) * length)
    np.testing.assert_allclose(last, first, rtol=1e-9)
    np.testing.assert_allclose(length * first, scipy.stats.truncnorm(-5, 5).pdf(np.linspace(-5, 5, 41)), rtol=1e-4)


@UNITS
def test_a_point_on_a_ring_spreads_to_the_von_mises_density(length, time):
    speed, unit, sigma = jnp.array([0.02 * length / time, length, 0.2 * length / time**0.5])
    model = fp.SDE(lambda x, t: speed * jnp.cos(x / unit), lambda x, t: sigma)
    sol = from_point(model, np.pi / 4 * length, [1500 * time], fp.Ring(0, 2 * np.pi * length))
    x = np.linspace(-1, 7, 17)
    np.testing.assert_allclose(
        length * sol.pdf(x * length)[1], np.exp(np.sin(x)) / (2 * np.pi * scipy.special.i0(1)), rtol=1e-5
    )
    np.testing.assert_allclose(sol.mass, 1, atol=1e-12)


def test_without_noise_a_density_is_carried_along_and_a_point_is_flagged():
    sol = fp.solve(textbook(a1=-1), [0, 1], METHOD, initial=fp.Gaussian(1, 0.01))
    np.testing.assert_allclose([sol.mean[1], sol.variance[1]], [np.exp(-1), 0.01 * np.exp(-2)], rtol=2e-3)
    with pytest.warns(fp.AccuracyWarning, match="not resolved"):
        sol = fp.solve(textbook(a1=-1), [0, 1], METHOD, initial=fp.Point(1))
    assert not sol.ok
    assert sol.pdf(np.linspace(0, 2, 401)).min() >= 0
    assert sol.mean[1] == pytest.approx(np.exp(-1), rel=0.01)


def test_a_process_that_escapes_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="^Mass gathers at the edge of the automatic range"):
        assert not fp.solve(textbook(a3=1, q0=1), [0, 1], METHOD, initial=fp.Gaussian(1, 0.01)).ok


def test_coefficients_may_change_in_time():
    ts = np.array([0.5, 1, 3])
    sol = from_point(fp.SDE(lambda x, t: -x, lambda x, t: jnp.sqrt(2 * (1 + t))), 0.0, ts)
    np.testing.assert_allclose(sol.variance[1:], ts + (1 - np.exp(-2 * ts)) / 2, rtol=3e-4)


def test_a_brief_pulse_between_outputs_is_felt():
    sol = fp.solve(fp.ModelB(1, 0, 0.5, 0, fp.Pulse(100, 1.3, 1.31)), TS, METHOD)
    assert sol.mean[1] == pytest.approx(100 * (1 - np.exp(-0.01)) * np.exp(-0.69), rel=1e-3)


def test_a_tail_with_no_variance_is_followed():
    sol = fp.solve(fp.ModelB(1, np.sqrt(3), 0.5, 0, fp.Pulse(0, 2, 6)), TS, METHOD)
    exact = scipy.stats.t(2 / 3, scale=0.5 / np.sqrt(2))
    assert l1_from(lambda x: sol.pdf(x)[-1], exact) < 1e-3
    assert np.isinf(sol.variance).all()


def test_a_function_may_be_the_start():
    sol = fp.solve(textbook(q0=1), [0, 1], METHOD, initial=lambda x: jnp.where(jnp.abs(x - 3) < 1, 7.0, 0.0))
    x = np.linspace(-3, 9, 601)
    assert l1(sol.pdf(x)[1], (scipy.stats.norm.cdf(x - 2) - scipy.stats.norm.cdf(x - 4)) / 2, x) < 1e-3
