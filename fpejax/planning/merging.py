"""The template of a family, from the meshes that its known members would have had alone.

Each member's mesh is moved to a frame in which all have the same ends. The merged mesh is everywhere as dense as the
densest of them, and of the meshes between them. It works in NumPy, on known values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.types import Flags, by_precision
from fpejax.numerics.mesh import INWARD, Mesh
from fpejax.operators.boundaries import Boundary
from fpejax.operators.table import tabulate
from fpejax.planning import kinks
from fpejax.planning.laying import LEFT_OUT, Draft, draft
from fpejax.planning.placing import Scale, equidistributed, smoothed
from fpejax.planning.plans import Coverage
from fpejax.planning.support import LEAST_ORDER
from fpejax.planning.template import End, Template, moved
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem

_DRAFT_CELLS = 256
_BLENDS = 256  # meshes between two members, which fill the way of a narrow peak that moves from one to the other
_SMOOTHINGS = 50  # of the logarithm of the cells' lengths. The chain is of fourth order only where those vary slowly
_EVEN_SHARE = 0.02  # of the nodes, spread evenly in ξ, for the way to a wall that no member's mass reaches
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
    brackets: Array
    kinds: tuple[End, End]
    moving: tuple[bool, bool]

    @classmethod
    def of(cls, members: Sequence[Drafted], heavy: bool) -> "Merged":
        """The frame is that of the first member. With `heavy`, tails are continued beyond the grid."""
        first, drafts = members[0].draft, [member.draft for member in members]
        ends = np.stack([one.coverage.ends for one in drafts])
        reached = np.any([one.coverage.reached | one.coverage.absorbing for one in drafts], axis=0)
        reached &= np.isfinite(ends).any(axis=0)
        for index, one in enumerate(drafts):
            if (reached & np.isinf(ends[index])).any() or (one.boundary.absorbing != first.boundary.absorbing).any():
                raise Unlike(index)
        kinds = _kind(members, 0), _kind(members, 1)
        own = np.where([kind is End.NOTHING for kind in kinds], -INWARD * np.inf, ends[0]).astype(ends.dtype)
        singular = reached & np.any([one.coverage.singular for one in drafts], axis=0)
        continued = np.isinf(own) & heavy
        coverage = Coverage(own, reached, singular, first.coverage.absorbing, continued, np.zeros(2, own.dtype))

        def in_frame(index: int, x: Array) -> Array:
            return _moved(reached, ends[index], own, x)[0]

        meshes = np.stack([in_frame(index, one.mesh.nodes) for index, one in enumerate(drafts)])
        centers = [in_frame(index, one.scale.center) for index, one in enumerate(drafts)]
        width = np.ptp(centers) + np.mean([one.scale.width for one in drafts])
        scale = Scale(
            np.mean(centers), width.astype(own.dtype), np.where(singular, own, -INWARD * np.inf).astype(own.dtype)
        )
        mesh = _envelope(meshes, own[reached & ~singular], scale, reached)
        seen = [(in_frame(index, one.importance.x), one.importance.weight) for index, one in enumerate(drafts)]
        weight = np.max([np.interp(mesh.nodes, *pair, left=0, right=0) for pair in seen], axis=0)
        importance = kinks.Importance(mesh.nodes, weight.astype(own.dtype), first.coverage.absorbing)

        finite = np.where(np.isfinite(ends), ends, 0.0)
        span = np.ptp(finite, axis=0)
        inner, outer = (INWARD * pick(INWARD * finite, axis=0) for pick in (np.max, np.min))
        brackets = np.stack([inner + INWARD * span / 2, outer - INWARD * span / 2], axis=1).astype(own.dtype)
        return cls(members[0], mesh, scale, importance, coverage, brackets, kinds, (bool(span[0]), bool(span[1])))

    def template(self, cells: int, tol: float) -> Template:
        """With an even number of cells. Only the kinks of the first member get cells of their own."""
        timeline, reached = self.first.problem.timeline, self.coverage.reached
        even = _mesh(self.mesh, self.scale, reached, cells=cells)
        eased = self.importance._replace(weight=self.importance.weight * min(by_precision(*kinks.ROUGH) / tol, 1))
        nodes = kinks.refined(timeline.model, timeline.samples(), even, self.scale, eased)[0].nodes
        grid = _paired(self.mesh, nodes, self.first.draft.boundary)
        weights = np.interp(nodes[:-1], *self.importance[:2]).astype(nodes.dtype)
        singular = bool(self.coverage.singular.any())
        return Template(
            grid, self.coverage, weights, self.brackets, self.scale.center, self.kinds, self.moving, singular
        )


def _kind(members: Sequence[Drafted], side: int) -> End:
    ends = np.array([member.draft.coverage.ends[side] for member in members])
    walls = np.array([(member.problem.domain.lo, member.problem.domain.hi)[side] for member in members])
    if np.isinf(ends).any():
        return End.NOTHING
    if (ends == walls).all():
        return End.WALL
    problem, (mesh, *_) = members[np.argmax(ends != walls)]
    end, inner = ends[np.argmax(ends != walls)], mesh.nodes[-side]
    x = end + (inner - end) * np.array([1, 2], ends.dtype)
    near, further = np.asarray(tabulate(problem.model, problem.timeline.samples(), x).noise).max(axis=0)
    return End.ZERO if further > 2**LEAST_ORDER * near else End.POLE


def _envelope(meshes: Array, walls: Array, scale: Scale, reached: Flags) -> Mesh:
    random = np.random.default_rng(0)
    pairs, shares = random.integers(len(meshes), size=(2, _BLENDS)), random.uniform(size=(_BLENDS, 1))
    blends = meshes[pairs[0]] + shares * (meshes[pairs[1]] - meshes[pairs[0]])
    x, numbers = np.unique(np.append(meshes, walls)), np.arange(meshes.shape[1])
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
