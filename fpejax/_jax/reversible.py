"""A while loop that has a reverse derivative.

It is JAX's own loop under another name, and borrows that loop's rules. So it compiles as fast, also under `vmap` and
in forward mode. Only for a reverse pass does it keep a tape, along which it then walks back. The walk is made of such
loops too, so derivatives can be nested in any order.

A loop whose parameter `taped` is set has a tape after its usual inputs, made for derivatives by the inputs so marked.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from fpejax._jax.programs import equations
from fpejax._jax.rewriting import replayed, rewritten
from fpejax._jax.tape import Linearised, Mask, merged
from fpejax._jax.tracing import choose
from fpejax._jax.types import Tree

LOOP = core.Primitive("fpejax_while")


def bounded_while(
    going: Callable[[Array, Tree], Array], step: Callable[[Array, Tree], Tree], state: Tree, most: int
) -> tuple[Array, Tree]:
    """The count and the result of passes `state = step(count, state)`, while `going(count, state)` and at most `most`.

    A reverse derivative needs `going` to be the same for all members of a batch.
    """

    def test(carry: tuple[Array, Tree]) -> Array:
        return going(*carry) & (carry[0] < most)

    start = (jnp.zeros((), jnp.int32), state)

    def loop() -> tuple[Array, Tree]:
        return lax.while_loop(test, lambda carry: (carry[0] + 1, step(*carry)), start)

    program, results = jax.make_jaxpr(loop, return_shape=True)()
    if program.effects and any(_is_check(e) for top in program.eqns for e in equations(top.params.get("body_jaxpr"))):
        return _with_checks(going, step, state, most)
    return replayed(program, results, lambda equation: [_renamed(equation, most)])


def _is_check(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "check" and not equation.params["debug"]


def _with_checks(
    going: Callable[[Array, Tree], Array], step: Callable[[Array, Tree], Tree], state: Tree, most: int
) -> tuple[Array, Tree]:
    """The loop of a step that holds a `checkify.check`. Its first error is carried out, where `checkify` can see it."""
    checked = jax.jit(checkify.checkify(step))  # traced once, since each trace numbers its errors anew

    def advance(count: Array, carry: tuple[checkify.Error, Tree]) -> tuple[checkify.Error, Tree]:
        error, state = checked(count, carry[1])
        failed = jnp.any(jnp.stack([leaf.any() for leaf in jax.tree.leaves(carry[0]) if leaf.dtype == bool]))
        return choose(failed, carry[0], error), state

    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    no_error = jax.tree.map(jnp.zeros_like, jax.eval_shape(checked, jnp.zeros((), jnp.int32), state)[0])
    count, (error, state) = bounded_while(lambda count, carry: going(count, carry[1]), advance, (no_error, state), most)
    checkify.check_error(error)
    return count, state


def untaped(inputs: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """Those inputs of a loop that JAX's own would have."""
    return list(inputs[: params["cond_nconsts"] + len(params["body_jaxpr"].in_avals)])


def _adopted(f: Callable[[], Tree], most: int) -> Tree:
    """f(), with this loop in the place of JAX's."""
    return rewritten(f, lambda equation: [_renamed(equation, most)])


def _renamed(equation: Any, most: int) -> Any:
    if equation is None or equation.primitive is not lax.while_p or equation.params["cond_jaxpr"].out_avals[0].ndim:
        return equation
    return equation.replace(primitive=LOOP, params={**equation.params, "most": most, "taped": None})


def _plainly(*inputs: Any, most: int, taped: Mask | None, **params: Any) -> list[Array]:
    return lax.while_p.bind(*untaped(inputs, params), **params)


def _types(*inputs: Any, most: int, taped: Mask | None, **params: Any) -> Any:
    return lax.while_p.abstract_eval(*untaped(inputs, params), **params)


