"""The state given a whole record, by the transpose of the filter.

βₖ = Pᵀ(wₖ₊₁·βₖ₊₁)    is the chance of all later values, from each node;
mₖ·βₖ                 are the smoothed masses;
mₖ·Pᵀδ(x)             are those given that the next state is x, from which a path is drawn backwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Scalar, tiny
from fpejax.inference.filtering.recursion import Filter, Passage, each_path, moments, run
from fpejax.inference.filtering.ticks import Ticks
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.stepping.start import point_masses


class Course(NamedTuple):
    """A run of the filter, with its masses at every tick."""

    mesh: Mesh
    boundary: Boundary
    filter: Filter
    masses: Float[Array, "paths ticks sites"]

    @classmethod
    def of(cls, mesh: Mesh, boundary: Boundary, filter: Filter) -> tuple["Course", Passage]:
        passage = run(filter, read=_filtered)
        return cls(mesh, boundary, filter, passage.readings), passage


def _filtered(filter: Filter, tick: Ticks, predicted: Masses, filtered: Masses, _: None) -> Masses:
    return filtered


@stage
def masses_at_rows(course: Course) -> tuple[Float[Array, "paths rows sites"], Float[Array, "paths rows sites"]]:
    """The filtered masses and the smoothed ones, none of them negative."""
    filter = course.filter

    def back(later: Masses, tick: Ticks) -> tuple[Masses, Masses]:
        weighted = later * filter.sensor.weights_at(filter.sites, tick).values
        earlier = jnp.abs(filter.move.transposed(tick, weighted)) + tiny()
        return earlier * (1 / frozen(earlier.max())), later

    def chances(ticks: Ticks) -> Float[Array, "ticks sites"]:
        return lax.scan(jax.checkpoint(back), jnp.ones_like(filter.start), ticks, reverse=True)[1]

    later, filtered = map(filter.schedule.at_rows, (each_path(chances, filter.schedule.ticks), course.masses))
    return _normalised(filtered), _normalised(filtered * later)


def _normalised(masses: Masses) -> Masses:
    masses = jnp.maximum(masses, 0.0)
    masses *= 1 / frozen(masses.max(axis=-1, keepdims=True) + tiny())  # a derivative would square a tiny sum
    return safe_divide(masses, masses.sum(axis=-1, keepdims=True))


@stage
def drawn_paths(course: Course, key: Array, *, count: int) -> Float[Array, "count paths rows"]:
    nodes, boundary, filter = course.mesh.nodes, course.boundary, course.filter
    volumes = boundary.gathered(course.mesh.volumes())

    def before(tick: Ticks, masses: Masses, x: Scalar, level: Scalar) -> Scalar:
        arriving = filter.move.transposed(tick, boundary.gathered(point_masses(x, nodes)) / volumes)
        return jnp.where(tick.length > 0, _drawn(course, masses * arriving, x, level), x)

    def back(x: Float[Array, " count"], inputs: tuple[Ticks, Masses, Array]) -> tuple[Array, Array]:
        tick, masses, key = inputs
        return jax.vmap(before, (None, None, 0, 0))(tick, masses, x, jax.random.uniform(key, (count,))), x

    def one_path(ticks: Ticks, masses: Float[Array, "ticks sites"], keys: Array) -> Float[Array, "ticks count"]:
        mode, levels = nodes[masses[-1].argmax()], jax.random.uniform(keys[0], (count,))
        last = jax.vmap(lambda level: _drawn(course, masses[-1], mode, level))(levels)
        first, rest = lax.scan(back, last, (row(ticks, np.s_[1:]), masses[:-1], keys[1:]), reverse=True)
        return jnp.concatenate([first[None], rest])

    keys = jax.random.split(key, course.masses.shape[:2])
    paths = each_path(one_path, filter.schedule.ticks, course.masses, keys)
    return jnp.moveaxis(filter.schedule.at_rows(paths), -1, 0)


def _drawn(course: Course, masses: Masses, near: Scalar, level: Scalar) -> Scalar:
    """The point at a `level` of the masses, each spread over its cell, then moved to have their mean and variance.

    A step may be far smaller than a cell. The masses then have both signs, and only those two moments are right.
    """
    nodes, halves = course.mesh.nodes, jnp.diff(course.mesh.nodes) / 2
    below, above = course.boundary.beside(halves, halves)
    offsets, widths, shares = course.filter.sites.offsets(near), below + above, _normalised(masses)
    totals = running_sum(shares)
    i = jnp.minimum(jnp.sum(totals <= level), shares.size - 1)
    point = offsets[i] + above[i] - widths[i] * jnp.clip(safe_divide(totals[i] - level, shares[i]), 0, 1)

    own_mean, own_variance = moments(offsets + (above - below) / 2, shares)
    mean, variance = moments(offsets, masses * (1 / frozen(jnp.abs(masses).max() + tiny())))
    x = near + mean + (point - own_mean) * safe_sqrt(variance / (own_variance + shares @ widths**2 / 12))
    x = course.boundary.wrapped(x, nodes)
    # A point that this has moved past a wall is reflected.
    return 2 * jnp.clip(x, nodes[0], nodes[-1]) - x
