"""ln p(x1, t0 + Δ | x0, t0) across a gap in a record, from one matrix exponential.

A few long steps are not worth the compiling of the meshes in `transitions`. Where a constant model is smooth, and no
wall is in reach, differences of eighth order on even nodes give its generator as a small matrix. The same on nodes that
lie further apart, and so reach further, shows the error of both the spacing and the reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, Scalar
from fpejax.inference.endings import walls_at
from fpejax.models.base import Model
from fpejax.models.domains import Interval
from fpejax.numerics import portable
from fpejax.numerics.mesh import INWARD
from fpejax.planning.texture import Texture
from fpejax.stepping.problem import Transition

_NODES = 96
_WIDER = 1.3  # the second spacing, which errs 1.3⁸ = 8 times as much
_FIRST_DERIVATIVE = (0, 4 / 5, -1 / 5, 4 / 105, -1 / 280)  # the weights of central differences, from the middle out
_SECOND_DERIVATIVE = (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560)
_SQUARINGS = 20  # which keep the first short step stable for a gap of a thousand times of relaxation
_LADDER = -7.0, 4.0, 256  # ln of the least and the greatest reach that is tried, in deviations; and how many are
_UPHILL = 20.0  # -ln of the chance of coming as far as the nodes reach
_DEVIATIONS = 12  # that a density spans, to tell what share of its peak it has at x1


def across_gap(model: Model, domain: Interval, step: Transition) -> tuple[Scalar, Scalar]:
    """ln p and its error. Neither need be finite."""
    lo, hi = _reach(*frozen((model, step)))
    walls = walls_at(domain, step.t0)
    spacings = (hi - lo) / (_NODES - 1) * jnp.array([1, _WIDER])

    def on_nodes(h: Scalar) -> tuple[Scalar, Scalar]:
        source = jnp.round((frozen(step.x0) - (lo + hi) / 2) / h + (_NODES - 1) / 2).astype(int)
        x = step.x0 + h * (jnp.arange(_NODES) - source)
        shift, variance = frozen(_sample(model, step, x))
        alive = (x > walls[0]) & (x < walls[1]) & (variance > 0) & jnp.isfinite(shift + variance)
        shift, variance = (jnp.where(alive, part, 0.0) for part in _sample(model, step, jnp.where(alive, x, step.x0)))
        generator = _banded(_FIRST_DERIVATIVE, -1).T * shift / h + _banded(_SECOND_DERIVATIVE, 1) * variance / 2 / h / h
        masses = _exponential(generator)[:, source] * alive
        return jnp.sum(masses * jnp.sinc((step.x1 - x) / h)), jnp.abs(1 - masses.sum())

    masses, leaks = jax.vmap(on_nodes)(spacings)
    logs = jnp.log(masses / spacings)
    sharpness = Texture.of(model, jax.tree.map(jnp.atleast_1d, step)).sharpest(lo, hi)[0]
    error = jnp.abs(logs[0] - logs[1]) + leaks[0] / masses[0] * _DEVIATIONS / _NODES
    return logs[0], frozen(jnp.where(sharpness * spacings[1] < 1, error, jnp.inf))


def _sample(model: Model, step: Transition, x: Array) -> tuple[Array, Array]:
    return model.drift(x, step.t0) * step.wait, model.diffusion(x, step.t0) * step.wait


def _reach(model: Model, step: Transition) -> Pair:
    """How far paths go beyond the two points: until the potential has risen, or the noise cannot carry them."""
    points, outward = jnp.sort(jnp.stack([step.x0, step.x1]))[:, None], -INWARD[:, None]
    distances = jnp.sqrt(_sample(model, step, points)[1]) * portable.exp(np.linspace(*_LADDER))
    x, widths = points + outward * distances, jnp.diff(distances, prepend=0)
    shift, variance = _sample(model, step, x)
    potential = jnp.cumsum(-2 * outward * shift / variance * widths, axis=1)
    carried = lax.cummax(jnp.maximum(outward * shift / jnp.sqrt(variance), 0), axis=1)
    unaided = jnp.maximum(jnp.cumsum(widths / jnp.sqrt(variance), axis=1) - carried, 0)
    within = jnp.maximum(potential - lax.cummin(potential, axis=1), unaided**2 / 2) < _UPHILL
    return jnp.take_along_axis(x, jnp.argmin(within.at[:, -1].set(False), axis=1)[:, None], axis=1)[:, 0]


def _banded(weights: tuple[float, ...], parity: int) -> Float[np.ndarray, "nodes nodes"]:
    above = sum(weight * np.eye(_NODES, k=k) for k, weight in enumerate(weights[1:], 1))
    return weights[0] * np.eye(_NODES) + above + parity * np.transpose(above)


def _exponential(generator: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """By squaring a short step. It is held as its difference from 1, which keeps its digits."""
    short = generator / 2**_SQUARINGS
    change = lax.scan(lambda f, _: (2 * f + f @ f, None), short + short @ short / 2, length=_SQUARINGS)[0]
    return jnp.eye(_NODES) + change
