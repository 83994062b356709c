"""Walls that hold what they absorb for a time τ, and then put it back.

What waits has a density u(a) in its age, which moves as ∂u/∂t = -∂u/∂a from the inflow at a = 0 to the outflow at τ.
u is a polynomial (a discontinuous Galerkin element), held as masses at Gauss points, which follow those of the nodes.
That keeps the mass exactly, and every moment of the delay up to twice the degree.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Scalar, tiny
from fpejax.numerics.bases import gauss, gauss_derivative, gauss_to_edges, gauss_to_gauss
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Instant, Masses, SolveStage, Stage
from fpejax.operators.reset import change_and_outflow

Queue = Float[Array, "*rows ages"]


def queue_size(cells: int) -> int:
    """It grows with the mesh, so that comparing two meshes checks the queue too."""
    return math.ceil(math.sqrt(cells))


def on_nodes(masses: Masses, mesh: Mesh) -> Masses:
    """The masses without the queue, if they have one."""
    return masses[..., : mesh.cells + 1]


def resampled(queue: Queue, size: int) -> Queue:
    """The same queue, at another number of ages."""
    old = queue.shape[-1]
    return xp.sum(gauss(size)[1][:, None] * gauss_to_gauss(old, size) / gauss(old)[1] * queue, axis=1)


class Refractory(Instant):
    """`inner`, whose losses at the walls come back after `wait`, shared out as `source` is."""

    inner: Instant
    source: Masses
    wait: Scalar

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        alive, queue = self._parts(masses)
        (change, absorbed), (ageing, entry) = change_and_outflow(self.inner, t, alive), _element(queue.size)
        aged = ageing @ queue / self.wait
        return xp.append(change - aged.sum() * self.source, aged + absorbed * entry)

    def weighed(self, masses: Masses) -> Masses:
        alive, queue = self._parts(masses)
        return xp.append(self.inner.weighed(alive), queue)

    def staged(self, h: Scalar) -> SolveStage:
        solve, wait = self.inner.staged(h), self.wait + tiny()
        returned, (ageing, entry) = solve(h, self.source), _element(queue_size(self.source.size - 1))
        staying = wait / (wait + h) * jnp.linalg.inv((wait * np.eye(entry.size) - h * ageing) / (wait + h))

        def solve_stage(t: Scalar, r: Masses) -> Stage:
            alive, queue = self._parts(r)
            # What still waits after the stage: of the queue, and of each unit that is absorbed meanwhile.
            held, entered = staying @ queue, staying @ entry
            stage = solve(t, alive)
            due = queue.sum() - held.sum() + (1 - entered.sum()) * stage.lost.sum()
            stage = stage.plus(due / (returned.unabsorbed + entered.sum() * returned.lost.sum()), returned)
            return _with_queue(stage, held + stage.lost.sum() * entered)

        return solve_stage

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        alive, queue = self._parts(masses)
        stage = self.inner.collect(t, alive)
        return _with_queue(stage, queue + stage.lost.sum() * _element(queue.size)[1])

    def _parts(self, masses: Masses) -> tuple[Masses, Queue]:
        return masses[: self.source.size], masses[self.source.size :]


def _with_queue(stage: Stage, queue: Queue) -> Stage:
    return stage.kept_in()._replace(masses=xp.append(stage.masses, queue))


def _element(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A and b of dq/dt = A q/τ + b·inflow."""
    first, last = gauss_to_edges(size)
    return gauss_derivative(size).T - np.outer(last, last / gauss(size)[1]), first
