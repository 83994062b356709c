"""The terms of `Exits`: ln g, the rate of exit at the trial's wall, or ln of the surviving mass if it had not ended.

One run gives these at a few knots, whatever the number of trials. From a point, early exits obey

    ln g = -a/t - 1.5 ln t + b + ct,

so what is interpolated is t·(ln g + 1.5 ln t), which is then a parabola. A grid loses its relative
accuracy at the earliest times, and there the parabola is continued.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.point import Point
from fpejax.grids import evolution
from fpejax.grids.start import initial_masses
from fpejax.inference.data import Exits, no_row
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, signals_of
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import by_precision, frozen, tiny
from fpejax.numerics.checks import Check, Report, Status, guarded
from fpejax.numerics.mesh import ENDS
from fpejax.problems.posing import pose
from fpejax.problems.solve import solve
from fpejax.signals import Signal, schedule, value_at

_COARSER = 16  # than `FiniteVolume.cells`: the rates need far fewer cells than the density's tails
_KNOTS = 48  # for the default cells
_LINEAR = 8.0  # knots are even in ln t + 8t/T, which gives about half of them to each term
_AROUND_JUMP = np.append([-2e-4, -1e-4], 1e-4 * 2.0 ** np.arange(10))  # in T. After a jump, g goes as a square root
_MOST_JUMPS = 8  # that get knots of their own. More than these get four times the knots everywhere
_DEPTH = 14.0  # below the peak of ln(t·g), from where early rates are continued
_FLOOR = -25.0  # of that peak. A wall that is reached so rarely has no relative accuracy
_DOUBTFUL = 1e-2  # the error of a term near the peak; one that lies d below it may err by 1 + (d/10)² times that


class _Table(NamedTuple):
    """A row for each knot, and columns for the left wall, the right wall and survival."""

    logs: jax.Array
    errors: jax.Array


def exit_terms(
    model: Model, data: Exits, domain: Domain | None, method: Method
) -> tuple[jax.Array, tuple[Report, ...]]:
    if isinstance(domain, Ring) or (domain is not None and domain.reset is not None):
        raise ValueError(f"A trial of Exits ends at an absorbing wall, so it cannot run on {domain}.")
    # Only the cheap steps are compiled for each number of trials.
    knots, table, report = _run(model, data.initial, domain, method, data.t0, _span(data.times, data.t0))
    terms, doubts = _read(knots, table, data.times, data.sides, data.t0)
    return terms, (report, doubts)


@jax.jit
def _span(times: jax.Array, t0: jax.Array) -> jax.Array:
    """The shortest, the mean and the longest of the positive waits."""
    waits = frozen(times - t0)
    valid = waits > 0
    span = waits.min(where=valid, initial=np.inf), waits.mean(where=valid), waits.max(where=valid, initial=0.0)
    return jnp.where(valid.any(), jnp.stack(span), 1.0)


@jax.jit
def _run(
    model: Model, initial: Any, domain: Domain | None, method: Method, t0: jax.Array, span: jax.Array
) -> tuple[jax.Array, _Table, Report]:
    finer = (method.cells / FiniteVolume().cells) ** 0.5 if isinstance(method, FiniteVolume) else 1.0
    knots = _knots(*frozen((model, initial, domain or model._support(), t0, span)), max(round(_KNOTS * finer), 24))
    ts = t0 + jnp.append(0.0, knots)
    if isinstance(method, FiniteVolume):
        coarser = FiniteVolume(max(method.cells // _COARSER, min(method.cells, 64)), method.dt, max_steps=method.max_steps)
        return knots, *_on_chain((model, initial, domain), ts, coarser)
    solution = solve(model, ts, method, initial=initial, domain=domain)
    logs = _log(jnp.column_stack([solution.exit_rate, solution.mass]))[1:]
    return knots, _Table(logs, 0 * frozen(logs)), solution._report


def _knots(model: Model, initial: Any, domain: Domain, t0: jax.Array, span: jax.Array, count: int) -> jax.Array:
    """Increasing times since t0, from when exits begin to count until the longest wait."""
    first, mean, last = span
    walls = [wall for wall, absorbs in zip((domain.lo, domain.hi), domain.absorbing, strict=True) if absorbs]
    if isinstance(initial, Point) and walls:
        nearest = jnp.stack([jnp.abs(value_at(wall, t0) - initial.x0) for wall in walls]).min()
        first = jnp.fmin(nearest**2 / (2 * model.diffusion(initial.x0, t0)) / _DEPTH, mean / 8)
    first = jnp.clip(first / last, by_precision(1e-12, 1e-5), 1 / 16)

    jumps = schedule([*signals_of(model), *(wall for wall in (domain.lo, domain.hi) if isinstance(wall, Signal))])[0]
    many = jumps.size > _MOST_JUMPS
    shares = first ** np.linspace(1, 0, 512)
    measure = jnp.log(shares) + _LINEAR * shares
    shares = jnp.interp(measure[0] + (measure[-1] - measure[0]) * np.linspace(0, 1, count * 4**many), measure, shares)
    if jumps.size and not many:
        jumps, spare = (jumps - t0) / last, np.linspace(0.3, 0.8, jumps.size)
        jumps = jnp.where((jumps > first - _AROUND_JUMP[0]) & (jumps < 1), jumps, spare)
        shares = jnp.sort(jnp.append(shares, jumps[:, None] + _AROUND_JUMP))
        apart = by_precision(1e-6, 1e-4) * np.arange(shares.size)
        shares = jnp.exp(lax.cummax(jnp.log(shares) - apart) + apart)
    return last * shares


@guarded
def _on_chain(inputs: tuple[Model, Any, Domain | None], ts: jax.Array, method: FiniteVolume) -> tuple[_Table, list[Check]]:
    """The table by `FiniteVolume`, which is judged here by the terms alone and not by its density."""
    problem, rules = pose(*inputs, ts)
    grid, seen, checks = method._lay(problem)
    masses = initial_masses(problem.initial, grid.fine, grid.coarse, ring=False)
    course = evolution.evolve(problem.timeline, grid, masses, ring=False, dt=method.dt, max_steps=method.max_steps)
    fine, coarse = (
        (jnp.pad(_log(people.hazard), ((0, 0), (0, 1))) + people.log_mass[:, None])[1:]
        for people in (course.fine, course.coarse)
    )
    assert seen is not None
    contained = seen[0].edge_check(seen[1], frozen(course.fine.masses[1:, ENDS]), 1e-6, np.inf)
    return _Table(fine, frozen(jnp.abs(fine - coarse)) / 3), [*rules, *checks, *course.checks, contained]


def _log(values: jax.Array) -> jax.Array:
    least = tiny() ** 0.45
    return jnp.log(jnp.where(values < least, least, values))


@jax.jit
def _read(knots: jax.Array, table: _Table, times: jax.Array, sides: jax.Array, t0: jax.Array) -> tuple[jax.Array, Report]:
    """The term of each trial, and the check of their errors."""
    begun = times - t0 > 0
    waits = jnp.where(begun, times - t0, knots[-1]) / knots[-1]
    knots, powers = knots / knots[-1], np.array([1.5, 1.5, 0.0])
    column = jnp.where(jnp.isnan(sides), 2, sides > 0).astype(int)
    smooth = knots[:, None] * (table.logs + powers * jnp.log(knots[:, None]))

    # The earliest time at which each wall's rate is trusted moves smoothly with the parameters.
    levels = lax.cummax(table.logs[:, :2] + jnp.log(knots[:, None] * frozen(waits.max())), axis=0)
    depths = levels - levels[-1] + 1e-3 * jnp.log(knots[:, None])
    onsets = jnp.minimum(jax.vmap(jnp.interp, (None, 1, None))(-_DEPTH, depths, knots), 0.5)
    anchors = onsets[:, None] * np.array([1.0, 1.4, 2.0])

    points = jnp.append(jnp.maximum(waits, jnp.append(onsets, knots[0])[column]), anchors)
    columns = jnp.append(column, np.repeat([0, 1], 3))
    values, errors = _interpolate(knots, smooth, table.errors * knots[:, None], points, columns)
    edge, side = points[: waits.size], jnp.minimum(column, 1)
    logs = values[: waits.size] / edge - powers[column] * jnp.log(edge)
    continued = _polynomial(anchors[side].T, values[waits.size :].reshape(2, 3)[side].T, waits)[0] / waits
    continued = jnp.where(column < 2, jnp.minimum(continued - 1.5 * jnp.log(waits), logs - jnp.log(waits / edge) * 1.5), logs * waits / edge)
    logs = jnp.where(waits < edge, continued, logs)

    depth = jnp.append(levels[-1], 0.0)[column] - logs - (column < 2) * jnp.log(waits)
    errors = errors[: waits.size] / edge / (1 + (depth / 10) ** 2)
    doubtful = begun & ~(errors < _DOUBTFUL)
    cause = "and the rate of exit is not resolved there ({count} in all). Use FiniteVolume with more cells."
    check = no_row(doubtful, "times", frozen(times), cause, count=doubtful.sum())
    terms = jnp.where(begun, logs, jnp.where(jnp.isnan(times), 0.0, -jnp.inf))
    return terms, Report([dataclasses.replace(check, status=Status.UNRESOLVED)])


def _interpolate(
    knots: jax.Array, values: jax.Array, errors: jax.Array, points: jax.Array, columns: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The cubic through the four nearest knots. Its error is what a fifth would add, and that of the knots."""
    first = jnp.clip(jnp.sum(frozen(points)[:, None] >= knots, axis=1) - 2, 0, knots.size - 4)
    near = jnp.stack([*(first + k for k in range(4)), jnp.where(first + 4 < knots.size, first + 4, first - 1)])
    quartic, last_term = _polynomial(knots[near], values[near, columns], points)
    return quartic - last_term, frozen(jnp.abs(last_term) + errors[near[1:3], columns].mean(axis=0))


def _polynomial(nodes: jax.Array, values: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's interpolant through the rows of `nodes` and `values`, and its last term."""
    total, product, term = values[0], jnp.ones_like(x), values[0]
    for k in range(1, len(nodes)):
        values, product = jnp.diff(values, axis=0) / (nodes[k:] - nodes[:-k]), product * (x - nodes[k - 1])
        term = values[0] * product
        total += term
    return total, term
