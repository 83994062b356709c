"""Anderson's acceleration of x ← x + f(x), which for a linear f is GMRES.

Each new point is the mixture of the last few whose corrections f most nearly cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fpejax._jax.types import by_precision
from fpejax.numerics.arrays import safe_divide

_MEMORY = 16


class History(NamedTuple):
    """The last few points and their corrections as rows, the newest first."""

    points: Array
    corrections: Array
    length: Array

    @classmethod
    def empty(cls, x: Array) -> "History":
        rows = jnp.zeros((_MEMORY, x.size), x.dtype)
        return cls(rows, rows, jnp.zeros((), int))

    def extended(self, x: Array, correction: Array) -> "History":
        points, corrections = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((x, self.points), (correction, self.corrections))
        )
        return History(points, corrections, self.length + 1)

    def following(self) -> Array:
        """The next point to try."""
        known = jnp.arange(1, _MEMORY)[:, None] < self.length
        moves, changes = (jnp.where(known, jnp.diff(rows, axis=0), 0.0) for rows in self[:2])
        scale = safe_divide(1.0, jnp.linalg.norm(changes, axis=1))
        weights = scale * jnp.linalg.lstsq(changes.T * scale, self.corrections[0], by_precision(1e-10, 1e-4))[0]
        return self.points[0] + self.corrections[0] - weights @ (moves + changes)
