"""Random paths of two variables, by Euler-Maruyama steps. Copies with steps twice as long measure their bias."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Index, Scalar, eps
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.plane.density import Density2D
from fpejax.plane.evolution import JAMMED, instants
from fpejax.plane.grid import times
from fpejax.plane.models import SDE2D, Box, Instant, Points, is_a_correlation
from fpejax.plane.starts import Gaussian2D, Start, inside, is_whole
from fpejax.problems.refusal import refusing
from fpejax.stepping.march import Pace, march
from fpejax.stepping.timeline import Timeline

_BIAS_RANGE = 0.03, 0.1  # of the spread, between which the bias that is allowed is held
_SIGNIFICANT = 3  # standard errors
_DRAWS = 8  # from a start, of which a path takes the first that lies inside the box
_ROUNDINGS = 64  # of a place, below which a spread is none
_NO_DERIVATIVE = (
    "simulate has no derivative where a wall absorbs, where the model jumps in x or y, or from a start that is a "
    "computed density: that of each path would miss a part. Differentiate solve, or start from a Gaussian2D."
)


class Settings(eqx.Module):
    paths: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class _Walkers(NamedTuple):
    points: Points  # which are not wrapped on a ring
    alive: Bool[Array, " paths"]
    jammed: Bool[Array, " paths"]  # whether they have met a reflecting wall with no noise across it


def simulated(
    model: SDE2D, start: Start, box: Box, ts: Array, key: PRNGKeyArray, settings: Settings
) -> tuple[Float[Array, "paths times 2"], list[Check]]:
    points, checks = _simulated(Timeline(cast(Any, model), ts), start, box, key, settings)
    if is_traced(inputs := (model, start, box, ts)) and (box._absorbing.any() or model._may_jump()):
        points = refusing(points, inputs, _NO_DERIVATIVE)
    elif isinstance(start, Density2D):
        points = refusing(points, start, _NO_DERIVATIVE)
    return points, checks


@stage
def _simulated(
    timeline: Timeline, start: Start, box: Box, key: PRNGKeyArray, settings: Settings
) -> tuple[Array, list[Check]]:
    start_key, path_key = jax.random.split(key)
    points, share = _first_points(start, box, start_key, settings.paths)
    first = _Walkers(points, jnp.ones(settings.paths, bool), jnp.zeros(settings.paths, bool))

    def step(state: tuple[Index, _Walkers, _Walkers], piece: Index, t: Scalar, h: Scalar) -> tuple[Any, Scalar]:
        count, walkers, copies = state
        model, keys = instants(timeline, piece), jax.random.split(jax.random.fold_in(path_key, count))
        kicks, chances = (
            jax.random.normal(keys[0], (2, *points.shape)),
            jax.random.uniform(keys[1], (2, settings.paths)),
        )
        for half in range(2):
            walkers = _moved(model(t + half * h / 2), box, walkers, h / 2, kicks[half], chances[half])
        copies = _moved(*frozen((model(t), box, copies, h)), kicks.sum(axis=0) / np.sqrt(2), chances[0])
        return (count + 1, walkers, copies), jnp.zeros(())

    pace = Pace(1, 1, settings.max_steps, dt=settings.dt, substeps=2)
    run = march(step, (jnp.array(0), first, frozen(first)), timeline, pace)
    _, walkers, copies = run.states
    rows = jnp.moveaxis(box._wrapped(jnp.moveaxis(walkers.points, 1, 0)), (0, 2), (2, 0))

    walkers, model = frozen((walkers, cast(SDE2D, timeline.model)))
    lost, bias = jnp.sum(~jnp.isfinite(walkers.points[-1]).all(axis=0)), _bias(walkers.points, copies.points)
    allowed = float(np.clip(_SIGNIFICANT / np.sqrt(settings.paths), *_BIAS_RANGE))
    correlations = jax.vmap(lambda t, points: Instant(model, t).correlation(points))(timeline.ts, walkers.points)
    blown = f"{{lost}} of the paths blew up. Use a shorter step than dt = {settings.dt:g}, or a Box with walls."
    biased = f"dt = {settings.dt:g} biases the paths by about {{bias}} of their spread. Use a shorter one."
    return rows, [
        *([] if isinstance(start, Density2D) else [*start.checks(), inside(start, box)]),
        *is_whole(share),
        is_a_correlation(jnp.nan_to_num(frozen(correlations))),
        require(~walkers.jammed.any(), JAMMED),
        *run.checks,
        verify(Status.UNRESOLVED, lost == 0, blown, lost=lost),
        verify(Status.UNRESOLVED, (lost > 0) | (bias <= allowed), biased, bias=bias),
    ]


def _first_points(start: Start, box: Box, key: PRNGKeyArray, size: int) -> tuple[Points, Scalar]:
    """Draws from the part of the start that is inside the box, and about how large that part is."""
    if isinstance(start, Gaussian2D):
        draws = start.mean[:, None, None] + times(start._root, jax.random.normal(key, (2, _DRAWS, size)))
    elif isinstance(start, Density2D):
        points, masses = start._lattice()
        draws = points[:, jax.random.choice(key, masses.size, (_DRAWS, size), p=jnp.maximum(masses, 0.0))]
    else:
        return jnp.broadcast_to(start.mean[:, None], (2, size)), jnp.ones(())
    within = (box._clipped(draws) == draws).all(axis=0)
    return box._clipped(draws[:, within.argmax(axis=0), np.arange(size)]), jnp.mean(1.0 * within)


def _moved(now: Instant, box: Box, walkers: _Walkers, h: Scalar, kicks: Points, chances: Array) -> _Walkers:
    before, alive, jammed = walkers
    here = box._wrapped(before)
    noise, drift = now.noise(here), now.drift(here)
    root = jnp.where(h > 0, jnp.sqrt(jnp.where(h > 0, h, 1.0)), 0.0)
    after = before + h * drift + root * jnp.sum(noise * kicks, axis=1)
    for axis, side in zip(*np.nonzero(box._walls), strict=True):
        wall, inwards = box._ends[axis, side], 1 - 2 * side
        gap, diffusion = inwards * (after[axis] - wall), jnp.sum(noise[axis] ** 2, axis=0)
        if box._absorbing[axis, side]:
            # The chance that a Brownian bridge between the two places has touched the wall.
            depth = safe_divide(2 * inwards * (before[axis] - wall) * gap, h * diffusion, jnp.inf)
            hit = alive & ((gap <= 0) | (chances < jnp.exp(-depth)))
            before, alive = jnp.where(hit, box._clipped(after.at[axis].set(wall)), before), alive & ~hit
        else:
            jammed |= alive & (gap < 0) & (diffusion == 0) & (inwards * (before[axis] - wall) > 0)
            after = after.at[axis].add(-2 * inwards * jnp.minimum(gap, 0.0))
    return _Walkers(jnp.where(alive, box._clipped(after), before), alive, jammed)


def _bias(paths: Float[Array, "times 2 paths"], copies: Float[Array, "times 2 paths"]) -> Scalar:
    """The most by which the mean or the spread of the copies differs, beyond chance, as a share of the spread."""
    spread = paths.std(axis=-1, keepdims=True)
    seen = spread > _ROUNDINGS * eps() * jnp.abs(paths).max(axis=-1, keepdims=True)
    squares = [safe_divide(one - one.mean(axis=-1, keepdims=True), spread) ** 2 for one in (copies, paths)]
    changes = jnp.where(seen, jnp.stack([safe_divide(copies - paths, spread), (squares[0] - squares[1]) / 2]), 0.0)
    mean, error = jnp.abs(changes.mean(axis=-1)), changes.std(axis=-1) / np.sqrt(paths.shape[-1])
    # A few copies that run away would excuse themselves by their own scatter.
    bias = jnp.where((mean > _SIGNIFICANT * error) | (mean > 1), mean, 0.0)
    return jnp.where(jnp.isfinite(mean), bias, jnp.inf).max()
