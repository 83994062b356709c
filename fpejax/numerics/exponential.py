"""The action of a matrix exponential at many times at once."""

import math
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.saving import saving_loop
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index
from fpejax.numerics.arrays import constant, safe_divide

Carry: TypeAlias = tuple[Array, Array, Array]  # the states above the change, `kept`, and the digits that are left

_MOST_PASSES = 48  # of two doublings each. Rounding in the digits can call for one more.
_FOLD = 0.5**0.5  # a share of survivors above this is still a quarter after two doublings
_TERMS = 16  # of the Taylor series, which reach rounding for a matrix of norm 1


def exponential_action(
    generator: Float[Array, "n n"],
    start: Float[Array, "*starts n"],
    times: Float[Array, " times"],
    alive: Bool[Array, " n"] | bool = True,
) -> Float[Array, "times *starts n"]:
    """exp(t·generator) @ start for each t ≥ 0, for a generator whose columns sum to zero. Several starts are rows.

    Scaling and squaring passes through exp(2^k·unit·generator) for every k, and each time takes the
    factors that its binary digits call for. So uneven times cost no more than even ones.

    The factor is held as kept·1 + change. At first `kept` is 1, so that a small change keeps its digits.
    Once most mass has left the nodes marked `alive`, it is 0 for them, so that what is left does.
    """
    longest = frozen(jnp.max(times))
    norm = frozen(jnp.max(jnp.sum(jnp.abs(generator), axis=0)))
    passes = jnp.clip(jnp.ceil(jnp.log2(norm * longest + 1) / 2), 1, _MOST_PASSES)
    unit = jnp.where(longest > 0, longest / (4**passes - 1), 1 / jnp.where(norm > 0, norm, 1.0))
    digits = jnp.round(frozen(times) / unit)
    small, remainders = unit * generator, times / unit - digits

    def taylor(term: Array, k: Array) -> tuple[Array, Array]:
        return jnp.sum(small * term[..., None, :], axis=-1) / k, term

    # Each time starts from its remainder, which is at most half a unit.
    terms = lax.scan(taylor, jnp.atleast_2d(start), jnp.arange(1.0, _TERMS - 1))[1]
    states = jnp.polyval(terms[::-1], remainders[:, None, None]).reshape(-1, len(generator))
    digits = jnp.repeat(digits, terms.shape[1])

    def twice(carry: Carry) -> tuple[Carry, Flag, Index, None]:
        """Two doublings in each pass halve the upkeep of the factor, and the times that a GPU is waited for."""
        rows, kept, digits = carry
        change, kept = _tended(rows[len(states) :], kept, alive)
        rows = jnp.concatenate([rows[: len(states)], change])
        for _ in range(2):
            half = jnp.floor(digits / 2)
            going = half.max() > 0
            taken = jnp.append(digits > 2 * half, jnp.full(kept.shape, going))[:, None]
            own = jnp.append(jnp.zeros_like(digits), kept)[:, None]
            rows, digits = jnp.where(taken, (own + kept) * rows + rows @ rows[len(states) :], rows), half
        return (rows, kept, digits), going, jnp.zeros((), int), None

    # The states stand above the change, so that one product moves them and squares it.
    carry = (jnp.concatenate([states, _expm1(small).T]), jnp.ones_like(states[0]), digits)
    rows = saving_loop(twice, jnp.array(True), carry, None, 1, _MOST_PASSES + 1)[0][0]
    return rows[: len(states)].reshape(times.size, *start.shape)


def _tended(change: Array, kept: Array, alive: Array | bool) -> tuple[Array, Array]:
    """The same factor with `kept` up to date, and with no error in its mass, which each doubling would double."""
    size = frozen(jnp.abs(change))
    change -= safe_divide(change.sum(axis=1) + (kept - 1), size.sum(axis=1))[:, None] * size
    folds = alive & (jnp.abs(jnp.where(alive, change + jnp.diag(kept), 0.0)).sum(axis=1).max() < _FOLD)
    return change + jnp.diag(jnp.where(folds, kept, 0.0)), jnp.where(folds, 0.0, kept)


def _expm1(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(matrix) - 1 in six products, by Horner's rule in the fourth power."""
    square = matrix @ matrix
    powers = (matrix, square, square @ matrix, square @ square)

    def block(first: int) -> Array:
        return sum((power / float(math.factorial(first + i)) for i, power in enumerate(powers)), constant(0))

    total = block(_TERMS - 3)
    for first in range(_TERMS - 7, 0, -4):
        total = block(first) + powers[3] @ total
    return total
