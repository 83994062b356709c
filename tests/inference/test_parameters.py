"""Pytrees of parameters, priors, and what follows from a fit."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import fpejax as fp

RANDOM = np.random.default_rng(0)
X = np.linspace(-1, 1, 40)
DESIGN = np.vander(X, 3, increasing=True)
Y = DESIGN @ [1.0, -2.0, 0.5] + RANDOM.normal(0, 0.3, X.size)
CHI_SQUARED = scipy.stats.chi2(1).ppf(0.95)


class Curve(eqx.Module):
    c: jax.Array
    link: object = jnp.positive

    def __call__(self, x):
        return self.link(jnp.polyval(self.c[::-1], x))


@eqx.filter_jit
def regression(p):
    return jax.scipy.stats.norm.logpdf(Y, p["drift"](X), p["noise"][0]).sum()


@pytest.fixture(scope="module")
def line():
    return fp.maximize(regression, {"drift": Curve(jnp.zeros(3)), "noise": [1.0]}, positive=["noise"])


def least_squares():
    c, (squares,), *_ = np.linalg.lstsq(DESIGN, Y)
    return c, np.sqrt(squares / X.size), squares / X.size * np.linalg.inv(DESIGN.T @ DESIGN)


def test_a_fit_has_the_structure_of_its_guess_and_readable_names(line):
    c, sigma, covariance = least_squares()
    assert line.converged and line.names == ("drift.c[0]", "drift.c[1]", "drift.c[2]", "noise[0]")
    np.testing.assert_allclose(line.params["drift"](X), DESIGN @ c, atol=1e-4)
    np.testing.assert_allclose(line.stderr["drift"].c, np.sqrt(np.diag(covariance)), rtol=2e-3)
    assert line.params["noise"] == [pytest.approx(sigma, rel=1e-4)] and "drift.c[1]" in repr(line)
    ax = fp.plot.ellipses(line, "drift.c[1]", "noise[0]")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[c[1], sigma]], rtol=1e-4)


def test_a_positive_parameter_has_its_interval_in_the_logarithm(line):
    ends = least_squares()[1] * np.exp(np.array([-1.96, 1.96]) / np.sqrt(2 * X.size))
    low, _, high = repr(line).split()[-3:]
    np.testing.assert_allclose([float(low), float(high)], ends, rtol=1e-3)


def test_derived_gives_the_band_of_a_regression(line):
    c, sigma, covariance = least_squares()
    value, error = line.derived(lambda p: {"curve": p["drift"](X), "variance": p["noise"][0] ** 2})
    np.testing.assert_allclose(error["curve"], np.sqrt(np.diag(DESIGN @ covariance @ DESIGN.T)), rtol=2e-3)
    assert (value["variance"], error["variance"]) == pytest.approx((sigma**2, sigma**2 * np.sqrt(2 / 40)), rel=2e-3)
    assert line.derived(lambda p: p["drift"].c[0]) == pytest.approx((c[0], covariance[0, 0] ** 0.5), rel=2e-3)


def test_profiles_of_a_regression_are_the_exact_ones(line):
    c, sigma, covariance = least_squares()
    reach = np.sqrt(covariance[1, 1] * X.size * np.expm1(scipy.stats.chi2(1).ppf(0.68) / X.size))
    assert line.profile("drift.c[1]", 0.68) == pytest.approx((c[1] - reach, c[1] + reach), abs=2e-3 * reach)

    def excess(s):
        return X.size * (2 * np.log(s / sigma) + (sigma / s) ** 2 - 1) - CHI_SQUARED

    exact = [scipy.optimize.brentq(excess, *bracket) for bracket in ((0.01, sigma), (sigma, 10))]
    assert line.profile("noise[0]") == pytest.approx(exact, rel=3e-4)


def test_a_fit_can_be_pickled_without_its_likelihood():
    result = pickle.loads(pickle.dumps(fp.maximize(lambda p: -jnp.sum((p - 1) ** 2) / 2, np.zeros(2))))
    assert result.names == ("params[0]", "params[1]")
    assert result.derived(jnp.sum) == pytest.approx((2, np.sqrt(2)), rel=1e-4)
    with pytest.raises(ValueError, match="pickled"):
        result.profile("params[0]")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_mean_that_the_data_do_not_bound_is_named_and_its_profile_is_endless(unit):
    """As in a path that hardly reverts, k·m is known and k may be zero. The profile of m is Fieller's interval."""

    @jax.jit
    def f(p):
        return -(((p["k"] * p["m"] / unit - 3) / 0.5) ** 2 + ((p["k"] - 0.3) / 1) ** 2) / 2

    result = fp.maximize(f, {"k": 1.0, "m": unit}, positive=["k", "m"])
    lowest = scipy.optimize.brentq(lambda m: (0.3 * m - 3) ** 2 / (0.25 + m**2) - CHI_SQUARED, 0.01, 10)
    assert result.profile("m") == (pytest.approx(lowest * unit, rel=2e-3), np.inf)
    assert result.profile("k") == (0, pytest.approx(0.3 + 1.96, rel=2e-3))
    assert "not determined" in repr(result).splitlines()[-1]


