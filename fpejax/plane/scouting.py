"""What a model says of its own scales and wells, in whatever units it has."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.types import Scalar, by_precision, eps
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.plane.grid import times
from fpejax.plane.models import Box, Instant, Matrix, Points, Vector

_DECADES = 40, 16  # on each side of one, within which scales are sought, in float64 and float32
_TURNING = 4  # the change in the drift over a width, times the time, in widths. Inertia alone gives √3
_NEWTON_STEPS = 48
_DAMPING = 1e-3  # of the quickest rate, which keeps Newton's step finite along a direction with no force
_ROUNDINGS = 64  # within which a point is on a wall
_FOUND = 0.1  # of the width of a well: a shorter step of Newton's has reached it


def lengths(vectors: Float[Array, "... entries"]) -> Array:
    """Their norms, with no square that could overflow."""
    scale = lax.stop_gradient(jnp.abs(vectors).max(axis=-1))
    return scale * safe_sqrt(jnp.sum(safe_divide(vectors, scale[..., None]) ** 2, axis=-1))


def _scales(per_decade: int) -> np.ndarray:
    decades = int(by_precision(*_DECADES))
    return 10.0 ** (np.arange(-decades * per_decade, decades * per_decade + 1) / per_decade)


def _linearised(now: Instant, point: Vector) -> tuple[Vector, Matrix]:
    return jax.vmap(lambda change: jax.jvp(now.drift, (point,), (change,)), 0, (None, 1))(jnp.eye(2))


def early_spread(now: Instant, point: Vector, time: Scalar) -> Float[Array, "2 4"]:
    """A root of the covariance of paths from a point, after a short time. The drift carries noise to the other axis."""
    noise = now.noise(point)
    carried = time * times(jnp.nan_to_num(_linearised(now, point)[1], posinf=0.0, neginf=0.0), noise)
    return jnp.sqrt(time) * jnp.hstack([noise + carried / 2, carried / np.sqrt(12)])


def linear_time(now: Instant, point: Vector, box: Box) -> Scalar:
    """About how long paths from a point spread freely, before they feel a force, another noise or a wall."""
    room = jnp.where(box._walls, jnp.abs(box._ends - point[:, None]), jnp.inf)
    room = jnp.where(box._rings, box._periods, jnp.where(room > 0, room, jnp.inf).min(axis=1))

    def is_free(time: Scalar) -> Array:
        widths = lengths(early_spread(now, point, time))
        near = box._clipped(point[:, None] + widths[:, None] * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]))
        drift, noise = now.drift(near), jnp.abs(now.noise(near)).sum(axis=1)
        turned = time * jnp.abs(drift - drift[:, :1]).max(axis=1) > _TURNING * widths
        changed = jnp.sqrt(time) * jnp.abs(noise - noise[:, :1]).max(axis=1) > widths / 2
        # Where rounding alone moves the point, it is too early to tell.
        seen = (widths > by_precision(1e-13, 1e-5) * jnp.abs(point)).all()
        return ~(seen & (turned | changed) | (widths > room)).any() & jnp.isfinite(drift + noise).all()

    ladder = jnp.asarray(_scales(2))
    return ladder[jnp.maximum(jnp.argmin(jnp.append(jax.vmap(is_free)(ladder), False)) - 1, 0)]


class Wells(NamedTuple):
    """Where searches from points at every scale have ended."""

    points: Points
    found: Bool[Array, " searches"]  # whether the drift vanishes there, or pushes against a wall
    stable: Bool[Array, " searches"]  # whether it also draws in from all sides
    neutral: Bool[Array, " searches"]  # or at least pushes out to none
    passes: Bool[Array, " searches"]  # whether it is a saddle between the walls, which leads out of a well
    widths: Points  # of the paths from there, when they first feel the force
    covariances: Float[Array, "2 2 searches"]  # of the linear model of a well at rest, in those units


def _at_rest(jacobian: Matrix, noise: Matrix) -> Matrix:
    """The C with J C + C Jᵀ + G Gᵀ = 0."""
    (a, b), (c, d) = jacobian
    determinant = a * d - b * c
    turned = jnp.array([[d, -b], [-c, a]]) @ noise
    return (determinant * noise @ noise.T + turned @ turned.T) / (-2 * (a + d) * determinant)


def wells(now: Instant, box: Box) -> Wells:
    scales = np.concatenate([_scales(4), -_scales(4)])
    offsets = np.hstack([np.zeros((2, 1)), *(np.outer(way, scales) for way in ((1, 0), (0, 1), (1, 1), (1, -1)))])
    bounded = box._walls | box._rings[:, None]
    origin = jnp.sum(box._ends, axis=1) / np.maximum(bounded.sum(axis=1), 1)

    def newton(point: Vector) -> tuple[Vector, tuple[Array, ...]]:
        drift, jacobian = _linearised(now, point)
        (a, b), (c, d) = jacobian
        rate = jnp.abs(a + d) + jnp.sqrt(jnp.abs(a * d - b * c))
        # A variable that the drift presses against a wall stays there, as if in a well.
        held = (box._walls & (point[:, None] == box._ends) & (drift[:, None] * np.array([-1, 1]) > 0)).any(axis=1)
        (a, b), (c, d) = jacobian = jnp.where(held[:, None], -np.eye(2), safe_divide(jacobian, rate))
        step = times(jnp.array([[_DAMPING - d, b], [c, _DAMPING - a]]), jnp.where(held, 0.0, drift))
        after = box._clipped(point + safe_divide(step / ((_DAMPING - a) * (_DAMPING - d) - b * c), rate))
        return box._wrapped(after), (jnp.abs(after - point), rate, jacobian)

    def search(point: Vector) -> tuple[Array, ...]:
        start = box._wrapped(box._clipped(point)), (jnp.zeros(2), jnp.zeros(()), jnp.zeros((2, 2)))
        point, (step, rate, jacobian) = lax.fori_loop(0, _NEWTON_STEPS, lambda _, last: newton(last[0]), start)
        (a, b), (c, d) = jacobian
        widths, determinant = lengths(early_spread(now, point, safe_divide(1.0, rate))), a * d - b * c
        found = ((step <= _FOUND * widths) & (widths > 0) & (widths < jnp.inf)).all()
        neutral = found & (a + d < 0) & (determinant >= 0)
        on_wall = box._walls & (jnp.abs(point[:, None] - box._ends) <= _ROUNDINGS * eps() * jnp.abs(box._ends))
        passes = found & (determinant < -(_DAMPING**2)) & ~on_wall.any()
        noise = now.noise(point) / jnp.sqrt(rate) / widths[:, None]
        covariance = _at_rest(jacobian * widths / widths[:, None], noise)
        return point, found, neutral & (determinant > _DAMPING**2), neutral, passes, widths, covariance

    return Wells(*jax.vmap(search, 1, (1, 0, 0, 0, 0, 1, 2))(origin[:, None] + offsets))
