"""Many steps of p ← p + E p, for a banded matrix E.

E is kept apart from the identity, since in float32 its entries are often below the spacing of 1.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fpejax._jax.loops import in_stretches, stretch
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Index, precision

Vector: TypeAlias = Float[Array, " n"]
# The 2r + 1 diagonals of a matrix: entry i of diagonal k multiplies p[i + k - r].
Band: TypeAlias = Sequence[Vector]

_LEAP = 4  # steps that are taken at once; the band of a longer leap leaves a CPU's first cache in a reverse pass
_MOSTLY_LEFT = 0.5  # of a node's mass: past this share, what remains is smaller than the change


def times(band: Band, p: Vector) -> Vector:
    """E p."""
    return _times_padded(band, jnp.pad(p, len(band) // 2))


def _times_padded(band: Band, padded: Array) -> Vector:
    return functools.reduce(jnp.add, (diagonal * padded[k : k + diagonal.size] for k, diagonal in enumerate(band)))


def changing_steps(band_at: Callable[[Index], Band], p: Vector, first: Index, steps: Index, bound: int) -> Vector:
    """p after `steps` ≤ `bound` steps, with E = `band_at(n)` for n = first, first + 1, …"""

    def advance(p: Vector, done: Index, count: Index) -> Vector:
        # A step that is masked must not read the band beyond the end, where it may be undefined.
        last = jnp.maximum(steps - 1, 0)
        return _masked(lambda i, p: times(band_at(first + jnp.minimum(done + i, last)), p), p, count, stretch(bound))

    return in_stretches(advance, p, steps, bound)


def equal_steps(band: Band, p: Vector, steps: Index, bound: int) -> Vector:
    """(1 + E)ⁿ p for n = `steps` ≤ `bound`, several steps at a time."""
    leap, most = _composed(band), max(bound // _LEAP, 1)
    p = in_stretches(lambda p, _, count: _leaps(stretch(most), list(leap), p, count), p, steps // _LEAP, most)
    return _masked(lambda _, p: times(band, p), p, steps % _LEAP, _LEAP - 1)


@functools.partial(jax.checkpoint, prevent_cse=False)
def _composed(band: Band) -> Array:
    """(1 + E)ⁿ - 1 for the n steps of a leap and a tridiagonal E. It needs fewer loads and stores than they do."""

    def once_more(diagonals: Array, _: None) -> tuple[Array, None]:
        padded = jnp.pad(diagonals, 1)
        return diagonals + single + band[0] * padded[2:, :-2] + band[1] * diagonals + band[2] * padded[:-2, 2:], None

    single = jnp.pad(jnp.stack(band), ((_LEAP - 1, _LEAP - 1), (0, 0)))
    return lax.scan(once_more, single, length=_LEAP - 1)[0]


class _Sum(NamedTuple):
    """A running total, with Kahan's compensation in float32."""

    value: Vector
    lost: Vector

    @classmethod
    def of(cls, value: Array) -> "_Sum":
        return cls(value, jnp.zeros_like(value))

    def plus(self, change: Array) -> "_Sum":
        if precision().bits == 64:
            return _Sum(self.value + change, self.lost)
        new = self.value + (change + self.lost)
        return _Sum(new, frozen((change + self.lost) - (new - self.value)))


def _masked(change: Callable[[Index, Vector], Vector], p: Vector, count: Index, length: int) -> Vector:
    """Add `change(i, p)` for i < `count`, in a loop of known `length`, which can run backwards and never waits."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(total: _Sum, i: Array) -> tuple[_Sum, None]:
        return total.plus(jnp.where(i < count, change(i, total.value), 0.0)), None

    return lax.scan(step, _Sum.of(p), jnp.arange(length))[0].value


def _step(band: Band, total: _Sum, padded: Array) -> tuple[_Sum, Array]:
    """The next p, and the last one between ghost cells.

    The copy into that buffer stands alone, since arithmetic that is fused into it is not vectorised.
    """
    reach = len(band) // 2
    padded = lax.dynamic_update_slice(padded, total.value, (reach,))
    return _Sum(padded[reach:-reach], total.lost).plus(_times_padded(band, padded)), padded


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _leaps(length: int, band: Band, p: Vector, count: Index) -> Vector:
    """(1 + E)ⁿ p for n = `count` ≤ `length`."""
    start = _Sum.of(p), jnp.zeros(p.size + len(band) - 1)
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(0, count, lambda _, state: _step(band, *state), start)[0].value,
        default=lambda: _masked(lambda _, p: times(band, p), p, count, length),
    )


@_leaps.defjvp
def _leaps_jvp(
    length: int, primals: tuple[Band, Vector, Index], tangents: tuple[Band, Vector, Index]
) -> tuple[Vector, Vector]:
    """dp ← dp + E dp + dE p, with E dp summed by columns, so that a reverse pass sums by rows: the fast way."""
    (band, p, count), (band_dot, p_dot, _) = primals, tangents
    reach, active = len(band) // 2, jnp.arange(length) < count
    transposed = [jnp.pad(diagonal, reach)[k : k + p.size] for k, diagonal in enumerate(band[::-1])]

    def record(state: tuple[_Sum, Array], _: None) -> tuple[tuple[_Sum, Array], Array]:
        state = _step(band, *state)
        return state, state[1]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def follow(p_dot: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        columns = (jnp.pad(diagonal * p_dot, (k, 2 * reach - k)) for k, diagonal in enumerate(transposed))
        change = functools.reduce(jnp.add, columns)[reach:-reach] + _times_padded(band_dot, now[0])
        return p_dot + jnp.where(now[1], change, 0.0), None

    history = lax.scan(record, (_Sum.of(p), jnp.zeros(p.size + 2 * reach)), length=length)[1]
    return _leaps(length, *primals), lax.scan(follow, p_dot, (history, active))[0]


def powers(band: Band, rows: Float[Array, "rows n"], steps: Int[Array, " rows"], bound: int) -> Float[Array, "rows n"]:
    """(1 + E)ⁿ p for each row p and its own n ≤ `bound` in `steps`, by squaring a dense matrix.

    A power is held as diag(unit) + rest. `unit` is 1 until most of a node's mass has left it, and
    then 0, so that neither a small change nor a small remainder is lost to rounding.
    """
    size, reach = rows.shape[1], len(band) // 2
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

    def square(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        rows, unit, rest = state
        rows = jnp.where((steps[:, None] >> bit) & 1, unit * rows + product(rows, rest), rows)
        spent = jnp.where(jnp.diagonal(rest) < -_MOSTLY_LEFT, unit, 0.0)
        unit, rest = unit - spent, rest + spent * jnp.eye(size)
        # A power that no row needs might overflow.
        needed = jnp.max(steps) >> bit > 1
        return (rows, unit, jnp.where(needed, (unit + unit[:, None]) * rest + product(rest, rest), rest)), None

    transposed = functools.reduce(jnp.add, (entry * jnp.eye(size, k=reach - k) for k, entry in enumerate(band)))
    start: tuple[Array, ...] = (rows, jnp.ones(size), transposed)
    return lax.scan(square, start, jnp.arange(bound.bit_length()))[0][0]
