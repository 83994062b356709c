"""Random paths of a model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.grids.start import locate_start
from fpejax.grids.support import walls_met
from fpejax.methods.base import Problem, limit_steps
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import Array, count, eps, frozen, precision, random_key, safe_divide, safe_sqrt, setting
from fpejax.numerics.checks import Check, Status, guarded, limit_bytes, verify
from fpejax.problems.posing import pose, read_domain, read_initial, read_model, read_times
from fpejax.stepping.march import Pace, march


def simulate(
    model: Model,
    ts: Array,
    key: Array,
    n_paths: int,
    *,
    dt: float,
    initial: Density | Point | Callable[[Array], Array] | None = None,
    domain: Domain | None = None,
    max_steps: int = 10**7,
) -> Array:
    """Paths of dX = A dt + √Q dW at the times `ts`, of shape (n_paths, T).

    Euler-Maruyama steps no longer than `dt` use the Itô drift and the total diffusion, which hold
    the model's calculus and noise correlation. Averages have an error of order `dt`, and a `dt`
    above the drift's relaxation time gives a warning. A path that meets an absorbing wall, even
    between two steps, stays on it. `initial` and `domain` are as in `solve`. A gradient is that of
    the paths, and misses any change in which of them are absorbed.
    """
    model, ts = read_model(model), read_times(ts)
    plan = _Plan(count(n_paths, "n_paths", 1), setting(dt, "dt"), count(max_steps, "max_steps", 1))
    limit_steps("simulate", ts, plan.dt, plan.max_steps)
    size = plan.paths * (2 * ts.size + 40) * precision().bits / 8
    limit_bytes(size, f"{plan.paths} paths at {ts.size} times", "Use fewer at once")
    return _simulate((model, read_initial(initial), read_domain(model, domain)), ts, random_key(key), plan)[0]


class _Plan(eqx.Module):
    paths: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


@guarded
def _simulate(
    inputs: tuple[Model, Any, Domain | None], ts: Array, key: Array, plan: _Plan
) -> tuple[Array, list[Check]]:
    problem, checks = pose(*inputs, ts)
    domain, ring = problem.domain, isinstance(problem.domain, Ring)
    if ring:
        lo, hi, absorbing = domain.lo, domain.hi, jnp.zeros(2, bool)
    else:
        start = locate_start(problem)
        lo, hi, absorbing = start.support.lo, start.support.hi, walls_met(domain, start.support)
        checks += start.checks
    first_key, path_key = jax.random.split(key)
    timeline = problem.timeline

    def step(state: tuple[Array, Array], piece: Array, t: Array, h: Array) -> tuple[tuple[Array, Array], Array]:
        (x, number), now = state, timeline.at(piece, t + h / 2)
        noise_key, wall_key = jax.random.split(jax.random.fold_in(path_key, number))
        spread = now.diffusion(x) * h
        drift, slope = jax.jvp(now.drift, (x,), (jnp.ones_like(x),))
        new = x + drift * h + safe_sqrt(spread) * jax.random.normal(noise_key, x.shape)
        moved = wrap(new, lo, hi) if ring else _reflected(new, lo, hi)
        if any(domain.absorbing):
            chance = jax.random.uniform(wall_key, x.shape)
            for wall, absorbs, sign, draw in ((lo, absorbing[0], 1, chance), (hi, absorbing[1], -1, 1 - chance)):
                # A Brownian bridge between two points meets the wall with probability exp(-2ab/spread).
                before, after = frozen((sign * (x - wall), sign * (new - wall)))
                met = (after <= 0) | (draw < jnp.exp(-2 * safe_divide(before * after, frozen(spread), jnp.inf)))
                moved = jnp.where(absorbs & met, wall, moved)
            moved = jnp.where((absorbing[0] & (x == lo)) | (absorbing[1] & (x == hi)), x, moved)
        overshot = (slope * h < -1) & (moved != x)  # the drift carries the path past where it would vanish
        return (moved, number + 1), jnp.mean(overshot, dtype=x.dtype)

    x0 = _first_points(problem, first_key, plan.paths, (-jnp.inf, jnp.inf) if ring else (lo, hi))
    pace = Pace(1, 1, plan.max_steps, plan.dt, allowance=0.5)
    run = march(step, (wrap(x0, lo, hi) if ring else x0, jnp.uint32(0)), timeline, pace)
    lost = jnp.sum(~jnp.isfinite(run.states[0][-1]))
    message = f"{{lost}} of the paths blew up. Use a smaller dt than {plan.dt:g}, or a domain with walls."
    return run.states[0].T, [*checks, *run.checks, verify(Status.UNRESOLVED, lost == 0, message, lost=lost)]


def _first_points(problem: Problem, key: Array, paths: int, ends: tuple[Array, Array]) -> Array:
    """Draws from the part of the start that lies between the ends."""
    initial = problem.initial
    if isinstance(initial, Point):
        return jnp.full(paths, initial.x0)
    levels = jax.random.uniform(key, (paths,), minval=eps() / 2)
    if problem.at_rest:
        return initial._quantile(levels)
    low, high, total = jax.vmap(initial._cdf)(jnp.nan_to_num(frozen(jnp.array([*ends, jnp.inf]))))
    return jnp.clip(initial._quantile(frozen((low + (high - low) * levels) / total)), *ends)


def _reflected(x: Array, lo: Array, hi: Array) -> Array:
    for wall, outside in ((lo, jnp.less), (hi, jnp.greater)):
        x = jnp.where(outside(x, wall), 2 * jnp.where(jnp.isinf(wall), 0.0, wall) - x, x)
    return jnp.where(x < lo, lo, x)
