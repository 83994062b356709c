"""Running inside a user's `jax.shard_map`, which types each value by the mesh axes along which it varies.

A loop's carry must keep one type, so a solver would have to mark every constant that starts a loop.
But no solver talks to another device. So the marks are taken off at its door, and put back on its results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# The identity, which changes only the type. Unlike `lax.pcast`, its transpose sums nothing.
_marked = Primitive("fpejax_marked")
_marked.def_impl(lambda x, **_: x)
_marked.def_abstract_eval(lambda x, *, before, after: x.update(manual_axis_type=x.mat.update(varying=after)))
mlir.register_lowering(_marked, lambda _, x, **__: [x])
ad.deflinear2(_marked, lambda change, _, *, before, after: [_marked.bind(change, before=after, after=before)])
batching.fancy_primitive_batchers[_marked] = lambda _, x, axes, **marks: (_marked.bind(*x, **marks), axes[0])


def varying_axes(leaves: list[Any]) -> frozenset[Any]:
    """The mesh axes along which any of the leaves varies."""
    return frozenset().union(*(_axes(leaf) for leaf in leaves if isinstance(leaf, jax.core.Tracer)))


def _axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).mat.varying


def on_each_shard(f: Callable[..., Any], leaves: Any) -> Any:
    """f(*leaves), which sees no marks."""
    if not (axes := varying_axes(leaves)):
        return f(*leaves)

    def bare(leaf: Any) -> Any:
        # A value that the shards share gets the sum of their derivatives.
        shared = tuple(axes - _axes(leaf))
        return _marked.bind(lax.pcast(leaf, shared, to="varying") if shared else leaf, before=axes, after=frozenset())

    return jax.tree.map(lambda leaf: _marked.bind(leaf, before=frozenset(), after=axes), f(*map(bare, leaves)))
