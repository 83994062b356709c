"""A rough first run that finds where the mass goes, so that a grid can be laid there.

It takes a few implicit Euler steps on a small grid, moves the grid to suit what it saw, and
repeats. Nothing in it is differentiated: a gradient is that of the real run on a fixed grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.grid import volumes
from fpejax.densities.point import Point
from fpejax.grids import fluxes
from fpejax.grids.start import Start, locate_start
from fpejax.grids.support import walls_met
from fpejax.models.base import Snapshot
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import Array, at_ends, by_precision, eps, frozen, safe_divide, tiny
from fpejax.numerics.layout import Support
from fpejax.numerics.tridiagonal import chain_solver
from fpejax.stepping.problem import Problem

_CELLS = 128
_MOST_PASSES = 8


class Survey(NamedTuple):
    """The mass to the left and to the right of each node, shape (nodes, snapshots)."""

    start: Start
    nodes: Array
    below: Array
    above: Array
    weights: Array  # how much each snapshot matters

    def demand(self, measure: Callable[[Array], Array], tail: float) -> Array:
        """How far `measure` of the smaller tail moves across each cell, in the snapshot where it moves most."""
        smaller = measure(jnp.maximum(jnp.minimum(self.below, self.above), tail))
        signed = jnp.where(self.below < self.above, 1, -1) * (smaller - measure(jnp.array(0.5)))
        return jnp.max(self.weights * jnp.abs(jnp.diff(signed, axis=0)), axis=1)

    def span(self, tail: float) -> tuple[Array, Array]:
        """The nodes beyond which less than `tail` of the mass ever lies."""
        first = jnp.sum(self.below.max(axis=1) <= tail) - 1
        last = self.nodes.size - jnp.sum(self.above.max(axis=1) <= tail)
        return jnp.maximum(first, 0), jnp.minimum(last, self.nodes.size - 1)

    def ends(self, tail: float) -> tuple[Array, Array, Array]:
        """The ends of a grid over `span(tail)`, and whether each is an end of the support."""
        support, x, (first, last) = self.start.support, self.nodes, self.span(tail)
        reached = jnp.stack([x[first] <= support.first, x[last] >= support.last])
        return (jnp.where(reached[0], support.first, x[first]), jnp.where(reached[1], support.last, x[last]), reached)

    def grid(self, cells: int, tail: float) -> tuple[Array, Array]:
        """Nodes that share the work of a second-order scheme evenly, and how uneven the survey's own were."""
        x, center = self.nodes, self.start.center
        first, last = self.span(tail)
        kept = (jnp.arange(x.size - 1) >= first) & (jnp.arange(x.size - 1) < last)
        need = self.demand(lambda mass: jnp.sqrt(jnp.sqrt(mass)) + 0.005 * jnp.log(mass), tail)
        need = jnp.convolve(jnp.pad(need, 1, mode="edge"), jnp.array([0.25, 0.5, 0.25]), "valid")
        # A share of the nodes goes to the gaps between peaks, where the tails do not move.
        gaps = jnp.where(kept, jnp.diff(jnp.arcsinh((x - center) / self.start.width)), 0.0)
        need = jnp.where(kept, need, 0.0)
        need += 0.1 * jnp.maximum(need.sum(), 1.0) * gaps / gaps.sum()
        return _spread(self.start, x, need, cells, (first, last)), need.max() / need.mean()


def _spread(start: Start, x: Array, need: Array, cells: int, span: tuple[Array, Array]) -> Array:
    """Nodes from x[span[0]] to x[span[1]] with equal need between them, but never within rounding of each other."""
    support = frozen(start.support)
    room = jnp.diff(x) / (64 * eps() * jnp.maximum(jnp.abs(x[:-1]), jnp.abs(x[1:])) + tiny() ** 0.4)
    for _ in range(3):
        need = jnp.minimum(need, room * need.sum() / cells)
    singular = (
        jnp.where(support.first > support.lo, support.lo, -jnp.inf),
        jnp.where(support.last < support.hi, support.hi, jnp.inf),
    )
    pivots = panels.nearest_pivots(x, start.center, *singular)
    # Close to the centre nothing varies as a power of the distance from it.
    central = (pivots == start.center) & (
        jnp.minimum(jnp.abs(x[:-1] - pivots), jnp.abs(x[1:] - pivots)) < start.width / 2
    )
    inner = layout.spread(x, jnp.where(central, x[:-1], pivots), need, np.arange(1, cells) / cells)
    return jnp.concatenate([x[span[0]][None], inner, x[span[1]][None]])


