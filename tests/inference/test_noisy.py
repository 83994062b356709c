"""Records with noise. The answers are the Kalman filter's, or those of a dense filter with an exact transition."""

import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from statsmodels.datasets import nile

import fpejax as fp
from bench.kalman import Linear

slow = pytest.mark.slow
PROCESS = Linear(rate=1.0, mean=5.0, sigma=1.0, noise=0.3)
MODEL = fp.OrnsteinUhlenbeck(*PROCESS[:3])
ROWS = np.arange(120)  # records of 65 to 128 rows share their programs
TIMES = 0.1 * ROWS
UNEVEN = np.cumsum(np.random.default_rng(1).exponential(0.1, TIMES.size))
VALUES = PROCESS.draw(TIMES)
GAPPY = np.where((np.abs(TIMES - 4) < 0.55) | (TIMES > 10), np.nan, VALUES)
normal = stats.norm.pdf


def observed(process, initial=None):
    return fp.Observed(fp.OrnsteinUhlenbeck(*process[:3]), process.noise, initial)


def terms(model, times, values, **options):
    return fp.log_likelihood(model, fp.Trajectory(times, values), **options).terms


def dense_terms(edges, transition, start, noise, values):
    """The filter by the midpoint rule, from the densities of a step, of the start and of the noise."""
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    matrix, masses, chances = widths[:, None] * transition(x[:, None], x), widths * start(x), []
    for value in values:
        masses = masses * noise(value, x)
        chances.append(masses.sum())
        masses = matrix @ masses / chances[-1]
    return np.log(chances)


@pytest.mark.parametrize("noise", [1e-6, 0.03, 0.3, 30.0])
@pytest.mark.parametrize("length, time", [(1.0, 1.0), (2e-8, 1e-3), (1e9, 1e6)])
def test_each_term_is_the_kalman_filters_in_any_units(noise, length, time):
    process = Linear(1 / time, 5 * length, length / time**0.5, noise * length)
    times = time * (1000 + TIMES)
    values = np.where(np.isnan(GAPPY), np.nan, process.draw(times))
    np.testing.assert_allclose(terms(observed(process), times, values), process.given(times, values).terms, atol=1e-4)


def test_the_nile_has_its_known_likelihood():
    table = nile.load_pandas().data
    level = fp.Observed(fp.OrnsteinUhlenbeck(0.0, 0.0, 38.312), 122.883, fp.Gaussian(1000, 1e6))
    assert terms(level, table["year"], table["volume"]).sum() == pytest.approx(-640.3805, abs=1e-4)


@pytest.mark.parametrize("variance", [0.0, 1e-9, 1e-3, 100.0])
def test_a_start_of_any_width_meets_its_value(variance):
    initial = fp.Gaussian(5.5, variance) if variance else fp.Point(5.5)
    exact = PROCESS.given(TIMES, VALUES, (5.5, variance)).terms
    np.testing.assert_allclose(terms(observed(PROCESS, initial), TIMES, VALUES), exact, atol=1e-4)


def test_uneven_times_and_a_long_gap_need_no_settings():
    times = UNEVEN + 1e4 * (TIMES > 6)
    values = PROCESS.draw(times)
    np.testing.assert_allclose(terms(observed(PROCESS), times, values), PROCESS.given(times, values).terms, atol=1e-3)


@slow
def test_rows_that_are_left_out_count_as_missing():
    table = pd.DataFrame({"t": TIMES, "y": GAPPY}).dropna()
    exact = PROCESS.given(TIMES, GAPPY).terms[table.index]
    np.testing.assert_allclose(terms(observed(PROCESS), table["t"], table["y"]), exact, atol=1e-4)


@slow
def test_an_outlier_is_right_or_is_named():
    values = VALUES + 4.0 * (ROWS == 60)  # eight standard deviations of its prediction
    np.testing.assert_allclose(terms(observed(PROCESS), TIMES, values), PROCESS.given(TIMES, values).terms, atol=5e-3)
    values[60] = 1e4
    with pytest.warns(fp.AccuracyWarning, match="row 60 is 10000, which lies further in the tail"):
        assert np.isfinite(terms(observed(PROCESS), TIMES, values)).all()


def test_heavy_tails_take_a_wild_value():
    values, (decay, gained) = np.where(ROWS == 60, 1e4, VALUES), PROCESS.step(0.1)
    exact = dense_terms(
        np.linspace(0, 10, 401),
        lambda to, x: normal(to, 5 + decay * (x - 5), gained**0.5),
        stats.norm(5, 0.5**0.5).pdf,
        lambda y, x: stats.t.pdf(y, 3, x, 0.3),
        values,
    )
    model = fp.Observed(MODEL, lambda y, x, t: jax.scipy.stats.t.logpdf(y, 3, x, 0.3))
    np.testing.assert_allclose(terms(model, TIMES, values), exact, atol=1e-4)


def log_normal_noise(y, x, t):
    return jnp.where(y == 0, -jnp.inf, -((jnp.log(y) - x / 3) ** 2))


