"""The two meshes of a run, and the one comparison of their results.

Everything is found twice: on a mesh, and on every second node of it with steps twice as long. The leading error is
of second order or higher, so it is at most a third of the difference, in space and in time together.
"""

from typing import NamedTuple

from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax.numerics.mesh import Mesh
from fpejax.operators.boundaries import Boundary


class Grid(NamedTuple):
    """A mesh, the one with every second node, and how they end."""

    fine: Mesh
    coarse: Mesh
    boundary: Boundary

    @property
    def meshes(self) -> tuple[Mesh, Mesh]:
        return self.fine, self.coarse


def correction(difference: Array) -> Array:
    """What the finer result still lacks if it is of second order, given by how much it exceeds the coarser one."""
    return difference / 3


def extrapolated(fine: Array, coarse: Array) -> Array:
    """The finer result, without its error of second order."""
    return fine + correction(fine - coarse)


def error_from(difference: Array) -> Array:
    """A bound on the error of the finer result, given its difference from the coarser one in any measure."""
    return frozen(correction(xp.abs(difference)))
