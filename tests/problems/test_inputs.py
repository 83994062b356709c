"""What users hand over: arrays that they edit, mask or pin, pandas, pickles, and times that float32 cannot hold."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpejax as fp

X = np.array([-1.0, 0.0, 2.0])
MASKED = np.ma.masked_equal([1.0, -999.0, 3.0], -999.0)
OU = fp.OrnsteinUhlenbeck(1.0, 0.0, 0.3)


class Spring(eqx.Module):
    k: np.ndarray

    def __call__(self, x, t):
        return -self.k.sum() * x


def with_drift(drift):
    return fp.SDE(drift, lambda x, t: 1.0)


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize(
    "drift_of",
    [
        Spring,
        lambda k: jax.tree_util.Partial(lambda k, x, t: -k.sum() * x, k),
        lambda k: lambda x, t: jnp.sum(-x * k),
        lambda k: jax.jit(lambda x, t: jnp.sum(-x * k)),
    ],
)
def test_an_array_that_is_edited_later_leaves_the_model_alone(drift_of, shape):
    k = np.full(shape, 2.0)
    model = with_drift(drift_of(k))
    k[...] = 5.0
    assert_array_equal(model.drift(X), -2 * X)


@jax.custom_jvp
def steep(x, n):
    return x * n


steep.defjvp(lambda inputs, changes: (steep(*inputs), steep(*inputs) * changes[0]))  # as if it were exp(n·x)


@pytest.mark.parametrize(
    ("drift", "derivatives"),
    [
        (lambda x, t: -jax.grad(lambda y: y**4 / 4 - y * y / 2)(x), [X - X**3, 1 - 3 * X**2, -6 * X]),
        (lambda x, t: steep(x, 2), [2 * X, 2 * X, 2 * X]),
        (lambda x, t: jax.nn.softplus(x), [np.log1p(np.exp(X)), 1 / (1 + np.exp(-X)), 0.25 / np.cosh(X / 2) ** 2]),
    ],
)
def test_a_pickled_model_keeps_its_derivatives(drift, derivatives):
    f = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(with_drift(drift))))).drift
    found = jax.jit(jax.vmap(lambda x: [f(x), jax.grad(f)(x), jax.hessian(f)(x)]))(X)
    assert_allclose(found, derivatives, atol=1e-14)


def test_a_model_that_would_not_come_back_whole_is_not_pickled():
    reverse = jax.custom_vjp(lambda x: x)
    reverse.defvjp(lambda x: (x, None), lambda _, change: (2 * change,))
    for drift in (reverse, lambda x: jax.pure_callback(np.sin, jax.typeof(x), x)):
        with pytest.raises(pickle.PicklingError, match="make the model again"):
            pickle.dumps(with_drift(lambda x, t, drift=drift: drift(x)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: fp.Sampled([0, 1, 2], MASKED),
        lambda: fp.Steps([0, 1], list(MASKED)),
        lambda: fp.Gaussian([MASKED, MASKED], 1.0),
        lambda: fp.Gaussian(0, 1).pdf(MASKED),
        lambda: fp.batch(jnp.sin)(MASKED),
        lambda: fp.sweep(lambda p: p["x"], {"x": MASKED}),
    ],
)
def test_a_masked_value_is_never_used(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()


def test_samples_in_a_dict_are_refused_with_advice_that_works():
    times, samples = [1, 2], {2: [0.3], 1: [0.1]}
    with pytest.raises(ValueError, match=r"\[samples\[t\] for t in times\]"):
        fp.Snapshots(times, samples)
    assert fp.Snapshots(times, [samples[t] for t in times]).samples.tolist() == [[0.1], [0.3]]


def test_filtered_pandas_columns_serve_as_arrays():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"date": pandas.date_range("2020-01-01", periods=3), "x": X}).query("x >= 0")
    assert_array_equal(fp.batch(lambda x, p: x + p["x"])(table.x, {"x": table.x}), [0, 4])
    with pytest.raises(ValueError, match=r"dates - dates\.min\(\)"):
        fp.Trajectory(dates := table.date, table.x)
    assert fp.Trajectory((dates - dates.min()) / np.timedelta64(1, "D"), table.x).times.tolist() == [0, 1]


def test_a_result_lies_on_the_device_of_its_input():
    device = jax.local_devices()[-1]
    rate, x = jax.device_put((1.0, X), device)
    sol = fp.solve(fp.OrnsteinUhlenbeck(rate, 0.0, 0.3), [0, 1], fp.Moments(), initial=fp.Point(1.0))
    assert_allclose(sol.mean, [1, np.exp(-1)], rtol=1e-6)
    for result in (sol.mean, sol.mass, sol.pdf(X), fp.batch(jnp.sin)(x)):
        assert result.devices() == {device}


@pytest.mark.parametrize(
    "call",
    [
        lambda t: fp.Pulse(1, t, t + 60),
        lambda t: fp.Pulse(1, t, t + 1000),
        lambda t: fp.Steps([t, t + 200], [0, 1, 0]),
        lambda t: fp.Sampled(t + 300 * np.arange(3), X),
        lambda t: fp.solve(OU, t + 200 * np.arange(3)),
        lambda t: fp.simulate(OU, jnp.array([t, t + 600]), jax.random.key(0), 2, dt=1),
    ],
)
def test_times_that_float32_blurs_are_refused(call):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"configure\(\)"):
        call(1.7e9)


def test_times_that_float32_holds_are_taken():
    with jax.enable_x64(False):
        assert fp.Pulse(1, 1.3, 1.31)(1.305) == fp.Pulse(1, 1.7e9, np.inf)(2e9) == 1
        assert fp.Sampled(np.linspace(0, 10, 100_001), np.ones(100_001)).times.size == 100_001


def two_peaks(x):
    return jnp.exp(-50 * (x - 2) ** 2) + jnp.exp(-50 * (x + 2) ** 2)


@pytest.mark.parametrize(
    "method", [fp.Moments(), fp.EscortMoments(), pytest.param(fp.Projection(), marks=pytest.mark.slow)], ids=repr
)
def test_a_start_that_the_family_cannot_represent_is_flagged(method):
    with pytest.warns(fp.AccuracyWarning, match="start is far from the stationary shape"):
        assert not fp.solve(OU, [0, 0.2], method, initial=two_peaks).ok
