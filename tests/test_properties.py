"""Facts that hold for every model, on seeded random ones. All share the programs of the paper's model B."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpejax as fp
from tests.cases import TS, XS, l1, scenario

X = np.sinh(np.linspace(-9, 9, 6001)) / 3
TOLERANCES = {
    fp.Moments(): 1e-10,
    fp.Moments(4): 1e-7,
    fp.FiniteVolume(): 1e-4,
    fp.Spectral(): 1e-7,
    fp.Projection(): 1e-6,
}
METHODS = pytest.mark.parametrize(("method", "tolerance"), TOLERANCES.items(), ids=repr)
SEEDS = pytest.mark.parametrize("seed", range(3))


def draw(seed):
    low, high = [1, 0.05, 0.3, -0.9, -1, 0.5, 5, -1], [2, 0.6, 1.0, 0.9, 1, 4.0, 9, 1]
    return dict(
        zip(
            ["lam", "alpha", "beta", "epsilon", "height", "start", "stop", "base"],
            np.random.default_rng(seed).uniform(low, high),
            strict=True,
        )
    )


def model(lam, alpha, beta, epsilon, height, start, stop, base, length=1.0, time=1.0):
    """Model B in units of `length` and `time`. A negative length mirrors it."""
    drive = fp.Pulse(height * length / time, start * time, stop * time, base * length / time)
    return fp.ModelB(lam / time, alpha / time**0.5, beta * length / time**0.5, epsilon, drive)


@functools.cache
def solved(method, seed):
    """The pdf at X and the mass."""
    sol = fp.solve(model(**draw(seed)), TS, method)
    return sol.pdf(X), sol.mass


@METHODS
@SEEDS
def test_densities_integrate_to_their_mass(method, tolerance, seed):
    pdf, mass = solved(method, seed)
    np.testing.assert_allclose(np.trapezoid(pdf, X), mass, atol=1e-5)


@METHODS
@SEEDS
def test_stationary_states_stay(method, tolerance, seed):
    still = model(**draw(seed) | {"height": 0})
    assert l1(fp.solve(still, TS, method).pdf(X), fp.stationary(still).pdf(X), X) < tolerance


@METHODS
@SEEDS
@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e-6), (-1, 1), (-3e7, 1e9)])
def test_results_scale_with_units_and_mirror_with_x(method, tolerance, seed, length, time):
    scaled = fp.solve(model(**draw(seed), length=length, time=time), TS * time, method)
    assert l1(abs(length) * scaled.pdf(length * X), solved(method, seed)[0], X) < tolerance


@SEEDS
@pytest.mark.parametrize(("method", "tolerance"), [(fp.Moments(), 1e-12), (fp.Spectral(), 1e-7)], ids=repr)
def test_a_stratonovich_model_equals_its_ito_form(method, tolerance, seed):
    p = draw(seed)
    drive = fp.Pulse(p["height"], p["start"], p["stop"], p["base"] + p["epsilon"] * p["alpha"] * p["beta"] / 2)
    ito = fp.ModelB(p["lam"] - p["alpha"] ** 2 / 2, p["alpha"], p["beta"], p["epsilon"], drive, "ito")
    assert l1(fp.solve(ito, TS, method).pdf(X), solved(method, seed)[0], X) < tolerance


@pytest.mark.filterwarnings("ignore::fpejax.AccuracyWarning")
@pytest.mark.parametrize(
    ("method", "tolerance"), [(fp.Moments(), 1e-13), (fp.PDEM(), 1e-12), (fp.FiniteVolume(), 1e-6)], ids=repr
)
def test_batched_equals_looped(method, tolerance):
    def outcome(p):
        sol = fp.solve(model(**p), TS, method)
        return sol.mean, sol.ok

    members = [draw(seed) for seed in range(3)]
    means, oks = fp.batch(outcome)(jax.tree.map(lambda *values: jnp.array(values), *members))
    looped_means, looped_oks = zip(*map(outcome, members), strict=True)
    assert np.isfinite(means).all()
    np.testing.assert_allclose(means, looped_means, atol=tolerance)
    np.testing.assert_array_equal(oks, looped_oks)
    assert np.any(oks)


@pytest.mark.parametrize("method", [*TOLERANCES, fp.PDEM()], ids=repr)
def test_any_input_gives_a_right_answer_a_flagged_one_or_a_clear_error(method):
    # Projection is approximate even in the mean, and would follow a kick of 1e9 to its step limit.
    huge, share = (100.0, 0.1) if isinstance(method, fp.Projection) else (1e9, 0.02)
    random, odd, answered = np.random.default_rng(0), [0.0, 1.0, -1.0, 1e-12, 1e-3, 30.0, huge, np.inf, np.nan], 0
    for seed in range(30):
        p = draw(seed)
        p |= {name: random.choice(odd) for name in random.choice(list(p), 1 + seed % 2)}
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                sol = fp.solve(model(**p), TS, method)
        except ValueError as error:
            assert len(str(error)) > 20
            continue
        assert [warning.category for warning in caught] == ([] if sol.ok else [fp.AccuracyWarning]), p
        if sol.ok:
            answered += 1
            assert not np.isnan(sol.pdf(X)).any(), p
            rate = p["lam"] - p["alpha"] ** 2 / 2
            if rate > p["alpha"] ** 2 and not isinstance(method, fp.PDEM):
                on, off = (np.exp(-rate * np.maximum(TS - max(p[edge], 0), 0)) for edge in ("start", "stop"))
                level = p["base"] + p["epsilon"] * p["alpha"] * p["beta"] / 2
                mean = (level + p["height"] * (off - on + (p["start"] < 0 <= p["stop"]) * on)) / rate
                assert (np.abs(sol.mean - mean) <= share * np.sqrt(sol.variance) + 1e-9 * np.abs(mean).max()).all(), p
    # Fifteen of the inputs are possible. The PDEM's grid is fixed, and holds few of them.
    assert answered >= {fp.FiniteVolume: 14, fp.Spectral: 12, fp.PDEM: 5}.get(type(method), 15)


@pytest.mark.filterwarnings("ignore:The PDEM's mass")
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (fp.Moments(), 1e-5),
        (fp.Moments(4), 1e-4),
        (fp.PDEM(), 1e-4),
        (fp.FiniteVolume(), 1e-3),
        (fp.Spectral(), 1e-3),
        (fp.Projection(), 1e-3),
    ],
    ids=repr,
)
def test_float32_stays_near_float64(method, tolerance):
    double = np.asarray(fp.solve(scenario("B_pulse"), TS, method).pdf(XS))
    with jax.enable_x64(False):
        single = np.asarray(fp.solve(scenario("B_pulse"), TS, method).pdf(XS))
    assert single.dtype == np.float32
    assert np.abs(single - double).max() < tolerance * double.max()
