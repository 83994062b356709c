"""Where a model's mass can go: to a wall, a zero of its diffusion, a pole of its drift, or where it is undefined.

Probes at every scale suggest such points, and a bracket closes on each until it is as narrow as rounding allows.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision, eps, precision
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics import portable
from fpejax.numerics.arrays import non_negative, safe_divide
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.operators.table import Table, tabulate

_PROBES = 768  # in each of four stretches, so each lies a fifth further out than the last
_LARGEST_LOG = 69.0  # the probes cover 1e-30 to 1e30
_SAMPLES = 33  # in a bracket
_LEVEL = 1e-5  # a relative change across a whole bracket that rules out a zero or a pole in it
_UNDEFINED, _ZERO, _POLE = range(3)
_KINDS = np.array([_UNDEFINED, _ZERO, _ZERO, _ZERO, _POLE, _POLE], np.int32)  # the suspects tried on each side


class _Brackets(NamedTuple):
    """Each array has the shape (sides, suspects)."""

    suspected: Array
    inner: Array
    outer: Array
    noise: Array  # Q and |A| where the bracket began, against which a zero and a pole are judged
    push: Array
    points: Array


def find_support(
    model: Model, times: Array, domain: Domain, start: tuple[Array, Array, Array], crossing: bool = True
) -> Support:
    """The part of the domain that is reached from `start`, its (lowest, middle, highest) point.

    The model is tried at `times`. With `crossing`, the drift may carry mass across a zero of the
    diffusion. Walls and zeros of the diffusion carry the derivatives of their positions.
    """
    still, times, walls, start = frozen((model, times, (domain.lo, domain.hi), start))
    x = probes(start[1], *walls)
    brackets, clear = _suspects(x, tabulate(still, times, x), start)

    def narrow(fixed: tuple[Model, Array], brackets: _Brackets) -> tuple[_Brackets, Array]:
        return _narrowed(brackets, tabulate(*fixed, brackets.points))

    brackets = iterate(narrow, (still, times), brackets, int(by_precision(14, 7)), done=clear)
    points = _trial_points(brackets, *walls)
    ends, reach, near = _verdict(
        brackets, points, tabulate(still, times, points), x, start[1], walls, crossing=crossing
    )
    return _with_derivatives(ends, reach, near, tabulate(model, times, near), domain.lo, domain.hi)


@functools.cache
def _shares() -> tuple[np.ndarray, np.ndarray]:
    """Where the probes of a stretch lie: as shares of a finite one, and as distances along an infinite one."""
    growing = portable.exp(np.linspace(-_LARGEST_LOG, _LARGEST_LOG, _PROBES - 2))
    return np.concatenate([[0], growing / (1 + growing), [1]]), np.concatenate([[0], growing, growing[-1:]])


@light_stage
def probes(middle: Array, lo: Array, hi: Array) -> Array:
    """Sorted points that close in on `middle`, on zero and on finite ends, and run far out towards infinite ones."""
    done, distances = map(np.array, _shares())  # JAX fails on an array that it has met in the other precision

    def stretch(a: Array, b: Array) -> Array:
        way = xp.where(xp.isfinite(b), b - a, 0.0)
        bounded = xp.where(done < 0.5, a + way * done, b - way * done[::-1])  # each form is exact at its own end
        return xp.where(xp.isfinite(b), bounded, a + xp.sign(b) * distances)

    def side(wall: Array) -> Array:
        past_zero = xp.sign(middle) * xp.sign(wall) < 0
        first = stretch(middle, xp.where(past_zero, 0.0, wall))
        return xp.append(first, xp.where(past_zero, stretch(xp.zeros_like(middle), wall), first[-1]))

    left, right = xp.vmap(side)(xp.stack([lo, hi]))
    return xp.append(left[::-1], right)


def usable_noise(table: Table) -> Array:
    """The largest Q over time, or -1 where the model is unusable at some time."""
    # At a zero of Q the drift may be 0·∞, which does not make the point unusable.
    usable = non_negative(table.noise) & ~_overflows(table) & (~xp.isnan(table.push) | (table.noise == 0))
    return xp.where(usable.all(axis=0), table.noise.max(axis=0), -1.0)


def _overflows(table: Table) -> Array:
    largest = float(precision().max) ** by_precision(0.3, 0.6)
    return (xp.abs(table.push) > largest) | (table.noise > largest)


def _outward(values: Array) -> Array:
    """Values at the probes as a row for each side, from the middle outwards."""
    left, right = values.reshape(2, -1)
    return xp.stack([left[::-1], right])


@light_stage
def _suspects(x: Array, table: Table, start: tuple[Array, Array, Array]) -> tuple[_Brackets, Array]:
    """Brackets about the first unusable probe, dips of Q and peaks of |A|, and whether there are none at all."""
    x, noise, push = map(_outward, (x, usable_noise(table), xp.abs(table.push).max(axis=0)))

    def dips(values: Array) -> Array:
        padded = xp.pad(values, ((0, 0), (1, 1)), "edge")
        beside = padded[:, :-2], padded[:, 2:]
        return (values <= xp.minimum(*beside)) & (values < 0.9 * xp.maximum(*beside))

    beyond = (noise >= 0) & (INWARD[:, None] * (x - xp.stack([start[0], start[2]])[:, None]) <= 0)
    marked = [(noise < 0) & (x != start[1]), beyond & dips(noise), beyond & dips(1 / push)]
    index = xp.arange(x.shape[1])
    found: list[Array] = []
    for k, kind in enumerate(_KINDS):
        later = index > (found[-1][:, None] if k and kind == _KINDS[k - 1] else -1)
        found.append(xp.min(xp.where(marked[kind] & later, index, index.size), axis=1))
    first = xp.stack(found, axis=1)

    def at(values: Array, shift: Array | int) -> Array:
        return xp.take_along_axis(values, xp.clip(first + shift, 0, index.size - 1), axis=1)

    inner, outer, suspected = at(x, -1), at(x, (_KINDS != _UNDEFINED).astype(int)), first < index.size
    beside = xp.maximum(at(noise, -1), at(noise, 1)), xp.minimum(at(push, -1), at(push, 1))
    return _Brackets(suspected, inner, outer, *beside, _across(inner, outer)), ~suspected.any()


def _across(inner: Array, outer: Array) -> Array:
    shares = np.linspace(0, 1, _SAMPLES)
    return xp.where(shares == 1, outer[..., None], inner[..., None] + (outer - inner)[..., None] * shares).ravel()


@light_stage
def _narrowed(brackets: _Brackets, table: Table) -> tuple[_Brackets, Array]:
    """Each bracket closes on its first unusable point, or failing that on the least Q or the greatest |A|.

    The search is over once every suspect has proved to be a smooth dip or peak.
    """
    shape = (*brackets.inner.shape, _SAMPLES)
    x, noise, push = (
        part.reshape(shape) for part in (brackets.points, usable_noise(table), xp.abs(table.push).max(axis=0))
    )
    kinds = _KINDS[:, None]
    key = xp.where(noise < 0, -1.0, xp.where(kinds == _ZERO, noise, xp.where(kinds == _POLE, 1 / push, 1.0)))
    best = xp.argmin(key, axis=-1, keepdims=True)
    picks = xp.clip(best + xp.where(np.array([True, False]), -1, key.min(axis=-1, keepdims=True) > 0), 0, _SAMPLES - 1)
    inner, outer = xp.moveaxis(xp.take_along_axis(x, picks, axis=-1), -1, 0)
    level = key.min(axis=-1) > (1 - _LEVEL) * key.max(axis=-1)
    cleared = ~brackets.suspected | (level & (_KINDS != _UNDEFINED))
    return brackets._replace(inner=inner, outer=outer, points=_across(inner, outer)), cleared.all()


@light_stage
def _trial_points(brackets: _Brackets, lo: Array, hi: Array) -> Array:
    """The inner and the outer point of each bracket, and then the walls."""
    inner, outer = brackets.inner, brackets.outer
    outer = xp.where(xp.abs(outer) <= 2 * xp.abs(outer - inner), 0.0, outer)
    return xp.concatenate([inner.ravel(), outer.ravel(), xp.stack([lo, hi])])


@light_stage
def _verdict(
    brackets: _Brackets,
    points: Array,
    table: Table,
    x: Array,
    middle: Array,
    walls: tuple[Array, Array],
    *,
    crossing: bool,
) -> tuple[Array, Array, Array]:
    """The ends, the points nearest to them that can be used, and two points beside each for its derivative."""

    def paired(values: Array) -> Array:
        return values[..., :-2].reshape(*values.shape[:-1], 2, *brackets.inner.shape)

    wall, outward, everywhere = xp.stack(walls), -INWARD[:, None], usable_noise(table)
    (inner, outer), noise, push = paired(points), paired(everywhere), paired(table.push)
    crossed = crossing & (noise[1] >= 0) & (xp.max(outward * push[:, 1], axis=0) > 1e-9 * brackets.push)
    is_zero = (noise[1] <= by_precision(1e-10, 1e-4) * brackets.noise) & ~crossed
    force = xp.abs(push[:, 0]).max(axis=0)
    # A pole that is weak enough for ∫2A/Q to converge is crossed.
    is_pole = (force > by_precision(1e6, 1e3) * brackets.push) & (force * xp.abs(outer - inner) > 1e-3 * noise[0])
    real = brackets.suspected & xp.where(_KINDS == _ZERO, is_zero, (_KINDS == _UNDEFINED) | is_pole)
    position = xp.where((_KINDS == _UNDEFINED) & (outer != 0), inner, outer)
    nearest = xp.argmin(xp.where(real, outward * position, np.inf), axis=1, keepdims=True)

    def chosen(values: Array) -> Array:
        return xp.take_along_axis(values, nearest, axis=1)[:, 0]

    found = real.any(axis=1)
    end, reach = xp.where(found, chosen(position), wall), xp.where(found, chosen(inner), x[ENDS])
    # Coefficients that merely outgrow floating point do not end the line.
    overflows = chosen(paired(_overflows(table).any(axis=0))[1]) & (nearest[:, 0] == 0)
    end = xp.where(overflows & xp.isinf(wall) & (xp.abs(end) > 2 * xp.abs(middle)), wall, end)
    singular = xp.isfinite(end) & ((end != wall) | (everywhere[-2:] <= 0))
    distance = xp.abs(middle - end)
    margin = 16 * eps() * xp.abs(end) + by_precision(1e-40, 1e-10) * xp.where(distance > 0, distance, 1e-10)
    reach = xp.where(singular & (INWARD * (reach - end) < margin), end + INWARD * margin, reach)
    # In float32 the square of a distance must not overflow.
    farthest = by_precision(np.inf, 1e13) + 1e3 * xp.abs(middle)
    reach = xp.where(xp.isinf(end), xp.clip(reach, -farthest, farthest), reach)
    aside = xp.where(singular, xp.maximum(xp.sqrt(eps()) * distance, 64 * margin), 0.0)
    return end, reach, xp.where(singular, end + INWARD * aside * np.array([[1], [2]]), middle).ravel()


@light_stage
def _with_derivatives(ends: Array, reach: Array, near: Array, table: Table, lo: Array, hi: Array) -> Support:
    """An end moves with its wall. Where Q ∝ y^k at the distance y, it moves by -y·δQ/(k·Q)."""
    walls, noise = xp.stack([lo, hi]), table.noise.max(axis=0).reshape(2, 2)
    order = frozen(xp.log2(noise[1] / noise[0]))
    at_wall = ends == frozen(walls)
    is_zero = ~at_wall & xp.isfinite(ends) & (order > 0.05)
    change = xp.where(is_zero, noise[0], 1.0)
    moves = -xp.where(is_zero, safe_divide(near[:2] - ends, order), 0.0) * (change - frozen(change)) / frozen(change)
    walls = xp.where(at_wall & xp.isfinite(ends), walls, 0.0)
    moves += walls - frozen(walls)
    return Support(*(ends + moves), *(reach + moves))


def resting_support(model: Model, times: Array, domain: Domain) -> tuple[Support, Array]:
    """The interval between zeros of the diffusion in which the mass settles at the one time given, and a point in it.

    Where there are several, it prefers one at positive x.
    """
    still, times, walls = frozen((model, times, (domain.lo, domain.hi)))
    x = probes(_nearest_zero(*walls), *walls)
    search, found = _seed(x, tabulate(still, times, x), *walls)

    def narrow(fixed: tuple[Model, Array], search: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return _closer_seed(*search, tabulate(*fixed, search[1]))

    seed = iterate(narrow, (still, times), search, int(by_precision(10, 5)), done=found)[0]
    return find_support(model, times, domain, (seed, seed, seed), crossing=False), seed


@light_stage
def _nearest_zero(lo: Array, hi: Array) -> Array:
    return xp.clip(0.0, lo, hi)


@light_stage
def _seed(x: Array, table: Table, lo: Array, hi: Array) -> tuple[tuple[Array, Array], Array]:
    """Mass gathers where the force turns round, or failing that, anywhere that the model is defined."""
    noise, push = usable_noise(table), table.push[0]
    usable = (noise > 0) & (x > x[0]) & (x < x[-1])
    turns = (push > 0) & (xp.append(push[1:], 1.0) <= 0) & (xp.abs(x) > 1e-29)
    settled = turns & usable & (xp.roll(noise, -1) > 0)
    rank = xp.abs(xp.arcsinh(x) - xp.arcsinh(xp.where(xp.isfinite(hi - lo), (lo + hi) / 2, 1.0)))
    rank += xp.where(turns & (x < 0), 200, 0)
    seed = x[xp.argmin(xp.where(usable, rank + xp.where(settled, 0, 1000), np.inf))]
    # A narrow support far from zero lies between two probes. The force still shows where, or else a dip of the noise.
    turn = xp.argmin(xp.where(turns, rank, np.inf))
    bracket = xp.where(turns.any(), _across(x[turn], x[turn + 1]), _around_dip(x, table))
    return (seed, bracket), settled.any() | (~turns.any() & usable.any())


@light_stage
def _closer_seed(seed: Array, x: Array, table: Table) -> tuple[tuple[Array, Array], Array]:
    usable, turn = usable_noise(table) > 0, xp.maximum(xp.argmax(table.push[0] <= 0) - 1, 0)
    blind = xp.isnan(table.push[0, 0] + table.push[0, -1])
    found = xp.where(blind, usable.any(), usable[turn] & usable[turn + 1])
    inside = x[xp.where(blind, xp.argmax(usable_noise(table)), turn)]
    return (xp.where(found, inside, seed), xp.where(blind, _around_dip(x, table), _across(x[turn], x[turn + 1]))), found


def _around_dip(x: Array, table: Table) -> Array:
    """Points between the two neighbours of the place where Q is least."""
    least = x[xp.argmin(xp.nan_to_num(xp.abs(table.noise[0]), nan=np.inf))]
    return _across(xp.max(xp.where(x < least, x, x[0])), xp.min(xp.where(x > least, x, x[-1])))


def walls_met(domain: Domain, support: Support) -> Array:
    """Whether each end of the support is an absorbing wall. A grid that stops short of one absorbs in its place."""
    return _walls_met(np.array(domain.absorbing), *frozen((domain.lo, domain.hi, support)))


@light_stage
def _walls_met(absorbing: Array, lo: Array, hi: Array, support: Support) -> Array:
    return absorbing & xp.stack([support.lo <= lo, support.hi >= hi])
