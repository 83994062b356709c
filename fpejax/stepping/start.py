"""The masses on a mesh from which every run starts.

A point goes to its nearest nodes, with the weights that interpolate there. A density that the mesh resolves is read at
the nodes. Any other is an integral over points, which is right however narrow it is, and wherever it jumps.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen, is_traced
from fpejax._jax.types import Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.function import FunctionDensity
from fpejax.densities.grid import GridDensity
from fpejax.densities.named import Uniform
from fpejax.densities.point import Point
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.bases import gauss
from fpejax.numerics.interpolation import NEAREST, lagrange
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import clamp
from fpejax.operators.base import Masses
from fpejax.operators.refractory import Queue, queue_size, resampled
from fpejax.stepping.grid import Grid

_WINDINGS = 4  # on each side, of a density that is wound round a ring
_GAUSS_POINTS = 3  # between each two nodes or edges of panels, which keeps that order too
_MOST_SHIFT = 1 / 3  # of a cell, between a mass and its node, so that the masses stay in order

_AtNodes: TypeAlias = Float[Array, " nodes"]
_AtPoints: TypeAlias = Float[Array, " points"]


def initial_masses(initial: Density | Point, grid: Grid, resolved: bool = True) -> list[Masses]:
    """The masses on each mesh of a grid. Each list sums to one. A `resolved` start is one that it was laid for."""
    light = isinstance(initial, Point) or (initial._light and resolved)
    singular = _may_fill_gaps(initial, grid)  # if not, a cdf need not be compiled
    return (_masses_lightly if light else _masses)(initial, grid, singular=singular, resolved=resolved)


def _initial_masses(initial: Density | Point, grid: Grid, *, singular: bool, resolved: bool) -> list[Masses]:
    if isinstance(initial, Point):
        x0 = grid.boundary.wrapped(initial.x0, grid.fine.nodes)
        amounts = [point_masses(x0, centres(mesh)) for mesh in grid.meshes]
    else:
        amounts = sampled_amounts(initial, grid, singular, resolved)
    return [grid.boundary.gathered(amount) / xp.sum(amount) for amount in amounts]


@light_stage
def with_queue(masses: list[Masses], waiting: Queue, grid: Grid) -> list[Masses]:
    """The masses on each mesh, followed by those that wait for a reset. Together they sum to one."""
    queues = (resampled(waiting, queue_size(mesh.cells)) for mesh in grid.meshes)
    return [xp.append((1 - queue.sum()) * alive, queue) for alive, queue in zip(masses, queues, strict=True)]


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


def sampled_amounts(density: Density, grid: Grid, singular: bool, resolved: bool = True) -> list[_AtNodes]:
    """The mass that each node stands for, on both meshes. With `singular`, that in the gaps at the ends too."""
    nodes = grid.fine.nodes
    pdf = functools.partial(sampled, density, period=grid.boundary.period(nodes))
    if resolved and not _may_jump(density):
        values = pdf(nodes)
        amounts = [values * grid.fine.volumes(), values[::2] * grid.coarse.volumes()]
    else:
        x, masses = _as_points(pdf, grid.boundary.wrapped(density._panels().parts(), nodes), nodes)
        amounts = [
            _flatly(x, masses, mesh) if resolved else _shared_out(x, masses, centres(mesh)) for mesh in grid.meshes
        ]
    if singular and density._tails() is not None:
        lumps = _in_gaps(density, grid.fine)
        amounts = [amount.at[ENDS].add(lumps) for amount in amounts]
    return amounts


_masses, _masses_lightly = stage(_initial_masses), light_stage(_initial_masses)


def _may_jump(density: Density) -> bool:
    return isinstance(density, Uniform) or (isinstance(density, FunctionDensity) and density.function.may_jump())


def following_start(rows: GridDensity, initial: Density | Point, grid: Grid) -> GridDensity:
    """The densities of a run. In a derivative, the nodes of the first move with the jumps of the start.

    On nodes that stand still, a jump that moves is a spike in the derivative, whose mass no cubic keeps.
    """
    if isinstance(initial, Point) or not _may_jump(initial) or not is_traced(initial):
        return rows
    nodes, stretch = _moved_with(initial, grid)
    values = frozen(rows.values[0]) * stretch
    return rows._replaced({"nodes": rows.nodes.at[0].set(nodes), "values": rows.values.at[0].set(values)})


@stage
def _moved_with(density: Density, grid: Grid) -> tuple[_AtNodes, _AtNodes]:
    """The nodes, moving with the edges of a density's panels; and ones, which change as it does there."""
    nodes = grid.fine.nodes
    edges = xp.append(nodes[ENDS], clamp(grid.boundary.wrapped(density._panels().parts(), nodes), nodes))
    edges = edges[xp.argsort(frozen(edges))]
    moved = frozen(nodes) + xp.interp(frozen(nodes), frozen(edges), edges - frozen(edges))
    moved = moved.at[ENDS].set(nodes[ENDS])
    values = sampled(density, moved, grid.boundary.period(nodes))
    return moved, 1 + safe_divide(values - frozen(values), frozen(values))


