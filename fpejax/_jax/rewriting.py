"""Running a function with some of its equations replaced."""

from collections.abc import Callable

import jax
from jax.extend import core

from fpejax._jax.types import Tree

Replace = Callable[[core.JaxprEqn], list[core.JaxprEqn]]


def rewritten(f: Callable[[], Tree], replace: Replace) -> Tree:
    """f(), with `replace(equation)` in the place of each equation that no other one holds."""
    program, results = jax.make_jaxpr(f, return_shape=True)()
    jaxpr = program.jaxpr.replace(eqns=[new for equation in program.jaxpr.eqns for new in replace(equation)])
    return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(jaxpr, program.consts))
