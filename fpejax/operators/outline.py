"""A distribution by its two tails, from which masses on any mesh can be read."""

from typing import NamedTuple

from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.types import tiny
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, Mesh


class Outline(NamedTuple):
    """The mass to the left and to the right of some sorted points."""

    x: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, faces: Array, masses: Array) -> "Outline":
        """For masses that lie between faces."""
        zero = xp.zeros(1)
        return cls(
            faces, layout.running_sum(xp.append(zero, masses)), layout.running_sum(xp.append(masses, zero), True)
        )

    def between(self, faces: Array) -> Array:
        """The mass between other faces. The smaller tail is interpolated in its logarithm, so it keeps its digits."""
        i = panels.locate(self.x, faces)
        share = xp.clip(safe_divide(faces - self.x[i], self.x[i + 1] - self.x[i], faces > self.x[i]), 0, 1)

        def tail(values: Array) -> Array:
            left, right = values[i], values[i + 1]
            positive = xp.minimum(left, right) > tiny() ** 0.45
            growth = xp.log(xp.where(positive, right, 1.0) / xp.where(positive, left, 1.0))
            return xp.where(positive, left * xp.exp(share * growth), left + share * (right - left))

        below, above = tail(self.below), tail(self.above)
        on_left, total = below < above, self.below[-1]
        across = xp.where(on_left[:-1], total - below[:-1] - above[1:], above[:-1] - above[1:])
        return xp.maximum(xp.where(on_left[1:], xp.diff(below), across), 0.0)


def carried(mesh: Mesh, masses: Array, jump: Array) -> Array:
    """The masses after a jump. What a wall has passed lands on its node."""
    faces = faces_of(mesh.nodes)
    extent = faces[-1] - faces[0]
    return Outline.of(faces, masses).between(
        (jump[0] + jump[1] * faces).at[ENDS].set(faces[ENDS] + extent * xp.array([-1, 1]))
    )


def faces_of(nodes: Array) -> Array:
    """The points that part the masses of neighbouring nodes, and the two outer nodes."""
    return xp.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
