"""The books of a run: the shape of the survivors, the logarithm of their mass, and what has left.

The survivors are scaled to a mass of one after each step, so that errors stay relative however few they are.
"""

import math
from typing import NamedTuple

from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Flag, Pair, Scalar, by_precision, tiny
from fpejax.operators.base import Masses, Stage
from fpejax.operators.refractory import Queue
from fpejax.stepping.accumulation import Sums
from fpejax.stepping.implicit import Step, Stepper

_TRACE = 1e-3  # of its size, which a negative mass keeps so that its logarithm is finite
_NOTHING = 0.4  # a power of the smallest float. Less cannot be scaled up, since a derivative squares it
_DEEPEST = -105.0, -30.0  # in float64 and float32
_BELOW_DEEPEST = 1.15  # times that depth, to which steps stay accurate, so that the promised part keeps its digits
_SLIGHT_MENDING = 1e-8, 1e-5  # of the mass, in float64 and float32


def deepest_log_mass() -> float:
    """ln of the surviving mass down to which a run keeps its relative accuracy."""
    return by_precision(*_DEEPEST)


def spent_log_mass() -> float:
    """ln of the surviving mass below which steps no longer need to be accurate."""
    return _BELOW_DEEPEST * deepest_log_mass()


class Books(NamedTuple):
    """The state of a run. With a leading axis, its states at several times."""

    masses: Masses  # of the survivors; they sum to 1
    log_survival: Scalar
    absorbed: Pair
    hazard: Pair  # the rate of exit at each wall, for each unit of surviving mass
    powers: Pair
    killing: Scalar | None = None  # the same for killing
    killed: Scalar | None = None
    sums: Sums | None = None  # of a run that accumulates

    @classmethod
    def opened(cls, start: Stage) -> "Books":
        """From masses that sum to one with what the walls took of them."""
        index = xp.arange(start.masses.size)
        middle = xp.where(index == index.size // 2, xp.ones_like(start.masses), 0.0)  # in case the walls took it all
        return cls(middle, xp.zeros(()), xp.zeros(2), *start.reading, start.killed).after(start)

    def after(self, stage: Stage) -> "Books":
        """The books once the survivors have moved. What is alive and what has left sum to one, to rounding."""
        alive = stage.masses.sum()
        gone = xp.abs(alive) < tiny() ** _NOTHING
        total, alive = alive + stage.drained, xp.where(gone, 1.0, alive)
        books = Books(
            masses=xp.where(gone, self.masses, stage.masses / alive),
            log_survival=self.log_survival + xp.where(gone, 2 * math.log(tiny()), xp.log(xp.abs(alive / total))),
            absorbed=self.absorbed + xp.exp(self.log_survival) * stage.lost / total,
            hazard=stage.reading.losses / alive,
            powers=stage.reading.powers,
            sums=self.sums,
        )
        if self.killed is None or stage.killed is None or stage.reading.killing is None:
            return books
        killed = self.killed + xp.exp(self.log_survival) * stage.killed / total
        return books._replace(killing=stage.reading.killing / alive, killed=killed)

    def advanced(self, stepper: Stepper, t: Scalar, spent: Flag) -> tuple["Books", Masses]:
        """The books after one step, and its local error at each node."""
        return self.taking(stepper(t, self.masses), stepper, spent)

    def taking(self, step: Step, stepper: Stepper, spent: Flag) -> tuple["Books", Masses]:
        """`advanced`, by a step that has been taken from these masses.

        Once the survivors are `spent`, the steps may be far too long for them. An Euler step then still leads to the
        shape that decays most slowly, and the hazard of that shape gives the mass.
        """
        stage = choose(spent, step.first, step.last)
        if stepper.growth is None:
            books = self.after(stage)
        else:
            # m·exp(-gt) is not conserved, so the survivors alone tell the mass.
            books = self.after(stage._replace(drained=1 - stage.masses.sum()))
            books = books._replace(log_survival=books.log_survival + stepper.growth * stepper.h)
        decay = xp.abs(books.hazard).sum() + (0.0 if books.killing is None else books.killing)
        log_survival = xp.where(spent, self.log_survival - stepper.h * decay, books.log_survival)
        return books._replace(log_survival=log_survival), xp.where(spent, 0.0, step.error)

    def parted(self, nodes: int) -> tuple["Books", Queue | None]:
        """The books of what is on so many nodes; and the masses that wait for a reset, which follow those."""
        if self.masses.shape[-1] <= nodes:
            return self, None
        alive, queue = self.masses[..., :nodes], self.masses[..., nodes:]
        share = xp.maximum(xp.abs(alive.sum(axis=-1, keepdims=True)), tiny() ** _NOTHING)
        log_survival = self.log_survival + xp.log(share[..., 0])
        books = self._replace(masses=alive / share, log_survival=log_survival, hazard=self.hazard / share)
        return books, xp.exp(self.log_survival)[..., None] * queue

    def positive(self) -> "Books":
        """The books for a result, in which whatever a step left below zero keeps only a trace of its size."""
        mended = _mended(self.masses)
        excess = mended.sum(axis=-1, keepdims=True)
        # Just after a sharp start the mending depends on where that lies in its cell, which a derivative must not show.
        slight = frozen(excess) <= 1 + by_precision(*_SLIGHT_MENDING)
        masses = xp.where(slight, mended, self.masses + frozen(mended / excess - self.masses))
        return self._replace(masses=masses, absorbed=_mended(self.absorbed), hazard=_mended(self.hazard))


def _mended(values: Array) -> Array:
    return xp.where(values < 0, -_TRACE * values, values)
