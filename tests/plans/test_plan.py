"""A plan for OU processes under a pulse, whose densities are Gaussian."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from bench.replay import Replay, as_cuda

TS, X = np.linspace(0, 3, 7), np.linspace(-6, 6, 2401)
CORNERS = {"rate": [0.5, 0.5, 2, 2], "sigma": [0.4, 1, 0.4, 1], "on": [0.3, 1.2, 1.2, 0.3]}
MIDDLE = {"rate": 1.1, "sigma": 0.6, "on": 0.7}


def run(p, method):
    model = fp.OrnsteinUhlenbeck(p["rate"], fp.Pulse(1.0, p["on"], 2.2), p["sigma"])
    return fp.solve(model, TS, method, initial=fp.Gaussian(-0.5, 0.1))


def exact(p):
    """The mean and the variance, in functions that JAX can differentiate."""
    rate, sigma, on = (jnp.asarray(p[name])[..., None] for name in ("rate", "sigma", "on"))
    since_on, since_off = (jnp.exp(-rate * jnp.maximum(TS - t, 0)) for t in (on, 2.2))
    decay, rest = jnp.exp(-rate * TS), sigma**2 / (2 * rate)
    return -0.5 * decay + since_off - since_on, rest + (0.1 - rest) * decay**2


def l1_errors(pdfs, p):
    mean, variance = (np.asarray(part)[..., None] for part in exact(p))
    return np.trapezoid(np.abs(pdfs - scipy.stats.norm.pdf(X, mean, np.sqrt(variance))), X).max(axis=-1)


def drawn(size, widened=1.0):
    random = np.random.default_rng(1)
    spans = {name: (min(ends) / widened, max(ends) * widened) for name, ends in CORNERS.items()}
    members = {name: np.exp(random.uniform(*np.log(span), size)) for name, span in spans.items()}
    return members | {"on": np.minimum(members["on"], 2.1)}


@pytest.fixture(scope="module")
def method():
    return fp.plan(run, CORNERS)


@pytest.fixture(scope="module")
def solved(method):
    def member(p):
        solution = run(p, method)
        return solution.pdf(X), solution.mean, solution.variance, solution.ok

    return fp.batch(member)


def test_members_between_the_examples_meet_the_tolerance_unflagged(solved):
    pdfs, mean, variance, ok = solved(members := drawn(64))
    assert ok.all() and l1_errors(pdfs, members).max() < 2e-4
    np.testing.assert_allclose(mean, exact(members)[0], atol=1e-4)
    np.testing.assert_allclose(variance, exact(members)[1], rtol=5e-4)


def test_members_far_outside_are_right_or_flagged(solved):
    with pytest.warns(fp.AccuracyWarning, match="of 64 members"):
        pdfs, _, _, ok = solved(members := drawn(64, widened=12))
    assert 10 < ok.sum() < 54 and l1_errors(pdfs, members)[np.asarray(ok)].max() < 2e-3


def test_an_impossible_member_is_nan_and_leaves_the_others_alone(solved):
    members = drawn(64)
    members["sigma"][3] = np.nan
    with pytest.warns(fp.AccuracyWarning, match="at index 3"):
        _, mean, _, ok = solved(members)
    assert np.isnan(mean[3]).all() and np.flatnonzero(~ok).tolist() == [3]


@pytest.mark.parametrize("change", [{"sigma": 4.0}, {"sigma": 0.01}])
def test_a_member_that_the_plan_does_not_suit_is_told_to_join_the_examples(method, change):
    with pytest.warns(fp.AccuracyWarning, match="Add this member to the examples of plan"):
        assert not run(MIDDLE | change, method).ok


@pytest.mark.parametrize(
    "start", [fp.Point(30.0), fp.Gaussian(0.0, 1e-8), lambda x: jnp.exp(-(x**2)) + jnp.exp(-100 * (x - 50) ** 2)]
)
def test_a_start_beyond_the_grid_or_between_its_nodes_is_flagged(method, start):
    with pytest.warns(fp.AccuracyWarning, match="of the start lies beyond"):
        fp.solve(fp.OrnsteinUhlenbeck(1.0, fp.Pulse(1.0, 1, 2.2), 0.6), TS, method, initial=start)


def test_a_wall_that_the_examples_lack_is_flagged_and_a_ring_is_refused(method):
    model, start = fp.OrnsteinUhlenbeck(1.0, fp.Pulse(1.0, 1, 2.2), 0.6), fp.Gaussian(-0.5, 0.1)
    with pytest.warns(fp.AccuracyWarning, match="does not end near"):
        fp.solve(model, TS, method, initial=start, domain=fp.Interval(-np.inf, 1.0, right="absorbing"))
    with pytest.raises(ValueError, match="another kind of domain"):
        fp.solve(model, TS, method, initial=start, domain=fp.Ring(-5, 5))


def test_a_plan_is_small_and_survives_pickling(method):
    cells, steps = (int(part.split("=")[1]) for part in repr(method).removesuffix(")").split(","))
    assert cells < 300 and steps < 60
    np.testing.assert_array_equal(run(MIDDLE, pickle.loads(pickle.dumps(method))).mean, run(MIDDLE, method).mean)


def test_derivatives_reach_the_time_of_a_jump(method):
    def loss(moments):
        return moments[0][3] + moments[1][-1]

    def planned(p):
        solution = run(p, method)
        return loss((solution.mean, solution.variance))

    found, expected = jax.jit(jax.grad(planned))(MIDDLE), jax.grad(lambda p: loss(exact(p)))(MIDDLE)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-3)


def test_a_plan_gives_the_fisher_matrix_of_a_gaussian(method):
    g = fp.fisher(lambda p: run(p, method), MIDDLE)
    (_, variance), slopes = exact(MIDDLE), jax.jacfwd(exact)(MIDDLE)
    mean_slope, variance_slope = (np.stack(jax.tree.leaves(part), axis=-1) for part in slopes)
    scores = np.stack([mean_slope / np.sqrt(variance[:, None]), variance_slope / variance[:, None] / 2**0.5])
    assert g.ok
    np.testing.assert_allclose(g.matrix, np.einsum("kti,ktj->tij", scores, scores), rtol=3e-3, atol=1e-3)


def test_a_plan_serves_the_likelihoods(method):
    model = fp.OrnsteinUhlenbeck(1.1, fp.Pulse(1.0, 0.7, 2.2), 0.6)
    mean, variance = (np.asarray(part)[1:, None] for part in exact(MIDDLE))
    samples = mean + np.sqrt(variance) * np.array([-3, 0.2, 2])
    data = fp.Snapshots(TS[1:], samples, initial=fp.Gaussian(-0.5, 0.1))
    expected = scipy.stats.norm.logpdf(samples, mean, np.sqrt(variance))
    np.testing.assert_allclose(fp.log_likelihood(model, data, method).terms, expected, atol=5e-3)
    outlier = fp.Snapshots(TS[1:], samples + np.sqrt(variance) * np.array([0, 0, 4]), initial=fp.Gaussian(-0.5, 0.1))
    with pytest.warns(fp.AccuracyWarning, match="so far into a tail"):
        assert not fp.log_likelihood(model, outlier, method).ok
    step = fp.log_likelihood(fp.OrnsteinUhlenbeck(1.0, 0.0, 1.0), fp.Trajectory([0, 0.01], [0, 0.1]), method).total
    assert step == pytest.approx(scipy.stats.norm.logpdf(0.1, 0, np.sqrt(-np.expm1(-0.02) / 2)), abs=1e-6)


def test_a_stored_sweep_resumes_with_its_own_plan_and_no_other(method, tmp_path):
    def swept(method):
        def mean(p):
            return run(MIDDLE | p, method).mean

        return fp.sweep(mean, {"rate": [0.6, 1.5]}, store=tmp_path, progress=False).values

    np.testing.assert_allclose(swept(method), exact(MIDDLE | {"rate": np.array([0.6, 1.5])})[0], atol=1e-4)
    np.testing.assert_array_equal(swept(pickle.loads(pickle.dumps(method))), fp.open_sweep(tmp_path).values)
    with pytest.raises(ValueError, match="another computation"):
        swept(fp.plan(run, jax.tree.map(lambda value: [value], MIDDLE)))


def test_a_plan_runs_in_float32_too(method):
    with jax.enable_x64(False):
        solution = run(MIDDLE, method)
        assert solution.ok and solution.mean.dtype == np.float32
        pdf = np.asarray(solution.pdf(X))
    assert l1_errors(pdf, MIDDLE) < 2e-4


@pytest.mark.slow
def test_the_branch_for_a_gpu_agrees_and_never_makes_the_host_wait(method):
    def moments(p):
        solution = run(p, method)
        return solution.mean, solution.ok

    mean, ok = as_cuda(jax.vmap(moments))(members := drawn(3))
    assert ok.all()
    np.testing.assert_allclose(mean, exact(members)[0], atol=1e-4)
    replay = Replay(jax.make_jaxpr(jax.vmap(moments))(members))
    assert not jax.jit(replay.passes)(*jax.tree.leaves(members)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((run, CORNERS | {"sigma": [0.4, np.nan, 1, 1]}), r"example 1, \{'on': 1.2.*sigma must be finite"),
        ((run, CORNERS | {"on": [1, 2]}), "one leading axis of the same length"),
        ((run, MIDDLE), "one leading axis of the same length"),
        ((lambda p, method: run(p, method).mean, CORNERS), "return that one Solution"),
        ((lambda p, method: run(p, None), CORNERS), "without a call of the method"),
        ((None, CORNERS), "run must be a function"),
    ],
)
def test_bad_input_to_plan_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        fp.plan(*arguments)


def test_plan_refuses_a_tolerance_that_it_cannot_measure_and_to_be_traced():
    with pytest.raises(ValueError, match="tol must be at least"):
        fp.plan(run, CORNERS, tol=1e-8)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda: fp.plan(run, CORNERS))()
