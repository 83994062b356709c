"""The high-order grid method."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fpejax._jax.fusion import with_sines_kept
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Flags, Index, Scalar, by_precision
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.densities.series import Chart, SeriesDensity
from fpejax.methods import spectral_checks
from fpejax.methods.base import Evolution, Method, limit_steps
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics import bases, extrapolation
from fpejax.numerics.arrays import at_ends, safe_divide
from fpejax.numerics.checks import Check, stop_at_errors
from fpejax.numerics.exponential import exponential_action
from fpejax.numerics.inputs import count, setting
from fpejax.numerics.mesh import ENDS
from fpejax.numerics.panels import clamp
from fpejax.operators.base import Masses
from fpejax.operators.table import Table, table_at
from fpejax.planning.charts import lay_chart
from fpejax.planning.survey import survey
from fpejax.stepping.books import deepest_log_mass, spent_log_mass
from fpejax.stepping.march import MAX_STEPS, Pace, march
from fpejax.stepping.moment_equations import LEAST_STEPS
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import sampled
from fpejax.stepping.timeline import Timeline, Times, tabulate_pieces

_BLUNTER = 0.85  # the share of the terms that the second run from a point starts with
_FADE, _FADE_POWER = 36, 12  # the last term of a point fades to e^-36, which is rounding, and the lower half hardly
# Each pair is for float64 and float32.
_TOLERANCE = 1e-8, 1e-3  # of one step, against the surviving mass
_ALLOWANCE = 1e3, 1.0  # times that, before a step of a given length `dt` is flagged

_Runs: TypeAlias = Float[Array, "starts nodes"]
_Courses: TypeAlias = Float[Array, "times starts nodes"]
_Outflow: TypeAlias = Float[Array, "times starts+1 2"]
_Matrix: TypeAlias = Float[Array, "nodes nodes"]


class Spectral(Method):
    """A Galerkin method with `points` nodes in a stretched coordinate, for smooth models.

    The basis is Fourier on the whole line or a ring, and Legendre if there is a wall. While the
    model is constant, time is exact; a smooth signal takes adaptive sixth-order steps, or steps of
    length `dt` if that is given. The tail of the series tells whether the run was resolved.
    """

    points: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)
    staged: ClassVar[bool] = True

    def __init__(self, points: int = 161, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.points, self.max_steps = count(points, "points", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Times, domain: Domain | None) -> "Spectral":
        limit_steps("Spectral", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return 5 * times * self.points + 64 * self.points**2

    def evolve(self, problem: Problem) -> Evolution:
        domain, timeline = problem.domain, problem.timeline
        ring = isinstance(domain, Ring)
        points, fourier = self.points, ring or not any(domain.bounded)
        seen, checks, ends = None, [], (domain.lo, domain.hi)
        if not ring:
            seen, start = survey(problem)
            stop_at_errors(start.checks)
            checks, ends = start.checks, (start.support.first, start.support.last)
        chart, x, absorbing, reached = lay_chart(seen, *ends, points=points, fourier=fourier)
        first = _initial_masses(problem.initial, chart, ring=ring, points=points, fourier=fourier)
        tables = tabulate_pieces(timeline, x, ito=True)[0] if timeline.stepwise else None
        times = timeline.bare() if timeline.stepwise else timeline
        masses, outflow, stepping = _propagate(times, tables, chart, absorbing, first, self, fourier=fourier)
        from_point = np.bool_(problem.first_spread_row)
        rough = seen and spectral_checks.expected(*frozen((seen, reached, problem.ts, x)))
        run, rows = _conclude(masses, outflow, chart, absorbing, rough, problem.ts, from_point, fourier=fourier)
        resolution = spectral_checks.judge(*frozen((rows, chart)), rough, points=points, fourier=fourier)
        return run._replace(checks=[*checks, *stepping, *resolution])


@stage
def _propagate(
    timeline: Timeline,
    tables: Table | None,
    chart: Chart,
    absorbing: Flags,
    start: _Runs,
    method: Spectral,
    *,
    fourier: bool,
) -> tuple[_Courses, _Outflow, list[Check]]:
    """The masses from each start; and the rates at which those at the ends grow, with the sizes of their terms last.

    dm/dt = Dᵀ (speed·m - W D (spread·m)), whose columns sum to zero, so that mass is conserved.
    """
    basis = bases.basis(method.points, fourier)
    x, alive = chart.x(basis.nodes), ~at_ends(absorbing, basis.nodes.size)
    slope, stiffness = basis.derivative.T, basis.stiffness

    def generator(table: Table) -> tuple[Array, Array]:
        """The drift and half the diffusion in ξ, by Itô's rule, per unit of nodal mass."""
        stretch = chart.stretch(x)
        spread = table.noise / stretch / stretch / 2
        speed = (table.push - spread * chart.bend(x)) / stretch
        return jnp.where(alive, speed, 0.0), jnp.where(alive, spread / basis.weights, 0.0)

    def matrix(table: Table) -> _Matrix:
        speed, spread = generator(table)
        return slope * speed - stiffness * spread

    def table_of(piece: Index, t: Scalar) -> Table:
        if tables is not None:
            return row(tables, piece)
        return with_sines_kept(lambda: table_at(timeline.at(piece, t), x, ito=True))

    def step(runs: _Runs, piece: Index, t: Scalar, h: Scalar) -> tuple[_Runs, Scalar]:
        def rate(t: Scalar, masses: Masses) -> Masses:
            speed, spread = generator(table_of(piece, t))
            return slope @ (speed * masses) - stiffness @ (spread * masses)

        def one(masses: Masses) -> tuple[Masses, Scalar]:
            change, error = extrapolation.extrapolated_step(rate, matrix(table_of(piece, t + h / 2)), t, masses, h)
            # Errors count against the survivors, and rounding in the total goes to where most of the change is.
            size = frozen(jnp.abs(change))
            left = jnp.sum(jnp.where(alive, jnp.abs(masses), 0.0)) + jnp.exp(spent_log_mass())
            error = jnp.sum(jnp.abs(error)) / left / by_precision(*_TOLERANCE)
            return masses + change - change.sum() * safe_divide(size, size.sum()), error

        runs, errors = jax.vmap(one)(runs)
        return runs, errors[0]

    owner = jnp.append(0, timeline.pieces)[timeline.outputs]
    if tables is not None:
        masses, checks = _exactly(timeline, owner, lambda piece: matrix(row(tables, piece)), start, alive), []
    else:
        pace = Pace(extrapolation.ORDER, LEAST_STEPS, method.max_steps, method.dt, by_precision(*_ALLOWANCE))
        run = march(step, start, timeline, pace)
        message = "Spectral cannot step past t = {t}: the model is not finite or not smooth there. Use FiniteVolume()."
        masses, checks = run.states, [run.unstalled(message), *run.checks]

    def outflow(masses: _Runs, piece: Index, t: Scalar) -> Array:
        speed, spread = generator(table_of(piece, t))
        weights = slope[ENDS] * speed - stiffness[ENDS] * spread
        return jnp.concatenate([masses @ weights.T, (jnp.abs(weights) @ basis.weights)[None]])

    return masses, jax.vmap(outflow)(masses, owner, timeline.ts), checks


