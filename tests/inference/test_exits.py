import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp
from bench import decisions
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


def terms(model, times, sides, domain, initial=START, **options):
    return np.asarray(fp.log_likelihood(model, fp.Exits(times, sides, initial=initial, **options), domain=domain).terms)


def from_uniform(t, side, drift, lo, hi, first, last):
    """`exact_log_rate` for a start between `first` and `last`."""
    shares, weights = np.polynomial.legendre.leggauss(300)
    logs = [exact_log_rate(t, side, drift, lo - x0, hi - x0) for x0 in first + (last - first) * (shares + 1) / 2]
    return scipy.special.logsumexp(logs, b=weights[:, None] / 2, axis=0)


def conflict(drive, leak, bound, collapse, swing=0.0):
    """Closing bounds, and the drift of a conflict task, which goes as t^-0.75 at first. All are one program."""

    def drift(p, x, t):
        return p[0] - p[1] * x + p[2] * jnp.exp(-t / 0.05) * (np.e * t / 0.0125) ** 0.25 * (0.25 / t - 1 / 0.05)

    def wall(sign):
        return Partial(lambda p, t: p[0] * jnp.exp(-p[1] * t), np.array([sign * bound, collapse], float))

    return fp.SDE(Partial(drift, np.array([drive, leak, swing], float)), lambda x, t: 1.0), corridor(wall(-1), wall(1))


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
    assert errors[depth < 2].max() < 1e-3
    assert (errors < (2e-3 + np.where(depth < 10, 1e-3, 2e-2) * depth)).all()


@pytest.mark.parametrize(
    ("drift", "first", "last", "earliest"),
    [(0.5, 0.29, 0.31, 0.01), (1, 0.5, 0.50001, 0.02), (1, 0.05, 0.95, 1e-3), (-2, 0, 1, 1e-4)],
)
def test_a_uniform_start_may_be_narrower_than_a_cell_or_touch_the_walls(drift, first, last, earliest):
    times, sides = np.tile(np.geomspace(earliest, 1, 20), 2), np.repeat([0, 1], 20)
    exact = from_uniform(times, sides, drift, 0, 1, first, last)
    errors = np.abs(terms(textbook(a0=drift, q0=1), times, sides, corridor(0, 1), fp.Uniform(first, last)) - exact)
    assert (errors < np.where(exact > -5, 1.5e-3, -1e-3 * exact)).all()


@pytest.mark.parametrize(("lo", "hi"), [(0.2, 0.4), (0.3, 0.30001), (0, 2)])
def test_a_delay_that_varies_between_trials_averages_the_rates(lo, hi):
    times, sides = lo + np.array([-0.01, 0.04, 0.15, 0.21, 0.6, 2.8]), np.array([1, 1, 0, 1, 0, 1])

    def averaged(t, side):
        def rate(delay):
            return np.exp(exact_log_rate(t - delay, side, 1, -0.6, 0.9))

        return np.log(scipy.integrate.quad(rate, lo, min(hi, t), epsabs=0)[0] / (hi - lo))

    found = terms(
        textbook(a0=1, q0=1), [*times, lo - 1, np.nan], [*sides, np.nan, 1], corridor(-0.6, 0.9), t0=fp.Uniform(lo, hi)
    )
    np.testing.assert_allclose(found, [-np.inf, *map(averaged, times[1:], sides[1:]), 0, 0], atol=3e-4)


def test_errors_that_pass_one_by_one_are_flagged_when_they_add_up():
    times, sides = np.append(np.full(499, 0.026), 0.3), np.ones(500)
    terms(textbook(a0=15, q0=1), times[-5:], sides[-5:], corridor(-1, 1))
    with pytest.warns(fp.AccuracyWarning, match="share a sign, and may add up to .* in ln L"):
        terms(textbook(a0=15, q0=1), times, sides, corridor(-1, 1))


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


