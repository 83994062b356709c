"""Reading a traced computation: what it is made of, and whether it is the same as another."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

Jaxpr = core.Jaxpr | core.ClosedJaxpr  # one class from JAX 0.11 on

# The parameters that hold a user's rules for derivatives and for `vmap`. Every trace wraps those anew.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")  # in the name of an object


def opened(program: Jaxpr) -> tuple[core.Jaxpr, Sequence[Any]]:
    """The jaxpr itself, and the values of its constants if it has them."""
    return (program.jaxpr, program.consts) if isinstance(program, core.ClosedJaxpr) else (program, [])


def type_of(atom: Any) -> jax.ShapeDtypeStruct:
    """That of a variable or a literal."""
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def equations(part: object) -> Iterator[core.JaxprEqn]:
    """Every equation of a jaxpr, at any depth."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from equations(item)
    elif isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield equation
            yield from equations(list(equation.params.values()))


def applied(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    """The results of one equation for these inputs."""
    with equation.ctx.manager:
        results = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]


def digest(program: Jaxpr) -> str:
    """The hash by which a stored sweep knows its computation, so it must not change: of the text and the constants.

    It is the same in every process, and knows a callback only by its name.
    """
    total = hashlib.sha256(_ADDRESS.sub("", str(program)).encode())
    for constant in _constants(program):
        total.update(_bytes(constant))
    return total.hexdigest()


def identity(jaxpr: Jaxpr) -> tuple[str, list[object]]:
    """A hash of the equations, and the objects that it knows only by name. Only one computation has both."""
    named: list[object] = []
    return hashlib.sha256(repr(_content(jaxpr, named)).encode()).hexdigest(), named


def _content(part: Any, named: list[object]) -> object:
    """The part as plain data. Whatever has no such form is added to `named`."""
    if part is None or isinstance(part, str | int | float | np.dtype):
        return part
    if isinstance(part, np.integer):
        return int(part)
    if isinstance(part, tuple | list):
        return [_content(item, named) for item in part]
    if isinstance(part, Mapping):
        return [(key, _content(part[key], named)) for key in sorted(part, key=str) if key not in _RULES]
    if isinstance(part, set | frozenset):
        return _content(sorted(part, key=str), named)  # their own order differs between processes
    if isinstance(part, Jaxpr):
        return _steps(part, named)
    if isinstance(part, np.ndarray | jax.Array):
        return _bits(part)
    named.append(part)
    return _ADDRESS.sub("", repr(part))


def _steps(program: Jaxpr, named: list[object]) -> list[object]:
    """The types of the inputs, the constants, the equations and the outputs. A variable is known by its number."""
    jaxpr, constants = opened(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    numbers = {variable: number for number, variable in enumerate([*inputs, *made])}

    def read(atoms: Sequence[Any]) -> list[object]:
        return [(a.aval.str_short(), _bits(a.val)) if isinstance(a, core.Literal) else numbers[a] for a in atoms]

    return [
        [variable.aval.str_short() for variable in inputs],
        [_bits(constant) for constant in constants],
        [(equation.primitive.name, _content(equation.params, named), read(equation.invars)) for equation in jaxpr.eqns],
        read(jaxpr.outvars),
    ]


def _constants(part: object) -> Iterator[Any]:
    """The printed form of a jaxpr leaves out arrays, so they are collected here."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Jaxpr):
        yield from opened(part)[1]
        for equation in part.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
            yield from _constants(list(equation.params.values()))


def _bits(constant: Any) -> str:
    return hashlib.sha256(_bytes(constant)).hexdigest()


def _bytes(constant: Any) -> bytes:
    if isinstance(constant, jax.core.Tracer):
        return b""
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
