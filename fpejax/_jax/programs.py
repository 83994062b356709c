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


def equations(part: object) -> Iterator[core.JaxprEqn]:
    """Every equation of a jaxpr, at any depth."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from equations(item)
    elif isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield equation
            yield from equations(list(equation.params.values()))


def digest(jaxpr: Jaxpr) -> str:
    """A hash of the operations and of every concrete constant, which is the same in every process.

    It knows a callback only by its name.
    """
    return identity(jaxpr)[0]


def identity(jaxpr: Jaxpr) -> tuple[str, list[object]]:
    """The digest, and the objects that it knows only by name. Both are equal only for the same computation."""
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


def _bits(constant: Any) -> str | None:
    if isinstance(constant, jax.core.Tracer):
        return None
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()
