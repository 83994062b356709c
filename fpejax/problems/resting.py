"""The stationary density of a model at one instant, in closed form or on the chain."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flags, Index, Scalar, by_precision
from fpejax.densities.base import Density
from fpejax.densities.table import SLOWEST_TAIL, TableDensity
from fpejax.densities.tails import Tails
from fpejax.methods.rates import pore_checks
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import refuse_terms
from fpejax.models.pearson import PearsonModel
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_log
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.cells import Cells
from fpejax.operators.ends import gap_check
from fpejax.operators.resting import Logs, Stay, escapes, log_rest, log_round_ring
from fpejax.operators.table import Table, tabulate
from fpejax.planning import kinks
from fpejax.planning.interfaces import following
from fpejax.planning.steady import steady_cells, steady_mesh, steady_pair
from fpejax.planning.support import find_support, resting_support, walls_met
from fpejax.problems.lingering import resting_with_jumps
from fpejax.stepping.grid import error_from

_NONE = "The model has no stationary density"
_UNSTEADY_TAIL = (
    "A share {beyond} of the stationary mass lies beyond x = ±{reach}, in a tail that follows no power law, so that "
    "mass is uncertain by about {error}. Give a domain with walls."
)
_MOST_BEYOND = 1e-4, 1e-3  # the error of that mass, in float64 and float32. It moves the entropy sixty times as much
_BULK = -3  # ln of the mass in a cell against the fullest. Above it, the noise must not vanish
_LOST = 1e-9, 1e-4  # in float64 and float32. A greater chance of never being reset again is more than rounding
_DOUBTFUL = 1e-3, 1e-2  # an estimated error in L1 above this is flagged


def resting_density(now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
    """The density and its checks. `cure` ends the message if there is none."""
    if has_closed_form(now.model, domain):
        return _closed_form(now, cure=cure)
    if now.model._terms:
        refuse_draining(now.model, domain or now.model._support(), cure)
        return resting_with_jumps(now, domain, cure)
    grid, smooth = steady_grid(now, domain, cure)
    density, checks = density_on(grid, now, cure)
    return density, [*checks, smooth]


def has_closed_form(model: Model, domain: Domain | None) -> bool:
    return domain is None and isinstance(model, PearsonModel)


def refuse_draining(model: Model, domain: Domain, cure: str) -> None:
    if "Killed" in model._terms:
        raise ValueError(f"{_NONE}: it is Killed, so its mass does not stay. {cure}")
    if any(domain.exits) and domain.reset is None:
        wall = "an absorbing" if any(domain.absorbing) else "a Porous"
        raise ValueError(f"{_NONE} on {domain}: {wall} wall drains all the mass. {cure}")


class Steady(NamedTuple):
    """The arguments of `_on_mesh` that do not change with the model's values."""

    meshes: tuple[Mesh, Mesh]
    support: Support
    center: Scalar | None
    source: Index
    absorbing: Flags | None


def steady_grid(now: Snapshot, domain: Domain | None, cure: str) -> tuple[Steady, Check]:
    """The meshes that suit the stationary density, and the check that they resolve its kinks."""
    model, times, where = now.model, as_times(now.t), domain or now.model._support()
    refuse_draining(model, where, cure)
    refuse_terms("The stationary state of a MeanField", model, None, "Use solve with `initial`, for a long time.")
    center, absorbing = where.reset, None
    if isinstance(where, Ring):
        support = Support(where.lo, where.hi, where.lo, where.hi)
        even, scale, importance = kinks.ring_mesh(*frozen((where.lo, where.hi)), cells=steady_cells())
        mesh, smooth = kinks.refined(frozen(model), frozen(times), even, scale, importance)
    else:
        if center is None:
            support, center = resting_support(model, times, where)
        else:
            support = find_support(model, times, where, (center, center, center))
            absorbing = walls_met(where, support)
        mesh, center, smooth = steady_mesh(model, times, support, center, absorbing)
    fine, coarse, source = steady_pair(mesh, support, where.reset)
    return Steady((fine, frozen(coarse)), support, center, source, absorbing), smooth


