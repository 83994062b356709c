"""Linear solves with the generator of a birth-death chain, free of subtraction.

Pivots are built from sums of positive numbers (the Grassmann-Taksar-Heyman rule), so every entry
of a solution keeps its sign and its relative accuracy, however unequal the rates are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from fpejax.numerics.arrays import Array, frozen

Solver = Callable[[Array], Array]


def chain_solver(left: Array, right: Array, decay: Array = 1.0) -> Solver:
    """The map r → m with (decay - L) m = r, where L moves mass from i at the rates left[i] and right[i].

    Mass that moves off either end is lost.
    """
    down, up, loss = frozen((left, right, decay + jnp.zeros_like(left)))
    kept = _from_left(_eliminated(down, up, loss), 1.0)
    inverse = 1 / (loss + down * kept + up)

    def apply(m: Array) -> Array:
        padded_right, padded_left = jnp.append(0.0, right * m), jnp.append(left * m, 0.0)
        return decay * m + jnp.diff(padded_right - padded_left)

    def solve(_: Solver, r: Array) -> Array:
        swept = _recurrence(_from_left(up * inverse, 0.0), r)
        return _recurrence(jnp.append(down[1:], 0.0) * inverse, swept * inverse, reverse=True)

    def solve_transposed(_: Solver, r: Array) -> Array:
        return _recurrence(up * inverse, _recurrence(down * inverse, r * inverse), reverse=True)

    return lambda r: lax.custom_linear_solve(apply, r, solve, solve_transposed)


def ring_solver(left: Array, right: Array) -> Solver:
    """The map r → m with (1 - L) m = r, for a chain whose ends are joined."""
    rest = chain_solver(left[1:], right[1:])
    spread = rest(jnp.zeros(left.size - 1).at[0].add(right[0]).at[-1].add(left[0]))

    def solve(r: Array) -> Array:
        direct = rest(r[1:])
        first = (r[0] + left[1] * direct[0] + right[-1] * direct[-1]) / (1 + jnp.sum(spread))
        return jnp.append(first, direct + first * spread)

    return solve


def _sequential() -> bool:
    """A CPU is fastest in a plain loop; an accelerator needs the scans of logarithmic depth."""
    return jax.default_backend() == "cpu"


def _from_left(values: Array, first: float) -> Array:
    return jnp.append(first, values[:-1])


def _eliminated(down: Array, up: Array, loss: Array) -> Array:
    """c[i] = g / (g + up[i]) with g = loss[i] + down[i] c[i-1]: the part of pivot i that never returns."""
    if _sequential():

        def eliminate(before: Array, rates: tuple[Array, ...]) -> tuple[Array, Array]:
            gone = rates[2] + rates[0] * before
            share = gone / (gone + rates[1])
            return share, share

        return lax.scan(eliminate, jnp.ones_like(down[0]), (down, up, loss))[1]

    def compose(f: tuple[Array, ...], g: tuple[Array, ...]) -> tuple[Array, ...]:
        product = tuple(g[i] * f[j] + g[i + 1] * f[j + 2] for i in (0, 2) for j in (0, 1))
        return tuple(entry / (product[2] + product[3]) for entry in product)

    total = down + loss + up
    a, b, c, d = lax.associative_scan(compose, (down / total, loss / total, down / total, (loss + up) / total))
    return (a + b) / (c + d)


def _recurrence(a: Array, b: Array, reverse: bool = False) -> Array:
    """y[i] = a[i] y[i-1] + b[i], from zero."""
    if _sequential():
        return lax.scan(lambda y, ab: (ab[0] * y + ab[1],) * 2, jnp.zeros_like(b[0]), (a, b), reverse=reverse)[1]
    return lax.associative_scan(lambda f, g: (g[0] * f[0], g[0] * f[1] + g[1]), (a, b), reverse=reverse)[1]
