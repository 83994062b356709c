"""Finding when a wall that is a plain function jumps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps
from fpejax.numerics.checks import Check, require
from fpejax.numerics.mesh import ENDS
from fpejax.signals import Formula, Signal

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
