"""The places at which a traced function is not smooth.

A function is smooth except where one of its primitives switches: a comparison, `abs`, `max`, `floor`, a remainder.
Each does so where a simpler quantity, its margin, passes a level. Running the equations one by one gives those margins.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float, Int

from fpejax._jax.programs import Jaxpr, applied, opened, type_of

Labels: TypeAlias = frozenset[Hashable]  # of the inputs on which a value depends
_OPAQUE = "callback"  # the label of what has passed through a callback, and so has no slope


class Value(NamedTuple):
    array: Array
    reads: Labels = frozenset()
    varies: Labels = frozenset()  # those with which it also changes between two switches


class Switch(NamedTuple):
    margin: Float[Array, " entries"]
    side: Int[Array, " entries"]  # changes where the primitive switches, to the last bit
    reads: Labels
    varies: Labels
    nested: bool = False  # within a loop or a call, where the labels are those of all its inputs
    announced: bool = False


class Reading(NamedTuple):
    outputs: list[Value]
    switches: list[Switch]  # inner ones first
    uses: list[tuple[Value, Labels]]  # each input of an equation, with what its result reads

    def switches_in(self, label: Hashable) -> list[Switch]:
        """Those that can be found by moving one input."""
        return [one for one in self.switches if label in one.varies and _OPAQUE not in one.reads]


def read(f: Callable[..., Any], *inputs: tuple[Array, Hashable]) -> Reading:
    """Run f on some arrays, each with a label, and note its switches."""
    closed = jax.make_jaxpr(f)(*(array for array, _ in inputs))
    return _run(closed, [Value(array, frozenset([label]), frozenset([label])) for array, label in inputs])


def joined(switches: Sequence[Switch]) -> tuple[Float[Array, " entries"], Int[Array, " entries"]]:
    """The margins of some switches in one row, and their sides in another."""
    return jnp.concatenate([one.margin for one in switches]), jnp.concatenate([one.side for one in switches])


def announced(f: Callable[[Array], Array], t: Array) -> Array:
    """f(t), marked as a part of a program whose switches need not be looked for."""
    return ANNOUNCE.bind(f(ANNOUNCE.bind(t, begins=True)), begins=False)


ANNOUNCE = core.Primitive("fpejax_announce")
ANNOUNCE.def_impl(lambda value, begins: value)
ANNOUNCE.def_abstract_eval(lambda value, begins: value)
ad.defjvp(ANNOUNCE, lambda change, value, begins: change)
batching.defvectorized(ANNOUNCE)
mlir.register_lowering(ANNOUNCE, lambda _, value, begins: [value])


def _run(program: Jaxpr, inputs: Sequence[Value]) -> Reading:
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Value, constants), *inputs], strict=True))

    def value_of(atom: Any) -> Value:
        return Value(jnp.asarray(atom.val, type_of(atom).dtype)) if isinstance(atom, core.Literal) else values[atom]

    switches: list[Switch] = []
    uses: list[tuple[Value, Labels]] = []
    depth = 0  # of announced parts
    for equation in jaxpr.eqns:
        if equation.primitive is ANNOUNCE:
            depth += 1 if equation.params["begins"] else -1
        step = _step(equation, list(map(value_of, equation.invars)))
        values.update(zip(equation.outvars, step.outputs, strict=True))
        switches += [switch._replace(announced=switch.announced or depth > 0) for switch in step.switches]
        uses += step.uses
    return Reading(list(map(value_of, jaxpr.outvars)), switches, uses)


def _step(equation: core.JaxprEqn, inputs: list[Value]) -> Reading:
    name, parameters, arrays = equation.primitive.name, equation.params, [value.array for value in inputs]
    if name == "jit":
        return _run(parameters["jaxpr"], inputs)
    if "_prim" in parameters:  # one that JAX itself defines by others, from 0.12 on
        return _run(jax.make_jaxpr(parameters["_prim"].expand)(*arrays), inputs)
    reads = frozenset().union(*(value.reads for value in inputs))
    varies = frozenset().union(*(value.varies for value in inputs))
    reads |= {_OPAQUE} if "callback" in name else set()
    results = applied(equation, *arrays)
    if not varies:
        return Reading([Value(result, reads) for result in results], [], [])

    nested = name in _NESTED
    found = _NESTED[name](equation, inputs) if nested else _own_switches(equation, arrays, results)
    switches = [Switch(jnp.ravel(g), jnp.ravel(side).astype(jnp.int32), reads, varies, nested) for g, side in found]

    def is_stepwise(result: Array) -> bool:
        return bool(switches) and (name in _ROUNDINGS or not jnp.issubdtype(result.dtype, jnp.inexact))

    # An equality holds at single points, which do not count.
    outputs = [Value(r, reads, frozenset() if is_stepwise(r) or name in ("eq", "ne") else varies) for r in results]
    return Reading(outputs, switches, [(value, reads) for value in inputs])


_Found: TypeAlias = list[tuple[Array, Array]]  # margins and sides
_ROUNDINGS = frozenset({"floor", "ceil", "round", "sign"})


def _own_switches(equation: core.JaxprEqn, arrays: list[Array], results: list[Array]) -> _Found:
    if not all(jnp.issubdtype(array.dtype, jnp.floating) for array in arrays):
        return []
    first = arrays[0]
    match equation.primitive.name:
        case "lt" | "le" | "gt" | "ge" | "lt_to" | "le_to":
            return [(first - arrays[1], results[0])]
        case "max" | "min":
            return [(first - arrays[1], first > arrays[1])]
        case "clamp":
            return [(arrays[1] - limit, arrays[1] > limit) for limit in (first, arrays[2])]
        case "abs" | "sign" | "atan2":
            return [(first, first > 0)]
        case "floor" | "ceil" | "round":
            return [(first, results[0])]
        case "convert_element_type" if jnp.issubdtype(results[0].dtype, jnp.integer):
            return [(first, results[0])]
        case "rem":
            return [(first / arrays[1], jnp.round((first - results[0]) / arrays[1]))]
        case "argmax" | "reduce_max":
            return _lead(first, equation.params["axes"])
        case "argmin" | "reduce_min":
            return _lead(-first, equation.params["axes"])
    return []


def _lead(values: Array, axes: Sequence[int]) -> _Found:
    """By how much the greatest entry leads, and which it is."""
    rows = jnp.moveaxis(values, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    return [(jnp.diff(jnp.sort(rows, axis=0)[-2:], axis=0), jnp.argmax(rows, axis=0))] if len(rows) > 1 else []


def _within(program: Jaxpr, inputs: Sequence[Value]) -> _Found:
    return [(switch.margin, switch.side) for switch in _run(program, inputs).switches if not switch.announced]


def _in_call(equation: core.JaxprEqn, inputs: list[Value]) -> _Found:
    return _within(equation.params.get("call_jaxpr") or equation.params["jaxpr"], inputs)


def _in_branches(equation: core.JaxprEqn, inputs: list[Value]) -> _Found:
    return [found for branch in equation.params["branches"] for found in _within(branch, inputs[1:])]


def _in_scan(equation: core.JaxprEqn, inputs: list[Value]) -> _Found:
    """The switches of every pass, in the order of the passes."""
    body, arrays = equation.params["jaxpr"], [value.array for value in inputs]

    def count_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many of the values have no axis for the passes. Those come first."""
        return sum(one.aval.ndim == other.aval.ndim for one, other in zip(outer, inner, strict=True))

    stop = count_whole(equation.invars, opened(body)[0].invars)
    first = stop - count_whole(equation.outvars, opened(body)[0].outvars)
    varies = frozenset().union(*(value.varies for value in inputs))

    def one(carry: list[Array], slices: list[Array]) -> tuple[list[Array], _Found]:
        carried = [Value(array, varies, varies if array.dtype.kind == "f" else frozenset()) for array in carry]
        given = [value._replace(array=array) for value, array in zip(inputs[stop:], slices, strict=True)]
        outputs, switches, _ = _run(body, [*inputs[:first], *carried, *given])
        return [value.array for value in outputs[: stop - first]], [joined(switches)] if switches else []

    return lax.scan(one, arrays[first:stop], arrays[stop:], equation.params["length"], equation.params["reverse"])[1]


_NESTED = {
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"), _in_call),
    "cond": _in_branches,
    "scan": _in_scan,
}
