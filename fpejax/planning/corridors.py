"""A small grid between two walls, for the rates at which they absorb."""

import jax.numpy as jnp
import numpy as np

from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.numerics import portable
from fpejax.numerics.checks import Check
from fpejax.numerics.mesh import INWARD
from fpejax.operators.boundaries import Walls
from fpejax.planning import kinks
from fpejax.planning.placing import Scale, equidistributed, rounding_gap
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem

_E_FOLD = 0.04  # the share of the way between the walls that an e-fold towards a singular end counts for


def between_walls(problem: Problem, cells: int) -> tuple[Grid, list[Check]]:
    """A grid from wall to wall, and its checks.

    It is even, except towards a singular end, at kinks, and around a start that lies near a wall.
    """
    start = locate_start(problem)
    support, center = frozen((start.support, start.center))
    ends, limits = jnp.stack([support.lo, support.hi]), jnp.stack([support.first, support.last])
    width, everywhere = ends[1] - ends[0], jnp.ones(2, bool)
    scale, nearest = Scale.of(support, center, 1e6 * width), jnp.maximum(jnp.abs(center - ends).min(), 1e-4 * width)
    singular = jnp.isfinite(scale.poles)
    gaps = jnp.maximum(by_precision(1e-4, 1e-3) * nearest, rounding_gap(ends, width))
    limits = jnp.where(singular, ends + INWARD * gaps, limits)

    shares = np.concatenate([[0], 1 / (1 + portable.exp(-portable.sinh(np.linspace(-3.6, 3.6, 511)))), [1]])
    base = scale.mesh((limits[0] + (limits[1] - limits[0]) * shares).at[-1].set(limits[1]), everywhere)
    x = base.nodes
    need = jnp.diff(x) * jnp.maximum(1 / width, 1 / 3 / jnp.hypot((x[1:] + x[:-1]) / 2 - center, nearest))
    e_folds = jnp.abs(jnp.diff(jnp.log(jnp.abs(x - ends[:, None]))))
    need += _E_FOLD * jnp.where(singular[:, None], e_folds, 0.0).sum(axis=0)
    mesh = scale.mesh(equidistributed(base, need, cells // 2), everywhere)
    timeline, importance = frozen(problem.timeline), kinks.Importance(limits, jnp.ones(2), ~everywhere)
    mesh, smooth = kinks.refined(timeline.model, timeline.samples(smooth=8), mesh, scale, importance)
    fine = mesh.halved().following(jnp.stack([start.support.first, start.support.last]))
    return Grid(fine, mesh, Walls(walls_met(problem.domain, support))), [*start.checks, smooth]
