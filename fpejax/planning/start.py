"""Where a run starts, and how far its mass can go."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, Scalar, by_precision, eps, precision, tiny
from fpejax.densities.point import Point
from fpejax.densities.tails import Atoms
from fpejax.numerics import layout
from fpejax.numerics.arrays import non_negative
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import INWARD
from fpejax.operators.outline import Outline, faces_of
from fpejax.operators.table import Table, tabulate
from fpejax.planning.linearity import is_linear
from fpejax.planning.support import Landmarks, find_support
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline

_TAIL = 1e-12, 1e-6  # the mass beyond the lowest and the highest point of a start, in float64 and in float32
_SPIKE_WIDTH = 1e-3  # of the range of a start whose quartiles fall on one point
_STILL_WIDTH = 1e-6  # of |x|, or absolute at zero, for a point that neither diffuses nor drifts
_MOST_CUT = 1e-3  # of the initial mass, which the domain may cut off without a warning
_ALL_CUT = 0.999  # a start of which more is cut off lies outside the domain


class Start(NamedTuple):
    """Where a run starts, and the part of the domain that it can reach."""

    support: Support
    center: Scalar
    width: Scalar
    outline: Outline
    checks: list[Check]


def locate_start(problem: Problem, crossing: bool = True) -> Start:
    """Find the support, and check that the start lies in it."""
    initial, timeline, domain = frozen((problem.initial, problem.timeline, problem.domain))
    if isinstance(initial, Point):
        outline, landmarks, width, center = _sketch_point(initial.x0)
    else:
        outline, landmarks, width, center = _sketch(*_weigh(initial), domain.lo, domain.hi)
    times = timeline.samples()
    if all(domain.absorbing) and is_linear(timeline.model):
        support = _wall_to_wall(problem.domain.lo, problem.domain.hi)
    else:
        support = find_support(problem.model, times, problem.domain, landmarks, crossing)
    table = tabulate(timeline.model, times, center)
    width, checks = _examine(outline, landmarks[1], width, table, frozen(support), timeline.bare(), times)
    return Start(support, landmarks[1], width, outline, checks)


def extent_of(problem: Problem) -> Pair:
    """The lowest and the highest point of a start that is a density."""
    initial, domain = frozen((problem.initial, problem.domain))
    lowest, _, highest = _sketch(*_weigh(initial), domain.lo, domain.hi)[1]
    return xp.stack([lowest, highest])


Sketch: TypeAlias = tuple[Outline, Landmarks, Scalar, Float[Array, "1"]]
_weigh = stage(lambda density: density._weighed())


@light_stage
def _wall_to_wall(lo: Scalar, hi: Scalar) -> Support:
    return Support(lo, hi, lo, hi)


@light_stage
def _sketch_point(x0: Scalar) -> Sketch:
    below = xp.where(xp.arange(2) > 0, xp.ones_like(x0), 0.0)
    return Outline(xp.stack([x0, x0]), below, 1 - below), (x0, x0, x0), 0 * x0, x0[None]


@light_stage
def _sketch(atoms: Atoms, p: Float[Array, " atoms"], lo: Scalar, hi: Scalar) -> Sketch:
    """The outline; the lowest, middle and highest point within the domain; the width; and the middle as an array."""
    x = atoms.x
    probability = xp.maximum(atoms.weights * p, 0) / xp.sum(atoms.weights * p)
    whole = Outline.of(faces_of(x), probability)
    inside = layout.running_sum(xp.where((x >= lo) & (x <= hi), probability, 0))
    least = by_precision(*_TAIL)
    shares = np.array([least, 0.25, 0.5, 0.75, 1 - least])
    places = xp.minimum(xp.sum(inside < shares[:, None] * inside[-1], axis=1), x.size - 1)
    lowest, low, center, high, highest = atoms.anchors[places]
    width = xp.where(high > low, high - low, _SPIKE_WIDTH * (highest - lowest))
    return whole, (lowest, center, highest), width, center[None]


@light_stage
def _examine(
    outline: Outline,
    center: Scalar,
    width: Scalar,
    table: Table,
    support: Support,
    timeline: Timeline,
    times: Float[Array, " times"],
) -> tuple[Scalar, list[Check]]:
    """The width, which for a point is how far it spreads by the first output time, and the checks."""
    diffused = xp.max(xp.sqrt(table.noise * timeline.first_wait))
    drifted = xp.nanmax(xp.abs(table.push)) * timeline.first_wait
    for fallback in (diffused, drifted, _STILL_WIDTH * xp.abs(center), _STILL_WIDTH):
        width = xp.where(width > 0, width, fallback)
    outside = _mass_outside(outline, support)
    usable = (non_negative(table.noise) & ~xp.isnan(table.push))[:, 0]
    finite = usable & xp.isfinite(table.noise + table.push)[:, 0]
    failing = xp.min(xp.where(finite, np.inf, times))
    ends = {"lo": support.lo, "hi": support.hi}
    return width, [
        require(usable.any(), "The drift or the diffusion is NaN or negative at the start, x = {x}.", x=center),
        require(
            finite.all() | (usable.all() & ~finite.any()),
            "The drift or the diffusion is not finite at t = {t} (tried at the start, x = {x}). "
            "End the run before then.",
            t=failing,
            x=center,
        ),
        require(outside < _ALL_CUT, "The start lies outside the domain, which runs from {lo} to {hi}.", **ends),
        verify(
            Status.TRUNCATED,
            outside < _MOST_CUT,
            "About {outside} of the initial mass lies outside the domain ({lo} to {hi}); the rest was scaled up to 1. "
            "Pass initial=density.pdf if that is what you mean.",
            outside=outside,
            **ends,
        ),
    ]


def _mass_outside(outline: Outline, support: Support) -> Scalar:
    """A start on an end itself, or within rounding of it, counts as inside."""
    ends, reach = xp.stack([support.lo, support.hi]), xp.stack([support.first, support.last])
    margin = xp.nan_to_num(xp.abs(reach - ends) + eps() * xp.abs(ends)) + tiny()
    far = precision().max
    lo, hi = xp.clip(ends - INWARD * margin, -far / 2, far / 2)
    return 1 - outline.between(xp.stack([lo, hi]))[0]
