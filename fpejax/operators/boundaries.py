"""The two ways in which a mesh ends: at walls, or joined into a ring."""

import abc

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flags, Scalar
from fpejax.densities.grid import wrap
from fpejax.numerics.tridiagonal import Solver, chain_solver, ring_solver
from fpejax.operators.base import Masses


class Boundary(eqx.Module):
    """How the nodes of a mesh hold masses, and which of its ends absorb."""

    absorbing: Flags

    @abc.abstractmethod
    def gathered(self, amounts: Float[Array, "*rows nodes"]) -> Masses:
        """An amount for each mass, from one for each node."""

    @abc.abstractmethod
    def at_nodes(self, values: Masses) -> Float[Array, "*rows nodes"]:
        """A value for each node, from one for each mass."""

    @abc.abstractmethod
    def solver(self, left: Masses, right: Masses) -> Solver:
        """The map r → m with (1 - L) m = r, where L moves each mass to the left and to the right at these rates."""

    @abc.abstractmethod
    def wrapped(self, x: Scalar, nodes: Float[Array, " nodes"]) -> Scalar:
        """The point of the mesh that x stands for."""

    @abc.abstractmethod
    def period(self, nodes: Float[Array, " nodes"]) -> Scalar | None:
        """The distance after which x repeats, if it does."""

    def survivors(self, masses: Masses) -> Masses:
        """The masses without those on absorbing walls."""
        index = xp.arange(masses.shape[-1])
        on_wall = ((index == 0) & self.absorbing[0]) | ((index == index.size - 1) & self.absorbing[1])
        return xp.where(on_wall, 0.0, masses)

    def beside(self, before: Float[Array, "*rows cells"], after: Float[Array, "*rows cells"]) -> tuple[Masses, Masses]:
        """For each mass, `before` of the cell on its left, and `after` of the cell on its right."""
        nothing = xp.zeros_like(before[..., :1])
        sides = [nothing, before], [after, nothing]
        left, right = (self.gathered(xp.concatenate(side, axis=-1)) for side in sides)
        return left, right


class Walls(Boundary):
    """Each node has a mass. An absorbing wall is a node that nothing leaves."""

    def gathered(self, amounts: Float[Array, "*rows nodes"]) -> Masses:
        return amounts

    def at_nodes(self, values: Masses) -> Float[Array, "*rows nodes"]:
        return values

    def solver(self, left: Masses, right: Masses) -> Solver:
        return chain_solver(left, right)

    def wrapped(self, x: Scalar, nodes: Float[Array, " nodes"]) -> Scalar:
        return x

    def period(self, nodes: Float[Array, " nodes"]) -> None:
        return None


class Joined(Boundary):
    """A ring. The last node is the first, and has no mass of its own."""

    absorbing: Flags = eqx.field(default_factory=lambda: np.zeros(2, bool))

    def gathered(self, amounts: Float[Array, "*rows nodes"]) -> Masses:
        return xp.concatenate([amounts[..., :1] + amounts[..., -1:], amounts[..., 1:-1]], axis=-1)

    def at_nodes(self, values: Masses) -> Float[Array, "*rows nodes"]:
        return xp.concatenate([values, values[..., :1]], axis=-1)

    def solver(self, left: Masses, right: Masses) -> Solver:
        return ring_solver(left, right)

    def wrapped(self, x: Scalar, nodes: Float[Array, " nodes"]) -> Scalar:
        return wrap(x, nodes[0], nodes[-1])

    def period(self, nodes: Float[Array, " nodes"]) -> Scalar:
        return nodes[-1] - nodes[0]
