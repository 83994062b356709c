"""How far a run of the spectral method can be trusted, from the last terms of its series and from its ends."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, by_precision
from fpejax.densities.series import Chart, SeriesDensity, noise_floor
from fpejax.numerics import bases, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS
from fpejax.planning.plans import ESCAPES, Coverage
from fpejax.planning.surveyed import Survey

_SURVEY_MARGIN = 10  # a node holds less than this many times what the survey saw beyond it, which it overstates
_LAST_TERMS = 16  # one in so many of a series' terms, the last, measure its error
_RINGING = 10  # a value at an end within this many times the error of the series is ringing, and no sign of mass
_WRAPPED = 1e-4  # of the peak: more at one end of a Fourier series shows at the other, far from the mean
_AT_SINGULAR_END = 3e-3  # of the peak: more than this has reached the end, which a Fourier series cannot treat
_EXIT_ERROR = 0.02  # relative, in an exit rate that matters
_RAISED_FLOOR = 20  # a firm moment stays as it is when the noise floor, below which p counts as zero, is so much higher

# For float64, and for float32.
_SERIES_ERROR = 1e-5, 1e-3  # the last terms against the largest
_AT_EDGE = 1e-4, 1e-2  # of the peak, at an end of the chart that is no wall
_START_ERROR = 2e-3, 1e-2  # in L1, between the runs from a sharper and a blunter point
_FEW_EXITS = 1e-9, 1e-5  # an exit rate matters once it would take this share of the survivors
_MOMENT_ERROR = 3e-3, 2e-2  # relative


class Rows(NamedTuple):
    """A run, with a row for each time."""

    ts: Float[Array, " times"]
    terms: Float[Array, "times terms parts"]
    q: Float[Array, "times nodes"]  # the series at the nodes
    other: Float[Array, "times nodes"]  # the same from a blunter point, or q again
    mass: Float[Array, " times"]
    exit_rate: Float[Array, "times 2"]
    other_rate: Float[Array, "times 2"]
    gain: Float[Array, "times 2"]  # by which an error in q grows in the exit rate
    counts: Bool[Array, " times"]  # whether the row is neither a point nor below the floor of the mass
    from_point: Flag


class Expected(NamedTuple):
    """What the checks need of a survey. Its shapes do not depend on the model's signals, so one program serves all."""

    coverage: Coverage
    ceilings: Float[Array, "times nodes"]  # on the mass of each node at each time


@light_stage
def expected(seen: Survey, reached: Flags, ts: Float[Array, " times"], x: Float[Array, " nodes"]) -> Expected:
    return Expected(seen.coverage(reached), _SURVEY_MARGIN * seen.tails_at(ts, x))


@stage
def judge(rows: Rows, chart: Chart, rough: Expected | None, *, points: int, fourier: bool) -> list[Check]:
    """The checks of a run, as one program for every start and every derivative. On a ring there was no `rough` run."""
    basis = bases.basis(points, fourier)
    error = jnp.where(rows.counts, _series_error(rows.terms), 0.0)
    resolved = verify(
        Status.UNRESOLVED,
        error.max() <= by_precision(*_SERIES_ERROR),
        f"Spectral has not resolved the density: with {basis.nodes.size} points its series falls only to {{error}} at "
        "t = {t}. Use more points or, for a sharp start or a model that is not smooth, FiniteVolume().",
        error=error.max(),
        t=rows.ts[jnp.argmax(error)],
    )
    sharp = _sharp_start(rows, basis.weights)
    doubts = [_firm_moments(rows, chart, basis, rough, fourier), _firm_exits(rows)]
    if rough is not None:
        doubts += _contained(rows, rough, error, fourier)
    # A series that is not resolved fails the other checks for that reason alone.
    doubts = [sharp, *(dataclasses.replace(doubt, holds=doubt.holds | ~sharp.holds) for doubt in doubts)]
    return [resolved, *(dataclasses.replace(doubt, holds=doubt.holds | ~resolved.holds) for doubt in doubts)]


def _contained(rows: Rows, rough: Expected, error: Float[Array, " times"], fourier: bool) -> list[Check]:
    """The mass must keep away from the ends of the chart, unless they are walls."""
    coverage = rough.coverage
    shares = safe_divide(jnp.abs(rows.q), jnp.abs(rows.q).max(axis=1, keepdims=True))[:, ENDS]
    shares = jnp.where(rows.counts[:, None] & (shares >= _RINGING * error[:, None]), shares, 0.0)
    contained = coverage.edge_check(shares, by_precision(*_AT_EDGE), np.inf, ESCAPES)
    wraps = fourier & contained.holds & ~coverage.edge_check(shares, _WRAPPED, np.inf, ESCAPES).holds
    touched = fourier & coverage.reached & coverage.singular & (shares.max(axis=0) > _AT_SINGULAR_END)
    return [
        contained,
        verify(
            Status.TRUNCATED,
            ~wraps,
            "A tail reaches the end of the range that Spectral covers in float32. Use float64 or FiniteVolume().",
        ),
        verify(
            Status.TRUNCATED,
            ~touched.any(),
            "Mass reaches the singular end at x = {x}, which Spectral cannot treat. Use FiniteVolume().",
            x=coverage.ends[jnp.argmax(touched)],
        ),
    ]


