"""A mesh for a stationary density, or for the time spent before an exit."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, by_precision
from fpejax.models.base import Model
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.tridiagonal import LOG_ZERO
from fpejax.operators.cells import Cells, PerCell
from fpejax.operators.resting import Stay, escapes, log_rest
from fpejax.operators.table import Table, tabulate
from fpejax.planning import kinks
from fpejax.planning.placing import Scale, equidistributed, rounding_gap, smoothed
from fpejax.planning.rough_run import without_spikes

_MOST_PASSES = 12
_EVEN = 3  # the search ends when no cell needs more than this many times the average
_TAIL_SHARE = 0.4  # of the nodes, spread over every scale so that ln p holds far into the tails
_TAIL_CORE = 10  # in ξ: those nodes lie evenly within this of the median, and thin out as 1/ξ beyond
_BEND_SHARE = 0.1  # the weight of the curvature of ln p in the monitor, which in all may add no more than 1
_WALL_TAIL = 1e-4  # added to the tail at a wall, where its sixth root would crowd nodes though nothing is singular
_MOST_KINKS = (
    8  # cells far down a tail that are rough. More are an oscillation, and not a barrier with a well beyond it
)
_ALIASED = 0.1  # of the Péclet number: a third difference above 1 + this means that a cell misses the model
_CROWDED = 10  # the bulk lies against a singular end if it is within this many widths, or gaps, of it
_LEAST_POWER = 1e-6  # keeps the mass ∝ 1/power in the gap at a singular end finite
_WIDTH_AT_ZERO = 1e-30  # the finest scale of the probes
_ASIDE = 2  # nodes, so that a whole cell lies between a source and a step
_STEEPEST = 30.0  # the most that one cell's fall of ln p counts for, so that a cliff does not take all the nodes

# For float64, and for float32, in which more cells would only add rounding.
_CELLS = 2048, 512
_MODE_CELLS = 1024, 512
_FIRST_WIDTH = 1e-10, 1e-4  # of |center|: the finest scale of the first mesh, well above rounding
_NEGLIGIBLE = 1e-5, 1e-3  # of the local scale: a source may be moved so far
_FAR_DOWN = 200, 80  # the fall of ln p beyond which a tail that aliases the model is given up
_MODE_DEPTH = 150, 45  # the fall of ln p at which the mesh for the modes ends


def steady_cells() -> int:
    """The cells of the coarser of two meshes."""
    return int(by_precision(*_CELLS))


def nearest_inner(mesh: Mesh, x: Scalar) -> Index:
    """The index of the inner node that is nearest to x."""
    i, s = mesh.place(xp.clip(x, *mesh.nodes[ENDS]))
    return xp.clip(i + (s > 0.5), 1, mesh.cells - 1)


class _Search(NamedTuple):
    mesh: Mesh
    scale: Scale
    importance: kinks.Importance


def steady_mesh(
    model: Model, times: Float[Array, "1"], support: Support, center: Scalar, absorbing: Flags | None
) -> tuple[Mesh, Scalar, Check]:
    """A mesh for the stationary density, or with `absorbing`, for the stay of a process that starts at `center`.

    Also returns a point in the bulk, and the check that kinks are resolved.
    """
    model, times, support, center = frozen((model, times, support, center))

    def improve(fixed: tuple[Model, Array, Support, Flags | None], search: _Search) -> tuple[_Search, Flag]:
        return _improved(search, tabulate(*fixed[:2], search.mesh.points), *fixed[2:])

    first = _first_search(support, center, absorbing)
    search = iterate(improve, (model, times, support, absorbing), first, _MOST_PASSES)
    mesh, check = kinks.refined(model, times, *search)
    return mesh, search.scale.center, check


@light_stage
def _first_search(support: Support, center: Scalar, absorbing: Flags | None) -> _Search:
    width = by_precision(*_FIRST_WIDTH) * xp.abs(center) + _WIDTH_AT_ZERO * (center == 0)
    scale = Scale.of(support, center, width)
    wide = scale.everywhere(support.first, support.last)
    mesh = scale.mesh(equidistributed(wide, wide.lengths, steady_cells()), xp.ones(2, bool))
    exits = xp.zeros(2, bool) if absorbing is None else absorbing
    return _Search(mesh, scale, kinks.Importance(mesh.nodes, xp.ones_like(mesh.nodes), exits))


@light_stage
def _improved(search: _Search, table: Table, support: Support, absorbing: Flags | None) -> tuple[_Search, Flag]:
    """The mesh that suits the density found on the last one, and whether that one suited it already."""
    mesh, scale, table = search.mesh, search.scale, row(table, 0)
    x, cells = mesh.nodes, Cells.of(mesh, without_spikes(mesh, table))
    ends, reach = xp.stack([support.lo, support.hi]), xp.stack([support.first, support.last])
    exits = xp.zeros(2, bool) if absorbing is None else absorbing

    level = log_rest(mesh, cells, scale.center) + xp.log(mesh.spacing)  # ln(p·dx/dξ)
    roughness, _, peclet = kinks.roughness(mesh, table)
    errors = roughness * (1 + peclet**2)  # in the rise of ln p across each cell
    limits = xp.where(xp.isinf(ends), _unaliased_range(mesh, errors, peclet, level, scale.center), x[ENDS])
    if absorbing is not None:
        stay = Stay.of(mesh, cells, absorbing | escapes(mesh, cells, xp.isinf(ends)), table.speeds)
        level = stay.inside(stay.from_node(nearest_inner(mesh, scale.center))) - xp.log(stay.volumes / mesh.spacing)
    level = xp.where((x < limits[0]) | (x > limits[1]) | xp.isnan(level), LOG_ZERO, level)
    if absorbing is None:
        # A well beyond a kink may be deeper than it looks, so it is taken at its deepest until the kink is resolved.
        at_kinks = xp.where((errors > _ALIASED * peclet) & ~cells.silent, errors, 0.0)
        doubt = xp.where(level > LOG_ZERO, _outwards(mesh, at_kinks, scale.center), 0.0)
        level = xp.minimum(level + doubt, level.max())

    masses = _masses(mesh, cells, level)
    below, above = layout.running_sum(masses)[:-1], layout.running_sum(masses, True)[1:]
    following, median = _bulk_scale(mesh, scale, below, keep_center=absorbing is not None)
    if absorbing is not None:
        following, median = _near_start(mesh, following, median, support)

    # What lies between the bulk and an absorbing wall, or between two peaks, matters however little mass it holds.
    drains = exits if table.speeds is None else exits | (table.speeds > 0)
    weight = xp.minimum(xp.where(drains[0], 1.0, below), xp.where(drains[1], 1.0, above))
    need = smoothed(_quantile_monitor(below, above, ends == reach) + _curvature_monitor(mesh, cells, weight[:-1]))
    need += _tail_monitor(following.mesh(x, mesh.gaps > 0), median, need.sum())

    limits = _clear_of_poles(limits, mesh, scale, masses[1:-1], exits)
    new = following.mesh(equidistributed(mesh, need, mesh.cells, limits), mesh.gaps > 0)
    # Rounding may keep cells from being as small as they would like, so it is the nodes that must come to rest.
    new_cells_in_old = xp.diff(xp.interp(x, new.nodes, xp.arange(x.size, dtype=x.dtype)))
    return _Search(new, following, kinks.Importance(x, xp.sqrt(weight), exits)), xp.max(new_cells_in_old) < _EVEN


def _unaliased_range(
    mesh: Mesh, errors: PerCell, peclet: PerCell, level: Float[Array, " nodes"], center: Scalar
) -> Pair:
    """Far down a tail, wide cells may alias a model that oscillates, and show wells that are not there."""
    x = mesh.nodes
    lost = (errors > 1 + _ALIASED * peclet) & (xp.maximum(level[:-1], level[1:]) < -by_precision(*_FAR_DOWN))
    lost_so_far = _outwards(mesh, xp.where(lost, 1.0, 0.0), center)
    lo = xp.max(xp.where((lost_so_far > _MOST_KINKS) & (x < center), x, x[0]))
    hi = xp.min(xp.where((lost_so_far > _MOST_KINKS) & (x > center), x, x[-1]))
    return xp.stack([lo, hi])


def _outwards(mesh: Mesh, amounts: PerCell, center: Scalar) -> Float[Array, " nodes"]:
    """The sum over the cells between the centre and each node."""
    right = mesh.nodes[:-1] >= center
    on_right = layout.running_sum(xp.append(0.0, xp.where(right, amounts, 0.0)))
    return on_right + layout.running_sum(xp.append(xp.where(right, 0.0, amounts), 0.0), True)


def _masses(mesh: Mesh, cells: Cells, level: Float[Array, " nodes"]) -> Float[Array, " cells+2"]:
    """The share of the mass in the gap on the left, in each cell, and in the gap on the right."""
    # A peak between two nodes may stand above them by an eighth of their second difference, or somewhat more.
    before, after = xp.append(level[0], level[:-1]), xp.append(level[1:], level[-1])
    is_peak = (level > before) & (level >= after) & (xp.minimum(before, after) > LOG_ZERO / 2)
    hidden = xp.where(is_peak, (2 * level - before - after) / 4, 0.0)
    level = xp.minimum(level + hidden - level.max(), 0.0)
    in_gaps = xp.exp(level[ENDS]) * mesh.gaps / mesh.spacing[ENDS] / xp.maximum(cells.ends.powers, _LEAST_POWER)
    in_cells = (xp.exp(level[:-1]) + xp.exp(level[1:])) * mesh.lengths / 2
    masses = xp.concatenate([in_gaps[:1], in_cells, in_gaps[1:]])
    return masses / masses.sum()


def _bulk_scale(mesh: Mesh, scale: Scale, below: Float[Array, " nodes"], keep_center: bool) -> tuple[Scale, Index]:
    """The scale of the median and the interquartile range, and the node of the median."""
    x = mesh.nodes
    low, median, high = (xp.minimum(xp.sum(below < share), mesh.cells) for share in (0.25, 0.5, 0.75))
    center = scale.center if keep_center else x[median]
    width = xp.maximum(x[high] - x[low], mesh.volumes()[median])
    # Most of the mass may lie against a singular end, and then says nothing of the scale elsewhere.
    crowded = (xp.abs(x[median] - scale.poles) < xp.maximum(_CROWDED * width, _CROWDED * mesh.gaps)).any()
    width = xp.maximum(width, xp.where(crowded, xp.min(xp.abs(center - scale.poles)), 0.0))
    return Scale(center, width, scale.poles), median


def _near_start(mesh: Mesh, bulk: Scale, median: Index, support: Support) -> tuple[Scale, Index]:
    """An endless stay gathers as far out as the mesh goes, while the way out is still decided near the start."""
    room = xp.max(xp.where(xp.isinf(ends := xp.stack([support.lo, support.hi])), 0.0, xp.abs(ends - bulk.center)))
    is_far = xp.isinf(ends).any() & (room > 0) & (bulk.width > xp.sqrt(room) * xp.sqrt(support.last - support.first))
    start = nearest_inner(mesh, bulk.center)
    return bulk._replace(width=xp.where(is_far, room, bulk.width)), xp.where(is_far, start, median)


def _quantile_monitor(
    below: Float[Array, " nodes"], above: Float[Array, " nodes"], at_wall: Flags
) -> Float[Array, " cells"]:
    """The sixth root of the smaller tail moves evenly for a fourth-order scheme."""
    floor = xp.where(at_wall, _WALL_TAIL, 0.0)
    left, right = (below + floor[0]) ** (1 / 6), (above + floor[1]) ** (1 / 6)
    return xp.maximum(xp.diff(left), -xp.diff(right))


def _curvature_monitor(mesh: Mesh, cells: Cells, weight: Float[Array, " cells"]) -> Float[Array, " cells"]:
    """√(weight·|d²ln p/dξ²|) dξ."""
    slope_change = xp.asarray(xp.gradient(cells.rise / mesh.lengths))
    bends = xp.where(weight > 0, xp.sqrt(xp.abs(slope_change) * mesh.lengths * weight), 0.0)
    return bends * xp.minimum(_BEND_SHARE, safe_divide(1.0, bends.sum()))


def _tail_monitor(mesh: Mesh, median: Index, total: Scalar) -> Float[Array, " cells"]:
    """What is added to a monitor of this `total`, so that no scale is left without nodes."""
    along = layout.running_sum(mesh.lengths)
    spread = mesh.lengths / (_TAIL_CORE + xp.abs(along - along[xp.minimum(median, mesh.cells - 1)]))
    return _TAIL_SHARE * total * spread / spread.sum()


def _clear_of_poles(limits: Pair, mesh: Mesh, scale: Scale, masses: Float[Array, " cells"], exits: Flags) -> Pair:
    """The limits of the next mesh, no nearer to a singular end than rounding allows."""
    poles = xp.where(mesh.gaps > 0, scale.poles, 0.0)
    mean_distance = xp.abs(mesh.nodes[1:] - poles[:, None]) @ masses
    start_distance = xp.where(exits, xp.abs(scale.center - poles), np.inf)
    gap = rounding_gap(poles, xp.minimum(mean_distance, start_distance))
    return xp.where(gap > mesh.gaps, poles + INWARD * gap, limits)


@light_stage
def steady_pair(mesh: Mesh, support: Support, source: Scalar | None) -> tuple[Mesh, Mesh, Index]:
    """The mesh halved, and itself, moving with the ends in a derivative; and its node that stands on `source`."""
    ends = xp.stack([support.first, support.last])
    ends = xp.where(xp.isinf(xp.stack([support.lo, support.hi])), 0.0, ends)
    mesh, index = mesh.following(ends), xp.zeros((), int)
    if source is not None:
        x, still = frozen(mesh.nodes), frozen(source)
        index = nearest_inner(frozen(mesh), still)
        still = xp.where((still > x[0]) & (still < x[-1]), still, x[index])  # it may lie in the gap at a singular end
        # On a step of the model it could not move apart from that. Cells have closed in there, so it stands a few off.
        aside = xp.minimum(index + _ASIDE, mesh.cells - 1)
        room = xp.minimum(mesh.spacing[index], xp.minimum(still - x[0], x[-1] - still))
        is_close = xp.abs(x[aside] - still) < by_precision(*_NEGLIGIBLE) * room
        index, still = xp.where(is_close, aside, index), xp.where(is_close, x[aside], still)
        # Every node moves with the source, so that the cells beside it stay as they are.
        shares = xp.minimum((x - x[0]) / (still - x[0]), (x[-1] - x) / (x[-1] - still)).at[index].set(1.0)
        moved = mesh.nodes.at[index].set(still + (mesh.nodes[index] - x[index]))  # it may have stood decades away
        change = source - frozen(source) - (moved[index] - frozen(moved[index]))
        spacing = mesh.spacing.at[index].set(xp.interp(still, x, mesh.spacing))
        mesh = Mesh(moved + shares * change, spacing, mesh.gaps)
    return mesh.halved(), mesh, index


def mode_mesh(mesh: Mesh, level: Float[Array, " nodes"]) -> tuple[Mesh, Flags]:
    """A mesh for the modes, from one for the density with ln(p·dx/dξ) at its nodes; and which ends it keeps.

    A mode reaches far into the tails, and a cell across which p falls steeply adds a false slow
    one. So half of the nodes follow ln p, down to a depth at which the mesh ends.
    """
    kept = level > level.max() - by_precision(*_MODE_DEPTH)
    first, last = xp.argmax(kept), mesh.cells - xp.argmax(kept[::-1])
    index = xp.arange(mesh.cells)
    inside = (index >= first) & (index < last)
    fall = xp.where(inside, xp.minimum(xp.abs(xp.diff(level)), _STEEPEST), 0.0)
    fall = xp.where(inside, smoothed(fall), 0.0)
    need = inside / inside.sum() + fall / (fall.sum() + _STEEPEST)
    nodes = equidistributed(mesh, need, int(by_precision(*_MODE_CELLS)), mesh.nodes[xp.stack([first, last])])
    cell, share = mesh.place(nodes)
    spacing = mesh.spacing[cell] * xp.exp(share * mesh.growth[cell])
    return Mesh(nodes, spacing, xp.where(kept[ENDS], mesh.gaps, 0.0)), kept[ENDS]
