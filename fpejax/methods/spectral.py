"""The high-order grid method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax.densities.base import Density, clamp
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.densities.series import Chart, SeriesDensity, noise_floor
from fpejax.grids.implicit import deepest_log_mass
from fpejax.grids.placing import Scale
from fpejax.grids.start import sampled
from fpejax.grids.survey import Survey, survey
from fpejax.grids.table import Table, table_at, tabulate_pieces
from fpejax.methods.base import Evolution, Method, limit_steps
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics import bases, extrapolation, panels
from fpejax.numerics.arrays import at_ends, by_precision, count, frozen, row, safe_divide, setting
from fpejax.numerics.checks import Check, Status, stop_at_errors, verify
from fpejax.numerics.exponential import exponential_action
from fpejax.numerics.host import xp
from fpejax.numerics.mesh import ENDS
from fpejax.numerics.staging import light_stage, stage
from fpejax.stepping.march import MAX_STEPS, Pace, march
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline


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

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "Spectral":
        limit_steps("Spectral", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return 5 * times * self.points + 64 * self.points**2

    def evolve(self, problem: Problem) -> Evolution:
        domain, timeline = problem.domain, problem.timeline
        ring, seen, checks = isinstance(domain, Ring), None, []
        shape = {"points": self.points, "fourier": ring or not any(domain.bounded)}
        ends = (domain.lo, domain.hi)
        if not ring:
            seen, start = survey(problem)
            stop_at_errors(checks := start.checks)
            ends = (start.support.first, start.support.last)
        chart, x, absorbing, reached = _lay(seen, *ends, **shape)
        first = _initial_masses(problem.initial, chart, ring=ring, **shape)
        tables = tabulate_pieces(timeline, x, ito=True)[0] if timeline.stepwise else None
        masses, outflow, stepping = _propagate(
            timeline.bare() if timeline.stepwise else timeline, tables, chart, absorbing, first, self, **shape
        )
        from_point = np.bool_(problem.first_spread_row)
        run = _conclude(masses, outflow, chart, absorbing, seen, reached, problem.ts, from_point, **shape)
        return run._replace(checks=[*checks, *stepping, *run.checks])


def _tail(points: int) -> float:
    """The mass that the chart may leave out, which is about the error that so many points can reach."""
    return 10.0 ** -min(max(points / 6.5, 6), by_precision(14, 7))


@light_stage
def _lay(
    seen: Survey | None, first: Array, last: Array, *, points: int, fourier: bool
) -> tuple[Chart, Array, Array, Array]:
    """The chart, its nodes, which of its ends absorb, and which are ends of the support."""
    if seen is None:
        chart, absorbing, reached = Chart(*frozen((first, 1e8 * (last - first))), first, last), *xp.zeros((2, 2), bool)
    else:
        absorbing, reached = seen.absorbing, seen.reaches(_tail(points))
        ends = xp.where(reached, xp.stack([first, last]), seen.mesh.nodes[seen.span(_tail(points))])
        chart = _best_chart(seen, _tail(points), *ends, fourier)
    return chart, chart.x(bases.basis(points, fourier).nodes), absorbing, reached


@stage
def _propagate(
    timeline: Timeline,
    tables: Table | None,
    chart: Chart,
    absorbing: Array,
    start: Array,
    method: Spectral,
    *,
    points: int,
    fourier: bool,
) -> tuple[Array, Array, list[Check]]:
    """The masses, and the rates at which those at the two ends grow, with the sums of the sizes of their terms.

    dm/dt = Dᵀ (speed·m - W D (spread·m)), whose columns sum to zero, so that mass is conserved.
    """
    basis = bases.basis(points, fourier)
    x, alive, slope = chart.x(basis.nodes), ~at_ends(absorbing, basis.nodes.size), basis.derivative.T
    stiffness = basis.stiffness

    def generator(table: Table) -> tuple[Array, Array]:
        """The drift and half the diffusion in ξ, by Itô's rule, per unit of nodal mass."""
        stretch = chart.stretch(x)
        spread = table.noise / stretch / stretch / 2
        speed = (table.push - spread * chart.bend(x)) / stretch
        return jnp.where(alive, speed, 0.0), jnp.where(alive, spread / basis.weights, 0.0)

    def matrix(table: Table) -> Array:
        speed, spread = generator(table)
        return slope * speed - stiffness * spread

    def table_of(piece: Array, t: Array) -> Table:
        return row(tables, piece) if tables is not None else table_at(timeline.at(piece, t), x, ito=True)

    def step(masses: Array, piece: Array, t: Array, h: Array) -> tuple[Array, Array]:
        def rate(t: Array, masses: Array) -> Array:
            speed, spread = generator(table_of(piece, t))
            return slope @ (speed * masses) - stiffness @ (spread * masses)

        change, error = extrapolation.extrapolated_step(rate, matrix(table_of(piece, t + h / 2)), t, masses, h)
        # Errors count against the survivors, and rounding in the total goes to where most of the change is.
        size = frozen(jnp.abs(change))
        left = jnp.sum(jnp.where(alive, jnp.abs(masses), 0.0)) + jnp.exp(1.15 * deepest_log_mass())
        return masses + change - change.sum() * safe_divide(size, size.sum()), jnp.sum(
            jnp.abs(error)
        ) / left / by_precision(1e-8, 1e-3)

    owner = jnp.append(0, timeline.pieces)[timeline.outputs]
    if tables is not None:
        masses, checks = _exactly(timeline, owner, lambda piece: matrix(row(tables, piece)), start, alive), []
    else:
        pace = Pace(extrapolation.ORDER, 8, method.max_steps, method.dt, by_precision(1e3, 1.0))
        run = march(step, start, timeline, pace)
        message = "Spectral cannot step past t = {t}: the model is not finite or not smooth there. Use FiniteVolume()."
        masses, checks = run.states, [run.unstalled(message), *run.checks]

    def outflow(masses: Array, piece: Array, t: Array) -> Array:
        speed, spread = generator(table_of(piece, t))
        weights = slope[ENDS] * speed - stiffness[ENDS] * spread
        return jnp.stack([weights @ masses, jnp.abs(weights) @ basis.weights])

    return masses, jax.vmap(outflow)(masses, owner, timeline.ts), checks


