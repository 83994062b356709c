"""A model with its times, its start and its domain."""

import equinox as eqx

from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.arrays import Array
from fpejax.stepping.timeline import Timeline


class Problem(eqx.Module):
    """What a method is asked. `at_rest` tells that `initial` is the model's own stationary density."""

    timeline: Timeline
    initial: Density | Point
    domain: Domain
    at_rest: bool = eqx.field(static=True)

    @property
    def model(self) -> Model:
        return self.timeline.model

    @property
    def ts(self) -> Array:
        return self.timeline.ts

    @property
    def first_spread_row(self) -> int:
        """The first output whose density is not a point."""
        return int(isinstance(self.initial, Point))
