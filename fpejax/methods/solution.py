"""What `solve` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.rows import at_points, each
from fpejax.models.base import Snapshot, derivative
from fpejax.models.mean_field import field_of, in_density, population_of, with_field
from fpejax.numerics.checks import Report
from fpejax.numerics.inputs import real
from fpejax.numerics.optional import import_xarray
from fpejax.numerics.records import describe


class Solution(eqx.Module):
    """A density at each of T output times.

    Attributes:
        ts: the output times.
        density: one density with a leading time axis.
        mass: what has not been absorbed or lost, shape (T,).
        absorbed: the mass that has left by the left and the right wall, shape (T, 2).
        exit_rate: the time derivative of `absorbed`.
    """

    ts: Array
    density: Density
    mass: Array
    absorbed: Array
    exit_rate: Array
    _walls: Array | None  # their positions, shape (T, 2)
    _moments: tuple[Array, Array] | None
    _model: Any
    _report: Report
    _method: str = eqx.field(static=True)
    _sweeping: tuple[bool, ...] = eqx.field(static=True)  # a reflecting wall that moves carries a current of its own

    @property
    def mean(self) -> Array:
        """The mean of the surviving mass, shape (T,)."""
        return self.density.mean if self._moments is None else self._moments[0]

    @property
    def variance(self) -> Array:
        """The variance of the surviving mass, shape (T,)."""
        return self.density.variance if self._moments is None else self._moments[1]

    def pdf(self, x: Array) -> Array:
        """p(x, t), shape (T, *x.shape). It integrates to `mass`."""
        return self.density.pdf(x)

    def logpdf(self, x: Array) -> Array:
        """ln p(x, t); -inf where p is not positive."""
        return self.density.logpdf(x)

    def cdf(self, x: Array) -> Array:
        """The mass below x."""
        return self.density.cdf(x)

    def expect(self, f: Callable[[Array], Array]) -> Array:
        """The average of f(x) over the surviving mass, with a row for each time. See `Density.expect`."""
        return self.density.expect(f)

    def current(self, x: Array) -> Array:
        """The probability current A p - ½ (Q p)′, positive to the right."""
        rows = (self.density, self.ts, self._walls, self.exit_rate)
        return at_points(lambda rows, x: _current(rows, self._model, x, self._sweeping), rows, self.density._points(x))

    @property
    def ok(self) -> Array:
        """Whether the run passed every check."""
        return self._report.ok()

    @property
    def status(self) -> Array:
        """0 if `ok`, or else the gravest `Status` met."""
        return self._report.status()

    @property
    def message(self) -> str:
        """What is wrong and what to change, or "ok". It is text, so read it outside `jit` and `vmap`."""
        return self._report.message()

    def to_xarray(self, x: Array) -> Any:
        """An `xarray.Dataset` over t and x, of one concrete run."""
        if np.ndim(self.ts) != 1:
            raise ValueError("to_xarray takes one run, but this solution is a batch. Use sweep for labelled batches.")
        x = np.atleast_1d(x)
        variables: dict[str, Any] = {
            "pdf": (("t", "x"), self.pdf(real(x, "x", 1))),
            "absorbed": (("t", "wall"), self.absorbed),
            "exit_rate": (("t", "wall"), self.exit_rate),
        }
        variables |= {name: ("t", getattr(self, name)) for name in ("mean", "variance", "mass")}
        return import_xarray().Dataset(
            {name: (axes, np.asarray(values)) for name, (axes, values) in variables.items()},
            coords={"t": np.asarray(self.ts), "x": x, "wall": ["left", "right"]},
            attrs={"method": self._method, "message": self.message},
        )

    def __repr__(self) -> str:
        rows = {name: describe(getattr(self, name)) for name in ("ts", "mean", "variance", "mass")}
        lines = [f"  {name:<9}{text}" for name, text in (rows | {"message": self.message}).items()]
        return "\n".join([f"Solution by {self._method}", *lines])


def _current(rows: tuple[Density, Array, Array, Array], model: Any, x: Array, sweeping: Any) -> Array:
    density, ts, walls, exit_rate = rows
    fields = None if population_of(model) is None else _fields(density, ts, model)
    return _flow(*_with_slope(density, x), ts, walls, exit_rate, fields, model, x, sweeping=sweeping)


@stage
def _fields(density: Density, ts: Array, model: Any) -> Array:
    """A population's m at each time."""
    run = jax.vmap(lambda one, t, model: field_of(in_density(Snapshot(model, t), one)), (0, 0, None))
    for _ in range(ts.ndim - 1):
        run = jax.vmap(run)
    return run(density, ts, model)


@stage
def _with_slope(density: Density, x: Array) -> tuple[Array, Array]:
    return each(lambda one: jax.jvp(jax.vmap(one._pdf), (x,), (jnp.ones_like(x),)), density)


@stage
def _flow(
    p: Array, slope: Array, ts: Array, walls: Array, exit_rate: Array, m: Array, model: Any, x: Array, *, sweeping: Any
) -> Array:
    def at_time(p: Array, slope: Array, t: Array, walls: Array, exit_rate: Array, m: Array, model: Any) -> Array:
        model = model if m is None else with_field(model, m)
        # Outside the support the model need not be defined.
        empty = ((p == 0) & (slope == 0)) | (jnp.isinf(p) & (model.diffusion(x, t) == 0))
        now, y = Snapshot(model, t), jnp.where(empty, frozen(x), x)
        flow = (now.drift(y) - derivative(now.diffusion)(y) / 2) * p - now.diffusion(y) * slope / 2
        flow = jnp.where(empty, 0.0, flow)
        for side, sign in enumerate(() if walls is None else (-1, 1)):
            # A wall that moves is known only to rounding.
            on_wall = jnp.abs(x - walls[side]) < 8 * eps() * jnp.abs(x) + tiny()
            flow = jnp.where(on_wall & (not sweeping[side]), sign * exit_rate[side], flow)
        return flow

    run = jax.vmap(at_time, (0, 0, 0, 0, 0, 0, None))
    for _ in range(ts.ndim - 1):
        run = jax.vmap(run)
    return run(p, slope, ts, walls, exit_rate, m, model)
