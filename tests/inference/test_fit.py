import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import fpejax as fp
from tests.cases import cir_transition, ou_transition

TRUTH = {"mean": 0.07, "rate": 0.5, "sigma": 0.08}
POOR = {"mean": 1, "rate": 20, "sigma": 0.002}


def ou(p):
    return fp.OrnsteinUhlenbeck(**p)


def path(transition, n, seed):
    """An exact path at uneven times."""
    random = np.random.default_rng(seed)
    times, values = np.cumsum(random.uniform(0.02, 0.3, n)), [0.07]
    for wait in np.diff(times):
        values.append(transition(**TRUTH, x0=values[-1], t=wait).rvs(random_state=random))
    return times, np.array(values)


def exact_fit(transition, times, values):
    def loss(z):
        return -transition(*np.exp(z)[[1, 0, 2]], values[:-1], np.diff(times)).logpdf(values[1:]).sum()

    best = scipy.optimize.minimize(loss, np.log(list(TRUTH.values())), method="Nelder-Mead", tol=1e-10)
    return np.exp(best.x), -best.fun


def test_an_ou_fit_from_a_poor_guess_is_the_exact_one_despite_missing_rows():
    times, values = path(ou_transition, 300, 0)
    table = pd.DataFrame({"t": times, "x": values}).astype("Float64")
    table.loc[[0, 17, 18], "x"] = pd.NA
    result = fp.fit(ou, POOR, fp.Trajectory(table["t"], table["x"]), fp.Moments(), positive=("rate", "sigma"))
    params, height = exact_fit(ou_transition, *table.dropna().to_numpy(float).T)
    assert result.converged
    np.testing.assert_allclose(list(result.params.values()), params, rtol=1e-5)
    assert result.log_likelihood == pytest.approx(height, abs=1e-7)
    assert f"{params[1]:.4f}"[:5] in repr(result)


def test_finite_volumes_give_the_exact_cir_fit_despite_an_outlier():
    times, values = path(cir_transition, 200, 1)
    values[100] += 0.06
    result = fp.fit(lambda p: fp.CIR(**p), POOR, fp.Trajectory(times, values), positive=POOR)
    params, height = exact_fit(cir_transition, times, values)
    assert result.log_likelihood == pytest.approx(height, abs=0.02)
    assert np.max(np.abs(np.array(list(result.params.values())) - params) / list(result.stderr.values())) < 0.01


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.05)], ids=["default", "lbfgs", "adam"])
def test_constant_coefficients_have_the_textbook_standard_errors(optimizer):
    steps = np.random.default_rng(2).normal(0.05, 0.2, 400)
    data = fp.Trajectory(0.1 * np.arange(401), np.cumsum([0, *steps]).tolist())

    def build(p):
        return fp.ModelA(0, 0, p["sigma"], drive=p["a"])

    result = fp.fit(build, {"a": 0, "sigma": 1}, data, fp.Moments(), positive=["sigma"], optimizer=optimizer)
    sigma = steps.std() / np.sqrt(0.1)
    assert result.params == pytest.approx({"a": steps.mean() / 0.1, "sigma": sigma}, rel=1e-3)
    assert result.stderr == pytest.approx({"a": sigma / np.sqrt(40), "sigma": sigma / np.sqrt(800)}, rel=1e-3)


def test_a_prior_that_holds_sigma_and_shrinks_the_drift_gives_the_conjugate_posterior():
    steps = np.random.default_rng(2).normal(0.05, 0.2, 400)
    data = fp.Trajectory(0.1 * np.arange(401), np.cumsum([0, *steps]).tolist())

    def prior(p):
        return -((p["a"] / 0.1) ** 2 + ((p["sigma"] - 0.5) / 1e-5) ** 2) / 2

    guess = {"a": 0, "sigma": 1}
    result = fp.fit(lambda p: fp.ModelA(0, 0, p["sigma"], drive=p["a"]), guess, data, fp.Moments(), prior=prior)
    precision = 40 / 0.5**2 + 1 / 0.1**2
    assert result.params["a"] == pytest.approx(steps.sum() / 0.5**2 / precision, rel=1e-3)
    assert result.stderr["a"] == pytest.approx(precision**-0.5, rel=1e-3)


def test_each_fit_of_a_profile_reads_what_build_closes_over_anew():
    times, values = path(ou_transition, 300, 0)
    fixed = {}

    def build(p):
        return ou(p | fixed)

    for fixed["rate"] in (0.5, 5.0):
        result = fp.fit(build, {"mean": 0, "sigma": 1}, fp.Trajectory(times, values), fp.Moments(), positive=["sigma"])
        exact = ou_transition(**fixed, **result.params, x0=values[:-1], t=np.diff(times))
        assert result.log_likelihood == pytest.approx(exact.logpdf(values[1:]).sum(), abs=1e-7)


