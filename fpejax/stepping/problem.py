"""A model with its times, its start and its domain."""

from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Float

from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.operators.refractory import Queue
from fpejax.stepping.timeline import Timeline, Times


class Problem(eqx.Module):
    """What a method is asked. `at_rest` tells that `initial` is the model's own stationary density."""

    timeline: Timeline
    initial: Density | Point
    domain: Domain
    at_rest: bool = eqx.field(static=True)
    waiting: Queue | None = None  # for a reset, at the start. `initial` shares out the rest of the mass

    @property
    def model(self) -> Model:
        return self.timeline.model

    @property
    def ts(self) -> Times:
        return self.timeline.ts

    @property
    def first_spread_row(self) -> int:
        """The first output whose density is not a point."""
        return int(isinstance(self.initial, Point))


class Transition(NamedTuple):
    """From x0 at t0 to x1 at t0 + wait. The wait is kept in place of t1, as it then keeps its digits in float32."""

    t0: Float[Array, "*steps"]
    wait: Float[Array, "*steps"]
    x0: Float[Array, "*steps"]
    x1: Float[Array, "*steps"]
