"""Walls that jump: the masses are carried from the frame before the jump to the frame after it."""

import jax
from jax import Array

from fpejax.grids.start import Outline, faces_of
from fpejax.models.walled import Walled
from fpejax.numerics.host import xp
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.staging import stage
from fpejax.signals import Sampled, Signal
from fpejax.stepping.timeline import Timeline


def wall_jumps(timeline: Timeline) -> Array | None:
    """`Walled.jump` at the start of each piece of a run, or None if no wall can jump."""
    model = timeline.model
    walls = (model.lo, model.hi) if isinstance(model, Walled) else ()
    jumping = any(isinstance(wall, Signal) and not isinstance(wall, Sampled) and wall.jump_count for wall in walls)
    return _wall_jumps(timeline) if jumping else None


@stage
def _wall_jumps(timeline: Timeline) -> Array:
    assert isinstance(timeline.model, Walled)
    times = timeline.piece_edges()[:-1]
    return xp.where((times > timeline.ts[0])[:, None], jax.vmap(timeline.model.jump)(times), xp.array([0.0, 1.0]))


def carried(mesh: Mesh, masses: Array, jump: Array) -> Array:
    """The masses after a jump. What a wall has passed lands on its node."""
    faces = faces_of(mesh.nodes)
    extent = faces[-1] - faces[0]
    return Outline.of(faces, masses).between(
        (jump[0] + jump[1] * faces).at[ENDS].set(faces[ENDS] + extent * xp.array([-1, 1]))
    )
