"""A model of two variables, and where they live."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import by_structure
from fpejax._jax.switches import read
from fpejax._jax.tracing import shown
from fpejax._jax.types import Scalar, eps
from fpejax.models.domains import Interval, Ring
from fpejax.numerics.arrays import safe_sqrt
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import real
from fpejax.numerics.records import Record
from fpejax.signals import Formula, Signal

Points: TypeAlias = Float[Array, "2 ..."]
Vector: TypeAlias = Float[Array, "2"]
Matrix: TypeAlias = Float[Array, "2 2"]
Ends: TypeAlias = Float[Array, "2 2"]  # for each axis, at its lower and its upper end
_Field: TypeAlias = Callable[[Array, Array, Array], Any]

_ARGUMENTS = ("x", "y", "t")
_RANGE_SLACK = 2  # roundings by which a computed correlation may pass ±1


class SDE2D(Record):
    """dX = a dt + σ₁ dW₁ and dY = b dt + σ₂ dW₂, in Itô's sense, with dW₁·dW₂ = ρ dt.

    `drift(x, y, t)` gives (a, b), and `sigma(x, y, t)` gives (σ₁, σ₂), either of which may be zero.
    `correlation` is ρ: a number, or a function of (x, y, t).
    """

    _drift: tuple[Formula, Formula]
    _sigma: tuple[Formula, Formula]
    _correlation: Formula | Scalar

    def __init__(self, drift: _Field, sigma: _Field, correlation: ArrayLike | _Field = 0.0) -> None:
        self._drift, self._sigma = _components(drift, "drift"), _components(sigma, "sigma")
        if isinstance(correlation, Signal):
            raise ValueError("correlation must be a number or a function; write lambda x, y, t: signal(t).")
        if callable(correlation):
            self._correlation = Formula(correlation, "correlation", _ARGUMENTS)
        else:
            self._correlation = real(correlation, "correlation", 0)

    def checks(self) -> list[Check]:
        return [] if callable(self._correlation) else [is_a_correlation(self._correlation)]

    def _may_jump(self) -> bool:
        """Whether anything in it is level between steps in x or y, as a comparison, a sign or a floor is."""
        parts = (part for part in (*self._drift, *self._sigma, self._correlation) if isinstance(part, Formula))
        return any(part.function.may_jump() and _has_steps(part.function) for part in parts)

    def __repr__(self) -> str:
        return f"SDE2D(drift={self._drift[0]}, sigma={self._sigma[0]}, correlation={self._correlation})"


@by_structure
def _has_steps(shapes: Traced) -> bool:
    stepwise: list[bool] = []

    def look(function: Traced) -> None:
        zero = jnp.zeros(())
        reading = read(lambda *values: function.outputs(*values)[0], (zero, "place"), (zero, "place"), (zero, "t"))
        values = [*reading.outputs, *(value for value, _ in reading.uses)]
        stepwise.extend("place" in value.reads - value.varies for value in values)

    jax.eval_shape(look, shapes)
    return any(stepwise)


def is_a_correlation(value: Array) -> Check:
    holds = (abs(value) <= 1 + _RANGE_SLACK * eps()).all()
    return require(holds, "correlation must lie between -1 and 1; got {got}.", got=value)


def _components(function: _Field, name: str) -> tuple[Formula, Formula]:
    def pair(call: _Field, *values: Array) -> tuple[float]:
        result = call(*values)
        if not (len(result) == 2 if isinstance(result, tuple | list) else np.shape(result) == (2,)):
            raise ValueError(f"{name}(x, y, t) must return a pair, with one value for x and one for y.")
        return (0.0,)

    def component(index: int) -> Formula:
        def part(x: Array, y: Array, t: Array) -> Array:
            return function(x, y, t)[index]

        part.__name__ = getattr(function, "__name__", type(function).__name__)
        return Formula(part, name, _ARGUMENTS)

    Traced(function, name, _ARGUMENTS, pair)  # which explains what is wrong with it
    return component(0), component(1)


class Instant(NamedTuple):
    """A model at one time."""

    model: SDE2D
    t: Scalar

    def drift(self, points: Points) -> Points:
        return jnp.stack([part(*points, self.t) for part in self.model._drift])

    def correlation(self, points: Points) -> Array:
        value = self.model._correlation
        return value(*points, self.t) if callable(value) else jnp.broadcast_to(value, points.shape[1:])

    def noise(self, points: Points) -> Float[Array, "2 2 *points"]:
        """The matrix G that multiplies two independent noises, so that the diffusion is Q = G Gᵀ."""
        (first, second), rho = (part(*points, self.t) for part in self.model._sigma), self.correlation(points)
        rest = safe_sqrt((1 - rho) * (1 + rho))
        return jnp.stack([jnp.stack([first, jnp.zeros_like(first)]), jnp.stack([rho * second, rest * second])])


class Box(Record):
    """The domain of x and that of y. Each is an `Interval` whose walls stand still, a `Ring`, or None for the line.

    A reflecting wall pushes only its own variable, even if the noises are correlated.
    """

    first: Interval | Ring | None
    second: Interval | Ring | None

    def __init__(self, first: Interval | Ring | None, second: Interval | Ring | None) -> None:
        for name, side in (("first", first), ("second", second)):
            if side is not None and not isinstance(side, Interval | Ring):
                raise ValueError(f"{name} must be an Interval(lo, hi), a Ring(lo, hi) or None; got {shown(side)}.")
            if side is not None and side.moves:
                raise ValueError(f"A Box cannot treat walls that move; got {side}.")
            if side is not None and side.reset is not None:
                raise ValueError(f"A Box cannot treat a reset; got {side}.")
            if isinstance(side, Interval) and any(side.porous):
                raise ValueError(f'A Box cannot treat a Porous wall; got {side}. Use "reflecting" or "absorbing".')
        self.first, self.second = first, second

    def checks(self) -> list[Check]:
        return [check for side in self._sides if side is not None for check in side.checks()]

    @property
    def _sides(self) -> tuple[Any, Any]:
        return self.first, self.second

    @property
    def _rings(self) -> np.ndarray:
        return np.array([isinstance(side, Ring) for side in self._sides])

    @property
    def _walls(self) -> np.ndarray:
        return np.array([side.bounded if isinstance(side, Interval) else (False, False) for side in self._sides])

    @property
    def _absorbing(self) -> np.ndarray:
        return np.array([(False, False) if side is None else side.absorbing for side in self._sides])

    @property
    def _ends(self) -> Ends:
        """Those of walls and rings. An open end has a harmless number, which keeps infinities out of gradients."""
        ends = jnp.array([[0.0, 1.0] if side is None else [side.lo, side.hi] for side in self._sides])
        return jnp.where(self._walls | self._rings[:, None], ends, 0.0)

    @property
    def _periods(self) -> Vector:
        return jnp.where(self._rings, self._ends[:, 1] - self._ends[:, 0], 1.0)

    @property
    def _sheared(self) -> int | None:
        """The axis along which a grid may be sheared, since that moves no wall and no seam."""
        free = [] if self._rings.any() else [axis for axis in (1, 0) if not self._walls[axis].any()]
        return free[0] if free else None

    def _clipped(self, points: Points) -> Points:
        """The nearest points between the walls."""
        lo, hi = jnp.where(self._walls, self._ends, np.array([-np.inf, np.inf])).T
        return jnp.where(lo > points.T, lo, jnp.where(hi < points.T, hi, points.T)).T

    def _wrapped(self, points: Points, start: Vector | None = None) -> Points:
        """The points of each ring within one period from `start`, which is by default its lower end."""
        if not self._rings.any():
            return points
        turns = jnp.floor((points.T - (self._ends[:, 0] if start is None else start)) / self._periods)
        return (points.T - jnp.where(self._rings, turns, 0.0) * self._periods).T
