"""Running a function with some of its equations replaced."""

from collections.abc import Callable

import jax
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
