"""Where a model's mass can go: to a wall, a zero of its diffusion, a pole of its drift, or where it is undefined.

Probes at every scale suggest such points, and a bracket closes on each until it is as narrow as rounding allows.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.staging import iterate, light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Pair, Scalar, by_precision, eps, precision
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics import portable
from fpejax.numerics.arrays import non_negative, safe_divide
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.operators.table import Table, tabulate
from fpejax.planning.blur import STEPS, WEAK_POLE, Blur, ByPlace, ladder

_PROBES = 768  # in each of four stretches, so each lies a fifth further out than the last
_LARGEST_LOG = 69.0  # the probes cover 1e-30 to 1e30
_SAMPLES = 33  # in a bracket, so a pass narrows it 16 times or more
_DIP = 0.9  # a local minimum is suspected if it lies below this share of its higher neighbour
_LEVEL = 1e-5  # a relative change across a whole bracket that rules out a zero or a pole in it
_CARRIED = 1e-9  # of |A| beside a zero of Q: a drift at the zero that is no larger counts as none
LEAST_ORDER = 0.05  # Q ∝ y^k has a zero that moves an end only if k is above this
_END_ROUNDINGS = 16  # steps between floating-point numbers that keep the last usable point off a singular end
_NOMINAL_DISTANCE = 1e-10  # stands for the distance of a start that lies on the end itself
_FAR_STARTS = 1e3  # the reach grows by this many times |start|, so that a start far out still has room
_ASIDE_MARGINS = 64  # the order of a zero is measured at least this many margins from it, clear of rounding
_NOT_ZERO = 1e-29  # the innermost probes, at 1e-30, stand for zero itself
# Added to the rank of a seed. A distance in arcsinh x is at most about 140, so each of these outweighs it.
_RANK_NEGATIVE, _RANK_UNSETTLED = 200, 1000

# For float64, and for float32.
_PASSES = 14, 7  # which narrow a bracket to rounding: 16^14 > 2^53 and 16^7 > 2^24
_SEED_PASSES = 10, 5  # fewer, since a seed need only fall inside the support
_LARGEST_POWER = 0.3, 0.6  # of the largest float: coefficients above it leave no room for products
_ZERO_DEPTH = 1e-10, 1e-4  # Q at a zero, against Q where its bracket began
_POLE_HEIGHT = 1e6, 1e3  # |A| at a pole, likewise
_END_MARGIN = 1e-40, 1e-10  # of the distance from the start: the margin at an end at zero, where rounding sets none
_FARTHEST = np.inf, 1e13  # the square of a distance must not overflow

_UNDEFINED, _ZERO, _POLE = range(3)
_KINDS = np.array([_UNDEFINED, _ZERO, _ZERO, _ZERO, _POLE, _POLE], np.int32)  # the suspects tried on each side

Landmarks: TypeAlias = tuple[Scalar, Scalar, Scalar]  # the lowest, the middle and the highest point of a start
_BySuspect: TypeAlias = Float[Array, "2 suspects"]
_SeedSearch: TypeAlias = tuple[Scalar, Float[Array, " samples"]]  # the best point so far, and where to look next


class _Brackets(NamedTuple):
    """An interval about each suspected end, on each side of the start."""

    suspected: Bool[Array, "2 suspects"]
    inner: _BySuspect
    outer: _BySuspect
    noise: _BySuspect  # Q and |A| where the bracket began, against which a zero and a pole are judged
    push: _BySuspect
    points: Float[Array, " 2*suspects*samples"]


def find_support(
    model: Model, times: Float[Array, " times"], domain: Domain, start: Landmarks, crossing: bool = True
) -> Support:
    """The part of the domain that is reached from `start`.

    The model is tried at `times`. With `crossing`, the drift may carry mass across a zero of the
    diffusion. Walls and zeros of the diffusion carry the derivatives of their positions.
    """
    still, times, walls, start = frozen((model, times, (domain.lo, domain.hi), start))
    x = probes(start[1], *walls)
    brackets, clear = _suspects(x, tabulate(still, times, x), start)

    def narrow(fixed: tuple[Model, Array], brackets: _Brackets) -> tuple[_Brackets, Flag]:
        return _narrowed(brackets, tabulate(*fixed, brackets.points))

    brackets = iterate(narrow, (still, times), brackets, int(by_precision(*_PASSES)), done=clear)
    points, places = _trial_points(brackets, start[1], *walls)
    table = tabulate(still, times, points)
    ends, reach, near = _nearest_ends(brackets, points, places, table, x, start[1], walls, crossing=crossing)
    return _with_derivatives(ends, reach, near, tabulate(model, times, near), domain.lo, domain.hi)


@functools.cache
def _shares() -> tuple[np.ndarray, np.ndarray]:
    """Where the probes of a stretch lie: as shares of a finite one, and as distances along an infinite one."""
    growing = portable.exp(np.linspace(-_LARGEST_LOG, _LARGEST_LOG, _PROBES - 2))
    return np.concatenate([[0], growing / (1 + growing), [1]]), np.concatenate([[0], growing, growing[-1:]])


@light_stage
def probes(middle: Scalar, lo: Scalar, hi: Scalar) -> Float[Array, " probes"]:
    """Sorted points that close in on `middle`, on zero and on finite ends, and run far out towards infinite ones."""
    done, distances = map(np.array, _shares())  # JAX fails on an array that it has met in the other precision

    def stretch(a: Scalar, b: Scalar) -> Float[Array, " stretch"]:
        way = xp.where(xp.isfinite(b), b - a, 0.0)
        bounded = xp.where(done < 0.5, a + way * done, b - way * done[::-1])  # each form is exact at its own end
        return xp.where(xp.isfinite(b), bounded, a + xp.sign(b) * distances)

    def side(wall: Scalar) -> Float[Array, " 2*stretch"]:
        past_zero = xp.sign(middle) * xp.sign(wall) < 0
        first = stretch(middle, xp.where(past_zero, 0.0, wall))
        return xp.append(first, xp.where(past_zero, stretch(xp.zeros_like(middle), wall), first[-1]))

    left, right = xp.vmap(side)(xp.stack([lo, hi]))
    return xp.append(left[::-1], right)


def usable_noise(table: Table) -> Float[Array, " points"]:
    """The largest Q over time, or -1 where the model is unusable at some time."""
    # At a zero of Q the drift may be 0·∞, which does not make the point unusable.
    usable = non_negative(table.noise) & ~_overflows(table) & (~xp.isnan(table.push) | (table.noise == 0))
    return xp.where(usable.all(axis=0), table.noise.max(axis=0), -1.0)


def _overflows(table: Table) -> Bool[Array, "times points"]:
    largest = float(precision().max) ** by_precision(*_LARGEST_POWER)
    return (xp.abs(table.push) > largest) | (table.noise > largest)


def _outward(values: Float[Array, " probes"]) -> Float[Array, "2 side"]:
    """Values at the probes as a row for each side, from the middle outwards."""
    left, right = values.reshape(2, -1)
    return xp.stack([left[::-1], right])


@light_stage
def _suspects(x: Float[Array, " points"], table: Table, start: Landmarks) -> tuple[_Brackets, Flag]:
    """Brackets about the first unusable probe, dips of Q and peaks of |A|, and whether there are none at all."""
    x, noise, push = map(_outward, (x, usable_noise(table), xp.abs(table.push).max(axis=0)))

    def dips(values: Float[Array, "2 side"]) -> Bool[Array, "2 side"]:
        padded = xp.pad(values, ((0, 0), (1, 1)), "edge")
        beside = padded[:, :-2], padded[:, 2:]
        return (values <= xp.minimum(*beside)) & (values < _DIP * xp.maximum(*beside))

    beyond = (noise >= 0) & (INWARD[:, None] * (x - xp.stack([start[0], start[2]])[:, None]) <= 0)
    marked = [(noise < 0) & (x != start[1]), beyond & dips(noise), beyond & dips(1 / push)]
    index = xp.arange(x.shape[1])
    found: list[Array] = []
    for k, kind in enumerate(_KINDS):
        later = index > (found[-1][:, None] if k and kind == _KINDS[k - 1] else -1)
        found.append(xp.min(xp.where(marked[kind] & later, index, index.size), axis=1))
    first = xp.stack(found, axis=1)

    def at(values: Float[Array, "2 side"], shift: np.ndarray | int) -> _BySuspect:
        return xp.take_along_axis(values, xp.clip(first + shift, 0, index.size - 1), axis=1)

    suspected = first < index.size
    inner, outer = at(x, -1), at(x, (_KINDS != _UNDEFINED).astype(int))
    beside = xp.maximum(at(noise, -1), at(noise, 1)), xp.minimum(at(push, -1), at(push, 1))
    return _Brackets(suspected, inner, outer, *beside, _across(inner, outer)), ~suspected.any()


def _across(inner: Float[Array, "*brackets"], outer: Float[Array, "*brackets"]) -> Float[Array, " points"]:
    """Even samples of each bracket, in one row."""
    shares = np.linspace(0, 1, _SAMPLES)
    return xp.where(shares == 1, outer[..., None], inner[..., None] + (outer - inner)[..., None] * shares).ravel()


@light_stage
def _narrowed(brackets: _Brackets, table: Table) -> tuple[_Brackets, Flag]:
    """Each bracket closes on its first unusable point, or failing that on the least Q or the greatest |A|.

    The search is over once every suspect has proved to be a smooth dip or peak.
    """
    shape = (*brackets.inner.shape, _SAMPLES)
    x, noise = brackets.points.reshape(shape), usable_noise(table).reshape(shape)
    push = xp.abs(table.push).max(axis=0).reshape(shape)
    kinds = _KINDS[:, None]
    key = xp.where(noise < 0, -1.0, xp.where(kinds == _ZERO, noise, xp.where(kinds == _POLE, 1 / push, 1.0)))
    best = xp.argmin(key, axis=-1, keepdims=True)
    # The next bracket runs from the sample before the best to the one after it, or to the best if that is an end.
    offsets = xp.where(np.array([True, False]), -1, key.min(axis=-1, keepdims=True) > 0)
    picks = xp.clip(best + offsets, 0, _SAMPLES - 1)
    inner, outer = xp.moveaxis(xp.take_along_axis(x, picks, axis=-1), -1, 0)
    level = key.min(axis=-1) > (1 - _LEVEL) * key.max(axis=-1)
    cleared = ~brackets.suspected | (level & (_KINDS != _UNDEFINED))
    return brackets._replace(inner=inner, outer=outer, points=_across(inner, outer)), cleared.all()


@light_stage
def _trial_points(
    brackets: _Brackets, middle: Scalar, lo: Scalar, hi: Scalar
) -> tuple[Float[Array, " trials"], ByPlace]:
    """The inner and the outer point of each bracket, the walls, and a ladder from each place at which an end may lie.

    Also returns those places: one for each bracket, and then the wall.
    """
    inner, outer = brackets.inner, brackets.outer
    outer = xp.where(xp.abs(outer) <= 2 * xp.abs(outer - inner), 0.0, outer)  # a bracket that closes on zero ends there
    walls = xp.stack([lo, hi])
    places = xp.concatenate([xp.where((_KINDS == _UNDEFINED) & (outer != 0), inner, outer), walls[:, None]], axis=1)
    return xp.concatenate([inner.ravel(), outer.ravel(), walls, ladder(places, middle)]), places


@light_stage
def _nearest_ends(
    brackets: _Brackets,
    points: Float[Array, " trials"],
    places: ByPlace,
    table: Table,
    x: Float[Array, " probes"],
    middle: Scalar,
    walls: tuple[Scalar, Scalar],
    *,
    crossing: bool,
) -> tuple[Pair, Pair, Float[Array, "4"]]:
    """The ends, the points nearest to them that can be used, and two points beside each for its derivative."""
    at_walls = 2 * brackets.inner.size + np.arange(2)
    rungs = slice(at_walls[-1] + 1, None)

    def paired(values: Array) -> Array:
        """Values at the trial points, as those at the inner and those at the outer points of the brackets."""
        return values[..., : at_walls[0]].reshape(*values.shape[:-1], 2, *brackets.inner.shape)

    wall, noise = xp.stack(walls), usable_noise(table)
    inner, outer = paired(points)
    blur = Blur.of(places, middle, xp.abs(table.push).max(axis=0)[rungs], noise[rungs])
    position, wall_blur = places[:, :-1], blur.extent[:, -1]
    leapt = sum((law.passes(position, -INWARD) for law in table.laws), xp.zeros(position.shape)) > 0
    real = _confirmed(brackets, xp.abs(outer - inner), paired(noise), paired(table.push), blur, crossing, leapt)
    real &= ~(xp.abs(position - wall[:, None]) < wall_blur[:, None])  # that end is the wall itself, which may absorb
    nearest = xp.argmin(xp.where(real, -INWARD[:, None] * position, np.inf), axis=1, keepdims=True)

    def chosen(values: Array) -> Array:
        return xp.take_along_axis(values, nearest, axis=1)[:, 0]

    found = real.any(axis=1)
    end = xp.where(found, chosen(position), wall)
    reach = xp.where(found, chosen(inner), x[ENDS])
    # Coefficients that merely outgrow floating point do not end the line.
    overflows = chosen(paired(_overflows(table).any(axis=0))[1]) & (nearest[:, 0] == 0)
    end = xp.where(overflows & xp.isinf(wall) & (xp.abs(end) > 2 * xp.abs(middle)), wall, end)
    singular = xp.isfinite(end) & ((end != wall) | (noise[at_walls] <= 0) | (wall_blur > 0))
    step = xp.where(found, chosen(blur.extent), wall_blur) / STEPS
    return end, *_clear_of_ends(end, reach, singular, step, middle)


def _confirmed(
    brackets: _Brackets,
    width: _BySuspect,
    noise: Float[Array, "2 2 suspects"],
    push: Float[Array, "times 2 2 suspects"],
    blur: Blur,
    crossing: bool,
    leapt: Bool[Array, "2 suspects"],
) -> Bool[Array, "2 suspects"]:
    """Which suspects stop the mass, from Q and A at the inner and at the outer point of their last brackets.

    A zero of Q does not if the drift carries the mass across, or if jumps do.
    """
    outward_push = xp.max(-INWARD[:, None] * push[:, 1], axis=0)
    crossed = crossing & (noise[1] >= 0) & ((outward_push > _CARRIED * brackets.push) | leapt)
    is_zero = ((noise[1] <= by_precision(*_ZERO_DEPTH) * brackets.noise) | blur.zeros[:, :-1]) & ~crossed
    force = xp.abs(push[:, 0]).max(axis=0)
    is_pole = (force > by_precision(*_POLE_HEIGHT) * brackets.push) & (force * width > WEAK_POLE * noise[0])
    is_pole |= blur.poles[:, :-1]
    return brackets.suspected & xp.where(_KINDS == _ZERO, is_zero, (_KINDS == _UNDEFINED) | is_pole)


def _clear_of_ends(
    end: Pair, reach: Pair, singular: Flags, step: Pair, middle: Scalar
) -> tuple[Pair, Float[Array, "4"]]:
    """The reach, kept off a singular end and short of overflow; and points at y and 2y from each singular end.

    Beside each end the model's argument is rounded by `step`.
    """
    distance = xp.abs(middle - end)
    length = xp.where(distance > 0, distance, _NOMINAL_DISTANCE)
    margin = _END_ROUNDINGS * eps() * xp.abs(end) + by_precision(*_END_MARGIN) * length
    # A mesh allows for the rounding of x itself. A coarser one, as of x - π/2 at 0, must be allowed for here.
    clear = xp.where(step > margin, xp.sqrt(step) * xp.sqrt(length), margin)
    reach = xp.where(singular & (INWARD * (reach - end) < clear), end + INWARD * clear, reach)
    farthest = by_precision(*_FARTHEST) + _FAR_STARTS * xp.abs(middle)
    reach = xp.where(xp.isinf(end), xp.clip(reach, -farthest, farthest), reach)
    aside = xp.where(singular, xp.maximum(xp.sqrt(eps()) * distance, _ASIDE_MARGINS * xp.maximum(margin, step)), 0.0)
    return reach, xp.where(singular, end + INWARD * aside * np.array([[1], [2]]), middle).ravel()


@light_stage
def _with_derivatives(
    ends: Pair, reach: Pair, near: Float[Array, "4"], table: Table, lo: Scalar, hi: Scalar
) -> Support:
    """An end moves with its wall, or with its zero of the diffusion."""
    walls, noise = xp.stack([lo, hi]), table.noise.max(axis=0).reshape(2, 2)
    order = frozen(xp.log2(noise[1] / noise[0]))
    at_wall = ends == frozen(walls)
    is_zero = ~at_wall & xp.isfinite(ends) & (order > LEAST_ORDER)
    moves = zero_motion(noise[0], near[:2] - ends, order, is_zero)
    walls = xp.where(at_wall & xp.isfinite(ends), walls, 0.0)
    moves += walls - frozen(walls)
    return Support(*(ends + moves), *(reach + moves))


def zero_motion(noise: Array, distance: Array, order: Array, is_zero: Array) -> Array:
    """Nothing, with the derivative of a zero. Where Q ∝ y^k at the distance y, it moves by -y·δQ/(k·Q)."""
    noise = xp.where(is_zero, noise, 1.0)
    return -xp.where(is_zero, safe_divide(distance, order), 0.0) * (noise - frozen(noise)) / frozen(noise)


def resting_support(model: Model, times: Float[Array, " times"], domain: Domain) -> tuple[Support, Scalar]:
    """The interval between zeros of the diffusion in which the mass settles at the one time given, and a point in it.

    Where there are several, it prefers one at positive x.
    """
    still, times, walls = frozen((model, times, (domain.lo, domain.hi)))
    x = probes(nearest_zero(*walls), *walls)
    search, found, only_at_zero = _seed(x, tabulate(still, times, x), *walls)

    def narrow(fixed: tuple[Model, Array], search: _SeedSearch) -> tuple[_SeedSearch, Flag]:
        return _closer_seed(*search, tabulate(*fixed, search[1]))

    seed = iterate(narrow, (still, times), search, int(by_precision(*_SEED_PASSES)), done=found)[0]
    support = find_support(model, times, domain, (seed, seed, seed), crossing=False)
    return support, _in_the_bulk(seed, only_at_zero, frozen(support))


@light_stage
def _in_the_bulk(seed: Scalar, only_at_zero: Flag, support: Support) -> Scalar:
    """If the force turns round only at zero, the seed is a mere guess, which may lie any number of widths out."""
    return xp.where(only_at_zero & (support.first < 0) & (support.last > 0), 0.0, seed)


@light_stage
def nearest_zero(lo: Scalar, hi: Scalar) -> Scalar:
    return xp.clip(0.0, lo, hi)


@light_stage
def _seed(x: Float[Array, " points"], table: Table, lo: Scalar, hi: Scalar) -> tuple[_SeedSearch, Flag, Flag]:
    """Mass gathers where the force turns round, or failing that, anywhere that the model is defined.

    Also tells whether the seed will do, and whether the only turn is at zero.
    """
    noise, push = usable_noise(table), table.push[0]
    usable = (noise > 0) & (x > x[0]) & (x < x[-1])
    every_turn = (push > 0) & (xp.append(push[1:], 1.0) <= 0)
    turns = every_turn & (xp.abs(x) > _NOT_ZERO)
    settled = turns & usable & (xp.roll(noise, -1) > 0)
    preferred = xp.where(xp.isfinite(hi - lo), (lo + hi) / 2, 1.0)
    rank = xp.abs(xp.arcsinh(x) - xp.arcsinh(preferred))
    rank += xp.where(turns & (x < 0), _RANK_NEGATIVE, 0)
    seed = x[xp.argmin(xp.where(usable, rank + xp.where(settled, 0, _RANK_UNSETTLED), np.inf))]
    # A narrow support far from zero lies between two probes. The force still shows where, or else a dip of the noise.
    turn = xp.argmin(xp.where(turns, rank, np.inf))
    bracket = xp.where(turns.any(), _across(x[turn], x[turn + 1]), _around_dip(x, table))
    return (seed, bracket), settled.any() | (~turns.any() & usable.any()), (every_turn & usable).any() & ~turns.any()


@light_stage
def _closer_seed(seed: Scalar, x: Float[Array, " points"], table: Table) -> tuple[_SeedSearch, Flag]:
    """Close in on the turn of the force or, where the force is undefined, on the dip of Q."""
    usable = usable_noise(table) > 0
    turn = xp.maximum(xp.argmax(table.push[0] <= 0) - 1, 0)
    blind = xp.isnan(table.push[0, 0] + table.push[0, -1])
    found = xp.where(blind, usable.any(), usable[turn] & usable[turn + 1])
    inside = x[xp.where(blind, xp.argmax(usable_noise(table)), turn)]
    bracket = xp.where(blind, _around_dip(x, table), _across(x[turn], x[turn + 1]))
    return (xp.where(found, inside, seed), bracket), found


def _around_dip(x: Float[Array, " points"], table: Table) -> Float[Array, " samples"]:
    """Points between the two neighbours of the place where Q is least."""
    least = x[xp.argmin(xp.nan_to_num(xp.abs(table.noise[0]), nan=np.inf))]
    return _across(xp.max(xp.where(x < least, x, x[0])), xp.min(xp.where(x > least, x, x[-1])))


def walls_met(domain: Domain, support: Support) -> Flags:
    """Whether each end of the support is an absorbing wall. A grid that stops short of one absorbs in its place."""
    return _walls_met(np.array(domain.absorbing), *frozen((domain.lo, domain.hi, support)))


@light_stage
def _walls_met(absorbing: Flags, lo: Scalar, hi: Scalar, support: Support) -> Flags:
    return absorbing & xp.stack([support.lo <= lo, support.hi >= hi])
