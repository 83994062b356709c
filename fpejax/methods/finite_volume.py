"""The robust grid method."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from fpejax.densities.base import Tails
from fpejax.densities.grid import GridDensity
from fpejax.grids import chain, coupling, cycle, evolution, kinks
from fpejax.grids.evolution import Course, Grid
from fpejax.grids.implicit import Population, deepest_log_mass
from fpejax.grids.start import initial_masses
from fpejax.grids.survey import Survey, survey, working_mesh
from fpejax.methods.base import Evolution, Method, limit_steps
from fpejax.models.base import Model, just_before
from fpejax.models.domains import Domain, Ring
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import by_precision, count, frozen, safe_divide, safe_log, setting
from fpejax.numerics.checks import Check, Status, stop_at_errors, verify
from fpejax.numerics.host import xp
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.staging import light_stage, stage
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.problem import Problem

_DOUBTFUL = 2e-3  # an estimated error above this is flagged: in L1, in the moments, or in what was absorbed
_DOUBTFUL_TAIL = 1.5e-2  # the same for the relative error of a small mass or exit rate


class FiniteVolume(Method):
    """Exponentially fitted fluxes between `cells` cells, with implicit time steps.

    It treats any model and any wall, conserves mass, and is never negative. The grid is chosen for
    the problem. Steps of fourth order adapt, to an accuracy that matches the grid's, unless `dt`
    fixes the length of second-order ones. A run on every second node, with steps twice as long,
    goes along to tell whether both were fine enough.
    """

    cells: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)
    staged: ClassVar[bool] = True
    general: ClassVar[bool] = True
    collective: ClassVar[bool] = True

    def __init__(self, cells: int = 4000, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.cells, self.max_steps = count(cells, "cells", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "FiniteVolume":
        limit_steps("FiniteVolume", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return (5 * times + 100) * self.cells

    def evolve(self, problem: Problem, cyclic: bool = False) -> Evolution:
        """With `cyclic`, the run is one period of a cycle, and its start is only a guess at that."""
        ring, timeline = isinstance(problem.domain, Ring), problem.timeline
        grid, seen, checks = self._lay(problem, cyclic)
        masses = initial_masses(problem.initial, grid.fine, grid.coarse, ring=ring)
        if cyclic:
            masses, found = cycle.settled(timeline, grid, masses, ring=ring, dt=self.dt, max_steps=self.max_steps)
            checks.append(found)
        course = evolution.evolve(timeline, grid, masses, ring=ring, dt=self.dt, max_steps=self.max_steps)
        cure = "Use more cells" + " or a shorter dt" * (self.dt is not None)
        run = _conclude(
            grid, course._replace(checks=[]), seen, problem.ts, np.bool_(problem.first_spread_row), cure=cure
        )
        density = run.density
        if isinstance(problem.model, Walled) and problem.model.anchor is not None:
            density = _unframed(density, *_frames(problem.model, problem.ts))
        return run._replace(density=density, checks=[*checks, *course.checks, *run.checks])

    def _lay(self, problem: Problem, cyclic: bool) -> tuple[Grid, tuple[Survey, Array] | None, list[Check]]:
        """The grid, the survey behind it with the ends of the support that it meets, and the checks of both."""
        cells, domain, timeline = -(-self.cells // 2), problem.domain, frozen(problem.timeline)
        if isinstance(domain, Ring):
            ends, seen, checks = (domain.lo, domain.hi), None, []
            mesh, scale, concern = kinks.ring_mesh(*frozen(ends), cells=cells)
        else:
            rough, start = survey(problem, cycle.glance if cyclic else coupling.glance)
            stop_at_errors(start.checks)
            mesh, reached, concern = working_mesh(rough, cells=cells)
            ends, seen, scale, checks = (
                (start.support.first, start.support.last),
                (rough, reached),
                rough.scale,
                start.checks,
            )
        mesh, smooth = kinks.refined(timeline.model, timeline.samples(), mesh, scale, concern)
        return _paired(mesh, concern.absorbing, *ends, seen and seen[1]), seen, [*checks, smooth]


@light_stage
def _paired(mesh: Mesh, absorbing: Array, first: Array, last: Array, reached: Array | None) -> Grid:
    """The grid, whose finer mesh moves with its walls in a derivative."""
    ends = xp.stack([first, last])
    return Grid(mesh.halved().following(ends if reached is None else xp.where(reached, ends, 0.0)), mesh, absorbing)


@light_stage
def _conclude(
    grid: Grid, course: Course, seen: tuple[Survey, Array] | None, ts: Array, from_point: Array, *, cure: str
) -> Evolution:
    ring, mesh, people = seen is None, grid.fine, course.fine
    values, mass = xp.vmap(lambda one: _values(mesh, one, ring))(people), xp.exp(people.log_mass)
    fine, coarse = frozen((people, course.coarse))
    spread = (ts > ts[0]) | ~from_point
    counts = spread & (fine.log_mass > deepest_log_mass())

    # The leading error is of second order or higher, so it is at most a third of the difference.
    other = xp.vmap(lambda one: _values(grid.coarse, one, ring))(coarse)
    gaps = xp.abs(frozen(values)[:, ::2] - other) * grid.coarse.volumes()
    lumps = _lumps(mesh, fine, frozen(values)) - _lumps(grid.coarse, coarse, other)
    origin = grid.coarse.nodes[grid.coarse.cells // 2]
    mean, variance, outermost = _moments(frozen(mesh), fine, origin)
    rough_mean, rough_variance, _ = _moments(grid.coarse, coarse, origin)
    open_ends = xp.zeros(2, bool) if seen is None else seen[0].open_ends
    outermost = xp.where(open_ends, outermost, 0.0)
    # A tail that is heavy from the start is a power law, which the density continues beyond its grid.
    heavy = (outermost[0] > 1e-10) & ~from_point
    moments = xp.maximum(xp.abs(mean - rough_mean) / xp.sqrt(variance), xp.abs(rough_variance / variance - 1))
    # An exit rate counts once about e^-23 of the survivors (in float32, e^-12) would leave in the time so far.
    matters = fine.hazard * (ts - ts[0])[:, None] > by_precision(1e-10, 1e-5)
    log_mass = fine.log_mass - coarse.log_mass
    exits = xp.where(matters, xp.abs(safe_log(safe_divide(fine.hazard, coarse.hazard)) + log_mass[:, None]), 0.0)
    absorbed = xp.abs(fine.absorbed - coarse.absorbed) / xp.maximum(fine.absorbed.sum(axis=1, keepdims=True), 1.0)
    measures = {
        "density": ("L1 error", xp.sum(gaps, axis=1) + xp.abs(lumps).sum(axis=1), _DOUBTFUL),
        "moments": ("relative error", xp.where(heavy.any() | ~(variance > 0), 0.0, moments), _DOUBTFUL),
        "absorbed mass": ("error", absorbed.max(axis=1), _DOUBTFUL),
        "exit rate": ("relative error", xp.maximum(exits.max(axis=1), xp.abs(log_mass)), _DOUBTFUL_TAIL),
    }
    checks, earlier = [], xp.array(True)
    for name, (kind, difference, limit) in measures.items():
        errors = xp.where(spread if name == "absorbed mass" else counts, difference / 3, 0.0)
        worst, message = (
            xp.argmax(errors),
            f"FiniteVolume has not resolved the {name}: with {mesh.cells} cells the {kind}",
        )
        message += f" is about {{error}} at t = {{t}}. {cure}."
        holds = errors[worst] <= limit
        checks.append(verify(Status.UNRESOLVED, holds | ~earlier, message, error=errors[worst], t=ts[worst]))
        earlier &= holds
    if seen is not None:
        # An end that returns nothing may hold an atom, but not one that the drift presses against it.
        pressed = xp.where(fine.powers < -by_precision(1e-4, 1e-2), 3e-3, np.inf)
        contained = seen[0].edge_check(seen[1], xp.where(counts[:, None], fine.masses[:, ENDS], 0.0), 1e-6, pressed)
        cut = counts & (~heavy & (outermost > _DOUBTFUL / 2)).any(axis=1)
        message = (
            "At t = {t} the variance rests on a tail that runs on beyond the grid. This does not affect the pdf. "
            "For the moments give a domain with walls, or shorten the run."
        )
        checks += [contained, verify(Status.TRUNCATED, ~cut.any() | ~contained.holds, message, t=ts[xp.argmax(cut)])]

    def density(values: Array, mass: Array, powers: Array, continued: Array) -> GridDensity:
        tails = Tails(mesh.nodes[ENDS], xp.where(grid.absorbing, 0.0, mesh.gaps), chain.holding(powers))
        return GridDensity(mesh.nodes, values, mass, continued, True, ring, mesh.spacing, None if ring else tails)

    rows = xp.vmap(density)(values, mass, people.powers, open_ends & (heavy | (outermost < 1e-10)))
    return Evolution(rows, checks, mass, people.absorbed, exit_rate=mass[:, None] * people.hazard)


def _values(mesh: Mesh, people: Population, ring: bool) -> Array:
    """The density of the survivors at the nodes."""
    widths = chain.volumes(mesh, people.powers)
    if not ring:
        return people.masses / widths
    values = people.masses / widths[:-1].at[0].add(widths[-1])
    return xp.append(values, values[0])


def _lumps(mesh: Mesh, people: Population, values: Array) -> Array:
    return values[:, ENDS] * mesh.gaps / chain.holding(people.powers)


def _moments(mesh: Mesh, people: Population, origin: Array) -> tuple[Array, Array, Array]:
    """The mean and the variance, in units of the mesh's extent, and the share of the variance in its outermost nodes."""
    nodes, masses = mesh.nodes, people.masses
    if masses.shape[1] < nodes.size:  # a ring, whose first mass lies half at each end
        masses = xp.concatenate([masses[:, :1] / 2, masses[:, 1:], masses[:, :1] / 2], axis=1)
    x = (nodes - origin) / (nodes[-1] - nodes[0])
    mean = xp.sum(masses * x, axis=1)
    terms, edge = masses * (x - mean[:, None]) ** 2, max(mesh.cells // 200, 1)
    variance, outermost = (
        terms.sum(axis=1),
        xp.stack([terms[:, :edge].sum(axis=1), terms[:, -edge:].sum(axis=1)], axis=1),
    )
    return mean, variance, safe_divide(outermost, variance[:, None])


@stage
def _frames(model: Walled, ts: Array) -> tuple[Array, Array, Array]:
    """The frame in which each output stands: at the very time of a jump, the one before it."""
    return xp.vmap(model.frame)(xp.where(ts > ts[0], just_before(ts), ts))


@light_stage
def _unframed(density: GridDensity, first: Array, now: Array, scale: Array) -> GridDensity:
    """The densities in x, from those in the frame of the walls."""
    first, now, scale = first[:, None], now[:, None], scale[:, None]
    nodes, tails = now + scale * (density.nodes - first), density.tails
    assert tails is not None
    tails = Tails(nodes[:, ENDS], scale * tails.gaps, tails.powers)
    return density._replaced(
        {"nodes": nodes, "values": density.values / scale, "spacing": scale * density.spacing, "tails": tails}
    )
