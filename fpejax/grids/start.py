"""Where a run starts, and how far its mass can go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fpejax.densities.point import Point
from fpejax.grids.support import find_support
from fpejax.numerics import layout
from fpejax.numerics.arrays import Array, by_precision, frozen, non_negative, tiny
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Support
from fpejax.stepping.problem import Problem


class Start(NamedTuple):
    """Where a run starts, and the part of the domain that it can reach."""

    support: Support
    center: Array
    width: Array
    landmarks: Array
    sketch: tuple[Array, Array]  # points, and ln p there
    checks: list[Check]


def locate_start(problem: Problem, crossing: bool = True) -> Start:
    """Find the support, and check that the start lies in it."""
    still = frozen(problem)
    initial, times = still.initial, still.timeline.samples()
    lo, hi = still.domain.lo, still.domain.hi
    if isinstance(initial, Point):
        x, probability = initial.x0[None], jnp.ones(1)
        lowest = center = highest = initial.x0
        wait = still.timeline.first_wait
        width = jnp.max(jnp.sqrt(still.model.diffusion(center, times) * wait))
        width = jnp.where(width > 0, width, jnp.nanmax(jnp.abs(still.model.drift(center, times))) * wait)
        width = jnp.where(width > 0, width, 1e-6 * jnp.where(center == 0, 1.0, jnp.abs(center)))
        landmarks = center + width * np.outer([-1, 1], 0.25 ** np.arange(1, 9)).ravel()
        sketch = (x, x)
    else:
        x, w = initial._rule()
        values = jnp.where(w > 0, jax.vmap(initial._pdf)(x), 0.0)
        probability = w * values / jnp.sum(w * values)
        below = layout.running_sum(jnp.where((x >= lo) & (x <= hi), jnp.maximum(probability, 0), 0))
        shares = jnp.array([by_precision(1e-12, 1e-6), 0.25, 0.5, 0.75, 1 - by_precision(1e-12, 1e-6)])
        lowest, low, center, high, highest = x[jnp.minimum(jnp.searchsorted(below, shares * below[-1]), x.size - 1)]
        width = jnp.maximum(high - low, 1e-3 * (highest - lowest) * (high == low))
        edges = initial._panels().edges
        sketch = (x, jnp.log(jnp.maximum(values, tiny())))
        landmarks = edges[np.linspace(0, edges.size - 1, min(edges.size, 48)).astype(int)]
    support = find_support(problem.model, times, problem.domain, (lowest, center, highest), crossing)
    usable = (
        non_negative(still.model.diffusion(center, times)).all()
        & ~jnp.isnan(still.model._force(center, times[:, None])).any()
    )
    outside = jnp.sum(jnp.where((x < support.lo) | (x > support.hi), probability, 0.0))
    checks = [
        require(usable, "The drift or the diffusion is NaN or negative at the start, x = {x}.", x=center),
        require(
            outside < 0.999,
            "The start lies outside the domain, which runs from {lo} to {hi}.",
            lo=support.lo,
            hi=support.hi,
        ),
        verify(
            Status.TRUNCATED,
            outside < 1e-3,
            "About {outside} of the initial mass lies outside the domain ({lo} to {hi}); the rest was scaled up to 1. "
            "Pass initial=density.pdf if that is what you mean.",
            outside=outside,
            lo=support.lo,
            hi=support.hi,
        ),
    ]
    return Start(support, center, width, landmarks, sketch, checks)
