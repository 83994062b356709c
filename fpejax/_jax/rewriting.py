"""Running a function with some of its equations replaced, or left out."""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend import core

from fpejax._jax.types import Tree

Replace = Callable[[core.JaxprEqn], list[core.JaxprEqn]]


def rewritten(f: Callable[[], Tree], replace: Replace) -> Tree:
    """f(), with `replace(equation)` in the place of each equation that no other one holds."""
    return replayed(*jax.make_jaxpr(f, return_shape=True)(), replace)


def replayed(program: core.ClosedJaxpr, results: Tree, replace: Replace) -> Tree:
    """The same for a function that has been traced. `results` gives the structure of what it returns."""
    jaxpr = program.jaxpr.replace(eqns=[new for equation in program.jaxpr.eqns for new in replace(equation)])
    return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(jaxpr, program.consts))


def needed(jaxpr: core.Jaxpr, outputs: Sequence[object]) -> tuple[list[core.JaxprEqn], set[int]]:
    """The equations that some outputs need, and the `id` of each variable that they do."""
    steps, variables = [], set(map(id, outputs))
    for equation in reversed(jaxpr.eqns):
        if not variables.isdisjoint(map(id, equation.outvars)):
            steps.append(equation)
            variables.update(map(id, equation.invars))
    return steps[::-1], variables


def pruned(f: Callable[[Array], Tree]) -> Callable[[Array], Tree]:
    """f, without the equations that its results do not need, which may have effects or no derivative."""

    def call(value: Array) -> Tree:
        program, results = jax.make_jaxpr(f, return_shape=True)(value)
        steps = needed(program.jaxpr, program.jaxpr.outvars)[0]
        flat = jax.core.eval_jaxpr(program.jaxpr.replace(eqns=steps), program.consts, value)
        return jax.tree.unflatten(jax.tree.structure(results), flat)

    return call
