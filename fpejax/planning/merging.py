"""The template of a family, from the meshes that its known members would have had alone.

Each member's mesh is moved to a frame in which all have the same ends. The merged mesh is everywhere as dense as the
densest of them, and of the meshes between them. It works in NumPy, on known values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.types import Flags, Scalar, by_precision
from fpejax.models.base import Model
from fpejax.numerics.arrays import constant
from fpejax.numerics.inputs import real
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.boundaries import Boundary
from fpejax.operators.table import tabulate
from fpejax.planning import kinks
from fpejax.planning.interfaces import Kind, has_interfaces, interfaces
from fpejax.planning.laying import LEFT_OUT, Draft, draft
from fpejax.planning.placing import Scale, equidistributed, rounding_gap, smoothed
from fpejax.planning.plans import Coverage
from fpejax.planning.support import LEAST_ORDER
from fpejax.planning.template import End, Template, moved
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem

_DRAFT_CELLS = 256
_BLENDS = 256  # meshes between two members, which fill the way of a narrow peak that moves from one to the other
_SMOOTHINGS = 50  # of the logarithm of the cells' lengths. The chain is of fourth order only where those vary slowly
_EVEN_SHARE = 0.02  # of the nodes, spread evenly in ξ, for the way to an end that no member's mass reaches
_GAP = 1e-6, 1e-3  # at most, at a singular end, as a share of its distance from the bulk, in float64 and float32
_TAIL_OVER_TOLERANCE = 1e-7  # the mass that is left out. The survey sees the tails only roughly, and members differ

_moved = light_stage(moved)


class Drafted(NamedTuple):
    """A known problem, and the mesh that would suit it alone."""

    problem: Problem
    draft: Draft

    @classmethod
    def of(cls, problem: Problem, cyclic: bool, tol: float) -> "Drafted":
        # An exit rate is promised down to a floor that lies far below the tolerance.
        tail = max(0.0 if any(problem.domain.absorbing) else _TAIL_OVER_TOLERANCE * tol, by_precision(*LEFT_OUT))
        return cls(problem, jax.device_get(draft(problem, _DRAFT_CELLS, tail, cyclic)))


class Unlike(ValueError):
    """One member's support ends in another way than that of the first."""

    def __init__(self, index: int) -> None:
        super().__init__("its model or its domain ends in another way than the others do")
        self.index = index


class Merged(NamedTuple):
    """All of a template but the number of its cells."""

    first: Drafted
    mesh: Mesh  # smooth, with a `spacing` that follows its cells
    scale: Scale
    importance: kinks.Importance
    coverage: Coverage
    brackets: Float[Array, "2 2"]
    kinds: tuple[End, End]

    @classmethod
    def of(cls, members: Sequence[Drafted], heavy: bool) -> "Merged":
        """The frame is that of the first member. With `heavy`, tails are continued beyond the grid."""
        drafts, kinds = [member.draft for member in members], (_kind(members, 0), _kind(members, 1))
        coverage = _coverage(drafts, kinds, heavy)

        def in_frame(one: Draft, x: Array) -> Array:
            return _moved(coverage.reached, one.coverage.ends, coverage.ends, x)[0]

        centers = np.array([in_frame(one, one.scale.center) for one in drafts])
        width = np.ptp(centers) + np.mean([one.scale.width for one in drafts])
        poles = np.where(coverage.singular, coverage.ends, -INWARD * np.inf)
        scale = Scale(real(centers.mean(), "center"), real(width, "width"), real(poles, "poles"))
        ends = np.where(coverage.reached, coverage.ends, scale.center)
        gaps = np.maximum(by_precision(*_GAP) * np.abs(scale.center - ends), rounding_gap(constant(ends), scale.width))
        limits = (ends + INWARD * gaps * coverage.singular).astype(coverage.ends.dtype)[coverage.reached]
        mesh = _envelope([in_frame(one, one.mesh.nodes) for one in drafts], limits, scale, coverage.reached)

        weights = [
            np.interp(mesh.nodes, in_frame(one, one.importance.x), one.importance.weight, 0, 0) for one in drafts
        ]
        importance = kinks.Importance(mesh.nodes, real(np.max(weights, axis=0), "weights"), coverage.absorbing)
        return cls(members[0], mesh, scale, importance, coverage, _brackets(drafts), kinds)

    def template(self, cells: int, tol: float) -> Template:
        """With an even number of cells. The kinks of the first member get cells, which move with them."""
        timeline, reached = self.first.problem.timeline, self.coverage.reached
        even = _mesh(self.mesh, self.scale, reached, cells=cells)
        eased = self.importance._replace(weight=self.importance.weight * min(by_precision(*kinks.ROUGH) / tol, 1))
        nodes = kinks.refined(timeline.model, timeline.samples(), even, self.scale, eased)[0].nodes
        grid = _paired(self.mesh, nodes, self.first.draft.boundary)
        weights = np.interp(nodes[:-1], *self.importance[:2]).astype(nodes.dtype)
        moving = bool(np.ptp(self.brackets[0])), bool(np.ptp(self.brackets[1]))
        singular = bool(self.coverage.singular.any())
        places, center = _interfaces(timeline.model, timeline.ts[0], nodes), self.scale.center
        return Template(grid, self.coverage, weights, self.brackets, center, places, self.kinds, moving, singular)


