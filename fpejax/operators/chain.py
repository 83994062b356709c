"""The Fokker-Planck equation on a mesh, as masses that hop between neighbouring nodes.

    M dm/dt = L m

L is the generator of a birth-death chain, whose fluxes are those of `cells`. They are exact if the flux is the same
all through a cell. The mass matrix M corrects for its change, ∂J/∂x = -∂p/∂t, which removes the false diffusion and
dispersion of a travelling peak. M - 1 is a matrix of hops like L, so an implicit step is still one solve with a chain.
"""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from fpejax._jax.fusion import computed_once
from fpejax._jax.host import xp
from fpejax._jax.types import Pair, Scalar
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.tridiagonal import Solver
from fpejax.operators.base import Instant, Masses, Reading, SolveStage, Stage
from fpejax.operators.boundaries import Boundary
from fpejax.operators.cells import Cells, PerCell, volumes
from fpejax.operators.table import Table


class Hops(NamedTuple):
    """The rates at which the mass at each node moves to the left and to the right."""

    left: Masses
    right: Masses

    def __call__(self, masses: Masses) -> Masses:
        """The rate at which each mass changes."""
        net = self.right * masses - xp.roll(self.left * masses, -1)
        return xp.roll(net, 1) - net


class Chain(Instant):
    """A model at one instant. With leading axes it is a list of chains, from which `row` takes one."""

    generator: Hops  # L
    mass_matrix: Hops  # M - 1
    powers: Pair
    boundary: Boundary

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        return self.boundary.survivors(self.generator(masses))

    def staged(self, h: Scalar) -> SolveStage:
        resolve = self.resolvent(h)
        return lambda t, r: self.collect(t, resolve(r))

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        lost = xp.where(self.boundary.absorbing, xp.stack([masses[0], masses[-1]]), 0.0)
        return Stage(self.boundary.survivors(masses), lost, lost.sum(), Reading(self._losses(masses), self.powers))

    def weighed(self, masses: Masses) -> Masses:
        return masses + self.mass_matrix(masses)

    def resolvent(self, h: Scalar) -> Solver:
        """The map r → m with (M - hL) m = r."""
        left, right = (h * rate - hop for rate, hop in zip(self.generator, self.mass_matrix, strict=True))
        return self.boundary.solver(left, right)

    def lumped(self) -> "Chain":
        """The chain with M = 1. It smears a travelling peak, but an implicit step keeps every mass positive."""
        return dataclasses.replace(self, mass_matrix=jax.tree.map(xp.zeros_like, self.mass_matrix))

    def _losses(self, masses: Masses) -> Pair:
        """The flux at each wall: that across its cell, less what the cell gains meanwhile.

        p rises from zero across the cell, so the wall's test function sees h/6 of ∂p/∂t at the next node. That is
        twice the entry of M. L m stands for dm/dt, which costs no order.
        """

        def into_wall(towards: Array, away: Array, hop: Array, near: int, far: int) -> Scalar:
            change = towards[far] * masses[far] - (towards[near] + away[near]) * masses[near]
            return towards[near] * masses[near] - 2 * hop[near] * change

        left, right = self.generator
        flows = (
            into_wall(left, right, self.mass_matrix.left, 1, 2),
            into_wall(right, left, self.mass_matrix.right, -2, -3),
        )
        return xp.where(self.boundary.absorbing, xp.stack(flows), 0.0)


def discretise(mesh: Mesh, table: Table, boundary: Boundary, cells: Cells | None = None) -> Chain:
    """The chain for a model, from its table at `mesh.points`, which may have one leading axis."""
    cells = cells or Cells.of(mesh, table)
    powers = xp.where(boundary.absorbing, 1.0, cells.ends.powers)
    passing = xp.where(boundary.absorbing, cells.ends.passing, 1.0)
    per_mass = _per_mass(mesh, powers, boundary)

    def hops(leftward: PerCell, rightward: PerCell) -> Hops:
        return _hops(boundary, *_across(mesh, leftward, rightward, passing), per_mass)

    forward, backward = (cells.conductance * weight for weight in cells.weights)
    # From the first two moments of a node's test function.
    even, odd = 1 / 6 - cells.centrality / 2, cells.centrality * (cells.rise + cells.tilt) / 4
    in_each_row = jax.tree.map(lambda flags: xp.broadcast_to(flags, powers.shape), boundary)
    return Chain(hops(backward, forward), hops(even - odd, even + odd), powers, in_each_row)


@computed_once
def _per_mass(mesh: Mesh, powers: Pair, boundary: Boundary) -> Masses:
    """The density in ξ that a unit mass gives each node, or none at an absorbing wall."""
    return boundary.survivors(1 / boundary.gathered(volumes(mesh, powers) / mesh.spacing))


@computed_once
def _across(mesh: Mesh, leftward: PerCell, rightward: PerCell, passing: Pair) -> tuple[PerCell, PerCell]:
    """The fluxes across each cell for a unit density in ξ. Of those to a singular end, only a share may pass."""
    index = xp.arange(mesh.cells)
    leftward *= xp.where(index == 0, passing[..., :1], 1.0)
    rightward *= xp.where(index == mesh.cells - 1, passing[..., 1:], 1.0)
    return leftward * mesh.lengths, rightward * mesh.lengths


@computed_once
def _hops(boundary: Boundary, leftward: PerCell, rightward: PerCell, per_mass: Masses) -> Hops:
    left, right = boundary.beside(leftward, rightward)
    return Hops(left * per_mass, right * per_mass)
