"""The shape of a log-likelihood around a point, from differences of its exact gradient.

Nothing is assumed about the units of the parameters: each difference finds its own step, as the
one over which the gradient changes by a set share of a standard error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpejax._jax.types import by_precision

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and the gradient

_LONGEST_LOG_STEP = 0.25  # further on, a difference in a logarithm is no derivative


class Spot(NamedTuple):
    """A place in parameter space, with the log-likelihood and its gradient there."""

    z: np.ndarray
    value: float  # -inf if anything is not finite
    gradient: np.ndarray

    @classmethod
    def at(cls, evaluate: Evaluate, z: np.ndarray) -> "Spot":
        value, gradient = evaluate(z)
        value, gradient = float(value), np.asarray(gradient, float)
        usable = np.isfinite(value) and (np.abs(gradient) < 1e150).all()
        return cls(z, value, gradient) if usable else cls(z, -np.inf, np.full(z.size, np.nan))


class Shape(NamedTuple):
    """Minus the Hessian is `information` in the basis `units`, whose columns are about a standard error long."""

    units: np.ndarray
    information: np.ndarray
    flat: np.ndarray  # columns along which the value does not change

    def whitened(self, least: float = 0.0) -> np.ndarray:
        """Units in which the curvature is ±1, and uncorrelated. One below `least` is taken to be that."""
        strengths, directions = np.linalg.eigh(self.information)
        return self.units @ directions / np.sqrt(np.maximum(np.abs(strengths), max(least, by_precision(1e-6, 1e-3))))

    @property
    def peaked(self) -> bool:
        return bool((np.linalg.eigvalsh(self.information) > 1e-6).all())

    def distance(self, spot: Spot) -> float:
        """About how many standard errors away the maximum is."""
        return float(np.linalg.norm(spot.gradient @ self.whitened()))


class _Difference(NamedTuple):
    unit: np.ndarray  # one standard error along the direction, with the others fixed
    change: np.ndarray  # the fall of the gradient over that unit
    bend: np.ndarray  # the part of the difference that a quadratic would not have, on the same scale


def _stride() -> float:
    """The step, in standard errors: above the noise of adaptive grids, and within the quadratic region."""
    return by_precision(0.03, 0.2)


def _difference(
    evaluate: Evaluate, spot: Spot, unit: np.ndarray, logged: np.ndarray, central: bool
) -> _Difference | None:
    """The difference along `unit`, which is rescaled until it suits. None if the value is flat that way."""
    longest = _LONGEST_LOG_STEP / max(np.max(np.abs(unit), where=logged, initial=0.0), 1e-300)
    length, found = min(_stride(), longest), None
    for _ in range(8):
        ahead = Spot.at(evaluate, spot.z + length * unit)
        behind = Spot.at(evaluate, spot.z - length * unit) if central or ahead.value == -np.inf else spot
        ahead = spot if ahead.value == -np.inf and not central else ahead
        if min(ahead.value, behind.value) == -np.inf:
            longest = length = length / 8
            continue
        span = length * ((ahead is not spot) + (behind is not spot))
        fall = (behind.gradient - ahead.gradient) / span
        strength = np.sqrt(abs(fall @ unit))
        reached = strength * length / _stride()
        if strength > 0:
            bend = (ahead.gradient + behind.gradient - 2 * spot.gradient) / span
            found = _Difference(unit / strength, fall / strength, bend / strength)
        if 1 / (3 if central else 30) < reached < (3 if central else 30):
            return found
        if reached < 1 and length >= longest:
            return found if reached > 1e-4 else None
        length = min(length / max(reached, 1e-4), longest)
    return found if found and reached > 1 else None


def _assemble(differences: list[_Difference | None], tried: np.ndarray) -> Shape:
    kept, size = [part for part in differences if part], len(tried)
    units = np.reshape([part.unit for part in kept], (-1, size)).T
    matrix = np.reshape([part.change for part in kept], (-1, size)) @ units
    return Shape(units, (matrix + matrix.T) / 2, tried[:, [part is None for part in differences]])


def sketch(evaluate: Evaluate, spot: Spot, logged: np.ndarray, before: Shape | None = None) -> Shape:
    """The shape to a few per cent, at about one gradient for each parameter. `before` is an earlier sketch."""
    tried = np.diag(np.where(logged | (spot.z == 0), 1.0, np.abs(spot.z)) / 30)
    if before is not None:
        tried = np.where(before.units.any(axis=1), np.diag(before.units.sum(axis=1)), tried)
    return _assemble([_difference(evaluate, spot, unit, logged, central=False) for unit in tried.T], tried)


def measure(evaluate: Evaluate, spot: Spot, logged: np.ndarray, before: Shape) -> Shape:
    """The shape by central differences along its own axes, which tell a narrow ridge from a level one."""
    for _ in range(3):
        tried = np.hstack([before.whitened(), before.flat])
        differences = [_difference(evaluate, spot, unit, logged, central=True) for unit in tried.T]
        units = _assemble(differences, tried).units
        # A straight line falls off a level ridge that is curved, but not as a quadratic does.
        differences = [None if part and np.linalg.norm(part.bend @ units) > 0.4 else part for part in differences]
        before = _assemble(differences, tried)
        if (np.abs(np.linalg.eigvalsh(before.information)) > 0.3).all():
            break
    return before
