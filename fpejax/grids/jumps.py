"""Walls that jump: finding when, and carrying the masses from the frame before the jump to the frame after it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax.grids.chain import faces_of
from fpejax.grids.start import Outline
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import eps, frozen
from fpejax.numerics.checks import Check, require
from fpejax.numerics.host import xp
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.staging import stage
from fpejax.signals import Formula, Sampled, Signal
from fpejax.stepping.timeline import Timeline

_MOST_HIDDEN = 6


def hidden_jumps(wall: Any, ts: Array) -> tuple[list[Signal], list[Check]]:
    """A signal with the jumps of a wall that is a plain function, as by `jnp.where`, and the rule that they are few.

    A jump is a move that the wall's speed does not account for, in however short a time.
    """
    if not isinstance(wall, Formula) or wall.jump_count or not wall.function.may_jump():
        return [], []
    wall, ts = frozen((wall, ts))

    def unexplained(brackets: Array, parts: int) -> tuple[Array, Array]:
        times = (brackets[:, :1] + jnp.diff(brackets) * np.linspace(0, 1, parts + 1)).at[:, -1].set(brackets[:, 1])
        places, speeds = jax.jvp(wall, (times,), (jnp.ones_like(times),))
        misses = jnp.abs(
            jnp.diff(places) - jnp.diff(times) * jnp.nan_to_num(speeds[:, 1:] + speeds[:, :-1], posinf=0, neginf=0) / 2
        )
        return jnp.stack([times[:, :-1], times[:, 1:]], axis=-1), misses

    def narrow(_: int, brackets: Array) -> Array:
        parts, misses = unexplained(brackets, 16)
        return parts[np.arange(len(parts)), jnp.argmax(misses, axis=1)]

    parts, misses = unexplained(ts[ENDS][None], 4096)
    brackets = jax.lax.fori_loop(0, 14, narrow, parts[0, jax.lax.top_k(misses[0], _MOST_HIDDEN + 1)[1]])
    real = jnp.abs(jnp.diff(wall(brackets)))[:, 0] > jnp.sqrt(eps()) * jnp.abs(wall(parts[0, :, 0])).max()
    message = f"A wall jumps more than {_MOST_HIDDEN} times. Build it from Steps, which knows its jumps."
    return [Instants(jnp.where(real, brackets[:, 1], jnp.inf)[:-1])], [require(~real[-1], message)]


class Instants(Signal):
    """Times at which a run is to be cut."""

    times: Array

    @property
    def jumps(self) -> Array:
        return self.times

    @property
    def stepwise(self) -> bool:
        return True


def wall_jumps(timeline: Timeline) -> Array | None:
    """`Walled.jump` at the start of each piece of a run, or None if no wall can jump."""
    model = timeline.model
    walls = (model.lo, model.hi, *model.hidden) if isinstance(model, Walled) else ()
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
