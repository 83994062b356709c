"""Linear solves with the generator of a birth-death chain, free of subtraction.

Pivots are built from sums of positive numbers (the Grassmann-Taksar-Heyman rule), so every entry
of a solution keeps its sign and its relative accuracy, however unequal the rates are.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.host import held, on_host, traced_once, xp
from fpejax._jax.tracing import frozen

Solver = Callable[[Array], Array]
Maps = tuple[Array, ...]
Compose = Callable[[Maps, Maps], Maps]

LOG_ZERO = -1e30  # stands for ln 0, and keeps inf - inf out of sums and derivatives
_WINDOW = 16  # maps at most, which one kernel of an accelerator reads from its cache
_LOG_WINDOW = 3  # the same for logarithms, whose sums are dear to compute and to compile


def chain_solver(left: Array, right: Array, decay: Array | float = 1.0) -> Solver:
    """The map r → m with (decay - L) m = r, where L moves mass from i at the rates left[i] and right[i].

    Mass that moves off either end is lost.
    """
    down, up, loss = frozen((left, right, decay + xp.zeros_like(left)))
    kept = _from_left(_eliminated(down, up, loss), 1.0)
    inverse = 1 / (loss + down * kept + up)

    def apply(m: Array) -> Array:
        padded_right, padded_left = xp.append(0.0, right * m), xp.append(left * m, 0.0)
        return decay * m + xp.diff(padded_right - padded_left)

    def solve(_: Solver, r: Array) -> Array:
        swept = _recurrence(_from_left(up * inverse, 0.0), r)
        return _recurrence(xp.append(down[1:], 0.0) * inverse, swept * inverse, reverse=True)

    def solve_transposed(_: Solver, r: Array) -> Array:
        return _recurrence(up * inverse, _recurrence(down * inverse, r * inverse), reverse=True)

    return lambda r: solve(apply, r) if on_host() else lax.custom_linear_solve(apply, r, solve, solve_transposed)


def unreturned(left: Array, right: Array, decay: Array) -> Array:
    """The pivots of decay - L, less `right`: the rate at which mass at each node decays, or goes left for good."""
    return decay + left * _from_left(_eliminated(left, right, decay + xp.zeros_like(left)), 1.0)


def swept_solver(left: Array, right: Array, decay: Array) -> Solver:
    """`chain_solver`, differentiated through its sweeps. That is slower, but a tiny derivative keeps its digits."""
    inverse = 1 / (unreturned(left, right, decay) + right)
    forward, backward = _from_left(right * inverse, 0.0), xp.append(left[1:], 0.0) * inverse
    return lambda r: _recurrence(backward, _recurrence(forward, r) * inverse, reverse=True)


def ring_solver(left: Array, right: Array) -> Solver:
    """The map r → m with (1 - L) m = r, for a chain whose ends are joined."""
    rest = chain_solver(left[1:], right[1:])
    spread = rest(xp.zeros(left.size - 1).at[0].add(right[0]).at[-1].add(left[0]))

    def solve(r: Array) -> Array:
        direct = rest(r[1:])
        first = (r[0] + left[1] * direct[0] + right[-1] * direct[-1]) / (1 + xp.sum(spread))
        return xp.append(first, direct + first * spread)

    return solve


def log_chain_solver(left: Array, right: Array) -> Solver:
    """The map r → m with -L m = r, with the rates, r and m all given by their logarithms, so that nothing overflows."""
    # The rate at which mass at a node goes left and never returns is the inverse of this time.
    time = _log_recurrence(_from_left(right, 0.0) - left, -left)
    pivots = xp.logaddexp(right, -time)

    def solve(r: Array) -> Array:
        swept = _log_recurrence(_from_left(right - pivots, 0.0), r)
        return _log_recurrence(xp.append(left[1:], 0.0) - pivots, swept - pivots, reverse=True)

    return solve


def _from_left(values: Array, first: float) -> Array:
    return xp.append(first, values[:-1])


@traced_once
def _eliminated(down: Array, up: Array, loss: Array) -> Array:
    """c[i] = g / (g + up[i]) with g = loss[i] + down[i] c[i-1]: the part of pivot i that never returns."""

    def apply(before: Array, f: Maps) -> Array:
        return (f[0] * before + f[1]) / (f[2] * before + f[3])

    def compose(f: Maps, g: Maps) -> Maps:
        g = tuple(entry / (g[2] + g[3]) for entry in g)  # the product of two rates could overflow
        product = tuple(g[i] * f[j] + g[i + 1] * f[j + 2] for i in (0, 2) for j in (0, 1))
        return tuple(entry / (product[2] + product[3]) for entry in product)

    return _orbit(apply, compose, (1, 0, 0, 1), (down, loss, down, loss + up), 1.0)


@functools.partial(traced_once, static_argnames="reverse")
def _recurrence(a: Array, b: Array, reverse: bool = False) -> Array:
    """y[i] = a[i] y[i-1] + b[i], from zero."""

    def apply(y: Array, f: Maps) -> Array:
        return f[0] * y + f[1]

    return _orbit(apply, lambda f, g: (g[0] * f[0], apply(f[1], g)), (1, 0), (a, b), 0.0, reverse)


@functools.partial(traced_once, static_argnames="reverse")
def _log_recurrence(a: Array, b: Array, reverse: bool = False) -> Array:
    """`_recurrence`, with every number given by its logarithm."""
    add: Any = _log_sum if on_host() else jnp.logaddexp

    def apply(y: Array, f: Maps) -> Array:
        return add(f[0] + y, f[1])

    return _orbit(
        apply, lambda f, g: (g[0] + f[0], apply(f[1], g)), (0, LOG_ZERO), (a, b), LOG_ZERO, reverse, _LOG_WINDOW
    )


def _log_sum(a: float, b: float) -> float:
    """`np.logaddexp`, several times as fast on plain floats."""
    if a == b:  # perhaps infinite
        return a + math.log(2)
    return a + math.log1p(math.exp(b - a)) if a > b else b + math.log1p(math.exp(a - b))


def _orbit(
    apply: Callable[[Any, Maps], Any],
    compose: Compose,
    identity: Sequence[float],
    maps: Maps,
    start: float,
    reverse: bool = False,
    window: int = _WINDOW,
) -> Array:
    """y[i] = apply(y[i-1], maps[i]). `compose(f, g)` is the map that does f and then g.

    A CPU is fastest in a plain loop. On an accelerator each pass of a loop is a launch, so there every entry composes
    the maps of a window before it, and then the windows before that: two launches for 256 entries, and three for 4096.
    """
    order = slice(None, None, -1 if reverse else 1)
    if on_host():
        orbit = itertools.accumulate(zip(*(part[order].tolist() for part in maps), strict=True), apply, initial=start)
        return held(np.fromiter(orbit, float)[1:][order])

    def in_order(maps: Maps) -> Array:
        return lax.scan(lambda y, f: (apply(y, f),) * 2, first, maps, reverse=reverse)[1]

    def in_windows(maps: Maps) -> Array:
        size = maps[0].size
        levels = max(math.ceil(math.log(size, window)), 1)
        width = math.ceil(size ** (1 / levels))
        maps = tuple(part[order] for part in maps)
        for level in range(levels):
            maps = _composed(compose, identity, lax.optimization_barrier(maps), width, stride=width**level)
        return apply(first, maps)[order]

    first = jnp.full_like(maps[0][0], start)
    return lax.platform_dependent(maps, cpu=in_order, default=in_windows)


def _composed(compose: Compose, identity: Sequence[float], maps: Maps, width: int, stride: int) -> Maps:
    """At each entry, the map that does `width` maps in turn, `stride` apart and ending with its own."""
    size, reach = maps[0].size, (width - 1) * stride
    padded = [jnp.pad(part, (reach, 0), constant_values=unit) for part, unit in zip(maps, identity, strict=True)]

    def prepend(later: Maps, start: Array) -> tuple[Maps, None]:
        earlier = tuple(lax.dynamic_slice_in_dim(part, start, size, allow_negative_indices=False) for part in padded)
        return compose(earlier, later), None

    return lax.scan(prepend, maps, jnp.arange(reach - stride, -1, -stride), unroll=True)[0]
