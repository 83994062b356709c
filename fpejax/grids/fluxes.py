"""The Fokker-Planck equation on a grid, as a chain of masses that hop between neighbouring nodes."""

import jax
import jax.numpy as jnp
import numpy as np

from fpejax.densities.base import Density
from fpejax.densities.grid import volumes, wrap
from fpejax.densities.point import Point
from fpejax.models.base import Snapshot
from fpejax.numerics import panels
from fpejax.numerics.arrays import Array, eps, frozen, tiny
from fpejax.numerics.special import bernoulli_pair
from fpejax.numerics.tridiagonal import Solver

GAMMA = 1 - np.sqrt(0.5)


def hopping_rates(
    now: Snapshot, nodes: Array, absorbing: Array = (False, False), ring: bool = False
) -> tuple[Array, Array]:
    """The rates at which the mass at each node moves left, and right.

    The flux across a cell is that of Scharfetter and Gummel, J = (Q/2h)(B(-z) p_i - B(z) p_{i+1}),
    where z is the rise of the stationary ln p. So the stationary density does not move, and the
    rates are positive however strong the drift. An absorbing wall is a node that nothing leaves.
    """
    h = jnp.diff(nodes)
    x = nodes[:-1] + h * panels.gauss(2)[0][:, None]
    drift, q_nodes = now.drift(x), now.diffusion(nodes)
    q, slope = jax.jvp(now.diffusion, (x,), (jnp.ones_like(x),))
    # Where there is no noise, a trace of it turns the flux into the upwind one.
    floor = frozen(eps() * (h * (jnp.abs(drift[0]) + jnp.abs(drift[1])) + q[0] + q[1]) + tiny() ** 0.45 * h)
    q, q_left, q_right = (jnp.where(value < floor, floor, value) for value in (q, q_nodes[:-1], q_nodes[1:]))
    # ln Q rises exactly across a jump. Beside a zero of Q it must share the quadrature error of 2A/Q instead.
    steep = ((q[1] > 1.5 * q[0]) & (q[0] > 1.5 * q_left)) | ((q[0] > 1.5 * q[1]) & (q[1] > 1.5 * q_right))
    rise = jnp.where(steep, h * (slope[0] / q[0] + slope[1] / q[1]) / 2, jnp.log(q_right / q_left))
    z = h * (drift[0] / q[0] + drift[1] / q[1]) - rise
    forward, backward = (weight * (q[0] + q[1]) / (4 * h) for weight in bernoulli_pair(z))
    if ring:
        width = (h + jnp.roll(h, 1)) / 2
        return jnp.roll(backward, 1) / width, forward / width
    width = volumes(nodes)
    left = jnp.concatenate([jnp.zeros(1), backward[:-1], jnp.where(absorbing[1], 0.0, backward[-1:])])
    right = jnp.concatenate([jnp.where(absorbing[0], 0.0, forward[:1]), forward[1:], jnp.zeros(1)])
    return left / width, right / width


def sdirk_step(first: Solver, second: Solver, masses: Array) -> tuple[Array, Array, Array]:
    """One step of the L-stable, second-order, two-stage SDIRK scheme; its first stage; its first-order error.

    Both solvers solve (1 - γhL) m = r: `first` with L a share γ into the step, `second` with L at its end.
    """
    stage = first(masses)
    source = masses + (1 - GAMMA) / GAMMA * (stage - masses)
    new = second(source)
    return new, stage, frozen(jnp.sum(jnp.abs(new - source - (stage - masses))))


def positive_step(first: Solver, second: Solver, masses: Array) -> tuple[Array, Array]:
    """`sdirk_step`, kept positive, and its error.

    No linear second-order scheme keeps every mass positive. Where this one would not, the mass is
    held at a trace of the first stage's, which is positive, and the total is restored.
    """
    linear, stage, error = sdirk_step(first, second, masses)
    positive = jnp.where(linear < 1e-3 * stage, 1e-3 * stage, linear)
    return positive * (jnp.sum(masses) / jnp.sum(positive)), error


def initial_masses(initial: Density | Point, nodes: Array, ring: bool, strides: tuple[int, ...]) -> list[Array]:
    """The mass at every nth node, summing to one, for each n in `strides`. On a ring the last node is the first."""
    if isinstance(initial, Point):
        x0 = wrap(initial.x0, nodes[0], nodes[-1]) if ring else initial.x0
        grids = [point_masses(x0, nodes[::n]) for n in strides]
    else:
        values = sampled(initial, nodes, nodes[-1] - nodes[0] if ring else None)
        grids = [values[::n] * volumes(nodes[::n]) for n in strides]
    return [(masses[:-1].at[0].add(masses[-1]) if ring else masses) / jnp.sum(masses) for masses in grids]


def sampled(density: Density, x: Array, period: Array = None) -> Array:
    """The density at x, wound round a ring if there is a `period`, with 0 where it is infinite."""
    images = x[None] if period is None else x + period * np.arange(-4, 5)[:, None]
    values = jnp.vectorize(density._pdf)(images)
    return jnp.where(jnp.isinf(values), 0.0, values).sum(axis=0)


def point_masses(x0: Array, nodes: Array) -> Array:
    """Masses on three nodes that have the mean x0 and a derivative with respect to it."""
    faces = jnp.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
    i = panels.locate(faces, x0)
    below, above = faces[i], faces[i + 1]
    s = (x0 - below) / (above - below)
    s += frozen(jnp.clip(s, 0, 1) - s)

    def split(x: Array) -> Array:
        j = panels.locate(nodes, x)
        share = (x - nodes[j]) / (nodes[j + 1] - nodes[j])
        index = jnp.arange(nodes.size)
        return jnp.where(index == j, 1 - share, 0.0) + jnp.where(index == j + 1, share, 0.0)

    weights = jnp.stack([(1 - s) ** 2, 2 * s * (1 - s), s**2])
    return weights @ jax.vmap(split)(jnp.stack([below, (below + above) / 2, above]))
