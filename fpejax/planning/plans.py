"""What planning hands to a run. It is plain data."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flags, Pair
from fpejax.numerics.checks import Check, Status, verify
from fpejax.stepping.evolution import Stepping
from fpejax.stepping.grid import Grid

ESCAPES = (
    "The process escapes, or is pushed out of the region where the model is defined. Give a domain with a wall there."
)


class Coverage(NamedTuple):
    """How a grid stands to the support of its model."""

    ends: Pair  # of the support
    reached: Flags  # whether each outer node stands for that end
    singular: Flags
    absorbing: Flags
    continued: Flags  # whether a tail that is heavy from the start may be continued beyond the grid
    lump_errors: Pair  # the share by which the mass between a singular end and the grid may be wrong

    @classmethod
    def of_ring(cls, ends: Pair) -> "Coverage":
        """A ring has nothing beyond it."""
        neither = xp.zeros(2, bool)
        return cls(ends, ~neither, neither, neither, neither, xp.zeros(2))

    def edge_check(self, shares: Float[Array, "times 2"], limit: float, singular_limit: ArrayLike, cure: str) -> Check:
        """No mass may gather at an end of a grid, unless it is a wall.

        `shares` is what the outer nodes hold. It may reach `limit`, or `singular_limit` at a singular end.
        """
        is_end = self.reached & xp.isfinite(self.ends)
        allowed = xp.where(is_end, xp.where(self.singular, singular_limit, np.inf), limit)
        excess = xp.max(xp.abs(shares) / xp.where(self.absorbing & self.reached, np.inf, allowed), axis=0, initial=0.0)
        message = f"Mass gathers at the edge of the automatic range (on the side of x = {{x}}). {cure}"
        side = xp.where(excess[0] > excess[1], self.ends[0], self.ends[1])
        return verify(Status.TRUNCATED, ~(excess > 1).any(), message, x=side)


class Plan(NamedTuple):
    """The nodes and the steps of a run, and the checks that were made in choosing them."""

    grid: Grid
    coverage: Coverage
    steps: Stepping
    checks: list[Check]
