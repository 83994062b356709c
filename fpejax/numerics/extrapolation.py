"""A sixth-order step for stiff ordinary differential equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar

ORDER = 6


def _weights(counts: np.ndarray) -> np.ndarray:
    """Those that take results with these numbers of substeps to infinitely many."""
    return np.array([np.prod([n / (n - m) for m in counts if m != n]) for n in counts])


def extrapolated_step(
    rate: Callable[[Scalar, Array], Array], jacobian: Float[Array, "n n"], t: Scalar, y: Float[Array, " n"], h: Scalar
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The change of y over a step h of dy/dt = rate(t, y), and an estimate of its error.

    Linearly implicit Euler with 1 to 6 substeps, extrapolated. Its order holds with any matrix for
    `jacobian`, which therefore needs no derivative.
    """

    def euler(count: ArrayLike) -> Array:
        dt = h / count
        damping = jnp.linalg.inv(jnp.eye(y.size) - frozen(dt * jacobian))

        def substep(change: Array, i: Array) -> tuple[Array, None]:
            active = i < count
            slope = rate(t + jnp.where(active, i + 0.5, 0.0) * dt, y + jnp.where(active, change, 0.0))
            return change + jnp.where(active, dt, 0.0) * (damping @ slope), None

        return lax.scan(substep, jnp.zeros_like(y), jnp.arange(ORDER))[0]

    counts = np.arange(1, ORDER + 1)
    changes, best = jax.vmap(euler)(counts), _weights(counts)
    return best @ changes, (best - np.append(0.0, _weights(counts[1:]))) @ changes
