"""What both grid methods know before they lay a grid: where the mass goes, and what it meets at the ends."""

from typing import NamedTuple

import jax.numpy as jnp

from fpejax.grids.support import walls_met
from fpejax.grids.survey import Survey, survey
from fpejax.models.domains import Ring
from fpejax.numerics.arrays import Array
from fpejax.numerics.checks import Check, Status, verify
from fpejax.stepping.problem import Problem


class Frame(NamedTuple):
    """`absorbing` and `open_ends` hold a flag for each end. A ring has no ends, and needs no survey."""

    seen: Survey | None
    absorbing: Array
    open_ends: Array

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        if isinstance(problem.domain, Ring):
            return cls(None, jnp.zeros(2, bool), jnp.zeros(2, bool))
        seen = survey(problem)
        support = seen.start.support
        return cls(seen, walls_met(problem.domain, support), jnp.isinf(jnp.stack([support.lo, support.hi])))

    def checks(self, tail: float, shares: Array, limit: float, singular_limit: float) -> list[Check]:
        """The start must be sound, and no mass may gather at an end of the grid unless it is a wall.

        The grid leaves out `tail` of the mass. `shares`, of shape (T, 2), is what its ends hold. It
        may reach `limit`, or `singular_limit` where the support ends with no ordinary wall.
        """
        if self.seen is None:
            return []
        support, reached = self.seen.start.support, self.seen.ends(tail)[2]
        ends, nearest = jnp.stack([support.lo, support.hi]), jnp.stack([support.first, support.last])
        allowed = jnp.where(reached & ~self.open_ends, singular_limit, limit)
        allowed = jnp.where(self.absorbing | (reached & (ends == nearest)), jnp.inf, allowed)
        excess = jnp.max(jnp.abs(shares), axis=0, initial=0.0) / allowed
        message = (
            "Mass gathers at the edge of the automatic range (on the side of x = {x}): the process escapes, or is "
            "pushed out of the region where the model is defined. Give a domain with a wall there."
        )
        contained = verify(Status.TRUNCATED, ~(excess > 1).any(), message, x=ends[jnp.argmax(excess)])
        return [*self.seen.start.checks, contained]
