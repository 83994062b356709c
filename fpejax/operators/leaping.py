"""Mass that has taken off on a jump, and lands.

    M dm/dt = (L - M r) m + M K r m

The flows r·m are gathered into channels: one for each node, or for jumps `to` a place, one for each law. A column of K
says where the flow of a channel lands. A stage solves for those flows first: by a series if jumps within it
are rare, and by a dense factorisation however frequent they are.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Scalar, by_precision
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS
from fpejax.operators.base import Instant, Masses, SolveStage, Stage
from fpejax.operators.landing import Landing
from fpejax.operators.sinks import Sinks

_RARE = 0.3  # jumps in a stage, at the highest rate, below which the series is cheaper
_NEGLECTED = 1e-12, 1e-6  # of the sum, for its last term, in float64 and float32

_Flows = Float[Array, " channels"]


class Leaping(Instant):
    """`sinks`, whose `leaving` comes back."""

    sinks: Sinks
    landing: Landing  # K
    rates: Float[Array, "channels nodes"] | None  # into each channel; None if those are the nodes

    @classmethod
    def of(cls, sinks: Sinks, rates: list[Masses], landings: tuple[Landing, ...]) -> "Leaping":
        """For some kinds of jump, each with its rate."""
        if all(landing.shape[1] == 1 for landing in landings):
            return cls(sinks, jnp.concatenate(landings, axis=1), jnp.stack(rates))
        # The derivative of a rate that is zero still needs to know where its jumps land.
        shares = [safe_divide(rate, sum(rates[1:], rates[0]), 1 / len(rates)) for rate in rates]
        return cls(sinks, sum(map(jnp.multiply, landings[1:], shares[1:]), landings[0] * shares[0]), None)

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        landed = self.weighed(self.landing @ self._flows(masses))
        return self.sinks.apply(t, masses) + self.sinks.chain.boundary.survivors(landed)

    def weighed(self, masses: Masses) -> Masses:
        return self.sinks.weighed(masses)

    def staged(self, h: Scalar) -> SolveStage:
        solve = self.sinks.staged(h)
        solvers = frozen(self)._solvers(frozen(h))

        def solve_stage(t: Scalar, r: Masses) -> Stage:
            def net(leapt: _Flows) -> _Flows:
                return leapt - h * self._flows(solve(t, self.weighed(self.landing @ leapt)).masses)

            leapt = lax.custom_linear_solve(net, h * self._flows(solve(t, r).masses), *solvers)
            return self._read(solve(t, r + self.weighed(self.landing @ leapt)))

        return solve_stage

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self._read(self.sinks.collect(t, masses))

    def _flows(self, masses: Masses) -> _Flows:
        assert self.sinks.leaving is not None
        return self.sinks.leaving * masses if self.rates is None else self.rates @ masses

    def _solvers(self, h: Scalar) -> list[Callable[[Callable[[_Flows], _Flows], _Flows], _Flows]]:
        """For the flows of a stage, and for its transpose."""
        size = self.landing.shape[1]
        often = jnp.array(True) if self.rates is not None else ~(h * self._flows(jnp.ones(size)).max() < _RARE)
        factors = lax.cond(often, lambda: self._factorised(h), lambda: (jnp.eye(size), jnp.zeros(size, jnp.int32)))

        def solved(turn: int, net: Callable[[_Flows], _Flows], first: _Flows) -> _Flows:
            return lax.cond(often, lambda: lu_solve(factors, first, turn), lambda: _iterated(net, first, often))

        return [functools.partial(solved, turn) for turn in (0, 1)]

    def _factorised(self, h: Scalar) -> tuple[Array, Array]:
        """Of 1 - P, where P is the chance that what lands from one channel takes off into another within the stage."""
        solve = self.sinks.staged(h)

        def fate(landed: Masses) -> tuple[_Flows, Scalar]:
            stage = solve(h, self.weighed(landed))
            return h * self._flows(stage.masses), stage.masses.sum() + stage.drained

        again, settled = jax.vmap(fate, 1, (1, 0))(self.landing)
        others = jnp.fill_diagonal(again, 0.0, inplace=False)
        return lu_factor(jnp.diag(settled + others.sum(axis=0)) - others)  # a diagonal with no subtraction

    def _read(self, stage: Stage) -> Stage:
        """Jumps past an absorbing wall are part of its exit rate."""
        past = jnp.where(self.sinks.chain.boundary.absorbing, self.landing[ENDS] @ self._flows(stage.masses), 0.0)
        return stage._replace(reading=stage.reading._replace(losses=stage.reading.losses + past))


def _iterated(net: Callable[[_Flows], _Flows], first: _Flows, needless: Flag) -> _Flows:
    """The solution of net(flows) = first, as a sum over the number of jumps within the stage."""

    def going(sums: tuple[_Flows, _Flows]) -> Flag:
        return ~needless & (jnp.abs(sums[1]).max() > by_precision(*_NEGLECTED) * jnp.abs(sums[0]).max())

    def added(sums: tuple[_Flows, _Flows]) -> tuple[_Flows, _Flows]:
        term = sums[1] - net(sums[1])
        return sums[0] + term, term

    return lax.while_loop(going, added, (first, first))[0]
