"""Where the switches of a function of one variable change sides, and how those places move with its parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fpejax._jax.functions import Traced
from fpejax._jax.staging import stage
from fpejax._jax.timing import switches_at
from fpejax._jax.tracing import frozen, frozen_unless
from fpejax._jax.types import Flag, Scalar, by_precision
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.panels import search

# From a point, to the margin and the side of each switch there. An inner switch comes before those that read it.
Switches: TypeAlias = Callable[[Scalar], tuple[Float[Array, " entries"], Int[Array, " entries"]]]

_PARTS = 16  # into which a pass cuts each bracket
_PASSES = 13, 6  # which narrow a bracket to rounding, in float64 and float32
_JITTER = 0.25  # of their spacing, by which samples are moved
_NEWTON_STEPS = 2  # each makes one more derivative of a root right


class Crossings(NamedTuple):
    """Neighbouring numbers between which a switch changes sides, in rising order. Those that are `real` come first."""

    before: Float[Array, " room"]
    after: Float[Array, " room"]
    real: Bool[Array, " room"]
    complete: Flag  # whether there was room for all


def crossings(switches: Switches, points: Float[Array, " points"], room: int) -> Crossings:
    """The first `room` crossings between the outer of some sorted points. Give it nothing that has a derivative.

    A margin that goes there and back between two points has turned, so turns are closed in on too. Both edges of
    (t - 1)² < 1e-12 then show, and those of |t - 1| < 1e-6 do from the kink between them.
    """

    def states(u: Scalar) -> Int[Array, "2"]:
        """A number that tells the sides, and one that tells which margins rise."""
        _, slopes, sides = jax.jvp(switches, (u,), (jnp.ones_like(u),), has_aux=True)
        weights = np.random.default_rng(0).integers(2**30, size=sides.size, dtype=np.int32) * 2 + 1
        return jnp.stack([jnp.sum(weights * part, dtype=jnp.int32) for part in (sides, slopes > 0)])

    def changing(rows: Float[Array, "rows points"]) -> tuple[Float[Array, "brackets 2"], Array, Flag]:
        """The intervals across which a state changes, whether the sides do, and whether those are all."""
        changes = (jnp.diff(jax.vmap(jax.vmap(states))(rows), axis=1) != 0).reshape(-1, 2)
        picked, real, fits = _first(changes.any(axis=1), 2 * room)  # there is as much room for the turns
        brackets = jnp.stack([rows[:, :-1].ravel()[picked], rows[:, 1:].ravel()[picked]], axis=1)
        return jnp.where(real[:, None], brackets, points[points.size // 2]), real & changes[picked, 0], fits

    def narrowed(state: tuple[Array, Array, Flag], _: None) -> tuple[tuple[Array, Array, Flag], None]:
        (lo, hi), shares = state[0].T[..., None], np.linspace(0, 1, _PARTS + 1)
        brackets, crossed, fits = changing(jnp.where(shares == 1, hi, jnp.minimum(lo + (hi - lo) * shares, hi)))
        return (brackets, crossed, state[2] & fits), None

    (brackets, crossed, fits), _ = lax.scan(narrowed, changing(points[None]), length=int(by_precision(*_PASSES)))
    picked, real, all_kept = _first(crossed, room)
    before, after = jnp.where(real[:, None], brackets[picked], points[points.size // 2]).T
    return Crossings(before, after, real, fits & all_kept)


def _first(flags: Bool[Array, " size"], room: int) -> tuple[Int[Array, " room"], Bool[Array, " room"], Flag]:
    """The indices of the first flags that are set, which of them are real, and whether those are all."""
    counts = jnp.cumsum(flags)
    picked = jnp.minimum(search(counts, jnp.arange(room), "right"), flags.size - 1)
    return picked, jnp.arange(room) < counts[-1], counts[-1] <= room


def motion(switches: Switches, before: Scalar, after: Scalar) -> Scalar:
    """Nothing, with the derivative of a crossing between two points, less that of `after`.

    The margin g of the innermost switch that changes sides keeps its value, so the crossing moves by -δg/g′.
    """
    still = frozen(after)
    margins, slopes, sides = frozen(jax.jvp(switches, (still,), (jnp.ones_like(still),), has_aux=True))
    changes = sides != switches(frozen(before))[1]
    inner = jnp.argmax(changes)
    usable = changes.any() & jnp.isfinite(margins[inner] + slopes[inner])
    ratio, shift = jnp.where(usable, safe_divide(-1.0, slopes[inner]), 0.0), jnp.zeros_like(still)
    for _ in range(_NEWTON_STEPS):
        margin = jnp.where(usable, switches(after + shift)[0][inner], 0.0)
        shift += ratio * (margin - frozen(margin))
    return shift


def uneven_shares(count: int) -> np.ndarray:
    """Rising numbers from 0 to 1, about 1/count apart, that are in step with no period."""
    offsets = np.random.default_rng(0).uniform(-_JITTER, _JITTER, count - 1)
    return np.concatenate([[0], (np.arange(1, count) + offsets) / count, [1]])


def crossings_of(function: Traced, points: Float[Array, " points"], room: int) -> Crossings:
    """Those of a user's function, in its last argument."""
    return crossings(functools.partial(switches_at, frozen(function)), frozen(points), room)


@stage
def motions_of(function: Traced, found: Crossings) -> Float[Array, " room"]:
    """The `motion` of each of them."""

    def one(before: Scalar, after: Scalar, real: Flag) -> Scalar:
        return motion(functools.partial(switches_at, frozen_unless(real, function)), before, after)

    return jax.vmap(one)(found.before, found.after, found.real)
