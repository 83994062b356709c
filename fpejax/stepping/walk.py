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
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import INWARD
from fpejax.numerics.panels import clamp
from fpejax.signals import value_at
from fpejax.stepping import paths
from fpejax.stepping.events import Fates, jumped
from fpejax.stepping.paths import ByWall, Marks, Meetings, Points, SingularEnds
from fpejax.stepping.timeline import Timeline


class Walkers(NamedTuple):
    """Where the paths stand."""

    x: Points
    remainder: Points  # what rounding has left out of x. Without it, increments below half a rounding would be lost
    gone: Meetings  # which wall has absorbed each path, if any
    rough: Scalar  # the share of the paths for which the last step was far too long
    fates: Fates | None

    @classmethod
    def at(cls, x: Points, fates: Fates | None) -> "Walkers":
        return cls(x, jnp.zeros_like(x), jnp.zeros((2, x.size), bool), jnp.zeros((), x.dtype), fates)

    @property
    def absent(self) -> Marks:
        """Which paths have been killed, or wait for a reset."""
        return jnp.zeros(self.x.shape, bool) if self.fates is None else self.fates.absent

    @property
    def alive(self) -> Marks:
        return ~self.gone.any(axis=-2) & ~self.absent


class Crowd(NamedTuple):
    """The members that make a population's field."""

    x: Float[Array, " members"]
    weights: Float[Array, " members"]

    @classmethod
    def of(cls, walkers: Walkers) -> "Crowd":
        return cls(walkers.x, 1.0 * walkers.alive)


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
    pushes: ByWall | None  # how far each wall has pushed it back, if one is porous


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
        fates, jumped_out, ring = walkers.fates, jnp.zeros_like(walkers.gone), isinstance(self.domain, Ring)
        if fates is not None and now.model._terms:
            x, fates, jumped_out = jumped(now, x, fates, h, walkers.alive, before, self.absorbing, ring)
        increment, variance, rough = paths.euler(now, x, h, normals)
        pushes = jnp.zeros(jumped_out.shape) if any(self.domain.porous) else None
        move = _Move(*paths.compensated(x, increment + walkers.remainder), jnp.zeros_like(walkers.gone), rough, pushes)

        if ring:
            moved = wrap(move.x, *self.ends)
        else:
            start = x, walkers.remainder
            move = self._between_walls(move, start, increment, variance, (before, after), key)
            move = self._beside_ends(move, now, x, h, normals, jax.random.fold_in(key, 1))
            moved = paths.reflected(move.x, after)

        gone, met = walkers.gone, move.met
        if fates is not None:
            present = ~fates.absent & ~gone.any(axis=0)
            met, moved = jnp.where(jumped_out.any(axis=0), jumped_out, met) & present, jnp.where(present, moved, x)
            if move.pushes is not None:
                hazards = self._porosity(step, now)[:, None] * move.pushes
                fates, passed = fates.after_walls(jnp.where(present & ~met.any(axis=0), hazards, 0.0))
                met |= passed
        if self.domain.reset is not None:
            back, left, fates = self._returning(met.any(axis=0), fates, h)
            reset = jnp.full_like(x, self.domain.reset)
            again = paths.euler(now, reset, left, jax.random.normal(jax.random.fold_in(key, 2), x.shape))[0]
            moved = jnp.where(back, clamp(reset + again, after), moved)
        elif any(self.domain.exits):
            gone = jnp.where(gone.any(axis=0), gone, met)
            moved = jnp.where(gone[0], after[0], jnp.where(gone[1], after[1], moved))
        new = Walkers(moved, jnp.where(moved == move.x, move.remainder, 0.0), gone, walkers.rough, fates)
        new = new._replace(rough=jnp.mean(move.rough & new.alive, dtype=x.dtype))
        # A step of no length carries the derivative in the time of a jump. But it must not meet a wall that jumps.
        return choose(h == 0, walkers, new) if isinstance(self.timeline.model, Walled) else new

    def model(self, piece: Index, t: Scalar) -> Snapshot:
        """The model in x, and not in the frame of its walls."""
        now = self.timeline.at(piece, t)
        return Snapshot(now.model.inner, now.t) if isinstance(now.model, Walled) else now

    def _walls(self, piece: Index, t: Scalar) -> Pair:
        now = self.timeline.at(piece, t)
        return now.model.walls(now.t) if isinstance(now.model, Walled) else jnp.stack(self.ends)

    def _porosity(self, step: Step, now: Snapshot) -> Pair:
        """The hazard for each unit of a wall's push. It pushes at the rate Qp/2, and its outflow is speed·p."""
        walled = self.timeline.model
        assert isinstance(walled, Walled)
        speeds = jnp.stack([value_at(0.0 if wall is None else wall.speed, now.t) for wall in walled.pores])
        noise = now.diffusion(self._walls(step.piece, step.t + step.h / 2))
        return jnp.where(speeds > 0, safe_divide(2 * speeds, noise), 0.0)

    def _returning(self, met: Marks, fates: Fates | None, h: Scalar) -> tuple[Marks, Array, Fates | None]:
        """Which paths come back, and how much of the step is then left. On average a wall takes one halfway."""
        if fates is None or self.domain.refractory is None:
            return met, h / 2, fates
        wait = jnp.where(met, h / 2 + self.domain.refractory, fates.wait)
        left = jnp.maximum(h - wait, 0.0)
        return (wait > 0) & (wait <= h), left, fates._replace(wait=jnp.maximum(wait - h, 0.0))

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
            pushes = None if free.pushes is None else push
            return _Move(*paths.compensated(x, total), met & present & absorbs, free.rough | wide, pushes)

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
            met, rough = plain.met | taken | passed, plain.rough & ~near
            return _Move(jnp.where(near, point, plain.x), remainder, met, rough, plain.pushes)

        return when(jnp.isfinite(singular.ends).any(), replaced, plain)


class Health(NamedTuple):
    """How a run stands at an output time."""

    rough: Scalar
    lost: Index  # paths that have blown up
    possible: Flags | None  # as in `Fates`
    followed: Array | None


class Ensemble(eqx.Module):
    """The paths that a user asked for."""

    walk: Walk
    key: PRNGKeyArray

    def advance(self, walkers: Walkers, step: Step, number: Index) -> Walkers:
        noise_key, wall_key = jax.random.split(jax.random.fold_in(self.key, number))
        normals = jax.random.normal(noise_key, walkers.x.shape)
        return self.walk.step(walkers, step, normals, wall_key, Crowd.of(walkers))

    def saved(self, walkers: Walkers) -> tuple[Points, Health]:
        x, fates = walkers.x, walkers.fates
        health = Health(walkers.rough, jnp.sum(~jnp.isfinite(x)), None, None)
        if fates is None:
            return x, health
        return jnp.where(fates.absent, jnp.nan, x), health._replace(possible=fates.possible, followed=fates.followed)
