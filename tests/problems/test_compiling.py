"""What a change of the problem compiles, and that nothing depends on it."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpejax as fp
from tests.cases import compilations, from_point, textbook

PER_MODEL = {"_tabulate", "tabulate_pieces", "schedule", "_rules"}  # the model, evaluated
QUESTIONS = {
    "FiniteVolume": lambda model, n: from_point(model, -1.0, np.linspace(1, 4, n)).density,
    "Spectral": lambda model, n: from_point(model, -1.0, np.linspace(1, 4, n), method=fp.Spectral()).density,
    "stationary": lambda model, n: fp.stationary(model),
    "first_passage": lambda model, n: fp.first_passage(model, -1.0, fp.Interval(-np.inf, 1, right="absorbing")),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_new_number_compiles_nothing_and_a_new_formula_only_itself(name, caplog):
    def ask(drift, n):
        result = QUESTIONS[name](fp.SDE(drift, lambda x, t: 0.5), n)
        if isinstance(result, fp.Density):
            result.pdf(np.linspace(-2, 2, 4 * n)), result.cdf(np.linspace(-2, 2, n)), result.expect(lambda x: n * x)

    ask(lambda x, t: 1.0 * x - x**3, 10)
    with compilations(caplog) as names:
        ask(lambda x, t: 1.3 * x - x**3, 12)
    assert names == []
    with compilations(caplog) as names:
        ask(lambda x, t: jnp.tanh(2 * x) - x * (1 + 0 * x ** (2 + list(QUESTIONS).index(name))), 10)
    assert names and set(names) <= PER_MODEL


@pytest.mark.slow
def test_so_it_is_for_fisher_and_for_a_smooth_signal(caplog):
    def information(drift, n):
        return fp.fisher(
            lambda p: from_point(fp.SDE(drift, lambda x, t: p["sigma"]), -1.0, np.linspace(1, 2, n)), {"sigma": 0.5}
        )

    information(lambda x, t: -1.0 * x, 3), from_point(fp.SDE(lambda x, t: 1.0 * jnp.sin(t), lambda x, t: 1.0), 0, [1])
    with compilations(caplog) as names:
        g = information(lambda x, t: -1.3 * x, 3)
        sol = from_point(fp.SDE(lambda x, t: 1.3 * jnp.sin(t), lambda x, t: 1.0), 0, [1])
    assert names == []
    np.testing.assert_allclose(g.matrix[1:, 0, 0], 2 / 0.5**2, rtol=1e-4)
    assert sol.mean[1] == pytest.approx(1.3 * (1 - np.cos(1)), rel=1e-5)
    with compilations(caplog) as names:
        information(lambda x, t: -jnp.sinh(x), 5)
    assert set(names) <= PER_MODEL | {"broadcast_in_dim"}  # JAX fills in the zero derivatives of a new shape


def test_the_programs_of_old_models_are_let_go():
    def edit(n):
        model = fp.SDE(lambda x, t: -(x ** (2 * n + 1)), lambda x, t: 1.0)
        with pytest.raises(ValueError, match="x0 must lie between"):
            fp.first_passage(model, 2.0, fp.Interval(-1, 1, right="absorbing"))
        return weakref.ref(model.a.function.program)

    programs = [edit(n) for n in range(2, 42)]
    gc.collect()
    assert programs[0]() is None and programs[-1]() is not None


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "FiniteVolume")) for name in QUESTIONS]
)
def test_a_direct_call_and_a_compiled_one_agree(name):
    def answer(model):
        result = QUESTIONS[name](model, 3)
        return result.pdf(np.linspace(-2, 2, 9)) if isinstance(result, fp.Density) else result.variance

    model = textbook(a1=1, a3=-1, q0=0.3, q2=0.1)
    np.testing.assert_allclose(jax.jit(answer)(model), answer(model), rtol=1e-10, atol=1e-12)


def test_a_solve_runs_where_jit_is_disabled():
    with jax.disable_jit():
        sol = fp.solve(fp.SDE(lambda x, t: -x, lambda x, t: 0.5), [0, 1], initial=fp.Point(1))
        np.testing.assert_allclose(sol.mean[1], np.exp(-1), rtol=1e-5)


def test_a_solution_of_lambdas_survives_pickling():
    kick, table = fp.Pulse(1, 0, 1), np.arange(3.0)
    model = fp.SDE(
        lambda x, t: -jnp.where(x > 0, jax.nn.relu(x), x) + 0 * jnp.interp(x, table, table), lambda x, t: 2**0.5
    )
    sol = pickle.loads(pickle.dumps(original := from_point(model, 1.0, [1])))
    assert sol.ok and sol.current(-0.5)[1] == original.current(-0.5)[1]
    # At the mean the current is that of the drift alone.
    assert sol.current(1 / np.e)[1] == pytest.approx(-1 / np.e / np.sqrt(-2 * np.pi * np.expm1(-2)), rel=1e-4)
    again = pickle.loads(pickle.dumps(fp.ModelA(1, 0, 1, lambda t: 3 * kick(t))))
    assert again.drift(0.0, np.array([0.5, 2])).tolist() == [3, 0]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda v: fp.FiniteVolume(v), "cells"),
        (lambda v: fp.PDEM(dt=v), "dt"),
        (lambda v: fp.SDE(v, lambda x, t: 1), "drift"),
        (lambda v: fp.solve(fp.CIR(1, 1, 1), [0, 1], initial=v), "initial"),
        (lambda v: fp.solve(fp.CIR(1, 1, 1), [0, 1], fp.Moments(), domain=fp.Interval(0, v)), "Interval"),
        (lambda v: fp.Moments(v), "order"),
    ],
)
def test_an_error_under_jit_names_the_argument_and_prints_no_tracer(call, name):
    with pytest.raises(ValueError, match=name) as error:
        jax.jit(call)(1.0)
    assert "Tracer" not in str(error.value) and "Traced<" not in str(error.value)