@stage
def _conclude(
    masses: Array,
    outflow: Array,
    chart: Chart,
    absorbing: Array,
    seen: Survey | None,
    reached: Array,
    ts: Array,
    from_point: Array,
    *,
    points: int,
    fourier: bool,
) -> Evolution:
    basis, ring = bases.basis(points, fourier), seen is None
    x, open_ends = chart.x(basis.nodes), jnp.zeros(2, bool) if seen is None else seen.open_ends
    q = jnp.where(at_ends(absorbing, x.size), 0.0, masses / basis.weights)
    terms, mass = jnp.einsum("kcn,tn->tkc", basis.to_terms, q), q @ basis.weights
    counts = ((ts > ts[0]) | ~from_point) & ~(jnp.abs(mass) < jnp.exp(deepest_log_mass()))
    faded = jnp.where(from_point, _faded_error(terms, chart, seen and seen.scale, fourier), 0.0)
    error = jnp.where(counts, jnp.fmax(_series_error(terms), faded), 0.0)
    resolved = verify(
        Status.UNRESOLVED,
        error.max() <= by_precision(1e-5, 1e-3),
        f"Spectral has not resolved the density: with {points} points its series falls only to {{error}} at "
        "t = {t}. Use more points or, for a sharp start or a model that is not smooth, FiniteVolume().",
        error=error.max(),
        t=ts[jnp.argmax(error)],
    )
    still = frozen((terms, q, x, chart.stretch(x)))
    exit_rate, blur = jnp.where(absorbing, outflow[:, 0], 0.0), frozen(outflow[:, 1] * _noise(terms)[:, None])
    # As with FiniteVolume, an exit rate counts once about e^-21 of the survivors would leave in the time so far.
    matters = (
        absorbing
        & counts[:, None]
        & ((exit_rate + blur) * (ts - ts[0])[:, None] > by_precision(1e-9, 1e-5) * mass[:, None])
    )
    faint = (matters & (blur > 0.02 * exit_rate)).any(axis=1)
    message = "At t = {t} the exit rate is too small for Spectral to resolve. This does not affect the pdf. Use FiniteVolume()."
    doubts = [
        _firm_moments(ts, counts, from_point, *still, basis.weights, open_ends),
        verify(Status.UNRESOLVED, ~faint.any(), message, t=ts[jnp.argmax(faint)]),
    ]
    if seen is not None:
        shares = safe_divide(jnp.abs(q), jnp.abs(q).max(axis=1, keepdims=True))[:, ENDS]
        # Ringing reaches the ends too, and is no sign that mass does.
        shares = jnp.where(counts[:, None] & (shares >= 10 * error[:, None]), shares, 0.0)
        doubts.append(seen.edge_check(reached, shares, by_precision(1e-4, 1e-2), np.inf))
        touched = fourier & reached & jnp.isfinite(seen.scale.poles) & (shares.max(axis=0) > 3e-3)
        message = "Mass reaches the singular end at x = {x}, which Spectral cannot treat. Use FiniteVolume()."
        doubts.append(verify(Status.TRUNCATED, ~touched.any(), message, x=seen.scale.poles[jnp.argmax(touched)]))
    # A series that is not resolved fails the other checks for that reason alone.
    checks = [resolved, *(dataclasses.replace(doubt, holds=doubt.holds | ~resolved.holds) for doubt in doubts)]
    density = jax.vmap(lambda row: SeriesDensity(row, chart, open_ends, fourier, ring))(terms)
    absorbed = jnp.where(absorbing, masses[:, ENDS], 0.0)
    return Evolution(
        density, checks, mass, absorbed, exit_rate=jnp.where(counts[:, None] | ~from_point, jnp.abs(exit_rate), 0.0)
    )


