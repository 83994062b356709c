"""A density of two variables, or an array of them."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, is_traced, row, shown
from fpejax._jax.types import Tree, eps, precision
from fpejax.densities.base import Density
from fpejax.densities.grid import GridDensity
from fpejax.densities.point import FromPoint
from fpejax.numerics.checks import limit_bytes
from fpejax.numerics.inputs import Numbers, real
from fpejax.numerics.records import describe
from fpejax.plane.grid import Coefficients, Grid, moments
from fpejax.plane.models import Box, Ends, Matrix, Points, Vector
from fpejax.plane.splines import gauss_rule, surface

_LATTICE = 96  # points for each cell, in an average
_MARGINAL_NODES = 8  # for each cell
_WORKING_FLOATS = 48  # for each point at which a density is taken
_ROUNDINGS = 8  # by which a point on a wall may lie outside the grid


class Density2D(eqx.Module):
    """A probability density of (x, y), or an array of them, whose shape comes first in every result.

    Where mass has been absorbed, `pdf` and `marginal` show the loss, and the averages are of what survives.
    On a `Ring` the averages are of the coordinate between its `lo` and its `hi`.
    """

    _grid: Grid
    _coefficients: Coefficients
    _mass: Float[Array, "*batch"]
    _ends: Ends  # of the box
    _atom: Bool[Array, "*batch"]  # whether all the mass is in truth at `_point`
    _point: Vector

    @classmethod
    def _of(cls, grid: Grid, coefficients: Coefficients, box: Box) -> "Density2D":
        return Density2D(grid, coefficients, jnp.ones(()), box._ends, jnp.array(False), jnp.zeros(2))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of densities; () for a single one."""
        return np.shape(self._mass)

    def __getitem__(self, index: Any) -> "Density2D":
        """Part of an array of densities: `solution.density[-1]` is the density at the last time."""
        places = tuple(np.indices(self.batch_shape)[(slice(None), *np.index_exp[index])])
        if is_traced(self):
            return row(self._plain(), places)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[places], self._plain()))

    def pdf(self, x: Numbers, y: Numbers) -> Array:
        """p(x, y), where x and y broadcast together. For a table, pass `x[:, None]` and `y`."""
        x, y = real(x, "x"), real(y, "y")
        try:
            shape = np.broadcast_shapes(x.shape, y.shape)
        except ValueError:
            raise ValueError(
                f"x and y must broadcast together; got the shapes {x.shape} and {y.shape}. "
                "For a table, pass x[:, None]."
            ) from None
        floats = math.prod(shape) * (math.prod(self.batch_shape) + _WORKING_FLOATS)
        limit_bytes(floats * precision().bits / 8, f"A result of shape {self.batch_shape + shape}", "Use fewer points")
        return _pdf(self._plain(), x, y)

    def expect(self, f: Callable[[Array, Array], ArrayLike]) -> Array:
        """The average of f(x, y), which may have steps and kinks, and may return an array."""
        return _expect(
            self._plain(), Traced(f, "f", ("x", "y"), lambda call, x, y: (0.0, jnp.asarray(call(x, y), x.dtype)))
        )

    @property
    def mean(self) -> Float[Array, "*batch 2"]:
        return _moments(self._plain())[0]

    @property
    def covariance(self) -> Float[Array, "*batch 2 2"]:
        return _moments(self._plain())[1]

    def marginal(self, axis: int) -> Density:
        """The density of x alone for axis 0, and of y alone for axis 1."""
        if not isinstance(axis, int | np.integer) or axis not in (0, 1):
            raise ValueError(f"axis must be 0, for x, or 1, for y; got {shown(axis)}.")
        return _marginal(self._plain(), axis=int(axis))

    def __repr__(self) -> str:
        return f"Density2D(mean={describe(self.mean)}, covariance={describe(self.covariance)})".replace("\n", "")

    def _plain(self) -> "Density2D":
        return Density2D(self._grid, self._coefficients, self._mass, self._ends, self._atom, self._point)

    def _each(self, f: Callable[..., Tree], *others: Any) -> Tree:
        """f of each density, and of the rows of other trees. One at a time, so that memory does not grow."""
        shape = self.batch_shape
        rows = jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), (self, *others))
        results = lax.map(lambda one: jax.checkpoint(f, prevent_cse=False)(*one), rows)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)

    # What follows is for one density.

    @property
    def _rings(self) -> np.ndarray:
        return np.array([axis.periodic for axis in self._grid.axes])

    def _wrapped(self, points: Points, start: Vector) -> Points:
        if not self._rings.any():
            return points
        periods = jnp.where(self._rings, self._ends[:, 1] - self._ends[:, 0], 1.0)
        return (points.T - self._rings * jnp.floor((points.T - start) / periods) * periods).T

    def _survivors(self, points: Points) -> Array:
        """The spline, with a mass of one. It may be slightly negative."""
        frame = self._grid.frame
        u = frame.back(self._wrapped(points, frame.corner)).T
        slack, outside = _ROUNDINGS * eps() * (1 + jnp.abs(frame.corner) / frame.lengths), u - jnp.clip(u, 0, 1)
        u -= frozen(jnp.where(jnp.abs(outside) < slack, outside, 0.0))
        return surface(self._grid.axes, self._coefficients, u.T) / frame.lengths[0] / frame.lengths[1]

    def _seam_rule(self, axis: int, knots: Array) -> tuple[Array, Array]:
        """Gauss points that do not straddle the place where the coordinate of a ring jumps."""
        if self._rings[axis]:
            frame = self._grid.frame
            seam = frame.back(self._wrapped(self._ends[:, 0], frame.corner))[axis]
            knots = jnp.append(knots, jnp.clip(seam, 0, 1))
        return gauss_rule(knots)

    def _moments(self) -> tuple[Vector, Matrix]:
        frame, axes = self._grid.frame, self._grid.axes
        (u, first), (v, second) = (self._seam_rule(i, axis.knots) for i, axis in enumerate(axes))
        masses = (first[:, None] * axes[0].matrix(u)) @ self._coefficients @ (second[:, None] * axes[1].matrix(v)).T
        # Offsets from the corner keep their digits, however narrow the density is.
        corner = self._wrapped(frame.corner, self._ends[:, 0])
        offsets = frame._replace(corner=jnp.zeros(2))(jnp.stack(jnp.meshgrid(u, v, indexing="ij")))
        mean, covariance = moments(self._wrapped(offsets, self._ends[:, 0] - corner), masses)
        return jnp.where(self._atom, self._point, corner + mean), jnp.where(self._atom, 0.0, covariance)

    def _lattice(self) -> tuple[Points, Array]:
        """Points that each have an x and a y of their own, so that a step in either is found closely; and masses.

        They carry no derivative but that of a wall, so the derivative of an average with a step is right too.
        """
        still = self._grid.still()
        size = _LATTICE * math.prod(axis.cells for axis in still.axes)
        ranks, weights, u = np.arange(size), jnp.ones(()), []
        for axis, order in zip(still.axes, (ranks, ranks * _stride(size) % size), strict=True):
            cell, place = jnp.divmod(jnp.asarray(order), size // axis.cells)
            widths = jnp.diff(axis.knots)[cell]
            u.append(axis.knots[cell] + widths * (place + 0.5) / (size // axis.cells))
            weights *= widths
        points = still.frame(jnp.stack(u))
        masses = weights * self._survivors(points) * still.frame.lengths[0] * still.frame.lengths[1]
        return self._wrapped(points, self._ends[:, 0]), masses / masses.sum()

    def _marginal(self, axis: int) -> Density:
        still, other = self._grid.still(), 1 - axis
        (corner, sides), along, across = still.frame, still.axes[axis], still.axes[other]
        length, lean = sides[axis, axis], sides[axis, other]
        shares = np.linspace(0, 1, _MARGINAL_NODES * along.cells + 1)
        own, others = (jnp.interp(shares, np.linspace(0, 1, one.cells + 1), one.knots) for one in (along, across))
        nodes = corner[axis] + length * own + lean * jnp.where(lean < 0, others[::-1], others)
        if along.periodic:
            nodes = self._wrapped(jnp.stack([nodes, nodes]), self._ends[:, 0])[axis, 1:]
            nodes = jnp.sort(jnp.append(self._ends[axis], jnp.clip(nodes, *self._ends[axis])))

        def integral(x: Array) -> Array:
            """Along a line of the plane, which crosses the knots of both axes if the grid is sheared."""
            crossings = frozen(jnp.nan_to_num((x - corner[axis] - length * along.knots) / lean))
            v, weights = gauss_rule(jnp.append(across.knots, jnp.clip(crossings, *across.knots[np.array([0, -1])])))
            y = corner[other] + sides[other, other] * v + sides[other, axis] * (x - corner[axis]) / length
            points = jnp.stack([jnp.broadcast_to(x, y.shape), y][:: 1 - 2 * axis])
            return sides[other, other] * weights @ self._survivors(points)

        values = jnp.maximum(jax.vmap(integral)(nodes), 0.0)
        spread = GridDensity(
            nodes, self._mass * values, self._mass, ~still.closed[axis] & ~along.periodic, True, along.periodic
        )
        return FromPoint(spread, self._point[axis], self._atom)

    def _replaced(self, **fields: Any) -> Self:
        return eqx.tree_at(lambda density: [getattr(density, name) for name in fields], self, list(fields.values()))


def _stride(size: int) -> int:
    """That of an even lattice: its ratio to the size has the least terms in its continued fraction."""

    def greatest_term(stride: int) -> float:
        top, bottom, greatest = size, stride, 0
        while bottom:
            top, bottom, greatest = bottom, top % bottom, max(greatest, top // bottom)
        return greatest if top == 1 else math.inf

    golden = round(size * (math.sqrt(5) - 1) / 2)
    return min(range(golden, golden + min(size // 8, 2048)), key=greatest_term)


@stage
def _pdf(density: Density2D, x: Array, y: Array) -> Array:
    points = jnp.stack(jnp.broadcast_arrays(x, y))

    def of_one(one: Density2D) -> Array:
        at_atom = jnp.where((x == one._point[0]) & (y == one._point[1]), jnp.inf, 0.0)
        values = jnp.where(one._atom, at_atom, jnp.maximum(one._survivors(points), 0.0)) * one._mass
        return jnp.where(jnp.isnan(x + y), jnp.nan, values)

    return density._each(of_one)


@stage
def _moments(density: Density2D) -> tuple[Vector, Matrix]:
    return density._each(Density2D._moments)


@stage
def _expect(density: Density2D, f: Traced) -> Array:
    def of_one(one: Density2D) -> Array:
        points, masses = one._lattice()
        points = jnp.where(one._atom, one._point[:, None], points)
        return jnp.tensordot(masses, jax.vmap(lambda x, y: f.outputs(x, y)[1])(*points), 1)

    return density._each(of_one)


@stage
def _marginal(density: Density2D, *, axis: int) -> Density:
    return density._each(lambda one: one._marginal(axis))