def test_on_a_level_ridge_only_what_the_data_identify_has_an_error():
    with pytest.warns(fp.AccuracyWarning, match="cannot identify a : b"):
        result = fp.maximize(lambda p: -((p["a"] + 2 * p["b"] - 6) ** 2) / 0.02, {"a": 1.0, "b": 2.0})
    assert result.derived(lambda p: p["a"] + 2 * p["b"]) == pytest.approx((6, 0.1), rel=1e-3)
    assert result.derived(lambda p: p["a"] + p["b"])[1] == np.inf
    assert result.profile("a") == (-np.inf, np.inf) and repr(result).count("not determined") == 2


def test_a_profile_ends_at_the_edge_of_what_is_allowed():
    result = fp.maximize(lambda p: jnp.where(p["a"] < 1, -(p["a"] ** 2) / 2, jnp.nan), {"a": 0.3})
    assert result.profile("a") == pytest.approx((-1.96, 1), abs=1e-3)


def test_a_profile_that_meets_a_higher_maximum_says_so():
    result = fp.maximize(lambda p: jnp.logaddexp(-(p["a"] ** 2) / 2, 2 - (p["a"] - 2) ** 2 / 0.1), {"a": -0.3})
    with pytest.warns(fp.AccuracyWarning, match="higher elsewhere"):
        result.profile("a")


def test_fifty_parameters_take_a_few_gradients_each():
    design, calls = RANDOM.normal(size=(2000, 50)) * np.logspace(-3, 3, 50), []
    counts = RANDOM.poisson(3.0, 2000)

    @jax.jit
    def poisson(c):
        return jnp.sum(counts * (1 + design @ c) - jnp.exp(1 + design @ c))

    result = fp.maximize(lambda c: calls.append(0) or poisson(c), np.zeros(50))
    information = design.T * np.exp(1 + design @ np.asarray(result.params)) @ design
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(np.linalg.inv(information))), rtol=2e-3)
    assert result.converged and len(calls) < 4 * 50


def test_fisher_takes_a_pytree_and_shows_the_diagonal_of_many_parameters():
    weights = np.arange(1.0, 11).reshape(2, 5)
    g = fp.fisher(lambda p: fp.Gaussian(jnp.sum(weights * p["w"]), np.ones(2)), {"w": np.ones((2, 5))})
    np.testing.assert_allclose(g.matrix[0], np.outer(weights, weights), rtol=1e-10)
    assert g["w[1, 2]", "w[0, 1]"][0] == pytest.approx(16) and repr(g).splitlines()[-1].split() == ["w[1,", "4]", "100"]
    assert [line.get_label() for line in fp.plot.fisher(g, [0, 1]).lines][1] == "w[0, 1], w[0, 1]"


@pytest.mark.parametrize(
    ("params", "positive", "message"),
    [
        ({"a": {"b": "two"}}, (), "parameter a.b must be a float"),
        ({"a": [np.arange(3)]}, (), r"parameter a\[0\] must be a float"),
        ({"a": True}, (), "parameter a must be a float"),
        (Curve(3), (), "parameter c must be a float"),
        ({}, (), "at least one number"),
        ({"a.b": 1.0, "a": {"b": 1.0}}, (), "Two parameters have the name a.b"),
        ({"drift": np.ones(2)}, ["drif"], r"positive names 'drif', but the parameters are drift\[0\]"),
        ({"drift": np.array([1.0, -1.0])}, ["drift"], r"guess of drift\[1\] must be finite and above 0"),
    ],
)
def test_bad_parameters_are_named(params, positive, message):
    with pytest.raises(ValueError, match=message):
        fp.maximize(lambda p: 0.0, params, positive=positive)
