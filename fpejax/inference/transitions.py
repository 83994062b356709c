"""ln p(x1, t1 | x0, t0) by finite volumes on a small grid around the two points.

A likelihood needs thousands of these, each accurate relative to itself however far into the tail
x1 lies. The grid is even in u = ∫dx/√Q, where the process is nearly a Brownian motion. A true
Brownian motion takes the same steps beside it, and since its answer is known, its error is
divided out. What error remains is extrapolated away with a run on every second node.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.grid import volumes
from fpejax.grids import fluxes
from fpejax.grids.support import walls_met
from fpejax.models.base import Model, Snapshot, is_constant, signals_of
from fpejax.models.domains import Interval
from fpejax.numerics import layout
from fpejax.numerics.arrays import Array, at_ends, by_precision, frozen, tiny
from fpejax.numerics.layout import Support
from fpejax.numerics.tridiagonal import Solver, chain_solver
from fpejax.signals import schedule

# In standard deviations. A path that is pinned at both ends strays so far with probability exp(-18).
_MARGIN = 3.0
_DOUBTFUL = 0.2  # a correction to ln p that extrapolation cannot be trusted with


class Transition(NamedTuple):
    t0: Array
    t1: Array
    x0: Array
    x1: Array


class Patch(NamedTuple):
    """A grid for one transition. It stays fixed while parameters vary a little."""

    nodes: Array
    source: Array  # the index of x0, which is even
    target: Array  # that of x1, which is fractional
    absorbing: Array
    paced: Array  # whether the grid is wide enough for the Brownian motion


def lay_patch(model: Model, support: Support, domain: Interval, jump: Transition, cells: int) -> Patch:
    """Cover both points and wherever the drift carries the first, with a margin."""
    t0, t1, x0, x1 = jump
    times, wait = t0 + (t1 - t0) * np.array([0.1, 0.5, 0.9])[:, None], t1 - t0

    def spread(x: Array) -> Array:
        return jnp.sqrt(jnp.maximum(model.diffusion(x, times).mean(axis=0) * wait, tiny()))

    width = spread(x0[None])[0]
    inset = by_precision(1e-6, 1e-2) * jnp.minimum(width, support.last - support.first)
    x0 = jnp.clip(x0, support.first + inset, support.last - inset)

    def side(sign: Array, end: Array) -> tuple[Array, Array, Array]:
        """A table of x against |u|, and how far the grid should reach."""
        room = sign * (end - x0)
        plain = (width + jnp.abs(x1 - x0) / 30) * np.sinh(12 * np.linspace(0, 1, 257)[1:] ** 1.5)
        distance = plain / (1 + plain / room)
        distance = jnp.where(room < plain[-1] / 1e3, distance * (room / distance[-1]), distance)
        x = jnp.clip(jnp.append(x0, x0 + sign * distance), support.first, support.last)
        middles, gaps = (x[1:] + x[:-1]) / 2, jnp.abs(jnp.diff(x))
        u = layout.running_sum(jnp.append(0.0, gaps / spread(middles)))
        speed = jnp.max(sign * model.drift(middles, times), axis=0)
        carried = jnp.sum(layout.running_sum(jnp.where(speed > 0, gaps / speed, jnp.inf)) < wait)
        return x, u, jnp.minimum(jnp.maximum(u[carried], jnp.interp(sign * x1, sign * x, u)) + _MARGIN, u[-1])

    x, u, reach = jax.vmap(side)(np.array([-1.0, 1.0]), jnp.stack([support.first, support.last]))
    source = 2 * jnp.clip(jnp.round(cells / 2 * reach[0] / reach.sum()).astype(int), 1, cells // 2 - 1)
    offset = jnp.arange(cells + 1) - source
    where = offset * jnp.where(offset < 0, reach[0] / source, reach[1] / (cells - source))
    nodes = jnp.where(offset < 0, jnp.interp(-where, u[0], x[0]), jnp.interp(where, u[1], x[1]))

    at_end = (reach == u[:, -1]) & jnp.isfinite(jnp.stack([support.lo, support.hi]))
    walls = walls_met(domain, support)
    target = jnp.interp(x1, nodes, jnp.arange(cells + 1.0))
    for _ in range(2):
        value, slope = jax.jvp(functools.partial(_cubic, nodes), (target,), (jnp.ones_like(target),))
        target += jnp.where(slope > 0, jnp.clip((x1 - value) / slope, -0.5, 0.5), 0.0)
    return Patch(nodes, source, target, walls | ~at_end, reach.sum() > 0.95 * _MARGIN)


def log_transition(model: Model, jump: Transition, patch: Patch, breaks: int) -> tuple[Array, Array]:
    """ln p, and the doubt about it. At most `breaks` jumps lie within the wait."""
    coarse_patch = patch._replace(nodes=patch.nodes[::2], source=patch.source // 2, target=patch.target / 2)
    fine, coarse = (_on_patch(model, jump, grid, breaks) for grid in (patch, coarse_patch))
    return fine + (fine - coarse) / 3, frozen(jnp.abs(fine - coarse) / 3 / _DOUBTFUL)


def _on_patch(model: Model, jump: Transition, patch: Patch, breaks: int) -> Array:
    nodes, cells = patch.nodes, patch.nodes.size - 1
    times = jump.t0 + (jump.t1 - jump.t0) * np.linspace(0, 1, cells // 2 + 1)
    if breaks:
        jumps = jnp.sort(schedule(signals_of(model))[0])
        following = jumps[jnp.minimum(jnp.searchsorted(frozen(jumps), jump.t0) + np.arange(breaks), jumps.size - 1)]
        times = jnp.sort(jnp.append(times, jnp.clip(following, jump.t0, jump.t1)))
    # The Brownian motion follows the model's chain in one array. It needs only the half line.
    lattice = 3 * cells // 2
    middles = np.arange(cells) + 0.5
    on_path = jnp.abs(middles - (patch.source + patch.target) / 2) < jnp.abs(patch.target - patch.source) / 2 + 1

    def solver(t: Array, h: Array) -> tuple[Solver, Array]:
        now = Snapshot(model, t)
        left, right = fluxes.hopping_rates(now, nodes, patch.absorbing)
        lengths = jnp.diff(nodes) / jnp.sqrt(jnp.where(on_path, now.diffusion((nodes[1:] + nodes[:-1]) / 2), 1.0))
        rate = (on_path.sum() / jnp.sum(jnp.where(on_path, lengths, 0.0))) ** 2 / 2
        left = jnp.append(left, rate * np.append(0, np.ones(lattice - 1)))
        right = jnp.append(right, rate * np.concatenate([[2], np.ones(lattice - 2), [0]]))
        return chain_solver(fluxes.GAMMA * h * left, fluxes.GAMMA * h * right), 2 * rate * h

    fixed = solver(jump.t0, times[1] - times[0]) if is_constant(model) else None

    def step(masses: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        solve, variance = fixed or solver((ends[0] + ends[1]) / 2, ends[1] - ends[0])
        return fluxes.sdirk_step(solve, solve, masses)[0], variance

    start = jnp.append(jnp.arange(cells + 1) == patch.source, np.eye(1, lattice)[0])
    masses, variances = lax.scan(step, start, (times[:-1], times[1:]))
    variance, away = variances.sum(), jnp.abs(jnp.arange(cells + 1) - patch.source)
    values = jnp.where(at_ends(patch.absorbing, cells + 1), 0.0, masses[: cells + 1] / volumes(nodes))
    brownian = masses[cells + 1 + away] / jnp.where(away == 0, 1, 2)
    exact = -((patch.target - patch.source) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
    ratio = values / jnp.where(patch.paced, jnp.maximum(brownian, tiny() ** 0.45), 1.0)
    return jnp.log(_cubic(ratio, patch.target)) + jnp.where(patch.paced, exact, 0.0)


def _cubic(values: Array, index: Array) -> Array:
    """The cubic through the four entries nearest to a fractional index."""
    first = jnp.clip(jnp.floor(frozen(index)).astype(int) - 1, 0, values.size - 4)
    a, b, c, d = (index - first - k for k in range(4))
    weights = jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return jnp.sum(weights * values[first + np.arange(4)])
