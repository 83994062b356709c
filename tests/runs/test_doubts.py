"""A doubtful member is told of, whatever f returns; and a store is not resumed with another callback."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpejax as fp
from fpejax.numerics.checks import Status, guarded, verify

AXES = {"x": np.arange(4.0)}


@guarded
def squared(x):
    return x**2, [verify(Status.UNRESOLVED, x < 2.5, "x is too large.")]


def square(x):
    return squared(x)[0]


def test_a_flagged_run_fails_in_a_sweep_that_returns_only_its_variance():
    def variance(p):
        # No density on (0, 1) has a variance above 1/4, but the moments are still exact.
        return fp.solve(fp.Jacobi(1, 0.5, 1), [0, 1], fp.Moments(), initial=fp.Gaussian(0.5, p["start"])).variance[-1]

    with pytest.warns(fp.AccuracyWarning, match="1 of 2 members") as caught:
        result = fp.sweep(variance, {"start": [0.01, 1.0]}, progress=False)
    assert len(caught) == 1 and result.failed.tolist() == [False, True]
    assert_allclose(result.values, 1 / 12 + (np.array([0.01, 1]) - 1 / 12) * np.exp(-3), rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        square,
        jax.jit(square),
        jax.checkpoint(square),
        lambda x: x * jax.grad(square)(x) / 2,
        lambda x: x * jax.jacfwd(jax.jit(square))(x) / 2,
        lambda x: jax.vmap(square)(x * np.arange(2)).sum(),
        lambda x: jax.lax.map(square, x * np.arange(2)).sum(),
        lambda x: jax.lax.scan(lambda total, k: (total + square(k * x), k), 0.0, np.arange(2))[0],
        lambda x: fp.batch(square)(x * np.arange(2)).sum(),
    ],
)
def test_a_doubt_is_heard_through_the_transformations_within_f(f):
    with pytest.warns(fp.AccuracyWarning, match="1 of 4 members.*index 3") as caught:
        assert_allclose(fp.batch(f)(AXES["x"]), [0, 1, 4, 9])
    assert len(caught) == 1


def test_a_batch_is_quiet_if_all_is_well_or_it_is_traced_and_has_no_callback():
    run = fp.batch(square)
    assert_allclose(run(np.arange(3.0)), [0, 1, 4])
    assert_allclose(jax.jit(run)(AXES["x"]), [0, 1, 4, 9])
    assert_allclose(jax.grad(lambda x: run(x).sum())(AXES["x"]), [0, 2, 4, 6])
    assert "callback" not in jax.jit(run).lower(AXES["x"]).as_text()


def through(function):
    def on_host(x):
        return function(np.asarray(x))

    return lambda p: jax.pure_callback(on_host, jnp.float64(0), p["x"], vmap_method="sequential")


def test_a_store_resumes_with_the_same_callback_and_with_no_other(tmp_path):
    def swept(function):
        return fp.sweep(through(function), AXES, chunk=2, store=tmp_path, progress=False).values

    swept(np.sin)
    max(tmp_path.glob("chunk-*")).unlink()
    files = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match="holds a callback"):
        swept(np.tanh)  # the two agree at the first member
    assert sorted(tmp_path.iterdir()) == files
    assert_allclose(swept(lambda x: np.sin(x) * (1 + 1e-12)), np.sin(AXES["x"]), rtol=1e-11)
    with pytest.raises(ValueError, match="holds a callback"):
        swept(lambda x: np.sin(np.minimum(x, 2)))


def test_names_with_a_slash_are_saved(tmp_path):
    xarray = pytest.importorskip("xarray")
    result = fp.sweep(lambda p: {"dm/dt": p["k/m"] * np.ones(2), "dm_dt": 0}, {"k/m": [1.0, 2.0]}, progress=False)
    result.to_xarray().to_netcdf(tmp_path / "saved.nc")
    saved = xarray.load_dataset(tmp_path / "saved.nc")
    assert (saved["dm_dt"].long_name, saved["k_m"].long_name) == ("dm/dt", "k/m")
    assert_array_equal(saved["dm_dt"], [[1, 1], [2, 2]])
