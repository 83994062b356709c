"""What a model does in time during the wait of one transition: its jumps, and how fast it changes between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, eps
from fpejax.models.base import Model, is_constant, signals_of
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.panels import search
from fpejax.signals import schedule
from fpejax.stepping.problem import Transition
from fpejax.stepping.timeline import Times

AT_AN_OBSERVATION = 1e-5  # of the wait. A jump so near to an observation is on it, and belongs to the step after it
_TIMES, _PIECES = 8, 7  # that stand for a wait in laying a patch: some anywhere, and one after each of the first jumps
_LOOKS = 256  # at the model within a wait, to find how fast it changes
_ROUNDINGS = 4  # of the time, by which a switch may lie elsewhere than it was found
_RADIANS = 7.0  # of a sine, that the usual number of steps can follow


def just_short_of(t: Array, steps: Transition) -> Array:
    """A time at which a function has not yet made its jump at t, however the compiler rounds it."""
    return t - frozen(_ROUNDINGS * eps() * (jnp.abs(steps.t0) + steps.wait))


def uneven(count: int) -> Float[np.ndarray, " count"]:
    """Shares of a wait that are in step with no period."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1


class Jumps(NamedTuple):
    """All the jumps of a model. They are sorted once, so that a step finds its own by bisection."""

    times: Float[Array, " jumps+1"]  # the last is infinite

    @classmethod
    def of(cls, model: Model) -> "Jumps":
        times = jnp.append(schedule(signals_of(model))[0], jnp.inf)
        return cls(times[jnp.argsort(frozen(times))])

    def first_from(self, steps: Transition, share: float) -> Int[Array, "*steps"]:
        """The index of the first jump at that share of the wait, or later."""
        return search(self.times, steps.t0 + share * steps.wait)


def standing_for(model: Model, jumps: Jumps, step: Transition) -> Times:
    """Times that stand for the wait."""
    if is_constant(model):
        return step.t0[None] + step.wait / 2
    times = step.t0 + step.wait * uneven(_TIMES)
    if (count := min(jumps.times.size - 1, _PIECES)) == 0:
        return times
    following = jumps.times.at[jumps.first_from(step, AT_AN_OBSERVATION) + np.arange(count + 1)].get(mode="clip")
    edges = jnp.append(step.t0, jnp.minimum(following, step.t0 + step.wait))
    return jnp.append(times, jnp.where(jnp.diff(edges) > 0, (edges[:-1] + edges[1:]) / 2, times[: count + 1]))


def pace_of(model: Model, step: Transition) -> Scalar:
    """How many times the usual number of steps the model calls for, by its steepest slope against its range.

    A change of less than the noise needs fewer, since the error of a step is of fourth order.
    """
    if is_constant(model):
        return jnp.ones(())
    x, times = jnp.stack([step.x0, step.x1])[:, None], step.t0 + step.wait * uneven(_LOOKS)

    def sample(times: Times) -> Array:
        return jnp.stack([model.drift(x, times), model.diffusion(x, times)]) * step.wait

    values, slopes = jax.jvp(sample, (times,), (jnp.full_like(times, step.wait),))
    variance, ranges = values[1].mean(axis=-1), jnp.ptp(values, axis=-1)
    sizes = jnp.minimum(ranges / jnp.stack([jnp.sqrt(variance), variance]), 1)
    radians = safe_divide(2 * jnp.abs(slopes).max(axis=-1), ranges) * sizes ** (1 / 4)
    return jnp.ceil(jnp.maximum(jnp.nan_to_num(radians).max() / _RADIANS, 1))
