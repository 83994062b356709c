"""What a stepper asks of the equation M dm/dt = L m, for the masses m at the nodes of a mesh."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Pair, Scalar

Masses: TypeAlias = Float[Array, "*rows nodes"]


class Reading(NamedTuple):
    """What an operator says of some masses."""

    losses: Pair  # the rate at which they leave by each end
    powers: Pair  # the ν of p ∝ y^(ν-1), at the distance y from a singular end
    killing: Scalar | None = None  # the rate at which they are killed


class Stage(NamedTuple):
    """Masses after a move, and what left on the way."""

    masses: Masses  # of the survivors
    lost: Pair  # by each end
    drained: Scalar  # the part of that which was not put back, and what was killed
    reading: Reading
    killed: Scalar | None = None

    def plus(self, times: Scalar, other: "Stage") -> "Stage":
        """The stage of these masses together with so many times the other's."""
        both = jax.tree.map(lambda own, added: own + times * added, self, other)
        return both._replace(reading=both.reading._replace(powers=self.reading.powers))

    def kept_in(self) -> "Stage":
        """The same, where what the walls took is to be put back."""
        return self._replace(drained=xp.zeros_like(self.drained) if self.killed is None else self.killed)

    @property
    def unabsorbed(self) -> Scalar:
        """All that the walls did not take, with no subtraction."""
        return self.masses.sum() + self.kept_in().drained


SolveStage: TypeAlias = Callable[[Scalar, Masses], Stage]


class Operator(eqx.Module):
    """The generator L and the mass matrix M, which may depend on the time."""

    @abc.abstractmethod
    def apply(self, t: Scalar, masses: Masses) -> Masses:
        """L m, for the survivors."""

    @abc.abstractmethod
    def implicit(self, h: Scalar) -> SolveStage:
        """The map (t, b) → m with M (m - b) = h L m. An operator that is constant factorises here, once."""

    @abc.abstractmethod
    def collect(self, t: Scalar, masses: Masses) -> Stage:
        """Take whatever stands on an absorbing wall, and say what the rest loses and where."""

    def transposed(self, h: Scalar) -> Callable[[Scalar, Masses], Masses]:
        """The transpose of `implicit`: from a function of the nodes after the stage, its expected value before it."""
        solve_stage = self.implicit(h)
        return lambda t, values: jax.linear_transpose(lambda before: solve_stage(t, before).masses, values)(values)[0]


class Instant(Operator):
    """An operator at one instant. Another can be built on it, by adding to the r of its stage."""

    @abc.abstractmethod
    def weighed(self, masses: Masses) -> Masses:
        """M m."""

    @abc.abstractmethod
    def staged(self, h: Scalar) -> SolveStage:
        """The map (t, r) → m with (M - hL) m = r."""

    def implicit(self, h: Scalar) -> SolveStage:
        solve = self.staged(h)
        return lambda t, before: solve(t, self.weighed(before))
