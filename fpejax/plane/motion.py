"""How a grid moves during one step: with the mean and the covariance that a linear fit to the model predicts.

    dm/dt = b + J (m - m₀),    dC/dt = J C + C Jᵀ + Q.

The density of a linear model then stands still on its grid, however narrow it is and however far it goes. Any motion
gives the right answer in the end, since the equation is told the grid's velocity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.tracing import choose, frozen
from fpejax._jax.types import Flag, Scalar
from fpejax.plane.equation import Fields
from fpejax.plane.grid import Coefficients, Frame, Grid, Mesh, moments, times
from fpejax.plane.models import Box, Matrix, Vector

_DOUBLINGS = 36  # of the time, in the exponential, which thus spans 1e10 times of relaxation
_LOOKS = 4  # the times within a step at which the motion is examined
_MOST_MISFIT = 0.15  # widths by which a path may stray from the linear model in a step. Beyond that, it is no guide
_WILD = 2.5  # e-folds of a width. A step that predicts more is not even tried
_UNSHEARING = 0.5  # the most of the correlation that is left on the grid which one step takes out


class Motion(NamedTuple):
    """All is in the coordinates of the grid at the start of the step."""

    start: Float[Array, "5"]  # the mean, and the entries xx, xy and yy of the covariance
    generator: Float[Array, "5 5"]
    slope: Float[Array, "5"]  # at the start
    unshearing: Scalar  # its rate
    free: Bool[Array, "2"]  # whether each axis moves
    sheared: int | None

    def at(self, wait: Scalar) -> tuple[Frame, Frame]:
        """The map from the moved grid to the first, and its derivative in time."""
        step = wait / 2.0**_DOUBLINGS

        def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            growth, change = state  # exp(Gτ) - 1, which keeps its digits however short τ is, and z(τ) - z(0)
            return 2 * growth + jnp.sum(growth[:, :, None] * growth, axis=1), 2 * change + jnp.sum(growth * change, 1)

        growth, change = lax.fori_loop(0, _DOUBLINGS, double, (step * self.generator, step * self.slope))
        velocity = self.slope + growth @ self.slope
        return jax.jvp(self._frame, (self.start + change, wait), (velocity, jnp.ones_like(wait)))

    def _frame(self, now: Float[Array, "5"], wait: Scalar) -> Frame:
        (before, lean_before), (after, lean) = (_shape(state, self.sheared) for state in (self.start, now))
        stretch = jnp.where(self.free, jnp.sqrt(after / before), 1.0)
        center = jnp.where(self.free, now[:2], self.start[:2])
        sides = jnp.diag(stretch)
        if (j := self.sheared) is not None:
            kept = 1 - self.unshearing * wait
            sides = sides.at[j, 1 - j].set(lean * stretch[1 - j] - kept * lean_before * stretch[j])
            center = center.at[j].add(lean * (center[1 - j] - now[1 - j]))
        return Frame(center - times(sides, self.start[:2]), sides)


def _shape(state: Float[Array, "5"], sheared: int | None) -> tuple[Vector, Scalar]:
    """The variances, of which that along the sheared axis is at a fixed place on the other; and the slope."""
    variances, cross = state[2::2], state[3]
    if sheared is None:
        return variances, jnp.zeros(())
    lean = cross / variances[1 - sheared]
    return variances.at[sheared].add(-lean * cross), lean


class Forecast(NamedTuple):
    motion: Motion
    last: Frame  # at the end of the step
    strain: Scalar  # the most e-folds by which a width changes
    tame: Flag  # if not, `motion` stands still
    rate: Scalar  # of the quickest relaxation


def forecast(fields: Fields, mesh: Mesh, grid: Grid, coefficients: Coefficients, box: Box, h: Scalar) -> Forecast:
    """The motion for a step of length h. An axis stands still if it is closed, or would come to a wall."""
    values = mesh.values(coefficients)
    mean, covariance = moments(mesh.nodes, mesh.weights * values)
    pushes, offsets = (fields.pushes(mesh, grid) * values).reshape(2, -1), mesh.nodes.reshape(2, -1) - mean[:, None]
    work, noise = pushes @ offsets.T, jnp.sum(fields.diffusion * (mesh.weights * values), axis=(-2, -1))
    (a, b), (c, d) = jacobian = work @ _inverse(covariance)
    spreading = jnp.array([[2 * a, 2 * b, 0], [c, a + d, b], [0, 2 * c, 2 * d]])
    generator = jnp.pad(jacobian, (0, 3)) + jnp.pad(spreading, (2, 0))
    entries = np.triu_indices(2)
    slope = jnp.append(pushes.sum(axis=1), (work + work.T + noise)[entries])
    rate = frozen(jnp.abs(a + d) + jnp.sqrt(jnp.abs(a * d - b * c)))
    mixing = rate + frozen(jnp.sum(jnp.diagonal(noise) / jnp.diagonal(covariance)))
    unshearing = _UNSHEARING * mixing / (1 + frozen(h) * mixing)
    misfit = fields.drift.reshape(2, -1) - pushes.sum(axis=1, keepdims=True) - times(jacobian, offsets)
    misfit = jnp.sqrt(jnp.abs(misfit**2 @ (mesh.weights * values).ravel()))
    # What that does within the step, by the implicit Euler step of the linear model.
    response = jnp.array([[1 - h * d, h * b], [h * c, 1 - h * a]]) * h / ((1 - h * a) * (1 - h * d) - h * h * b * c)
    strays = ~(times(jnp.abs(response), misfit) <= _MOST_MISFIT * jnp.sqrt(jnp.diagonal(covariance)))
    free = ~grid.closed.any(axis=1)
    slope = jnp.where((free & strays).any(), 0.0, slope)
    start = jnp.append(mean, covariance[entries])
    motion = Motion(start, generator, slope, unshearing, free, box._sheared)

    trial = Motion(*frozen(motion[:-1]), box._sheared)
    path = jax.vmap(lambda wait: trial.at(wait)[0])(frozen(h) * np.arange(1, _LOOKS + 1) / _LOOKS)
    lengths, walls = jax.vmap(lambda frame: frame.lengths)(path), frozen(grid.frame.shares(box._ends))
    passes = jnp.stack([path.corner < walls[:, 0], path.corner + lengths > walls[:, 1]], axis=-1)
    laps = box._rings & (lengths > frozen(box._periods / grid.frame.lengths))
    free = motion.free & ~((box._walls & passes).any(axis=-1) | laps).any(axis=0)
    strain = jnp.abs(jnp.log(jnp.where(free, lengths, 1.0))).max()
    tame = (strain < _WILD) & jnp.isfinite(path.corner).all()
    generator, slope = choose(tame, (generator, slope), (0 * frozen(generator), 0 * frozen(slope)))
    motion = motion._replace(generator=generator, slope=slope, free=free)
    return Forecast(motion, motion.at(h)[0], jnp.where(tame, strain, jnp.fmax(strain, _WILD)), tame, rate)


def _inverse(covariance: Matrix) -> Matrix:
    (xx, xy), (_, yy) = covariance
    return jnp.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy * xy)