def point_masses(x0: Scalar, nodes: _AtNodes) -> Masses:
    """Masses on the nodes nearest to x0 that have the moments of a point: the weights that interpolate there."""
    nearest, weights = lagrange(x0[None], nodes)
    return xp.zeros_like(nodes).at[nearest[0]].set(weights[0])


def carried_across(mesh: Mesh, masses: Masses, jump: Pair) -> Masses:
    """The masses of the survivors after a `Walled.jump`, to the order of the chain. What a wall passes lands on it."""
    nodes, values = mesh.nodes, masses / mesh.volumes()

    def pdf(y: _AtPoints) -> _AtPoints:
        before = jump[0] + jump[1] * y
        nearest, weights = lagrange(before, nodes)
        return xp.where(
            (before > nodes[0]) & (before < nodes[-1]), jump[1] * xp.sum(weights * values[nearest], -1), 0.0
        )

    old_nodes = (nodes - jump[0]) / jump[1]
    return _shared_out(*_as_points(pdf, old_nodes, xp.append(nodes, old_nodes[ENDS])), centres(mesh))


def _as_points(
    pdf: Callable[[_AtPoints], _AtPoints], edges: Float[Array, " edges"], nodes: _AtNodes
) -> tuple[_AtPoints, _AtPoints]:
    """Points and masses that stand for a density within the range of the nodes. It is smooth between its `edges`."""
    ends = xp.stack([nodes[nodes.argmin()], nodes[nodes.argmax()]])
    edges = xp.append(nodes, clamp(edges, ends))
    edges = edges[xp.argsort(frozen(edges))]
    shares, weights = gauss(_GAUSS_POINTS)
    widths = xp.diff(edges)[:, None]
    x = (edges[:-1, None] + widths * shares).ravel()
    return x, pdf(x) * (widths * weights).ravel()


def _shared_out(x: _AtPoints, masses: _AtPoints, nodes: _AtNodes, count: int = NEAREST) -> _AtNodes:
    nearest, weights = lagrange(x, nodes, count)
    return xp.zeros_like(nodes).at[nearest].add(masses[:, None] * weights)


def _flatly(x: _AtPoints, masses: _AtPoints, mesh: Mesh) -> _AtNodes:
    """`_shared_out` on a mesh that closes in abruptly on a jump, where only lines between nodes keep a density flat.

    The derivative in the place of the jump rests on just those cells, so it allows for where their masses stand.
    """
    moving = _shared_out(x, masses, centres(mesh), 2)
    return frozen(_shared_out(x, masses, mesh.nodes, 2) - moving) + moving


def centres(mesh: Mesh) -> _AtNodes:
    """Where the masses stand. The mass matrix moves each towards the wider of its cells, by 1/6 of their difference.

    That is next to nothing, but it changes from node to node, and a second derivative divides it by a cell squared.
    """
    widths, shifts = xp.diff(mesh.nodes), mesh.spacing[1:-1] * xp.diff(mesh.lengths) / 6
    return mesh.nodes + frozen(xp.pad(xp.clip(shifts, -_MOST_SHIFT * widths[:-1], _MOST_SHIFT * widths[1:]), 1))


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
