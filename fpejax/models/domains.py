"""Where the process lives: an interval with its walls, or a ring."""

from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.tracing import concrete, is_traced, shown
from fpejax._jax.types import Scalar, eps
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import real
from fpejax.numerics.records import Record, all_finite, describe
from fpejax.signals import Parameter, ParameterLike, Signal, parameter, parameter_checks

_WALLS = ("reflecting", "absorbing")
_MEETING_SLACK = 16  # roundings by which walls that are meant to meet may cross


def _ordered(lo: Array, hi: Array) -> Check:
    return require(lo < hi, "A domain needs lo < hi; got lo = {lo} and hi = {hi}.", lo=lo, hi=hi)


class Porous(Record):
    """A kind of wall that absorbs in part: its outflow is speed·p. `speed` is a number, a signal or a function of t."""

    speed: Parameter

    def __init__(self, speed: ParameterLike) -> None:
        self.speed = parameter(speed, "speed")

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        return parameter_checks(self.speed, "The speed of a Porous wall", times, signed=False)


class Interval(Record):
    """lo ≤ x ≤ hi. Each wall is "reflecting", "absorbing" or `Porous`. An end may be infinite, unless it is traced.

    A wall may be a signal or a function of t. Two absorbing walls may meet, and then all the mass
    has left. With `reset`, what is absorbed comes back at that x, after the time `refractory`.
    """

    lo: Parameter
    hi: Parameter
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)
    reset: Scalar | None = eqx.field(repr=False)
    refractory: Scalar | None = eqx.field(repr=False)  # None if it is known to be zero
    pores: tuple[Porous | None, Porous | None] = eqx.field(repr=False)  # of the walls whose kind is "porous"
    bounded: tuple[bool, bool] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        lo: ParameterLike,
        hi: ParameterLike,
        left: str | Porous = "reflecting",
        right: str | Porous = "reflecting",
        reset: ArrayLike | None = None,
        refractory: ArrayLike = 0.0,
    ) -> None:
        for name, wall in (("left", left), ("right", right)):
            if not isinstance(wall, Porous) and wall not in _WALLS:
                raise ValueError(
                    f'{name} must be "reflecting" or "absorbing", or Porous(speed); got {shown(wall)}. '
                    "For periodic walls use Ring."
                )
        self.lo, self.hi = parameter(lo, "lo"), parameter(hi, "hi")
        self.left, self.right = ("porous" if isinstance(wall, Porous) else wall for wall in (left, right))
        self.pores = (left if isinstance(left, Porous) else None, right if isinstance(right, Porous) else None)
        self.bounded = (_is_finite(self.lo), _is_finite(self.hi))
        self.reset = None if reset is None else real(reset, "reset", 0)
        wait = real(refractory, "refractory", 0)
        self.refractory = None if not is_traced(refractory) and concrete(wait) == 0 else wait
        if any(porous and not finite for porous, finite in zip(self.porous, self.bounded, strict=True)):
            raise ValueError("A Porous wall needs a finite place. Give that end of the Interval one.")
        if reset is not None and not any(self.exits):
            raise ValueError(
                'reset returns what a wall absorbs, so it needs a finite wall that is "absorbing" or Porous.'
            )
        if reset is None and self.refractory is not None:
            raise ValueError("refractory is the time before a reset, so it needs one: Interval(..., reset=x).")

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        """The rules for the walls. Those that move are tried at `times`, of which the first is the start."""
        lo, hi = self.lo, self.hi
        checks = [check for wall in self.pores if wall is not None for check in wall.checks(times)]
        if self.refractory is not None:
            checks += parameter_checks(self.refractory, "refractory", None, signed=False)
        if not isinstance(lo, Signal) and not isinstance(hi, Signal):
            checks += [_ordered(lo, hi), *self._finite(lo, hi)]
        elif times is None:
            return checks
        else:
            lo, hi = (wall(times) if isinstance(wall, Signal) else wall for wall in (lo, hi))
            checks += [*self._finite(lo, hi), self._apart(lo, hi, times)]
        if self.reset is not None:
            # A reflecting wall can take it; an absorbing one would send it round without end.
            clear = [
                (gap > 0) if absorbs else (gap >= 0)
                for gap, absorbs in zip((self.reset - lo, hi - self.reset), self.absorbing, strict=True)
            ]
            message = "reset must lie between the walls; got reset = {reset}, lo = {lo} and hi = {hi}."
            checks.append(require((clear[0] & clear[1]).all(), message, reset=self.reset, lo=lo, hi=hi))
        return checks

    def _finite(self, lo: Array, hi: Array) -> list[Check]:
        ends = zip(("lo", "hi"), (lo, hi), self.bounded, strict=True)
        return all_finite(**{name: end for name, end, is_wall in ends if is_wall})

    def _apart(self, lo: Array, hi: Array, times: Array) -> Check:
        lo, hi = jnp.broadcast_arrays(lo, hi)
        width = hi - lo
        rounding = _MEETING_SLACK * eps() * (jnp.abs(lo[0]) + jnp.abs(hi[0]))
        apart = (width > 0) | (all(self.absorbing) & (width >= -rounding) & (width[0] > 0))
        first = jnp.argmin(jnp.where(apart, jnp.inf, times))
        return require(
            apart.all(),
            "The walls cross: at t = {t}, lo = {lo} and hi = {hi}. Only two absorbing walls may meet, after the "
            "start. End the run by then, or hold them together, as in jnp.maximum(1.5 - t, 0).",
            t=times[first],
            lo=lo[first],
            hi=hi[first],
        )

    @property
    def moves(self) -> bool:
        """Whether a wall depends on time."""
        return isinstance(self.lo, Signal) or isinstance(self.hi, Signal)

    @property
    def absorbing(self) -> tuple[bool, bool]:
        """Whether the left wall, and the right, takes all that reaches it."""
        return self.bounded[0] and self.left == "absorbing", self.bounded[1] and self.right == "absorbing"

    @property
    def porous(self) -> tuple[bool, bool]:
        return self.left == "porous", self.right == "porous"

    @property
    def exits(self) -> tuple[bool, bool]:
        """Whether mass can leave on the left, and on the right."""
        return self.absorbing[0] or self.porous[0], self.absorbing[1] or self.porous[1]

    def __repr__(self) -> str:
        walls = {"left": self.pores[0] or self.left, "right": self.pores[1] or self.right}
        parts = {"lo": self.lo, "hi": self.hi, **walls, "reset": self.reset, "refractory": self.refractory}
        return f"Interval({', '.join(f'{name}={describe(part)}' for name, part in parts.items() if part is not None)})"


def _is_finite(end: Parameter) -> bool:
    known = None if isinstance(end, Signal) else concrete(end)
    return known is None or bool(np.isfinite(known))


class Ring(Record):
    """lo ≤ x < hi, with the ends joined. The model must have the period hi - lo."""

    lo: Scalar
    hi: Scalar
    moves: ClassVar[bool] = False
    reset: ClassVar[None] = None
    refractory: ClassVar[None] = None
    absorbing: ClassVar[tuple[bool, bool]] = False, False
    porous: ClassVar[tuple[bool, bool]] = False, False
    exits: ClassVar[tuple[bool, bool]] = False, False

    def __init__(self, lo: ArrayLike, hi: ArrayLike) -> None:
        self.lo, self.hi = real(lo, "lo", 0), real(hi, "hi", 0)

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        return [*all_finite(lo=self.lo, hi=self.hi), _ordered(self.lo, self.hi)]

    @property
    def bounded(self) -> tuple[bool, bool]:
        return True, True


Domain: TypeAlias = Interval | Ring
