"""Where a run starts, and how far its mass can go."""

from typing import NamedTuple

import numpy as np
from jax import Array

from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.densities.tails import Atoms
from fpejax.grids.chain import faces_of, point_masses
from fpejax.grids.support import find_support
from fpejax.grids.table import Table, tabulate
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import by_precision, concrete, eps, frozen, non_negative, safe_divide, tiny
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.host import xp
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.staging import light_stage, stage
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline


class Outline(NamedTuple):
    """The mass to the left and to the right of some sorted points."""

    x: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, faces: Array, masses: Array) -> "Outline":
        """For masses that lie between faces."""
        zero = xp.zeros(1)
        return cls(
            faces, layout.running_sum(xp.append(zero, masses)), layout.running_sum(xp.append(masses, zero), True)
        )

    def between(self, faces: Array) -> Array:
        """The mass between other faces. The smaller tail is interpolated in its logarithm, so it keeps its digits."""
        i = panels.locate(self.x, faces)
        share = xp.clip(safe_divide(faces - self.x[i], self.x[i + 1] - self.x[i], faces > self.x[i]), 0, 1)

        def tail(values: Array) -> Array:
            left, right = values[i], values[i + 1]
            positive = xp.minimum(left, right) > tiny() ** 0.45
            growth = xp.log(xp.where(positive, right, 1.0) / xp.where(positive, left, 1.0))
            return xp.where(positive, left * xp.exp(share * growth), left + share * (right - left))

        below, above = tail(self.below), tail(self.above)
        on_left, total = below < above, self.below[-1]
        across = xp.where(on_left[:-1], total - below[:-1] - above[1:], above[:-1] - above[1:])
        return xp.maximum(xp.where(on_left[1:], xp.diff(below), across), 0.0)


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


def initial_masses(initial: Density | Point, fine: Mesh, coarse: Mesh, *, ring: bool) -> list[Array]:
    """The mass at each node of a mesh, and of the one with every second node. Each sums to one."""
    light = isinstance(initial, Point) or initial._light
    gaps = concrete(fine.gaps)  # without one, a cdf need not be compiled
    singular = not isinstance(initial, Point) and (gaps is None or bool(gaps.any()))
    return (_masses_lightly if light else _masses)(initial, fine, coarse, ring=ring, singular=singular)


def _initial_masses(initial: Density | Point, fine: Mesh, coarse: Mesh, *, ring: bool, singular: bool) -> list[Array]:
    lo, hi = fine.nodes[0], fine.nodes[-1]
    if isinstance(initial, Point):
        grids = [point_masses(wrap(initial.x0, lo, hi) if ring else initial.x0, mesh.nodes) for mesh in (fine, coarse)]
    else:
        values, beyond = sampled(initial, fine.nodes, hi - lo if ring else None), xp.zeros(2)
        if singular and initial._tails() is not None:
            # What lies between an outer node and its singular end.
            below = xp.vmap(initial._cdf)(xp.stack([lo - 2 * fine.gaps[0], lo, hi, hi + 2 * fine.gaps[1]]))
            beyond = xp.where(fine.gaps > 0, xp.maximum(below[1::2] - below[::2], 0.0), 0.0)
        grids = [(values[::n] * mesh.volumes()).at[ENDS].add(beyond) for n, mesh in ((1, fine), (2, coarse))]
    return [(masses[:-1].at[0].add(masses[-1]) if ring else masses) / xp.sum(masses) for masses in grids]


_masses, _masses_lightly = stage(_initial_masses), light_stage(_initial_masses)


def sampled(density: Density, x: Array, period: Array | None = None) -> Array:
    """The density at x, wound round a ring if there is a `period`, with 0 where it is infinite."""
    images = x[None] if period is None else x + period * np.arange(-4, 5)[:, None]
    values = (density._pdf if density._light else xp.vectorize(density._pdf))(images)
    return xp.where(xp.isinf(values), 0.0, values).sum(axis=0)
