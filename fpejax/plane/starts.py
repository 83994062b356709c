"""Where a run starts: a Gaussian, a point, or a density from another run."""

import itertools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, eps
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.inputs import Numbers, real
from fpejax.numerics.records import Record, all_finite
from fpejax.plane.density import Density2D
from fpejax.plane.grid import Coefficients, Frame, Grid, Mesh, inverse, times
from fpejax.plane.laying import cropped, knots_between, within
from fpejax.plane.models import Box, Instant, Matrix, Points, Vector
from fpejax.plane.scouting import early_spread, lengths, linear_time
from fpejax.plane.splines import Axis

_WIDTHS = 11  # of a Gaussian, which its first grid spans
_IMAGES = 3  # of a Gaussian, on each side of a ring
_HEAD_START = 1e-4  # of the first wait, or of the time for which the model is linear: so long has a point spread
_MOST_OUTSIDE = 1e-3  # of the mass of a start
_ASYMMETRY = 64  # roundings, by which a computed covariance may differ from its transpose


class Gaussian2D(Record):
    """A normal density with a pair as its `mean` and a 2 × 2 `covariance`: an `initial` for an `SDE2D`."""

    mean: Vector
    covariance: Matrix

    def __init__(self, mean: Numbers, covariance: Numbers) -> None:
        self.mean, self.covariance = real(mean, "mean"), real(covariance, "covariance")
        if self.mean.shape != (2,) or self.covariance.shape != (2, 2):
            raise ValueError(
                f"Gaussian2D needs a mean of shape (2,) and a covariance of shape (2, 2); got {self.mean.shape} and "
                f"{self.covariance.shape}. For many, use jax.vmap or fpejax.batch."
            )

    def checks(self) -> list[Check]:
        (xx, xy), (yx, yy) = self.covariance
        product = abs(xx) ** 0.5 * abs(yy) ** 0.5
        holds = (xx > 0) & (yy > 0) & (abs(xy) < product) & (abs(xy - yx) <= _ASYMMETRY * eps() * product)
        message = "covariance must be symmetric and positive definite; got [[{xx}, {xy}], [{yx}, {yy}]]."
        rules = all_finite(mean=self.mean, covariance=self.covariance)
        return [*rules, require(holds, message, xx=xx, xy=xy, yx=yx, yy=yy)]

    @property
    def _root(self) -> Matrix:
        (xx, xy), (yx, yy) = self.covariance
        cross = (xy + yx) / 2 / jnp.sqrt(xx)
        return jnp.array([[jnp.sqrt(xx), 0.0], [cross, safe_sqrt(yy - cross**2)]])


class Point2D(Record):
    """All the mass at (x, y): an `initial` for an `SDE2D`."""

    x: Scalar
    y: Scalar

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self.x, self.y = real(x, "x", 0), real(y, "y", 0)

    def checks(self) -> list[Check]:
        return all_finite(x=self.x, y=self.y)

    @property
    def mean(self) -> Vector:
        return jnp.stack([self.x, self.y])


Start: TypeAlias = Gaussian2D | Point2D | Density2D


class Normal(NamedTuple):
    """A Gaussian whose covariance is root·rootᵀ. That keeps its digits when the correlation is near one."""

    mean: Vector
    root: Float[Array, "2 noises"]

    def triangle(self, sheared: int) -> Matrix:
        other, size = self.root[1 - sheared], lengths(self.root)[1 - sheared]
        along = self.root[sheared] @ (other / size)
        rest = lengths(self.root[sheared] - along * (other / size))
        return jnp.array([[size, 0.0], [along, rest]] if sheared else [[rest, along], [0.0, size]])

    def frame(self, box: Box) -> Frame:
        sides = _WIDTHS * (jnp.diag(lengths(self.root)) if box._sheared is None else self.triangle(box._sheared))
        return Frame(self.mean - sides.sum(axis=1) / 2, sides)

    def values(self, box: Box, frame: Frame, u: Points) -> Array:
        """The density in the coordinates u of its own frame."""
        root = self.triangle(1)
        turns = np.array([*itertools.product(*(range(-_IMAGES * ring, _IMAGES * ring + 1) for ring in box._rings))])
        offsets = times(frame.sides, u - 0.5)[..., None] + (turns * box._periods).T[:, None, None]
        squares = jnp.sum(times(inverse(root), offsets) ** 2, axis=0)
        return jnp.exp(-squares / 2).sum(axis=-1) * jnp.prod(frame.lengths / jnp.diagonal(root)) / (2 * np.pi)