@light_stage
def _conclude(
    runs: _Courses,
    outflow: _Outflow,
    chart: Chart,
    absorbing: Flags,
    rough: spectral_checks.Expected | None,
    ts: Times,
    from_point: Flag,
    *,
    fourier: bool,
) -> tuple[Evolution, spectral_checks.Rows]:
    """The result, and what its checks need."""
    basis, ring = bases.basis(runs.shape[-1], fourier), rough is None
    series = xp.where(at_ends(absorbing, basis.nodes.size), 0.0, runs / basis.weights)
    masses, q = runs[:, 0], series[:, 0]
    rates = xp.where(absorbing, outflow, 0.0)
    terms = xp.einsum("kcn,tn->tkc", basis.to_terms, q)
    mass, exit_rate = q @ basis.weights, rates[:, 0]
    counts = ((ts > ts[0]) | ~from_point) & ~(xp.abs(mass) < xp.exp(deepest_log_mass()))
    shared = chart, xp.zeros(2, bool) if rough is None else rough.coverage.continued
    charts, ends = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, ts.shape + leaf.shape), shared)
    rows = spectral_checks.Rows(
        ts=ts,
        terms=terms,
        q=q,
        other=series[:, -1],
        mass=mass,
        exit_rate=exit_rate,
        other_rate=rates[:, -2],
        gain=rates[:, -1],
        counts=counts,
        from_point=from_point,
    )
    density = SeriesDensity(terms, charts, ends, fourier, ring)
    absorbed = xp.where(absorbing, masses[:, ENDS], 0.0)
    exit_rate = xp.where(counts[:, None] | ~from_point, xp.abs(exit_rate), 0.0)
    return Evolution(density, [], mass, absorbed, exit_rate=exit_rate), rows


@stage
def _initial_masses(initial: Density | Point, chart: Chart, *, ring: bool, points: int, fourier: bool) -> _Runs:
    """A row of masses. A point, which no series resolves, gets a second and blunter one to show what that costs."""
    basis = bases.basis(points, fourier)
    if isinstance(initial, Point):
        # The weights that interpolate at x0 act on every smooth function as the point does.
        x0 = wrap(initial.x0, chart.lo, chart.hi) if ring else clamp(initial.x0, jnp.stack([chart.lo, chart.hi]))
        # Fading their highest terms keeps them from ringing in the tails, where nothing would damp it.
        degrees = jnp.linspace(0, 1, len(basis.to_terms)) / jnp.array([[1.0], [_BLUNTER]])
        fade = jnp.exp(-_FADE * degrees**_FADE_POWER)
        weights = jax.vmap(lambda terms: bases.evaluate(terms, chart.xi(x0), fourier), 2)
        return jax.vmap(weights)(fade[:, :, None, None] * basis.to_terms)
    x = chart.x(basis.nodes)
    masses = sampled(initial, x, chart.hi - chart.lo if ring else None) * chart.stretch(x) * basis.weights
    return (masses / masses.sum())[None]


def _exactly(
    timeline: Timeline,
    owner: Int[Array, " times"],
    matrix: Callable[[Index], _Matrix],
    start: _Runs,
    alive: Bool[Array, " nodes"],
) -> _Courses:
    """One matrix exponential for each piece carries its first state to every output time that it owns."""
    ts, edges = timeline.ts, timeline.piece_edges()

    def piece(carry: tuple[_Runs, _Courses], i: Index) -> tuple[tuple[_Runs, _Courses], None]:
        state, saved = carry
        waits = jnp.append(jnp.where(owner == i, ts - edges[i], 0.0), edges[i + 1] - edges[i])
        moved = exponential_action(matrix(i), state, waits, alive)
        return (moved[-1], jnp.where((owner == i)[:, None, None], moved[:-1], saved)), None

    carry = (start, jnp.zeros((ts.size, *start.shape)))
    return lax.scan(jax.checkpoint(piece, prevent_cse=False), carry, jnp.arange(timeline.piece_count))[0][1]
