"""The rate of exit g and the surviving mass at any wait, from their values at the knots.

From a point, early exits obey

    ln g = -a/t - 1.5 ln t + b + ct,

so what is interpolated is t·(ln g + 1.5 ln t), which is then a parabola. A grid loses its relative
accuracy at the earliest times, and there the parabola is continued. The other wall takes the share exp(-κ/t) of
those paths first, which matters for a start beside it.

A trial that is killed, or jumps out, can end at once. Before the first knot such a rate is held level.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Pair, Scalar
from fpejax.inference.exit_rates import Rates
from fpejax.numerics.panels import locate
from fpejax.planning.knots import DEPTH, Knots, until_within

RUNNING = 2  # the column of `Rates` for a trial that has not ended
KILLED = 3  # and that for one that was killed, if any can be
_POWERS = 1.5, 1.5, 0.0, 0.0  # of t, in the law of short times for each column
_DEEPEST = 100.0  # below the peak, a term is only known to be that low
_LENIENCY = 3.0, 10.0  # one that lies d below it may err by 1 + (d/this)² times as much: before the peak, and after
_LATEST_ONSET = 0.5  # of the last knot, so that the last anchor lies within the run
_OVERSHOOT = 1.0  # of a cubic beyond its two knots, at most. Where walls meet, a logarithm falls by 1e17 in one step
_ANCHORS = 1.0, 1.4, 2.0  # in onsets. The parabola that is continued passes through these times

PerWait: TypeAlias = Float[Array, " waits"]
Columns: TypeAlias = Int[Array, " waits"]


class Terms(NamedTuple):
    """Logarithms, and what is known of their errors."""

    logs: PerWait
    errors: PerWait  # their size, scaled down to what it would be at the peak
    biases: PerWait  # with their sign, for a sum over many trials


class Curves(NamedTuple):
    """Times are in units of the last knot."""

    unit: Scalar
    knots: Knots
    rates: Rates  # times t, and without the power of t
    peaks: Float[Array, " columns"]  # of ln(t·g), of ln of the mass, and of ln of the rate of killing
    peak_times: Pair
    onsets: Float[Array, " columns"]  # the earliest time at which each column is trusted
    shadows: Pair  # κ
    sudden: Bool[Array, "4"] | None  # whether a trial can end so at once

    @classmethod
    def through(cls, knots: Knots, rates: Rates, latest_onsets: Pair, shadows: Pair, jumps: bool) -> "Curves":
        """A rate is continued by the law of short times only before `latest_onsets`, and never if a trial `jumps`."""
        unit = frozen(knots[-1])
        t = knots[:, None] / unit
        powers = np.array(_POWERS[: rates.logs.shape[1]])
        smooth = Rates(t * (rates.logs + powers * jnp.log(t)), t * rates.biases, t * rates.errors)
        times, levels = frozen((t[:, 0], lax.cummax(frozen(rates.logs[:, :2] + jnp.log(t)).T, axis=1)))
        sudden = jnp.array([jumps, jumps, False, True]) if jumps or powers.size > KILLED else None
        latest = jnp.clip(0.0 if jumps else latest_onsets / unit, times[0], _LATEST_ONSET)
        onsets = jnp.append(
            jnp.minimum(until_within(DEPTH, times, levels), latest), jnp.full(powers.size - RUNNING, times[0])
        )
        peaks = jnp.concatenate([levels[:, -1], jnp.zeros(1), frozen(rates.logs[:, KILLED:]).max(axis=0)])
        peak_times = times[jnp.argmax(levels, axis=1)]
        return cls(unit, t[:, 0], smooth, peaks, peak_times, onsets, shadows / unit, sudden)

    def at(self, waits: PerWait, columns: Columns) -> Terms:
        """At positive waits."""
        t, side, ended = waits / self.unit, jnp.minimum(columns, 1), columns < RUNNING
        edge, anchors = (
            jnp.where(t < self.onsets[columns], self.onsets[columns], t),
            self.onsets[:2, None] * np.array(_ANCHORS),
        )
        both = self._interpolate(jnp.append(edge, anchors), jnp.append(columns, np.repeat([0, 1], len(_ANCHORS))))
        values, errors, biases = (part[: t.size] / edge for part in both)

        def spared(t: Array, shadow: Array) -> Array:
            return t * jnp.log(-jnp.expm1(-shadow / t))

        at_anchors = both.logs[t.size :].reshape(2, -1) - spared(anchors, self.shadows[:, None])
        continued, curvature = _polynomial(anchors[side].T, at_anchors[side].T, t)
        continued += spared(t, self.shadows[side])
        early = jnp.where(ended, jnp.minimum(continued / t, values), values * t / edge)
        logs = jnp.where(t < edge, early, values) - jnp.where(ended, _POWERS[0] * jnp.log(t), 0.0)
        errors += jnp.where(ended & (t < edge), jnp.abs(curvature) / t, 0.0)
        if self.sudden is not None:
            logs, errors = choose(self.sudden[columns] & (t < edge), self._level(t, columns), (logs, errors))

        depth = self.peaks[columns] - logs - ended * jnp.log(t)
        leniency = 1 + (depth / jnp.where(t < self.peak_times[side], *_LENIENCY)) ** 2
        errors = jnp.where(depth > _DEEPEST, 0.0, errors / leniency)
        return Terms(logs, *frozen((errors, jnp.where((depth > DEPTH) | (t < edge), 0.0, biases))))

    def _level(self, t: PerWait, columns: Columns) -> tuple[PerWait, PerWait]:
        """ln of the rate at the first knot, and by how much it would differ at t if it went on as a power."""
        knots = self.knots[:2, None]
        first, second = self.rates.logs[:2, columns] / knots - jnp.array(_POWERS)[columns] * jnp.log(knots)
        return first, jnp.abs((second - first) * jnp.log(knots[0] / t) / jnp.log(knots[1] / knots[0]))

    def _interpolate(self, t: PerWait, columns: Columns) -> Terms:
        """The cubic through the four nearest knots. Its error is what a fifth would add, and that of the knots."""
        knots, rates = self.knots, self.rates
        before = locate(knots, t)
        first = jnp.clip(before - 1, 0, knots.size - 4)
        near = jnp.stack([*(first + k for k in range(4)), jnp.where(first + 4 < knots.size, first + 4, first - 1)])
        quartic, last_term = _polynomial(knots[near], rates.logs[near, columns], t)
        beside = before + np.arange(2)[:, None]
        values, biases, errors = (part[beside, columns] for part in rates)
        cubic = jnp.clip(quartic - last_term, values.min(axis=0) - _OVERSHOOT, values.max(axis=0) + _OVERSHOOT)
        return Terms(cubic, *frozen((jnp.abs(last_term) + errors.mean(axis=0), biases.mean(axis=0) - last_term)))


def _polynomial(nodes: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """Newton's interpolant through the rows of `nodes` and `values`, and its last term."""
    total, product, term = values[0], jnp.ones_like(x), values[0]
    for k in range(1, len(nodes)):
        values, product = jnp.diff(values, axis=0) / (nodes[k:] - nodes[:-k]), product * (x - nodes[k - 1])
        term = values[0] * product
        total += term
    return total, term
