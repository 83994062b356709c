"""A mesh for a stationary density, or for the time spent before an exit."""

from typing import NamedTuple

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import by_precision
from fpejax.models.base import Model
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.tridiagonal import LOG_ZERO
from fpejax.operators.chain import Cells
from fpejax.operators.resting import Stay, escapes, log_rest
from fpejax.operators.table import Table, tabulate
from fpejax.planning import kinks
from fpejax.planning.placing import Scale, equidistributed, rounding_gap, smoothed
from fpejax.planning.survey import without_spikes

_MOST_PASSES = 12
_EVEN = 3  # the search ends when no cell needs more than this many times the average
_TAIL_SHARE = 0.4  # of the nodes, spread over every scale so that ln p holds far into the tails


def steady_cells() -> int:
    """The cells of the coarser of two meshes. In float32 more would only add rounding."""
    return int(by_precision(2048, 512))


def nearest_inner(mesh: Mesh, x: Array) -> Array:
    """The index of the inner node that is nearest to x."""
    i, s = mesh.place(xp.clip(x, *mesh.nodes[ENDS]))
    return xp.clip(i + (s > 0.5), 1, mesh.cells - 1)


class _Search(NamedTuple):
    mesh: Mesh
    scale: Scale
    importance: kinks.Importance


def steady_mesh(
    model: Model, times: Array, support: Support, center: Array, absorbing: Array | None
) -> tuple[Mesh, Array, Check]:
    """A mesh for the stationary density, or with `absorbing`, for the stay of a process that starts at `center`.

    Also returns a point in the bulk, and the check that kinks are resolved.
    """
    model, times, support, center = frozen((model, times, support, center))

    def improve(fixed: tuple, search: _Search) -> tuple[_Search, Array]:
        return _improved(search, tabulate(fixed[0], fixed[1], search.mesh.points), *fixed[2:])

    search = iterate(
        improve, (model, times, support, absorbing), _first_search(support, center, absorbing), _MOST_PASSES
    )
    mesh, check = kinks.refined(model, times, *search)
    return mesh, search.scale.center, check


@light_stage
def _first_search(support: Support, center: Array, absorbing: Array | None) -> _Search:
    scale = Scale.of(support, center, by_precision(1e-10, 1e-4) * xp.abs(center) + 1e-30 * (center == 0))
    wide = scale.everywhere(support.first, support.last)
    mesh = scale.mesh(equidistributed(wide, wide.lengths, steady_cells()), xp.ones(2, bool))
    return _Search(
        mesh,
        scale,
        kinks.Importance(mesh.nodes, xp.ones_like(mesh.nodes), xp.zeros(2, bool) if absorbing is None else absorbing),
    )


