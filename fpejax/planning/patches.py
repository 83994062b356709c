"""A small mesh for one transition, which holds every path from x0 to x1 that matters.

Lengths are measured in y = ∫dx/√(QΔ), in which the noise of the whole wait Δ is one. The mesh is
even in y, logarithmic towards a singular end and refined at kinks, and both points are nodes of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, eps, tiny
from fpejax.models.base import Model
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import Support, running_sum
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.table import tabulate
from fpejax.planning import kinks
from fpejax.planning.interfaces import Kind, following
from fpejax.planning.pacing import Pacing, Rule, pacing_of
from fpejax.planning.placing import ROUNDINGS, Scale, equidistributed, least_length, rounding_gap
from fpejax.planning.texture import Texture
from fpejax.planning.waits import Jumps, standing_for
from fpejax.stepping.problem import Transition

CELLS = 48  # of a patch, before they are cut into parts
_NEAREST = 1e-5  # of a cell, between a point and a node
_MARGIN = 3.0  # in y. A path that is pinned at both ends strays so far with probability exp(-18)
_SCOUTS = 48  # cells of the first look on each side of the two points, and between them
_E_FOLD = 0.25  # the length in y that an e-fold of the distance from a singular end counts for
_GAP = 3e-3  # in y, left at a singular end. What the power law there neglects is about its square
_LEAST_GAP = 1e-6  # the same, when it shrinks to stay clear of a point
_FLAT_WIDTH = 1e6  # a scale of this many times the patch leaves only singular ends to bend the coordinate
_MOST_CUTS = 8  # of the cell in which the model is sharpest, so that the search for kinks finds a thin bump there
_STILL_ROUGH = (
    1e3  # the error of fourth order where that search does not end. Only 16 parts or more may then be trusted
)
_BUMP = 0.05  # in ln Q or in the Péclet number of a cell, which a mesh must not pass over
_LONGEST = 1e9  # in y: keeps the sums finite where Q vanishes
_SLOWEST = 1e-3  # in y for the whole wait: a drift that is slower, or points back, carries a path next to nowhere


class Patch(NamedTuple):
    """Nodes of which numbers `source` and `target` are x0 and x1, or as near as a singular end allows."""

    nodes: Float[Array, " nodes"]
    scale: Scale
    reached: Flags  # whether each outer node stands for an end of the support
    source: Index
    target: Index
    growth: Scalar  # about how fast ln p at x1 grows with time, if it does
    error: Scalar  # in ln p, from what a finer mesh would not show
    fourth_order: Scalar  # its error of that order in the cell, which may cancel the second in a comparison
    pacing: Pacing

    def mesh(self, model: Model, support: Support, step: Transition, parts: int) -> Mesh:
        """With each cell cut into `parts`. In a derivative it moves with the ends, any step in x and the points."""
        ends, points = jnp.stack([support.first, support.last]), jnp.stack([step.x0, step.x1])
        ends = jnp.where(self.reached, ends, 0.0)
        whole = self.scale.mesh(self.nodes, self.reached)
        places = jnp.stack([self.source, self.target])
        shares = jnp.stack([self.nodes[-1] - self.nodes, self.nodes - self.nodes[0]]) / jnp.ptp(self.nodes)
        moves = jnp.sum((ends - frozen(ends))[:, None] * shares, axis=0)
        moves += following(whole, model, step.t0, Kind.STILL).nodes - whole.nodes
        free = ~self.beyond(points).any(axis=1)
        moves = moves.at[places].set(jnp.where(free, points - frozen(points), moves[places]))

        cell, share = np.divmod(np.arange(whole.cells * parts), parts)
        nodes = jnp.where(share == 0, self.nodes[cell], whole.position(jnp.asarray(cell), share / parts))
        linear = (nodes - self.nodes[cell]) / jnp.diff(self.nodes)[cell]
        spacing, moves = (jnp.append(f[cell] + linear * jnp.diff(f)[cell], f[-1]) for f in (whole.spacing, moves))
        return Mesh(jnp.append(nodes, self.nodes[-1]) + moves, spacing, whole.gaps)

    def beyond(self, points: Float[Array, " points"]) -> Bool[Array, "points 2"]:
        """For each point and each end, whether the point lies in the gap at that end."""
        return jnp.isfinite(self.scale.poles) & (INWARD * (points[:, None] - self.nodes[ENDS]) < 0)


class _Scouting(NamedTuple):
    """A first look at the model, on a mesh that runs from the two points out to the ends of the support."""

    mesh: Mesh
    scale: Scale
    inner: Pair  # the two points, in order
    limits: Pair  # as near to the ends as rounding allows
    lengths: Float[Array, " cells"]  # in y
    carry: Float[Array, " cells"]  # how far in y the drift would carry in the wait
    strays: Float[Array, "2 cells"]  # how far it may take a path to the left and to the right meanwhile


@stage
def lay_patch(model: Model, support: Support, jumps: Jumps, texture: Texture, step: Transition) -> Patch:
    model, support, jumps, step = frozen((model, support, jumps, step))
    times = standing_for(model, jumps, step)
    pacing, rule = pacing_of(model, jumps, step)
    scouting = _scout(model, support, step, rule)
    bounds, reached, gaps = _bounds(scouting, support)
    scale = scouting.scale._replace(width=_FLAT_WIDTH * (bounds[1] - bounds[0]))
    # The two points will add a cell each.
    mesh = scale.mesh(equidistributed(scouting.mesh, _monitor(scouting, support), CELLS - 2, bounds), reached)
    growth, fourth_order = _along_path(scouting, mesh, step.wait)
    fourth_order += pacing.dispersion * (_length_between(scouting, bounds) / CELLS) ** 4
    error = _end_error(model, support, step, times, scouting, reached, gaps)

    everywhere = kinks.Importance(mesh.nodes[ENDS], jnp.ones(2), jnp.zeros(2, bool))
    sharpness, place = texture.sharpest(mesh.nodes[0], mesh.nodes[-1])
    cuts = jnp.clip(sharpness * jnp.diff(mesh.nodes) - 1, 0, _MOST_CUTS) * (
        np.arange(mesh.cells) == mesh.place(place)[0]
    )
    mesh = scale.mesh(equidistributed(mesh, 1 + cuts, mesh.cells), reached)
    mesh, smooth = kinks.refined(model, times, mesh, scale, everywhere)
    nodes, source, source_error = _inserted(mesh.nodes, step.x0)
    nodes, target, target_error = _inserted(nodes, step.x1)
    source += source >= target
    error = jnp.where(_hides_a_bump(model, times, mesh, sharpness, place), jnp.inf, error + source_error + target_error)
    fourth_order += jnp.where(smooth.holds, 0.0, _STILL_ROUGH)
    return Patch(nodes, scale, reached, source, target, growth, error, fourth_order, pacing)


def _hides_a_bump(model: Model, times: Float[Array, " times"], mesh: Mesh, sharpness: Scalar, place: Scalar) -> Flag:
    """Whether the model at its sharpest `place` lies far outside the range of the values that its cell sees."""
    cell = mesh.place(place)[0]
    seen = mesh.points[cell + np.array([0, 1, mesh.cells + 1, 2 * mesh.cells + 1])]
    table, width = tabulate(model, times, jnp.append(seen, place)), seen[1] - seen[0]
    values = jnp.stack([2 * table.push / table.noise * width, jnp.log(table.noise)])
    beyond = jnp.maximum(
        values[..., -1] - values[..., :-1].max(axis=-1), values[..., :-1].min(axis=-1) - values[..., -1]
    )
    return (sharpness * width > 1) & (beyond > _BUMP).any()


def _inserted(nodes: Float[Array, " nodes"], point: Scalar) -> tuple[Float[Array, " nodes+1"], Index, Scalar]:
    """The nodes with the point among them, its index, and how many cells it was moved to keep it off another node.

    A tiny cell does no harm, so the other nodes stay where they are.
    """
    point = jnp.clip(point, nodes[0], nodes[-1])
    i = jnp.clip(jnp.sum(nodes <= point), 1, nodes.size - 1)
    below, above = nodes[i - 1], nodes[i]
    room = jnp.maximum(_NEAREST * (above - below), ROUNDINGS * eps() * jnp.abs(point))
    room = jnp.minimum(room, (above - below) / 2)
    placed = jnp.clip(point, below + room, above - room)
    widest_nearby = jnp.diff(nodes)[jnp.clip(i + np.arange(-2, 1), 0, nodes.size - 2)].max()
    index = jnp.arange(nodes.size + 1)
    return jnp.where(index == i, placed, nodes[index - (index > i)]), i, jnp.abs(placed - point) / widest_nearby


def _scout(model: Model, support: Support, step: Transition, rule: Rule) -> _Scouting:
    limits, ends = jnp.stack([support.first, support.last]), jnp.stack([support.lo, support.hi])
    points = jnp.stack([step.x0, step.x1])
    inner = jnp.clip(jnp.stack([points.min(), points.max()]), *limits)
    deviation = jnp.sqrt(rule.mean(tabulate(model, rule.times, inner).noise) * step.wait) + least_length()
    scale = Scale.of(support, inner.mean(), deviation.max() + inner[1] - inner[0])
    singular = jnp.isfinite(scale.poles)
    nearest = jnp.where(singular, ends + INWARD * rounding_gap(ends, deviation), limits)
    limits = jnp.where(INWARD * (nearest - limits) > 0, nearest, limits)
    inner = jnp.clip(inner, *limits)

    left, right = jax.vmap(_scouts)(inner, limits, deviation, jnp.where(singular, ends, limits))
    between = inner[0] + (inner[1] - inner[0]) * np.linspace(0, 1, _SCOUTS + 1)[1:-1]
    mesh = scale.mesh(jnp.concatenate([left[::-1], between, right]), singular)

    x = jnp.stack(mesh.parts(mesh.points)[1:])  # the Gauss points
    table = tabulate(model, rule.times, x.ravel())
    spread = jnp.sqrt(rule.mean(table.noise).reshape(x.shape) * step.wait) + least_length()
    lengths = jnp.nan_to_num(jnp.stack(mesh.stretches) / spread).mean(axis=0)
    carry = jnp.nan_to_num(table.push.reshape(-1, *x.shape) * step.wait / spread).mean(axis=1)
    noise = table.noise.reshape(-1, *x.shape).mean(axis=1)
    return _Scouting(mesh, scale, inner, limits, lengths, rule.mean(carry), _strays(rule, carry, noise))


def _strays(
    rule: Rule, carry: Float[Array, "times cells"], noise: Float[Array, "times cells"]
) -> Float[Array, "2 cells"]:
    """How far to each side the drift takes a free path in any part of the wait, or one that is pinned at both ends.

    A pinned path makes up for a kick all through the wait, in step with the variance, and so strays against it too.
    """
    carried, variance = (jnp.cumsum(rule.weights[:, None] * rates, axis=0) for rates in (carry, noise))
    outwards = jnp.stack([-carried, carried])
    free = outwards - jnp.minimum(lax.cummin(outwards, axis=1), 0)
    pinned = outwards - outwards[:, -1:] * jnp.nan_to_num(variance / variance[-1], nan=1.0)
    return jnp.fmax(free, pinned).max(axis=1)


def _bounds(scouting: _Scouting, support: Support) -> tuple[Pair, Flags, Pair]:
    """Where the patch ends, whether it meets the ends of the support there, and the gaps in y that it then leaves."""

    def outwards(values: Float[Array, " cells"]) -> Float[Array, "2 scouts"]:
        return jnp.stack([values[_SCOUTS - 1 :: -1], values[-_SCOUTS:]])

    speeds = jnp.stack([outwards(scouting.strays[0])[0], outwards(scouting.strays[1])[1]])
    spans, reached, gaps = jax.vmap(_extent)(outwards(scouting.lengths), speeds, jnp.isfinite(scouting.scale.poles))
    whole = jnp.minimum(jnp.floor(spans), _SCOUTS - 1)
    share = spans - whole
    cell = jnp.stack([_SCOUTS - 1 - whole[0], 2 * _SCOUTS + whole[1]]).astype(int)
    inside = scouting.mesh.position(cell, jnp.stack([1 - share[0], share[1]]))
    reached &= jnp.isfinite(jnp.stack([support.lo, support.hi]))
    return jnp.where(spans < _SCOUTS, inside, scouting.limits), reached, gaps


def _monitor(scouting: _Scouting, support: Support) -> Float[Array, " cells"]:
    """The length of each cell in y, and in e-folds of the distance from a singular end."""
    singular = jnp.isfinite(scouting.scale.poles)
    poles = jnp.where(singular, jnp.stack([support.lo, support.hi]), 0.0)
    e_folds = jnp.abs(jnp.diff(jnp.log(jnp.abs(scouting.mesh.nodes - poles[:, None]))))
    return scouting.lengths + _E_FOLD * jnp.where(singular[:, None], e_folds, 0.0).sum(axis=0)


def _length_between(scouting: _Scouting, bounds: Pair) -> Scalar:
    """In y."""
    below, above = jnp.clip(jnp.add(*scouting.mesh.place(bounds))[:, None] - np.arange(scouting.mesh.cells), 0, 1)
    return jnp.sum(jnp.minimum(scouting.lengths, _LONGEST) * (above - below))


def _along_path(scouting: _Scouting, mesh: Mesh, wait: Scalar) -> tuple[Scalar, Scalar]:
    """A patch's `growth` and `fourth_order`, from the way between the two points."""
    lengths = scouting.lengths[_SCOUTS:-_SCOUTS]
    speeds = jnp.abs(scouting.carry)[_SCOUTS:-_SCOUTS]
    distance = lengths.sum()
    drift = safe_divide(distance, jnp.sum(lengths / (speeds + eps())))  # the harmonic mean
    growth = jnp.maximum(distance**2 - drift**2, 0.0) / 2 / wait
    nodes_between = jnp.sum((mesh.nodes > scouting.inner[0]) & (mesh.nodes < scouting.inner[1]))
    cell = distance / jnp.maximum(nodes_between, 1)
    # That of Numerov's scheme for a far tail, and a measured one for a peak that is carried along.
    return growth, cell**4 * ((2 * growth * wait) ** 3 / 120 + jnp.minimum(drift, distance) ** 2 / 4)


