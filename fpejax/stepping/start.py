"""The masses on a mesh from which every run starts."""

import functools

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete
from fpejax._jax.types import Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import clamp
from fpejax.operators.base import Masses
from fpejax.stepping.grid import Grid

_NEAREST = 4  # nodes that share a point, which keeps the fourth order of the chain
_WINDINGS = 4  # on each side, of a density that is wound round a ring


def initial_masses(initial: Density | Point, grid: Grid) -> list[Masses]:
    """The masses on each mesh of a grid. Each list sums to one."""
    light = isinstance(initial, Point) or initial._light
    singular = _may_fill_gaps(initial, grid)  # if not, a cdf need not be compiled
    return (_masses_lightly if light else _masses)(initial, grid, singular=singular)


def _initial_masses(initial: Density | Point, grid: Grid, *, singular: bool) -> list[Masses]:
    if isinstance(initial, Point):
        amounts = [point_masses(grid.boundary.wrapped(initial.x0, grid.fine.nodes), mesh.nodes) for mesh in grid.meshes]
    else:
        amounts = sampled_amounts(initial, grid, singular)
    return [grid.boundary.gathered(amount) / xp.sum(amount) for amount in amounts]


def start_powers(initial: Density | Point, grid: Grid) -> Pair | None:
    """The start's own ν at each end, where the grid may have a gap in which it matters."""
    return _powers(initial) if _may_fill_gaps(initial, grid) else None


def _may_fill_gaps(initial: Density | Point, grid: Grid) -> bool:
    gaps = concrete(grid.fine.gaps)
    return not isinstance(initial, Point) and (gaps is None or bool(gaps.any()))


@stage
def _powers(density: Density) -> Pair | None:
    tails = density._tails()
    return None if tails is None else xp.where(tails.gaps > 0, tails.powers, 1.0)


def sampled_amounts(density: Density, grid: Grid, singular: bool) -> list[Float[Array, " nodes"]]:
    """The mass that each node stands for, on both meshes. With `singular`, that in the gaps at the ends too."""
    values = sampled(density, grid.fine.nodes, grid.boundary.period(grid.fine.nodes))
    amounts = [values * grid.fine.volumes(), values[::2] * grid.coarse.volumes()]
    if singular and density._tails() is not None:
        lumps = _in_gaps(density, grid.fine)
        amounts = [amount.at[ENDS].add(lumps) for amount in amounts]
    return amounts


_masses, _masses_lightly = stage(_initial_masses), light_stage(_initial_masses)


def point_masses(x0: Scalar, nodes: Float[Array, " nodes"]) -> Masses:
    """Masses on the nodes nearest to x0 that have the moments of a point: the weights that interpolate there."""
    x0 = clamp(x0, nodes)
    first = xp.clip(xp.sum(nodes <= x0) - _NEAREST // 2, 0, nodes.size - _NEAREST)
    x, same = nodes[first + np.arange(_NEAREST)], np.eye(_NEAREST, dtype=bool)
    factors = xp.where(same, 1.0, (x0 - x) / xp.where(same, 1.0, x[:, None] - x))
    weights = functools.reduce(xp.multiply, factors.T)
    return xp.zeros_like(nodes).at[first + np.arange(_NEAREST)].set(weights)


def sampled(density: Density, x: Float[Array, " points"], period: Scalar | None = None) -> Float[Array, " points"]:
    """The density at x, wound round a ring if there is a `period`, with 0 where it is infinite."""
    images = (
        x[None] if period is None or density._repeats else x + period * np.arange(-_WINDINGS, _WINDINGS + 1)[:, None]
    )
    values = (density._pdf if density._light else xp.vectorize(density._pdf))(images)
    return xp.where(xp.isinf(values), 0.0, values).sum(axis=0)


def _in_gaps(density: Density, mesh: Mesh) -> Pair:
    """The mass between each outer node and its singular end."""
    lo, hi = mesh.nodes[0], mesh.nodes[-1]
    below = xp.vmap(density._cdf)(xp.stack([lo - 2 * mesh.gaps[0], lo, hi, hi + 2 * mesh.gaps[1]]))
    return xp.where(mesh.gaps > 0, xp.maximum(below[1::2] - below[::2], 0.0), 0.0)
