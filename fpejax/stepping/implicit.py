"""The one implicit step, which serves `solve`, cycles and every likelihood.

Stage i solves M (mᵢ - bᵢ) = γh L mᵢ, where bᵢ combines the start and the earlier stages. The step is linear in the
masses, so it may leave some of them slightly negative: no linear scheme of high order keeps them all positive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.fusion import computed_once
from fpejax._jax.loops import short_scan
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Scalar, eps
from fpejax.operators.base import Masses, Operator, Stage
from fpejax.stepping.schemes import Scheme


class Step(NamedTuple):
    """The end of a step."""

    last: Stage  # with all that was lost during the step
    first: Stage  # an Euler step, which keeps the masses positive however long it is
    error: Masses  # at each node
    stages: Float[Array, "stages nodes"]  # the masses at each


class Stepper:
    """Steps of length h. An operator that is constant is factorised once for them all.

    Masses that change as exp(gt), too fast for the steps, are followed by stepping m·exp(-gt) with `growth` = g.
    That is then what a step returns.
    """

    def __init__(self, scheme: Scheme, operator: Operator, h: Scalar, growth: Scalar | None = None) -> None:
        self.scheme, self.h, self.growth = scheme, h, growth
        # M (m - b) = γh (L - gM) m is the plain stage, with h and b divided by this.
        damping = None if growth is None else 1 + scheme.gamma * h * growth
        self._damping = None if damping is None else jnp.where(damping == 0, eps(), damping)
        self._solve_stage = operator.implicit(self._damped(scheme.gamma * h))

    def __call__(self, t: Scalar, masses: Masses) -> Step:
        base_weights, error_weights = self.scheme.on_stages()
        count = len(base_weights)

        def take(earlier: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Any, ...]]:
            index, share, weights = inputs
            stage = self._solve_stage(t + share * self.h, self._damped(_combined(weights, masses, earlier)))
            return lax.dynamic_update_index_in_dim(earlier, stage.masses, index, 0), stage[1:]

        inputs = jnp.arange(count), jnp.asarray(self.scheme.shares), jnp.asarray(base_weights)
        all_masses, rest = short_scan(take, jnp.zeros((count, masses.size)), inputs, self.scheme.unroll)
        stages = Stage(all_masses, *rest)
        # Each stage reports the loss in a time γh, and the last row of the tableau integrates that over the step.
        weights = np.array(self.scheme.rows[-1]) / self.scheme.gamma
        losses = {"lost": stages.lost, "drained": stages.drained, "killed": stages.killed}
        losses = jax.tree.map(lambda part: jnp.sum(weights * part.T, axis=-1), losses)
        error = _combined(jnp.asarray(error_weights), *frozen((masses, all_masses)))
        return Step(row(stages, -1)._replace(**losses), row(stages, 0), error, all_masses)

    def _damped(self, value: Array) -> Array:
        return value if self._damping is None else value / self._damping


@computed_once
def _combined(weights: Float[Array, " terms"], start: Masses, stages: Float[Array, "stages nodes"]) -> Masses:
    rows = jnp.unstack(stages)  # whose reverse derivative is one copy, where that of indexing pads each row
    return sum((weights[i + 1] * rows[i] for i in range(len(weights) - 1)), weights[0] * start)
