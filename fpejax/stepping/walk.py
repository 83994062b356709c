"""One step of many paths in a domain: between its walls, round its ring, or back to its reset."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fpejax._jax.loops import when
from fpejax._jax.tracing import choose
from fpejax._jax.types import Flags, Index, Pair, Scalar
from fpejax.densities.grid import wrap
from fpejax.models.base import Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.models.mean_field import among, population_of
from fpejax.models.walled import Walled
from fpejax.numerics.mesh import INWARD
from fpejax.numerics.panels import clamp
from fpejax.stepping import paths
from fpejax.stepping.paths import Marks, Meetings, Points, SingularEnds
from fpejax.stepping.timeline import Timeline


class Walkers(NamedTuple):
    """Where the paths stand."""

    x: Points
    remainder: Points  # what rounding has left out of x. Without it, increments below half a rounding would be lost
    gone: Meetings  # which wall has absorbed each path, if any
    rough: Scalar  # the share of the paths for which the last step was far too long

    @classmethod
    def at(cls, x: Points) -> "Walkers":
        return cls(x, jnp.zeros_like(x), jnp.zeros((2, x.size), bool), jnp.zeros((), x.dtype))


class Crowd(NamedTuple):
    """The members that make a population's field."""

    x: Float[Array, " members"]
    weights: Float[Array, " members"]

    @classmethod
    def of(cls, walkers: Walkers) -> "Crowd":
        return cls(walkers.x, 1.0 - walkers.gone.any(axis=0))


class Step(NamedTuple):
    """A step from t to t + h, within one piece of a timeline."""

    piece: Index
    t: Scalar
    h: Scalar


class _Move(NamedTuple):
    x: Points
    remainder: Points
    met: Meetings  # with an absorbing wall
    rough: Marks


class Walk(eqx.Module):
    """A model in its domain. `ends` are those of the support, or of the ring."""

    timeline: Timeline
    domain: Domain
    ends: tuple[Scalar, Scalar]
    absorbing: Flags
    singular: SingularEnds | None

    def step(self, walkers: Walkers, step: Step, normals: Points, key: PRNGKeyArray, crowd: Crowd) -> Walkers:
        """`normals` are the noise of the step. `key` draws what happens within it, beside a wall or an end."""
        piece, t, h = step
        now, before, after = self.model(piece, t + h / 2), self._walls(piece, t), self._walls(piece, t + h)
        x = clamp(walkers.x, before)  # a wall may have jumped
        if population_of(now.model) is not None:
            now = among(now, clamp(crowd.x, before), crowd.weights)
        increment, variance, rough = paths.euler(now, x, h, normals)
        move = _Move(*paths.compensated(x, increment + walkers.remainder), jnp.zeros_like(walkers.gone), rough)

        if isinstance(self.domain, Ring):
            moved = wrap(move.x, *self.ends)
        else:
            start = x, walkers.remainder
            move = self._between_walls(move, start, increment, variance, (before, after), key)
            move = self._beside_ends(move, now, x, h, normals, jax.random.fold_in(key, 1))
            moved = paths.reflected(move.x, after)

        gone = walkers.gone
        if self.domain.reset is not None:
            # On average half of the step is left when a path comes back.
            reset = jnp.full_like(x, self.domain.reset)
            again = paths.euler(now, reset, h / 2, jax.random.normal(jax.random.fold_in(key, 2), x.shape))[0]
            moved = jnp.where(move.met.any(axis=0), clamp(reset + again, after), moved)
        elif any(self.domain.absorbing):
            gone = jnp.where(gone.any(axis=0), gone, move.met)
            moved = jnp.where(gone[0], after[0], jnp.where(gone[1], after[1], moved))
        remainder = jnp.where(moved == move.x, move.remainder, 0.0)
        new = Walkers(moved, remainder, gone, jnp.mean(move.rough & ~gone.any(axis=0), dtype=x.dtype))
        # A step of no length carries the derivative in the time of a jump. But it must not meet a wall that jumps.
        return choose(h == 0, walkers, new) if isinstance(self.timeline.model, Walled) else new

    def model(self, piece: Index, t: Scalar) -> Snapshot:
        """The model in x, and not in the frame of its walls."""
        now = self.timeline.at(piece, t)
        return Snapshot(now.model.inner, now.t) if isinstance(now.model, Walled) else now

    def _walls(self, piece: Index, t: Scalar) -> Pair:
        now = self.timeline.at(piece, t)
        return now.model.walls(now.t) if isinstance(now.model, Walled) else jnp.stack(self.ends)

    def _between_walls(
        self,
        free: _Move,
        start: tuple[Points, Points],
        increment: Points,
        variance: Points,
        walls: tuple[Pair, Pair],
        key: PRNGKeyArray,
    ) -> _Move:
        """The move after the ordinary walls have acted on it. `start` is x and its remainder."""
        ordinary = jnp.isfinite(walls[0]) & (True if self.singular is None else jnp.isinf(self.singular.ends))

        def stopped(free: _Move) -> _Move:
            (x, remainder), inward, present = start, INWARD[:, None], ordinary[:, None]
            before, after = (jnp.where(ordinary, pair, 0.0)[:, None] for pair in walls)
            a = inward * (x - before + remainder)
            b = a + inward * (increment - (after - before))
            met, depth = paths.bridge(jnp.where(present, a, 1.0), jnp.where(present, b, 1.0), variance, key)
            absorbs = self.absorbing[:, None]
            push = jnp.where(present & ~absorbs, depth, 0.0)
            total = increment + remainder + push[0] - push[1]
            # The law beside one wall says nothing of a step that crosses from one to the other.
            wide = variance > (walls[0][1] - walls[0][0]) ** 2
            return _Move(*paths.compensated(x, total), met & present & absorbs, free.rough | wide)

        return when(ordinary.any(), stopped, free)

    def _beside_ends(
        self, plain: _Move, now: Snapshot, x: Points, h: Scalar, normals: Points, key: PRNGKeyArray
    ) -> _Move:
        """The move, with the local law in its place for the paths that are near a singular end."""
        if (singular := self.singular) is None:
            return plain

        def replaced(plain: _Move) -> _Move:
            point, near, taken = singular.step(now, x, h, normals, key)
            passed = self.absorbing[:, None] & ~near & (INWARD[:, None] * (plain.x - singular.ends[:, None]) <= 0)
            remainder = jnp.where(near, 0.0, plain.remainder)
            return _Move(jnp.where(near, point, plain.x), remainder, plain.met | taken | passed, plain.rough & ~near)

        return when(jnp.isfinite(singular.ends).any(), replaced, plain)


class Ensemble(eqx.Module):
    """The paths that a user asked for."""

    walk: Walk
    key: PRNGKeyArray

    def advance(self, walkers: Walkers, step: Step, number: Index) -> Walkers:
        noise_key, wall_key = jax.random.split(jax.random.fold_in(self.key, number))
        normals = jax.random.normal(noise_key, walkers.x.shape)
        return self.walk.step(walkers, step, normals, wall_key, Crowd.of(walkers))

    def saved(self, walkers: Walkers) -> tuple[Points, Scalar]:
        return walkers.x, walkers.rough
