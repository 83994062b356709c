"""The times at which exit rates are found: close where the rates change fast, and on every jump of the model."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, Scalar, by_precision, eps, tiny
from fpejax.models.base import Model
from fpejax.models.domains import Interval
from fpejax.numerics.checks import Check, require
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import INWARD
from fpejax.signals import value_at

DEPTH = 14.0  # below the peak of ln(t·g), for a rate of exit g, from where the early exits at a wall count
# T is the longest wait. For each e-fold of t there are 1 + 8t/T + 4t₁/t knots, from the onset t₁ of each wall.
_LINEAR, _EARLY = 8.0, 4.0
_CLOSING = 4.0  # knots in those units for each e-fold of the gap between two walls, as the hazard goes as 1/gap²
_EMPTIED = 300.0  # the -ln of the surviving mass from which a closing gap draws no more knots
_SAMPLES = 512  # times at which the model is scouted
_EARLIEST_KNOT = 1e-12, 1e-5  # in T, in float64 and float32
_BEFORE_LAST = 8  # the first knot is at least so many times earlier than T
_AROUND_JUMP = -2e-4, -1e-4, *(1e-4 * 2**k for k in range(9))  # in T. After a jump, g goes as a square root
_EARLY_JUMP = 1e-2  # in T. Around an earlier jump they shrink with its time
_MOST_JUMPS = 6  # that get so many knots each
_SPARE_KNOTS = 0.3, 0.8  # in T. The knots of a jump that lies outside the run are put to use between these
_APART = 1e-6, 1e-4  # the least step in ln t from knot to knot, in float64 and float32

Knots: TypeAlias = Float[Array, " knots"]
_Samples: TypeAlias = Float[Array, " samples"]


class Course(NamedTuple):
    """What the knots are laid for."""

    model: Model
    domain: Interval
    t0: Scalar
    extent: Pair  # the lowest and the highest point of the start
    last: Scalar  # T

    def walls(self, waits: _Samples) -> Float[Array, "2 samples"]:
        places = (value_at(wall, self.t0 + waits) for wall in (self.domain.lo, self.domain.hi))
        return jnp.stack([jnp.broadcast_to(place, waits.shape) for place in places])

    def onsets(self) -> Pair:
        """The wait after which exits at each wall count, or a little less. It is infinite where none can happen.

        If the drift has carried the start by m, and the noise has spread it by the variance v, then the rate at a
        wall at the distance d goes as exp(-(d - m)²/2v).
        """
        waits = self.last * by_precision(*_EARLIEST_KNOT) ** np.linspace(1, 0, _SAMPLES)
        absorbing, inward = jnp.array(self.domain.absorbing), INWARD[:, None]
        start = self.extent[:, None]
        walls = jnp.where(absorbing[:, None], self.walls(waits), start)
        way, times = jnp.stack([jnp.broadcast_to(start, walls.shape), (start + walls) / 2]), self.t0 + waits

        def integral(rates: Array) -> Array:
            rates = jnp.where(jnp.isfinite(rates), rates, 0.0).max(axis=0)
            return jnp.cumsum(rates * jnp.diff(waits, prepend=0), axis=1)

        distance = inward * (start - walls) - integral(self.model.drift(way, times) * -inward)
        variance = integral(self.model.diffusion(way, times))
        cost = lax.cummin((jnp.maximum(distance, 0) / jnp.sqrt(2 * variance + tiny())) ** 2, axis=1)
        return jnp.where(absorbing, until_within(DEPTH, waits, -jnp.minimum(cost, 1 / eps())), jnp.inf)

    def shadows(self) -> Pair:
        """For each wall, κ = 2dw/Q, with d from the start to the other wall and w between the two; or far above T."""
        never = jnp.full(2, self.last / jnp.sqrt(eps()))
        if not all(self.domain.absorbing):
            return never
        walls, middle = self.walls(jnp.zeros(1))[:, 0], self.extent.mean()
        noise = self.model.diffusion(middle, self.t0)
        return jnp.fmin(
            jnp.maximum(2 * jnp.abs(walls[::-1] - middle) * jnp.ptp(walls) / noise, eps() * self.last), never
        )


def until_within(depth: float, times: _Samples, levels: Float[Array, "2 samples"]) -> Pair:
    """When each row of rising `levels` comes within `depth` of its last. That moves smoothly with the levels."""
    deep = jnp.clip((levels[:, -1:] - depth - levels[:, :-1]) / (jnp.diff(levels) + tiny()), 0, 1)
    return times[0] + jnp.sum(deep * jnp.diff(times), axis=1)


def distinct(jumps: Float[Array, " jumps"], last: Scalar, room: int) -> tuple[Float[Array, " room"], Check]:
    """The jumps within a run, in order and each once, with infinities after them; and the rule that they had room."""
    jumps = jumps[jnp.argsort(frozen(jumps))]
    repeats = jnp.diff(frozen(jumps), prepend=0) < by_precision(*_APART) * frozen(jumps)
    counts = (jumps > 2 * by_precision(*_EARLIEST_KNOT) * last) & (jumps < last) & ~repeats
    message = (
        f"The model and its walls switch {{count}} times during the trials, and there is room for {room} where the "
        "times, or the numbers that set the switches, are traced. Build them from Steps or Sampled, called on t itself."
    )
    ordered = jnp.where(counts, jumps, jnp.inf)[jnp.argsort(~counts, stable=True)]
    return ordered[:room], require(counts.sum() <= room, message, count=counts.sum())


def lay_knots(course: Course, first: Scalar, onsets: Pair, jumps: Float[Array, " jumps"], count: int) -> Knots:
    """Increasing waits from about `first` to T. Each of the `distinct` jumps is a knot, which moves with it."""
    last, earliest = course.last, by_precision(*_EARLIEST_KNOT)
    jumps = jumps / last
    first = jnp.minimum(first / last, frozen(jumps).min(initial=np.inf) / 2)
    first = jnp.clip(first, earliest, 1 / _BEFORE_LAST)
    # These samples are even in ln t early on, and in t later.
    shares = jnp.logaddexp(jnp.linspace(jnp.log(jnp.expm1(_LINEAR * first)), np.log(np.expm1(_LINEAR)), _SAMPLES), 0)
    shares = (shares / _LINEAR).at[-1].set(1.0)
    early = jnp.append(onsets / last, first)[:, None] / shares[1:]
    need = (1 + _EARLY * jnp.fmin(early, 1 / early**2).max(axis=0)) * jnp.diff(jnp.log(shares))
    need += jnp.maximum(_LINEAR * jnp.diff(shares), _closing(course, last * shares))
    measure = running_sum(jnp.append(0.0, need))
    shares = jnp.interp(measure[-1] * np.linspace(0, 1, count), measure, shares)
    return last * (_with_jumps(shares, jumps) if jumps.size else shares)


def _closing(course: Course, waits: _Samples) -> Float[Array, " samples-1"] | float:
    """The knots that a gap between two walls needs as it changes. The hazard in a gap w is π²Q/2w²."""
    if not (all(course.domain.absorbing) and course.domain.moves):
        return 0.0
    lo, hi = course.walls(waits)
    gap = jnp.maximum(hi - lo, eps() * (hi[0] - lo[0]))
    hazard = np.pi**2 / 2 * course.model.diffusion((lo + hi) / 2, course.t0 + waits) / gap / gap
    exposure = running_sum(hazard[1:] * jnp.diff(waits))
    return _CLOSING * jnp.nan_to_num(jnp.abs(jnp.diff(jnp.log(gap))) / (1 + (exposure / _EMPTIED) ** 4))


def _with_jumps(shares: Knots, jumps: Float[Array, " jumps"]) -> Knots:
    """With a knot on each jump, and more around the first few. Their number is the same wherever the jumps lie."""
    jumps = jnp.where(jnp.isfinite(jumps), jumps, np.linspace(*_SPARE_KNOTS, jumps.size))
    foremost = jumps[:_MOST_JUMPS, None]
    around = foremost + np.array(_AROUND_JUMP) * frozen(jnp.minimum(foremost / _EARLY_JUMP, 1))
    shares = jnp.sort(jnp.concatenate([shares, jumps, around.ravel()]))
    # Knots that meet are moved apart.
    ramp = by_precision(*_APART) * np.arange(shares.size)
    return shares * frozen(jnp.exp(lax.cummax(frozen(jnp.log(shares)) - ramp) + ramp) / shares)
