"""The high-order grid method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.base import clamp
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.densities.series import Chart, SeriesDensity, noise_floor
from fpejax.grids import fluxes
from fpejax.grids.frame import Frame
from fpejax.grids.survey import Survey
from fpejax.methods.base import Evolution, Method, Problem, limit_steps
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.numerics import bases, extrapolation, panels
from fpejax.numerics.arrays import Array, at_ends, by_precision, count, frozen, setting
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.exponential import exponential_action
from fpejax.stepping.march import MAX_STEPS, Pace, march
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

    def __init__(self, points: int = 161, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.points, self.max_steps = count(points, "points", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "Spectral":
        limit_steps("Spectral", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return 5 * times * self.points + 64 * self.points**2

    def evolve(self, problem: Problem) -> Evolution:
        domain, frame = problem.domain, Frame.of(problem)
        ring, absorbing = isinstance(domain, Ring), frame.absorbing
        fourier, tail = ring or not any(domain.bounded), 10.0 ** -np.clip(self.points / 6.5, 6, by_precision(14, 7))
        if frame.seen is None:
            chart = Chart(*frozen((domain.lo, 1e8 * (domain.hi - domain.lo))), domain.lo, domain.hi)
        else:
            chart = _best_chart(frame.seen, tail, fourier)

        basis = bases.basis(self.points, fourier)
        alive = ~at_ends(absorbing, basis.nodes.size)
        x = chart.x(basis.nodes)

        def generator(now: Snapshot) -> tuple[Array, Array]:
            """The drift and half the diffusion in ξ, by Itô's rule, per unit of nodal mass."""
            stretch = chart.stretch(x)
            spread = now.diffusion(x) / stretch / stretch / 2
            speed = (now.drift(x) - spread * chart.bend(x)) / stretch
            return jnp.where(alive, speed, 0.0), jnp.where(alive, spread / basis.weights, 0.0)

        start = _initial_masses(problem, chart, basis, fourier)
        masses, stepping = self._propagate(problem.timeline, basis, generator, start)
        q = jnp.where(alive, masses / basis.weights, 0.0)
        terms = jnp.einsum("kcn,tn->tkc", basis.to_terms, q)
        error = _series_error(terms).at[: problem.first_spread_row].set(0)
        shares = (jnp.abs(q) / jnp.abs(q).max(axis=1, keepdims=True))[:, np.array([0, -1])]
        # Ringing reaches the ends too, and is no sign that mass does.
        shares = jnp.where(shares < 10 * error[:, None], 0.0, shares)[problem.first_spread_row :]
        at_edges = frame.checks(tail, shares, by_precision(1e-4, 1e-2), 3e-3 if fourier else np.inf)
        resolved = self._resolution(problem, error)
        firm = _firm_moments(problem, *frozen((terms, q, x, chart.stretch(x))), basis.weights, frame.open_ends)
        checks = [*at_edges, *stepping, resolved, firm._replace(holds=firm.holds | ~resolved.holds)]
        density = jax.vmap(lambda row: SeriesDensity(row, chart, frame.open_ends, fourier, ring))(terms)
        return Evolution(density, checks, q @ basis.weights, jnp.where(absorbing, masses[:, np.array([0, -1])], 0.0))

    def _propagate(
        self, timeline: Timeline, basis: bases.Basis, generator: Array, start: Array
    ) -> tuple[Array, list[Check]]:
        """dm/dt = Dᵀ (speed·m - W D (spread·m)), whose columns sum to zero, so that mass is conserved."""
        slope = basis.derivative.T
        stiffness = slope @ (basis.weights[:, None] * basis.derivative)

        def matrix(now: Snapshot) -> Array:
            speed, spread = generator(now)
            return slope * speed - stiffness * spread

        if timeline.stepwise:
            return _exactly(timeline, matrix, start), []

        def step(masses: Array, piece: Array, t: Array, h: Array) -> tuple[Array, Array]:
            def rate(t: Array, masses: Array) -> Array:
                speed, spread = generator(timeline.at(piece, t))
                return slope @ (speed * masses) - stiffness @ (spread * masses)

            change, error = extrapolation.extrapolated_step(rate, matrix(timeline.at(piece, t + h / 2)), t, masses, h)
            return masses + change - jnp.mean(change), jnp.sum(jnp.abs(error)) / by_precision(1e-8, 1e-3)

        pace = Pace(extrapolation.ORDER, 8, self.max_steps, self.dt, by_precision(1e3, 1.0))
        run = march(step, start, timeline, pace)
        message = "Spectral cannot step past t = {t}: the model is not finite or not smooth there. Use FiniteVolume()."
        return run.states, [run.unstalled(message), *run.checks]

    def _resolution(self, problem: Problem, error: Array) -> Check:
        return verify(
            Status.UNRESOLVED,
            error.max() <= by_precision(1e-5, 1e-3),
            f"Spectral has not resolved the density: with {self.points} points its series falls only to {{error}} at "
            "t = {t}. Use more points or, for a sharp start or a model that is not smooth, FiniteVolume().",
            error=error.max(),
            t=problem.ts[jnp.argmax(error)],
        )


