"""How a user's function depends on its last argument, usually the time: where it switches, and what moves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float, Int

from fpejax._jax.formulas import Program
from fpejax._jax.functions import Traced
from fpejax._jax.programs import equations, type_of
from fpejax._jax.rewriting import needed, pruned
from fpejax._jax.switches import Reading, Switch, joined, read
from fpejax._jax.types import Scalar

_TIME, _OTHER = "t", "x"
_REPEATING = frozenset({"sin", "cos", "tan", "scan", "argmax", "argmin"})
_ROOM = 256  # for the switches of a function that may repeat, where they cannot be counted in advance
_KEPT = 64  # programs whose timing is remembered


class Timing(NamedTuple):
    level: bool  # whether the function is constant between its switches
    room: int  # for the switches that it does not announce; 0 if it has none
    leaves: tuple[bool, ...]  # whether those read each of its leaves

    @classmethod
    def of(cls, function: Traced) -> "Timing":
        if not function.reads_last():
            return cls(True, 0, ())
        return _timing(function.program, len(jax.tree.leaves(function)))


def switches_at(function: Traced, t: Scalar) -> tuple[Float[Array, " entries"], Int[Array, " entries"]]:
    """The margins and the sides of the switches that have to be looked for."""
    return pruned(lambda t: joined(_sought(_reading(function.program, function.inputs(), t))))(t)


def courses_at(function: Traced, t: Scalar) -> Float[Array, " courses"]:
    """The quantities through which the function feels the time alone, and its value where all else is zero."""

    def courses(t: Scalar) -> Array:
        outputs, _, uses = _reading(function.program, function.inputs(), t)
        alone = (one for one, later in uses if _TIME in one.varies and _OTHER in later - one.reads)
        distinct = {id(one.array): one.array for one in (outputs[0], *alone)}
        return jnp.concatenate([jnp.ravel(jnp.real(array)).astype(t.dtype) for array in distinct.values()])

    return pruned(courses)(t)


def _reading(program: Program, leaves: list[Array], t: Scalar) -> Reading:
    others = [(jnp.zeros((), t.dtype), _OTHER)] * (len(program.jaxpr.invars) - len(leaves) - 1)
    return read(lambda *values: program(*leaves, *values)[0], *others, (t, _TIME))


def _sought(reading: Reading) -> list[Switch]:
    """A switch within a loop only seems to read all that the loop does, so it is looked for all the same."""
    return [one for one in reading.switches_in(_TIME) if not one.announced and (one.nested or _OTHER not in one.reads)]


@functools.lru_cache(_KEPT)
def _timing(program: Program, leaves: int) -> Timing:
    level = False

    def margins(*inputs: Array) -> tuple[Array, ...]:
        nonlocal level
        reading = _reading(program, list(inputs[:-1]), inputs[-1])
        unplaced = any(_TIME in one.varies and one.reads != {_TIME} for one in reading.switches)
        level = _TIME not in reading.outputs[0].varies and not unplaced
        return joined(sought) if (sought := _sought(reading)) else ()

    kinds = [type_of(variable) for variable in (*program.jaxpr.invars[:leaves], program.jaxpr.invars[-1])]
    closed = jax.make_jaxpr(margins)(*kinds)
    if not closed.out_avals:
        return Timing(level, 0, ())
    steps, variables = needed(closed.jaxpr, closed.jaxpr.outvars)
    used = tuple(id(variable) in variables for variable in closed.jaxpr.invars[:-1])
    room = 2 * closed.out_avals[0].size  # a margin may rise and fall
    if any(map(_repeats, equations(closed.jaxpr.replace(eqns=steps)))):
        room += _ROOM + max(kind.size for kind in kinds)  # a table switches at each entry
    return Timing(level, room, used)


def _repeats(step: core.JaxprEqn) -> bool:
    """Whether it may switch any number of times. Every kind of rounding ends in a conversion to whole numbers."""
    converts = step.primitive.name == "convert_element_type"
    rounds = converts and [type_of(atom).dtype.kind for atom in (*step.invars, *step.outvars)] in (
        ["f", "i"],
        ["f", "u"],
    )
    return rounds or step.primitive.name in _REPEATING