def test_a_value_that_the_noise_cannot_give_is_named():
    model = fp.Observed(MODEL, log_normal_noise)
    with pytest.raises(ValueError, match=r"row 7 is -1, for which noise\(y, x, t\) is NaN"):
        terms(model, TIMES, np.where(ROWS == 7, -1, VALUES))
    with pytest.warns(fp.AccuracyWarning, match="row 7 is 0, which is impossible"):
        found = terms(model, TIMES, np.where(ROWS == 7, 0, VALUES), method=fp.FiniteVolume(1000))
    assert found[7] == -np.inf and np.isfinite(np.delete(found, 7)).all()


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: fp.Observed(MODEL, 0.0), "must be positive"),
        (lambda: fp.Observed(MODEL, fp.Steps([1.0], [0.3, -0.3])), "must be positive"),
        (lambda: fp.Observed(MODEL, lambda x: x), r"noise\(y, x, t\)"),
        (lambda: terms(fp.Observed(fp.OrnsteinUhlenbeck(0, 0, 1), 1), TIMES, VALUES), "no stationary density"),
        (lambda: terms(observed(PROCESS), TIMES, VALUES, method=fp.Moments()), "must be FiniteVolume"),
        (lambda: terms(observed(PROCESS), [0, 2, 1, 3], [5, 5, np.nan, 5]), "row 2 is 1, which is before"),
        (lambda: fp.log_likelihood(observed(PROCESS), fp.Snapshots([1.0], [[5.0]])), "needs a Trajectory"),
        (lambda: fp.smooth(MODEL, fp.Trajectory(TIMES, VALUES)), "needs an Observed"),
        (lambda: fp.residuals(MODEL, fp.Exits([1.0], [0])), "needs a Trajectory"),
        (lambda: fp.plot.residuals([np.nan, 1.0]), "must be the residuals"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_states_forecasts_and_drawn_paths_are_the_kalman_smoothers():
    states, exact = fp.smooth(observed(PROCESS), fp.Trajectory(TIMES, GAPPY)), PROCESS.given(TIMES, GAPPY)
    for density, moments in [(states.filtered, exact.filtered), (states.smoothed, exact.smoothed)]:
        np.testing.assert_allclose([density.mean, density.variance], moments, rtol=1e-4)

    paths, (mean, variance) = np.asarray(states.sample(jax.random.key(0), 4000)), exact.smoothed
    assert states.ok and paths.shape == (4000, TIMES.size)
    np.testing.assert_allclose((paths.mean(axis=0) - mean) / variance**0.5, 0, atol=0.07)
    np.testing.assert_allclose(np.diff(paths).var(axis=0), variance[1:] + variance[:-1] - 2 * exact.lagged[1:], 0.1)

    band = fp.plot.states(states).collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(band[:, 1].max(), np.max(mean + 1.96 * variance**0.5), rtol=1e-4)
    plt.close("all")


def test_residuals_are_the_innovations():
    data = fp.Trajectory(TIMES, GAPPY)
    scores = fp.residuals(observed(PROCESS), data)
    np.testing.assert_allclose(scores, PROCESS.given(TIMES, GAPPY).scores, atol=1e-4)
    exact = PROCESS._replace(noise=0.0).given(TIMES, VALUES).scores
    np.testing.assert_allclose(fp.residuals(MODEL, fp.Trajectory(TIMES, VALUES)), [np.nan, *exact[1:]], atol=1e-3)

    marks = fp.plot.residuals([1, -1, 1, np.nan, -1], lags=2).lines[-1]
    np.testing.assert_allclose(marks.get_ydata(), [-3 / 4, 2 / 4])
    plt.close("all")


def test_a_printed_fit_tells_of_noise_that_was_left_out():
    def printed(noise):
        values = PROCESS._replace(noise=noise).draw(0.1 * np.arange(2000))
        data, guess = fp.Trajectory(0.1 * np.arange(2000), values), {"rate": 1.0, "sigma": 1.0}
        result = fp.fit(lambda p: fp.OrnsteinUhlenbeck(p["rate"], 5.0, p["sigma"]), guess, data, positive=guess)
        assert result.converged and repr(pickle.loads(pickle.dumps(result))) == repr(result)
        return repr(result)

    assert re.match("The model does not fit.*at lag 1.*Observed", printed(0.4).splitlines()[-1])
    assert "does not fit" not in printed(0.0)


@slow
def test_a_fit_finds_the_kalman_filters_maximum():
    def exact(logs):
        return PROCESS._replace(rate=np.exp(logs[0]), sigma=np.exp(logs[1]), noise=np.exp(logs[2])).given(TIMES, VALUES)

    best = optimize.minimize(lambda logs: -exact(logs).terms.sum(), np.zeros(3))
    guess, data = [5.0, 0.2, 1.0], fp.Trajectory(TIMES, VALUES)
    result = fp.fit(
        lambda p: observed(Linear(p[0], 5.0, *p[1:])), guess, data, positive=["params[0]", "params[1]", "params[2]"]
    )
    np.testing.assert_allclose(result.params, np.exp(best.x), rtol=2e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3) and "does not fit" not in repr(result)


@slow
def test_a_traced_member_that_is_invalid_spares_the_others():
    def total(noise, rate):
        result = fp.log_likelihood(observed(PROCESS._replace(rate=rate, noise=noise)), fp.Trajectory(TIMES, VALUES))
        return result.total, result.ok

    totals, ok = jax.vmap(total)(jnp.array([0.3, -0.3, 0.3]), jnp.array([1.0, 1.0, -1.0]))
    np.testing.assert_allclose(totals, [PROCESS.given(TIMES, VALUES).terms.sum(), np.nan, np.nan], atol=1e-4)
    assert ok.tolist() == [True, False, False]


@slow
def test_several_records_and_an_input_that_jumps_between_two_values():
    def response(t):
        return 30 * (np.exp(-np.maximum(t - 2.07, 0)) - np.exp(-np.maximum(t - 2.03, 0)))

    times = np.stack([TIMES, np.where(TIMES < 9, UNEVEN - UNEVEN[0], np.nan)])
    values = np.stack([VALUES, PROCESS.draw(times[1], seed=1)])
    model = fp.Observed(fp.OrnsteinUhlenbeck(1.0, lambda t: 5 + 30.0 * (jnp.abs(t - 2.05) < 0.02), 1.0), 0.3)
    exact = [PROCESS.given(*path).terms for path in zip(times, values, strict=True)]
    np.testing.assert_allclose(terms(model, times, values + response(times)), exact, atol=1e-3)


@slow
@pytest.mark.parametrize("kind, sign", [("reflecting", 1), ("absorbing", -1)])
def test_walls_give_the_method_of_images(kind, sign):
    values = np.abs((VALUES * 2) % 4 - 2)
    exact = dense_terms(
        np.linspace(0, 2, 801),
        lambda to, x: sum(normal(to, 4 * k + x, 0.1**0.5) + sign * normal(to, 4 * k - x, 0.1**0.5) for k in (0, 1)),
        stats.norm(1, 0.2).pdf,
        lambda y, x: normal(y, x, 0.3),
        values,
    )
    model = fp.Observed(fp.OrnsteinUhlenbeck(0.0, 0.0, 1.0), 0.3, fp.Gaussian(1, 0.04))
    assert terms(model, TIMES, values, domain=fp.Interval(0, 2, kind, kind)).sum() == pytest.approx(
        exact.sum(), abs=0.01
    )


@slow
def test_counts_of_a_rate_that_touches_zero():
    scale, random = (
        -np.expm1(-0.1),
        np.random.default_rng(0),
    )  # a step of CIR(1, 1, 2) is this times a χ² with one degree
    rates = [1.0]
    for _ in TIMES[1:]:
        rates.append(scale * random.noncentral_chisquare(1, rates[-1] * np.exp(-0.1) / scale))
    counts = random.poisson(5 * np.array(rates))
    exact = dense_terms(
        np.linspace(0, 40**0.25, 1201) ** 4,
        lambda to, x: stats.ncx2.pdf(to, 1, x * np.exp(-0.1) / scale, scale=scale),
        stats.gamma(0.5, scale=2).pdf,
        lambda y, x: stats.poisson.pmf(y, 5 * x),
        counts,
    )
    model = fp.Observed(fp.CIR(1.0, 1.0, 2.0), lambda y, x, t: jax.scipy.stats.poisson.logpmf(y, 5 * x))
    assert terms(model, TIMES, counts).sum() == pytest.approx(exact.sum(), abs=0.01)
    assert stats.kstest(fp.residuals(model, fp.Trajectory(TIMES, counts)), "norm").pvalue > 0.01


@slow
def test_the_residuals_of_long_steps_need_no_noise():
    process = PROCESS._replace(noise=0.0)
    values = process.draw(20 * TIMES)
    scores = fp.residuals(MODEL, fp.Trajectory(20 * TIMES, values))
    np.testing.assert_allclose(scores[1:], process.given(20 * TIMES, values).scores[1:], atol=1e-3)


@slow
def test_a_reset_brings_back_what_the_wall_takes():
    x, h = np.linspace(1, 6, 501, retstep=True)
    carried = (5 - (x[1:] + x[:-1]) / 2) / (2 * h)
    hops = np.diag(0.5 / h**2 + carried, -1) + np.diag(0.5 / h**2 - carried, 1)
    hops[350] += hops[-1]  # from the wall at 6 to 4.5
    hops = hops[:-1, :-1]
    step = linalg.expm(0.1 * (hops - np.diag(hops.sum(axis=0))))
    exact = dense_terms(x - h / 2, lambda *_: step / h, stats.norm(5, 0.2).pdf, lambda y, x: normal(y, x, 0.3), VALUES)
    neuron = fp.Interval(-np.inf, 6.0, right="absorbing", reset=4.5)
    found = terms(observed(PROCESS, fp.Gaussian(5, 0.04)), TIMES, VALUES, domain=neuron)
    assert found.sum() == pytest.approx(exact.sum(), abs=0.01)