def test_estimates_scatter_as_the_cramer_rao_bound_says():
    times, start, random = np.array([1.0, 5.0]), fp.Point(0.5), np.random.default_rng(3)
    exact = ou_transition(**TRUTH, x0=0.5, t=times[:, None])
    fits = [
        fp.fit(
            ou, TRUTH, fp.Snapshots(times, exact.rvs((2, 200), random), initial=start), fp.Moments(), positive=["sigma"]
        )
        for _ in range(200)
    ]
    g = fp.fisher(lambda p: fp.solve(ou(p), [0, *times], fp.Moments(), initial=start), TRUTH)
    bounds = fp.FisherMatrix(g.names, g.matrix.sum(axis=0)).cramer_rao(200)
    for name, truth in TRUTH.items():
        misses, errors = np.array([(fit.params[name] - truth, fit.stderr[name]) for fit in fits]).T
        assert misses.std() == pytest.approx(float(bounds[name]), rel=0.15)
        assert 0.91 <= np.mean(np.abs(misses) < 1.96 * errors) <= 0.99


@pytest.mark.parametrize("method", [fp.FiniteVolume(800), fp.Spectral(81), fp.Projection()], ids=repr)
def test_every_converged_method_fits_snapshots_of_a_gaussian(method):
    samples = np.random.default_rng(5).normal(1, 0.5, 300)
    data = fp.Snapshots([1], [samples], initial=fp.Point(0))
    result = fp.fit(lambda p: ou({"rate": 1, **p}), {"mean": 0.3, "sigma": 2}, data, method, positive=["sigma"])
    exact = {"mean": samples.mean() / (1 - np.exp(-1)), "sigma": samples.std() * np.sqrt(2 / (1 - np.exp(-2)))}
    assert result.converged
    assert result.params == pytest.approx(exact, rel=1e-3)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    data = fp.Snapshots([0], [np.random.default_rng(4).normal(1, 2, 100)])
    with pytest.warns(fp.AccuracyWarning, match="cannot identify rate : sigma"):
        result = fp.fit(ou, TRUTH, data, fp.Moments(), positive=["rate", "sigma"])
    assert not result.converged
    assert result.stderr == {"mean": pytest.approx(data.samples.std() / 10, rel=1e-3), "rate": np.inf, "sigma": np.inf}


def test_a_search_that_stops_short_does_not_claim_to_have_converged():
    data = fp.Trajectory(*path(ou_transition, 297, 0))
    with pytest.warns(fp.AccuracyWarning, match="The search stopped"):
        result = fp.fit(
            ou, TRUTH, data, fp.Moments(), positive=("rate", "sigma"), optimizer=optax.sgd(1e-9), max_steps=3
        )
    assert not result.converged and not result.ok and result.status == fp.Status.UNFINISHED


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        (pd.date_range("2001-01-01", periods=3), [1, 2, 3], "times at row 0 is a date.*timedelta64"),
        (["2001-01-01", "2001-01-02"], [1, 2], "times at row 0 is '2001-01-01'.*time elapsed"),
        ([0, 1, 2, 2], [1, np.nan, 2, 3], "row 3 is 2, which repeats row 2. Keep one"),
        ([0, 2, 1], [1, 2, 3], "row 2 is 1.*Sort"),
        ([0, 1, 2], [1, np.inf, 3], "values at row 1 is infinite"),
        ([0, 1, 2, 3], [1, np.nan, -0.5, 3], "values at row 2 is -0.5, outside the support.*Replace it with NaN"),
        ([0, 1], [1, 2, 3], "one value for each time"),
        ([0, 1, 2], [[1, 2, 3], [1, 2]], "unequal length: row 1 has 2 entries.*Pad"),
        ([0, 1, 2], [[1, 2, 3], [1, 2, -3]], r"values\[1\] at row 2 is -3, outside the support"),
        ([[0, 1], [1, 0]], [[1, 2], [1, 2]], "times of path 1 at row 1 is 0.*Sort"),
    ],
)
def test_bad_data_gets_the_row_and_the_cure(times, values, message):
    with pytest.raises(ValueError, match=message):
        fp.fit(lambda p: fp.CIR(**p), TRUTH, fp.Trajectory(times, values), fp.FiniteVolume())


def test_fit_says_that_it_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda p: fp.fit(ou, p, fp.Trajectory([0, 1], [0, 1]), fp.Moments()))(TRUTH)
