"""From a model and a record to a `Filter` on each mesh of a ladder. Level k has 2^k times the cells and the steps."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, is_known, row
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.inference.filtering.extent import Extent, mesh_of
from fpejax.inference.filtering.moves import move_on
from fpejax.inference.filtering.recursion import Filter, Opening
from fpejax.inference.filtering.sensors import NoNoise, Sensor, Sites, Weights
from fpejax.inference.filtering.ticks import Counts, PerRow, RowFlags, Rows, Schedule, Ticks, by_need, one_for_each
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import has_dense_jumps
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.crossings import Crossings
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary, Joined, Walls
from fpejax.planning.interfaces import Kind, following, has_interfaces, interfaces
from fpejax.stepping.grid import Grid
from fpejax.stepping.start import initial_masses, point_masses, sampled
from fpejax.stepping.timeline import Timeline, Times

COARSEST = 64  # cells. A state whose range is 45 times the spread of a step then has 1.5 cells in that spread
_NARROW = 12  # nodes of the coarsest mesh. A start that covers fewer has a standard deviation of a cell or less
_MOST_INTERFACES = 16  # that get a node. Those of a model with more are too close for the coarsest mesh
_ATOMS = 129  # on which a start that narrow meets its value


class Aim(enum.Enum):
    """What the masses of a filter must get right."""

    AVERAGES = enum.auto()  # of smooth functions. They may have both signs, and follow a noise narrower than a cell
    DENSITIES = enum.auto()  # at each node
    BOUNDS = enum.auto()  # roughly, but however coarse the mesh is. They stay positive


class Layout(NamedTuple):
    """The finest mesh, of which each level takes every so many nodes."""

    mesh: Mesh
    boundary: Boundary
    reached: Flags  # whether each outer node stands for an end of the support
    walls: Pair  # those ends
    narrow: Flag  # whether the start is too narrow for the coarsest mesh


class Setting(NamedTuple):
    """The question, and what has been found out about where the path can be."""

    timeline: Timeline  # of the model, from the first time to the last
    sensor: Sensor
    domain: Domain
    support: Support
    absorbing: Flags  # whether each end of the support does
    initial: Density | Point
    span: Pair  # of the start
    rows: Rows
    lattice: Schedule | None
    least_steps: PerRow  # in each wait, so as to pass over no period or brief feature of an input


class Ladder(NamedTuple):
    """A setting with its meshes and its ticks."""

    setting: Setting
    layout: Layout
    schedule: Schedule
    start: Masses  # on the finest mesh

    @classmethod
    def of(cls, setting: Setting, extent: Extent, needs: PerRow, finest: int) -> "Ladder":
        """`needs` are those of each wait, for more ticks."""
        cells, span = COARSEST << finest, frozen(setting.span)
        model, (t0, jumps) = setting.timeline.model, _cuts(setting.timeline.ts, setting.timeline.bounds)
        if isinstance(setting.domain, Ring):
            layout = _round_ring(setting.domain, span, cells=cells)
        else:
            layout = _on_line(*frozen((extent, setting.support)), setting.absorbing, span, cells=cells)
            # A mesh with no derivative spares that of all its arithmetic.
            if not is_known(layout.reached) or layout.reached.any():
                layout = layout._replace(mesh=_following(layout.mesh, layout.reached, setting.support))
        if has_interfaces(model, Kind.STILL):
            found = interfaces(*frozen((model, t0, layout.mesh.nodes)), room=_MOST_INTERFACES)
            mesh = following(_snapped(layout.mesh, found), model, t0, Kind.STILL)
            layout = layout._replace(mesh=mesh)
        start = initial_masses(setting.initial, _as_grid(layout))[0]
        rows = setting.rows
        if has_interfaces(model, Kind.MOVING):  # `pose` has put the refusal of their derivative in the time
            rows = rows._replace(waits=rows.waits + (t0 - frozen(t0)))
        uneven = one_for_each(rows) if has_dense_jumps(model) else None
        return cls(setting, layout, setting.lattice or uneven or by_need(rows, needs, jumps), start)

    @property
    def finest(self) -> int:
        return (self.layout.mesh.cells // COARSEST).bit_length() - 1

    def mesh(self, level: int, aim: Aim = Aim.AVERAGES) -> tuple[Mesh, Sites]:
        return _level(self.layout, np.array([aim != Aim.DENSITIES, aim != Aim.BOUNDS]), stride=1 << self.finest - level)

    def filter(self, level: int, aim: Aim = Aim.AVERAGES) -> Filter:
        setting, layout, ticks = self.setting, self.layout, self.schedule.ticks
        mesh, sites = self.mesh(level, aim)
        even, lumped = setting.lattice is not None, aim == Aim.BOUNDS
        move = move_on(mesh, layout.boundary, setting.timeline, ticks, steps=1 << level, even=even, lumped=lumped)
        start, opening = _thinned(self.start, mesh.gaps, stride=1 << self.finest - level), None
        if (atoms := self.atoms()) is not None:
            opening = _opening(setting.sensor, *atoms, mesh.nodes, layout.boundary, ticks, layout.narrow)
        hasty = _too_few(frozen(setting.least_steps), self.schedule.places, np.int32(1 << level))
        return Filter(sites, move, setting.sensor, self.schedule, hasty, start, opening)

    def atoms(self) -> tuple[Sites, Masses] | None:
        """The start on points of its own, if it may be narrow. Values without noise need none."""
        if isinstance(self.setting.sensor, NoNoise) or (is_known(self.layout.narrow) and not self.layout.narrow):
            return None
        return _atoms(self.setting.initial, frozen(self.setting.span), self.mesh(0)[1])


@light_stage
def _cuts(ts: Times, bounds: Float[Array, " jumps+2"]) -> tuple[Scalar, Float[Array, " jumps"]]:
    """The first time, and the jumps."""
    return ts[0], bounds[1:-1]


@light_stage
def _too_few(least_steps: PerRow, places: Counts, steps: Index) -> RowFlags:
    return steps * xp.diff(places, prepend=-1) < least_steps


@light_stage
def _on_line(extent: Extent, support: Support, absorbing: Flags, span: Pair, *, cells: int) -> Layout:
    """A mesh that stops short of an end reflects there, so that any mass which comes so far shows."""
    mesh, reached = mesh_of(extent, support, cells), extent.reached(support)
    walls = xp.stack([support.lo, support.hi])
    return Layout(mesh, Walls(absorbing & reached), reached, walls, _is_narrow(mesh, span))


@light_stage
def _round_ring(ring: Ring, span: Pair, *, cells: int) -> Layout:
    mesh = Mesh(ring.lo + (ring.hi - ring.lo) * np.linspace(0, 1, cells + 1), sampled=False)
    return Layout(mesh, Joined(), xp.ones(2, bool), xp.array([-np.inf, np.inf]), _is_narrow(frozen(mesh), span))


def _is_narrow(mesh: Mesh, span: Pair) -> Flag:
    nodes = mesh.nodes[:: mesh.cells // COARSEST]
    return xp.sum((nodes >= span[0]) & (nodes <= span[1])) < _NARROW


@light_stage
def _following(mesh: Mesh, reached: Flags, support: Support) -> Mesh:
    return mesh.following(xp.where(reached, xp.stack([support.first, support.last]), 0.0))


@light_stage
def _snapped(mesh: Mesh, found: Crossings) -> Mesh:
    """The mesh, slid along itself so that each interface is a node of every level. Within a cell it costs an order."""
    stride, index = mesh.cells // COARSEST, np.arange(mesh.cells + 1.0)
    places = xp.interp(found.after, frozen(mesh.nodes), index)
    nearest = xp.round(places / stride)
    usable = found.real & (nearest > xp.append(0, nearest[:-1])) & (nearest < COARSEST)
    ends = np.array([0.0, mesh.cells])
    anchors, places = (xp.sort(xp.append(ends, xp.where(usable, part, 0.0))) for part in (stride * nearest, places))
    slid = xp.interp(index, anchors, places)
    cell = xp.minimum(slid.astype(int), mesh.cells - 1)
    nodes = mesh.position(cell, slid - cell).at[ENDS].set(mesh.nodes[ENDS])
    # Rounding must not leave an interface on the wrong side of its node.
    hits = usable & (index[:, None] == stride * nearest)
    nodes = xp.where(
        hits.any(axis=1), xp.sum(xp.where(hits, found.after, 0.0), axis=1) + (nodes - frozen(nodes)), nodes
    )
    return Mesh(nodes, xp.interp(slid, index, mesh.spacing), mesh.gaps, sampled=False)


def _every(mesh: Mesh, stride: int, sampled: bool = True) -> Mesh:
    return Mesh(mesh.nodes[::stride], mesh.spacing[::stride], mesh.gaps, sampled)


@light_stage
def _as_grid(layout: Layout) -> Grid:
    return Grid(_every(layout.mesh, 1, sampled=False), _every(layout.mesh, 2, sampled=False), layout.boundary)


@light_stage
def _level(layout: Layout, choices: Flags, *, stride: int) -> tuple[Mesh, Sites]:
    """`choices` tell whether a narrow noise is widened, and whether its moments are then restored."""
    widened, restored = xp.where(choices, 1.0, 0.0)
    mesh = _every(layout.mesh, stride)
    count, widths = layout.boundary.gathered(mesh.nodes).size, frozen(xp.diff(mesh.nodes))
    cells = xp.append(widths, widths[-1])[:count] * widened
    return mesh, Sites(mesh.nodes[:count], cells, restored, layout.walls, layout.boundary.period(mesh.nodes))


@light_stage
def _thinned(masses: Masses, gaps: Pair, *, stride: int) -> Masses:
    """The same density on fewer nodes. An outer node beside a gap holds that too, which does not grow with its cell."""
    shares = 1 - np.arange(stride) / stride
    gathered = xp.stack([masses[:stride] @ shares, masses[::-1][:stride] @ shares])
    thinned = stride * masses[::stride]
    return thinned.at[ENDS].set(xp.where(gaps > 0, gathered, thinned[ENDS]))


@stage
def _atoms(initial: Density | Point, span: Pair, sites: Sites) -> tuple[Sites, Masses]:
    if isinstance(initial, Point):
        x, amounts = initial.x0[None], jnp.ones(1)
    else:
        x = span[0] + (span[1] - span[0]) * (np.arange(_ATOMS) + 0.5) / _ATOMS
        amounts = sampled(initial, x)
    return sites._replace(x=x, cells=jnp.zeros_like(x)), safe_divide(amounts, amounts.sum())


@stage
def _opening(
    sensor: Sensor, atoms: Sites, masses: Masses, nodes: Array, boundary: Boundary, ticks: Ticks, narrow: Flag
) -> Opening:
    """The first value is met on the atoms, and only then do they go to the nodes, with their moments."""
    shares = jax.vmap(lambda x: boundary.gathered(point_masses(boundary.wrapped(x, nodes), nodes)))(atoms.x)
    ones = jnp.ones(shares.shape[1])

    def one(tick: Ticks) -> Opening:
        weights = sensor.weights_at(atoms, tick)
        joint = masses * weights.values
        total = jnp.where(narrow, joint.sum(), 1.0)
        met = Weights(ones, weights.log_scale + jnp.log(total), (ones > 0) & weights.undefined.any())
        return Opening(narrow, joint / total @ shares, met)

    return jax.vmap(one)(row(ticks, np.s_[:, 0]))
