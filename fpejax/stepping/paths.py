"""One step of random paths: Euler-Maruyama in the open, and the local law beside a wall or a singular end."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Pair, Scalar, eps, tiny
from fpejax.models.base import Snapshot
from fpejax.numerics.arrays import safe_sqrt
from fpejax.numerics.mesh import INWARD

_NEAR = 15.0  # a path has a chance of about e^-15 to reach, within a step, an end that it is not near
_MOST_POWER = 4  # bounds 2 - k for a Q ∝ y^k that diverges at an end, so that powers of a small y do not underflow

Points: TypeAlias = Float[Array, " paths"]
Marks: TypeAlias = Bool[Array, " paths"]
Meetings: TypeAlias = Bool[Array, "2 paths"]  # with the left end, and with the right
ByWall: TypeAlias = Float[Array, "2 paths"]


def euler(now: Snapshot, x: Points, h: Scalar | Points, normals: Points) -> tuple[Points, Points, Marks]:
    """The increments, their variances, and where the drift carried a path past its own zero."""
    variance = now.diffusion(x) * h
    drift, slope = jax.jvp(now.drift, (x,), (jnp.ones_like(x),))
    return drift * h + safe_sqrt(variance) * normals, variance, slope * h < -1


def bridge(a: ByWall, b: ByWall, variance: Points, key: PRNGKeyArray) -> tuple[Meetings, ByWall]:
    """Whether a Brownian bridge that starts a and ends b from each wall meets it, and how far beyond it it gets.

    It passes the depth d with the probability exp(-2(a + d)(b + d)/variance). A reflecting wall
    pushes a path by just that depth, which is exact while the drift and the noise are constant.
    """
    draw = jax.random.uniform(key, variance.shape, minval=eps() / 2)
    product = -variance / 2 * jnp.stack([jnp.log(draw), jnp.log1p(-draw)])  # (a + d)(b + d)
    met = (a <= 0) | (b <= 0) | (product > a * b)
    return met, jnp.where(met, safe_sqrt(((a - b) / 2) ** 2 + product) - (a + b) / 2, 0.0)


def compensated(x: Points, increment: Points) -> tuple[Points, Points]:
    """x + increment, and what rounding left out of that sum."""
    total = x + increment
    return total, frozen(increment - (total - x))


def reflected(x: Points, walls: Pair) -> Points:
    for wall, outside in ((walls[0], jnp.less), (walls[1], jnp.greater)):
        x = jnp.where(outside(x, wall), 2 * jnp.where(jnp.isinf(wall), 0.0, wall) - x, x)
    return jnp.where(x < walls[0], walls[0], x)


class SingularEnds(NamedTuple):
    """`ends` is infinite where one is not singular. The model is asked no nearer to them than `least`."""

    ends: Pair
    least: Pair
    absorbing: Flags

    def step(
        self, now: Snapshot, x: Points, h: Scalar, normals: Points, key: PRNGKeyArray
    ) -> tuple[Points, Marks, Meetings]:
        """The new points, which of the paths are near enough to an end to take them, and which it absorbed.

        Where Q ∝ y^k at the distance y, w = y^(2-k) is a square-root process, dw = a dt + √(s·w) dW,
        with slowly varying a and s. For k > 1, y itself serves.
        """
        side = (jnp.abs(x - self.ends[1]) < jnp.abs(x - self.ends[0])) | jnp.isinf(self.ends[0])
        ends, least = jnp.where(jnp.isinf(self.ends), frozen(x[0]), self.ends), frozen(self.least)
        nearest = frozen(now.diffusion(ends + INWARD * least * np.array([[1], [2]])))
        power = jnp.clip(jnp.nan_to_num(2 - jnp.log2(nearest[1] / nearest[0]), nan=1.0), 1, _MOST_POWER)
        end, least, power, absorbs, inward = (
            jnp.where(side, pair[1], pair[0]) for pair in (ends, least, power, self.absorbing, INWARD)
        )
        y = jnp.maximum(inward * (x - end), 0.0)
        at = jnp.maximum(y, least)
        ratio = now.diffusion(end + inward * at) / at
        a = power * at ** (power - 1) * (inward * now.drift(end + inward * at) + (power - 1) * ratio / 2) * h
        s = power**2 * at ** (power - 1) * ratio * h
        w = _power(y, power)
        near = (2 * w < _NEAR * s) & (s > 0)
        a, s, w = (jnp.where(near, value, 1.0) for value in (a, s, w))

        w, taken = _square_root_step(w, a, s, absorbs, inward * normals, key)
        gone = near & taken
        return end + inward * _power(w, 1 / power), near, jnp.stack([gone & ~side, gone & side])


def _power(y: Points, exponent: Float[Array, " paths"]) -> Points:
    """A power of y ≥ 0 whose derivative at zero is finite."""
    return jnp.where(y > 0, jnp.where(y > 0, y, 1.0) ** exponent, 0.0)


def _square_root_step(
    w: Points, a: Points, s: Points, absorbs: Marks, normals: Points, key: PRNGKeyArray
) -> tuple[Points, Marks]:
    """w after a unit of time under dw = a dt + √(s·w) dW, and whether zero absorbed it. It rises with `normals`."""
    # A gamma variable with the mean and the variance of the step has, from the end itself, its exact law.
    mean = jnp.maximum(w + a, eps() * s)
    shape = mean**2 / (s * jnp.maximum(w + a / 2, mean / 2))
    # Absorption comes when a gamma variable of shape 1 - ν passes 2w/s. What is left of that drives a survivor.
    at_risk = absorbs & (2 * a < s)
    keys = jax.random.split(key)
    others = jax.random.normal(keys[1], (2, *w.shape))
    draw = _gamma(keys[0], jnp.where(at_risk, 1 - 2 * a / s, shape), jnp.where(at_risk, others[0], normals))
    left = 2 * w / s - draw
    survivor = s / 4 * ((normals + safe_sqrt(2 * left)) ** 2 + others[1] ** 2)
    return jnp.where(at_risk, survivor, mean / shape * draw), at_risk & (left <= 0)


def _gamma(key: PRNGKeyArray, shape: Float[Array, " paths"], normals: Points) -> Float[Array, " paths"]:
    """Draws with the mean, the variance and the power at zero of a gamma variable, with no rejection loop.

    Γ(k) = Γ(k + 1)·U^(1/k), and the square of a shifted Gaussian stands for Γ(k + 1).
    """
    doubled = 2 * (shape + 1)
    shift = doubled - 1 + jnp.sqrt(doubled * (doubled - 1))
    larger = (shape + 1) / (1 + shift) * (jnp.sqrt(shift) + normals) ** 2
    return larger * jnp.exp(jnp.log(jax.random.uniform(key, shape.shape, minval=tiny())) / shape)
