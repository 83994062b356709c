"""The search for the maximum of a log-likelihood, in coordinates in which every value is allowed."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from fpejax._jax.tracing import is_traced
from fpejax._jax.types import precision
from fpejax.inference.climb import Optimiser, Progress, QuasiNewton, climb
from fpejax.inference.curvature import Evaluate, Shape, Spot, Vector, measure
from fpejax.inference.objectives import Objective
from fpejax.inference.parameters import Leaves, Parameters, joined
from fpejax.numerics.checks import AccuracyWarning
from fpejax.numerics.inputs import count
from fpejax.numerics.progress import progress_bar

CLOSE = 0.03  # standard errors from the maximum, where ln L is within 5e-4 of it
_POLISHED = CLOSE / 3  # well within that, so that measuring the shape again does not undo it
_POLISHES = 3  # climbs on the measured shape, each of which costs a new measurement
_QUIET_SECONDS = 3  # a shorter search shows no counter


@contextlib.contextmanager
def counter(shown: bool) -> Iterator[Progress]:
    """A function to call with ln L after each step."""
    with progress_bar(desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not shown) as bar:

        def show(value: float) -> None:
            bar.set_postfix_str(f"ln L = {value:.3f}", refresh=False)
            bar.update()

        yield show


class Summit(NamedTuple):
    """Where a search ended, and the shape of its objective there."""

    search: "Search"
    objective: Objective
    spot: Spot
    shape: Shape


class Search:
    """The parameters as the vector z that an optimiser sees, in which the `positive` ones are logarithms."""

    def __init__(self, params: PyTree, positive: Iterable[str], max_steps: int) -> None:
        self.parameters = Parameters(params)
        self.names, self.logged = self.parameters.names, self.parameters.select(positive, "positive")
        if is_traced(self.parameters.leaves):
            raise ValueError(
                "A search reads the values of its parameters, so it cannot run under jit, vmap or grad. Use a loop."
            )
        values = joined(self.parameters.leaves)
        for name, value, is_positive in zip(self.names, values, self.logged, strict=True):
            if not np.isfinite(value) or (is_positive and value <= 0):
                rule = "finite and above 0" if is_positive else "finite"
                raise ValueError(f"The first guess of {name} must be {rule}; got {value}.")
        self.guess = np.log(values, where=self.logged, out=values)
        self.max_steps = count(max_steps, "max_steps", 1)

    def values(self, z: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return np.exp(z, where=self.logged, out=z.copy())

    def stretch(self, z: Vector) -> Vector:
        """The derivative of each value in its z."""
        return np.where(self.logged, self.values(z), 1.0)

    def leaves(self, z: Vector) -> Leaves:
        with np.errstate(over="ignore"):
            return self.parameters.split(self.values(z).astype(precision().dtype))

    def objective(self, f: Callable[[PyTree], Array], name: str) -> Objective:
        """A function of the user's own structure."""
        return Objective(lambda leaves: f(self.parameters.tree(leaves)), name)

    def evaluator(self, f: Objective) -> Evaluate:
        """The value and the gradient. What `f` refuses has the value -inf."""

        def evaluate(z: Vector) -> tuple[float, Vector]:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                try:
                    value, slopes = f.with_gradient(self.leaves(z))
                except ValueError:
                    return -np.inf, z
            return float(value), self.stretch(z) * joined(slopes)

        return evaluate

    def first_spot(self, f: Objective) -> Spot:
        """That of the first guess, or an error that says why a search cannot start there."""
        start = Spot.at(self.evaluator(f), self.guess)
        if start.value == -np.inf:
            value = float(f.with_doubts(self.leaves(self.guess))[0])
            cause = "its gradient is not finite" if np.isfinite(value) else f"it is {value}"
            raise ValueError(f"{f.name} must be finite at the first guess, but {cause}. Start from other parameters.")
        return start

    def run(
        self, f: Objective, start: Spot, show: Progress, optimizer: Any, weight: float = 1.0, like: Shape | None = None
    ) -> Summit:
        """Climb from `start`. An `optimizer` sees -f times `weight`. `like` is the sketch of a stand-in for f."""

        def total(z: Array) -> Array:
            return f(self.parameters.split(jnp.where(self.logged, jnp.exp(jnp.where(self.logged, z, 0.0)), z)))

        evaluate = self.evaluator(f)
        stepper = QuasiNewton(self.logged) if optimizer is None else Optimiser(optimizer, total, weight, start.z)
        spot, shape, left = climb(evaluate, start, self.logged, stepper, self.max_steps, show, like)
        shape = measure(evaluate, spot, self.logged, shape)
        for _ in range(_POLISHES if optimizer is None else 0):
            # Along a narrow ridge only the measured shape shows what is still to be gained.
            if shape.distance(spot) < _POLISHED or not left:
                break
            steps = list(itertools.islice(stepper(evaluate, spot, shape), left))
            if not steps:
                break
            spot, left = steps[-1], left - len(steps)
            shape = measure(evaluate, spot, self.logged, shape)
        return Summit(self, f, spot, shape)
