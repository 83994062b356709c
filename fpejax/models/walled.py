"""A model between walls that move, seen from a frame in which they stand still.

    x = anchor(t) + scale(t)·(y - anchor(t₀))

The drift of y is (A - ∂x/∂t)/scale and its diffusion is Q/scale², in any calculus.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.types import Pair, Scalar, by_precision
from fpejax.models.base import Leap, Model
from fpejax.models.domains import Domain, Interval, Porous
from fpejax.numerics.checks import Check
from fpejax.signals import Parameter, Signal, value_at

_NARROWEST = (1e-9, 1e-4)  # of the first width, in float64 and float32: walls that have met keep this gap


class Walled(Model):
    """`inner` between `lo` and `hi`, which stand at `first` at the start. It also keeps what they do to the mass."""

    inner: Model
    lo: Parameter
    hi: Parameter
    first: Pair
    reset: Scalar | None
    refractory: Scalar | None
    pores: tuple[Porous | None, Porous | None]
    anchor: int | None = eqx.field(static=True)  # the side from which x is measured; None if nothing moves
    calculus: str = eqx.field(static=True)

    def __init__(self, inner: Model, domain: Interval, ends: Pair) -> None:
        """`ends` are those of the support at the start. A singular end must stand still, so it replaces its wall."""
        moving = [isinstance(wall, Signal) for wall in (domain.lo, domain.hi)]
        self.inner, self.first, self.reset, self.calculus = inner, ends, domain.reset, inner.calculus
        self.refractory, self.pores = domain.refractory, domain.pores
        self.lo, self.hi = (domain.lo if moving[0] else ends[0]), (domain.hi if moving[1] else ends[1])
        self.anchor = None if not any(moving) else int(not moving[1])

    def checks(self, times: Array | None = None) -> list[Check]:
        return []  # those of the model and of the domain are made before they are joined

    def walls(self, t: Scalar) -> Pair:
        return jnp.stack([value_at(self.lo, t), value_at(self.hi, t)])

    def frame(self, t: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The anchor at the start, the anchor at one time t, and the scale."""
        if self.anchor is None:
            return jnp.zeros_like(t), jnp.zeros_like(t), jnp.ones_like(t)
        finite = jnp.isfinite(self.first)
        first, now = jnp.where(finite, self.first, 0.0), jnp.where(finite, self.walls(t), 0.0)
        scale = jnp.where(finite.all(), (now[1] - now[0]) / jnp.where(finite.all(), first[1] - first[0], 1.0), 1.0)
        side = jnp.where(finite[self.anchor], self.anchor, 1 - self.anchor)
        narrowest = by_precision(*_NARROWEST)  # which empties at once
        return first[side], now[side], jnp.where(scale < narrowest, narrowest, scale)

    def outside(self, y: Array, t: Array) -> Array:
        """x, for the y of this frame."""
        first, now, scale = self.frame(t)
        return now + scale * (y - first)

    def reentry(self, t: Scalar) -> Scalar | None:
        """The y at which absorbed mass comes back."""
        first, now, scale = self.frame(t)
        return None if self.reset is None else first + (self.reset - now) / scale

    def speeds(self, t: Scalar) -> Pair | None:
        """Those of the porous walls in this frame, if there are any."""
        if not any(self.pores):
            return None
        return jnp.stack([value_at(0.0 if wall is None else wall.speed, t) for wall in self.pores]) / self.frame(t)[2]

    def jump(self, earlier: Scalar, later: Scalar) -> Float[Array, "2"]:
        """(a, b) such that the x which stands at y at the later time stood at a + b·y at the earlier one."""
        (first, before, old_scale), (_, after, new_scale) = self.frame(earlier), self.frame(later)
        ratio = new_scale / old_scale
        return jnp.stack([(after - before) / old_scale + first * (1 - ratio), ratio])

    def _force(self, x: Array, t: Array) -> Array:
        def at(y: Array, t: Array) -> Array:
            x, speed = jax.jvp(lambda t: self.outside(y, t), (t,), (jnp.ones_like(t),))
            return (self.inner._force(x, t) + self.inner._drive(t) - speed) / self.frame(t)[2]

        return jnp.vectorize(at)(x, t)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return jnp.vectorize(lambda y, t: self.inner._diffusion(self.outside(y, t), t) / self.frame(t)[2] ** 2)(x, t)

    def _killing(self, x: Array, t: Array) -> Array | None:
        return self.inner._killing(self.outside(x, t), t)

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        first, now, scale = self.frame(t)
        return tuple(
            leap._replace(offset=0.0 if leap.relative else first - now / scale, stretch=1 / scale)
            for leap in self.inner._leaps(self.outside(x, t), t)
        )

    @property
    def _terms(self) -> tuple[str, ...]:
        return self.inner._terms


def within(model: Model, domain: Domain | None) -> Model:
    """The model with what walls that stand still do to it, where that is more than to reflect, absorb and reset."""
    if not isinstance(domain, Interval) or not (any(domain.porous) or domain.refractory is not None):
        return model
    return _within(model, domain)


@stage
def _within(model: Model, domain: Interval) -> Walled:
    return Walled(model, domain, jnp.asarray([domain.lo, domain.hi]))
