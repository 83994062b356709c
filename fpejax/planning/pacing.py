"""Sharing out the time steps of one transition, so that they crowd where the model does something.

Time is the share s of the wait. The effort counts sets of the usual number of steps. It grows at least as fast as s,
and faster where the model changes quickly, or where its drift or its noise is far from its mean, as in a kick.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.types import Scalar
from fpejax.models.base import Model, is_constant
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import running_sum
from fpejax.numerics.panels import locate
from fpejax.planning.waits import Jumps, uneven
from fpejax.stepping.problem import Transition

_LOOKS = 1024  # at the model within a wait. A second round of as many closes in on what the first has seen
_MOST_JUMPS = 256  # within a wait, between each two of which there is sure to be a look
_MARKS = 128  # parts of equal effort, within each of which the steps are even
_SAMPLES = 32  # times in the rule for a mean over the wait
_RADIANS = 7.0  # of a sine, that the usual number of steps can follow
_E_FOLDS = 4.0  # of a mode of the density, that they can follow
_WAVENUMBERS = 2.0, 8.0  # per deviation, of the modes that count: near the peak, and at most in a tail
_MOST_FOR_KICKS = 32.0  # of the effort. A kick that asks for more is beyond the cells of a patch too

_PerSpan: TypeAlias = Float[Array, " spans"]
_Edges: TypeAlias = Float[Array, " spans+1"]


class Pacing(NamedTuple):
    pace: Scalar  # how many times the usual number of steps it needs
    marks: Float[Array, " marks"]  # the shares of the wait that part it into equal efforts
    dispersion: Scalar  # the error in ln p that a kick leaves after extrapolation, over (cell / deviation)⁴

    def share_at(self, progress: Scalar) -> Scalar:
        """The share of the wait by which that share of the steps is done."""
        place = progress * (self.marks.size - 1)
        i = jnp.minimum(place.astype(jnp.int32), self.marks.size - 2)
        return self.marks[i + 1] - (i + 1 - place) * (self.marks[i + 1] - self.marks[i])


class Rule(NamedTuple):
    """For a rough mean over the wait. The times are in order, and the weights sum to one."""

    times: Float[Array, " times"]
    weights: Float[Array, " times"]

    def mean(self, values: Float[Array, "times ..."]) -> Array:
        return jnp.sum(self.weights * values.T, axis=-1).T


def pacing_of(model: Model, jumps: Jumps, step: Transition) -> tuple[Pacing, Rule]:
    if is_constant(model):
        return Pacing(jnp.ones(()), jnp.arange(2.0), jnp.zeros(())), Rule(step.t0[None] + step.wait / 2, jnp.ones(1))
    cuts, looks = jumps.shares_of(step, _MOST_JUMPS), np.concatenate([[0], _jittered(_LOOKS - 1), [1]])

    def look(shares: Array, _: None) -> tuple[Array, tuple[_Edges, _Edges, Scalar]]:
        edges = jnp.sort(jnp.append(shares, cuts)) if cuts.size else shares
        rates, dispersion = _demands(model, step, edges)
        effort = running_sum(jnp.append(0.0, rates * jnp.diff(edges)))
        return jnp.interp(effort[-1] * looks, effort, edges), (edges, effort, dispersion)

    edges, effort, dispersion = (rounds[-1] for rounds in lax.scan(look, jnp.asarray(looks), length=2)[1])
    marks = jnp.interp(effort[-1] * np.linspace(0, 1, _MARKS + 1), effort, edges).at[-1].set(1.0)
    spans = locate(effort, effort[-1] * _jittered(_SAMPLES))
    weights = jnp.diff(edges)[spans] / jnp.diff(effort)[spans]
    rule = Rule(step.t0 + step.wait * (edges[spans] + edges[spans + 1]) / 2, weights / weights.sum())
    return Pacing(jnp.round(effort[-1]), marks, dispersion), rule


def _jittered(count: int) -> Float[np.ndarray, " count"]:
    """One share in each of so many equal parts, in step with no period."""
    return (np.arange(count) + uneven(count)) / count


def _demands(model: Model, step: Transition, edges: _Edges) -> tuple[_PerSpan, Scalar]:
    """The growth of the effort with s, and the `dispersion`, from the model at the two points."""
    x, shares, lengths = jnp.stack([step.x0, step.x1])[:, None], (edges[:-1] + edges[1:]) / 2, jnp.diff(edges)

    def sample(shares: _PerSpan) -> Float[Array, "2 points spans"]:
        times = step.t0 + step.wait * shares
        return jnp.stack([model.drift(x, times), model.diffusion(x, times)]) * step.wait

    values, slopes = jax.jvp(sample, (shares,), (jnp.ones_like(shares),))
    means = jnp.sum(jnp.where(lengths > 0, values * lengths, 0.0), axis=-1, keepdims=True)
    units = jnp.stack([jnp.sqrt(means[1]), means[1]])

    # A change of less than the noise needs fewer steps, since their error is of fourth order.
    ranges = jnp.ptp(values, axis=-1, keepdims=True)
    radians = safe_divide(2 * jnp.abs(slopes), ranges) * jnp.minimum(ranges / units, 1) ** (1 / 4)
    changes = _graded(jnp.maximum(jnp.nan_to_num(radians, posinf=0.0).max(axis=(0, 1)) / _RADIANS, 1), shares)

    # The mode exp(kx) grows at the rate kA + k²Q/2, and k deviations into a tail it is the one that counts.
    residual = (step.x1 - step.x0 - means[0]) / units[0]
    k = jnp.minimum(jnp.hypot(_WAVENUMBERS[0], residual), _WAVENUMBERS[1])
    in_drift, in_noise = jnp.abs(values - means) / units
    # Damping the point start takes the usual number of steps for the whole variance, whenever that comes.
    kicks = jnp.maximum(in_drift * k / _E_FOLDS, in_noise * jnp.maximum(k**2 / 2 / _E_FOLDS, 1))
    kicks = jnp.nan_to_num(kicks, posinf=0.0).max(axis=0)
    kicks /= jnp.maximum(jnp.sum(kicks * lengths) / _MOST_FOR_KICKS, 1)

    # Where drift rules, cells h carry that mode as if k were (2/h)·tanh(kh/2). Extrapolation leaves 4·k⁵h⁴/120 of it.
    thrown = jnp.ptp(jnp.cumsum((values[0] - means[0]) * lengths, axis=-1), axis=-1, keepdims=True) / units[0]
    return jnp.maximum(changes, kicks), jnp.nan_to_num(thrown * k**5 / 30, posinf=0.0).max()


def _graded(rates: _PerSpan, shares: _PerSpan) -> _PerSpan:
    """Rates whose inverse changes no faster than s, so that no long step ends on the flank of a narrow peak."""
    after = lax.cummin(1 / rates - shares) + shares
    before = lax.cummin(1 / rates + shares, reverse=True) - shares
    return 1 / jnp.maximum(jnp.minimum(after, before), 1 / rates.max())
