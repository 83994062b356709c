"""Direct solves with the matrix of a grid. With the splines in rows of three, it is tridiagonal in dense blocks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.plane.grid import Coefficients, Mesh
from fpejax.plane.inversion import inverted
from fpejax.plane.splines import DEGREE

Linear = Callable[[Coefficients], Coefficients]

_CONVERGED = 3e-6, 1e-5  # the last correction, as a share of the solution, in float64 and float32
_MOST_CORRECTIONS = 12


class Order(NamedTuple):
    """Where each coefficient stands among the unknowns: at `places[0][i] + places[1][j]`."""

    places: tuple[np.ndarray, np.ndarray]
    blocks: int
    width: int

    @classmethod
    def of(cls, sizes: tuple[int, ...], rings: tuple[bool, ...]) -> "Order":
        """A ring is folded, so that its ends are neighbours. That doubles the width, unless it lies within a block."""
        widths = [DEGREE * (1 + rings[outer]) * sizes[1 - outer] for outer in range(2)]
        outer = int(np.argmin(widths))
        rows, columns = np.arange(sizes[outer]), np.arange(sizes[1 - outer])
        if rings[outer]:
            rows = np.minimum(2 * rows, 2 * rows[::-1] + 1)
        places = (columns, rows * columns.size) if outer else (rows * columns.size, columns)
        return cls(places, math.ceil(math.prod(sizes) / widths[outer]), widths[outer])


class Factors(NamedTuple):
    """The block LU factors of a matrix."""

    order: Order
    lower: Float[Array, "blocks width width"]
    inverses: Float[Array, "blocks width width"]  # of the pivots
    upper: Float[Array, "blocks width width"]  # times those

    @classmethod
    def of(
        cls, mesh: Mesh, elements: Float[Array, "cells1 cells0 4 4 4 4"], diagonal: Coefficients | float = 0.0
    ) -> "Factors":
        """Those of the sum of the parts of the cells and a diagonal. They carry no derivative."""
        sizes = tuple(basis.axis.size for basis in mesh)
        order = Order.of(sizes, tuple(basis.axis.periodic for basis in mesh))
        width, count = order.width, order.blocks * order.width
        first, second = (
            jnp.asarray(places[basis.alive], np.int32) for places, basis in zip(order.places, mesh, strict=True)
        )
        rows = first[:, :, None, None, None] + second[:, None, None, None, :, None]
        columns = first[:, None, :, None, None] + second[:, None, None, None, None, :]
        # Each row holds its three blocks side by side. The unknowns that fill up the last block are one.
        unknowns = np.arange(count)
        diagonal = (1.0 * (unknowns >= math.prod(sizes))) + _flat(order, jnp.broadcast_to(frozen(diagonal), sizes))
        bands = diagonal[:, None] * (jnp.arange(3 * width) == width + unknowns[:, None] % width)
        entries = rows * 3 * width + columns - (rows // width - 1) * width
        bands = bands.ravel().at[entries.ravel()].add(frozen(elements).ravel(), mode="promise_in_bounds")

        def eliminate(before: Array, band: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            lower, middle, upper = jnp.split(band, 3, axis=1)
            inverse = inverted(middle - lower @ before)
            after = inverse @ upper
            return after, (lower, inverse, after)

        return cls(order, *lax.scan(eliminate, jnp.zeros((width, width)), bands.reshape(-1, width, 3 * width))[1])

    def solve(self, right: Coefficients) -> Coefficients:
        def down(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, inverse, part = row
            return (inverse @ (part - lower @ before),) * 2

        def up(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, part = row
            return (part - upper @ after,) * 2

        parts = _flat(self.order, right).reshape(-1, self.order.width)
        parts = lax.scan(down, jnp.zeros_like(parts[0]), (self.lower, self.inverses, parts))[1]
        parts = lax.scan(up, jnp.zeros_like(parts[0]), (self.upper, parts), reverse=True)[1]
        return parts.ravel()[np.add.outer(*self.order.places)]


def _flat(order: Order, coefficients: Coefficients) -> Array:
    places = np.add.outer(*order.places).ravel()
    return jnp.pad(coefficients.ravel()[np.argsort(places)], (0, order.blocks * order.width - places.size))


def solved(matrix: Linear, right: Coefficients, near: Factors, areas: Coefficients) -> Coefficients:
    """The c with matrix(c) = right, by repeated correction with the factors of a matrix that is near."""

    def refine(matrix: Linear, right: Coefficients, guess: Linear, weights: Array | float) -> Coefficients:
        def size(coefficients: Coefficients) -> Scalar:
            return jnp.sum(weights * jnp.abs(coefficients))

        def correct(state: tuple[Array, ...]) -> tuple[Array, ...]:
            solution, residual, _, count = state
            change = guess(residual)
            solution += change
            going = size(change) > by_precision(*_CONVERGED) * size(solution)
            return solution, right - matrix(solution), going & (count < _MOST_CORRECTIONS), count + 1

        start: tuple[Array, ...] = jnp.zeros_like(right), right, jnp.array(True), jnp.array(1)
        return lax.while_loop(lambda state: state[2], correct, start)[0]

    def transposed(values: Coefficients) -> Coefficients:
        return jax.linear_transpose(near.solve, values)(values)[0]

    return lax.custom_linear_solve(
        matrix,
        right,
        lambda matrix, right: refine(matrix, right, near.solve, areas),
        lambda matrix, right: refine(matrix, right, transposed, 1.0),
    )
