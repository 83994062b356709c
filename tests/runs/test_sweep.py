import functools
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from fpejax import AccuracyWarning, Status
from fpejax._jax.footprints import footprint
from fpejax.runs import chunks, placement
from fpejax.runs.sweep import sweep

X, N = np.array([0.5, 1.5, 2.5]), np.arange(5)
AXES = {"x": X, "n": N}  # not in JAX's sorted order


def product(p):
    return p["x"] * p["n"]


class Outcome(eqx.Module):
    value: jax.Array

    @property
    def ok(self):
        return self.value < 9


@pytest.mark.parametrize("chunk", [None, 1, 4, 10**12])
def test_values_follow_the_axes_in_the_order_given(chunk):
    result = sweep(lambda p: {"xn": product(p), "pair": jnp.stack([p["n"], -p["n"]])}, AXES, chunk=chunk)
    assert isinstance(result.values["xn"], np.ndarray)
    assert_array_equal(result.values["xn"], np.outer(X, N), strict=True)
    assert_array_equal(result.values["pair"], np.tile(np.stack([N, -N], 1), (3, 1, 1)), strict=True)
    assert list(result.axes) == ["x", "n"]
    assert result.failed.shape == (3, 5)
    assert not result.failed.any() and not result.pending.any()
    assert (result.ok, result.status, result.message) == (True, Status.OK, "ok")


def test_an_uneven_last_chunk_is_not_compiled_again(caplog):
    with jax.log_compiles():
        sweep(product, AXES, chunk=4)
    assert caplog.text.count("Compiling jit(run)") == 1


@pytest.mark.parametrize(
    ("f", "status"),
    [
        (lambda p: (1.0, jnp.sqrt(jnp.array([9.0, 20.0]) - product(p))), Status.INVALID),
        (lambda p: {"ok": product(p) < 9}, Status.UNRESOLVED),
        (lambda p: {"deep": [Outcome(product(p))]}, Status.UNRESOLVED),
    ],
)
def test_a_failed_member_is_marked_and_counted_once(f, status):
    with pytest.warns(AccuracyWarning, match=r"1 of 15 members failed.*'x': 2.5, 'n': 4") as caught:
        result = sweep(f, AXES, chunk=4)  # the padding repeats the failed member
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(result.failed, np.outer(X, N) > 9)
    assert result.n_failed == 1
    assert (result.ok, result.status, result.message) == (False, status, str(caught[0].message))


def test_a_module_comes_back_as_itself_and_infinity_is_no_failure():
    result = sweep(lambda p: Outcome(jnp.log(p["x"])), {"x": [0.0, 1.0]})
    assert_array_equal(result.values.value, [-np.inf, 0.0])
    assert result.values.ok.all()


def test_a_million_members_take_little_more_than_their_results():
    axis = np.arange(10.0)
    tracemalloc.start()
    with jax.default_device(jax.devices("cpu")[0]):  # a card, or many cores, would take far more at a time
        result = sweep(lambda p: sum(p.values()) > 27, dict.fromkeys("abcdef", axis))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.values.sum() == (10**6 - 55252) // 2  # 55,252 six-digit strings sum to exactly 27
    assert peak < 24e6  # the product of the axes would take 48e6


@pytest.fixture(params=["cpu", "card"])
def one_device(request, monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: request.param == "cpu")
    monkeypatch.setattr(placement, "free_bytes", lambda: 2**29)
    with jax.default_device(jax.devices()[0]):
        yield


def test_the_default_chunk_shrinks_as_members_grow(one_device):
    small = chunks.chunk_size(footprint(jax.make_jaxpr(jnp.sin)(1.0)), 10**6, None)
    large = chunks.chunk_size(footprint(jax.make_jaxpr(lambda x: x * jnp.ones(10**6))(1.0)), 10**6, None)
    assert small > 1000 and 1 <= large <= 8


def test_only_a_chunk_above_the_default_can_be_too_large(one_device, monkeypatch):
    monkeypatch.setenv("FPEJAX_MAX_BYTES", "1e4")  # far below what the device holds
    size = functools.partial(chunks.chunk_size, footprint(jax.make_jaxpr(jnp.sin)(1.0)), 10**8)
    default = size(None)
    assert [size(chunk) for chunk in (1, default // 2, default)] == [1, default // 2, default]
    with pytest.raises(ValueError, match="smaller `chunk`"):
        size(default + 1)


def test_a_result_too_large_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match=r"1,000,000,000,000,000,000,000,000 members.*fewer.*MAX_BYTES"):
        sweep(lambda p: p["a"], dict.fromkeys("abcdef", np.arange(1e4)), store=tmp_path / "store")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "dict of one or more"),
        ([1.0], "dict of one or more"),
        ({1: [1.0]}, "must be a string"),
        ({"x": 1.0}, r"axes\['x'\].*shape \(\)"),
        ({"x": []}, "at least one value"),
        ({"x": np.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"x": [[1.0], [1.0, 2.0]]}, "1-D array"),
        ({"x": ["a"]}, "real numbers"),
        ({"x": [1j]}, "real numbers"),
        ({"x": [1.0, np.nan]}, "NaN; got one at index 1"),
    ],
)
def test_bad_axes_are_named(axes, message):
    with pytest.raises(ValueError, match=message):
        sweep(product, axes)


@pytest.mark.parametrize("option", [{"chunk": 0}, {"chunk": 1.5}, {"store": True}, {"store": ""}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        sweep(product, AXES, **option)


def test_results_that_numpy_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="types that NumPy has"):
        sweep(lambda p: jax.random.key(p["n"]), AXES)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_traced_sweep_points_to_batch(transform):
    with pytest.raises(ValueError, match="Use batch"):
        transform(lambda k: sweep(lambda p: k * p["x"], AXES).values.sum())(1.0)


def test_without_x64_results_are_float32_and_integers_never_wrap():
    with jax.enable_x64(False):
        assert_allclose(sweep(product, AXES).values, np.outer(X, N).astype("float32"), strict=True)
        with pytest.raises(ValueError, match="32-bit"):
            sweep(product, {"x": X, "n": [2**40]})


def test_the_progress_bar_counts_members_and_can_be_hidden(capsys):
    sweep(product, AXES, chunk=4)
    assert "15/15" in capsys.readouterr().err
    sweep(product, AXES, progress=False)
    assert capsys.readouterr().err == ""


def test_greek_names_survive_a_netcdf_file(tmp_path):
    sweep(lambda p: {"σ²": 2 * p["α"]}, {"α": X}).to_xarray().to_netcdf(tmp_path / "map.nc")
    assert xarray.load_dataset(tmp_path / "map.nc")["σ²"].sel({"α": 1.5}) == 3


def test_results_are_labelled():
    result = sweep(lambda p: {"x": p["x"], "run": {"path": product(p) * jnp.arange(2)}}, AXES)
    data = result.to_xarray()
    assert data["run.path"].dims == ("x", "n", "run.path_dim_0")
    assert data["run.path"].sel(x=1.5, n=3).values.tolist() == [0.0, 4.5]
    assert data["x_"].dims == data["failed"].dims == ("x", "n")
    for line in ("15 members, 0 failed", "x: 3 from 0.5 to 2.5", "run.path: float64[3, 5, 2]"):
        assert line in repr(result)