def _series_error(terms: Array) -> Array:
    """The last terms of each row's series, against the largest term of all."""
    size = frozen(jnp.abs(terms).max(axis=2))
    error = size[:, -max(size.shape[1] // 16, 2) :].max(axis=1) / size.max()
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _firm_moments(
    problem: Problem, terms: Array, q: Array, x: Array, stretch: Array, weights: Array, open_ends: Array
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
    endless = jnp.isinf(whole) & jnp.isinf(whole[0]) & (problem.first_spread_row == 0)
    doubtful = ~endless & (jnp.abs(cut - whole) > by_precision(3e-3, 3e-2) * jnp.minimum(cut, whole))
    doubtful = (doubtful | (jnp.isinf(whole) & ~endless)).any(axis=1).at[: problem.first_spread_row].set(False)
    return verify(
        Status.UNRESOLVED,
        ~doubtful.any(),
        "At t = {t} the mean or the variance depends on a tail that is too faint for Spectral to resolve. This does "
        "not affect the pdf. For the moments use FiniteVolume().",
        t=problem.ts[jnp.argmax(doubtful)],
    )


def _best_chart(seen: Survey, tail: float, fourier: bool) -> Chart:
    """Of a range of charts, the one that needs the fewest points where it needs the most."""
    first, last = seen.span(tail)
    lo, hi, _ = seen.ends(tail)
    x = frozen(seen.nodes)
    # For a Gaussian this measure moves by one in each standard deviation.
    need = seen.demand(lambda mass: jnp.sqrt(1 - 2 * jnp.log(mass)), tail**0.7) / jnp.diff(x)
    middles, (a, b) = (x[:-1] + x[1:]) / 2, frozen((lo, hi))
    support = frozen(seen.start.support)
    centers = x[first + (last - first) * np.arange(17) // 16]
    centers = jnp.concatenate([centers, jnp.nan_to_num(jnp.stack([support.lo, support.hi]), neginf=0.0, posinf=0.0)])
    finest = 1 / need.max()
    widths = finest * ((b - a) / finest) ** np.linspace(0, 1, 16)

    def cost(center: Array, width: Array) -> Array:
        chart = Chart(center, width, a, b)
        crowding = 1.0 if fourier else jnp.sqrt(jnp.maximum(1 - chart.xi(middles) ** 2, 0.01))
        return jnp.max(need * chart.stretch(middles) * crowding)

    costs = jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(centers, widths)
    i, j = jnp.divmod(jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf)), widths.size)
    return Chart(centers[i], widths[j], lo, hi)


def _initial_masses(problem: Problem, chart: Chart, basis: bases.Basis, fourier: bool) -> Array:
    initial, ring = problem.initial, isinstance(problem.domain, Ring)
    if isinstance(initial, Point):
        # The weights that interpolate at x0 act on every smooth function as the point does.
        x0 = wrap(initial.x0, chart.lo, chart.hi) if ring else clamp(initial.x0, jnp.stack([chart.lo, chart.hi]))
        # Fading their highest terms keeps them from ringing in the tails, where nothing would damp it.
        fade = np.exp(-36 * np.linspace(0, 1, len(basis.to_terms)) ** 12)[:, None, None]
        return jax.vmap(bases.evaluate, (2, None, None))(jnp.asarray(fade * basis.to_terms), chart.xi(x0), fourier)
    x = chart.x(basis.nodes)
    masses = fluxes.sampled(initial, x, chart.hi - chart.lo if ring else None) * chart.stretch(x) * basis.weights
    return masses / masses.sum()


def _exactly(timeline: Timeline, matrix: Array, start: Array) -> Array:
    """One matrix exponential for each piece carries its first state to every output time in it."""
    ts, edges = timeline.ts, timeline.piece_edges()
    owner = jnp.append(0, timeline.pieces)[timeline.outputs]

    def piece(carry: tuple[Array, Array], inputs: tuple[Array, Snapshot]) -> tuple[tuple[Array, Array], None]:
        (state, saved), (i, now) = carry, inputs
        waits = jnp.append(jnp.where(owner == i, ts - edges[i], 0.0), edges[i + 1] - edges[i])
        moved = exponential_action(matrix(now), state, waits)
        return (moved[-1], jnp.where((owner == i)[:, None], moved[:-1], saved)), None

    inputs = (jnp.arange(timeline.piece_count), timeline.each_piece())
    return lax.scan(jax.checkpoint(piece, prevent_cse=False), (start, jnp.zeros((ts.size, start.size))), inputs)[0][1]
