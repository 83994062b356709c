"""Where a model's mass can go: as far as its coefficients exist, and no further than a zero of its diffusion."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics import layout
from fpejax.numerics.arrays import Array, by_precision, eps, frozen, non_negative, precision
from fpejax.numerics.layout import Support

_PROBE_RATIO = 1.1


def find_support(
    model: Model, times: Array, domain: Domain, start: tuple[Array, Array, Array], crossing: bool = True
) -> Support:
    """The part of the domain that is reached from `start`, its (lowest, middle, highest) point.

    The model is tried at `times`. With `crossing`, the drift may carry mass across a zero of the
    diffusion. Only the ends that are walls of the domain carry a derivative.
    """
    walls = jnp.stack([domain.lo, domain.hi])
    model, times, (lo, hi), (lowest, middle, highest) = frozen((model, times, walls, start))
    x = layout.probes(lo, hi, _PROBE_RATIO)
    q, _, _ = _inspect(model, times, x)
    neighbours = jnp.append(q[0], q[:-1]), jnp.append(q[1:], q[-1])
    dips = (q >= 0) & (q <= jnp.minimum(*neighbours)) & (q < 0.6 * jnp.maximum(*neighbours))

    def side(sign: Array, wall: Array, outermost: Array) -> tuple[Array, Array]:
        def first(marked: Array) -> Array:
            return jnp.argmin(jnp.where(marked, sign * x, jnp.inf))

        def bracket(i: Array, beyond: int) -> Array:
            inner, outer = x[jnp.clip(i + jnp.array([-1, beyond]) * sign.astype(int), 0, x.size - 1)]
            return jnp.stack([jnp.where(sign * (inner - middle) < 0, middle, inner), outer])

        bad, dip = (q < 0) & (sign * (x - middle) > 0), dips & (sign * (x - outermost) >= 0)
        brackets = jnp.stack([bracket(first(bad), 0), bracket(first(dip), 1)])
        (near_bad, at_bad), (near_zero, at_zero) = jax.vmap(_zoom, (None, None, 0, 0))(
            model, times, brackets, jnp.array([False, True])
        )
        at_zero = jnp.where(jnp.abs(at_zero) < 1e-6 * jnp.abs(brackets[1]).max(), 0.0, at_zero)
        points = jnp.stack([at_bad, at_zero, brackets[1, 0], near_zero, wall])
        (_, q_zero, q_beside, _, q_wall), drifts, overflows = _inspect(model, times, points)

        outward = jnp.max(sign * drifts[:, 1]) > 1e-9 * jnp.max(jnp.abs(drifts[:, 2]))
        is_zero = dip.any() & (q_zero <= by_precision(1e-10, 1e-4) * q_beside) & ((q_zero < 0) | ~(outward & crossing))
        is_zero &= ~bad.any() | (sign * (at_zero - at_bad) <= 0)
        end = jnp.where(is_zero, at_zero, jnp.where(bad.any(), near_bad, wall))
        near = jnp.where(is_zero, near_zero, jnp.where(bad.any(), near_bad, jnp.where(sign < 0, x[0], x[-1])))
        runs_on = ~is_zero & bad.any() & overflows[0] & jnp.isinf(wall) & (jnp.abs(at_bad) > 2 * jnp.abs(middle))
        end = jnp.where(runs_on, wall, end)
        margin = 8 * eps() * jnp.abs(end) + by_precision(1e-40, 1e-10) * jnp.abs(middle - end)
        singular = jnp.isfinite(end) & ((end != wall) | (q_wall <= 0))
        return end, jnp.where(singular & (sign * (end - near) < margin), end - sign * margin, near)

    ends, reach = jax.vmap(side)(jnp.array([-1.0, 1.0]), jnp.stack([lo, hi]), jnp.stack([lowest, highest]))
    ends, reach = (jnp.where(value == frozen(walls), walls, value) for value in (ends, reach))
    return Support(ends[0], ends[1], reach[0], reach[1])


def _inspect(model: Model, times: Array, x: Array) -> tuple[Array, Array, Array]:
    """The largest Q over time, or -1 where the model is unusable; the drifts; and whether it overflows."""
    drift, q = model.drift(x, times[:, None]), model.diffusion(x, times[:, None])
    largest = float(precision().max) ** by_precision(0.3, 0.6)
    overflows = (jnp.abs(drift) > largest) | (q > largest)
    # At a zero of Q the Stratonovich correction may be 0·∞, which does not make the point unusable.
    usable = non_negative(q) & ~overflows & (~jnp.isnan(drift) | (q == 0))
    return jnp.where(usable.all(axis=0), q.max(axis=0), -1.0), drift, overflows.any(axis=0)


def _zoom(model: Model, times: Array, bracket: Array, on_minimum: Array) -> Array:
    """Narrow (inner, outer) onto the first unusable point or, if `on_minimum`, onto the least Q."""

    def narrow(_: int, bracket: Array) -> Array:
        x = (bracket[0] + (bracket[1] - bracket[0]) * np.linspace(0, 1, 17)).at[-1].set(bracket[1])
        q = _inspect(model, times, x)[0]
        key = jnp.where(on_minimum | (q < 0), q, 1.0)
        i = jnp.argmin(key)
        return x[jnp.clip(i + jnp.array([-1, jnp.where(key[i] <= 0, 0, 1)]), 0, 16)]

    return lax.fori_loop(0, int(by_precision(16, 8)), narrow, bracket)


def resting_support(model: Model, t: Array, domain: Domain) -> tuple[Support, Array]:
    """The interval between zeros of the diffusion in which the mass settles, and a point in it.

    Where there are several, it prefers one at positive x.
    """
    times = frozen(jnp.reshape(t, 1))
    lo, hi = frozen((domain.lo, domain.hi))
    x = layout.probes(lo, hi, _PROBE_RATIO)
    q = _inspect(frozen(model), times, x)[0]
    # Mass gathers where F + I turns round, or failing that, anywhere that the model is defined.
    push = frozen(model._force(x, times[0]) + model._drive(times[0]))
    usable = (q > 0) & (x > x[0]) & (x < x[-1])
    turns = (push > 0) & (jnp.roll(push, -1) <= 0) & (jnp.roll(q, -1) > 0) & (jnp.abs(x) > 1e-29)
    middle = (lo + hi) / 2 if all(domain.bounded) else 1.0
    rank = (
        jnp.where(turns, 0, 1000) + jnp.abs(jnp.arcsinh(x) - jnp.arcsinh(middle)) + jnp.where(turns & (x < 0), 200, 0)
    )
    seed = x[jnp.argmin(jnp.where(usable, rank, jnp.inf))]
    return find_support(model, times, domain, (seed, seed, seed), crossing=False), seed


def walls_met(domain: Domain, support: Support) -> Array:
    """Whether each end of the support is an absorbing wall. A grid that stops short of one absorbs in its place."""
    return jnp.array(domain.absorbing) & jnp.stack([support.lo <= domain.lo, support.hi >= domain.hi])
