"""Ways to hear the doubts of results that are traced, under a function's own `vmap`, `scan` or `jit`.

A search hears them by a callback. A batch has each verdict marked in its member's program, and makes it a result.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from fpejax._jax.programs import Jaxpr, applied, equations, opened
from fpejax._jax.tracing import is_direct
from fpejax._jax.types import Flag, Tree

_MARK = "fpejax_ok"
# Who listens. JAX keys its caches by this, so a program that is traced for a listener is never run otherwise.
_listener: Any = jax.make_user_context(None)
_overheard: list[tuple[Any, ...]] = []


def pass_on(*reports: Any) -> None:
    """Hand the traced reports of one result to whoever listens. If nobody does, this leaves no trace."""
    if _listener.value == "batch":
        for report in reports:
            mark(report.ok())
    elif _listener.value == "search" and any(report.failures() is None for report in reports):
        jax.debug.callback(lambda *known: _overheard.append(known), *reports)


@contextlib.contextmanager
def listening() -> Iterator[list[tuple[Any, ...]]]:
    """A list that, once the context is left, holds the reports that were passed on within it."""
    _overheard.clear()
    with _listener("search"):
        yield _overheard
    jax.effects_barrier()


def unheard() -> Any:
    """A context for work whose reports are passed on afterwards. Its compiled programs serve a listener too."""
    return _listener(None)


def wants_verdict(members: Any) -> bool:
    """Whether a batch can tell of its doubts: by a warning, or to an outer batch. A search hears them by itself."""
    return _listener.value == "batch" or (_listener.value is None and is_direct(members))


def mark(ok: Array) -> None:
    """Leave flags in the program of a batch's member, for `with_verdict` to find."""
    if _listener.value == "batch":
        checkpoint_name(ok, _MARK)


def with_verdict(f: Callable[[Any], Tree], member: Any) -> tuple[Tree, Flag | None]:
    """f(member), and whether every result within it is ok; None if there is no such result."""
    with _listener("batch"):
        # A new function each time, or JAX would keep the values that f closed over at its first trace.
        program, shapes = jax.make_jaxpr(lambda member: f(member), return_shape=True)(member)
    with unheard():
        leaves, ok = _run(program, *jax.tree.leaves(member))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), ok


def _is_mark(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == _MARK


def _run(program: Jaxpr, *inputs: Any) -> tuple[list[Any], Flag | None]:
    """The outputs, and whether all the marked flags hold."""
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    flags = []

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, given, ok = equation.primitive.name, read(equation.invars), None
        if _is_mark(equation):
            results, ok = given, given[0]
        elif name in ("jit", "remat2", "scan") and any(map(_is_mark, equations(equation.params["jaxpr"]))):
            results, ok = _scan(equation, given) if name == "scan" else _run(equation.params["jaxpr"], *given)
        else:
            results = applied(equation, *given)
        values.update(zip(equation.outvars, results, strict=True))
        flags += [] if ok is None else [jnp.all(ok)]
    return read(jaxpr.outvars), jnp.stack(flags).all() if flags else None


def _scan(equation: core.JaxprEqn, given: list[Any]) -> tuple[list[Any], Array | None]:
    """The same scan, with a flag for each pass. What it reads or saves by rows has an axis more than in its body."""
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    whole = sum(jnp.ndim(outer) == inner.ndim for outer, inner in zip(given, body.in_avals, strict=True))
    kinds: list[Any] = [result.aval for result in equation.outvars]
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(kinds, body.out_avals, strict=True))

    def step(state: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
        results, ok = _run(body, *given[: whole - carried], *state, *rows)
        return results[:carried], (results[carried:], ok)

    state, (saved, ok) = jax.lax.scan(step, given[whole - carried : whole], given[whole:], length, reverse)
    return [*state, *saved], ok