def density_on(grid: Steady, now: Snapshot, cure: str) -> tuple[TableDensity, list[Check]]:
    """The stationary density on given meshes, and its checks."""
    model, times, (fine, coarse) = now.model, as_times(now.t), grid.meshes
    fine = following(fine, model, now.t, pinned=2 * grid.source)
    tables = tabulate(model, times, fine.points), tabulate(*frozen((model, times, coarse.points)))
    return _on_mesh((fine, coarse), tables, *grid[1:], cure=cure)


@light_stage
def as_times(t: Scalar) -> Float[Array, "1"]:
    return t[None]


@stage
def _closed_form(now: Snapshot, *, cure: str) -> tuple[Density, list[Check]]:
    assert isinstance(now.model, PearsonModel)
    density = now.model._linear(now.t)
    message = (
        f"{_NONE}: its Itô drift {{push}} - {{k}}·y and diffusion {{d0}} + {{d1}}·y + {{d2}}·y² "
        f"(y = x - {{origin}}) let the mass spread without limit, or collapse to where the noise vanishes. {cure}"
    )
    values = {"push": density.push, "k": density.k, **vars(density.q)}
    return density, [require(frozen(density)._exists(), message, **values)]


@light_stage
def _on_mesh(
    meshes: tuple[Mesh, Mesh],
    tables: tuple[Table, Table],
    support: Support,
    center: Scalar | None,
    source: Index,
    absorbing: Flags | None,
    *,
    cure: str,
) -> tuple[TableDensity, list[Check]]:
    """On a ring there is no `center`. With a reset, `absorbing` is given, and `source` is its coarse node."""
    open_ends = xp.isinf(xp.stack([support.lo, support.hi]))
    walls = xp.zeros(2, bool) if absorbing is None else absorbing

    def normalised(mesh: Mesh, table: Table, node: Index) -> tuple[TableDensity, Cells, Scalar]:
        cells, lost, mass = Cells.of(mesh, row(table, 0)), xp.zeros(()), None
        if center is None:
            logs = log_round_ring(mesh, cells)[0]
        elif absorbing is None:
            logs = log_rest(mesh, cells, center)
        else:
            logs, lost, mass = _with_reset(mesh, row(table, 0), cells, node, absorbing, open_ends)
        logs -= frozen(xp.max(logs + xp.log(mesh.spacing)))
        holds = (cells.ends.powers > 0) & ~walls
        tails = Tails(mesh.nodes[ENDS], xp.where(holds, mesh.gaps, 0.0), xp.where(holds, cells.ends.powers, 1.0))
        at_walls, ring = walls & (mesh.gaps == 0), center is None
        density = TableDensity(mesh.nodes, mesh.spacing, logs, xp.zeros(()), open_ends, at_walls, tails, ring, mass)
        return density.continued().normalised(), cells, lost

    density, cells, lost = normalised(meshes[0], tables[0], 2 * source)
    rough, _, _ = normalised(meshes[1], tables[1], source)
    mesh, still = frozen((meshes[0], density))
    level = still.at_nodes() + xp.log(mesh.spacing)
    # An end that lets nothing rest there leaks, unless the mass in an e-fold of the distance is negligible.
    distances = xp.where(open_ends, xp.abs(mesh.nodes[ENDS]) + mesh.spacing[ENDS], mesh.gaps)
    outer = still.at_nodes()[ENDS] + safe_log(distances)
    restless = (open_ends & (still.tails.gaps == 0)) | ((mesh.gaps > 0) & ~(cells.ends.powers > 0) & ~walls)
    leaks = restless & ~(outer < math.log(layout.negligible()))
    masses = frozen(meshes[1].volumes() * xp.exp(rough.at_nodes()))
    noisy = ~(cells.silent & (level[:-1] > _BULK) & (level[1:] > _BULK) | cells.silent.all()).any()
    exists = xp.isfinite(still.logs.max() + still.log_norm) & ~leaks.any() & noisy & (lost < by_precision(*_LOST))
    in_logs = still.logs[::2] - rough.logs + (rough.log_norm - still.log_norm)
    error = xp.sum(masses * error_from(xp.expm1(xp.clip(in_logs, -1, 1))))
    error += xp.sum(xp.abs(still.lumps() - rough.lumps()))
    reason = (
        "on this ring: the diffusion must be positive all round"
        if center is None
        else "between {lo} and {hi}: the mass spreads without limit, or collapses to where the noise vanishes"
    )
    return density, [
        *pore_checks(tables[0], mesh),
        require(
            support.lo < support.hi,
            "The drift or the diffusion is NaN or negative at every x that was tried. "
            "If the model is defined on a narrow interval only, give that as the domain.",
        ),
        require(
            exists & ((center is not None) | (tables[0].noise > 0).all()),
            f"{_NONE} {reason}. {cure}",
            lo=support.lo,
            hi=support.hi,
        ),
        verify(
            Status.UNRESOLVED,
            error < by_precision(*_DOUBTFUL),
            "The stationary density has more detail than its grid resolves; its error may be {error}. "
            "Give a narrower domain.",
            error=error,
        ),
        _far_tail_check(still),
        gap_check(mesh, still.lumps() * cells.ends.errors()),
    ]