@pytest.mark.parametrize("distance", [1e-7, 1e-12])
def test_a_point_may_start_right_beside_a_wall(distance):
    times, sides = np.array([0.02, 0.3, 1, 3]), np.zeros(4, bool)
    found = terms(textbook(a0=1, q0=1), times, sides, corridor(-distance, 2))
    np.testing.assert_allclose(found, exact_log_rate(times, sides, 1, -distance, 2), atol=3e-3)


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
    # Walls that close at an even pace stand still for a Brownian bridge, on the clock u.
    t = np.array([1.3, 1.4, 1.44, 1.46])
    u, x = 1.5 * t / (1.5 - t), 1 - t / 1.5
    exact = exact_log_rate(u, np.ones(4), 0, -1, 1) + 1.5 * np.log(u / t) + x / 3 + x / 1.5 - t / 4.5
    np.testing.assert_allclose(terms(textbook(a0=1, q0=2.25), t, np.ones(4), walls), exact, rtol=2e-4)


@pytest.mark.slow
def test_early_exits_at_closing_walls_are_right_and_so_is_the_total_of_many_trials():
    p, random = {"gain": 1.152, "leak": -1.0, "bound": 2.0, "collapse": 1.3}, np.random.default_rng(0)
    rates, grid = decisions.exact_rates(p, 1.0, 2.0), np.linspace(0.05, 2, 4000)
    odds = np.maximum(rates(grid), 0).ravel()
    when, sides = np.divmod(random.choice(odds.size, (7, 500), p=odds / odds.sum()), 2)
    model, walls = conflict(1.152, -1, 2, 1.3)
    total = sum(terms(model, *block, walls).sum() for block in zip(grid[when], sides, strict=True))
    assert total == pytest.approx(np.log(odds[2 * when + sides]).sum(), abs=0.05)
    assert terms(model, [0.121, 2], [1, 1], walls)[0] == pytest.approx(-6.019, abs=2e-3)


@pytest.mark.slow
def test_a_drift_may_be_infinite_at_the_start_if_it_has_an_integral():
    model, walls = conflict(3, 0, 0.5, 0, swing=-0.2)
    np.testing.assert_allclose(terms(model, [0.9, 0.3, 0.1], [1, 0, 0], walls), [-5.9305, -3.3112, -1.3996], atol=1e-3)


@pytest.mark.slow
def test_a_start_that_touches_the_walls_has_its_earliest_exits():
    found = terms(textbook(a0=4, q0=1), [1e-4, 1], [0, 1], corridor(-0.6, 0.6), lambda x: (1 - (x / 0.6) ** 2) ** 3)
    assert found[0] == pytest.approx(-4.731, abs=2e-3)


@pytest.mark.slow
def test_a_start_narrower_than_a_cell_has_the_derivative_of_a_point():
    times, sides = np.array([0.02, 0.1, 0.5]), np.array([0, 1, 0])

    def at(x0):
        trials = fp.Exits(times, sides, initial=fp.Gaussian(x0, 1e-10))
        return fp.log_likelihood(textbook(a0=0.5, q0=1), trials, domain=corridor(0, 1)).terms

    ahead, behind = (exact_log_rate(times, sides, 0.5, -x0, 1 - x0) for x0 in (0.3001, 0.2999))
    np.testing.assert_allclose(jax.jvp(at, (0.3,), (1.0,))[1], (ahead - behind) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_earliest_delay_has_its_derivative_in_the_latest_trial_too():
    def at(lo):
        trials = fp.Exits([0.35, 0.9], [1, 1], t0=fp.Uniform(lo, 0.4), initial=START)
        return fp.log_likelihood(textbook(a0=1, q0=1), trials, domain=corridor(-0.6, 0.9)).terms

    found, slopes = jax.jvp(at, (0.2,), (1.0,))
    at_edge = exact_log_rate([0.15, 0.7], np.ones(2), 1, -0.6, 0.9)
    np.testing.assert_allclose(slopes, (1 - np.exp(at_edge - found)) / 0.2, rtol=1e-3)


@pytest.mark.slow
def test_a_wall_that_jumps_inwards_speeds_up_the_later_exits():
    wall = fp.Interval(-np.inf, lambda t: jnp.where(t < 0.5, 1, 0.5), right="absorbing")
    np.testing.assert_allclose(np.exp(terms(textbook(q0=1), [1.5, 2], [1, 1], wall)), [0.12867, 0.08328], rtol=3e-4)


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
