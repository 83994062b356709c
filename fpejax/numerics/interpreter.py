"""Running a traced program in NumPy, one equation after another.

XLA takes about a millisecond to compile an equation that NumPy runs in microseconds. So a program that has little
to compute answers far sooner this way. Its cost is counted from its shapes and passes, and never by a clock, so that
the same calls always take the same route.
"""

import functools
import inspect
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from fpejax.numerics.primitives import HINTS, RULES

# About the seconds that an equation takes: a fixed part, and a part for each entry of its largest array.
_USUAL_COST = (3e-6, 1e-9)
_COSTS = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"), (3e-6, 0.0)),
    **dict.fromkeys(("dot_general", "pad", "cumsum", "reduce_sum", "select_n"), (8e-6, 2e-9)),
    **dict.fromkeys(("atan", "atan2", "cos", "exp", "expm1", "log", "log1p", "pow", "sin", "tanh"), (3e-6, 1e-8)),
    **dict.fromkeys(("gather", "scatter", "scatter-add", "scatter-max", "scatter-min"), (3e-5, 2e-8)),
    **dict.fromkeys(("digamma", "erf", "erfc", "lgamma", "sort", "top_k"), (1e-5, 3e-8)),
    **dict.fromkeys(("lu", "triangular_solve"), (3e-5, 2e-7)),
}
_TYPES = {np.dtype(code) for code in ("?", "i1", "i4", "i8", "u4", "u8", "f4", "f8", "c8", "c16")}


class Declined(Exception):
    """The program is for the compiler: it has a part with no rule here, or would take too long."""


class Run:
    """One run of a program, which may cost `allowance` seconds."""

    def __init__(self, allowance: float) -> None:
        self.allowance, self.cost, self.underflowed = allowance, 0.0, False

    def __call__(self, plan: "Plan", inputs: Sequence[Any]) -> list[np.ndarray]:
        if len(inputs) != len(plan.inputs):
            raise Declined("closes over a traced value")
        with np.errstate(all="ignore", under="call", call=lambda *_: setattr(self, "underflowed", True)):
            try:
                arrays = (np.asarray(value, dtype) for value, (_, dtype) in zip(inputs, plan.inputs, strict=True))
                return plan(self, *map(_flushed, arrays))
            except TypeError as error:  # NumPy lacks a function for some types, such as a complex arctan2
                raise Declined(error) from error


def _flushed(array: np.ndarray) -> np.ndarray:
    """With zeros for subnormal numbers, as XLA reads them. Their inverses would overflow."""
    if array.dtype.kind != "f" or not (faint := np.abs(array) < np.finfo(array.dtype).tiny).any():
        return array
    return np.where(faint, 0 * array, array)


class _Step(NamedTuple):
    rule: Callable[..., Any]
    inputs: list[int]
    outputs: list[tuple[int, Any]]  # each with its type
    single: bool
    nested: bool  # the rule runs further plans, and so takes the run first
    spent: list[int]  # the values that no later step reads


class Plan:
    """A jaxpr as steps on a list of values. `cost` is that of its own equations, and `least` that of a short run."""

    def __init__(self, program: Any) -> None:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        if jaxpr.effects:
            raise Declined("effects")
        self.values: list[Any] = []
        places: dict[Any, int] = {}

        def place(atom: Any, value: Any = None) -> int:
            if getattr(atom.aval, "dtype", None) not in _TYPES or isinstance(value, jax.core.Tracer):
                raise Declined(atom.aval)
            if isinstance(atom, core.Literal):
                value = atom.val
            elif places.setdefault(atom, len(self.values)) < len(self.values):
                return places[atom]
            self.values.append(value if value is None else np.asarray(value, atom.aval.dtype))
            return len(self.values) - 1

        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            place(variable, constant)
        self.inputs = [(place(variable), variable.aval.dtype) for variable in jaxpr.invars]
        self.steps: list[_Step] = []
        self.cost, self.least, self.size = 0.0, 0.0, len(jaxpr.eqns)
        for equation in jaxpr.eqns:
            name, single = equation.primitive.name, not equation.primitive.multiple_results
            if not any(getattr(variable.aval, "size", 1) for variable in equation.outvars):
                for variable in equation.outvars:  # which LAPACK, for one, would refuse to make
                    place(variable, np.empty(variable.aval.shape))
                continue
            if nested := name in _NESTED:
                rule, least, plans = _NESTED[name](equation)
                self.least, self.size = self.least + least, self.size + sum(plan.size for plan in plans)
            else:
                rule = _rule(name, equation.params)
            self.cost += _cost(equation)
            outputs = [(place(variable), variable.aval.dtype) for variable in equation.outvars]
            self.steps.append(_Step(rule, list(map(place, equation.invars)), outputs, single, nested, []))
        self.least += self.cost
        self.outputs = list(map(place, jaxpr.outvars))
        last_readers = {index: step for step in self.steps for index in step.inputs}
        for index in last_readers.keys() - self.outputs:
            last_readers[index].spent.append(index)

    @property
    def compiling(self) -> float:
        """About the seconds that XLA would take over it."""
        return 0.1 + 0.001 * self.size

    def __call__(self, run: Run, *inputs: Any) -> list[np.ndarray]:
        if run.cost + self.least > run.allowance:
            raise Declined("too long")
        run.cost += self.cost
        values = self.values.copy()
        for (index, dtype), value in zip(self.inputs, inputs, strict=True):
            values[index] = np.asarray(value, dtype)
        for rule, reads, outputs, single, nested, spent in self.steps:
            arguments = [values[index] for index in reads]
            results = rule(run, *arguments) if nested else rule(*arguments)
            if single:
                index, dtype = outputs[0]
                values[index] = np.asarray(results, dtype)
                if run.underflowed:
                    values[index], run.underflowed = _flushed(values[index]), False
            else:
                for (index, dtype), result in zip(outputs, results, strict=True):
                    values[index] = np.asarray(result, dtype)
            for index in spent:
                values[index] = None
        return [values[index] for index in self.outputs]


