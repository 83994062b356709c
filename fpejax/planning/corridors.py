"""A small grid between two walls, for the rates at which they absorb."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, Scalar, by_precision
from fpejax.densities.point import Point
from fpejax.numerics import portable
from fpejax.numerics.checks import Check
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.boundaries import Walls
from fpejax.operators.outline import Outline
from fpejax.planning import kinks
from fpejax.planning.interfaces import Kind, following
from fpejax.planning.linearity import is_linear
from fpejax.planning.placing import UNSTRETCHED, Scale, equidistributed, rounding_gap
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem

# The cells are even in a coordinate that counts the way between the walls as 1, and adds for each e-fold:
_TOWARDS_A_POLE = 0.04
_FROM_A_WALL = 0.15  # with mass beside it, beyond the layer from which the earliest exits come
_FROM_THE_START = 0.1  # beyond its distance from the nearer wall
# The earliest exits are decided between the start and that wall, so however short that way is, it counts for about:
_TO_THE_WALL = 1.0
_LAYER = 2.0  # deviations of the noise by the first knot, in the width of that layer
_SOME_MASS = 1e-6  # within a quarter of the way from a wall, which is enough to call for such cells
_NEAREST = 1e-4  # of the way between the walls: a start that is nearer to one gets no finer cells
_GAP = 1e-4, 1e-3  # at a singular end, in units of that distance, in float64 and float32
_SAMPLE_TIMES = 8  # at which a model that moves is searched for kinks
_PROBES, _REACH = 511, 3.6  # they come within exp(-sinh(reach)), or 1e-8, of each wall


def between_walls(problem: Problem, cells: int, first: Scalar) -> tuple[Grid, list[Check]]:
    """A grid from wall to wall, and its checks, for rates from the wait `first` on.

    It is finer towards a singular end, at kinks, around the start, and at a wall beside which there is mass early on.
    """
    start = locate_start(problem)
    support, center = frozen((start.support, start.center))
    ends, limits = jnp.stack([support.lo, support.hi]), jnp.stack([support.first, support.last])
    width, both = ends[1] - ends[0], jnp.ones(2, bool)
    nearest = jnp.maximum(jnp.abs(center - ends).min(), _NEAREST * width)
    halfway = (center + ends[jnp.argmin(jnp.abs(center - ends))]) / 2
    lopsided = 1 - 2 * nearest / width
    scale = Scale.of(support, center, UNSTRETCHED * width)
    gaps = jnp.maximum(by_precision(*_GAP) * nearest, rounding_gap(ends, width))
    gaps = jnp.where(jnp.isfinite(scale.poles), gaps, 0.0)
    limits = jnp.where(gaps > 0, ends + INWARD * gaps, limits)
    layers, crowding = _layers(frozen(problem), start.outline, ends, first)

    def in_coordinate(x: Float[Array, " nodes"]) -> Mesh:
        """The chain is of fourth order where its cells are even in the mesh's own coordinate."""
        to_poles = 1 / (x - scale.poles[0]) + 1 / (scale.poles[1] - x)
        closeness = nearest / jnp.hypot(x - halfway, nearest)
        near_start = (_FROM_THE_START * closeness + _TO_THE_WALL * closeness**4) / nearest
        density = 1 / width + lopsided * near_start + _TOWARDS_A_POLE * to_poles
        density += _FROM_A_WALL * jnp.sum(crowding[:, None] / jnp.hypot(x - ends[:, None], layers[:, None]), axis=0)
        return Mesh(x, 1 / density, gaps)

    odds = portable.exp(portable.sinh(np.linspace(-_REACH, _REACH, _PROBES)))
    shares = np.concatenate([[0], odds / (1 + odds), [1]])
    probes = in_coordinate((limits[0] + (limits[1] - limits[0]) * shares).at[-1].set(limits[1]))
    even = scale.mesh(equidistributed(probes, probes.lengths, cells // 2), both)
    checks = start.checks
    if not is_linear(problem.model):
        timeline, importance = frozen(problem.timeline), kinks.Importance(limits, jnp.ones(2), ~both)
        even, smooth = kinks.refined(timeline.model, timeline.samples(smooth=_SAMPLE_TIMES), even, scale, importance)
        checks = [*checks, smooth]
    coarse = in_coordinate(even.nodes)
    fine = in_coordinate(coarse.halved().nodes).following(jnp.stack([start.support.first, start.support.last]))
    fine = following(fine, problem.model, problem.ts[0], Kind.STILL)
    return Grid(fine, coarse, Walls(walls_met(problem.domain, support))), checks


def _layers(problem: Problem, outline: Outline, ends: Pair, first: Scalar) -> tuple[Pair, Pair]:
    """How far from each wall the earliest exits begin, and from 0 to 1, how much that calls for cells there."""
    width, t = ends[1] - ends[0], problem.ts[0] + first
    if isinstance(problem.initial, Point):
        return jnp.full(2, width), jnp.zeros(2)
    noise = problem.model.diffusion(ends + INWARD * _NEAREST * width, t)
    layers = jnp.fmax(_LAYER * jnp.sqrt(noise * first), _NEAREST * width)
    masses = outline.between(jnp.stack([ends[0], ends[0] + width / 4, ends[1] - width / 4, ends[1]]))[ENDS]
    return layers, masses / (masses + _SOME_MASS) * jnp.array(problem.domain.absorbing)
