"""Where a model's mass can go: to a wall, a zero of its diffusion, a pole of its drift, or where it is undefined.

Probes at every scale suggest such points, and a bracket closes on each until it is as narrow as rounding allows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax.grids.table import Table, tabulate
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics import portable
from fpejax.numerics.arrays import by_precision, eps, frozen, non_negative, precision, safe_divide
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.staging import iterate, stage

_PROBES = 768  # in each of four stretches, so each lies a fifth further out than the last
_LARGEST_LOG = 69.0  # the probes cover 1e-30 to 1e30
_SAMPLES = 33  # in a bracket
_UNDEFINED, _ZERO, _POLE = range(3)
_KINDS = np.array([_UNDEFINED, _ZERO, _ZERO, _ZERO, _POLE, _POLE])  # the suspects tried on each side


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
        return _narrowed(brackets, tabulate(*fixed, brackets.points)), np.False_

    brackets = iterate(narrow, (still, times), brackets, int(by_precision(14, 7)), done=clear)
    points = _trial_points(brackets, *walls)
    ends, reach, near = _verdict(
        brackets, points, tabulate(still, times, points), x, start[1], walls, crossing=crossing
    )
    return _with_derivatives(ends, reach, near, tabulate(model, times, near), domain.lo, domain.hi)


@stage
def probes(middle: Array, lo: Array, hi: Array) -> Array:
    """Sorted points that close in on `middle`, on zero and on finite ends, and run far out towards infinite ones."""
    logs = np.linspace(-_LARGEST_LOG, _LARGEST_LOG, _PROBES - 2)
    done = np.concatenate([[0], 1 / (1 + portable.exp(-logs)), [1]])

    def stretch(a: Array, b: Array) -> Array:
        way = jnp.where(jnp.isfinite(b), b - a, 0.0)
        bounded = jnp.where(done < 0.5, a + way * done, b - way * done[::-1])  # each form is exact at its own end
        return jnp.where(jnp.isfinite(b), bounded, a + jnp.sign(b) * np.pad(portable.exp(logs), 1, "edge") * (done > 0))

    def side(wall: Array) -> Array:
        past_zero = jnp.sign(middle) * jnp.sign(wall) < 0
        first = stretch(middle, jnp.where(past_zero, 0.0, wall))
        return jnp.append(first, jnp.where(past_zero, stretch(jnp.zeros_like(middle), wall), first[-1]))

    left, right = jax.vmap(side)(jnp.stack([lo, hi]))
    return jnp.append(left[::-1], right)


def usable_noise(table: Table) -> Array:
    """The largest Q over time, or -1 where the model is unusable at some time."""
    # At a zero of Q the drift may be 0·∞, which does not make the point unusable.
    usable = non_negative(table.noise) & ~_overflows(table) & (~jnp.isnan(table.push) | (table.noise == 0))
    return jnp.where(usable.all(axis=0), table.noise.max(axis=0), -1.0)


def _overflows(table: Table) -> Array:
    largest = float(precision().max) ** by_precision(0.3, 0.6)
    return (jnp.abs(table.push) > largest) | (table.noise > largest)


def _outward(values: Array) -> Array:
    """Values at the probes as a row for each side, from the middle outwards."""
    left, right = values.reshape(2, -1)
    return jnp.stack([left[::-1], right])


@stage
def _suspects(x: Array, table: Table, start: tuple[Array, Array, Array]) -> tuple[_Brackets, Array]:
    """Brackets about the first unusable probe, the first dips of Q and the first peaks of |A|; and if there are none."""
    x, noise, push = map(_outward, (x, usable_noise(table), jnp.abs(table.push).max(axis=0)))

    def dips(values: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (1, 1)), "edge")
        beside = padded[:, :-2], padded[:, 2:]
        return (values <= jnp.minimum(*beside)) & (values < 0.9 * jnp.maximum(*beside))

    beyond = (noise >= 0) & (INWARD[:, None] * (x - jnp.stack([start[0], start[2]])[:, None]) <= 0)
    marked = [(noise < 0) & (x != start[1]), beyond & dips(noise), beyond & dips(1 / push)]
    index, found = jnp.arange(x.shape[1]), []
    for k, kind in enumerate(_KINDS):
        later = index > (found[-1][:, None] if k and kind == _KINDS[k - 1] else -1)
        found.append(jnp.min(jnp.where(marked[kind] & later, index, index.size), axis=1))
    first = jnp.stack(found, axis=1)

    def at(values: Array, shift: Array | int) -> Array:
        return jnp.take_along_axis(values, jnp.clip(first + shift, 0, index.size - 1), axis=1)

    inner, outer, suspected = at(x, -1), at(x, (_KINDS != _UNDEFINED).astype(int)), first < index.size
    beside = jnp.maximum(at(noise, -1), at(noise, 1)), jnp.minimum(at(push, -1), at(push, 1))
    return _Brackets(suspected, inner, outer, *beside, _across(inner, outer)), ~suspected.any()


def _across(inner: Array, outer: Array) -> Array:
    shares = np.linspace(0, 1, _SAMPLES)
    return jnp.where(shares == 1, outer[..., None], inner[..., None] + (outer - inner)[..., None] * shares).ravel()


@stage
def _narrowed(brackets: _Brackets, table: Table) -> _Brackets:
    """Each bracket closes on its first unusable point, or failing that on the least Q or the greatest |A|."""
    shape = (*brackets.inner.shape, _SAMPLES)
    x, noise, push = (
        part.reshape(shape) for part in (brackets.points, usable_noise(table), jnp.abs(table.push).max(axis=0))
    )
    kinds = _KINDS[:, None]
    key = jnp.where(noise < 0, -1.0, jnp.where(kinds == _ZERO, noise, jnp.where(kinds == _POLE, 1 / push, 1.0)))
    best = jnp.argmin(key, axis=-1, keepdims=True)
    picks = jnp.clip(
        best + jnp.where(np.array([True, False]), -1, key.min(axis=-1, keepdims=True) > 0), 0, _SAMPLES - 1
    )
    inner, outer = jnp.moveaxis(jnp.take_along_axis(x, picks, axis=-1), -1, 0)
    return brackets._replace(inner=inner, outer=outer, points=_across(inner, outer))


@stage
def _trial_points(brackets: _Brackets, lo: Array, hi: Array) -> Array:
    """The inner and the outer point of each bracket, and then the walls."""
    inner, outer = brackets.inner, brackets.outer
    outer = jnp.where(jnp.abs(outer) <= 2 * jnp.abs(outer - inner), 0.0, outer)
    return jnp.concatenate([inner.ravel(), outer.ravel(), jnp.stack([lo, hi])])


@stage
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

    wall, outward, everywhere = jnp.stack(walls), -INWARD[:, None], usable_noise(table)
    (inner, outer), noise, push = paired(points), paired(everywhere), paired(table.push)
    crossed = crossing & (noise[1] >= 0) & (jnp.max(outward * push[:, 1], axis=0) > 1e-9 * brackets.push)
    is_zero = (noise[1] <= by_precision(1e-10, 1e-4) * brackets.noise) & ~crossed
    force = jnp.abs(push[:, 0]).max(axis=0)
    # A pole that is weak enough for ∫2A/Q to converge is crossed.
    is_pole = (force > by_precision(1e6, 1e3) * brackets.push) & (force * jnp.abs(outer - inner) > 1e-3 * noise[0])
    real = brackets.suspected & jnp.where(_KINDS == _ZERO, is_zero, (_KINDS == _UNDEFINED) | is_pole)
    position = jnp.where((_KINDS == _UNDEFINED) & (outer != 0), inner, outer)
    nearest = jnp.argmin(jnp.where(real, outward * position, jnp.inf), axis=1, keepdims=True)

    def chosen(values: Array) -> Array:
        return jnp.take_along_axis(values, nearest, axis=1)[:, 0]

    found = real.any(axis=1)
    end, reach = jnp.where(found, chosen(position), wall), jnp.where(found, chosen(inner), x[ENDS])
    # Coefficients that merely outgrow floating point do not end the line.
    overflows = chosen(paired(_overflows(table).any(axis=0))[1]) & (nearest[:, 0] == 0)
    end = jnp.where(overflows & jnp.isinf(wall) & (jnp.abs(end) > 2 * jnp.abs(middle)), wall, end)
    singular = jnp.isfinite(end) & ((end != wall) | (everywhere[-2:] <= 0))
    distance = jnp.abs(middle - end)
    margin = 16 * eps() * jnp.abs(end) + by_precision(1e-40, 1e-10) * jnp.where(distance > 0, distance, 1e-10)
    reach = jnp.where(singular & (INWARD * (reach - end) < margin), end + INWARD * margin, reach)
    aside = jnp.where(singular, jnp.maximum(jnp.sqrt(eps()) * distance, 64 * margin), 0.0)
    return end, reach, jnp.where(singular, end + INWARD * aside * np.array([[1], [2]]), middle).ravel()


@stage
def _with_derivatives(ends: Array, reach: Array, near: Array, table: Table, lo: Array, hi: Array) -> Support:
    """An end moves with its wall. Where Q ∝ y^k at the distance y, it moves by -y·δQ/(k·Q)."""
    walls, noise = jnp.stack([lo, hi]), table.noise.max(axis=0).reshape(2, 2)
    order = frozen(jnp.log2(noise[1] / noise[0]))
    at_wall = ends == frozen(walls)
    is_zero = ~at_wall & jnp.isfinite(ends) & (order > 0.05)
    change = jnp.where(is_zero, noise[0], 1.0)
    moves = -jnp.where(is_zero, safe_divide(near[:2] - ends, order), 0.0) * (change - frozen(change)) / frozen(change)
    walls = jnp.where(at_wall & jnp.isfinite(ends), walls, 0.0)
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


@stage
def _nearest_zero(lo: Array, hi: Array) -> Array:
    return jnp.clip(0.0, lo, hi)


@stage
def _seed(x: Array, table: Table, lo: Array, hi: Array) -> tuple[tuple[Array, Array], Array]:
    """Mass gathers where the force turns round, or failing that, anywhere that the model is defined."""
    noise, push = usable_noise(table), table.push[0]
    usable = (noise > 0) & (x > x[0]) & (x < x[-1])
    turns = (push > 0) & (jnp.append(push[1:], 1.0) <= 0) & (jnp.abs(x) > 1e-29)
    settled = turns & usable & (jnp.roll(noise, -1) > 0)
    rank = jnp.abs(jnp.arcsinh(x) - jnp.arcsinh(jnp.where(jnp.isfinite(hi - lo), (lo + hi) / 2, 1.0)))
    rank += jnp.where(turns & (x < 0), 200, 0)
    seed = x[jnp.argmin(jnp.where(usable, rank + jnp.where(settled, 0, 1000), jnp.inf))]
    # A narrow support far from zero lies between two probes, but the force still shows where.
    turn = jnp.argmin(jnp.where(turns, rank, jnp.inf))
    return (seed, _across(x[turn], x[turn + 1])), settled.any() | ~turns.any()


@stage
def _closer_seed(seed: Array, x: Array, table: Table) -> tuple[tuple[Array, Array], Array]:
    turn = jnp.maximum(jnp.argmax(table.push[0] <= 0) - 1, 0)
    found = (usable_noise(table)[turn + np.arange(2)] > 0).all()
    return (jnp.where(found, x[turn], seed), _across(x[turn], x[turn + 1])), found


def walls_met(domain: Domain, support: Support) -> Array:
    """Whether each end of the support is an absorbing wall. A grid that stops short of one absorbs in its place."""
    return _walls_met(np.array(domain.absorbing), *frozen((domain.lo, domain.hi, support)))


@stage
def _walls_met(absorbing: Array, lo: Array, hi: Array, support: Support) -> Array:
    return absorbing & jnp.stack([support.lo <= lo, support.hi >= hi])
