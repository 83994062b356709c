"""A small mesh for one transition, which holds every path from x0 to x1 that matters.

Lengths are measured in y = ∫dx/√(QΔ), in which the noise of the whole wait Δ is one. The mesh is
even in y, logarithmic towards a singular end and refined at kinks, and both points are nodes of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps, tiny
from fpejax.models.base import Model
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import Support, running_sum
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.table import tabulate
from fpejax.planning import kinks
from fpejax.planning.placing import Scale, equidistributed, rounding_gap
from fpejax.stepping.problem import Transition

CELLS = 48
_NEAREST = 1e-5  # of a cell, between a point and a node
_ROUNDINGS = 64  # the same in steps between floating-point numbers, so that the cell can still be cut
_MARGIN = 3.0  # in y. A path that is pinned at both ends strays so far with probability exp(-18)
_SCOUTS = 48  # cells of the first look on each side of the two points, and between them
_E_FOLD = 0.25  # the length in y that an e-fold of the distance from a singular end counts for
_GAP = 3e-3  # in y, left at a singular end. What the power law there neglects is about its square
_LEAST_GAP = 1e-6  # the same, when it shrinks to stay clear of a point


class Patch(NamedTuple):
    """Nodes of which numbers `source` and `target` are x0 and x1, or as near as a singular end allows."""

    nodes: Array
    scale: Scale
    reached: Array  # whether each outer node stands for an end of the support
    source: Array
    target: Array
    growth: Array  # about how fast ln p at x1 grows with time, if it does
    error: Array  # in ln p, from what a finer mesh would not show
    fourth_order: Array  # its error of that order in the cell, which may cancel the second in a comparison

    def mesh(self, support: Support, step: Transition, parts: int) -> Mesh:
        """The mesh with each cell cut into `parts`. In a derivative it moves with the ends and the two points."""
        ends, points = jnp.stack([support.first, support.last]), jnp.stack([step.x0, step.x1])
        ends = jnp.where(self.reached, ends, 0.0)
        whole, places = self.scale.mesh(self.nodes, self.reached), jnp.stack([self.source, self.target])
        shares = jnp.stack([self.nodes[-1] - self.nodes, self.nodes - self.nodes[0]]) / jnp.ptp(self.nodes)
        moves = jnp.sum((ends - frozen(ends))[:, None] * shares, axis=0)
        free = ~self.beyond(points).any(axis=1)
        moves = moves.at[places].set(jnp.where(free, points - frozen(points), moves[places]))

        cell, share = np.divmod(np.arange(whole.cells * parts), parts)
        nodes = jnp.where(share == 0, self.nodes[cell], whole.position(jnp.asarray(cell), share / parts))
        linear = (nodes - self.nodes[cell]) / jnp.diff(self.nodes)[cell]
        spacing, moves = (jnp.append(f[cell] + linear * jnp.diff(f)[cell], f[-1]) for f in (whole.spacing, moves))
        return Mesh(jnp.append(nodes, self.nodes[-1]) + moves, spacing, whole.gaps)

    def beyond(self, points: Array) -> Array:
        """For each point and each end, whether the point lies in the gap at that end."""
        return jnp.isfinite(self.scale.poles) & (INWARD * (points[:, None] - self.nodes[ENDS]) < 0)


@stage
def lay_patch(model: Model, support: Support, step: Transition, times: Array) -> Patch:
    """`times` stand for the wait."""
    model, support, step, times = frozen((model, support, step, times))
    mesh, scale, reached, growth, error, fourth_order = _plan(model, support, step, times, CELLS - 2)
    importance = kinks.Importance(mesh.nodes[ENDS], jnp.ones(2), jnp.zeros(2, bool))
    mesh, smooth = kinks.refined(model, times, mesh, scale, importance)

    # A tiny cell does no harm, so the two points simply join the nodes.
    nodes = mesh.nodes
    places: list[Array] = []
    for point in (step.x0, step.x1):
        point = jnp.clip(point, nodes[0], nodes[-1])
        i = jnp.clip(jnp.sum(nodes <= point), 1, nodes.size - 1)
        below, above = nodes[i - 1], nodes[i]
        room = jnp.maximum(_NEAREST * (above - below), _ROUNDINGS * eps() * jnp.abs(point))
        room = jnp.minimum(room, (above - below) / 2)
        placed, index = jnp.clip(point, below + room, above - room), jnp.arange(nodes.size + 1)
        error += jnp.abs(placed - point) / jnp.diff(nodes)[jnp.clip(i + np.arange(-2, 1), 0, nodes.size - 2)].max()
        nodes = jnp.where(index == i, placed, nodes[index - (index > i)])
        places = [*(place + (place >= i) for place in places), i]
    return Patch(
        nodes, scale, reached, places[0], places[1], growth, jnp.where(smooth.holds, error, jnp.inf), fourth_order
    )


def _plan(
    model: Model, support: Support, step: Transition, times: Array, cells: int
) -> tuple[Mesh, Scale, Array, Array, Array, Array]:
    """The smooth mesh, its scale, which ends of the support it reaches, and the rest of a `Patch`."""
    limits, ends = jnp.stack([support.first, support.last]), jnp.stack([support.lo, support.hi])
    points = jnp.stack([step.x0, step.x1])
    inner = jnp.clip(jnp.stack([points.min(), points.max()]), *limits)
    deviation = jnp.sqrt(tabulate(model, times, inner).noise.mean(axis=0) * step.wait) + tiny() ** 0.4
    scale = Scale.of(support, inner.mean(), deviation.max() + inner[1] - inner[0])
    singular = jnp.isfinite(scale.poles)
    nearest = jnp.where(singular, ends + INWARD * rounding_gap(ends, deviation), limits)
    limits = jnp.where(INWARD * (nearest - limits) > 0, nearest, limits)
    inner = jnp.clip(inner, *limits)

    def survey(mesh: Mesh) -> tuple[Array, Array]:
        """The length of each cell in y, and how far in y the drift would carry in the wait, at each time."""
        x = jnp.stack(mesh.parts(mesh.points)[1:])
        table = tabulate(model, times, x.ravel())
        spread = jnp.sqrt(table.noise.mean(axis=0).reshape(x.shape) * step.wait) + tiny() ** 0.4
        carry = table.push.reshape(-1, *x.shape) * step.wait / spread
        return jnp.nan_to_num(jnp.stack(mesh.stretches) / spread).mean(axis=0), jnp.nan_to_num(carry).mean(axis=1)

    def need(mesh: Mesh, lengths: Array) -> Array:
        e_folds = jnp.abs(jnp.diff(jnp.log(jnp.abs(mesh.nodes - jnp.where(singular, ends, 0.0)[:, None]))))
        return lengths + _E_FOLD * jnp.where(singular[:, None], e_folds, 0.0).sum(axis=0)

    left, right = jax.vmap(_scouts)(inner, limits, deviation, jnp.where(singular, ends, limits))
    between = inner[0] + (inner[1] - inner[0]) * np.linspace(0, 1, _SCOUTS + 1)[1:-1]
    scouts = scale.mesh(jnp.concatenate([left[::-1], between, right]), singular)
    lengths, carry = survey(scouts)

    def outwards(values: Array) -> Array:
        return jnp.stack([values[_SCOUTS - 1 :: -1], values[-_SCOUTS:]])

    speeds = jnp.stack([outwards(-carry.min(axis=0))[0], outwards(carry.max(axis=0))[1]])
    spans, reached, gaps = jax.vmap(_extent)(outwards(lengths), speeds, singular)
    cell = jnp.minimum(jnp.floor(spans), _SCOUTS - 1)
    share = spans - cell
    cell = jnp.stack([_SCOUTS - 1 - cell[0], 2 * _SCOUTS + cell[1]]).astype(int)
    bounds = jnp.where(spans < _SCOUTS, scouts.position(cell, jnp.stack([1 - share[0], share[1]])), limits)
    reached &= jnp.isfinite(ends)

    scale = scale._replace(width=1e6 * (bounds[1] - bounds[0]))  # so only singular ends bend the coordinate
    mesh = scale.mesh(equidistributed(scouts, need(scouts, lengths), cells, bounds), reached)

    path = lengths[_SCOUTS:-_SCOUTS]
    drift = safe_divide(path.sum(), jnp.sum(path / (jnp.abs(carry).max(axis=0)[_SCOUTS:-_SCOUTS] + eps())))
    growth = jnp.maximum(path.sum() ** 2 - drift**2, 0.0) / 2 / step.wait
    cell = path.sum() / jnp.maximum(jnp.sum((mesh.nodes > inner[0]) & (mesh.nodes < inner[1])), 1)
    # That of Numerov's scheme for a far tail, and a measured one for a peak that is carried along.
    fourth_order = cell**4 * ((2 * growth * step.wait) ** 3 / 120 + jnp.minimum(drift, path.sum()) ** 2 / 4)
    # The scouts stop short of the end by at least as much as rounding asks, which may be more than the gap.
    stub = 2 * jnp.abs(limits - ends) / jnp.sqrt(tabulate(model, times, limits).noise.max(axis=0) * step.wait)
    error = jnp.where(singular & reached, (gaps + stub) ** 2, 0.0).sum()
    inside = (points >= support.lo).all() & (points <= support.hi).all()
    return mesh, scale, reached, growth, jnp.where(inside, error, jnp.inf), fourth_order


def _scouts(point: Array, limit: Array, deviation: Array, pole: Array) -> Array:
    """From a point to a limit, in a geometric series away from the point, and then in one towards a pole."""
    room, gap = jnp.abs(pole - point) + tiny() ** 0.4, jnp.abs(pole - limit)
    first = jnp.log(jnp.minimum(deviation / room, 0.5) / 4)
    last = jnp.where(gap > 0, jnp.log(jnp.maximum(room / gap, 2.0)), 1.0)
    odds = first + (last - first) * np.linspace(0, 1, _SCOUTS - 1) ** 2
    way = pole - point
    x = jnp.where(odds < 0, point + way * jax.nn.sigmoid(odds), pole - way * jax.nn.sigmoid(-odds))
    x = jnp.clip(x, jnp.minimum(point, limit), jnp.maximum(point, limit))
    return jnp.concatenate([point[None], x, limit[None]])


def _extent(lengths: Array, speeds: Array, singular: Array) -> tuple[Array, Array, Array]:
    """On one side: how many cells the mesh must cover, whether it then meets the end, and the gap that it leaves."""
    index, lengths = np.arange(_SCOUTS + 1.0), jnp.minimum(lengths, 1e9)
    y, rest = running_sum(jnp.append(0.0, lengths)), running_sum(jnp.append(lengths, 0.0), reverse=True)
    clock = running_sum(jnp.append(0.0, lengths / jnp.maximum(speeds, 1e-3)))
    reach = jnp.interp(1.0, clock, y) + _MARGIN
    gap = jnp.clip(_GAP * y[-1], _LEAST_GAP, _GAP)
    reached = reach >= y[-1] - gap
    short_of_end = jnp.interp(-jnp.log(gap), -jnp.log(rest + tiny()), index)
    return jnp.where(reached, jnp.where(singular, short_of_end, _SCOUTS), jnp.interp(reach, y, index)), reached, gap