def inside(start: Start, box: Box) -> Check:
    mean, outwards = start.mean, np.array([-1, 1])
    beyond = outwards * (mean[:, None] - box._ends)
    cut = isinstance(start, Density2D)  # which may have most of its mass beyond a wall that is new
    holds = cut | ~(box._walls & ((beyond > 0) | (box._absorbing & (beyond == 0)))).any()
    message = "The start must lie inside the Box, and not on an absorbing wall; got x = {x} and y = {y}."
    return require(holds, message, x=mean[0], y=mean[1])


@stage
def spread_point(point: Point2D, now: Instant, box: Box, wait: Scalar, looseness: Scalar) -> tuple[Normal, Check]:
    """The Gaussian that stands for a point: it has had the model's own noise for a very short time."""
    now, box, wait, place = frozen((now, box, wait, point.mean))
    time = jnp.minimum(linear_time(now, place, box), jnp.where(wait > 0, wait, jnp.inf))
    normal = Normal(point.mean, early_spread(now, place, _HEAD_START * looseness * time))
    message = (
        "At the start, x = {x} and y = {y}, the model is not finite, or its noise does not spread a point in both "
        "directions. Start from a narrow Gaussian2D."
    )
    spreads = (jnp.diagonal(frozen(normal).triangle(1)) > _ASYMMETRY * eps() * lengths(normal.root)).all()
    return normal, require(spreads, message, x=place[0], y=place[1])


@stage
def first_grid(start: Normal | Density2D, box: Box, *, cells: tuple[int, int]) -> tuple[Grid, Coefficients, Scalar]:
    """A grid for a start, the part of the start that is on it, scaled to a mass of one, and the mass of that part."""
    if isinstance(start, Normal):
        frame, guides = start.frame(box), [jnp.array([0.0, 0.25, 0.4, 0.6, 0.75, 1.0])] * 2
    else:
        frame, guides = _upright(start._grid.frame, box._sheared), [axis.knots for axis in start._grid.axes]
    ends, closed = within(box, frame, jnp.array([[0.0, 1.0]] * 2), jnp.zeros((2, 2), bool))
    first, second = (
        Axis.of(knots_between(*frozen((guide, jnp.ones(guide.size - 1), pair)), count), ring)
        for guide, pair, count, ring in zip(guides, ends, cells, box._rings, strict=True)
    )
    grid = Grid(cropped(frame, ends), (first, second), closed)
    mesh, part = Mesh.of(grid), Frame(ends[:, 0], jnp.diag(ends[:, 1] - ends[:, 0]))
    if isinstance(start, Normal):
        values = start.values(box, frame, part(mesh.nodes)) * jnp.prod(part.lengths)
    else:
        values = start._survivors(grid.frame(mesh.nodes)) * grid.frame.lengths[0] * grid.frame.lengths[1]
    coefficients = mesh.fitted(values)
    total = mesh.total(coefficients)
    return grid, safe_divide(coefficients, total), total


def _upright(frame: Frame, sheared: int | None) -> Frame:
    """The least frame around another, that is sheared along this axis at most."""
    banned = frame.sides * (1 - np.eye(2)) * (np.arange(2) != sheared)[:, None]
    leans = banned.sum(axis=1)
    return Frame(frame.corner + jnp.minimum(leans, 0.0), frame.sides - banned + jnp.diag(jnp.abs(leans)))


def is_whole(mass: Scalar) -> list[Check]:
    message = "Only {mass} of the start lies inside the Box."
    return [
        require(mass > _MOST_OUTSIDE, message, mass=mass),
        verify(
            Status.TRUNCATED,
            mass > 1 - _MOST_OUTSIDE,
            f"{message} That part was scaled to a mass of one. Use a narrower start, or a wider Box.",
            mass=mass,
        ),
    ]
