"""The stationary density on a ring, which may carry a current.

p(x) ∝ exp(Φ(x)) / Q(x) · ∫ₓ^(x+L) exp(-Φ(y)) dy,    Φ′ = 2A/Q
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from fpejax.densities.base import Density
from fpejax.densities.family import Terms, rise
from fpejax.densities.grid import wrap
from fpejax.numerics import panels
from fpejax.numerics.arrays import Array
from fpejax.numerics.panels import Panels

_PANELS = 256


class RingDensity(Density):
    """`potential` is Φ at the edges, and `ahead` the logarithm of the integral from each edge round the ring."""

    terms: Terms
    theta: Array
    edges: Array
    potential: Array
    ahead: Array
    log_norm: Array

    def __init__(self, terms: Terms, theta: Array, lo: Array, hi: Array) -> None:
        self.terms, self.theta = terms, theta
        self.edges = edges = lo + (hi - lo) * np.linspace(0, 1, _PANELS + 1)
        self.potential = jnp.append(0.0, jnp.cumsum(_climb(terms, theta, edges[:-1], edges[1:])))
        parts = jax.vmap(lambda a, b: _log_integral(terms, theta, a, b))(edges[:-1], edges[1:])
        parts += jnp.log(edges[1] - edges[0]) - self.potential[:-1]
        # Sums of positive terms only, so a strong tilt cannot cancel.
        to_end, from_start = (lax.cumlogsumexp(parts, reverse=True), lax.cumlogsumexp(parts) - self.potential[-1])
        self.ahead = jnp.concatenate([to_end[:1], jnp.logaddexp(to_end[1:], from_start[:-1]), from_start[-1:]])
        x, w = panels.rule(edges[:-1], edges[1:], edges[:-1])
        shape = jnp.vectorize(lambda x: _log_shape(terms, theta, edges, self.potential, self.ahead, x))
        self.log_norm = logsumexp(shape(x), b=w)

    def _logpdf(self, x: Array) -> Array:
        x = wrap(x, self.edges[0], self.edges[-1])
        return _log_shape(self.terms, self.theta, self.edges, self.potential, self.ahead, x) - self.log_norm

    def _panels(self) -> Panels:
        return panels.plain(self.edges, jnp.zeros(2, bool), panels.ORDER)

    def _steepest(self) -> Array:
        """The largest change of Φ across one panel."""
        return jnp.max(jnp.abs(jnp.diff(self.potential)))


def _climb(terms: Terms, theta: Array, a: Array, b: Array) -> Array:
    """Φ(b) - Φ(a). The Itô drift adds φQ′/4 to F + I, which integrates to a logarithm."""
    return rise(terms, a, b, a, order=6) @ theta + terms.phi / 2 * jnp.log(terms.diffusion(b) / terms.diffusion(a))


def _log_integral(terms: Terms, theta: Array, a: Array, b: Array) -> Array:
    """ln of the mean of exp(Φ(a) - Φ(y)) over a < y < b."""
    s, w = panels.gauss(panels.ORDER)
    return logsumexp(-_climb(terms, theta, a, a + (b - a) * s), b=w)


def _log_shape(terms: Terms, theta: Array, edges: Array, potential: Array, ahead: Array, x: Array) -> Array:
    i, turn = panels.locate(edges, x), potential[-1]
    # Start from the edge on the side that makes the remaining piece add, not subtract.
    edge = jnp.where(turn > 0, i + 1, i)
    whole = potential[edge] + ahead[edge] + _climb(terms, theta, edges[edge], x)
    piece = _log_integral(terms, theta, x, edges[edge]) + jnp.where(turn > 0, 0.0, -turn)
    weight = (edges[edge] - x) * jnp.where(
        turn > 0, -jnp.expm1(-jnp.where(turn > 0, turn, 0.0)), jnp.expm1(jnp.where(turn > 0, 0.0, turn))
    )
    top = lax.stop_gradient(jnp.maximum(whole, piece))
    return top + jnp.log(jnp.exp(whole - top) + weight * jnp.exp(piece - top)) - jnp.log(terms.diffusion(x))
