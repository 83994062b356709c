"""One grid for a family of models, which moves with the ends of each member and needs no search."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, frozen_unless
from fpejax._jax.types import Flag, Flags, Pair, Scalar, by_precision
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.arrays import non_negative, safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.cells import Cells
from fpejax.operators.table import Table, tabulate
from fpejax.planning import kinks
from fpejax.planning.interfaces import Kind, aligned, has_interfaces
from fpejax.planning.plans import Coverage
from fpejax.planning.support import LEAST_ORDER, usable_noise, zero_motion
from fpejax.stepping.fixed import ADD_IT
from fpejax.stepping.grid import Grid

_SAMPLES, _PASSES = 17, (17, 8)  # each pass narrows a bracket eightfold, so these reach rounding in float64 and float32
_ROUGH = 3e-3  # the error in ln p from a kink that lies within a cell, weighted by the mass that it affects


class End(enum.Enum):
    """What ends the support on one side, in every member."""

    NOTHING = enum.auto()
    WALL = enum.auto()
    ZERO = enum.auto()  # of the diffusion
    POLE = enum.auto()  # of the drift, or where the model becomes undefined


class Template(eqx.Module):
    """`grid` and `coverage` are those of a member whose support ends at `coverage.ends`."""

    grid: Grid
    coverage: Coverage
    weights: Float[Array, " cells"]  # how much a kink matters in each fine cell
    brackets: Float[Array, "2 2"]  # for each side, the inner and the outer limit of a singular end
    center: Scalar  # a point in the bulk
    interfaces: Float[Array, " interfaces"]  # where that member switches, and the cells close in
    kinds: tuple[End, End] = eqx.field(static=True)
    moving: tuple[bool, bool] = eqx.field(static=True)  # whether a singular end differs between members
    singular: bool = eqx.field(static=True)  # whether the grid meets any singular end

    def support(self, model: Model, times: Float[Array, " times"], domain: Domain) -> tuple[Support, Check]:
        """The support of a member, with the derivatives of its ends; and the check that they are as planned."""
        return _support(self, model, times, domain)

    def laid(self, support: Support, model: Model, t: Scalar) -> tuple[Grid, Coverage, Scalar]:
        """The grid of a member, what it covers, and a point in its bulk."""
        grid, coverage, center, planned = _laid(self, support)
        if planned.size and has_interfaces(model, Kind.STILL):
            fine, coarse = aligned(list(grid.meshes), model, t, planned)
            grid = Grid(fine, frozen(coarse), grid.boundary)
        return grid, coverage, center

    def suits(self, grid: Grid, coverage: Coverage, tables: Table) -> tuple[Coverage, list[Check]]:
        """The checks that a member's tables at `grid.fine.points` are usable, and smooth where the cells are wide."""
        return _suits(self, grid, coverage, tables)


@stage
def _support(template: Template, model: Model, times: Array, domain: Domain) -> tuple[Support, Check]:
    planned, walls = template.coverage.ends, jnp.asarray([domain.lo, domain.hi])
    ends, as_planned = [], []
    for side, kind in enumerate(template.kinds):
        end, holds = planned[side], jnp.array(True)
        if kind is End.WALL:
            end, holds = walls[side], jnp.isfinite(walls[side])
        elif kind is not End.NOTHING:
            if template.moving[side]:
                end = _located(*frozen((model, times, template.brackets[side])), kind)
            end, holds = _singular_end(model, times, end, INWARD[side] * template.grid.fine.gaps[side])
            holds |= ~template.coverage.reached[side]
        ends.append(end)
        as_planned.append(holds)
    nodes = _moved(template, jnp.stack(ends), template.grid.fine.nodes[ENDS])[0]
    absorbing = template.grid.boundary.absorbing | ~template.coverage.reached
    holds = jnp.stack(as_planned) & (INWARD * (nodes - walls) >= 0) & (absorbing | ~np.array(domain.absorbing))
    holds &= np.array(domain.absorbing) | ~template.grid.boundary.absorbing
    message = f"The model or the domain does not end near x = {{x}} as it does in the examples. {ADD_IT}"
    check = verify(Status.TRUNCATED, holds.all() & (nodes[0] < nodes[1]), message, x=nodes[jnp.argmin(holds)])
    return Support(*ends, *nodes), check


