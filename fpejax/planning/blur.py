"""Poles and zeros that rounding has blurred: that of cot x at π, which is no float, or of tan(x - π/2) at 0.

No float lies on such an end, so the model stays finite there. It shows itself a few dozen roundings away, where a
coefficient already follows a power of the distance, but still moves in the steps of its rounded argument.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.types import Scalar, by_precision, eps
from fpejax.numerics.mesh import INWARD

WEAK_POLE = 1e-3  # of |A|·y/Q at the distance y. Below this ∫2A/Q converges, and mass crosses the pole
STEPS = 32  # of a rounded argument: about so many lie between an end and the last distance at which they show
_FIRST_DOUBLING = -2  # the shortest distance tried is 2 to this power, in roundings of the end or of the way to it
_LAST_DOUBLING = 17, 9  # the longest, in float64 and float32: within 1e-4 of that way
_LEAST_RUNGS = 4  # doublings over which a power must hold
_POLE_RISE = 1.5  # of |A| as the distance halves. For 1/y it is 2, or 1.6 if the pole is four steps off
_ZERO_FALL = 0.85  # the same of Q, which a power of 1/4 reaches

ByPlace: TypeAlias = Float[Array, "2 places"]  # on each side of the start


class Blur(NamedTuple):
    """Which places are blurred poles or zeros, and how far inwards the blur is seen; 0 for other places."""

    poles: Bool[Array, "2 places"]
    zeros: Bool[Array, "2 places"]
    extent: ByPlace

    @classmethod
    def of(
        cls, places: ByPlace, middle: Scalar, push: Float[Array, " points"], noise: Float[Array, " points"]
    ) -> "Blur":
        """From |A| and Q at the `ladder` of the same places."""
        y = _distances(places, middle)
        push, noise = push.reshape(3, *y.shape), noise.reshape(3, *y.shape)

        def stepped(values: Float[Array, "3 2 places rungs"]) -> Bool[Array, "2 places rungs-1"]:
            return ((values[0] == values[1]) | (values[2] == values[1]))[..., 1:]

        force, nearer_force = push[1, ..., 1:], push[1, ..., :-1]
        spread, nearer_spread = noise[1, ..., 1:], noise[1, ..., :-1]
        poles = stepped(push) & _onwards(nearer_force > _POLE_RISE * force) & (force * y[..., 1:] > WEAK_POLE * spread)
        zeros = stepped(noise) & _onwards(nearer_spread < _ZERO_FALL * spread)
        usable = (nearer_spread > 0) & (spread > 0) & xp.isfinite(places)[..., None]
        poles, zeros = poles & usable, zeros & usable
        return cls(poles.any(axis=-1), zeros.any(axis=-1), xp.where(poles | zeros, y[..., 1:], 0.0).max(axis=-1))


def _onwards(steep: Bool[Array, "2 places rungs"]) -> Bool[Array, "2 places rungs"]:
    """The rungs from which it holds all the way out. A power law does so, but a step or a thin layer soon ends."""
    rung = xp.arange(steep.shape[-1])
    last_level = xp.max(xp.where(steep, -1, rung), axis=-1, keepdims=True)
    return (rung > last_level) & (last_level < rung.size - _LEAST_RUNGS)


def ladder(places: ByPlace, middle: Scalar) -> Float[Array, " points"]:
    """Points at doubling distances inwards from each place, each between two close neighbours."""
    beside = 1 + np.array([-1, 0, 1])[:, None, None, None] / (2 * STEPS)
    origins = xp.where(xp.isfinite(places), places, middle)
    return (origins[..., None] + INWARD[:, None, None] * beside * _distances(places, middle)).ravel()


def _distances(places: ByPlace, middle: Scalar) -> Float[Array, "2 places rungs"]:
    size = xp.where(xp.isfinite(places), xp.maximum(xp.abs(places), xp.abs(middle - places)), 0.0)
    return size[..., None] * np.ldexp(eps(), np.arange(_FIRST_DOUBLING, int(by_precision(*_LAST_DOUBLING)) + 1))
