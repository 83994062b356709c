"""A model that is seen through noise."""

from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.functions import Traced
from fpejax.inference.filtering.sensors import AnyNoise, GaussianNoise, Sensor
from fpejax.models.base import Model
from fpejax.numerics.checks import Check, require
from fpejax.numerics.records import Record
from fpejax.problems.posing import Initial, read_initial, read_lone_model
from fpejax.signals import Parameter, Signal, parameter


class Observed(Record):
    """A path x of `model`, of which only noisy values y are recorded, each with an error of its own.

    `log_likelihood`, `fit`, `smooth` and `residuals` take it with a `Trajectory`. A term of ln L
    is ln p of a value given all those before it, the first included.

    Args:
        noise: the standard deviation of a Gaussian error, as a number or a signal; or any function
            `(y, x, t)` that gives ln p(y | x).
        initial: the law of x at the first time, as in `solve`. By default it is the stationary one.
    """

    model: Model
    noise: Parameter | Traced
    initial: Initial

    def __init__(
        self,
        model: Model,
        noise: ArrayLike | Signal | Callable[[Array, Array, Array], ArrayLike],
        initial: Initial | Callable[[Array], ArrayLike] = None,
    ) -> None:
        self.model, self.initial = read_lone_model(model, "Observed"), read_initial(initial)
        if callable(noise) and not isinstance(noise, Signal):
            self.noise = Traced(noise, "noise", ("y", "x", "t"))
        elif not isinstance(noise, Signal) and np.ndim(noise):
            raise ValueError("noise must be one number. For an error bar at each time, give Sampled(times, errors).")
        else:
            self.noise = parameter(noise, "noise")

    def checks(self) -> list[Check]:
        if isinstance(self.noise, Traced):
            return []
        noise = self.noise.extremes(None) if isinstance(self.noise, Signal) else self.noise
        message = (
            "noise is a standard deviation, and must be positive and finite; got {noise}. "
            "For values without noise, use the model itself."
        )
        return [require(((noise > 0) & (noise < float("inf"))).all(), message, noise=noise)]

    @property
    def _sensor(self) -> Sensor:
        return AnyNoise(self.noise) if isinstance(self.noise, Traced) else GaussianNoise(self.noise)