def _sharp_start(rows: Rows, weights: np.ndarray) -> Check:
    """Diffusion smooths a series whose start was not resolved, so its last terms do not show the harm."""
    errors = jnp.where(rows.counts, jnp.abs(rows.other - rows.q) @ weights / jnp.abs(rows.mass), 0.0)
    return verify(
        Status.UNRESOLVED,
        errors.max() < by_precision(*_START_ERROR),
        f"Spectral has not resolved the spreading of the start: with {weights.size} points the L1 error may be "
        "{error} at t = {t}. Use more points, a wider start, or FiniteVolume().",
        error=errors.max(),
        t=rows.ts[jnp.argmax(errors)],
    )


def _firm_exits(rows: Rows) -> Check:
    """An exit rate must stand well above the error of the series, once it matters."""
    uncertainty = jnp.maximum(rows.gain * _noise(rows.terms)[:, None], jnp.abs(rows.other_rate - rows.exit_rate))
    ages = (rows.ts - rows.ts[0])[:, None]
    matters = (rows.exit_rate + uncertainty) * ages > by_precision(*_FEW_EXITS) * rows.mass[:, None]
    faint = rows.counts & (matters & (uncertainty > _EXIT_ERROR * rows.exit_rate)).any(axis=1)
    return verify(
        Status.UNRESOLVED,
        ~faint.any(),
        "At t = {t} the exit rate is too small for Spectral to resolve. This does not affect the pdf. "
        "Use FiniteVolume().",
        t=rows.ts[jnp.argmax(faint)],
    )


def _noise(terms: Float[Array, "times terms parts"]) -> Float[Array, " times"]:
    """The size of the last terms of each row's series, which is that of its error."""
    size = frozen(jnp.abs(terms).max(axis=2))
    return size[:, -max(size.shape[1] // _LAST_TERMS, 2) :].max(axis=1)


def _series_error(terms: Float[Array, "times terms parts"]) -> Float[Array, " times"]:
    """The last terms of each row's series, against its largest term."""
    error = _noise(terms) / frozen(jnp.abs(terms).max(axis=(1, 2)))
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _firm_moments(rows: Rows, chart: Chart, basis: bases.Basis, rough: Expected | None, fourier: bool) -> Check:
    """The mean and the variance must not rest on the part of a tail that sinks into the error of the series."""
    x, weights = chart.x(basis.nodes), basis.weights
    stretch = chart.stretch(x)
    open_ends = jnp.zeros(2, bool) if rough is None else rough.coverage.continued
    # Mass that has leaked round the ends of a Fourier series is smooth. But it lies where the survey saw none.
    ceilings = jnp.full_like(rows.q, np.inf) if rough is None else rough.ceilings
    average = jnp.vectorize(lambda p, f: panels.average(x, weights * stretch, p, f, open_ends), signature="(n),(n)->()")

    def trials(
        terms: Float[Array, "terms parts"],
        q: Float[Array, " nodes"],
        other: Float[Array, " nodes"],
        ceiling: Float[Array, " nodes"],
    ) -> Float[Array, "trials 2"]:
        """⟨|x - mode|⟩ and ⟨(x - mode)²⟩ in a row, and in further rows with one source of error changed."""
        mode = x[jnp.argmax(q)]
        series = jnp.stack([q, q, other, jnp.minimum(q, ceiling / weights)])[:, None]
        kept = series >= np.array([1, _RAISED_FLOOR, 1, 1])[:, None, None] * noise_floor(terms, x, q, q * weights)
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
    changed = jnp.abs(cut - whole) > by_precision(*_MOMENT_ERROR) * jnp.minimum(cut, whole)
    doubtful = ~endless & changed.any(axis=0)
    doubtful = (doubtful | (jnp.isinf(whole) & ~endless)).any(axis=1) & rows.counts
    return verify(
        Status.UNRESOLVED,
        ~doubtful.any(),
        "At t = {t} the mean or the variance depends on a tail that is too faint for Spectral to resolve. This does "
        "not affect the pdf. For the moments use FiniteVolume().",
        t=rows.ts[jnp.argmax(doubtful)],
    )
