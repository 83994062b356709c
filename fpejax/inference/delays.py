"""Trials whose start varies, with the density f: the rate of exit at the time t is then ∫f(τ) g(t - τ) dτ.

Each trial has its own panels, which end at quantiles of f and at knots of g, and so resolve both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.base import Density
from fpejax.inference.exit_curves import RUNNING, Columns, Curves, PerWait, Terms
from fpejax.numerics.arrays import safe_log
from fpejax.numerics.bases import gauss

_SCORES = np.array([-1, -0.85, -0.7, -0.55, -0.4, -0.25, -0.1])  # normal scores of the quantiles, in units of:
_FURTHEST_SCORE = 7.0, 5.0  # in float64 and float32, where 1 - level is still far from rounding
_KNOTS = 16  # of g, that end panels
_HALVINGS = 6  # of the panel that ends at a trial's longest wait, up to which an early g rises steeply
_GAUSS_POINTS = 5  # in a panel. Three of them give a rougher sum, and so the error
_ROUGHER = 30  # that sum errs by at least so many times as much, wherever the error is small enough to pass
_BLOCK = 128  # trials at a time, which bounds the memory. Their number is padded to a multiple of it


def quantiles(start: Density) -> Float[Array, " edges"]:
    """Edges of panels, from the earliest start to the latest. The ends of a uniform density move them."""
    return start._quantile(ndtr(by_precision(*_FURTHEST_SCORE) * np.append(_SCORES, -_SCORES[::-1])))


def delayed_terms(
    curves: Curves, start: Density, edges: Float[Array, " edges"], times: PerWait, columns: Columns
) -> Terms:
    """The terms of trials that ended at `times`, with `edges` from `quantiles`."""
    # The last knot is left out. It lies on an edge of the latest trial, and would cancel the derivative of that edge.
    picked = np.linspace(0, curves.knots.size - 1, _KNOTS, endpoint=False).round().astype(int)
    knots = frozen(curves.unit * jnp.append(0.0, curves.knots[picked]))
    shares, weights = gauss(_GAUSS_POINTS)

    def one(time: Array, column: Array) -> Terms:
        closing_in = frozen(jnp.maximum(time - edges[0], 0)) * (1 - 0.5 ** np.arange(1, _HALVINGS + 1))
        waits = jnp.concatenate([time - edges, knots, closing_in])
        waits = waits[jnp.argsort(frozen(waits))]
        widths = jnp.diff(waits)[:, None]
        waits = (waits[:-1, None] + widths * shares).ravel()
        begun = waits > 0
        terms = curves.at(jnp.where(begun, waits, curves.unit), jnp.full(waits.size, column))
        logs = jnp.where(begun, terms.logs, jnp.where(column == RUNNING, 0.0, -jnp.inf))
        logs += jax.vmap(start._logpdf)(time - waits)
        # A panel of no width adds nothing, but its derivative does, so the weights stay out of the logarithm.
        top = frozen(jnp.max(logs + safe_log(widths * weights).ravel()))
        possible = top > -jnp.inf
        parts = jnp.exp(jnp.where(possible, logs - top, 0.0)).reshape(-1, _GAUSS_POINTS) * widths
        total = jnp.sum(parts * weights)
        odds = frozen(parts * weights / total).ravel()
        errors, biases = (jnp.sum(odds * part, where=begun & (odds > 0)) for part in terms[1:])
        errors += jnp.abs(jnp.sum(parts * (weights - _rough_weights()), axis=1)).sum() / total / _ROUGHER
        return Terms(top + jnp.log(total), *frozen((possible * errors, possible * biases)))

    blocks = times.reshape(-1, _BLOCK), columns.reshape(-1, _BLOCK)
    terms = lax.map(jax.checkpoint(lambda block: jax.vmap(one)(*block)), blocks)
    return Terms(*(part.ravel() for part in terms))


def _rough_weights() -> Float[np.ndarray, " points"]:
    """The rule of third degree on the outer two Gauss points and the middle one."""
    outer = 1 / 24 / (gauss(_GAUSS_POINTS)[0][0] - 0.5) ** 2
    return np.array([outer, 0, 1 - 2 * outer, 0, outer])
