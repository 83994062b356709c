import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import compilations

SAMPLES = np.random.default_rng(0).normal(3.0, 0.5, 200)
GUESS = {"mean": 0.0, "sigma": 1.0}


@jax.jit
def gaussian(p, samples=SAMPLES):
    return jax.scipy.stats.norm.logpdf(samples, p["mean"], p["sigma"]).sum()


def assert_textbook(result, unit=1.0):
    errors = {"mean": unit * SAMPLES.std() / np.sqrt(200), "sigma": unit * SAMPLES.std() / np.sqrt(400)}
    assert result.converged and result.ok and result.status == fp.Status.OK and result.message == "ok"
    assert result.params == pytest.approx({"mean": unit * SAMPLES.mean(), "sigma": unit * SAMPLES.std()}, rel=1e-3)
    assert result.stderr == pytest.approx(errors, rel=2e-3)
    assert result.log_likelihood == pytest.approx(
        scipy.stats.norm(SAMPLES.mean(), SAMPLES.std()).logpdf(SAMPLES).sum() - 200 * np.log(unit), abs=1e-4
    )


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
@pytest.mark.parametrize("positive", [(), ("sigma",)])
def test_the_units_of_the_parameters_do_not_matter_and_nan_is_backed_away_from(unit, positive):
    guess = {"mean": 0.0, "sigma": 30 * unit}
    assert_textbook(fp.maximize(lambda p: gaussian(p, unit * SAMPLES), guess, positive=positive, progress=False), unit)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.contrib.sophia(0.1, b1=0.5, b2=0.5, weight_decay=0, gamma=0.3)],
    ids=["lbfgs", "sophia"],
)
def test_optimisers_that_call_the_loss_themselves_are_given_it(optimizer):
    assert_textbook(
        fp.maximize(gaussian, {"mean": 2.5, "sigma": 1}, positive=["sigma"], optimizer=optimizer, progress=False)
    )


def test_a_parameter_that_a_model_refuses_is_backed_away_from():
    def f(p):
        return 50 * jnp.log1p(fp.ModelB(1, 1, 1, p["epsilon"]).epsilon) + jnp.log1p(-p["epsilon"])

    assert fp.maximize(f, {"epsilon": 0.0}, progress=False).params["epsilon"] == pytest.approx(49 / 51, abs=1e-4)


def test_a_narrow_ridge_is_identified_and_a_level_one_is_not():
    x = 1e4 + np.linspace(-1, 1, 200)
    line = fp.maximize(
        jax.jit(lambda p: -jnp.sum((SAMPLES - p["a"] - p["b"] * x) ** 2) / 2), {"a": 0, "b": 0}, progress=False
    )
    assert line.stderr["b"] == pytest.approx(1 / np.sqrt(200 * x.var()), rel=1e-3)
    assert line.params["b"] == pytest.approx(np.polyfit(x, SAMPLES, 1)[0], abs=0.01 * line.stderr["b"])
    product = jax.jit(lambda p: gaussian({"mean": p["a"] * p["b"], "sigma": p["sigma"]}))
    with pytest.warns(fp.AccuracyWarning, match="cannot identify a : b"):
        level = fp.maximize(product, {"a": 1, "b": 2, "sigma": 1}, progress=False)
    assert level.status == fp.Status.UNRESOLVED
    assert level.stderr == {"a": np.inf, "b": np.inf, "sigma": pytest.approx(SAMPLES.std() / 20, rel=1e-2)}


@pytest.mark.slow
def test_a_doubt_under_the_functions_own_vmap_and_jit_is_heard():
    def total(samples):
        data = fp.Snapshots([0.5], [samples], initial=fp.Gaussian(0.0, 0.3))
        return fp.log_likelihood(fp.OrnsteinUhlenbeck(1, 0, 1), data, fp.PDEM(dt=1e-3, x_max=0.6)).total

    doubtful = jax.jit(lambda: jax.vmap(total)(np.array([[0.1], [0.2]])).sum())
    doubtful()
    with pytest.warns(fp.AccuracyWarning, match="The fit has not converged"):
        result = fp.maximize(lambda p: gaussian(p) + doubtful(), GUESS, positive=["sigma"], progress=False)
    assert not result.converged
    assert result.params["mean"] == pytest.approx(SAMPLES.mean())


def test_a_function_with_a_loop_of_its_own_compiles_once_under_jit(caplog):
    @jax.jit
    def f(p):
        return jax.lax.map(lambda x: gaussian(p, x), SAMPLES).sum()

    assert_textbook(fp.maximize(f, GUESS, positive=["sigma"], progress=False))
    with compilations(caplog) as names:
        assert_textbook(fp.maximize(f, GUESS | {"mean": 1.0}, positive=["sigma"], progress=False))
    assert names == []


def test_a_fit_takes_the_status_of_a_doubtful_result_within_it():
    def f(p):
        fp.fisher(fp.InverseGamma(np.full(9, 1.02), 1))
        return gaussian(p)

    with pytest.warns(fp.AccuracyWarning, match="tail is too heavy"):
        result = fp.maximize(f, GUESS, positive=["sigma"], progress=False)
    assert not result.ok and result.status == fp.Status.TRUNCATED


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda p: p["mean"] * jnp.ones(3), {}, "must return one number.*shape"),
        (lambda p: jnp.log(p["mean"]), {}, "finite at the first guess, but it is -inf"),
        (lambda p: fp.ModelB(1, 1, 1, p["sigma"] + 1).epsilon, {}, "epsilon must lie between"),
        (gaussian, {"optimizer": optax.lookahead(optax.sgd(0.1), 5, 0.5)}, "cannot be optax.lookahead"),
    ],
)
def test_a_search_that_cannot_start_says_why(f, options, message):
    with pytest.raises(ValueError, match=message):
        fp.maximize(f, GUESS, **options)


@pytest.mark.parametrize(
    ("f", "end"),
    [(lambda a: -3 * a, "0"), (lambda a: -((a + 1) ** 2), "0"), (lambda a: -(a**2), "0"), (lambda a: -1 / a, "inf")],
)
def test_a_maximum_on_the_boundary_has_not_converged(f, end):
    with pytest.warns(fp.AccuracyWarning, match=f"as a goes to {end}"):
        result = fp.maximize(lambda p: f(p["a"]) - (p["b"] - 1) ** 2, {"a": 1.0, "b": 0.0}, positive=["a"])
    assert not result.converged


def test_a_maximum_well_within_an_error_of_the_boundary_has_converged():
    result = fp.maximize(lambda p: -((p["a"] - 0.05) ** 2) / 2, {"a": 1.0}, positive=["a"])
    assert result.converged and result.params["a"] == pytest.approx(0.05, rel=0.01)


def test_a_maximum_at_the_edge_of_what_is_allowed_is_named_so():
    with pytest.warns(fp.AccuracyWarning, match="lies on an edge"):
        result = fp.maximize(lambda p: jnp.where(abs(p["m"]) < 1, -((p["m"] - 3) ** 2), -jnp.inf), {"m": 0.0})
    assert result.params["m"] == pytest.approx(1, abs=1e-3)


def test_a_function_that_jax_cannot_trace_is_named():
    with pytest.raises(ValueError, match=r"f\(params\) cannot be traced"):
        fp.maximize(lambda p: -np.square(p["m"]), {"m": 1.0})
