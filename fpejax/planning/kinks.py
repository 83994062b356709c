"""Closing in on the places where a model is not smooth: kinks, jumps and thin layers.

In a cell, 2A/Q and ln Q are known at four points. Their third difference is tiny if the cell
resolves them, and a jump anywhere in the cell shows in it. Rough cells are split, again and again.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.types import Flag, Flags, Scalar, by_precision, eps, tiny
from fpejax.models.base import Model
from fpejax.numerics.arrays import at_ends
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.crossings import Crossings
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import locate
from fpejax.operators.table import Table, tabulate
from fpejax.planning.interfaces import Kind, has_interfaces, interfaces
from fpejax.planning.placing import ROUNDINGS, UNSTRETCHED, Scale, equidistributed

_SPLIT = 16  # the parts into which a pass cuts a rough cell
_SHARE = 0.05  # of all nodes, which one pass may move to rough cells
_LEAST_MOVED = 4  # nodes that a pass may move, however small the mesh
_MOST_PASSES = 9  # enough to shrink a cell 16^8 times
_WALL_PECLET = 0.1  # the cell at an absorbing wall must lie well inside the layer in which p falls to zero
_WALL_WEIGHT = 1e-8  # a wall that matters less than this is not reached, and needs no layer
_ROUGH_RATE = 1e-3  # the weighted third difference of a rate above which a cell is split
# For float64, and for float32.
ROUGH = 1e-5, 3e-3  # the weighted third difference above which a cell is split
_MOST_ERROR = 1e-2, 3e-2  # in ln p, from the cells that are still rough at the end


class Importance(NamedTuple):
    """What matters: `weight`, from 0 to 1, at the sorted points x; and the layers at absorbing walls."""

    x: Float[Array, " points"]
    weight: Float[Array, " points"]
    absorbing: Flags


class _Pass(NamedTuple):
    mesh: Mesh
    following: Mesh
    error: Scalar  # in ln p, on `mesh`
    where: Scalar  # the largest part of it arises


@light_stage
def ring_mesh(lo: Scalar, hi: Scalar, *, cells: int) -> tuple[Mesh, Scale, Importance]:
    """Even cells round a ring, all of which matters."""
    scale = Scale(lo, UNSTRETCHED * (hi - lo), xp.array([-np.inf, np.inf]))
    walls = xp.zeros(2, bool)
    nodes = (lo + (hi - lo) * np.linspace(0, 1, cells + 1)).at[-1].set(hi)
    return scale.mesh(nodes, walls), scale, Importance(nodes[ENDS], xp.ones(2), walls)


def refined(
    model: Model, times: Float[Array, " times"], mesh: Mesh, scale: Scale, importance: Importance
) -> tuple[Mesh, Check]:
    """A mesh of as many cells that resolves the model at `times`, and the check that it does."""

    layers = None
    if has_interfaces(model, Kind.STILL):
        layers = _layers(interfaces(model, times[0], _reached(mesh, importance)), mesh)

    def improve(fixed: tuple[Model, Array, Scale, Importance, Array | None], state: _Pass) -> tuple[_Pass, Flag]:
        return _split(state.following, tabulate(*fixed[:2], state.following.points), *fixed[2:])

    nothing: Any = np.zeros((), mesh.nodes.dtype)
    last = iterate(
        improve, (model, times, scale, importance, layers), _Pass(mesh, mesh, nothing, nothing), _MOST_PASSES
    )
    return last.mesh, _resolved(last.error, last.where)


@light_stage
def _reached(mesh: Mesh, importance: Importance) -> Float[Array, " nodes"]:
    """The nodes, drawn in to the range in which a kink can matter."""
    matters = importance.weight > by_precision(*ROUGH) ** 2
    x = importance.x
    return xp.clip(mesh.nodes, xp.min(xp.where(matters, x, x[-1])), xp.max(xp.where(matters, x, x[0])))


@light_stage
def _layers(found: Crossings, mesh: Mesh) -> Float[Array, "2 layers"]:
    """The two edges of what lies between each two interfaces, or NaN where that is nothing."""
    edges = xp.stack([found.after[:-1], found.after[1:]])
    blur = ROUNDINGS * eps() * (xp.abs(edges[0]) + xp.diff(mesh.nodes)[locate(mesh.nodes, edges[0])])
    return xp.where(found.real[1:] & (edges[1] - edges[0] > blur), edges, np.nan)


@light_stage
def _split(
    mesh: Mesh, tables: Table, scale: Scale, importance: Importance, layers: Float[Array, "2 layers"] | None
) -> tuple[_Pass, Flag]:
    """The mesh with more nodes in its rough cells, and whether it had none."""
    in_drift, in_noise, peclet = (part.max(axis=0) for part in xp.vmap(roughness, (None, 0))(mesh, tables))
    weight = xp.interp(mesh.nodes[:-1], importance.x, importance.weight)
    rough = weight * (in_drift + in_noise) > by_precision(*ROUGH)
    for rate in tables.rates:
        rough |= _is_rough_rate(mesh, rate, weight)
    at_walls = importance.absorbing & (mesh.gaps == 0)
    rough |= at_ends(at_walls & (peclet[ENDS] > _WALL_PECLET) & (weight[ENDS] > _WALL_WEIGHT), mesh.cells)
    if layers is not None:  # one that lies within a cell may miss all four points
        first, last = locate(mesh.nodes, layers)
        rough |= xp.any(
            (xp.arange(mesh.cells) == first[:, None]) & ((first == last) & (layers[0] < np.inf))[:, None], 0
        )
    # A jump of Q stays rough however small its cell, and does no harm there. One in 2A/Q is an error in ln p.
    errors = xp.where(rough, weight * in_drift, 0.0)
    movable = max(_SHARE * mesh.cells, _LEAST_MOVED)
    need = 1 + rough * xp.minimum(_SPLIT, movable / xp.maximum(rough.sum(), 1))
    following = scale.mesh(equidistributed(mesh, need, mesh.cells), mesh.gaps > 0)
    return _Pass(mesh, following, xp.sqrt(xp.sum(errors**2)), mesh.nodes[xp.argmax(errors)]), ~rough.any()


def roughness(
    mesh: Mesh, table: Table
) -> tuple[Float[Array, " cells"], Float[Array, " cells"], Float[Array, " cells"]]:
    """The third differences of 2A/Q and of ln Q in each cell, and its Péclet number."""
    noise = xp.maximum(_by_cell(mesh, table.noise), tiny())
    rise = 2 * _by_cell(mesh, table.push) * (mesh.stretch(_by_cell(mesh, mesh.points)) / noise)
    peclet = xp.abs(rise).min(axis=0)

    def error(values: Float[Array, "4 cells"]) -> Float[Array, " cells"]:
        # Where the drift rules, mass passes at its speed whatever the error in ln p.
        damped = _third_difference(values) / (1 + peclet**2)
        return xp.where(xp.isfinite(damped), damped, 0.0)

    return error(rise), error(xp.log(noise / noise[1])), peclet


def _is_rough_rate(
    mesh: Mesh, rates: Float[Array, "times points"], weight: Float[Array, " cells"]
) -> Bool[Array, " cells"]:
    """A rate counts against its largest weighted value."""
    values = _by_cell(mesh, xp.where(xp.isfinite(rates), rates, 0.0))
    largest = xp.max(weight * xp.abs(values))
    return weight * _third_difference(values).max(axis=0) > _ROUGH_RATE * largest


def _by_cell(mesh: Mesh, values: Float[Array, "*times points"]) -> Float[Array, "4 *times cells"]:
    at_nodes, *inside = mesh.parts(values)
    return xp.stack([at_nodes[..., :-1], *inside, at_nodes[..., 1:]])


def _third_difference(values: Float[Array, "4 *rows cells"]) -> Float[Array, "*rows cells"]:
    return xp.abs(values[3] - values[0] - np.sqrt(3) * (values[2] - values[1]))


@light_stage
def _resolved(error: Scalar, where: Scalar) -> Check:
    return verify(
        Status.UNRESOLVED,
        error < by_precision(*_MOST_ERROR),
        "Near x = {x} the drift or the diffusion changes on a finer scale than the grid can follow. Give a narrower "
        "domain, smooth the model there or, with FiniteVolume, use more cells.",
        x=where,
    )