def _located(model: Model, times: Array, bracket: Pair, kind: End) -> Scalar:
    """Close a bracket on the place where the model becomes unusable, or failing that, on its zero or its pole."""

    def narrowed(bracket: Pair, _: None) -> tuple[Pair, None]:
        x = bracket[0] + (bracket[1] - bracket[0]) * np.linspace(0, 1, _SAMPLES)
        table = tabulate(model, times, x)
        noise = usable_noise(table)
        leaves = (noise[:-1] >= 0) & (noise[1:] < 0)
        nearness = noise if kind is End.ZERO else -jnp.abs(table.push).max(axis=0)
        best = jnp.argmin(jnp.where(noise < 0, jnp.inf, nearness))
        picks = jnp.where(leaves.any(), jnp.argmax(leaves) + np.array([0, 1]), best + np.array([-1, 1]))
        return x[jnp.clip(picks, 0, _SAMPLES - 1)], None

    passes = int(by_precision(*_PASSES))
    return lax.scan(narrowed, bracket, length=passes)[0][0]


def _singular_end(model: Model, times: Array, end: Scalar, gap: Scalar) -> tuple[Scalar, Flag]:
    """The end with its derivative, and whether it is one. `gap` is the way from it to the outer node."""
    table = tabulate(frozen(model), times, end + gap * np.array([1.0, 2.0, -1.0]))
    near, further, beyond = usable_noise(table)
    push = jnp.abs(table.push).max(axis=0)
    order = jnp.log2(further / near)
    is_zero, is_pole = order > LEAST_ORDER, jnp.log2(push[0] / push[1]) > 1 - LEAST_ORDER
    noise = tabulate(frozen_unless(is_zero, model), times, (end + gap)[None]).noise.max()
    return end + zero_motion(noise, gap, order, is_zero), (near >= 0) & (is_zero | is_pole | (beyond < 0))


def moved(follows: Flags, old: Pair, new: Pair, x: Array) -> tuple[Array, Scalar]:
    """Points that follow some ends from their old places to their new ones, and the ratio by which lengths grow."""
    old, new = xp.where(follows, old, 0.0), xp.where(follows, new, 0.0)
    ratio = xp.where(follows.all(), safe_divide(new[1] - new[0], old[1] - old[0]), 1.0)
    # Each point is measured from the nearer end, which keeps its distance from a singular one.
    on_right = xp.where(follows.all(), 2 * x > old[0] + old[1], follows[1])
    return xp.where(on_right, new[1] + ratio * (x - old[1]), new[0] + ratio * (x - old[0])), ratio


def _moved(template: Template, ends: Pair, x: Array) -> tuple[Array, Scalar]:
    return moved(template.coverage.reached, template.coverage.ends, ends, x)


@light_stage
def _laid(template: Template, support: Support) -> tuple[Grid, Coverage, Scalar, Float[Array, " interfaces"]]:
    ends = xp.stack([support.lo, support.hi])

    def in_frame(mesh: Mesh) -> Mesh:
        (nodes, ratio), (points, _) = _moved(template, ends, mesh.nodes), _moved(template, ends, mesh.points)
        lengths = jax.tree.map(lambda length: ratio * length, (mesh.spacing, mesh.gaps, mesh.stretches))
        return eqx.tree_at(
            lambda m: (m.nodes, m.points, m.spacing, m.gaps, m.stretches), mesh, (nodes, points, *lengths)
        )

    grid = Grid(in_frame(template.grid.fine), frozen(in_frame(template.grid.coarse)), template.grid.boundary)
    center, planned = (_moved(template, ends, x)[0] for x in (template.center, template.interfaces))
    return grid, template.coverage._replace(ends=frozen(ends)), frozen(center), planned


@light_stage
def _suits(template: Template, grid: Grid, coverage: Coverage, tables: Table) -> tuple[Coverage, list[Check]]:
    mesh = grid.fine
    # On a wall the model may be undefined, as the drift 0·∞ is.
    usable = (non_negative(tables.noise) & (xp.isfinite(tables.push) | (tables.noise == 0))).all(axis=0)
    in_drift = xp.vmap(lambda table: kinks.roughness(mesh, table)[0])(tables).max(axis=0)
    errors = template.weights * in_drift
    if template.singular:
        lump_errors = Cells.of(mesh, tables).ends.errors().max(axis=0)
        coverage = coverage._replace(lump_errors=xp.where(coverage.absorbing, 0.0, lump_errors))
    undefined = f"At x = {{x}}, on the grid of the plan, the drift or the diffusion is NaN or negative. {ADD_IT}"
    rough = f"Near x = {{x}} the model changes on a finer scale than the grid of the plan can follow. {ADD_IT}"
    error = xp.sqrt(xp.sum(errors**2))
    return coverage, [
        require(usable.any(), "The drift or the diffusion is NaN or negative all over the grid."),
        verify(Status.TRUNCATED, usable.all(), undefined, x=mesh.points[xp.argmin(usable)]),
        verify(
            Status.UNRESOLVED,
            error < _ROUGH,
            rough,
            x=mesh.nodes[xp.argmax(errors)],
            error=error,
            limit=xp.array(_ROUGH),
        ),
    ]
