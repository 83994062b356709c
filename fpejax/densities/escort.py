"""The escort density p^q / ∫p^q dx, and the divergence ⟨ln p - ln r⟩ between two densities.

Both need the logarithm of a density in the gap at a singular end, where only its power law is known.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.base import Density, each
from fpejax.densities.tails import Atoms, Tails
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_log
from fpejax.numerics.checks import Check, guarded, require
from fpejax.numerics.mesh import INWARD
from fpejax.numerics.panels import Panels

_MOST_LEAK = 1e-3  # of the mass, in the last e-fold of distance that the quadrature reaches
_LARGEST_ATOM = 0.25  # of the mass; a peak with more on one node is narrower than the nodes are apart


class Escort(Density):
    """exp(q·ln p - log_norm), on the panels of p."""

    base: Density
    q: Array
    log_norm: Array

    @classmethod
    def of(cls, base: Density, q: Array) -> "Escort":
        atoms, logs = cls(base, q, jnp.zeros_like(q)).logarithms()
        return cls(base, q, jax.nn.logsumexp(logs + safe_log(atoms.weights)))

    def logarithms(self) -> tuple[Atoms, Array]:
        """The atoms, and the logarithm of the density at their anchors."""
        atoms = self._atoms()
        return atoms, jnp.where(atoms.weights > 0, jax.vmap(self._logpdf)(atoms.anchors), -jnp.inf)

    def flaws(self) -> tuple[Array, Array]:
        """Whether the integral diverges or runs on past the panels, and whether the peak slips between their nodes."""
        (atoms, logs), tails = self.logarithms(), self._tails()
        x, masses, known = atoms.x, atoms.weights * jnp.exp(logs), atoms.weights > 0
        outer = jnp.stack([jnp.argmax(known), x.size - 1 - jnp.argmax(known[::-1])])
        leaks = jnp.exp(logs[outer]) * jnp.abs(x[outer] - x[jnp.argmax(masses)]) > _MOST_LEAK
        diverges = self._panels().open_ends & leaks | (tails is not None and (tails.gaps > 0) & (tails.powers <= 0))
        return diverges.any(), (self.q > 1) & (jnp.where(x == atoms.anchors, masses, 0.0).max() > _LARGEST_ATOM)

    def _logpdf(self, x: Array) -> Array:
        logs = self.base._logpdf(x)
        return jnp.where(jnp.isinf(logs), frozen(logs), self.q * jnp.where(jnp.isinf(logs), 0.0, logs) - self.log_norm)

    def _panels(self) -> Panels:
        return self.base._panels()

    def _rule(self) -> tuple[Array, Array]:
        return self.base._inner_rule()

    def _tails(self) -> Tails | None:
        tails = self.base._tails()
        if tails is None:
            return None
        return tails._replace(powers=jnp.where(tails.gaps > 0, self.q * tails.powers + (1 - self.q), 1.0))


@guarded
@stage
def escorts(inputs: tuple[Density, Array]) -> tuple[Density, list[Check]]:
    """The escort of each of an array of densities."""
    density, q = inputs
    result, (diverges, narrow) = each(lambda one: one._escort(q), density)
    return result, [
        require((q > 0) & (q < jnp.inf), "q must be positive and finite; got {q}.", q=q),
        require(
            ~jnp.any(diverges),
            "At q = {q} the integral of p**q diverges, or rests on tails further out than this density is known. "
            "Use a q nearer to 1.",
            q=q,
        ),
        require(~jnp.any(narrow), "At q = {q} the peak of p**q is too narrow to be resolved. Use a smaller q.", q=q),
    ]


@stage
def divergences(first: Density, second: Density) -> Array:
    """⟨ln p - ln r⟩ under p, for two arrays of densities whose shapes broadcast."""
    shape = np.broadcast_shapes(first.batch_shape, second.batch_shape)

    def spread(density: Density) -> Density:
        rank = len(density.batch_shape)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), density)

    return each(_with_points, spread(first), spread(second))


def _with_points(first: Density, second: Density) -> Array:
    (p, p_is_point, p_at), (r, r_is_point, r_at) = first._split_point(), second._split_point()
    singular = jnp.where(p_is_point & r_is_point & (p_at == r_at), 0.0, jnp.inf) + frozen(0 * (p_at + r_at))
    one = jnp.ones(())
    return jnp.where(p_is_point | r_is_point, singular, _divergence(Escort.of(p, one), Escort.of(r, one)))


def _divergence(p: Escort, r: Escort) -> Array:
    (atoms, log_p), own, other = p.logarithms(), p._tails(), r._tails()
    x, change = atoms.x, atoms.fall(own)
    if own is not None and other is not None:
        # Towards an end that both share, the ratio of the two is a power of the distance.
        apart = (own.edges - INWARD * own.gaps) - (other.edges - INWARD * other.gaps)
        shared = (other.gaps > 0) & (jnp.abs(apart) <= jnp.maximum(own.gaps, other.gaps) / 2)
        on_left = jnp.arange(x.size) < x.size // 2
        x = jnp.where(jnp.where(on_left, shared[0], shared[1]), atoms.anchors, x)
        excess = own.powers - jnp.where(shared, other.powers, 1.0)
        change = jnp.where(on_left, excess[0], excess[1]) * jnp.asarray(atoms.depths)
    density = jnp.exp(log_p)
    masses = frozen(atoms.weights * density)
    log_r = jax.vmap(r._logpdf)(jnp.where(masses > 0, x, frozen(x[jnp.argmax(masses)])))
    counts = (masses > 0) & ~jnp.isinf(log_r)
    ratio = jnp.where(counts, log_p - log_r - change, 0.0)
    total = panels.average(atoms.x, atoms.weights, density, ratio, p._panels().open_ends)
    # A grid ends somewhere, and a series sinks into its own error, though the true density goes on.
    uncovered = jnp.sum(jnp.where(log_r == -jnp.inf, masses, 0.0)) > by_precision(1e-6, 1e-4)
    return jnp.where(uncovered, jnp.inf, total - frozen(jnp.minimum(total, 0.0)))
