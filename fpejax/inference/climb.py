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
from fpejax.inference.curvature import Evaluate, Logged, Shape, Spot, Vector, per_e_fold, sketch

_ROUND = 20  # steps, after which the scales are measured again
_NOISE = 0.01  # in ln L. Adaptive grids and steps move it by less; smaller gains are judged by the gradient
_ROUNDING = 1e-14, 1e-6  # the relative error of ln L, in float64 and in float32
_ONE_ERROR = 0.5  # the fall of ln L one standard error from its maximum
_FORESIGHT = 0.3  # of the way to the maximum. A sketch that missed it by less still has about the right curvature
# Distances from the maximum, in standard errors.
_ARRIVED = 1e-5, 3e-3  # in float64 and in float32
_NEAR = 3e-3  # from here on the noise of the gradient may show
# Far from the maximum, little curvature is no promise of a long way to gain. So the curvature is taken to be at
# least a share of the squared slope, within bounds.
_CURVATURE_PER_SLOPE, _CURVATURE_BOUNDS = 1e-3, (1e-4, 0.1)
# The line search.
_ARMIJO = 1e-4  # the share of the promised gain that a step must make
_WOLFE = 0.9  # the share of the slope that may be left, reversed, after a step whose gain is below the noise
_STILL_STEEP = 0.5  # the share of the slope at which a longer step is tried
_GROWTH, _SHRINKAGE = 3, 4  # of a step that was too short, or too long
_LEAST_GAIN, _LEAST_LENGTH = 1e-7, 1e-12  # a step that promises less, or is shorter, is not worth a gradient
_LONGEST = 1e12  # nor is any step lengthened beyond this
_RETREATS = 12  # the times that the step of a user's optimiser shrinks, in search of a finite value

Progress = Callable[[float], None]
Stepper = Callable[[Evaluate, Spot, Shape], Iterator[Spot]]


def climb(
    evaluate: Evaluate,
    spot: Spot,
    logged: Logged,
    stepper: Stepper,
    max_steps: int,
    progress: Progress,
    shape: Shape | None = None,
) -> tuple[Spot, Shape, int]:
    """Climb in rounds, until one finds no more to gain. Returns the last spot, a sketch near it, and the steps left.

    A sketch costs a gradient for each parameter, so one is kept for as long as it serves. `shape` is that of a like
    function, to begin with.
    """
    is_borrowed = shape is not None and not shape.flat.size
    shape = shape if shape is not None and is_borrowed else sketch(evaluate, spot, logged)
    while max_steps > 0 and shape.units.size:
        start, allowed, taken = spot, min(_ROUND, max_steps), 0
        for spot in itertools.islice(stepper(evaluate, start, shape), allowed):
            taken += 1
            progress(spot.value)
        max_steps -= max(taken, 1)
        is_near = spot.value - start.value < _ONE_ERROR and not is_borrowed
        if taken < allowed and (is_near or _foresaw(shape, start, spot)):
            break
        shape, is_borrowed = sketch(evaluate, spot, logged, shape), False
    return spot, shape, max_steps


def _foresaw(shape: Shape, start: Spot, end: Spot) -> bool:
    """Whether the maximum of the quadratic of `shape` at `start` lay about where the climb ended."""
    axes = shape.whitened()
    if shape.flat.size or not shape.peaked:
        return False
    foreseen, walked = start.gradient @ axes, np.linalg.solve(axes, end.z - start.z)
    return bool(np.linalg.norm(walked - foreseen) <= _FORESIGHT * np.linalg.norm(foreseen) + _NEAR)


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Its start and its update."""
    import optax  # here, since it adds a tenth to the import of fpejax

    method = optax.lbfgs(memory_size=_ROUND, scale_init_precond=False, linesearch=None)
    return jax.jit(method.init), jax.jit(method.update)


class QuasiNewton:
    """L-BFGS in units of standard errors, so that the units of the parameters do not matter."""

    def __init__(self, logged: Logged) -> None:
        self.logged = logged

    def __call__(self, evaluate: Evaluate, spot: Spot, shape: Shape) -> Iterator[Spot]:
        least = np.clip(_CURVATURE_PER_SLOPE * np.sum((spot.gradient @ shape.units) ** 2), *_CURVATURE_BOUNDS)
        units = np.hstack([shape.whitened(least), 0 * shape.flat])
        y, before = np.zeros(spot.z.size), np.inf
        start, advance = _lbfgs()
        state = start(y)
        while True:
            slope = spot.gradient @ units
            update, state = advance(-slope, state, y)
            direction = np.asarray(update, float) if np.asarray(update) @ slope > 0 else slope
            # So near, a step that does not halve the distance has met the noise of the gradient.
            distance = np.sqrt(direction @ slope)
            if distance < by_precision(*_ARRIVED) or before / 2 < distance < _NEAR:
                return
            # A long step in a logarithm lands on the plateau where that parameter no longer matters.
            longest = min(per_e_fold(units @ direction, self.logged), _LONGEST)
            length, spot = _line_search(evaluate, spot, units @ direction, longest)
            if not length:
                return
            y, before = y + length * direction, distance
            yield spot


def _line_search(evaluate: Evaluate, start: Spot, direction: Vector, longest: float) -> tuple[float, Spot]:
    """Shorten the step until it gains, or lengthen it while the slope stays steep. Length 0 if none gains."""
    slope, length = start.gradient @ direction, min(1.0, longest)
    noise = max(_NOISE, by_precision(*_ROUNDING) * abs(start.value))

    def gains(spot: Spot, length: float) -> bool:
        if length * slope < noise:
            return spot.value > start.value - noise and spot.gradient @ direction > -_WOLFE * slope
        return spot.value > start.value + _ARMIJO * length * slope

    while not gains(best := Spot.at(evaluate, start.z + length * direction), length):
        length /= _SHRINKAGE
        if length * slope < _LEAST_GAIN or length < _LEAST_LENGTH:
            return 0.0, start
    while length >= 1 and best.gradient @ direction > _STILL_STEEP * slope and _GROWTH * length <= longest:
        further = Spot.at(evaluate, start.z + _GROWTH * length * direction)
        if not further.value > best.value:
            break
        length, best = _GROWTH * length, further
    return length, best


class Optimiser:
    """The user's optimiser, on `loss`, which is -ln L times `weight`. Its state lasts from round to round."""

    def __init__(self, optimizer: Any, total: Callable[[Array], Array], weight: float, z: Vector) -> None:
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
        while shape.distance(spot) > _NEAR:
            loss, slope = np.float64(-self.weight * spot.value), -self.weight * spot.gradient
            update, self.state = self.update(spot.z, loss, slope, self.state)
            trials = (Spot.at(evaluate, spot.z + np.asarray(update) / _SHRINKAGE**k) for k in range(_RETREATS))
            found = next((trial for trial in trials if trial.value > -np.inf), None)
            if found is None:
                return
            spot = found
            yield spot


def _strongly_typed(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, Array) and leaf.weak_type else leaf
