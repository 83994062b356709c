"""The weights with which nodes interpolate at a point, and so share out a mass that stands there."""

import functools
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax.numerics.panels import clamp, search

NEAREST = 4  # nodes that share a point, which keeps the fourth order
_WILD = 3  # the sum of |weights| above which the cells are too unequal for a cubic. On even ones it is 1.25

_AtNodes: TypeAlias = Float[Array, " nodes"]
_AtPoints: TypeAlias = Float[Array, " points"]
_Weights: TypeAlias = tuple[Int[Array, "points count"], Float[Array, "points count"]]


def lagrange(x: _AtPoints, nodes: _AtNodes, count: int = NEAREST) -> _Weights:
    """So many nodes nearest to each point, and their Lagrange weights."""
    x = clamp(x, nodes)
    first = xp.clip(search(nodes, x, "right") - count // 2, 0, nodes.size - count)
    nearest, same = first[:, None] + np.arange(count), np.eye(count, dtype=bool)
    own, other = nodes[nearest][:, :, None], nodes[nearest][:, None, :]
    factors = xp.where(same, 1.0, (x[:, None, None] - other) / xp.where(same, 1.0, own - other))
    return nearest, functools.reduce(xp.multiply, (factors[..., k] for k in range(count)))


def steady_weights(x: _AtPoints, nodes: _AtNodes, linear: bool) -> _Weights:
    """Those of a line if it is asked for, or where the cells change abruptly; and elsewhere those of a cubic."""
    if linear:
        return lagrange(x, nodes, 2)
    nearest, cubic = lagrange(x, nodes)
    around = nodes[nearest]
    passed = xp.clip((clamp(x, nodes)[:, None] - around[:, :-1]) / xp.diff(around), 0, 1)
    line = -xp.diff(passed, prepend=1.0, append=0.0)
    return nearest, xp.where(xp.abs(frozen(cubic)).sum(axis=1, keepdims=True) > _WILD, line, cubic)
