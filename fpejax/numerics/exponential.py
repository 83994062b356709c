"""The action of a matrix exponential at many times at once."""

import math

import jax.numpy as jnp
from jax import lax

from fpejax.numerics.arrays import Array, choose, frozen, safe_divide
from fpejax.numerics.saving import saving_loop

Carry = tuple[Array, Array, Array]

_MOST_DOUBLINGS = 96
_TERMS = 16  # of the Taylor series, which reach rounding for a matrix of norm 1


def exponential_action(generator: Array, start: Array, times: Array, alive: Array | bool = True) -> Array:
    """exp(t·generator) @ start for each t ≥ 0, for a generator whose columns sum to zero. Several starts are rows.

    Scaling and squaring passes through exp(2^k·unit·generator) for every k, and each time takes the
    factors that its binary digits call for. So uneven times cost no more than even ones.

    The factor is held as kept·1 + change. At first `kept` is 1, so that a small change keeps its digits.
    Once most mass has left the nodes marked `alive`, it is 0 for them, so that what is left does.
    """
    longest = frozen(jnp.max(times))
    norm = frozen(jnp.max(jnp.sum(jnp.abs(generator), axis=0)))
    doublings = 2 * jnp.clip(jnp.ceil((jnp.log2(norm * longest) + 1) / 2), 1, _MOST_DOUBLINGS // 2) - 1
    unit = jnp.where(longest > 0, longest / 2**doublings, 1 / jnp.where(norm > 0, norm, 1.0))
    digits = jnp.round(frozen(times) / unit)
    small, remainders = unit * generator, times / unit - digits

    def taylor(term: Array, k: Array) -> tuple[Array, Array]:
        return jnp.sum(small * term[..., None, :], axis=-1) / k, term

    # Each time starts from its remainder, which is at most half a unit.
    terms = lax.scan(taylor, jnp.atleast_2d(start), jnp.arange(1.0, _TERMS - 1))[1]
    states = jnp.polyval(terms[::-1], remainders[:, None, None]).reshape(-1, len(generator))
    digits = jnp.repeat(digits, terms.shape[1])

    def double(carry: Carry, k: Array) -> tuple[Carry, None]:
        states, change, kept = carry
        # Rounding would otherwise double the error in the mass.
        size = frozen(jnp.abs(change))
        change -= (change.sum(axis=1) + (kept - 1))[:, None] * safe_divide(size, size.sum(axis=1, keepdims=True))
        folds = alive & (jnp.abs(jnp.where(alive, change + jnp.diag(kept), 0.0)).sum(axis=1).max() < 0.5)
        change, kept = change + jnp.diag(jnp.where(folds, kept, 0.0)), jnp.where(folds, 0.0, kept)
        moved, squared = jnp.split(jnp.concatenate([states, change]) @ change, [len(states)])
        taken = (jnp.floor(digits / 2**k) % 2)[:, None] > 0
        return (jnp.where(taken, kept * states + moved, states), (kept[:, None] + kept) * change + squared, kept), None

    def twice(state: tuple[Carry, Array]) -> tuple[tuple[Carry, Array], Array, Array, None]:
        """Two doublings in each pass halve the times that a GPU is waited for."""
        carry, k = state
        carry = choose(k < doublings, lax.scan(double, carry, k + jnp.arange(2.0))[0], carry)
        return (carry, k + 2), k + 2 < doublings, jnp.zeros((), int), None

    carry = (states, _expm1(small.T), jnp.ones_like(states[0]))
    states = saving_loop(twice, jnp.array(True), (carry, jnp.zeros(())), None, 1, _MOST_DOUBLINGS // 2)[0][0][0]
    return states.reshape(times.size, *start.shape)


def _expm1(matrix: Array) -> Array:
    """exp(matrix) - 1 in six products, by Horner's rule in the fourth power."""
    square = matrix @ matrix
    powers = (matrix, square, square @ matrix, square @ square)
    total = None
    for first in range(_TERMS - 3, 0, -4):
        block = sum(power / float(math.factorial(first + i)) for i, power in enumerate(powers))
        total = block if total is None else block + powers[3] @ total
    return total
