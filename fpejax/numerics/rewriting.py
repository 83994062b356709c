"""Making a traced program shorter before JAX transforms and lowers it, which costs time for each equation.

A third of the equations of a solve repeat an earlier one, or only call a small function such as `jnp.where`.
XLA would remove them too, but late.
"""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

Tree = TypeVar("Tree")

_SMALL = 30  # equations in a `jit` that is written out. A larger one is left whole, so that JAX transforms it once.
# The primitives whose own jaxprs are shortened too. Not every one may be: a tape fits only the loop that made it.
_HOLDERS = ("scan", "while", "cond", "remat2", "custom_jvp_call", "custom_linear_solve")

Replace = Callable[[Any], list[Any]]
_shorter: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # None for a jaxpr that is short already


def rewritten(f: Callable[[], Tree], replace: Replace = lambda equation: [equation]) -> Tree:
    """f(), shortened, and with `replace(equation)` in the place of each equation that no other one holds."""
    program, results = jax.make_jaxpr(f, return_shape=True)()
    jaxpr = _shorter_jaxpr(program.jaxpr)
    jaxpr = jaxpr.replace(eqns=[new for equation in jaxpr.eqns for new in replace(equation)])
    return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(jaxpr, program.consts))


def shortened(f: Callable[..., Tree]) -> Callable[..., Tree]:
    """f, to be handed to a transformation inside a stage, which would otherwise meet each small call on its own."""
    return lambda *arguments: rewritten(lambda: f(*arguments))


def vmap(f: Callable[..., Tree], in_axes: Any = 0, out_axes: Any = 0) -> Callable[..., Tree]:
    """`jax.vmap(shortened(f))`."""
    return jax.vmap(shortened(f), in_axes, out_axes)


def _shorter_jaxpr(jaxpr: Any) -> Any:
    """The same function with small calls written out, and with no equation that is repeated or unused."""
    if jaxpr.effects:  # such as a user's `debug.print`, which must be neither merged nor dropped
        return jaxpr
    known: dict[Any, Any] = {}

    def copied(part: Any, names: dict[Any, Any]) -> list[Any]:
        def read(atoms: Any) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names.get(atom, atom) for atom in atoms]

        for equation in part.eqns:
            inputs, params = read(equation.invars), equation.params
            if (kind := equation.primitive.name) in _HOLDERS:
                params = {name: _nested(value) for name, value in params.items()}
            elif kind == "jit" and len((inner := params["jaxpr"]).eqns) <= _SMALL and not inner.consts:
                results = copied(inner.jaxpr, dict(zip(inner.jaxpr.invars, inputs, strict=True)))
                names.update(zip(equation.outvars, results, strict=True))
                continue
            key = (equation.primitive, *map(_identity, inputs), *params.items())
            if (first := known.get(key)) is None:
                results = [core.Var(result.aval) for result in equation.outvars]
                first = known[key] = equation.replace(invars=inputs, outvars=results, params=params)
            names.update(zip(equation.outvars, first.outvars, strict=True))
        return read(part.outvars)

    results = copied(jaxpr, {})
    used, equations = set(map(id, results)), []
    for equation in reversed(known.values()):
        if not used.isdisjoint(map(id, equation.outvars)):
            used.update(map(id, equation.invars))
            equations.append(equation)
    return jaxpr.replace(eqns=equations[::-1], outvars=results)


def _identity(atom: Any) -> Any:
    """A key that two inputs share only if they hold the same bits."""
    if not isinstance(atom, core.Literal):
        return atom
    return atom.aval, id(atom.val) if isinstance(atom.val, jax.Array) else np.asarray(atom.val).tobytes()


def _nested(value: Any) -> Any:
    """A parameter with its jaxprs shortened. Each is done once, since JAX's caches know a jaxpr by its identity."""
    if isinstance(value, tuple) and value and hasattr(value[0], "eqns"):
        return getattr(value, "_make", tuple)(map(_nested, value))
    if not hasattr(value, "eqns") or value.effects:
        return value
    if value not in _shorter:
        inner = getattr(value, "jaxpr", value)
        short = _shorter_jaxpr(value) if inner is value else value.replace(jaxpr=_shorter_jaxpr(inner))
        _shorter[value], _shorter[short] = short, None
    return _shorter[value] or value
