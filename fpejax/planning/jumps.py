"""Finding when a wall that is a plain function jumps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps
from fpejax.numerics.checks import Check, require
from fpejax.numerics.mesh import ENDS
from fpejax.signals import Formula, Signal

_MOST_HIDDEN = 6  # jumps that are looked for. Each adds a piece to the run, whether it is found or not
_FIRST_PARTS = 4096  # of the whole run, in the first look
_PARTS, _PASSES = 16, 14  # each pass keeps one part of a bracket, and 16^14 > 2^53 narrows it to rounding


def hidden_jumps(wall: Signal | ArrayLike, ts: Float[Array, " times"]) -> tuple[list[Signal], list[Check]]:
    """A signal with the jumps of a wall that is a plain function, as by `jnp.where`, and the rule that they are few.

    A jump is a move that the wall's speed does not account for, in however short a time.
    """
    if not isinstance(wall, Formula) or wall.jump_count or not wall.function.may_jump():
        return [], []
    wall, ts = frozen((wall, ts))

    def unexplained(
        brackets: Float[Array, "n 2"], parts: int
    ) -> tuple[Float[Array, "n parts 2"], Float[Array, "n parts"]]:
        """The parts of each bracket, and how far the move in each is from the trapezoidal integral of the speed."""
        times = (brackets[:, :1] + jnp.diff(brackets) * np.linspace(0, 1, parts + 1)).at[:, -1].set(brackets[:, 1])
        places, speeds = jax.jvp(wall, (times,), (jnp.ones_like(times),))
        explained = jnp.diff(times) * jnp.nan_to_num(speeds[:, 1:] + speeds[:, :-1], posinf=0, neginf=0) / 2
        misses = jnp.abs(jnp.diff(places) - explained)
        return jnp.stack([times[:, :-1], times[:, 1:]], axis=-1), misses

    def narrow(_: int, brackets: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
        parts, misses = unexplained(brackets, _PARTS)
        return parts[np.arange(len(parts)), jnp.argmax(misses, axis=1)]

    parts, misses = unexplained(ts[ENDS][None], _FIRST_PARTS)
    worst = jax.lax.top_k(misses[0], _MOST_HIDDEN + 1)[1]
    brackets = jax.lax.fori_loop(0, _PASSES, narrow, parts[0, worst])
    heights = jnp.abs(jnp.diff(wall(brackets)))[:, 0]
    real = heights > jnp.sqrt(eps()) * jnp.abs(wall(parts[0, :, 0])).max()
    message = f"A wall jumps more than {_MOST_HIDDEN} times. Build it from Steps, which knows its jumps."
    return [Instants(jnp.where(real, brackets[:, 1], jnp.inf)[:-1])], [require(~real[-1], message)]


class Instants(Signal):
    """Times at which a run is to be cut."""

    times: Float[Array, " jumps"]

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self.times

    @property
    def stepwise(self) -> bool:
        return True