_plans: weakref.WeakKeyDictionary[Any, Plan] = weakref.WeakKeyDictionary()


def plan_of(program: Any) -> Plan:
    """The plan of a jaxpr, which is made once."""
    if program not in _plans:
        with np.errstate(all="ignore"):  # a literal may be beyond float32
            _plans[program] = Plan(program)
    return _plans[program]


@functools.cache
def _parameters(name: str) -> frozenset[str]:
    if isinstance(rule := RULES[name], np.ufunc):
        return frozenset()
    return frozenset(key for key, one in inspect.signature(rule).parameters.items() if one.kind == one.KEYWORD_ONLY)


def _rule(name: str, params: dict[str, Any]) -> Callable[..., Any]:
    if name not in RULES:
        raise Declined(name)
    known = _parameters(name)
    if known - params.keys() or any(params[key] is not None for key in params.keys() - known - HINTS):
        raise Declined(f"{name} {list(params)}")
    return functools.partial(RULES[name], **{key: params[key] for key in known}) if known else RULES[name]


def _cost(equation: Any) -> float:
    name = equation.primitive.name
    fixed, each = (1e-5, 0.0) if name in _NESTED else _COSTS.get(name, _USUAL_COST)
    arrays = equation.outvars if name == "gather" else (*equation.invars, *equation.outvars)
    entries = max((math.prod(atom.aval.shape) for atom in arrays), default=0)
    if name == "dot_general":
        summed = math.prod(equation.invars[0].aval.shape[i] for i in equation.params["dimension_numbers"][0][0])
        entries = max(entries, equation.outvars[0].aval.size * summed // 16)
    return fixed + each * entries


Nested = tuple[Callable[..., Any], float, Sequence[Plan]]  # a rule, its least cost, and its plans


def _call(key: str) -> Callable[[Any], Nested]:
    return lambda equation: (plan := plan_of(equation.params[key]), plan.least, [plan])


def _cond(equation: Any) -> Nested:
    branches = list(map(plan_of, equation.params["branches"]))
    return lambda run, index, *inputs: branches[index](run, *inputs), min(one.least for one in branches), branches


def _linear_solve(equation: Any) -> Nested:
    solve, lengths = plan_of(equation.params["jaxprs"].solve), equation.params["const_lengths"]
    first, last = lengths.matvec + lengths.vecmat, sum(lengths)
    own = slice(first, first + lengths.solve)
    return lambda run, *inputs: solve(run, *inputs[own], *inputs[last:]), solve.least, [solve]


def _scan(equation: Any) -> Nested:
    program, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    body = plan_of(program)
    # What is scanned or stacked has one more axis outside. Releases of JAX differ in how else they tell.
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(equation.invars, program.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(equation.outvars, program.out_avals, strict=True))
    types = [variable.aval for variable in equation.outvars[carried:]]

    def rule(run: Run, *inputs: Any) -> list[Any]:
        fixed, carry, rows = inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]
        stacks = [np.empty(one.shape, one.dtype) for one in types]
        for i in range(length)[:: -1 if reverse else 1]:
            results = body(run, *fixed, *carry, *(array[i] for array in rows))
            carry = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[i] = result
        return [*carry, *stacks]

    return rule, length * body.least, [body]


def _while(equation: Any) -> Nested:
    test, body = plan_of(equation.params["cond_jaxpr"]), plan_of(equation.params["body_jaxpr"])
    tested, fixed = equation.params["cond_nconsts"], equation.params["body_nconsts"]

    def rule(run: Run, *inputs: Any) -> Sequence[Any]:
        carry: Sequence[Any] = inputs[tested + fixed : tested + len(body.inputs)]  # a tape may follow
        while (going := test(run, *inputs[:tested], *carry)[0]).any():
            new = body(run, *inputs[tested : tested + fixed], *carry)
            if not going.all():  # the members of a batch that have finished stay as they are
                new = [np.where(going.T, one.T, old.T).T for one, old in zip(new, carry, strict=True)]
            carry = new
        return carry

    return rule, test.least + body.least, [test, body]


_NESTED: dict[str, Callable[[Any], Nested]] = {
    **dict.fromkeys(("jit", "remat2"), _call("jaxpr")),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), _call("call_jaxpr")),
    **dict.fromkeys(("while", "fpejax_while"), _while),
    "custom_vmap_call": _call("call"),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
}
