"""The shape of a log-likelihood around a point, from differences of its exact gradient.

Nothing is assumed about the units of the parameters: each difference finds its own step, as the
one over which the gradient changes by a set share of a standard error.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from fpejax._jax.types import by_precision

Vector: TypeAlias = Float[np.ndarray, " k"]  # an entry for each parameter
Logged: TypeAlias = Bool[np.ndarray, " k"]  # the parameters that are searched for as logarithms
Evaluate = Callable[[Vector], tuple[float, Vector]]  # the value and the gradient

# A pair is for float64 and for float32.
_STRIDE = 0.03, 0.2  # standard errors: above the noise of adaptive grids, and within the quadratic region
_FIRST_UNIT = 1 / 30  # of a parameter, the guess at its standard error
_LONGEST_LOG_STEP = 0.25  # further on, a difference in a logarithm is no derivative
_RESCALINGS = 8  # of one difference; each costs a gradient or two
_RETREAT = 8  # the factor by which a step shrinks where the value is not finite
_CENTRAL_LATITUDE, _ONE_SIDED_LATITUDE = 3, 30  # the factor by which a step may miss the stride; a sketch is rough
_FAINTEST = 1e-4  # of the stride: a step that reaches less has met no curvature
_STEEPEST = 1e150  # the square of a larger gradient could overflow
# Curvatures, in units that are about a standard error long.
_LEAST_CURVATURE = 1e-6, 1e-3  # a smaller one is taken to be this, so that no axis is endless
_PEAKED = 1e-6  # a smaller one is no sign of a maximum
_ROUND_ENOUGH = 0.3  # if all are larger, the units were close to the axes, and the measurement stands
_MEASUREMENTS = 3  # each along the axes that the one before found
_MANY = 12  # parameters, from which on a measurement costs more than the climb, and is first tried one-sided
_MOST_ASYMMETRY = 0.01  # of a Hessian from one-sided differences, which is about the size of their error
_MOST_LENGTHENING = 1e3, 10  # of an axis. Further along a level ridge, the rounding of its direction seems a curvature
_MOST_BEND = 0.4  # of a difference; more shows a ridge that is curved


class Spot(NamedTuple):
    """A place in parameter space, with the log-likelihood and its gradient there."""

    z: Vector
    value: float  # -inf if anything is not finite
    gradient: Vector

    @classmethod
    def at(cls, evaluate: Evaluate, z: Vector) -> "Spot":
        value, gradient = evaluate(z)
        value, gradient = float(value), np.asarray(gradient, float)
        usable = np.isfinite(value) and (np.abs(gradient) < _STEEPEST).all()
        return cls(z, value, gradient) if usable else cls(z, -np.inf, np.full(z.size, np.nan))


class Shape(NamedTuple):
    """Minus the Hessian is `information` in the basis `units`, whose columns are about a standard error long."""

    units: Float[np.ndarray, "k curved"]
    information: Float[np.ndarray, "curved curved"]
    flat: Float[np.ndarray, "k level"]  # columns along which the value does not change

    def whitened(self, least: float = 0.0) -> Float[np.ndarray, "k curved"]:
        """Units in which the curvature is ±1, and uncorrelated. One below `least` is taken to be that."""
        strengths, directions = np.linalg.eigh(self.information)
        least = max(least, by_precision(*_LEAST_CURVATURE))
        return self.units @ directions / np.sqrt(np.maximum(np.abs(strengths), least))

    @property
    def peaked(self) -> bool:
        return bool((np.linalg.eigvalsh(self.information) > _PEAKED).all())

    def distance(self, spot: Spot) -> float:
        """About how many standard errors away the maximum is."""
        return float(np.linalg.norm(spot.gradient @ self.whitened()))


class _Difference(NamedTuple):
    unit: Vector  # one standard error along the direction, with the others fixed
    change: Vector  # the fall of the gradient over that unit
    bend: Vector  # the part of the difference that a quadratic would not have, on the same scale


def per_e_fold(direction: Vector, logged: Logged) -> float:
    """The multiple of `direction` that changes a logarithm by one; infinite if it changes none."""
    fastest = float(np.max(np.abs(direction), where=logged, initial=0.0))
    return 1 / fastest if fastest else np.inf


def _difference(
    evaluate: Evaluate, spot: Spot, unit: Vector, logged: Logged, central: bool, most: float = np.inf
) -> _Difference | None:
    """The difference along `unit`, lengthened by `most` at most until it suits. None if the value is flat that way."""
    stride, latitude = by_precision(*_STRIDE), _CENTRAL_LATITUDE if central else _ONE_SIDED_LATITUDE
    longest = min(_LONGEST_LOG_STEP * per_e_fold(unit, logged), most * stride)
    length, found = min(stride, longest), None
    for _ in range(_RESCALINGS):
        ahead = Spot.at(evaluate, spot.z + length * unit)
        behind = Spot.at(evaluate, spot.z - length * unit) if central or ahead.value == -np.inf else spot
        ahead = spot if ahead.value == -np.inf and not central else ahead
        if min(ahead.value, behind.value) == -np.inf:
            longest = length = length / _RETREAT
            continue
        span = length * ((ahead is not spot) + (behind is not spot))
        fall = (behind.gradient - ahead.gradient) / span
        strength = np.sqrt(abs(fall @ unit))
        reached = strength * length / stride
        if strength > 0:
            bend = (ahead.gradient + behind.gradient - 2 * spot.gradient) / span
            found = _Difference(unit / strength, fall / strength, bend / strength)
        if 1 / latitude < reached < latitude:
            return found
        if reached < 1 and length >= longest:
            return found if reached > _FAINTEST else None
        length = min(length / max(reached, _FAINTEST), longest)
    return found if found and reached > 1 else None


def _assemble(differences: list[_Difference | None], tried: Float[np.ndarray, "k k"]) -> Shape:
    kept, size = [part for part in differences if part], len(tried)
    units = np.reshape([part.unit for part in kept], (-1, size)).T
    matrix = np.reshape([part.change for part in kept], (-1, size)) @ units
    return Shape(units, (matrix + matrix.T) / 2, tried[:, [part is None for part in differences]])


def sketch(evaluate: Evaluate, spot: Spot, logged: Logged, before: Shape | None = None) -> Shape:
    """The shape to a few per cent, at about one gradient for each parameter. `before` is an earlier sketch."""
    tried = np.diag(np.where(logged | (spot.z == 0), 1.0, np.abs(spot.z)) * _FIRST_UNIT)
    if before is not None:
        tried = np.where(before.units.any(axis=1), np.diag(before.units.sum(axis=1)), tried)
    return _assemble([_difference(evaluate, spot, unit, logged, central=False) for unit in tried.T], tried)


def measure(evaluate: Evaluate, spot: Spot, logged: Logged, before: Shape) -> Shape:
    """The shape by central differences along its own axes, which tell a narrow ridge from a level one."""
    if spot.z.size >= _MANY and (shape := _one_sided(evaluate, spot, logged, before)):
        return shape
    for _ in range(_MEASUREMENTS):
        tried = np.hstack([before.whitened(), before.flat])
        most = by_precision(*_MOST_LENGTHENING)
        differences = [_difference(evaluate, spot, unit, logged, central=True, most=most) for unit in tried.T]
        units = _assemble(differences, tried).units
        # A straight line falls off a level ridge that is curved, but not as a quadratic does.
        differences = [
            None if part and np.linalg.norm(part.bend @ units) > _MOST_BEND else part for part in differences
        ]
        before = _assemble(differences, tried)
        if (np.abs(np.linalg.eigvalsh(before.information)) > _ROUND_ENOUGH).all():
            break
    return before


def _one_sided(evaluate: Evaluate, spot: Spot, logged: Logged, before: Shape) -> Shape | None:
    """The shape at half the cost, if it is round and quadratic. A bend would make the Hessian asymmetric."""
    if before.flat.size:
        return None
    tried = before.whitened()
    differences = [_difference(evaluate, spot, unit, logged, central=False) for unit in tried.T]
    shape = _assemble(differences, tried)
    if shape.flat.size:
        return None
    asymmetry = np.array([part.change for part in differences if part]) @ shape.units - shape.information
    is_round = (np.linalg.eigvalsh(shape.information) > _ROUND_ENOUGH).all()
    return shape if is_round and np.abs(asymmetry).max() < _MOST_ASYMMETRY else None
