"""What befalls a path beside its drift and its noise: it jumps, is killed, passes a porous wall, or waits for a reset.

An event comes when its hazard has used up an exponential draw, its clock. The draws are numbered by a path's events and
not by its steps, so two copies of a path that take different steps meet the same events.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from fpejax._jax.loops import anywhere, when
from fpejax._jax.reversible import bounded_while
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Index, Pair, Scalar, eps
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.models.base import Leap, Snapshot
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.bases import gauss
from fpejax.numerics.panels import clamp
from fpejax.operators.refractory import Queue
from fpejax.stepping.paths import ByWall, Marks, Meetings, Points

_MOST_IN_A_STEP = 1024  # jumps of one path
_FEW = 1 / 32  # of the paths


class Fates(NamedTuple):
    """The part of the paths' state that their events need."""

    keys: Int[Array, "paths words"]  # for the next draws of each path
    clock: Points  # of jumps and killing
    patience: Points  # the clock of porous walls
    killed: Marks
    wait: Points  # the time until a reset, where that is positive
    possible: Flags  # whether every rate so far was zero or more: of killing, and of jumps
    followed: Array  # whether every step has had room for its jumps

    @classmethod
    def drawn(cls, key: PRNGKeyArray, size: int, waiting: Queue | None, refractory: Scalar | None) -> "Fates":
        """At the start. `waiting` holds the shares that wait then, by age."""
        keys, (first, second, level) = _draws(jax.random.bits(key, (size, 2), jnp.uint32))
        wait = jnp.zeros(size)
        if waiting is not None and refractory is not None:
            shares, ages = (jnp.cumsum(jnp.append(0.0, part)) for part in (waiting, gauss(waiting.size)[1]))
            wait = jnp.where(level < shares[-1], refractory * (1 - jnp.interp(level, shares, ages)), 0.0)
        return cls(keys, -jnp.log(first), -jnp.log(second), wait < 0, wait, jnp.ones(2, bool), jnp.array(True))

    @property
    def absent(self) -> Marks:
        """Which paths have no place."""
        return self.killed | (self.wait > 0)

    def after_walls(self, hazards: ByWall) -> tuple["Fates", Meetings]:
        """The fates once each porous wall has had so much of a hazard, and which paths it absorbed."""
        left = self.patience - jnp.cumsum(frozen(hazards), axis=0)
        taken = left[1] < 0

        def renewed(fates: Fates) -> Fates:
            keys, levels = _draws(fates.keys)
            keys = jnp.where(taken[:, None], keys, fates.keys)
            return fates._replace(keys=keys, patience=jnp.where(taken, -jnp.log(levels[0]), fates.patience))

        fates = when(taken.any(), renewed, self._replace(patience=left[1]))
        return fates, jnp.stack([left[0] < 0, taken & (left[0] >= 0)])


def _draws(words: Int[Array, "paths words"]) -> tuple[Int[Array, "paths words"], Float[Array, "3 paths"]]:
    """The next keys, and three uniform levels for each path."""

    def one(own: Array) -> tuple[Array, Array]:
        later, now = jax.random.split(jax.random.wrap_key_data(own, impl="threefry2x32"))
        return jax.random.key_data(later), jax.random.uniform(now, (3,), minval=eps() / 2)

    return jax.vmap(one, out_axes=(0, 1))(words)


def _rates_at(now: Snapshot, x: Points) -> Float[Array, "kinds paths"]:
    """The rate of killing, and then that of each kind of jump."""
    killing = now.model._killing(x, now.t)
    leaving = (leap.rate for leap in now.model._leaps(x, now.t))
    return jnp.stack([jnp.zeros(x.shape) if killing is None else killing, *leaving])


class _Flight(NamedTuple):
    x: Points
    fates: Fates
    met: Meetings
    left: Points  # of the step, or zero for a path that has no further event in it
    rates: Float[Array, "kinds paths"]

    @property
    def due(self) -> Marks:
        return self.fates.clock < self.rates.sum(axis=0) * self.left


def jumped(
    now: Snapshot, x: Points, fates: Fates, h: Scalar, present: Marks, ends: Pair, absorbing: Flags, ring: bool
) -> tuple[Points, Fates, Meetings]:
    """The paths after the time h of jumps and killing alone, one event after another; and which a wall absorbed."""

    def arrived(x: Points, fates: Fates, met: Meetings, left: Points) -> _Flight:
        rates = jnp.where(left > 0, frozen(_rates_at(now, x)), 0.0)
        allowed = ((rates >= 0) | ~jnp.isfinite(x)).all(axis=1)
        fates = fates._replace(possible=fates.possible & jnp.stack([allowed[0], allowed[1:].all()]))
        return _Flight(x, fates, met, left, jnp.where(rates > 0, rates, 0.0))

    def next_event(_: Index, flight: _Flight) -> _Flight:
        x, fates, met, left, rates = flight
        due, sums = flight.due, jnp.cumsum(rates, axis=0)
        keys, (renewal, choice, level) = _draws(fates.keys)
        kind = jnp.where(due, jnp.sum(sums[:-1] < choice * sums[-1], axis=0), -1)
        for index, leap in enumerate(now.model._leaps(x, now.t), 1):
            x = jnp.where(kind == index, _landing(leap, x, level, kind == index), x)
        met |= (kind > 0) & absorbing[:, None] & jnp.stack([x <= ends[0], x >= ends[1]])
        left = jnp.where(due, left - safe_divide(fates.clock, sums[-1]), left)
        fates = fates._replace(
            keys=jnp.where(due[:, None], keys, fates.keys),
            clock=jnp.where(due, -jnp.log(renewal), fates.clock),
            killed=fates.killed | (kind == 0),
        )
        x = jnp.where(due, wrap(x, *ends) if ring else clamp(x, ends), x)
        return arrived(x, fates, met, jnp.where(fates.killed | met.any(axis=0), 0.0, left))

    start = arrived(x, fates, jnp.zeros((2, x.size), bool), jnp.where(present, frozen(h), 0.0))
    end = bounded_while(lambda _, flight: anywhere(flight.due.any()), next_event, start, _MOST_IN_A_STEP)[1]
    clock = jnp.maximum(end.fates.clock - end.rates.sum(axis=0) * end.left, 0.0)
    return end.x, end.fates._replace(clock=clock, followed=fates.followed & ~end.due.any()), end.met


def _landing(leap: Leap, x: Points, levels: Points, jumping: Marks) -> Points:
    drawn = leap.law.x0 if isinstance(leap.law, Point) else _quantiles(leap.law, levels, jumping)
    return x + drawn if leap.relative else drawn


def _quantiles(law: Density, levels: Points, wanted: Marks) -> Points:
    """Those that are wanted, which as a rule are few. Each may take a search."""
    (few,) = jnp.nonzero(wanted, size=math.ceil(_FEW * levels.size))

    def only_those() -> Points:
        return jnp.zeros_like(levels).at[few].set(law._quantile(levels[few]))

    return jax.lax.cond(anywhere(wanted.sum() > few.size), lambda: law._quantile(levels), only_those)
