import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from tests.cases import textbook

START = fp.Point(0.0)


def corridor(lo, hi):
    return fp.Interval(lo, hi, "absorbing", "absorbing")


def exact_log_rate(t, side, drift, lo, hi):
    """For dX = drift dt + dW from 0: by images early on, and by sines later."""
    t, near, width = np.asarray(t)[..., None], np.where(side, hi, -lo)[..., None], hi - lo
    images, k = near + 2 * width * np.arange(-5, 6), np.arange(1, 12)
    early = np.sum(images * np.exp((near**2 - images**2) / (2 * t)), axis=-1, keepdims=True) / np.sqrt(2 * np.pi * t**3)
    slowest = np.pi**2 * t / (2 * width**2)
    late = np.sum(
        np.pi * k / width**2 * np.sin(k * np.pi * near / width) * np.exp((1 - k**2) * slowest), -1, keepdims=True
    )
    free = np.where(t < width**2 / 4, np.log(np.abs(early)) - near**2 / (2 * t), np.log(np.abs(late)) - slowest)
    return (free + drift * np.where(side, hi, lo)[..., None] - drift**2 * t / 2)[..., 0]


def terms(model, times, sides, domain, **options):
    return np.asarray(fp.log_likelihood(model, fp.Exits(times, sides, initial=START, **options), domain=domain).terms)


@pytest.mark.parametrize(
    ("drift", "lo", "hi", "last"),
    [(1, -0.6, 0.9, 3), (-4, -1, 1, 2), (1, -0.3, 0.3, 5), (0, -0.05, 2, 4), (3, -0.003, 1, 1)],
)
def test_exit_terms_are_the_sums_over_images_from_early_to_late(drift, lo, hi, last):
    times, sides = np.tile(np.geomspace(last, 2e-3 * lo**2, 60), 2), np.repeat([False, True], 60)
    exact = exact_log_rate(times, sides, drift, lo, hi)
    errors = np.abs(terms(textbook(a0=drift, q0=1), times, sides, corridor(lo, hi)) - exact)
    level = (exact + np.log(times)).reshape(2, -1)
    depth = (level.max(axis=1, keepdims=True) - level).ravel()
    assert errors[depth < 2].max() < 2e-3
    assert (errors < (2e-3 + np.where(depth < 10, 1e-3, 2e-2) * depth)).all()


def test_running_missing_and_premature_trials_have_their_own_terms():
    table = pd.DataFrame({"t": [6, 5.5, None, 5, 6, 4, 5.5], "side": [1, None, 1, 0, 1, 1, 0]}).astype("Float64")
    right, left = exact_log_rate([1, 0.5], np.array([1, 0]), 1, -1, 1)
    running = sum(
        scipy.integrate.quad(lambda t, s=s: np.exp(exact_log_rate(t, np.array(s), 1, -1, 1)), 0.5, 40)[0]
        for s in (0, 1)
    )
    found = terms(textbook(a0=1, q0=1), table["t"], table["side"], corridor(-1, 1), t0=5)
    np.testing.assert_allclose(found, [right, np.log(running), 0, -np.inf, right, -np.inf, left], atol=3e-4)


def test_exits_under_a_strong_drift_are_resolved():
    times, sides = np.array([0.01, 0.011]), np.array([1, 1])
    found = terms(textbook(a0=100, q0=1), times, sides, corridor(-1, 1))
    np.testing.assert_allclose(found, exact_log_rate(times, sides, 100, -1, 1), atol=3e-3)


def test_exits_that_are_not_resolved_are_flagged_with_their_row():
    with pytest.warns(
        fp.AccuracyWarning, match="times at row 0 is 0.001, and the rate of exit is not resolved.*more cells"
    ):
        terms(textbook(a0=1000, q0=1), [0.001, 0.00103], [1, 1], corridor(-1, 1))


@pytest.mark.parametrize(
    ("times", "sides", "domain", "message"),
    [
        ([1, 2, 3], [0, 1, 2], corridor(-1, 1), "sides at row 2 is 2, but must be 0"),
        ([1, 2, 3], [1, -1, 1], corridor(-1, 1), "sides at row 1 is -1, but must be 0"),
        ([1, 2], ["left", "right"], corridor(-1, 1), "sides at row 0 is 'left'"),
        (
            [1, 2, 3],
            [1, 1, 0],
            fp.Interval(-1, 1, right="absorbing"),
            "sides at row 2 is 0, an exit at a wall that does not",
        ),
        ([1, 2], [1, 1], None, "sides at row 0 is 1, an exit at a wall that does not"),
        ([1, 2, 3], [0, 1], corridor(-1, 1), "3 times and 2 sides"),
        ([1, 2], [0, 1], corridor(1, 2), "start lies outside"),
    ],
)
def test_bad_exits_get_the_row_and_the_cause(times, sides, domain, message):
    with pytest.raises(ValueError, match=message):
        terms(textbook(q0=1), times, sides, domain)


@pytest.mark.slow
def test_between_walls_that_close_the_rates_add_up_to_the_known_share():
    times = np.linspace(0, 1.4, 201)[1:]
    walls = corridor(lambda t: -jnp.maximum(1.5 - t, 0), lambda t: jnp.maximum(1.5 - t, 0))
    rates = np.exp(terms(textbook(a0=1, q0=2.25), times, np.ones(200), walls))
    assert scipy.integrate.simpson([0, *rates], dx=times[0]) == pytest.approx(0.713827, abs=2e-5)
    assert terms(textbook(a0=1, q0=2.25), [0.5, 1.49, 1.6], [1, 1, 1], walls)[1:].max() < -60


@pytest.mark.slow
def test_one_wall_and_a_clock_that_jumps_give_the_inverse_gaussian():
    model, times = fp.ModelA(0, 0, fp.Steps([0.5], [1, 2]), fp.Steps([0.5], [1, 4])), np.linspace(0.06, 2, 40)
    pace = np.where(times < 0.5, 1, 4)
    exact = scipy.stats.invgauss(1.0).logpdf(0.5 + pace * (times - 0.5)) + np.log(pace)
    np.testing.assert_allclose(
        terms(model, times, np.ones(40), fp.Interval(-np.inf, 1, right="absorbing")), exact, atol=5e-3
    )


@pytest.mark.slow
def test_intervals_from_many_simulated_experiments_cover_the_truth_as_often_as_they_should():
    truth, random, grid = (
        {"bound": 0.8, "delay": 0.3, "drift": 1.2},
        np.random.default_rng(0),
        np.arange(1, 60_000) * 1e-4,
    )
    odds = np.exp(exact_log_rate(grid[:, None], np.array([0, 1]), truth["drift"], -0.8, 0.8)).ravel()

    def total(p, times, sides):
        trials = fp.Exits(times - p["delay"], sides, initial=START)
        model, domain = textbook(a0=p["drift"], q0=1), corridor(-p["bound"], p["bound"])
        return fp.log_likelihood(model, trials, fp.FiniteVolume(2000), domain=domain).total

    compiled, misses = jax.jit(total), []
    for _ in range(50):
        when, sides = np.divmod(random.choice(odds.size, 500, p=odds / odds.sum()), 2)
        times = grid[when] + truth["delay"]
        result = fp.maximize(
            lambda p, data=(times, sides): compiled(p, *data), truth, positive=["bound"], progress=False
        )
        misses.append([(result.params[name] - value) / result.stderr[name] for name, value in truth.items()])
    assert 0.9 <= np.mean(np.abs(misses) < 1.96) <= 0.99
    np.testing.assert_allclose(np.std(misses, axis=0), 1, atol=0.3)
