"""Anderson's acceleration of x ← x + f(x), which for a linear f is GMRES.

Each new point is the mixture of the last few whose corrections f most nearly cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.types import Index, by_precision
from fpejax.numerics.arrays import safe_divide

_MEMORY = 16  # points that are mixed
_RCOND = (1e-10, 1e-4)  # in float64 and float32: a smaller singular value of the changes is taken for rounding


class History(NamedTuple):
    """The last few points and their corrections as rows, the newest first."""

    points: Float[Array, "memory n"]
    corrections: Float[Array, "memory n"]
    length: Index

    @classmethod
    def empty(cls, x: Float[Array, " n"]) -> "History":
        rows = jnp.zeros((_MEMORY, x.size), x.dtype)
        return cls(rows, rows, jnp.zeros((), int))

    def extended(self, x: Float[Array, " n"], correction: Float[Array, " n"]) -> "History":
        points, corrections = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((x, self.points), (correction, self.corrections))
        )
        return History(points, corrections, self.length + 1)

    def following(self) -> Float[Array, " n"]:
        """The next point to try."""
        known = jnp.arange(1, _MEMORY)[:, None] < self.length
        moves, changes = (jnp.where(known, jnp.diff(rows, axis=0), 0.0) for rows in self[:2])
        scale = safe_divide(1.0, jnp.linalg.norm(changes, axis=1))
        weights = scale * jnp.linalg.lstsq(changes.T * scale, self.corrections[0], by_precision(*_RCOND))[0]
        return self.points[0] + self.corrections[0] - weights @ (moves + changes)