def _noise(terms: Array) -> Array:
    """The size of the last terms of each row's series, which is that of its error."""
    size = frozen(jnp.abs(terms).max(axis=2))
    return size[:, -max(size.shape[1] // 16, 2) :].max(axis=1)


def _fade(terms: int) -> Array:
    return jnp.exp(-36 * jnp.linspace(0, 1, terms) ** 12)


def _faded_error(terms: Array, chart: Chart, scale: Scale | None, fourier: bool) -> Array:
    """What each row still lacks of the terms that a start from a point was faded by.

    The series cannot show that by its last terms, which the fading has removed too.
    """
    size, fade = frozen(jnp.abs(terms).max(axis=2)), _fade(terms.shape[1])
    # A term that the density still holds is too small by the fading, unless the model has built it anew.
    lacking = jnp.max(size * jnp.minimum(1 / (fade + 1e-30) - 1, 10), axis=1) / size.max(axis=1) / 100
    if scale is None:
        return lacking
    # Diffusion damps each term by the first output time, by when the point has spread to `width`.
    chart = frozen(chart)
    wavenumber = np.pi if fourier else 1 / jnp.sqrt(jnp.maximum(1 - chart.xi(scale.center) ** 2, 1e-4))
    damping = (jnp.arange(fade.size) * wavenumber * scale.width / chart.stretch(scale.center)) ** 2 / 2
    return jnp.maximum(
        lacking, jnp.where(jnp.arange(len(terms)) == 1, jnp.max((1 - fade) * jnp.exp(-damping)) / 10, 0.0)
    )


def _series_error(terms: Array) -> Array:
    """The last terms of each row's series, against its largest term."""
    error = _noise(terms) / frozen(jnp.abs(terms).max(axis=(1, 2)))
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _firm_moments(
    ts: Array,
    counts: Array,
    from_point: Array,
    terms: Array,
    q: Array,
    x: Array,
    stretch: Array,
    weights: Array,
    open_ends: Array,
) -> Check:
    """The mean and the variance must not rest on the part of a tail that sinks into the error of the series."""
    average = jnp.vectorize(lambda p, f: panels.average(x, weights * stretch, p, f, open_ends), signature="(n),(n)->()")

    def trials(terms: Array, q: Array) -> Array:
        """⟨|x - mode|⟩ and ⟨(x - mode)²⟩ in a row, and in a second row without the faintest part of the tails."""
        kept = q >= np.array([1, 20])[:, None, None] * noise_floor(terms, x, q, q * weights)
        distance = jnp.abs(x - x[jnp.argmax(q)])
        return average(jnp.where(kept, q / stretch, 0.0), jnp.stack([distance, distance**2]))

    whole, cut = jax.vmap(trials, out_axes=1)(terms, q)
    # A tail that is still spreading can look like a divergent one, so a moment must be infinite from the start.
    endless = jnp.isinf(whole) & jnp.isinf(whole[0]) & ~from_point
    doubtful = ~endless & (jnp.abs(cut - whole) > by_precision(3e-3, 3e-2) * jnp.minimum(cut, whole))
    doubtful = (doubtful | (jnp.isinf(whole) & ~endless)).any(axis=1) & counts
    return verify(
        Status.UNRESOLVED,
        ~doubtful.any(),
        "At t = {t} the mean or the variance depends on a tail that is too faint for Spectral to resolve. This does "
        "not affect the pdf. For the moments use FiniteVolume().",
        t=ts[jnp.argmax(doubtful)],
    )


def _best_chart(seen: Survey, tail: float, lo: Array, hi: Array, fourier: bool) -> Chart:
    """Of a range of charts, the one that needs the fewest points where it needs the most."""
    first, last = seen.span(tail)
    x = seen.mesh.nodes
    # For a Gaussian this measure moves by one in each standard deviation.
    need = seen.variation(lambda mass: xp.sqrt(1 - 2 * xp.log(mass)), tail**0.7) / xp.diff(x)
    middles, (a, b) = (x[:-1] + x[1:]) / 2, frozen((lo, hi))
    support = seen.support
    centers = x[first + (last - first) * np.arange(17) // 16]
    centers = xp.concatenate([centers, xp.nan_to_num(xp.stack([support.lo, support.hi]), neginf=0.0, posinf=0.0)])
    finest = 1 / need.max()
    widths = finest * ((b - a) / finest) ** np.linspace(0, 1, 16)

    def cost(center: Array, width: Array) -> Array:
        chart = Chart(center, width, a, b)
        crowding = 1.0 if fourier else xp.sqrt(xp.maximum(1 - chart.xi(middles) ** 2, 0.01))
        return xp.max(need * chart.stretch(middles) * crowding, axis=-1)

    costs = cost(centers[:, None, None], widths[:, None])
    i, j = xp.divmod(xp.argmin(xp.nan_to_num(costs, nan=np.inf)), widths.size)
    return Chart(centers[i], widths[j], lo, hi)


@stage
def _initial_masses(initial: Density | Point, chart: Chart, *, ring: bool, points: int, fourier: bool) -> Array:
    basis = bases.basis(points, fourier)
    if isinstance(initial, Point):
        # The weights that interpolate at x0 act on every smooth function as the point does.
        x0 = wrap(initial.x0, chart.lo, chart.hi) if ring else clamp(initial.x0, jnp.stack([chart.lo, chart.hi]))
        # Fading their highest terms keeps them from ringing in the tails, where nothing would damp it.
        fade = _fade(len(basis.to_terms))[:, None, None]
        return jax.vmap(bases.evaluate, (2, None, None))(jnp.asarray(fade * basis.to_terms), chart.xi(x0), fourier)
    x = chart.x(basis.nodes)
    masses = sampled(initial, x, chart.hi - chart.lo if ring else None) * chart.stretch(x) * basis.weights
    return masses / masses.sum()


def _exactly(timeline: Timeline, owner: Array, matrix: Callable[[Array], Array], start: Array, alive: Array) -> Array:
    """One matrix exponential for each piece carries its first state to every output time that it owns."""
    ts, edges = timeline.ts, timeline.piece_edges()

    def piece(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        state, saved = carry
        waits = jnp.append(jnp.where(owner == i, ts - edges[i], 0.0), edges[i + 1] - edges[i])
        moved = exponential_action(matrix(i), state, waits, alive)
        return (moved[-1], jnp.where((owner == i)[:, None], moved[:-1], saved)), None

    carry = (start, jnp.zeros((ts.size, start.size)))
    return lax.scan(jax.checkpoint(piece, prevent_cse=False), carry, jnp.arange(timeline.piece_count))[0][1]
