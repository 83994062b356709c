"""Where the process lives: an interval with its walls, or a ring."""

from typing import TypeAlias

import equinox as eqx
import numpy as np

from fpejax.numerics.arrays import Array, concrete, real
from fpejax.numerics.checks import Check, require
from fpejax.numerics.records import Record, all_finite

_WALLS = ("reflecting", "absorbing")


def _ordered(lo: Array, hi: Array) -> Check:
    return require(lo < hi, "A domain needs lo < hi; got lo = {lo} and hi = {hi}.", lo=lo, hi=hi)


class Interval(Record):
    """lo ≤ x ≤ hi. Each wall is "reflecting" or "absorbing". An end may be infinite, unless it is traced."""

    lo: Array
    hi: Array
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)
    bounded: tuple[bool, bool] = eqx.field(static=True, repr=False)

    def __init__(self, lo: Array, hi: Array, left: str = "reflecting", right: str = "reflecting") -> None:
        for name, wall in (("left", left), ("right", right)):
            if wall not in _WALLS:
                raise ValueError(
                    f'{name} must be "reflecting" or "absorbing"; got {wall!r}. For periodic walls use Ring.'
                )
        self.lo, self.hi, self.left, self.right = real(lo, "lo", 0), real(hi, "hi", 0), left, right
        self.bounded = (_is_finite(self.lo), _is_finite(self.hi))

    def checks(self) -> list[Check]:
        walls = {
            name: end for name, end, wall in zip(("lo", "hi"), (self.lo, self.hi), self.bounded, strict=True) if wall
        }
        return [_ordered(self.lo, self.hi), *all_finite(**walls)]

    @property
    def absorbing(self) -> tuple[bool, bool]:
        """Whether mass can leave on the left, and on the right."""
        return self.bounded[0] and self.left == "absorbing", self.bounded[1] and self.right == "absorbing"


def _is_finite(end: Array) -> bool:
    known = concrete(end)
    return known is None or bool(np.isfinite(known))


class Ring(Record):
    """lo ≤ x < hi, with the ends joined. The model must have the period hi - lo."""

    lo: Array
    hi: Array

    def __init__(self, lo: Array, hi: Array) -> None:
        self.lo, self.hi = real(lo, "lo", 0), real(hi, "hi", 0)

    def checks(self) -> list[Check]:
        return [*all_finite(lo=self.lo, hi=self.hi), _ordered(self.lo, self.hi)]

    @property
    def bounded(self) -> tuple[bool, bool]:
        return True, True

    @property
    def absorbing(self) -> tuple[bool, bool]:
        return False, False


Domain: TypeAlias = Interval | Ring
