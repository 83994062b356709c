"""Finding the maximum of a log-likelihood with optax."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.types import by_precision
from fpejax.inference.curvature import Evaluate, Shape, Spot, sketch

_ROUND = 20  # steps, after which the scales are measured again
_NOISE = 0.01  # in ln L. Adaptive grids and steps move it by less; smaller gains are judged by the gradient

Progress = Callable[[float], None]
Stepper = Callable[[Evaluate, Spot, Shape], Iterator[Spot]]


def climb(
    evaluate: Evaluate, spot: Spot, logged: np.ndarray, stepper: Stepper, max_steps: int, progress: Progress
) -> tuple[Spot, Shape, int]:
    """Climb in rounds, until one finds no more to gain. Returns the last spot, a sketch near it, and the steps left."""
    shape = sketch(evaluate, spot, logged)
    while max_steps > 0 and shape.units.size:
        start, allowed, taken = spot, min(_ROUND, max_steps), 0
        for spot in itertools.islice(stepper(evaluate, start, shape), allowed):
            taken += 1
            progress(spot.value)
        max_steps -= max(taken, 1)
        if taken < allowed and spot.value - start.value < 0.5:  # within a standard error of where the shape was taken
            break
        shape = sketch(evaluate, spot, logged, shape)
    return spot, shape, max_steps


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Its start and its update."""
    import optax  # here, since it adds a tenth to the import of fpejax

    method = optax.lbfgs(memory_size=_ROUND, scale_init_precond=False, linesearch=None)
    return jax.jit(method.init), jax.jit(method.update)


class QuasiNewton:
    """L-BFGS in units of standard errors, so that the units of the parameters do not matter."""

    def __init__(self, logged: np.ndarray) -> None:
        self.logged = logged

    def __call__(self, evaluate: Evaluate, spot: Spot, shape: Shape) -> Iterator[Spot]:
        # Far from the maximum, a direction of little curvature is no promise of a long way to gain.
        least = min(1e-3 * np.sum((spot.gradient @ shape.units) ** 2), 0.1)
        units = np.hstack([shape.whitened(max(least, 1e-4)), 0 * shape.flat])
        y, before = np.zeros(spot.z.size), np.inf
        start, advance = _lbfgs()
        state = start(y)
        while True:
            slope = spot.gradient @ units
            update, state = advance(-slope, state, y)
            direction = np.asarray(update, float) if np.asarray(update) @ slope > 0 else slope
            # So near, a step that does not halve the distance has met the noise of the gradient.
            distance = np.sqrt(direction @ slope)
            if distance < by_precision(1e-5, 3e-3) or before / 2 < distance < 3e-3:
                return
            # A long step in a logarithm lands on the plateau where that parameter no longer matters.
            longest = 1 / max(np.max(np.abs(units @ direction), where=self.logged, initial=0.0), 1e-12)
            length, spot = _line_search(evaluate, spot, units @ direction, longest)
            if not length:
                return
            y, before = y + length * direction, distance
            yield spot


def _line_search(evaluate: Evaluate, start: Spot, direction: np.ndarray, longest: float) -> tuple[float, Spot]:
    """Shorten the step until it gains, or lengthen it while the slope stays steep. Length 0 if none gains."""
    slope, length = start.gradient @ direction, min(1.0, longest)
    noise = max(_NOISE, by_precision(1e-14, 1e-6) * abs(start.value))

    def gains(spot: Spot, length: float) -> bool:
        if length * slope < noise:
            return spot.value > start.value - noise and spot.gradient @ direction > -0.9 * slope
        return spot.value > start.value + 1e-4 * length * slope

    while not gains(best := Spot.at(evaluate, start.z + length * direction), length):
        length /= 4
        if length * slope < 1e-7 or length < 1e-12:
            return 0.0, start
    while length >= 1 and best.gradient @ direction > 0.5 * slope and 3 * length <= longest:
        further = Spot.at(evaluate, start.z + 3 * length * direction)
        if not further.value > best.value:
            break
        length, best = 3 * length, further
    return length, best


class Optimiser:
    """The user's optimiser, on `loss`, which is -ln L times `weight`. Its state lasts from round to round."""

    def __init__(self, optimizer: Any, total: Callable[[Array], Array], weight: float, z: np.ndarray) -> None:
        import optax

        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}.")
        optimizer, self.weight = optax.with_extra_args_support(optimizer), weight
        # A weakly typed entry is no longer so after a step, and the update would be compiled a second time.
        self.state = jax.tree.map(_strongly_typed, optimizer.init(jnp.asarray(z)))
        parts = jax.tree.leaves(self.state, is_leaf=lambda part: isinstance(part, optax.LookaheadState))
        if any(isinstance(part, optax.LookaheadState) for part in parts):
            raise ValueError(
                "optimizer cannot be optax.lookahead, which keeps two sets of parameters. Pass the one inside it."
            )

        def loss(z: Array, obj_fn: Any = None) -> Array:
            return -weight * total(z)

        def update(z: Array, value: Array, grad: Array, state: Any) -> Any:
            # Line searches know the loss as `value_fn`, and estimates of the Hessian as `obj_fn`,
            # which a line search hands on to the loss.
            return optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss, obj_fn=loss)

        self.update = jax.jit(update)

    def __call__(self, evaluate: Evaluate, spot: Spot, shape: Shape) -> Iterator[Spot]:
        while shape.distance(spot) > 3e-3:
            loss, slope = np.float64(-self.weight * spot.value), -self.weight * spot.gradient
            update, self.state = self.update(spot.z, loss, slope, self.state)
            trials = (Spot.at(evaluate, spot.z + 0.25**k * np.asarray(update)) for k in range(12))
            found = next((trial for trial in trials if trial.value > -np.inf), None)
            if found is None:
                return
            spot = found
            yield spot


def _strongly_typed(leaf: Any) -> Any:
    return np.asarray(leaf) if getattr(leaf, "weak_type", False) else leaf
