"""The interpreter against XLA, and the choice between them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fpejax.numerics import staging
from fpejax.numerics.fusion import kept
from fpejax.numerics.interpreter import Declined, Run, plan_of
from fpejax.numerics.loops import when
from fpejax.numerics.primitives import RULES
from fpejax.numerics.reversible import bounded_while
from tests.cases import compilations

EDGES = [-np.inf, -3e9, -2.5, -2, -1, -0.5, -0.0, 0, 1e-30, 0.3, 0.5, 1, 1.5, 2, 7.25, 1e30, np.inf, np.nan]
UNARY = "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp expm1 floor is_finite log log1p \
    logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh optimization_barrier"
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"


def elementwise(dtype):
    def f(x, y):
        results = {name: getattr(lax, name)(x[:, 0]) for name in UNARY.split()}
        results |= {name: getattr(lax, name)(x, y) for name in BINARY.split()}
        results |= {f"power {n}": x**n for n in (-3, -1, 0, 1, 2, 5)}
        results |= {f"as {kind}": x.astype(kind) for kind in ("bool", "int32", "int64", "uint32", "float32")}
        return results | {
            "root": lax.pow(jnp.where(x > -np.inf, x, -1), y[0, 10]),
            "whole power": lax.pow(x, jnp.int32(3)),
            "gamma": (lax.lgamma(4 * x + 8), lax.digamma(x + 0.25)),
            "even": jnp.round(x),
            "clamp": lax.clamp(y[0, 4], x, y[0, 13]),
            "total order": (lax.lt_to_p.bind(x, y), lax.le_to_p.bind(x, y)),
            "underflow": (x * 3 * jnp.finfo(dtype).tiny > 0, jnp.exp(x - 0.1 + np.log(jnp.finfo(dtype).tiny)) > 0),
            "parts": [part(lax.complex(x, y).conj()) for part in (jnp.real, jnp.imag)],
            "same": (jnp.copy(x), kept(x)),
            "extremes": [g(x[5:], axis=0) for g in (jnp.max, jnp.min, jnp.argmax, jnp.argmin, lax.cummax, lax.cummin)],
            "order": (jnp.argsort(y[:, ::-1]), lax.top_k(jnp.abs(y), 5), jnp.searchsorted(y[0], x[:, 0])),
        }

    return f, *np.meshgrid(*[np.array(EDGES, dtype)] * 2, indexing="ij")


def whole_numbers(i, j):
    arithmetic = [g(i, j) for g in (lax.div, lax.rem, jnp.mod, jnp.floor_divide, lax.shift_right_arithmetic)]
    logic = [i & j, i | j, i ^ j, ~i, (i > j).all(0), (i > j).any(1), ~(i > j), (i > j).sum(), jnp.cumsum(i, 1)]
    return arithmetic, logic, lax.select_n(jnp.abs(i), *[i, j, i * j] * 30)


def shapes(a, v):
    square = a[:, :3, :3]
    flags = [(left, lower, turned) for left in (False, True) for lower in (False, True) for turned in (False, True)]
    return (
        [lax.pad(a, 7.0, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]), lax.pad(v[:0], 1.0, [(1, 2, 3)]), jnp.tile(v, (2, 3))],
        [a[::-1, 1:, ::2], lax.slice(a, (0, 0, 1), (2, 3, 4), (1, 2, 2)), lax.reshape(a, (4, 6), (2, 0, 1)), a.T],
        [jnp.split(a, [1, 1, 3], 2), jnp.stack([v, 2 * v], 1), jnp.unstack(a, axis=1), jnp.concatenate([a, a], 1)],
        [lax.broadcasted_iota(float, (2, 3), 1), lax.broadcast_in_dim(v, (3, 4, 500), (1,)), a[:1].squeeze(0)],
        [a.sum((0, 2)), a.prod(1), lax.cumsum(a, 1, True), lax.cumprod(a, 2), a[:0].sum(0), lax.sort((a, -a), 1)],
        [jnp.einsum("bij,bkj->bik", a, a), jnp.einsum("ibj,ibj->b", a, a), a @ v, v @ v, jnp.tensordot(a, a, 0)],
        [lax.linalg.lu(a), jnp.linalg.solve(square, a), lax.exp2(v), lax.nextafter(v, 2 * v) - v],
        [lax.linalg.triangular_solve(square, square, left_side=s, lower=w, transpose_a=t) for s, w, t in flags],
        [lax.reduce_max(empty, (0,)) for empty in (a[:0], a[:0].astype(int), a[:0] > 0)],
        [lax.reduce_min(a[:0], (0,)), (a[:0] > 0).all(), jnp.linalg.inv(a[:, :0, :0]), a[:0] @ v, v[:0] @ v[:0]],
        jax.grad(lambda v: jnp.sum(v * jnp.sin(v)))(v),
    )


def indexing(a, i):
    def both(a, i):
        own = a.at[..., i]
        results = [own.get(mode=mode) for mode in ("clip", "fill")]
        for mode in ("clip", "drop"):
            results += [g(own.get(mode="clip") ** 2, mode=mode) for g in (own.add, own.max, own.min)]
        window = lax.dynamic_slice_in_dim(a, i[0], 2, -1)
        return results, window, lax.dynamic_update_slice_in_dim(a, -window, i[1], -1), a.at[i[2]].set(0.0)

    return (
        both(a, i[0]),
        jax.vmap(both)(a, i),
        jax.vmap(both, (None, 0))(a, i),
        a[i[0, :, None] % 2, :, i[1] % 4],
        jnp.take_along_axis(a[:, 0], i, 1, mode="fill"),
    )


def loops(a, v):
    def doubled(x):
        return lax.while_loop(lambda c: jnp.abs(c[0]) < 9 * v[0] ** 2, lambda c: (2 * c[0], c[1] + v), (x, v))

    def summed(v):
        return bounded_while(lambda n, x: n < 5, lambda n, x: jnp.sin(x) * v, v, 8)[1].sum()

    return (
        [lax.scan(lambda c, x: (c * v + x, (c, x.sum())), v, a[0], reverse=back) for back in (False, True)],
        lax.scan(lambda c, x: (c + x, c), v, a[0, :0]),
        [doubled(v[1]), jax.vmap(doubled)(v), jax.value_and_grad(summed)(v)],
        [lax.switch(v.argmax() + shift, [jnp.sin, jnp.cos, jnp.exp], v) for shift in (-9, 9)],
        [when(v[0] > 0, jnp.exp, v), when(v[0] < 0, jnp.exp, v), lax.platform_dependent(v, cuda=jnp.sin, cpu=jnp.cos)],
        [jax.checkpoint(jax.nn.relu)(v), lax.custom_linear_solve(lambda x: x * v, a[0, 0], lambda _, b: b / v)],
    )


A, V = np.random.default_rng(0).normal(size=(2, 3, 4)), np.array([0.7, -1.3, 0.2, 2.1])
PROGRAMS = {
    "float64": elementwise(np.float64),
    "float32": elementwise(np.float32),
    "whole numbers": (whole_numbers, *np.meshgrid(*[np.array([-7, -2, 0, 1, 3, 40], np.int32)] * 2)),
    "shapes": (shapes, A, V),
    "indexing": (indexing, A, np.array([[3, -1, 1, 9, 3], [-9, 0, 5, 2, 2]])),
    "loops": (loops, A, V),
}


def planned(f, *arguments):
    return jax.jit(f).trace(*arguments).lojax.jaxpr


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_gives_what_xla_gives(name):
    f, *arguments = PROGRAMS[name]
    found = Run(np.inf)(plan_of(planned(f, *arguments)), arguments)
    for ours, (path, theirs) in zip(found, jax.tree.leaves_with_path(jax.jit(f)(*arguments)), strict=True):
        np.testing.assert_allclose(
            ours, theirs, rtol=2e-5 if name == "float32" else 1e-12, strict=True, err_msg=jax.tree_util.keystr(path)
        )


def test_a_subnormal_input_counts_as_zero():
    def inverse(x):
        return 1 / jnp.where(x > 0, x, 1.0)

    x = np.array([1e-310, 1e-300])
    np.testing.assert_allclose(Run(np.inf)(plan_of(planned(inverse, x)), [x])[0], [1, 1e300])


def test_those_programs_reach_every_rule():
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for part in jax.tree.leaves(list(equation.params.values())):
                yield from names(part) if hasattr(part, "eqns") else ()

    assert RULES.keys() <= {name for program in PROGRAMS.values() for name in names(planned(*program))}


@pytest.mark.parametrize(
    "f",
    [
        jax.scipy.special.i0e,
        lambda x: jax.random.normal(jax.random.key(0)) * x,
        lambda x: lax.atan2(1j * x, 1j * x),
        lambda x: x.astype(jnp.bfloat16),
        lambda x: (jax.debug.callback(lambda: None), x)[1],
        lambda x: lax.while_loop(lambda x: x > 0, jnp.abs, x),
        lambda x: lax.fori_loop(0, 10**6, lambda _, x: x / 2, x),
    ],
)
def test_what_it_cannot_run_in_time_is_declined(f):
    with pytest.raises(Declined):
        Run(0.01)(plan_of(planned(f, 1.0)), [1.0])


def test_a_parameter_that_no_rule_knows_is_declined():
    jaxpr = planned(jnp.sin, 1.0).jaxpr
    with pytest.raises(Declined):
        plan_of(jaxpr.replace(eqns=[jaxpr.eqns[0].replace(params={"degrees": True})]))


def test_a_stage_is_compiled_only_if_it_is_long_or_in_a_loop_or_on_a_chosen_device(caplog, monkeypatch):
    monkeypatch.setattr(staging, "_FIRST_RUN", 0.1)
    monkeypatch.setattr(staging, "_ALL_RUNS", 0.01)
    wave, chosen = staging.stage(lambda x: (jnp.sin(x), 2.0)), jax.devices()[1]

    def compiled(x, times=1):
        with compilations(caplog) as names:
            results = [wave(x) for _ in range(times)]
        np.testing.assert_allclose([sine for sine, _ in results], [np.sin(x)] * times, rtol=1e-14)
        assert len({tuple(map(jax.typeof, result)) for result in results}) == 1
        return len(names)

    assert compiled(V, 100) == 0
    assert compiled(np.ones(2 * 10**6)) == 1
    assert compiled(np.ones(10**4), 200) == 1
    assert compiled(pinned := jax.device_put(V, chosen)) == 1 and wave(pinned)[0].devices() == {chosen}


def test_a_result_does_not_change_with_the_array_that_it_came_from():
    arrays = [np.zeros(4096 + shift)[shift:] for shift in range(8)]  # JAX copies all but those that are aligned
    results = list(map(staging.stage(lambda x: x[:2048]), arrays))
    for array in arrays:
        array += 1
    assert not np.any(results)


def test_a_stage_that_closes_over_a_traced_value_has_its_derivative():
    assert jax.grad(lambda a: staging.stage(lambda x: a * x)(3.0))(2.0) == 3
