"""What `solve` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, is_known
from fpejax._jax.types import eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.densities.rows import at_points, by_rows, each
from fpejax.methods import dissipation, ring_current
from fpejax.methods.base import Method
from fpejax.models.base import Model, Snapshot, derivative
from fpejax.models.domains import Domain
from fpejax.models.events import refuse_terms
from fpejax.models.mean_field import field_of, in_density, population_of, with_field
from fpejax.models.periodic import Periodic
from fpejax.numerics.checks import Check, Checked, Report, Status, enforce, verify
from fpejax.numerics.inputs import real
from fpejax.numerics.optional import import_xarray
from fpejax.numerics.records import describe
from fpejax.signals import Signal

Series: TypeAlias = Float[Array, " times"]
ByWall: TypeAlias = Float[Array, "times 2"]

_WALL_ROUNDING = 8  # units in the last place, to which the position of a moving wall is known


class Trial(NamedTuple):
    """What else it takes to repeat, at other times, a run in which each path ends at a wall."""

    initial: Density | Point | Periodic | Traced | None
    method: Method


class Solution(Checked):
    """A density at each of T output times.

    Attributes:
        ts: the output times.
        density: one density with a leading time axis.
        mass: what has not been absorbed, killed or lost, and does not wait for a reset, shape (T,).
        absorbed: the mass that has left by the left and the right wall, shape (T, 2).
        exit_rate: the time derivative of `absorbed`.
        accumulated: ∫∫ f·p dx dt since the start, for the `accumulate` of `solve`, shape (T,); or None.
    """

    ts: Series
    density: Density
    mass: Series
    absorbed: ByWall
    exit_rate: ByWall
    accumulated: Series | None
    _killed: Series | None
    _waiting: Series | None
    _walls: ByWall | None  # their positions
    _moments: tuple[Series, Series] | None
    _model: Model
    _domain: Domain | None
    _trial: Trial | None
    _report: Report
    _method: str = eqx.field(static=True)

    @property
    def killed(self) -> Series:
        """The mass that `Killed` has removed so far, shape (T,)."""
        return jnp.zeros_like(self.mass) if self._killed is None else self._killed

    @property
    def waiting(self) -> Series:
        """The mass that has been absorbed and waits out the `refractory` time, shape (T,)."""
        return jnp.zeros_like(self.mass) if self._waiting is None else self._waiting

    @property
    def mean(self) -> Series:
        """The mean of the surviving mass, shape (T,)."""
        return self.density.mean if self._moments is None else self._moments[0]

    @property
    def variance(self) -> Series:
        """The variance of the surviving mass, shape (T,)."""
        return self.density.variance if self._moments is None else self._moments[1]

    def pdf(self, x: ArrayLike) -> Float[Array, "times ..."]:
        """p(x, t), shape (T, *x.shape). It integrates to `mass`."""
        return self.density.pdf(x)

    def logpdf(self, x: ArrayLike) -> Float[Array, "times ..."]:
        """ln p(x, t); -inf where p is not positive."""
        return self.density.logpdf(x)

    def cdf(self, x: ArrayLike) -> Float[Array, "times ..."]:
        """The mass below x."""
        return self.density.cdf(x)

    def expect(self, f: Callable[[Array], Array]) -> Float[Array, "times ..."]:
        """The average of f(x) over the surviving mass, with a row for each time. See `Density.expect`."""
        return self.density.expect(f)

    def current(self, x: ArrayLike) -> Float[Array, "times ..."]:
        """The probability current A p - ½ (Q p)′, positive to the right."""
        rows, sweeping = (self.density, self.ts, self._walls, self.exit_rate), _sweeping(self._domain)
        return at_points(lambda rows, x: _current(rows, self._model, x, sweeping), rows, self.density._points(x))

    @property
    def entropy_production(self) -> Series:
        """∫2J²/(Qp) dx, shape (T,): the rate at which the system and its bath together gain entropy.

        It is infinite at a `Point`, and while a wall absorbs. A doubtful value gives an `AccuracyWarning`,
        or is NaN under `jit` and `vmap`. `FiniteVolume` and plans give it.
        """
        return self._rate("entropy_production")

    @property
    def information_rate(self) -> Series:
        """∫(∂ₜp)²/p dx, shape (T,): the Fisher information about t, whose root is the speed of the density.

        It is infinite at a `Point`, and while a wall that moves absorbs. It is checked as `entropy_production` is.
        """
        if self._domain is not None and self._domain.reset is not None:
            raise ValueError("information_rate cannot treat a reset. Use fisher, with the last time as a parameter.")
        return self._rate("information_rate")

    def _rate(self, name: str) -> Series:
        refuse_terms(name, self._model, self._domain, "It rests on a current that keeps the mass between the walls.")
        if not dissipation.is_on_chain(self.density):
            raise ValueError(f"{self._method} cannot give the {name}. Use FiniteVolume(), or a plan.")

        def of_rows(rows: tuple[Density, Series, ByWall]) -> dissipation.Rate:
            density, ts, _ = rows
            fields = None if population_of(self._model) is None else _fields(density, ts, self._model)
            return dissipation.rate(*rows, fields, self._model, self._domain, name=name)

        values, trusted = by_rows(of_rows, (self.density, self.ts, self.exit_rate))
        enforce([_is_resolved(trusted, frozen(self.ts), name=name)])
        return values if is_known(values) else jnp.where(trusted, values, jnp.nan)

    def to_xarray(self, x: ArrayLike) -> Any:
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
        optional = {"accumulated": self.accumulated, "killed": self._killed, "waiting": self._waiting}
        variables |= {name: ("t", values) for name, values in optional.items() if values is not None}
        return import_xarray().Dataset(
            {name: (axes, np.asarray(values)) for name, (axes, values) in variables.items()},
            coords={"t": np.asarray(self.ts), "x": x, "wall": ["left", "right"]},
            attrs={"method": self._method, "message": self.message},
        )

    def __repr__(self) -> str:
        rows = {name: describe(getattr(self, name)) for name in ("ts", "mean", "variance", "mass")}
        lines = [f"  {name:<9}{text}" for name, text in (rows | {"message": self.message}).items()]
        return "\n".join([f"Solution by {self._method}", *lines])


@light_stage
def _is_resolved(trusted: Bool[Array, " times"], ts: Series, *, name: str) -> Check:
    message = (
        f"The grid does not resolve the {name} at t = {{t}}. It may be infinite there, as at a start that jumps or "
        "does not suit the walls. If not, use more cells."
    )
    return verify(Status.UNRESOLVED, trusted.all(), message, t=ts.ravel()[trusted.argmin()])


def _sweeping(domain: Domain | None) -> tuple[bool, ...]:
    """Whether each wall both moves and reflects, and so carries a current of its own."""
    walls = zip((domain.lo, domain.hi), domain.absorbing, strict=True) if domain else [(None, False)] * 2
    return tuple(isinstance(wall, Signal) and not absorbs for wall, absorbs in walls)


def _current(
    rows: tuple[Density, Series, ByWall | None, ByWall], model: Model, x: Array, sweeping: tuple[bool, ...]
) -> Array:
    density, ts, walls, exit_rate = rows
    fields = None if population_of(model) is None else _fields(density, ts, model)
    flow = _flow(*_with_slope(density, x), ts, walls, exit_rate, fields, model, x, sweeping=sweeping)
    return ring_current.at_rest(flow, density, ts, fields, model, x)


@stage
def _fields(density: Density, ts: Array, model: Model) -> Array:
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
    p: Array,
    slope: Array,
    ts: Series,
    walls: ByWall | None,
    exit_rate: ByWall,
    m: Array | None,
    model: Model,
    x: Array,
    *,
    sweeping: tuple[bool, ...],
) -> Array:
    def at_time(
        p: Array, slope: Array, t: Array, walls: Array | None, exit_rate: Array, m: Array | None, model: Model
    ) -> Array:
        model = model if m is None else with_field(model, m)
        # Outside the support the model need not be defined.
        empty = ((p == 0) & (slope == 0)) | (jnp.isinf(p) & (model.diffusion(x, t) == 0))
        now, y = Snapshot(model, t), jnp.where(empty, frozen(x), x)
        flow = (now.drift(y) - derivative(now.diffusion)(y) / 2) * p - now.diffusion(y) * slope / 2
        flow = jnp.where(empty, 0.0, flow)
        if walls is None:
            return flow
        for side, sign in enumerate((-1, 1)):
            on_wall = jnp.abs(x - walls[side]) < _WALL_ROUNDING * eps() * jnp.abs(x) + tiny()
            flow = jnp.where(on_wall & (not sweeping[side]), sign * exit_rate[side], flow)
        return flow

    run = jax.vmap(at_time, (0, 0, 0, 0, 0, 0, None))
    for _ in range(ts.ndim - 1):
        run = jax.vmap(run)
    return run(p, slope, ts, walls, exit_rate, m, model)
