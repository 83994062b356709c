"""A distribution by its two tails, from which masses on any mesh can be read."""

from typing import NamedTuple, TypeAlias

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import tiny
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.base import Masses

_FAINTEST = 0.45  # a power of the smallest float. A derivative squares a tail, which must not underflow

_AtFaces: TypeAlias = Float[Array, " faces"]


class Outline(NamedTuple):
    """The mass to the left and to the right of some sorted points."""

    x: _AtFaces
    below: _AtFaces
    above: _AtFaces

    @classmethod
    def of(cls, faces: _AtFaces, masses: Masses) -> "Outline":
        """For masses that lie between faces."""
        zero = xp.zeros(1)
        below = layout.running_sum(xp.append(zero, masses))
        above = layout.running_sum(xp.append(masses, zero), reverse=True)
        return cls(faces, below, above)

    def between(self, faces: _AtFaces) -> Masses:
        """The mass between other faces. The smaller tail is interpolated in its logarithm, so it keeps its digits."""
        i = panels.locate(self.x, faces)
        share = safe_divide(faces - self.x[i], self.x[i + 1] - self.x[i], faces > self.x[i])
        share = panels.clamp(share, xp.array([0.0, 1.0]))  # `clip` would halve the derivative of a jump of no height

        def tail(values: Array) -> Array:
            left, right = values[i], values[i + 1]
            positive = xp.minimum(left, right) > tiny() ** _FAINTEST
            growth = xp.log(xp.where(positive, right, 1.0) / xp.where(positive, left, 1.0))
            return xp.where(positive, left * xp.exp(share * growth), left + share * (right - left))

        below, above = tail(self.below), tail(self.above)
        on_left, total = below < above, self.below[-1]
        across = xp.where(on_left[:-1], total - below[:-1] - above[1:], above[:-1] - above[1:])
        return xp.maximum(xp.where(on_left[1:], xp.diff(below), across), 0.0)


def carried(mesh: Mesh, masses: Masses, jump: Float[Array, "2"]) -> Masses:
    """The masses after a `Walled.jump`. What a wall has passed lands on its node."""
    faces = faces_of(mesh.nodes)
    extent = faces[-1] - faces[0]
    outline = Outline.of(faces, masses)
    before = jump[0] + jump[1] * faces
    return outline.between(before.at[ENDS].set(faces[ENDS] + extent * xp.array([-1, 1])))


def faces_of(nodes: Float[Array, " nodes"]) -> _AtFaces:
    """The points that part the masses of neighbouring nodes, and the two outer nodes."""
    return xp.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
