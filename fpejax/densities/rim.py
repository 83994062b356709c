"""The rim of the density of a run: where its grid ends, or its tail is too faint to be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import is_known
from fpejax._jax.types import Flag, by_precision
from fpejax.densities.integrable import Samples
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import Check, Status, enforce, verify
from fpejax.numerics.layout import running_sum

_NODES_FOR_ONE = 200  # one node in so many, at each end, makes the rim. Across it p falls by about e²
_LEAST_NODES = 4  # so that it reaches past the two atoms in the gap at a singular end
_FAINT = 1e-9, 1e-6  # of the mass, in float64 and float32. A rim that holds more lies at a wall, and is not cut off
_MOST_SHARE = 1e-3  # of an average, from the rim. About a tenth as much is then missed
_FAINTEST = 1e-20, 1e-10  # a tail mass below which the steps in time, which control only the bulk, err by much
_LEVELS = np.array([0.5, 0.75, 1.0])  # powers of that mass, at which the power of a tail is read
_STRAIGHT = 0.05  # the relative change of that power, up to which `Samples.average` rightly continues the tail


@stage
def rim_shares(samples: Samples, values: Array) -> Array:
    """The share of each average of `values` that comes from the rim, for an array of densities."""
    shares = _share
    for _ in samples.x.shape[:-1]:
        shares = jax.vmap(shares)
    return shares(samples, values)


def unless_cut(average: Array, shares: Array) -> Array:
    """The averages, with a warning if any rests on the rim; or while they are traced, with NaN in place of those."""
    enforce([_is_within(shares)])
    return average if is_known(shares) else jnp.where(shares > _MOST_SHARE, jnp.nan, average)


@light_stage
def _is_within(shares: Array) -> Check:
    message = (
        "The average of f(x) rests on a tail beyond the grid, or too faint for it: a share {share} of it comes from "
        "the rim. If the model is at rest, use stationary, whose grid holds every tail. Otherwise use "
        "Moments() where it is exact, or a bounded f."
    )
    largest = xp.max(xp.nan_to_num(shares), initial=0.0)
    return verify(Status.TRUNCATED, largest <= _MOST_SHARE, message, share=largest)


def _share(samples: Samples, values: Array) -> Array:
    probability = samples.weights * samples.p
    probability /= probability.sum()
    left = _rim(samples.x[::-1], samples.p[::-1], probability[::-1], samples.open_ends[0])[::-1]
    rim = left | _rim(samples.x, samples.p, probability, samples.open_ends[1])
    sizes = jnp.abs(values)
    share = safe_divide(jnp.tensordot(rim * probability, sizes, 1), jnp.tensordot(probability, sizes, 1))
    # The chance of an event that far out is as good as zero, which is what it then comes to.
    is_rare_event = jnp.tensordot(probability, 1.0 * (sizes == 0), 1) > 0.5
    return jnp.where(is_rare_event, 0.0, share)


def _rim(
    x: Float[Array, " nodes"], p: Float[Array, " nodes"], probability: Float[Array, " nodes"], is_open: Flag
) -> Bool[Array, " nodes"]:
    """The rim at the end of the nodes, or none if that end is a wall or a power law."""
    index, usable = jnp.arange(x.size), probability != 0
    last, peak = jnp.max(jnp.where(usable, index, 0)), jnp.argmax(probability)
    outer = index > last - max(x.size // _NODES_FOR_ONE, _LEAST_NODES)
    beyond, faintest = running_sum(probability, reverse=True), by_precision(*_FAINTEST)
    rim = (outer & (jnp.sum(outer * probability) < by_precision(*_FAINT))) | (beyond < faintest)

    places = jnp.sum(beyond > faintest ** _LEVELS[:, None], axis=1) - 1
    near, far = jnp.diff(safe_log(p[places])) / jnp.diff(safe_log(jnp.abs(x[places] - x[peak])))
    return rim & ~(is_open & (jnp.abs(far / near - 1) < _STRAIGHT))
