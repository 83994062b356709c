"""The start that stands for a periodic model's cycle, and what is asked of such a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.types import Scalar, by_precision, eps
from fpejax.models.base import Leap, Model
from fpejax.models.domains import Domain, Interval
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import real
from fpejax.numerics.records import Record, all_finite
from fpejax.signals import Signal

_PHASES = 32  # times that stand for a period, in an average that only guides the search
_OFF_EDGE = (1e-7, 1e-4)  # of a period, in float64 and float32: on the edge of a square wave, rounding picks the side
_MOST_MISMATCH = (1e-4, 1e-3)  # of the swing: a weak signal must repeat as well as a strong one
_ROUNDINGS = 64  # of a coefficient and of its phase, by which two periods may differ besides


class Periodic(Record):
    """The cycle that a model with this period settles into: an `initial` for `solve` and `simulate`.

    It is found directly, on the grid of `FiniteVolume`, so a slow relaxation costs no more than a
    fast one. A model without that period is refused.
    """

    period: Scalar

    def __init__(self, period: ArrayLike) -> None:
        self.period = real(period, "period", 0)

    def checks(self) -> list[Check]:
        positive = require(self.period > 0, "period must be positive; got {period}.", period=self.period)
        return [*all_finite(period=self.period), positive]


def phases(start: Scalar, period: Scalar) -> Float[Array, " phases"]:
    """Times spread evenly over one period."""
    return start + period * (np.arange(_PHASES) + 0.5) / _PHASES


class Averaged(Model):
    """`inner` with its force, its diffusion and the rates of its jumps averaged over some `times`."""

    inner: Model
    times: Float[Array, " phases"]
    calculus: str = eqx.field(static=True)

    def checks(self, times: Array | None = None) -> list[Check]:
        return []

    def _force(self, x: Array, t: Array) -> Array:
        return jax.vmap(lambda t: self.inner._force(x, t) + self.inner._drive(t))(self.times).mean(axis=0)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return jax.vmap(lambda t: self.inner._diffusion(x, t))(self.times).mean(axis=0)

    def _support(self) -> Interval:
        return self.inner._support()

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        rates = jax.vmap(lambda t: [leap.rate for leap in self.inner._leaps(x, t)])(self.times)
        return tuple(
            leap._replace(rate=rows.mean(axis=0)) for leap, rows in zip(self.inner._leaps(x, t), rates, strict=True)
        )

    @property
    def _terms(self) -> tuple[str, ...]:
        return self.inner._terms


@stage
def repeats(
    model: Model,
    domain: Domain | None,
    x: Float[Array, " points"],
    times: Float[Array, " times"],
    span: Float[Array, "2"],
    period: Scalar,
) -> Check:
    """The rule that at `times` the walls, and the model at the points x, are as in another period of `span`."""
    walls = [wall for wall in ((domain.lo, domain.hi) if domain else ()) if isinstance(wall, Signal)]

    def coefficients(t: Array) -> Array:
        return jnp.concatenate([model.drift(x, t), model.diffusion(x, t), *(wall(t)[None] for wall in walls)])

    times += by_precision(*_OFF_EDGE) * period
    periods = jnp.floor((times - span[0]) / period)
    others = times - period * jnp.where(periods > 0, periods, -1)
    now, then = jax.vmap(jax.vmap(coefficients))(jnp.stack([times, others]))
    rounding = (
        _ROUNDINGS * eps() * (jnp.abs(now).max(axis=0) + np.pi * jnp.ptp(now, axis=0) * jnp.abs(times).max() / period)
    )
    differs = (jnp.abs(now - then) > by_precision(*_MOST_MISMATCH) * jnp.ptp(now, axis=0) + rounding).any(axis=1)
    first = jnp.argmin(jnp.where(differs, times, jnp.inf))
    return require(
        ~differs.any(),
        "Periodic needs a model and walls with the period {period}, but at t = {t} they are not as at t = {other}. "
        "Give their true period, or another `initial`.",
        period=period,
        t=times[first],
        other=others[first],
    )