def _far_tail_check(density: TableDensity) -> Check:
    """The mass beyond an outer node is p·y/s. Its relative error is (ds/d ln y)/s²."""
    distances, indices, changes = density.far_tails()
    beyond = xp.where(density.tails.gaps < 0, density.lumps(), 0.0)
    error = xp.sum(xp.where(beyond > 0, beyond * changes / indices**2, 0.0))
    # A tail that falls more slowly still is not continued, and may hold any mass.
    outer = xp.where(density.open_ends & (beyond == 0), xp.exp(density.at_nodes()[ENDS]) * distances, 0.0)
    beyond, error = beyond + outer / SLOWEST_TAIL, error + outer.sum() / SLOWEST_TAIL
    values = {"beyond": beyond.sum(), "reach": distances[xp.argmax(beyond)], "error": error}
    return verify(Status.TRUNCATED, ~(error > by_precision(*_MOST_BEYOND)), _UNSTEADY_TAIL, **values)


def _with_reset(
    mesh: Mesh, table: Table, cells: Cells, node: Index, absorbing: Flags, open_ends: Flags
) -> tuple[Logs, Scalar, Scalar | None]:
    """ln p for `TableDensity`, from the time spent between two resets; and the chance that there is no second one.

    With a refractory time, also the share of the mass that does not wait.
    """
    stay, x = Stay.of(mesh, cells, absorbing | escapes(mesh, cells, open_ends), table.speeds), mesh.nodes
    times, walls = stay.from_node(node), absorbing & (mesh.gaps == 0)
    distances = xp.where(walls[:, None], xp.stack([x[1:-1] - x[0], x[-1] - x[1:-1]]), 1.0)
    inner = (times - xp.log(stay.volumes))[1:-1] - xp.log(distances).sum(axis=0)
    beside = np.array([1, -2])
    outer = inner[ENDS] + (inner[ENDS] - inner[beside]) * mesh.lengths[ENDS] / mesh.lengths[beside]
    # A reflecting end has a value of its own, to which the other wall's distance applies too.
    own = (times - xp.log(stay.volumes))[ENDS] - xp.where(walls[::-1], xp.log(x[-1] - x[0]), 0.0)
    outer = xp.where(stay.exits, outer, own)
    logs = xp.concatenate([outer[:1], inner, outer[1:]])
    mass = None if table.wait is None else 1 / (1 + table.wait * xp.exp(-xp.logsumexp(stay.inside(times))))
    return logs, xp.sum(xp.where(stay.exits & ~absorbing, xp.exp(times[ENDS]), 0.0)), mass
