import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import fpejax as fp
from tests.cases import SCENARIOS, TS, XS, cir_transition, l1_from, ou_transition, reference, scenario, textbook

METHOD = fp.Spectral()


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_papers_scenarios_match_the_reference(name):
    sol, exact = fp.solve(scenario(name), TS, METHOD), reference(name, "fpe_density")
    assert np.abs(sol.pdf(XS) - exact).max() < 1e-8 * exact.max()
    np.testing.assert_allclose(sol.mass, 1, atol=1e-12)
    np.testing.assert_allclose(sol.mean, reference(name, "mu"), rtol=1e-7)


@pytest.mark.parametrize(("length", "time"), [(1.0, 1.0), (1e-9, 1e-6)])
@pytest.mark.parametrize(
    ("coefficients", "x0", "exact"),
    [
        ({"q0": 4}, 0.0, lambda t: scipy.stats.norm(0, 2 * np.sqrt(t))),
        ({"a1": -1, "q0": 2}, 3.0, lambda t: ou_transition(1, 0, np.sqrt(2), 3, t)),
        ({"q2": 1}, 1.0, lambda t: scipy.stats.lognorm(np.sqrt(t), scale=np.exp(-t / 2))),
        ({"a0": 1, "a1": -1, "q1": 0.25}, 0.3, lambda t: cir_transition(1, 1, 0.5, 0.3, t)),
    ],
)
def test_textbook_diffusions_from_a_point_at_uneven_times(coefficients, x0, exact, length, time):
    ts = np.array([0, 0.3, 0.37, 2.0])
    sol = fp.solve(textbook(**coefficients, length=length, time=time), ts * time, METHOD, initial=fp.Point(x0 * length))
    for i in (1, 2, 3):
        assert l1_from(lambda x, i=i: length * sol.pdf(x * length)[i], exact(ts[i])) < 1e-6


def test_an_unresolved_run_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="Spectral has not resolved"):
        sol = fp.solve(textbook(a0=100, q0=1), [0, 1e-3, 1, 2], METHOD, initial=fp.Point(0))
    assert sol.status in (fp.Status.UNRESOLVED, fp.Status.TRUNCATED)


@pytest.mark.filterwarnings("ignore::fpejax.AccuracyWarning")
def test_a_variance_that_rests_on_a_heavy_tail_is_right_or_flagged():
    ts, flagged = np.array([0, 0.3, 1, 4]), []
    for q2 in np.linspace(0.05, 1.25, 13):
        sol = fp.solve(textbook(a0=-0.59, a1=-0.81, q0=1.15, q2=q2), ts, METHOD, initial=fp.Point(0.5))
        rates = np.array([[0, 0, 0], [-0.59, -0.81, 0], [1.15, -1.18, q2 - 1.62]])  # of ⟨1⟩, ⟨x⟩ and ⟨x²⟩
        _, mean, square = (scipy.linalg.expm(ts[:, None, None] * rates) @ [1, 0.5, 0.25]).T
        flagged.append("too faint" in sol.message)
        if not flagged[-1]:
            np.testing.assert_allclose(sol.variance, square - mean**2, rtol=3e-3)
    assert not any(flagged[:8]) and flagged[-1]


def test_a_variance_that_is_infinite_from_the_start_is_not_flagged():
    sol = fp.solve(fp.ModelB(1.0, np.sqrt(1.1), 0.5, 0.5, fp.Pulse(0.5, 2, 6, 0.1)), TS, METHOD)
    assert np.isinf(sol.variance).all()


def test_ringing_at_the_ends_is_blamed_on_the_resolution():
    with pytest.warns(fp.AccuracyWarning, match="Spectral has not resolved"):
        fp.solve(fp.ModelB(1.0, np.sqrt(2.5), 0.5, 0.5, fp.Pulse(0.5, 2, 6, 0.1)), TS, METHOD)


def test_one_wall_may_absorb_while_the_other_reflects():
    x, t, k = np.linspace(0, 1, 11), 0.3, np.pi * (np.arange(20)[:, None] + 0.5)
    sol = fp.solve(textbook(q0=1), [0, t], METHOD, initial=fp.Point(0.4), domain=fp.Interval(0, 1, right="absorbing"))
    modes = 2 * np.cos(0.4 * k) * np.exp(-(k**2) * t / 2)
    np.testing.assert_allclose(sol.pdf(x)[1], np.sum(modes * np.cos(k * x), axis=0), atol=1e-8)
    np.testing.assert_allclose(sol.absorbed[1], [0, 1 - np.sum(modes * np.sin(k) / k)], atol=1e-8)


def test_a_point_on_a_ring_spreads_to_the_von_mises_density():
    model, x = fp.SDE(lambda x, t: 0.02 * jnp.cos(x), lambda x, t: 0.2), np.linspace(-1, 7, 17)
    sol = fp.solve(model, [0, 2000], METHOD, initial=fp.Point(np.pi / 4), domain=fp.Ring(0, 2 * np.pi))
    np.testing.assert_allclose(sol.pdf(x)[1], np.exp(np.sin(x)) / (2 * np.pi * scipy.special.i0(1)), rtol=1e-8)


def test_a_smooth_signal_is_followed_to_high_order():
    ts, x = np.array([0, 0.7, 1, 4.5]), np.linspace(-2, 2, 9)
    sol = fp.solve(fp.ModelA(1, 0, 1, drive=fp.Sine(1, 2 * np.pi)), ts, fp.Spectral(61))
    mean = (np.sin(ts) - np.cos(ts) + np.exp(-ts)) / 2
    np.testing.assert_allclose(sol.pdf(x), scipy.stats.norm(mean[:, None], np.sqrt(0.5)).pdf(x), atol=1e-7)
