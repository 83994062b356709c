"""A grid of splines on a parallelogram, which is the image of the unit square."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.plane.models import Ends, Matrix, Points, Vector
from fpejax.plane.splines import Axis, Basis

Coefficients: TypeAlias = Float[Array, "first second"]  # of the splines, for the density on the unit square
AtNodes: TypeAlias = Float[Array, "nodes0 nodes1"]


def times(matrix: Matrix, vectors: Float[Array, "2 ..."]) -> Float[Array, "2 ..."]:
    """A matrix times each of an array of vectors, written out so that it fuses with what is around it."""
    return jnp.stack([matrix[i, 0] * vectors[0] + matrix[i, 1] * vectors[1] for i in range(2)])


def inverse(triangle: Matrix) -> Matrix:
    """That of a triangular matrix, with no product that could overflow."""
    diagonal = jnp.diagonal(triangle)
    return (2 * np.eye(2) - triangle / diagonal) / diagonal[:, None]


class Frame(NamedTuple):
    """The map x = corner + sides·u. `sides` is triangular."""

    corner: Vector
    sides: Matrix

    def __call__(self, u: Points) -> Points:
        return (times(self.sides, u).T + self.corner).T

    def back(self, points: Points) -> Points:
        return times(inverse(self.sides), (points.T - self.corner).T)

    def after(self, inner: "Frame") -> "Frame":
        return Frame(self(inner.corner), times(self.sides, inner.sides))

    @property
    def lengths(self) -> Vector:
        return jnp.diagonal(self.sides)

    def shares(self, ends: Ends) -> Ends:
        """The u of places on the axes that are not sheared."""
        return (ends - self.corner[:, None]) / self.lengths[:, None]


class Grid(eqx.Module):
    """It covers only where the density is. An edge is `closed` if it stands on a wall, or has gone round its ring."""

    frame: Frame
    axes: tuple[Axis, Axis]
    closed: Bool[Array, "2 2"]

    def still(self) -> "Grid":
        """The same grid, of which only closed edges carry a derivative. So a sum over its points may hold a step."""
        fixed = frozen(self.frame)
        edges = self.frame.corner[:, None] + self.frame.lengths[:, None] * np.array([0, 1])
        ends = np.array([0, 1]) + jnp.where(self.closed, edges - frozen(edges), 0.0) / fixed.lengths[:, None]
        first, second = (
            Axis(jnp.hstack([lo, frozen(axis.knots[1:-1]), hi]), frozen(axis.cubics), axis.periodic)
            for axis, (lo, hi) in zip(self.axes, ends, strict=True)
        )
        return Grid(fixed, (first, second), self.closed)


class Mesh(NamedTuple):
    """The splines of a grid, at its Gauss points."""

    first: Basis
    second: Basis

    @classmethod
    def of(cls, grid: Grid) -> "Mesh":
        return cls(*map(Basis, frozen(grid.axes)))

    @property
    def nodes(self) -> Points:
        return jnp.stack(jnp.meshgrid(self.first.nodes, self.second.nodes, indexing="ij"))

    @property
    def weights(self) -> AtNodes:
        return jnp.outer(self.first.weights, self.second.weights)

    @property
    def areas(self) -> Coefficients:
        """The integral of each product of two splines."""
        return jnp.outer(self.first.areas, self.second.areas)

    def values(self, coefficients: Coefficients) -> AtNodes:
        return self.first.values[0] @ coefficients @ self.second.values[0].T

    def total(self, coefficients: Coefficients) -> Scalar:
        return jnp.sum(self.areas * coefficients)

    def weighed(self, coefficients: Coefficients) -> Coefficients:
        """M c, the integral of the density with each product of two splines."""
        return self.first.mass @ coefficients @ self.second.mass

    def fitted(self, values: AtNodes) -> Coefficients:
        """The nearest spline to a function, in the sense of least squares."""
        first, second = (basis.fitted(basis.values[0].T * basis.weights) for basis in self)
        return first @ values @ second.T

    def rim(self, coefficients: Coefficients) -> Ends:
        """The mass in the outermost cells, at each edge."""
        masses = self.weights * self.values(coefficients)
        return jnp.abs(jnp.stack([self.first.outermost @ masses.sum(1), self.second.outermost @ masses.sum(0)]))


def moments(points: Points, masses: Array) -> tuple[Vector, Matrix]:
    """The mean and the covariance of some masses at points."""
    points, shares = points.reshape(2, -1), masses.ravel() / masses.sum()
    mean = points @ shares
    offsets = points - mean[:, None]
    return mean, (offsets * shares) @ offsets.T