def _interfaces(model: Model, t: Scalar, nodes: Float[Array, " nodes"]) -> Float[Array, " interfaces"]:
    if not has_interfaces(model, Kind.STILL):
        return nodes[:0]
    found = jax.device_get(interfaces(model, t, nodes))
    return found.after[found.real & found.complete]


def _coverage(drafts: Sequence[Draft], kinds: tuple[End, End], heavy: bool) -> Coverage:
    """The grid meets every wall that absorbs, and every end that the mass of any member reaches or passes."""
    each = [one.coverage for one in drafts]
    first, outermost = each[0], np.min([INWARD * one.mesh.nodes[ENDS] for one in drafts], axis=0)
    met = [(one.reached | one.absorbing | (INWARD * one.ends >= outermost)) & np.isfinite(one.ends) for one in each]
    reached = np.any(met, axis=0)
    for index, one in enumerate(each):
        if (reached & np.isinf(one.ends)).any() or (one.absorbing != first.absorbing).any():
            raise Unlike(index)
    ends = real(np.where([kind is End.NOTHING for kind in kinds], -INWARD * np.inf, first.ends), "ends")
    singular = reached & np.any([one.singular for one in each], axis=0)
    return Coverage(ends, reached, singular, first.absorbing, constant(np.isinf(ends) & heavy), 0 * first.lump_errors)


def _brackets(drafts: Sequence[Draft]) -> Float[Array, "2 2"]:
    """For each side, from inside the innermost end to beyond the outermost, by half of the way between them."""
    ends = np.nan_to_num([one.coverage.ends for one in drafts], posinf=0, neginf=0)
    margin = np.ptp(ends, axis=0) / 2
    inner, outer = np.max(INWARD * ends, axis=0) + margin, np.min(INWARD * ends, axis=0) - margin
    return real((INWARD * np.stack([inner, outer])).T, "brackets")


def _kind(members: Sequence[Drafted], side: int) -> End:
    ends = np.array([member.draft.coverage.ends[side] for member in members])
    walls = np.array([(member.problem.domain.lo, member.problem.domain.hi)[side] for member in members])
    if np.isinf(ends).any():
        return End.NOTHING
    if (ends == walls).all():
        return End.WALL
    problem, (mesh, *_) = members[index := int(np.argmax(ends != walls))]
    end, inner = ends[index], mesh.nodes[-side]
    x = end + (inner - end) * np.array([1, 2], ends.dtype)
    near, further = np.asarray(tabulate(problem.model, problem.timeline.samples(), x).noise).max(axis=0)
    return End.ZERO if further > 2**LEAST_ORDER * near else End.POLE


def _envelope(each: Sequence[Array], limits: Array, scale: Scale, reached: Flags) -> Mesh:
    meshes, random = np.stack(each), np.random.default_rng(0)
    pairs, shares = random.integers(len(meshes), size=(2, _BLENDS)), random.uniform(size=(_BLENDS, 1))
    blends = meshes[pairs[0]] + shares * (meshes[pairs[1]] - meshes[pairs[0]])
    x, numbers = np.unique(np.append(meshes, limits)), np.arange(meshes.shape[1])
    need = np.max([np.diff(np.interp(x, nodes, numbers)) for nodes in (*meshes, *blends)], axis=0)
    return _smooth(x, need, scale, reached)


@light_stage
def _smooth(x: Array, need: Array, scale: Scale, reached: Flags) -> Mesh:
    union = scale.mesh(x, reached, sampled=False)
    need += _EVEN_SHARE * need.sum() * union.lengths / union.lengths.sum()
    mesh = scale.mesh(equidistributed(union, need, _DRAFT_CELLS), reached, sampled=False)
    logs = xp.fori_loop(0, _SMOOTHINGS, lambda _, logs: smoothed(logs), xp.log(mesh.lengths))
    at_nodes = xp.exp(xp.append(logs[0], logs) / 2 + xp.append(logs, logs[-1]) / 2 - logs.mean())
    return Mesh(mesh.nodes, mesh.spacing * at_nodes, mesh.gaps, sampled=False)


@light_stage
def _mesh(smooth: Mesh, scale: Scale, reached: Flags, *, cells: int) -> Mesh:
    return scale.mesh(equidistributed(smooth, smooth.lengths, cells), reached)


@light_stage
def _paired(smooth: Mesh, nodes: Array, boundary: Boundary) -> Grid:
    cell, share = smooth.place(nodes)
    spacing = smooth.spacing[cell] * xp.exp(share * smooth.growth[cell])
    return Grid(Mesh(nodes, spacing, smooth.gaps), Mesh(nodes[::2], spacing[::2], smooth.gaps), boundary)
