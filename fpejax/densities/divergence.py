"""The divergence ⟨ln p - ln r⟩ between two densities.

In the gap at a singular end only their power laws are known, and those give the logarithms there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.densities.escort import Power
from fpejax.densities.integrable import Integrable
from fpejax.densities.rows import each
from fpejax.numerics import panels
from fpejax.numerics.mesh import INWARD

# A grid ends somewhere, and a series sinks into its own error, though the true density goes on.
_MOST_UNCOVERED = (1e-6, 1e-4)  # of p, where r is zero, in float64 and float32


@stage
def divergences(first: Integrable, second: Integrable) -> Array:
    """⟨ln p - ln r⟩ under p, for two arrays of densities whose shapes broadcast."""
    shape = np.broadcast_shapes(first.batch_shape, second.batch_shape)

    def spread(density: Integrable) -> Integrable:
        rank = len(density.batch_shape)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), density)

    return each(_with_points, spread(first), spread(second))


def _with_points(first: Integrable, second: Integrable) -> Scalar:
    (p, p_is_point, p_at), (r, r_is_point, r_at) = first._split_point(), second._split_point()
    singular = jnp.where(p_is_point & r_is_point & (p_at == r_at), 0.0, jnp.inf) + frozen(0 * (p_at + r_at))
    one = jnp.ones(())
    return jnp.where(p_is_point | r_is_point, singular, _divergence(Power.of(p, one), Power.of(r, one)))


def _divergence(p: Power, r: Power) -> Scalar:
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
    uncovered = jnp.sum(jnp.where(log_r == -jnp.inf, masses, 0.0)) > by_precision(*_MOST_UNCOVERED)
    return jnp.where(uncovered, jnp.inf, total - frozen(jnp.minimum(total, 0.0)))
