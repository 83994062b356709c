"""Marks that have a CPU compute an array once, and keep it.

XLA copies what it takes for cheap arithmetic into every kernel that reads the result. A long chain of it, such as a
reverse derivative has, is then run many times over, in kernels too large to be vectorised.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from fpejax._jax.rewriting import rewritten
from fpejax._jax.types import Tree

Arguments = ParamSpec("Arguments")


def kept(tree: Tree) -> Tree:
    """The same arrays of floats. They, and the derivatives that pass through them, are computed once."""
    return jax.tree.map(lambda leaf: _KEPT.bind(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def computed_once(f: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """f, whose results are `kept`."""
    return functools.wraps(f)(lambda *arguments, **keywords: kept(f(*arguments, **keywords)))


def with_sines_kept(f: Callable[[], Tree]) -> Tree:
    """f(). XLA takes a sine for cheap, and would find that of one number again for each entry of an array."""

    def marked(equation: Any) -> list[Any]:
        if equation.primitive not in (lax.sin_p, lax.cos_p) or equation.outvars[0].aval.ndim:
            return [equation]
        sine = core.Var(equation.outvars[0].aval)
        return [equation.replace(outvars=[sine]), equation.replace(primitive=_KEPT, params={}, invars=[sine])]

    return rewritten(f, marked)


def _apart(value: Array) -> Array:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(value)
    # Older releases drop a barrier just before they form the kernels, but do not copy a division. The new axis
    # keeps a kernel from writing over its input, which would stop it from being vectorised.
    return lax.div(value[None], lax.optimization_barrier(jnp.ones_like(value[None])))[0]


_KEPT = core.Primitive("fpejax_kept")
_KEPT.def_impl(lambda value: value)
_KEPT.def_abstract_eval(lambda value: value)
ad.deflinear(_KEPT, lambda pull: [_KEPT.bind(pull)])
batching.defvectorized(_KEPT)
mlir.register_lowering(_KEPT, lambda _, value: [value])
mlir.register_lowering(_KEPT, mlir.lower_fun(_apart, multiple_results=False), platform="cpu")
