"""How far a run of the spectral method can be trusted, from the last terms of its series and from its ends."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.series import Chart, SeriesDensity, noise_floor
from fpejax.numerics import bases, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS
from fpejax.planning.survey import Survey

_SURVEY_MARGIN = 10  # a node holds less than this many times what the survey saw beyond it, which it overstates


class Rows(NamedTuple):
    """A run, with a row for each time."""

    ts: Array
    terms: Array
    q: Array  # the series at the nodes
    other: Array  # the same from a blunter point, or q again
    mass: Array
    exit_rate: Array
    other_rate: Array
    gain: Array  # by which an error in q grows in the exit rate
    counts: Array  # whether the row is neither a point nor below the floor of the mass
    from_point: Array


class Expected(NamedTuple):
    """What the checks need of a survey. Its shapes do not depend on the model's signals, so one program serves all."""

    seen: Survey  # without its snapshots
    reached: Array  # whether each end of the chart is one of the support
    ceilings: Array  # on the mass of each node at each time


@light_stage
def expected(seen: Survey, reached: Array, ts: Array, x: Array) -> Expected:
    return Expected(seen.bare(), reached, _SURVEY_MARGIN * seen.tails_at(ts, x))


@stage
def judge(rows: Rows, chart: Chart, rough: Expected | None, *, points: int, fourier: bool) -> list[Check]:
    """The checks of a run, as one program for every start and every derivative. On a ring there was no `rough` run."""
    basis = bases.basis(points, fourier)
    error = jnp.where(rows.counts, _series_error(rows.terms), 0.0)
    resolved = verify(
        Status.UNRESOLVED,
        error.max() <= by_precision(1e-5, 1e-3),
        f"Spectral has not resolved the density: with {basis.nodes.size} points its series falls only to {{error}} at "
        "t = {t}. Use more points or, for a sharp start or a model that is not smooth, FiniteVolume().",
        error=error.max(),
        t=rows.ts[jnp.argmax(error)],
    )
    sharp = _sharp_start(rows, basis.weights)
    doubts = [_firm_moments(rows, chart, basis, rough, fourier), _firm_exits(rows)]
    if rough is not None:
        seen, reached, _ = rough
        shares = safe_divide(jnp.abs(rows.q), jnp.abs(rows.q).max(axis=1, keepdims=True))[:, ENDS]
        # Ringing reaches the ends too, and is no sign that mass does.
        shares = jnp.where(rows.counts[:, None] & (shares >= 10 * error[:, None]), shares, 0.0)
        contained = seen.edge_check(reached, shares, by_precision(1e-4, 1e-2), np.inf)
        # What meets one end of a Fourier series shows at the other, far from the mean.
        wraps = fourier & contained.holds & ~seen.edge_check(reached, shares, 1e-4, np.inf).holds
        message = "A tail reaches the end of the range that Spectral covers in float32. Use float64 or FiniteVolume()."
        doubts += [contained, verify(Status.TRUNCATED, ~wraps, message)]
        touched = fourier & reached & jnp.isfinite(seen.scale.poles) & (shares.max(axis=0) > 3e-3)
        message = "Mass reaches the singular end at x = {x}, which Spectral cannot treat. Use FiniteVolume()."
        doubts.append(verify(Status.TRUNCATED, ~touched.any(), message, x=seen.scale.poles[jnp.argmax(touched)]))
    # A series that is not resolved fails the other checks for that reason alone.
    doubts = [sharp, *(dataclasses.replace(doubt, holds=doubt.holds | ~sharp.holds) for doubt in doubts)]
    return [resolved, *(dataclasses.replace(doubt, holds=doubt.holds | ~resolved.holds) for doubt in doubts)]


def _sharp_start(rows: Rows, weights: np.ndarray) -> Check:
    """Diffusion smooths a series whose start was not resolved, so its last terms do not show the harm."""
    errors = jnp.where(rows.counts, jnp.abs(rows.other - rows.q) @ weights / jnp.abs(rows.mass), 0.0)
    return verify(
        Status.UNRESOLVED,
        errors.max() < by_precision(2e-3, 1e-2),
        f"Spectral has not resolved the spreading of the start: with {weights.size} points the L1 error may be "
        "{error} at t = {t}. Use more points, a wider start, or FiniteVolume().",
        error=errors.max(),
        t=rows.ts[jnp.argmax(errors)],
    )


