"""The equations of the mean μ and the variance σ², and their solution in time.

dμ/dt = A + ½A″σ²,    dσ²/dt = 2A′σ² + Q + ½Q″σ²,    at x = μ
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, Scalar, by_precision, eps
from fpejax.densities.pearson import PearsonStationary
from fpejax.models.base import Snapshot, derivative
from fpejax.models.mean_field import MeanField
from fpejax.models.pearson import PearsonModel
from fpejax.numerics import extrapolation
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, require
from fpejax.numerics.special import exp_differences
from fpejax.stepping.march import Pace, march
from fpejax.stepping.timeline import Timeline

_TOLERANCE = 1e-10, 1e-4  # of one step, in float64 and in float32, against the nth power of the width for moment n
LEAST_STEPS = 8  # between a jump and an output time, so that derivatives are followed where the state is at rest
_POINT_AGE = 1e-4  # a start from a point has no width yet, so it borrows the variance of this share of the first wait
_MEAN_ROUNDINGS = 1e3  # an error in the mean within so many roundings cannot be cured by a shorter step

_Moments: TypeAlias = Float[Array, " order"]  # the mean, and then the central moments
_Histories: TypeAlias = list[Float[Array, " times"]]  # of each of them


def evolve_moments(timeline: Timeline, start: _Moments, max_steps: int) -> tuple[_Histories, list[Check]]:
    """The mean and each central moment at the output times. Only a Pearson diffusion may have more than two."""
    checks: list[Check] = []
    if isinstance(timeline.model, PearsonModel) and timeline.stepwise and start.size == 2:
        moments = _closed_form(timeline, start)
    else:
        moments, checks = _integrate(timeline, start, max_steps)
    finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, moments)).all()
    return moments, [*checks, require(finite, "The moments overflow before the end of the run. Shorten it.")]


def _closed_form(timeline: Timeline, start: _Moments) -> _Histories:
    """The exact mean and variance of a Pearson diffusion that is constant between jumps."""
    linear = jax.vmap(lambda now: now.model._linear(now.t))(timeline.each_piece())
    q, origin = linear.q, linear.q.origin[0]
    by_piece = [-linear.k, linear.push, q.d0, q.d1, q.d2]
    # Kept apart, the rates of a batch lie side by side, so that a CPU vectorises the step. A GPU needs one launch.
    rates = lax.platform_dependent(
        cpu=lambda: [rate[timeline.pieces] for rate in by_piece],
        default=lambda: list(jnp.unstack(jnp.stack(by_piece)[:, timeline.pieces])),
    )

    @functools.partial(jax.checkpoint, prevent_cse=False)  # stored intermediates would be slow to compile
    def segment(state: tuple[Scalar, Scalar], inputs: tuple[list[Scalar], Scalar]) -> tuple[tuple[Scalar, Scalar], ...]:
        (m, variance), (rates, t) = state, inputs
        a, push, d0, d1, d2 = (rate * t for rate in rates)
        c = 2 * a + d2
        e, relaxed = exp_differences(c, a)
        # The mean relaxes from m towards push/k; Q(mean) feeds the variance, which relaxes at rate c/t.
        first = m * e[1, 1] + push * e[0, 1]
        second = m * m * e[2, 2] + 2 * push * (m * e[1, 2] + push * e[0, 2])
        state = (m * jnp.exp(a) + push * relaxed, variance * jnp.exp(c) + d0 * e[0, 0] + d1 * first + d2 * second)
        return state, state

    means, variances = lax.scan(segment, (start[0] - origin, start[1]), (rates, jnp.diff(timeline.knots)))[1]
    return [jnp.append(start[0], means + origin)[timeline.outputs], jnp.append(start[1], variances)[timeline.outputs]]


def central_terms(linear: PearsonStationary, moments: _Moments, n: int) -> tuple[Scalar, Scalar]:
    """dMₙ/dt = source - decay·Mₙ for the nth central moment of a Pearson diffusion."""
    mean, central = moments[0], [1.0, 0.0, *moments[1:]]
    pairs = n * (n - 1) / 2
    source = pairs * (linear.q.slope(mean) * central[n - 1] + linear.q(mean) * central[n - 2])
    return n * linear.k - pairs * linear.q.d2, source


def member(now: Snapshot, moments: _Moments) -> Snapshot:
    """The model that one unit obeys. In a `MeanField` it feels m = f + ½f″σ² at x = μ, for the statistic f."""
    if not isinstance(now.model, MeanField):
        return now
    statistic, (mean, variance) = now.model._statistic, moments
    return Snapshot(now.model._at(statistic(mean) + derivative(derivative(statistic))(mean) * variance / 2), now.t)


def moment_rates(now: Snapshot, moments: _Moments) -> _Moments:
    """The time derivatives of the mean and the central moments."""
    now, (mean, variance) = member(now, moments), moments[:2]
    if isinstance(now.model, PearsonModel):
        linear = now.model._linear(now.t)
        terms = [central_terms(linear, moments, n) for n in range(2, moments.size + 1)]
        central = [source - decay * moment for (decay, source), moment in zip(terms, moments[1:], strict=True)]
        return jnp.stack([linear.push - linear.k * (mean - linear.q.origin), *central])
    slope = derivative(now.drift)
    curved_drift, curved_noise = derivative(slope)(mean), derivative(derivative(now.diffusion))(mean)
    return jnp.stack(
        [
            now.drift(mean) + curved_drift * variance / 2,
            (2 * slope(mean) + curved_noise / 2) * variance + now.diffusion(mean),
        ]
    )


def _integrate(timeline: Timeline, start: _Moments, max_steps: int) -> tuple[_Histories, list[Check]]:
    tolerance, powers = by_precision(*_TOLERANCE), np.arange(1, start.size + 1)

    def step(y: _Moments, piece: Index, t: Scalar, h: Scalar) -> tuple[_Moments, Scalar]:
        at = timeline.during(piece)

        def rate(t: Scalar, y: _Moments) -> _Moments:
            return moment_rates(at(t), y)

        jacobian = jnp.nan_to_num(frozen(jax.jacfwd(rate, 1)(t + h / 2, y)), posinf=0.0, neginf=0.0)
        change, error = extrapolation.extrapolated_step(rate, jacobian, t, y, h)
        new = frozen(y + change)
        floor = _POINT_AGE * at(t + h).diffusion(new[0]) * timeline.first_wait
        width = jnp.sqrt(jnp.maximum(jnp.abs(y[1]), jnp.abs(new[1])) + jnp.where(y[1] == 0, jnp.abs(floor), 0.0))
        rounding = jnp.zeros_like(y).at[0].set(_MEAN_ROUNDINGS * eps() * (jnp.abs(y[0]) + jnp.abs(new[0])))
        scale = tolerance * jnp.maximum(width**powers, jnp.abs(new) * (powers > 1)) + rounding
        # The last term makes the error NaN if the state has overflowed.
        return y + change, jnp.max(safe_divide(jnp.abs(error), scale)) + 0 * jnp.sum(new)

    run = march(step, start, timeline, Pace(extrapolation.ORDER, least=LEAST_STEPS, max_steps=max_steps))
    message = (
        "The moment equations are singular or blow up near t = {t}, where the mean is {mean} and the variance "
        "{variance}. They need two derivatives of the drift and the diffusion at the mean, which a fractional "
        "power lacks at mean 0. Use Projection() or FiniteVolume()."
    )
    regular = require(~run.stalled, message, t=run.reached, mean=run.last[0], variance=run.last[1])
    return list(run.states.T), [regular, *run.checks]
