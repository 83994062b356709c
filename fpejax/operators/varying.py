"""Operators that change with the time."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import row
from fpejax._jax.types import Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.bases import gauss
from fpejax.operators.base import Masses, Operator, SolveStage, Stage
from fpejax.operators.chain import Chain

_SAMPLES = 3  # Gauss points, through which a parabola keeps the fourth order of a step


class Varying(Operator):
    """The operator `at(t)` at each time."""

    at: Callable[[Scalar], Operator]

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        return self.at(t).apply(t, masses)

    def implicit(self, h: Scalar) -> SolveStage:
        return lambda t, before: self.at(t).implicit(h)(t, before)

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self.at(t).collect(t, masses)


def sample_times(start: Float[Array, "*spans"], length: Float[Array, "*spans"]) -> Float[Array, "*spans samples"]:
    """The times within each span at which `interpolated` needs a chain."""
    return start[..., None] + length[..., None] * gauss(_SAMPLES)[0]


def interpolated(chains: Chain, start: Scalar, length: Scalar) -> Varying:
    """The parabola through the chains of the `sample_times`, which is cheaper than a chain for each stage."""
    shares = gauss(_SAMPLES)[0].tolist()

    def at(t: Scalar) -> Chain:
        share = safe_divide(t - start, length)
        weights = [math.prod((share - other) / (own - other) for other in shares if other != own) for own in shares]

        def blend(rows: Array) -> Array:
            return functools.reduce(jnp.add, map(jnp.multiply, weights, jnp.unstack(rows)))

        # Where the rates change wildly, the parabola may dip below zero.
        generator = jax.tree.map(lambda rows: jax.nn.relu(blend(rows)), chains.generator)
        return Chain(generator, jax.tree.map(blend, chains.mass_matrix), blend(chains.powers), row(chains.boundary, 0))

    return Varying(at)