def survey(problem: Problem) -> Survey:
    """Run the problem roughly, on grids that close in on its mass."""
    start = locate_start(problem)
    problem, still = frozen(problem), frozen(start._replace(checks=[]))
    support, timeline = still.support, problem.timeline
    times = _step_times(problem)
    walls = walls_met(problem.domain, support)
    # A start from a point is sharpest before the first output, when its errors still count for little.
    age = safe_divide(times - times[0], timeline.first_wait, 1.0)
    weights = jnp.sqrt(jnp.minimum(age, 1.0)) if problem.first_spread_row else jnp.ones_like(times)
    deepest = by_precision(1e-24, 1e-12)

    def look(nodes: Array) -> Survey:
        def step(masses: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = fluxes.hopping_rates(Snapshot(timeline.model, (ends[0] + ends[1]) / 2), nodes, walls)
            masses = chain_solver((ends[1] - ends[0]) * left, (ends[1] - ends[0]) * right)(masses)
            alive = jnp.where(at_ends(walls, nodes.size), 0.0, masses)
            alive = jnp.where(alive.sum() > 0, alive / alive.sum(), masses)
            return alive, alive

        if isinstance(problem.initial, Point):
            first = fluxes.point_masses(problem.initial.x0, nodes)
        else:
            first = _sketched(*still.sketch, nodes) * volumes(nodes)
        masses = jnp.concatenate([first[None] / first.sum(), lax.scan(step, first, (times[:-1], times[1:]))[1]])
        return Survey(still, nodes, *_tails(support, nodes, masses.T), weights)

    def improve(state: tuple[Survey, Array, Array, Array]) -> tuple[Survey, Array, Array, Array]:
        _, nodes, _, passes = state
        seen = look(nodes)
        nodes, unevenness = seen.grid(_CELLS, deepest)
        return seen, nodes, (unevenness < 4) & (passes > 0), passes + 1

    wide = support.panels(still.center, still.width, still.landmarks).edges
    nodes = _spread(still, wide, jnp.ones(wide.size - 1), _CELLS, (0, -1))
    nothing = jnp.zeros((nodes.size, times.size))
    blank = Survey(still, nodes, nothing, nothing, weights)
    seen = lax.while_loop(lambda state: ~state[2] & (state[3] < _MOST_PASSES), improve, (blank, nodes, False, 0))[0]
    return seen._replace(start=start)


def _sketched(x: Array, logs: Array, nodes: Array) -> Array:
    """The start at the nodes, from a table, which compiles much faster than the density itself."""
    i = panels.locate(x, nodes)
    share = jnp.clip(safe_divide(nodes - x[i], x[i + 1] - x[i]), 0, 1)
    return jnp.where((nodes < x[0]) | (nodes > x[-1]), 0.0, jnp.exp(logs[i] + share * (logs[i + 1] - logs[i])))


def _tails(support: Support, nodes: Array, masses: Array) -> tuple[Array, Array]:
    """The mass on each side of each node. At an ordinary wall it stops short of zero, as nothing is singular there."""
    gaps = jnp.pad(jnp.diff(nodes), 1, mode="edge")[:, None]
    on_right = masses * safe_divide(gaps[1:], gaps[:-1] + gaps[1:])
    below, above = layout.running_sum(masses) - on_right, layout.running_sum(masses, reverse=True) - (masses - on_right)
    width = nodes[jnp.argmax(below > 0.75, axis=0)] - nodes[jnp.argmax(below > 0.25, axis=0)]

    def layer(wall: Array, reached: Array) -> Array:
        near = jnp.exp(-jnp.abs(nodes[:, None] - wall) / (0.02 * width + tiny()))
        return jnp.where(reached == wall, jnp.sum(near * masses, axis=0), 0.0)

    return below + layer(support.lo, support.first), above + layer(support.hi, support.last)


def _step_times(problem: Problem) -> Array:
    """Steps that start short after each jump, when the density moves fastest."""
    timeline, ts = problem.timeline, problem.ts
    edges = timeline.piece_edges()
    lengths = jnp.diff(edges)
    each = int(np.clip(192 // timeline.piece_count, 1, 64 if timeline.piece_count == 1 else 12))
    wait = timeline.first_wait
    shortest = jnp.where(edges[:-1] == ts[0], jnp.minimum(safe_divide(wait, lengths, 1.0), 1.0) / 9, 1 / 32)
    times = (edges[:-1, None] + lengths[:, None] * shortest[:, None] ** np.linspace(0, 1, each)[::-1]).ravel()
    if not timeline.stepwise:
        times = jnp.sort(jnp.concatenate([times, timeline.samples(smooth=96)]))
    return jnp.append(ts[0], times)