@light_stage
def _improved(search: _Search, table: Table, support: Support, absorbing: Array | None) -> tuple[_Search, Array]:
    """The mesh that suits the density found on the last one, and whether that one suited it already."""
    (mesh, scale, _), table = search, row(table, 0)
    x, cells = mesh.nodes, Cells.of(mesh, without_spikes(mesh, table))
    ends, reach = xp.stack([support.lo, support.hi]), xp.stack([support.first, support.last])
    level = log_rest(mesh, cells, scale.center) + xp.log(mesh.spacing)
    # Far down a tail, wide cells may alias a model that oscillates, and show wells that are not there.
    aliased, _, peclet = kinks.roughness(mesh, table)
    lost = (aliased * (1 + peclet**2) > 1 + 0.1 * peclet) & (xp.maximum(level[:-1], level[1:]) < -by_precision(200, 80))
    limits = xp.stack(
        [
            xp.max(xp.where(lost & (x[1:] < scale.center), x[1:], x[0])),
            xp.min(xp.where(lost & (x[:-1] > scale.center), x[:-1], x[-1])),
        ]
    )
    limits = xp.where(xp.isinf(ends), limits, x[ENDS])
    if absorbing is not None:
        stay = Stay.of(mesh, cells, absorbing | escapes(mesh, cells, xp.isinf(ends)))
        level = stay.inside(stay.from_node(nearest_inner(mesh, scale.center))) - xp.log(stay.volumes / mesh.spacing)
    level = xp.where((x < limits[0]) | (x > limits[1]) | xp.isnan(level), LOG_ZERO, level)

    # A peak between two nodes may stand above them by an eighth of their second difference, or somewhat more.
    before, after = xp.append(level[0], level[:-1]), xp.append(level[1:], level[-1])
    hidden = xp.where(
        (level > before) & (level >= after) & (xp.minimum(before, after) > LOG_ZERO / 2),
        (2 * level - before - after) / 4,
        0.0,
    )
    level = xp.minimum(level + hidden - level.max(), 0.0)
    ends_hold = xp.exp(level[ENDS]) * mesh.gaps / mesh.spacing[ENDS] / xp.maximum(cells.ends.powers, 1e-6)
    masses = xp.concatenate([ends_hold[:1], (xp.exp(level[:-1]) + xp.exp(level[1:])) * mesh.lengths / 2, ends_hold[1:]])
    masses /= masses.sum()
    below, above = layout.running_sum(masses)[:-1], layout.running_sum(masses, True)[1:]
    low, median, high = (xp.minimum(xp.sum(below < share), mesh.cells) for share in (0.25, 0.5, 0.75))
    center = x[median] if absorbing is None else scale.center
    width = xp.maximum(x[high] - x[low], mesh.volumes()[median])
    # Most of the mass may lie against a singular end, and then says nothing of the scale elsewhere.
    crowded = (xp.abs(x[median] - scale.poles) < xp.maximum(10 * width, 10 * mesh.gaps)).any()
    width = xp.maximum(width, xp.where(crowded, xp.min(xp.abs(center - scale.poles)), 0.0))

    # The sixth root of the smaller tail moves evenly for a fourth-order scheme. Nothing is singular at a wall.
    floor = xp.where(ends == reach, 1e-4, 0.0)
    roots = (below + floor[0]) ** (1 / 6), (above + floor[1]) ** (1 / 6)
    need = xp.maximum(xp.diff(roots[0]), -xp.diff(roots[1]))
    # What lies between the bulk and an absorbing wall, or between two peaks, matters however little mass it holds.
    leads_out = xp.zeros(2, bool) if absorbing is None else absorbing
    weight = xp.minimum(xp.where(leads_out[0], 1.0, below), xp.where(leads_out[1], 1.0, above))
    slope = cells.rise / mesh.lengths
    bends = xp.where(weight[:-1] > 0, xp.sqrt(xp.abs(xp.gradient(slope)) * mesh.lengths * weight[:-1]), 0.0)
    need = smoothed(need + bends * xp.minimum(0.1, safe_divide(1.0, bends.sum())))

    following = Scale(center, width, scale.poles)
    lengths = following.mesh(x, mesh.gaps > 0).lengths
    along = layout.running_sum(lengths)
    spread = lengths / (10 + xp.abs(along - along[xp.minimum(median, mesh.cells - 1)]))
    need = need + _TAIL_SHARE * need.sum() * spread / spread.sum()
    poles = xp.where(mesh.gaps > 0, scale.poles, 0.0)
    gap = rounding_gap(
        poles,
        xp.minimum(
            xp.abs(x[1:] - poles[:, None]) @ masses[1:-1], xp.where(leads_out, xp.abs(scale.center - poles), np.inf)
        ),
    )
    limits = xp.where(gap > mesh.gaps, poles + INWARD * gap, limits)
    new = following.mesh(equidistributed(mesh, need, mesh.cells, limits), mesh.gaps > 0)
    # Rounding may keep cells from being as small as they would like, so it is the nodes that must come to rest.
    settled = xp.max(xp.diff(xp.interp(x, new.nodes, xp.arange(x.size, dtype=x.dtype)))) < _EVEN
    return _Search(new, following, kinks.Importance(x, xp.sqrt(weight), leads_out)), settled


@light_stage
def steady_pair(mesh: Mesh, support: Support, source: Array | None) -> tuple[Mesh, Mesh, Array]:
    """The mesh halved, and itself, moving with the ends in a derivative; and its node that stands on `source`."""
    ends = xp.stack([support.first, support.last])
    ends = xp.where(xp.isinf(xp.stack([support.lo, support.hi])), 0.0, ends)
    mesh, index = mesh.following(ends), xp.zeros((), int)
    if source is not None:
        x, still = frozen(mesh.nodes), frozen(source)
        index = nearest_inner(frozen(mesh), still)
        still = xp.where((still > x[0]) & (still < x[-1]), still, x[index])  # it may lie in the gap at a singular end
        # Every node moves with the source, so that the cells beside it stay as they are.
        shares = xp.minimum((x - x[0]) / (still - x[0]), (x[-1] - x) / (x[-1] - still)).at[index].set(1.0)
        moved = mesh.nodes.at[index].add(still - x[index])
        change = source - frozen(source) - (moved[index] - frozen(moved[index]))
        mesh = Mesh(moved + shares * change, mesh.spacing.at[index].set(xp.interp(still, x, mesh.spacing)), mesh.gaps)
    return mesh.halved(), mesh, index


def mode_mesh(mesh: Mesh, level: Array) -> tuple[Mesh, Array]:
    """A mesh for the modes, from one for the density with ln(p·dx/dξ) at its nodes; and which ends it keeps.

    A mode reaches far into the tails, and a cell across which p falls steeply adds a false slow
    one. So half of the nodes follow ln p, down to a depth at which the mesh ends.
    """
    kept = level > level.max() - by_precision(150, 45)
    first, last = xp.argmax(kept), mesh.cells - xp.argmax(kept[::-1])
    index = xp.arange(mesh.cells)
    inside = (index >= first) & (index < last)
    fall = xp.where(inside, smoothed(xp.where(inside, xp.minimum(xp.abs(xp.diff(level)), 30.0), 0.0)), 0.0)
    need = inside / inside.sum() + fall / (fall.sum() + 30.0)
    nodes = equidistributed(mesh, need, int(by_precision(1024, 512)), mesh.nodes[xp.stack([first, last])])
    cell, share = mesh.place(nodes)
    spacing = mesh.spacing[cell] * xp.exp(share * mesh.growth[cell])
    return Mesh(nodes, spacing, xp.where(kept[ENDS], mesh.gaps, 0.0)), kept[ENDS]
