"""How much memory a traced program needs, read from its equations without compiling it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

Program = ClosedJaxpr  # what `jax.make_jaxpr` returns


class Footprint(NamedTuple):
    input_bytes: int
    result_bytes: int
    peak_bytes: int  # of the arrays that are alive at once, if none were fused away or written in place
    widest_bytes: int  # of the largest array that is made
    carried_elements: int  # of the largest array that a loop carries
    recurrence: int  # the most passes of a loop that carries single numbers, which vector units cannot share out
    searches: bool  # whether the length of any loop depends on the data


def footprint(program: Program) -> Footprint:
    """Only what the results need is counted: a solution holds much that the caller drops, and so does the compiler."""
    whole = program.jaxpr
    needed, _ = dce_jaxpr(whole, [True] * len(whole.outvars))
    equations = list(_equations(needed))
    inputs = _bytes(whole.invars)
    return Footprint(
        input_bytes=inputs,
        result_bytes=_bytes(whole.outvars),
        peak_bytes=max(1, inputs + _peak(needed, {})),
        widest_bytes=max([1, *(_bytes([made]) for equation in equations for made in equation.outvars)]),
        carried_elements=max((size for equation in equations for size in _carried_sizes(equation)), default=0),
        recurrence=max(map(_recurrence, equations), default=0),
        searches=any("cond_jaxpr" in equation.params for equation in equations),
    )


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _peak(jaxpr: Jaxpr, known: dict[int, int]) -> int:
    """The most bytes alive at once, beyond the inputs. An array lives from its equation until its last use."""
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    given = {*jaxpr.invars, *jaxpr.constvars}
    alive = {atom for atom in jaxpr.outvars if isinstance(atom, Var)} - given
    peak, held = _bytes(jaxpr.outvars), _bytes(alive)
    for equation in reversed(jaxpr.eqns):
        results = alive.intersection(equation.outvars)
        last_used = {atom for atom in equation.invars if isinstance(atom, Var)} - alive - given
        within = max((_peak(inner, known) for inner in jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + _bytes(last_used) + within)
        held += _bytes(last_used) - _bytes(results)
        alive -= results
        alive |= last_used
    known[id(jaxpr)] = peak
    return peak


def _carried_sizes(equation: JaxprEqn) -> list[int]:
    shapes = [_shape(result) for result in equation.outvars]
    if "cond_jaxpr" in equation.params:  # a while loop, of JAX's or of ours
        return [math.prod(shape) for shape in shapes]
    if equation.primitive.name == "scan":
        # What a scan saves gains an axis; what it carries keeps its shape.
        pairs = zip(shapes, equation.params["jaxpr"].out_avals, strict=True)
        return [math.prod(shape) for shape, step in pairs if shape == step.shape]
    return []


def _recurrence(equation: JaxprEqn) -> int:
    is_scalar = equation.primitive.name == "scan" and max(_carried_sizes(equation), default=0) == 1
    return equation.params["length"] if is_scalar else 0


def _bytes(atoms: Iterable[Var | Literal]) -> int:
    arrays = (atom.aval for atom in atoms if isinstance(atom.aval, ShapedArray))  # a token takes no room
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _shape(variable: Var) -> tuple[int, ...]:
    return variable.aval.shape if isinstance(variable.aval, ShapedArray) else ()
