"""Finding the maximum of a likelihood with optax, and its curvature there."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fpejax.inference.likelihood import Evaluate
from fpejax.numerics.arrays import Array, by_precision

_ROUND = 20  # steps, after which the grids and the scales are chosen again
_LBFGS = optax.lbfgs(scale_init_precond=False, linesearch=None)
_lbfgs_update = jax.jit(_LBFGS.update)

Progress = Callable[[float], None]


class Spot(NamedTuple):
    """A place in parameter space, with the log-likelihood and the scores there."""

    z: np.ndarray
    value: float  # -inf if anything is not finite
    scores: np.ndarray

    @classmethod
    def at(cls, evaluate: Evaluate, z: Array) -> "Spot":
        logs, scores = (np.asarray(part, float) for part in evaluate(jnp.asarray(z))[:2])
        usable = np.isfinite(logs).all() and (np.abs(scores) < 1e150).all()
        return cls(np.asarray(z, float), float(logs.sum()) if usable else -np.inf, scores)

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=0)

    def units(self) -> np.ndarray:
        """Columns that are each about one standard error long, in the directions that the data can see."""
        size = np.linalg.norm(self.scores, axis=0)
        size = np.where(size > 0, size, np.inf)
        _, strengths, directions = np.linalg.svd(self.scores / size, full_matrices=False)
        seen = strengths > by_precision(1e-6, 3e-3)
        return directions[seen].T / strengths[seen] / size[:, None]

    def distance(self) -> float:
        """About how many standard errors away the maximum is."""
        return float(np.linalg.norm(self.gradient @ self.units()))


def climb(
    near: Callable[[Array], Evaluate], z: Array, logged: np.ndarray, optimizer: Any, max_steps: int, progress: Progress
) -> tuple[Spot, Evaluate]:
    """Climb from z in rounds. Returns the last spot, and the function that is accurate around it."""
    stepper: Any = functools.partial(_quasi_newton, logged) if optimizer is None else _Optimiser(optimizer, z)
    close = by_precision(1e-5, 3e-3) if optimizer is None else 3e-3
    for done in range(0, max_steps + _ROUND, _ROUND):
        evaluate = near(z)
        spot = Spot.at(evaluate, z)
        if spot.value == -np.inf or done >= max_steps:
            break
        allowed, taken = min(_ROUND, max_steps - done), 0
        steps = itertools.islice(stepper(evaluate, spot), allowed)
        while spot.distance() > close and (further := next(steps, None)):
            spot, taken = further, taken + 1
            progress(spot.value)
        moved, z = np.linalg.norm(spot.scores @ (spot.z - z)), spot.z
        if taken < allowed and moved < 3:
            break
    return spot, evaluate


def _quasi_newton(logged: np.ndarray, evaluate: Evaluate, spot: Spot) -> Iterator[Spot]:
    """L-BFGS in units of standard errors, so that the units of the parameters do not matter."""
    units = np.pad(spot.units(), ((0, 0), (0, spot.z.size - spot.units().shape[1])))
    y = np.zeros(spot.z.size)
    state = _LBFGS.init(jnp.asarray(y))
    while True:
        slope = spot.gradient @ units
        update, state = _lbfgs_update(-slope, state, y)
        direction = np.asarray(update, float) if np.asarray(update) @ slope > 0 else slope
        # A long step in a logarithm lands on the plateau where that parameter no longer matters.
        longest = 1 / max(np.max(np.abs(units @ direction), where=logged, initial=0.0), 1e-12)
        length, spot = _line_search(evaluate, spot, units @ direction, longest)
        if not length:
            return
        y = y + length * direction
        yield spot


def _line_search(evaluate: Evaluate, start: Spot, direction: np.ndarray, longest: float) -> tuple[float, Spot]:
    """Shorten the step until it gains, or lengthen it while the slope stays steep. Length 0 if none gains."""
    slope, length = start.gradient @ direction, min(1.0, longest)
    rounding = by_precision(1e-14, 1e-6) * (abs(start.value) + len(start.scores))
    while (
        best := Spot.at(evaluate, start.z + length * direction)
    ).value < start.value + 1e-4 * length * slope - rounding:
        length /= 4
        if length * slope < max(rounding, 1e-7) or length < 1e-12:
            return 0.0, start
    while length >= 1 and best.gradient @ direction > 0.5 * slope and 3 * length <= longest:
        further = Spot.at(evaluate, start.z + 3 * length * direction)
        if not further.value > best.value:
            break
        length, best = 3 * length, further
    return length, best


class _Optimiser:
    """The user's optimiser, on the mean of -ln p. Its state lasts from round to round."""

    def __init__(self, optimizer: Any, z: Array) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}.")
        self.optimizer = optax.with_extra_args_support(optimizer)
        self.state = self.optimizer.init(jnp.asarray(z))
        self.evaluate: Evaluate | None = None

    def _compile(self, evaluate: Evaluate) -> Any:
        @jax.custom_jvp
        def loss(z: Array) -> Array:
            return -evaluate(z).logs.mean()

        @loss.defjvp
        def loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
            terms = evaluate(*primals)
            return -terms.logs.mean(), -terms.scores.mean(axis=0) @ tangents[0]

        return jax.jit(
            lambda z, value, grad, state: self.optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        )

    def __call__(self, evaluate: Evaluate, spot: Spot) -> Iterator[Spot]:
        if evaluate is not self.evaluate:
            self.evaluate, self.update = evaluate, self._compile(evaluate)
        while True:
            count = len(spot.scores)
            update, self.state = self.update(
                spot.z, np.float64(-spot.value / count), -spot.gradient / count, self.state
            )
            trials = (Spot.at(evaluate, spot.z + 0.25**k * np.asarray(update)) for k in range(12))
            found = next((trial for trial in trials if trial.value > -np.inf), None)
            if found is None:
                return
            spot = found
            yield spot


def curvature(evaluate: Evaluate, spot: Spot) -> tuple[np.ndarray, np.ndarray]:
    """`spot.units()`, and minus the Hessian in those units, from differences of the exact gradient."""
    units, step = spot.units(), by_precision(0.02, 0.2)
    sides = [[Spot.at(evaluate, spot.z + sign * step * unit) for sign in (-1, 1)] for unit in units.T]
    columns = [
        (a.gradient - b.gradient) @ units / (2 * step)
        if min(a.value, b.value) > -np.inf
        else np.nan * spot.gradient @ units
        for a, b in sides
    ]
    matrix = np.reshape(columns, (len(columns), len(columns)))
    return units, (matrix + matrix.T) / 2
