"""What `solve` and `stationary` return for two variables."""

from collections.abc import Callable

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax.densities.base import Density
from fpejax.numerics.checks import Checked, Report
from fpejax.numerics.inputs import Numbers
from fpejax.numerics.records import describe
from fpejax.plane.density import Density2D


class Stationary2D(Density2D, Checked):
    """A stationary density, with its checks."""

    _report: Report

    __repr__ = Density2D.__repr__


class Solution2D(Checked):
    """A density of (x, y) at each of T output times.

    Attributes:
        ts: the output times.
        density: one density with a leading time axis.
        absorbed: the mass that has left, shape (T, 2, 2): by the walls of x and of y, at the lower and the upper end.
    """

    ts: Float[Array, " times"]
    density: Density2D
    absorbed: Float[Array, "times 2 2"]
    _report: Report
    _method: str = eqx.field(static=True)

    @property
    def mass(self) -> Float[Array, " times"]:
        """What has not been absorbed, shape (T,)."""
        return self.density._mass

    @property
    def mean(self) -> Float[Array, "times 2"]:
        """The mean of the surviving mass, shape (T, 2)."""
        return self.density.mean

    @property
    def covariance(self) -> Float[Array, "times 2 2"]:
        """The covariance of the surviving mass, shape (T, 2, 2)."""
        return self.density.covariance

    def pdf(self, x: Numbers, y: Numbers) -> Float[Array, "times ..."]:
        """p(x, y, t), with a row for each time. x and y broadcast together. It integrates to `mass`."""
        return self.density.pdf(x, y)

    def expect(self, f: Callable[[Array, Array], ArrayLike]) -> Float[Array, "times ..."]:
        """The average of f(x, y) over the surviving mass, with a row for each time."""
        return self.density.expect(f)

    def marginal(self, axis: int) -> Density:
        """The density of x alone for axis 0, and of y alone for axis 1, with a leading time axis."""
        return self.density.marginal(axis)

    def __repr__(self) -> str:
        rows = {name: describe(getattr(self, name)).replace("\n", "") for name in ("ts", "mean", "mass")}
        lines = [f"  {name:<9}{text}" for name, text in (rows | {"message": self.message}).items()]
        return "\n".join([f"Solution by {self._method}", *lines])
