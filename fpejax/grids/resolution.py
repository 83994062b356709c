"""How far a run of the spectral method can be trusted, from the last terms of its series and from its ends."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax.densities.series import Chart, noise_floor
from fpejax.grids.placing import Scale
from fpejax.grids.survey import Survey
from fpejax.numerics import bases, panels
from fpejax.numerics.arrays import by_precision, frozen, safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS


class Rows(NamedTuple):
    """A run, with a row for each time."""

    ts: Array
    terms: Array
    q: Array  # the series at the nodes
    mass: Array
    exit_rate: Array
    gain: Array  # by which an error in q grows in the exit rate
    counts: Array  # whether the row is neither a point nor below the floor of the mass
    from_point: Array


def judge(
    rows: Rows, chart: Chart, basis: bases.Basis, seen: Survey | None, reached: Array, fourier: bool
) -> list[Check]:
    """The checks of a run. On a ring nothing was `seen`."""
    faded = jnp.where(rows.from_point, _faded_error(rows.terms, chart, seen and seen.scale, fourier), 0.0)
    error = jnp.where(rows.counts, jnp.fmax(_series_error(rows.terms), faded), 0.0)
    resolved = verify(
        Status.UNRESOLVED,
        error.max() <= by_precision(1e-5, 1e-3),
        f"Spectral has not resolved the density: with {basis.nodes.size} points its series falls only to {{error}} at "
        "t = {t}. Use more points or, for a sharp start or a model that is not smooth, FiniteVolume().",
        error=error.max(),
        t=rows.ts[jnp.argmax(error)],
    )
    x, open_ends = chart.x(basis.nodes), jnp.zeros(2, bool) if seen is None else seen.open_ends
    doubts = [_firm_moments(rows, x, chart.stretch(x), basis.weights, open_ends), _firm_exits(rows)]
    if seen is not None:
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
    return [resolved, *(dataclasses.replace(doubt, holds=doubt.holds | ~resolved.holds) for doubt in doubts)]


def _firm_exits(rows: Rows) -> Check:
    """An exit rate must stand well above the error of the series, once it would take e^-21 of the survivors."""
    blur, ages = rows.gain * _noise(rows.terms)[:, None], (rows.ts - rows.ts[0])[:, None]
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


def fading(terms: int) -> Array:
    """The factors on the terms of a start from a point."""
    return jnp.exp(-36 * jnp.linspace(0, 1, terms) ** 12)


def _faded_error(terms: Array, chart: Chart, scale: Scale | None, fourier: bool) -> Array:
    """What each row still lacks of the terms that a start from a point was faded by.

    The series cannot show that by its last terms, which the fading has removed too.
    """
    size, fade = frozen(jnp.abs(terms).max(axis=2)), fading(terms.shape[1])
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


def _firm_moments(rows: Rows, x: Array, stretch: Array, weights: np.ndarray, open_ends: Array) -> Check:
    """The mean and the variance must not rest on the part of a tail that sinks into the error of the series."""
    average = jnp.vectorize(lambda p, f: panels.average(x, weights * stretch, p, f, open_ends), signature="(n),(n)->()")

    def trials(terms: Array, q: Array) -> Array:
        """⟨|x - mode|⟩ and ⟨(x - mode)²⟩ in a row, and in a second row without the faintest part of the tails."""
        kept = q >= np.array([1, 20])[:, None, None] * noise_floor(terms, x, q, q * weights)
        distance = jnp.abs(x - x[jnp.argmax(q)])
        return average(jnp.where(kept, q / stretch, 0.0), jnp.stack([distance, distance**2]))

    whole, cut = jax.vmap(trials, out_axes=1)(rows.terms, rows.q)
    # A tail that is still spreading can look like a divergent one, so a moment must be infinite from the start.
    endless = jnp.isinf(whole) & jnp.isinf(whole[0]) & ~rows.from_point
    doubtful = ~endless & (jnp.abs(cut - whole) > by_precision(3e-3, 3e-2) * jnp.minimum(cut, whole))
    doubtful = (doubtful | (jnp.isinf(whole) & ~endless)).any(axis=1) & rows.counts
    return verify(
        Status.UNRESOLVED,
        ~doubtful.any(),
        "At t = {t} the mean or the variance depends on a tail that is too faint for Spectral to resolve. This does "
        "not affect the pdf. For the moments use FiniteVolume().",
        t=rows.ts[jnp.argmax(doubtful)],
    )
