"""Where a run starts, and how far its mass can go."""

from typing import NamedTuple

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision, eps, tiny
from fpejax.densities.point import Point
from fpejax.densities.tails import Atoms
from fpejax.numerics import layout
from fpejax.numerics.arrays import non_negative
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import INWARD
from fpejax.operators.chain import faces_of
from fpejax.operators.outline import Outline
from fpejax.operators.table import Table, tabulate
from fpejax.planning.support import find_support
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline


class Start(NamedTuple):
    """Where a run starts, and the part of the domain that it can reach."""

    support: Support
    center: Array
    width: Array
    outline: Outline
    checks: list[Check]


def locate_start(problem: Problem, crossing: bool = True) -> Start:
    """Find the support, and check that the start lies in it."""
    initial, timeline, domain = frozen((problem.initial, problem.timeline, problem.domain))
    sketch = (
        _sketch_point(initial.x0) if isinstance(initial, Point) else _sketch(*_weigh(initial), domain.lo, domain.hi)
    )
    outline, landmarks, width, center = sketch
    times = timeline.samples()
    support = find_support(problem.model, times, problem.domain, landmarks, crossing)
    width, checks = _examine(
        outline, landmarks[1], width, tabulate(timeline.model, times, center), frozen(support), timeline.bare(), times
    )
    return Start(support, landmarks[1], width, outline, checks)


Sketch = tuple[Outline, tuple[Array, Array, Array], Array, Array]
_weigh = stage(lambda density: density._weighed())


@light_stage
def _sketch_point(x0: Array) -> Sketch:
    below = xp.where(xp.arange(2) > 0, xp.ones_like(x0), 0.0)
    return Outline(xp.stack([x0, x0]), below, 1 - below), (x0, x0, x0), 0 * x0, x0[None]


@light_stage
def _sketch(atoms: Atoms, p: Array, lo: Array, hi: Array) -> Sketch:
    """The outline; the lowest, middle and highest point within the domain; the width; and the middle as an array."""
    x, probability = atoms.x, xp.maximum(atoms.weights * p, 0) / xp.sum(atoms.weights * p)
    whole = Outline.of(faces_of(x), probability)
    inside = layout.running_sum(xp.where((x >= lo) & (x <= hi), probability, 0))
    least = by_precision(1e-12, 1e-6)
    shares = np.array([least, 0.25, 0.5, 0.75, 1 - least])
    places = xp.minimum(xp.sum(inside < shares[:, None] * inside[-1], axis=1), x.size - 1)
    lowest, low, center, high, highest = atoms.anchors[places]
    width = xp.where(high > low, high - low, 1e-3 * (highest - lowest))
    return whole, (lowest, center, highest), width, center[None]


@light_stage
def _examine(
    outline: Outline, center: Array, width: Array, table: Table, support: Support, timeline: Timeline, times: Array
) -> tuple[Array, list[Check]]:
    """The width, which for a point is how far it spreads by the first output time, and the checks."""
    wait = timeline.first_wait
    for fallback in (
        xp.max(xp.sqrt(table.noise * wait)),
        xp.nanmax(xp.abs(table.push)) * wait,
        1e-6 * xp.abs(center),
        1e-6,
    ):
        width = xp.where(width > 0, width, fallback)
    walls, far = xp.stack([support.lo, support.hi]), np.finfo(center.dtype).max
    margin = xp.nan_to_num(xp.abs(xp.stack([support.first, support.last]) - walls) + eps() * xp.abs(walls)) + tiny()
    lo, hi = xp.clip(walls - INWARD * margin, -far / 2, far / 2)
    outside = 1 - outline.between(xp.stack([lo, hi]))[0]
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
        require(outside < 0.999, "The start lies outside the domain, which runs from {lo} to {hi}.", **ends),
        verify(
            Status.TRUNCATED,
            outside < 1e-3,
            "About {outside} of the initial mass lies outside the domain ({lo} to {hi}); the rest was scaled up to 1. "
            "Pass initial=density.pdf if that is what you mean.",
            outside=outside,
            **ends,
        ),
    ]