def _expanded(*inputs: Any, most: int, taped: Mask | None, **params: Any) -> list[Array]:
    """The loop with those primitives written out that JAX itself defines by others."""
    return _adopted(lambda: lax.while_p.to_lojax(*untaped(inputs, params), **params), most)


def _forwards(inputs: Any, changes: Any, *, most: int, taped: Mask | None, **params: Any) -> tuple[Any, Any]:
    def run() -> Any:
        results, moves = ad.primitive_jvps[lax.while_p](untaped(inputs, params), untaped(changes, params), **params)
        return results, [None if isinstance(move, ad.Zero) else move for move in moves]

    results, moves = _adopted(run, most)
    still = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if move is None else move for zero, move in zip(still, moves, strict=True)]


def _batched(batch: Any, inputs: Any, axes: Any, *, most: int, taped: Mask | None, **params: Any) -> tuple[Any, Any]:
    found: list[int | None] = []

    def run() -> Any:
        rule = batching.fancy_primitive_batchers[lax.while_p]
        results, found[:] = rule(batch, untaped(inputs, params), untaped(axes, params), **params)
        return results

    return _adopted(run, most), found


def _split_equation(saveable: Any, unknown: Any, present: Any, equation: Any) -> Any:
    """Under `jax.checkpoint`: the loop of the values, which runs now, and the whole loop, which runs later."""
    params = dict(equation.params)
    most, _ = params.pop("most"), params.pop("taped")
    plain = equation.replace(primitive=lax.while_p, params=params, invars=untaped(equation.invars, params))
    rule = partial_eval.partial_eval_jaxpr_custom_rules[lax.while_p]
    now, later, *rest = rule(saveable, untaped(unknown, params), untaped(present, params), plain)
    return _renamed(now, most), _renamed(later, most), *rest


def _split_trace(trace: Any, *tracers: Any, most: int, taped: Mask | None, **params: Any) -> Any:
    """Find the values now, with a tape. Put off the whole loop, which is linear in the inputs that are not known."""
    inputs = untaped(tracers, params)
    unknown = tuple(not tracer.pval.is_known() for tracer in inputs)
    if unknown == taped or not any(unknown) or not (loop := Linearised.of(params, unknown, most, bounded_while)):
        return trace.default_process_primitive(LOOP, tracers, {**params, "most": most, "taped": taped})
    values, tape = loop.recorded([tracer.pval.get_known() for tracer in inputs])
    inputs += map(trace.new_const, tape)
    whole = trace.default_process_primitive(LOOP, inputs, {**params, "most": most, "taped": unknown})
    return merged(loop.moving, compress(whole, loop.moving), values)


def _backwards(pulls: Any, *given: Any, most: int, taped: Mask | None, **params: Any) -> list[Array | None]:
    inputs = untaped(given, params)
    unknown = tuple(map(ad.is_undefined_primal, inputs))
    loop = Linearised.of(params, unknown, most, bounded_while)
    assert loop, "The length of a loop cannot depend on the inputs in which it is linear."
    tape = given[len(inputs) :] if taped == unknown else loop.recorded(inputs)[1]
    found = loop.walked_back(inputs, tape, [ad.instantiate_zeros(pull) for pull in compress(pulls, loop.moving)])
    wanted = [pull if linear else None for pull, linear in zip(found, unknown, strict=True)]
    return wanted + [None] * (len(given) - len(inputs))


LOOP.multiple_results = True
LOOP.def_impl(_plainly)
LOOP.def_effectful_abstract_eval(_types)
LOOP.to_lojax = _expanded  # type: ignore[method-assign]
mlir.register_lowering(LOOP, mlir.lower_fun(_plainly))
batching.fancy_primitive_batchers[LOOP] = _batched
ad.primitive_jvps[LOOP] = _forwards
ad.primitive_transposes[LOOP] = _backwards
partial_eval.custom_partial_eval_rules[LOOP] = _split_trace
partial_eval.partial_eval_jaxpr_custom_rules[LOOP] = _split_equation
