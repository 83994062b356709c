import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpejax._jax.footprints import footprint
from fpejax._jax.loops import in_blocks
from fpejax.runs import placement
from fpejax.runs.batch import batch


def decay(rate, cells=()):
    """Five Euler steps of y' = -rate y, which give (1 - rate / 10)**5."""
    return jax.lax.scan(lambda y, _: (y - 0.1 * rate * y, None), jnp.ones(cells), length=5)[0]


def grid_decay(rate):
    return decay(rate, 100).mean()


class Outcome(eqx.Module):
    value: jax.Array
    label: str = eqx.field(static=True)


@pytest.mark.parametrize(
    ("f", "size"), [(decay, 0), (decay, 1), (decay, 4), (decay, 2051), (grid_decay, 1), (grid_decay, 5)]
)
def test_any_size_gives_every_member_in_order(f, size):
    rates = np.linspace(0.0, 2.0, size)
    assert_allclose(batch(f)(rates), (1 - rates / 10) ** 5, rtol=1e-13, strict=True)


def test_pytrees_keywords_and_modules_pass_through():
    def f(p, *, shift):
        return Outcome(p["a"] * p["b"].sum() + shift, "sum"), None, 7

    a, b, shift = np.arange(3.0), np.arange(6.0).reshape(3, 2), np.array([1, 2, 3])
    outcome, nothing, constant = batch(f)({"a": a, "b": b}, shift=shift)
    assert_array_equal(outcome.value, a * b.sum(1) + shift)
    assert (outcome.label, nothing, constant.tolist()) == ("sum", None, [7, 7, 7])


def test_random_keys_go_in_and_out():
    keys = jax.random.split(jax.random.key(0), 3)
    folded = batch(lambda key: jax.random.fold_in(key, 1))(keys)
    assert_array_equal(jax.random.key_data(folded)[2], jax.random.key_data(jax.random.fold_in(keys[2], 1)))


@pytest.mark.parametrize("f", [decay, grid_decay])
def test_derivatives_reach_inputs_and_closed_over_values(f):
    x, k = np.array([0.5, 1.0, 2.0]), 1.5
    base = 1 - k * x / 10

    def total(k, x):
        return batch(lambda x: f(k * x))(x).sum()

    by_k, by_x = jax.grad(total, (0, 1))(k, x)
    assert_allclose(by_k, np.sum(-x / 2 * base**4))
    assert_allclose(by_x, -k / 2 * base**4)
    assert_allclose(jax.jvp(lambda k: total(k, x), (k,), (1.0,))[1], np.sum(-x / 2 * base**4))
    assert_allclose(jax.jit(jax.hessian(total))(k, x), np.sum(x**2 / 5 * base**3))


def test_padding_puts_no_nan_in_gradients():
    x = np.linspace(1.0, 2.0, 1027)
    by_k, by_x = jax.jit(jax.grad(lambda k, x: batch(lambda x: jnp.log(k * x))(x).sum(), (0, 1)))(2.0, x)
    assert_allclose(by_k, len(x) / 2)
    assert_allclose(by_x, 1 / x)


def test_batches_nest_with_each_other_and_with_vmap():
    x = np.arange(15.0).reshape(3, 5)
    for nested in (batch(batch(jnp.sin)), jax.vmap(batch(jnp.sin)), batch(jax.vmap(jnp.sin))):
        assert_allclose(nested(x), np.sin(x))
    assert_allclose(jax.jit(jax.grad(lambda x: batch(batch(jnp.sin))(x).sum()))(x), np.cos(x))


def test_a_batch_can_step_a_loop():
    double = batch(lambda x: 2 * x)
    assert_array_equal(jax.lax.fori_loop(0, 3, lambda _, x: double(x), jnp.arange(4.0)), [0, 8, 16, 24])


def test_a_second_call_compiles_nothing(caplog):
    run = batch(decay)
    first = run(np.arange(4.0))
    with jax.log_compiles():
        run(np.ones(4))
        run(first)
    assert "Compiling" not in caplog.text


def test_a_new_batch_sees_new_closed_over_values():
    scale = [1.0]

    def f(x):
        return scale[0] * x

    batch(f)(np.ones(2))
    scale[0] = 2.0
    assert_array_equal(batch(f)(np.ones(2)), [2, 2])


def test_inputs_and_results_mix_with_arrays_on_any_device():
    pinned = jax.device_put(np.arange(4.0), jax.devices()[-1])
    result = batch(lambda x: x + pinned[1])(pinned)
    assert_array_equal(result + pinned, [1, 3, 5, 7])
    assert_array_equal(result.at[0].set(9.0)[::-1], [4, 3, 2, 9])
    assert_array_equal(jax.jit(batch(jnp.negative))(result)[1:3] @ np.ones(2), -5)


def test_every_device_takes_a_share():
    assert jax.jit(batch(decay))(np.ones(2 * jax.local_device_count())).devices() == set(jax.local_devices())


def test_a_default_device_takes_the_whole_batch():
    run, cpus = batch(decay), jax.local_devices(backend="cpu")
    jitted, members = jax.jit(run), np.ones(2 * len(cpus))
    with jax.default_device("cpu"):
        assert jitted(members).devices() == set(cpus)
    with jax.default_device(cpus[-1]):
        assert jitted(members).devices() == run(jax.device_put(members, cpus[0])).devices() == {cpus[-1]}


def test_only_scalar_work_is_vectorised_on_a_cpu():
    def block(f):
        return placement.cpu_block(footprint(jax.make_jaxpr(f)(1.0)))

    def saves_much(rate):
        return jax.lax.scan(lambda y, _: (rate * y, y), 1.0, length=100)[1]

    assert block(grid_decay) == block(jax.jit(grid_decay)) == 1
    assert block(lambda r: jax.lax.while_loop(lambda y: y[0] < 9, lambda y: y + r, jnp.ones(64))) == 1
    assert block(lambda r: jnp.sin(r * jnp.arange(1e5)).sum()) == 1
    assert min(block(decay), block(saves_much), block(lambda r: (grid_decay(r), r)[1])) >= 100


@pytest.mark.parametrize(("size", "blocks"), [(5000, "[10,500]"), (1031, "[3,344]"), (300, "[1,300]")])
def test_blocks_divide_the_members_where_they_can(size, blocks):
    def run(members):
        return in_blocks(lambda x: x + 1, members, 512)

    assert_allclose(run(np.arange(size)), np.arange(1, size + 1))
    assert blocks in str(jax.make_jaxpr(run)(np.arange(size)))


def test_an_accelerator_gets_one_wide_vmap(monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    rates = np.linspace(0.0, 1.0, 13)
    assert_allclose(batch(grid_decay)(rates), (1 - rates / 10) ** 5)
    lowered = jax.jit(batch(grid_decay)).trace(rates).lower(lowering_platforms=("cuda",))
    assert f"tensor<{-(-13 // jax.local_device_count())}x100xf64>" in lowered.as_text()


def test_a_list_of_numbers_is_an_array():
    result = batch(lambda row, p: row[0] * p["a"])([[1, 2], [3, 4], [5, 6]], {"a": [0.5, 1, 2]})
    assert result.tolist() == [0.5, 3, 10]


@pytest.mark.parametrize("args", [(), (1.0,), (np.ones(2), np.ones(3)), (np.ones(2), 1.0)])
def test_arguments_without_one_leading_axis_are_refused(args):
    with pytest.raises(ValueError, match="one leading axis of the same length"):
        batch(lambda *args: 0.0)(*args)
