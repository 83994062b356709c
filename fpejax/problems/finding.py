"""What must be found before a run can start. Most methods search for it, and a planned one looks on its own grid."""

import math

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Scalar
from fpejax.densities.base import Density
from fpejax.densities.function import normalised
from fpejax.methods.base import Method
from fpejax.methods.planned import Planned
from fpejax.models.base import Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.models.mean_field import population_of
from fpejax.models.walled import within
from fpejax.numerics import portable
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.operators.table import Table, tabulate
from fpejax.planning.start import locate_start
from fpejax.planning.steady import steady_pair
from fpejax.planning.template import Template
from fpejax.problems.consistency import settled_density
from fpejax.problems.resting import Steady, as_times, density_on, has_closed_form, refuse_draining
from fpejax.stepping.fixed import ADD_IT
from fpejax.stepping.problem import Problem

# A start is looked for beyond the grid too: at so many points on each side, out to so many times its width.
_FOR_A_WELL = 48, 16.0
_FOR_A_PEAK = 580, 1000.0  # edges of panels, in which a peak shows if it is 1e-3 as wide as its distance from the grid
_NEAREST = 0.01
_MOST_BEYOND = 1e-4  # of the stationary mass, in a well that the grid leaves out


class Finder:
    """Searches, at every scale."""

    def support(self, problem: Problem) -> Support:
        return locate_start(problem).support

    def rest(self, now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
        """The stationary density. `cure` ends the message if there is none."""
        return settled_density(now, domain, cure)

    def normalised(self, function: Traced, now: Snapshot, domain: Domain) -> tuple[Density, list[Check]]:
        return normalised(function, domain.lo, domain.hi, periodic=isinstance(domain, Ring))


class _OnTemplate(Finder):
    def __init__(self, template: Template) -> None:
        self.template = template

    def support(self, problem: Problem) -> Support:
        return self.template.support(problem.model, frozen(problem.timeline).samples(), problem.domain)[0]

    def normalised(self, function: Traced, now: Snapshot, domain: Domain) -> tuple[Density, list[Check]]:
        """On the cells of the plan and some wider ones beyond them."""
        support, _ = self.template.support(*frozen((now.model, as_times(now.t), domain)))
        edges = _widened(self.template.laid(support, *frozen((now.model, now.t)))[0].fine.nodes)
        return normalised(function, domain.lo, domain.hi, edges, periodic=isinstance(domain, Ring))

    def rest(self, now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
        """A closed form needs no grid, and the rest of a population or of jumps must still be sought."""
        if population_of(now.model) is not None or now.model._terms or has_closed_form(now.model, domain):
            return super().rest(now, domain, cure)
        where, times = domain or now.model._support(), as_times(now.t)
        refuse_draining(now.model, where, cure)
        now = Snapshot(within(now.model, domain), now.t)
        support, _ = self.template.support(now.model, times, where)
        grid, _, center = self.template.laid(*frozen((support, now.model, now.t)))
        fine, coarse, source = steady_pair(grid.fine, support, where.reset)
        absorbing = None if where.reset is None else grid.boundary.absorbing
        steady = Steady((fine, frozen(coarse)), support, None if isinstance(where, Ring) else center, source, absorbing)
        density, checks = density_on(steady, now, cure)
        outside = _outside(grid.fine.nodes, frozen(support))
        beyond = _mass_beyond(frozen(density), outside, tabulate(*frozen((now.model, times, outside.ravel()))))
        return density, [_fits([check.holds for check in checks], beyond)]


def finder_of(method: Method | None) -> Finder:
    return _OnTemplate(method.template) if isinstance(method, Planned) else Finder()


def _outwards(nodes: Float[Array, " nodes"], count: int, farthest: float) -> Float[Array, "2 points"]:
    distances = portable.exp(np.linspace(math.log(_NEAREST), math.log(farthest), count))
    return nodes[ENDS][:, None] - INWARD[:, None] * (nodes[-1] - nodes[0]) * np.append(0.0, distances)


@light_stage
def _widened(nodes: Float[Array, " nodes"]) -> Float[Array, " edges"]:
    left, right = _outwards(nodes, *_FOR_A_PEAK)
    return xp.concatenate([left[:0:-1], nodes, right[1:]])


@light_stage
def _outside(nodes: Float[Array, " nodes"], support: Support) -> Float[Array, "2 points"]:
    """From each outer node outwards. Where the support ends first, the points stay on that node."""
    x = _outwards(nodes, *_FOR_A_WELL)
    return xp.where((x > support.lo) & (x < support.hi), x, x[:, :1])


@light_stage
def _mass_beyond(density: Density, x: Float[Array, "2 points"], table: Table) -> Scalar:
    """The most that lies near one of the points, from p ∝ Q^(φ/2 - 1)·exp(∫2F/Q dx) by the trapezoidal rule."""
    slope, noise = (2 * table.push / table.noise).reshape(x.shape), table.noise.reshape(x.shape)
    climb = xp.cumsum((slope[:, 1:] + slope[:, :-1]) / 2 * xp.diff(x), axis=1)
    logs = density._logpdf(x[:, :1]) + climb + (table.phi / 2 - 1) * xp.log(noise[:, 1:] / noise[:, :1])
    masses = xp.exp(logs) * xp.maximum(-INWARD[:, None] * xp.diff(x), 0.0)
    return xp.max(xp.where(xp.isnan(masses), 0.0, masses))


@light_stage
def _fits(holds: list[Flag], beyond: Scalar) -> Check:
    message = f"The stationary density does not fit on the grid of the plan, or there is none. {ADD_IT}"
    return verify(Status.TRUNCATED, xp.stack(holds).all() & (beyond < _MOST_BEYOND), message)
