"""Mass that leaves the chain from where it stands: it is killed, it jumps, or it passes a porous wall.

    M (dm/dt + r·m) = L m - (speed·p at each wall)

With y = (1 + h·r) m, a stage is that of a chain whose rates are divided by 1 + h·r.
"""

import dataclasses

import numpy as np

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS
from fpejax.operators.base import Instant, Masses, SolveStage, Stage
from fpejax.operators.chain import Chain, Hops

_MOST_GAIN = 2  # the factor by which a mass may grow in a stage. Steps that are accurate stay far below it


class Sinks(Instant):
    """`chain`, whose masses are also killed at one rate, and take off on a jump at another."""

    chain: Chain
    killing: Masses | None
    leaving: Masses | None  # which is not booked, since `Leaping` brings it back
    leaks: Pair | None  # the rate at which the mass at each outer node passes its wall

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        change = self.chain.apply(t, masses) - self.weighed(self._rates * masses)
        return change if self.leaks is None else change.at[ENDS].add(-self.leaks * masses[ENDS])

    def weighed(self, masses: Masses) -> Masses:
        return self.chain.weighed(masses)

    def staged(self, h: Scalar) -> SolveStage:
        if self.killing is None:
            return self._staged(h)
        # Far out, a negative rate may come near the pole of a stage, where it would make a mass out of next to none.
        least = frozen(safe_divide(1 / _MOST_GAIN - 1, h, -np.inf))
        return dataclasses.replace(self, killing=xp.where(self.killing < least, least, self.killing))._staged(h)

    def _staged(self, h: Scalar) -> SolveStage:
        left, right = self.chain.generator
        if self.leaks is not None:  # a hop off the end of a chain is a loss
            left, right = left.at[0].add(self.leaks[0]), right.at[-1].add(self.leaks[1])
        staying = 1 / (1 + h * self._rates)
        resolve = dataclasses.replace(self.chain, generator=Hops(left * staying, right * staying)).resolvent(h)
        return lambda t, r: self._booked(self.chain.collect(t, staying * resolve(r)), h)

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self._booked(self.chain.collect(t, masses), xp.zeros(()))

    @property
    def _rates(self) -> Masses | int:
        return sum(rate for rate in (self.killing, self.leaving) if rate is not None)

    def _booked(self, stage: Stage, h: Scalar) -> Stage:
        """With what these masses lose in the time h."""
        masses, lost, drained, reading, killed = stage
        if self.leaks is not None:
            outflow = self.leaks * masses[ENDS]
            lost, drained = lost + h * outflow, drained + h * outflow.sum()
            reading = reading._replace(losses=reading.losses + outflow)
        if self.killing is not None:
            rate = xp.sum(self.killing * masses)
            reading, killed, drained = reading._replace(killing=rate), h * rate, drained + h * rate
        return Stage(masses, lost, drained, reading, killed)
