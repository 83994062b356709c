"""What a model does in time during the wait of one transition: its jumps, and its integrals over them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps
from fpejax.models.base import Model, is_constant, signals_of
from fpejax.numerics.bases import gauss
from fpejax.numerics.panels import search
from fpejax.signals import schedule
from fpejax.stepping.problem import Transition
from fpejax.stepping.timeline import Times

AT_AN_OBSERVATION = 1e-5  # of the wait. A jump so near to an observation is on it, and belongs to the step after it
_TIMES, _PIECES = 8, 7  # that stand for a wait in laying a patch: some anywhere, and one after each of the first jumps
_ROUNDINGS = 4  # of the time, by which a switch may lie elsewhere than it was found
_GAUSS_POINTS = 2  # in each piece of a wait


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

    def shares_of(self, steps: Transition, most: int) -> Float[Array, "*steps cuts"]:
        """The shares of each wait at which its first jumps come, and 1 for those that it does not have."""
        index = self.first_from(steps, 0.0)[..., None] + np.arange(min(self.times.size - 1, most))
        t0, wait, times = steps.t0[..., None], steps.wait[..., None], self.times.at[index].get(mode="clip")
        inside = times < t0 + wait
        return jnp.where(inside, (jnp.where(inside, times, t0) - t0) / wait, 1.0)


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


def integrals(
    model: Model, steps: Transition, marks: Float[Array, " marks"] | None = None
) -> tuple[Float[Array, "*steps"], Float[Array, "*steps"]]:
    """∫A dt and ∫Q dt at x0, in pieces between the first jumps and the `marks`, which are shares from 0 to 1."""
    if is_constant(model):
        return model.drift(steps.x0, steps.t0) * steps.wait, model.diffusion(steps.x0, steps.t0) * steps.wait
    marks = jnp.arange(2.0) if marks is None else marks
    cuts = Jumps.of(model).shares_of(steps, max(_PIECES, marks.size))
    edges = jnp.sort(jnp.concatenate([jnp.broadcast_to(marks, (*steps.wait.shape, marks.size)), cuts], axis=-1))
    x0, t0, wait = (part[..., None, None] for part in (steps.x0, steps.t0, steps.wait))
    (shares, weights), lengths = gauss(_GAUSS_POINTS), jnp.diff(edges)[..., None]
    times, spans = t0 + wait * (edges[..., :-1, None] + lengths * shares), wait * lengths * weights
    shift, variance = (jnp.sum(rate(x0, times) * spans, axis=(-2, -1)) for rate in (model.drift, model.diffusion))
    return shift, variance
