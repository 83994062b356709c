"""The Fokker-Planck equation on a grid, in Galerkin's form M dc/dt = L c.

For each spline w, with the drift b relative to the moving grid and the outward normal n,

    d/dt ∫ w p = ∫ (b·∇w + ½ Q:∇∇w) p - ∮ ½ (Q n)·∇w p - ∮ κ w p - ∫ (ε ∇³w·∇³p + δ ∇w·∇p).

At a wall, Q n stands for its part along n alone, so that a wall in x does not push y.
No mass crosses an edge, but at the speed κ of an absorbing wall, and no derivative of the model is needed. Where
the noise is too weak to damp ripples on the scale of a cell, ε does, with an error of the fifth order. δ does the same
for what runs into an open edge, so that it gathers there smoothly, and the next grid reaches further.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.numerics.arrays import safe_divide
from fpejax.plane.grid import AtNodes, Coefficients, Frame, Grid, Mesh, inverse, times
from fpejax.plane.models import Box, Ends, Instant, Matrix, Points
from fpejax.plane.splines import GAUSS, Basis

# For each term, how often w is differentiated along each axis, and how often p is.
_TESTS = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2], [3, 0], [0, 3], [1, 0], [0, 1]])
_TRIALS = np.array([[0, 0]] * 6 + [[3, 0], [0, 3], [1, 0], [0, 1]])
_DAMPING = 0.001  # ε / (|b| h⁵): the finest ripple then dies as it crosses one cell
_LOW_PECLET = 4  # |b|h/Q, below which the noise damps ripples, and ε and δ fade out
_MIXING = 60  # times Q, about the rate at which the other variable forgets. A drift that changes so fast averages out
_PENALTY = 1e4  # κh/Q at an absorbing wall, so that p vanishes 1e-4 of a cell beyond it
_INSET = 1e-7, 1e-3  # of a cell, in float64 and float32. The model is read inside an edge, where √y has a slope


class Fields(NamedTuple):
    """A model at the nodes, in the coordinates of the unit square."""

    drift: Points
    diffusion: Float[Array, "2 2 nodes0 nodes1"]
    directions: Matrix  # of x and of y, as columns with a one on the diagonal

    @classmethod
    def of(cls, now: Instant, mesh: Mesh, frame: Frame, velocity: Frame | None = None) -> "Fields":
        points, back = _sample_points(mesh, frame), inverse(frame.sides)
        drift = now.drift(points) if velocity is None else now.drift(points) - velocity(mesh.nodes)
        noise = times(back, now.noise(points))
        return cls(
            times(back, drift),
            noise[:, None, 0] * noise[:, 0] + noise[:, None, 1] * noise[:, 1],
            back / jnp.diagonal(back),
        )

    def pushes(self, mesh: Mesh, grid: Grid) -> Points:
        """The drift times the weights of the nodes, with the push of the edges. A wall pushes only its own variable."""
        walls, edges = (_surfaces(mesh, jnp.array([-1.0, 1.0]) * kind) for kind in (grid.closed, ~grid.closed))
        by_edges = self.diffusion[:, 0] * edges[0] + self.diffusion[:, 1] * edges[1]
        return self.drift * mesh.weights - (times(self.directions, self.across * walls) + by_edges) / 2

    def outflows(self, mesh: Mesh, edges: Ends) -> Points:
        """κ times the weights of the nodes, along those edges of each axis that are marked by a one."""
        # Where the noise vanishes at the wall, so does the penalty, and p leaves at the speed (b - ½∇Q)·n.
        slopes = jnp.stack([_end_slopes(mesh.first, self.across[0]), _end_slopes(mesh.second, self.across[1].T).T])
        outwards = jnp.maximum((self.drift - slopes / 2) * _surfaces(mesh, edges * np.array([-1, 1])), 0.0)
        return outwards + _PENALTY * frozen(self.across / _widths(mesh)) * _surfaces(mesh, edges)

    def blocked(self, mesh: Mesh, grid: Grid, box: Box) -> AtNodes:
        """The weights of the flow into reflecting walls across which there is no noise to bring it back."""
        reflecting = 1.0 * (grid.closed & box._walls & ~box._absorbing)
        return jnp.where(self.across == 0, self.outflows(mesh, reflecting), 0.0).sum(axis=0)

    @property
    def across(self) -> Points:
        """The diffusion along each axis."""
        return jnp.stack([self.diffusion[0, 0], self.diffusion[1, 1]])


def _sample_points(mesh: Mesh, frame: Frame) -> Points:
    inset = by_precision(*_INSET)
    u = (jnp.clip(basis.nodes, inset * basis.widths, 1 - inset * basis.widths) for basis in mesh)
    return frame(jnp.stack(jnp.meshgrid(*u, indexing="ij")))


def _end_slopes(basis: Basis, values: AtNodes) -> AtNodes:
    """The derivative along the first axis at its two ends, and zero between them."""
    ends, inner = np.array([0, -1]), np.array([GAUSS, -1 - GAUSS])
    return basis.ends.T @ ((values[inner] - values[ends]) / (basis.nodes[inner] - basis.nodes[ends])[:, None])


def _surfaces(mesh: Mesh, factors: Ends) -> Points:
    """For each axis, the weights of the nodes in an integral along its two edges, each times a factor."""
    first, second = mesh
    return jnp.stack(
        [jnp.outer(factors[0] @ first.ends, second.weights), jnp.outer(first.weights, factors[1] @ second.ends)]
    )


def _spread(first: Array, second: Array) -> Points:
    return jnp.stack(jnp.meshgrid(first, second, indexing="ij"))


def _widths(mesh: Mesh) -> Points:
    return _spread(mesh.first.widths, mesh.second.widths)


def by_edge(masses: Points) -> Ends:
    """The sum along each edge, of what is given at the nodes for each axis."""
    return jnp.stack([masses[0].sum(axis=1)[np.array([0, -1])], masses[1].sum(axis=0)[np.array([0, -1])]])


class Equation(NamedTuple):
    """L, as a weight for each term at each node."""

    mesh: Mesh
    weights: Float[Array, "terms nodes0 nodes1"]
    outflows: Points

    @classmethod
    def of(cls, fields: Fields, mesh: Mesh, grid: Grid, box: Box) -> "Equation":
        outflows = fields.outflows(mesh, 1.0 * (grid.closed & box._absorbing))
        widths, (drift, across) = _widths(mesh), frozen((fields.drift, fields.across))
        upwind = jnp.abs(drift) * widths
        upwind *= safe_divide(upwind, upwind + _LOW_PECLET * across + _MIXING * across[::-1] * widths**2) * mesh.weights
        unwalled = 1.0 * ~(grid.closed | box._rings[:, None])
        rim = _spread(unwalled[0] @ mesh.first.outermost, unwalled[1] @ mesh.second.outermost)
        (xx, xy), (_, yy) = fields.diffusion * mesh.weights
        physical = [-outflows.sum(axis=0), *fields.pushes(mesh, grid), xx / 2, xy, yy / 2]
        return cls(mesh, jnp.stack([*physical, *(-_DAMPING * widths**4 * upwind), *(-rim * upwind / 2)]), outflows)

    def losses(self, coefficients: Coefficients) -> Ends:
        """The rate at which mass leaves by each edge."""
        return by_edge(self.outflows * self.mesh.values(coefficients))

    def __call__(self, coefficients: Coefficients, spare: Coefficients) -> Coefficients:
        """L c. What rounding would add to its sum is taken out of the shape `spare`, which sums to one."""
        first, second = (basis.values for basis in self.mesh)
        halfway = coefficients @ second.mT
        trials = {(i, j): first[i] @ halfway[j] for i, j in set(map(tuple, _TRIALS.tolist()))}
        terms = [weights * trials[i, j] for weights, (i, j) in zip(self.weights, _TRIALS.tolist(), strict=True)]
        tests: dict[tuple[int, int], AtNodes] = {}
        for term, (i, j) in zip(terms, _TESTS.tolist(), strict=True):
            tests[i, j] = tests.get((i, j), 0.0) + term
        change = sum(first[i].T @ sum(part @ second[j] for (k, j), part in tests.items() if k == i) for i in range(4))
        return change - (jnp.sum(change) - terms[0].sum()) * spare

    def elements(self, mass: Scalar | float, scale: Scalar | float) -> Float[Array, "cells1 cells0 4 4 4 4"]:
        """mass·M - scale·L, as the part of each cell."""
        weights = (-scale * self.weights).at[0].add(mass * self.mesh.weights)
        first, second = (
            basis.local[_TESTS[:, axis], ..., None] * basis.local[_TRIALS[:, axis], ..., None, :]
            for axis, basis in enumerate(self.mesh)
        )
        weights = weights.reshape(len(weights), *first.shape[1:3], *second.shape[1:3])
        return jnp.einsum("taikbq,tbqjl->baikjl", jnp.einsum("tapik,tapbq->taikbq", first, weights), second)