def _firm_exits(rows: Rows) -> Check:
    """An exit rate must stand well above the error of the series, once it would take e^-21 of the survivors."""
    blur = jnp.maximum(rows.gain * _noise(rows.terms)[:, None], jnp.abs(rows.other_rate - rows.exit_rate))
    ages = (rows.ts - rows.ts[0])[:, None]
    matters = (rows.exit_rate + blur) * ages > by_precision(1e-9, 1e-5) * rows.mass[:, None]
    faint = rows.counts & (matters & (blur > 0.02 * rows.exit_rate)).any(axis=1)
    return verify(
        Status.UNRESOLVED,
        ~faint.any(),
        "At t = {t} the exit rate is too small for Spectral to resolve. This does not affect the pdf. "
        "Use FiniteVolume().",
        t=rows.ts[jnp.argmax(faint)],
    )


def _noise(terms: Array) -> Array:
    """The size of the last terms of each row's series, which is that of its error."""
    size = frozen(jnp.abs(terms).max(axis=2))
    return size[:, -max(size.shape[1] // 16, 2) :].max(axis=1)


def _series_error(terms: Array) -> Array:
    """The last terms of each row's series, against its largest term."""
    error = _noise(terms) / frozen(jnp.abs(terms).max(axis=(1, 2)))
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _firm_moments(rows: Rows, chart: Chart, basis: bases.Basis, rough: Expected | None, fourier: bool) -> Check:
    """The mean and the variance must not rest on the part of a tail that sinks into the error of the series."""
    x, weights = chart.x(basis.nodes), basis.weights
    stretch, open_ends = chart.stretch(x), jnp.zeros(2, bool) if rough is None else rough.seen.open_ends
    # Mass that has leaked round the ends of a Fourier series is smooth. But it lies where the survey saw none.
    ceilings = jnp.full_like(rows.q, np.inf) if rough is None else rough.ceilings
    average = jnp.vectorize(lambda p, f: panels.average(x, weights * stretch, p, f, open_ends), signature="(n),(n)->()")

    def trials(terms: Array, q: Array, other: Array, ceiling: Array) -> Array:
        """⟨|x - mode|⟩ and ⟨(x - mode)²⟩ in a row, and in further rows with one source of error changed."""
        series, mode = jnp.stack([q, q, other, jnp.minimum(q, ceiling / weights)])[:, None], x[jnp.argmax(q)]
        kept = series >= np.array([1, 20, 1, 1])[:, None, None] * noise_floor(terms, x, q, q * weights)
        at_nodes = average(jnp.where(kept, series / stretch, 0.0), jnp.stack([jnp.abs(x - mode), (x - mode) ** 2]))
        if rough is None:
            return at_nodes
        # As the moments are reported, with whatever rings between the nodes.
        samples = SeriesDensity(terms, chart, open_ends, fourier, periodic=False)._samples()
        reported = samples.average(jnp.stack([jnp.abs(samples.points - mode), (samples.points - mode) ** 2], axis=1))
        # Two quadratures of |x - mode| differ at its kink, so of that only a divergence counts.
        return jnp.vstack([at_nodes, jnp.where(np.array([False, True]) | jnp.isinf(reported), reported, at_nodes[0])])

    whole, *others = jax.vmap(trials, out_axes=1)(rows.terms, rows.q, rows.other, ceilings)
    cut = jnp.stack(others)
    # A tail that is still spreading can look like a divergent one, so a moment must be infinite from the start.
    endless = jnp.isinf(whole) & jnp.isinf(whole[0]) & ~rows.from_point
    doubtful = ~endless & (jnp.abs(cut - whole) > by_precision(3e-3, 2e-2) * jnp.minimum(cut, whole)).any(axis=0)
    doubtful = (doubtful | (jnp.isinf(whole) & ~endless)).any(axis=1) & rows.counts
    return verify(
        Status.UNRESOLVED,
        ~doubtful.any(),
        "At t = {t} the mean or the variance depends on a tail that is too faint for Spectral to resolve. This does "
        "not affect the pdf. For the moments use FiniteVolume().",
        t=rows.ts[jnp.argmax(doubtful)],
    )