def _end_error(
    model: Model,
    support: Support,
    step: Transition,
    times: Float[Array, " times"],
    scouting: _Scouting,
    reached: Flags,
    gaps: Pair,
) -> Scalar:
    """The error in ln p from the gaps at singular ends. It is infinite if a point lies outside the support."""
    ends, points = jnp.stack([support.lo, support.hi]), jnp.stack([step.x0, step.x1])
    # The scouts stop short of the end by at least as much as rounding asks, which may be more than the gap.
    deviation = jnp.sqrt(tabulate(model, times, scouting.limits).noise.max(axis=0) * step.wait)
    stub = 2 * jnp.abs(scouting.limits - ends) / deviation
    error = jnp.where(jnp.isfinite(scouting.scale.poles) & reached, (gaps + stub) ** 2, 0.0).sum()
    inside = (points >= support.lo).all() & (points <= support.hi).all()
    return jnp.where(inside, error, jnp.inf)


def _scouts(point: Scalar, limit: Scalar, deviation: Scalar, pole: Scalar) -> Float[Array, " scouts+1"]:
    """From a point to a limit, in a geometric series away from the point, and then in one towards a pole."""
    room, gap = jnp.abs(pole - point) + least_length(), jnp.abs(pole - limit)
    # The log odds of the share of the way, from a quarter of a deviation to the limit.
    first = jnp.log(jnp.minimum(deviation / room, 0.5) / 4)
    last = jnp.where(gap > 0, jnp.log(jnp.maximum(room / gap, 2.0)), 1.0)
    odds = first + (last - first) * np.linspace(0, 1, _SCOUTS - 1) ** 2
    way = pole - point
    x = jnp.where(odds < 0, point + way * jax.nn.sigmoid(odds), pole - way * jax.nn.sigmoid(-odds))
    x = jnp.clip(x, jnp.minimum(point, limit), jnp.maximum(point, limit))
    return jnp.concatenate([point[None], x, limit[None]])


def _extent(
    lengths: Float[Array, " scouts"], speeds: Float[Array, " scouts"], singular: Flag
) -> tuple[Scalar, Flag, Scalar]:
    """On one side: how many cells the mesh must cover, whether it then meets the end, and the gap that it leaves."""
    index, lengths = np.arange(_SCOUTS + 1.0), jnp.minimum(lengths, _LONGEST)
    y, rest = running_sum(jnp.append(0.0, lengths)), running_sum(jnp.append(lengths, 0.0), reverse=True)
    clock = running_sum(jnp.append(0.0, lengths / jnp.maximum(speeds, _SLOWEST)))
    reach = jnp.interp(1.0, clock, y) + _MARGIN
    gap = jnp.clip(_GAP * y[-1], _LEAST_GAP, _GAP)
    reached = reach >= y[-1] - gap
    short_of_end = jnp.interp(-jnp.log(gap), -jnp.log(rest + tiny()), index)
    to_end = jnp.where(singular, short_of_end, _SCOUTS)
    return jnp.where(reached, to_end, jnp.interp(reach, y, index)), reached, gap
