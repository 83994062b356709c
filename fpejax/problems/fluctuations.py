"""The stationary state in motion: its rates of relaxation, correlation, spectrum and linear response."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, on_device, resized, round_size, stage
from fpejax._jax.tracing import concrete, frozen, is_known, row
from fpejax._jax.types import Flags, Scalar
from fpejax.densities.table import TableDensity
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import (
    Check,
    Checked,
    Report,
    Status,
    enforce,
    guarded,
    limit_bytes,
    require,
    stop_at_errors,
    verify,
)
from fpejax.numerics.inputs import Numbers, count, real
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.records import all_finite
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary, Joined, Walls
from fpejax.operators.dense_modes import DenseDual
from fpejax.operators.modes import Dual
from fpejax.operators.ring_modes import RingDual
from fpejax.operators.table import Table, tabulate
from fpejax.planning.interfaces import following
from fpejax.planning.lingering import lingering_grid, seed_of
from fpejax.planning.plans import Coverage
from fpejax.planning.steady import mode_mesh
from fpejax.problems.lingering import resting_with_jumps
from fpejax.problems.posing import read_fixed_domain, read_lone_model, rules_at
from fpejax.problems.responses import DOUBTFUL, covariance, lag_times, positive_parts, slowest_rates, summed, transform
from fpejax.problems.resting import Steady, density_on, refuse_draining, steady_grid
from fpejax.signals import held_at
from fpejax.stepping import evolution
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.grid import Grid, error_from
from fpejax.stepping.timeline import Timeline

_MOST_RATES = 64  # the grid resolves no more modes
_SAMPLES = 8  # of the observable in each cell, so that a jump in it is placed well within one
_COPIES = 4  # of the masses at each lag of a correlation: two runs, each as it is saved and as it is returned
_CELLS_FOR_JUMPS = 600  # each frequency costs their cube
_CURE = "fluctuations needs one; use solve to follow the model in time."


class Fluctuations(Checked):
    """How an observable fluctuates in the stationary state, and how its average answers a weak force.

    `ok` covers the stationary state and the variance. Each method checks its own values, and warns
    of a doubtful one. Under `jit` or `vmap`, where it cannot warn, that value is NaN.
    """

    _grid: Grid
    _tables: list[Table]
    _duals: list[Dual]
    _masses: list[Masses]
    _values: list[Masses]
    _report: Report

    def rates(self, n: int) -> Array:
        """The n slowest rates of relaxation above zero, in order; doubtful where the spectrum is continuous.

        On a `Ring` they are complex, in conjugate pairs, and have first derivatives only.
        """
        if (n := count(n, "n", 1)) > _MOST_RATES:
            raise ValueError(f"n must be at most {_MOST_RATES}, as the grid resolves no more modes; got {n}.")
        if self._tables[0].leaving:
            raise ValueError("rates cannot treat Jumps. Read the slowest rate from the decay of `correlation`.")
        return _answer(*slowest_rates(self._one()._duals, n=n))

    def correlation(self, ts: Numbers) -> Array:
        """The covariance at the lags `ts`, to about 1e-4 of the variance."""
        lags, shape = _read(ts, "ts")
        size = _COPIES * lags.size * sum(masses.nbytes for masses in self._one()._masses)
        limit_bytes(size, f"The correlation at {np.prod(shape, dtype=int):,} lags", "Ask for fewer lags at once")
        times, places = lag_times(lags)
        bare = Timeline(None, times)  # type: ignore[arg-type]  # the tables stand for the model
        courses = [
            evolution.evolve(bare, self._grid, masses, Adaptive(), self._tables)
            for masses in positive_parts(self._masses, self._values)[0]
        ]
        return _shaped(_answer(*covariance(self._masses, self._values, courses, places, lags)), shape)

    def spectrum(self, omega: Numbers) -> Array:
        """∫C(t)·exp(-iωt) dt over all t, for the correlation C."""
        omega, shape = _read(omega, "omega")
        return _shaped(_answer(*transform(self._one()._duals, omega, name="spectrum")), shape)

    def susceptibility(self, omega: Numbers) -> Array:
        """χ, such that a small f·exp(iωt) added to the drift moves the average by χ·f·exp(iωt)."""
        omega, shape = _read(omega, "omega")
        return _shaped(_answer(*transform(self._one()._duals, omega, name="susceptibility")), shape)

    def __repr__(self) -> str:
        return f"Fluctuations(message={self.message!r})"

    def _one(self) -> "Fluctuations":
        if self._masses[0].ndim > 1:
            raise ValueError("These Fluctuations are a batch. Call the method inside the function that is batched.")
        return self


def fluctuations(
    model: Model, *, of: Callable[[Array], ArrayLike] | None = None, t: ArrayLike = 0.0, domain: Domain | None = None
) -> Fluctuations:
    """Describe `of(x)`, by default x, in the stationary state of the model with its signals held at time t.

    On a `Ring`, x lies between `lo` and `hi`, so give an `of` that is periodic. A `MeanField` and a
    domain with a `reset` are refused: drive them with a weak `Sine`, from `Periodic`.
    With `Jumps` there are no `rates`.
    """
    model = read_lone_model(model, "fluctuations")
    domain = read_fixed_domain(model, domain, "fluctuations")
    if domain is not None and domain.reset is not None:
        raise ValueError(
            "fluctuations cannot treat a reset. For the response, use solve with a weak Sine and initial=Periodic(...)."
        )
    refuse_draining(model, domain or model._support(), _CURE)
    observable = Traced(_position if of is None else of, "of", ("x",))
    (grid, tables, duals, masses, values), report = _fluctuations((model, observable, real(t, "t", 0), domain))
    return Fluctuations(grid, tables, duals, masses, values, report)


def _position(x: Array) -> Array:
    return x


@guarded
def _fluctuations(inputs: tuple[Model, Traced, Scalar, Domain | None]) -> tuple[Any, list[Check]]:
    model, of, t, domain = inputs
    if model._terms:
        return _with_jumps(model, of, t, domain)
    now = Snapshot(model, t)
    steady, smooth = steady_grid(now, domain, _CURE)
    density, checks = density_on(*frozen((steady, now)), _CURE)
    checks = [*all_finite(t=t), *rules_at(model, domain, t), *checks, smooth]
    stop_at_errors(checks)
    boundary = Joined() if isinstance(domain, Ring) else Walls(constant(np.zeros(2, bool)))
    grid, walls, times = _lay(steady, density, boundary, t)
    grid = Grid(following(grid.fine, model, t), following(grid.coarse, model, t), boundary)
    tables = [tabulate(model, times, mesh.points) for mesh in grid.meshes]
    values = _observed(of, grid)
    duals, masses, more = _at_rest(grid, tables, values, frozen(steady.center), walls)
    return (grid, tables, duals, masses, values), checks + more


def _with_jumps(model: Model, of: Traced, t: Scalar, domain: Domain | None) -> tuple[Any, list[Check]]:
    stop_at_errors(rules := [*all_finite(t=t), *rules_at(model, domain, t)])
    checks = resting_with_jumps(*frozen((Snapshot(model, t), domain)), _CURE)[1]
    stop_at_errors(checks)
    model, where = held_at(model, t), domain or model._support()
    problem, grid, coverage, laid = lingering_grid(model, seed_of(model, where), where, _CELLS_FOR_JUMPS, settles=True)
    tables = [tabulate(model, problem.ts[:1], mesh.points) for mesh in grid.meshes]
    values = _observed(of, grid)
    duals, masses, more = _at_rest_with_jumps(grid, tables, values, coverage, frozen(problem.ts))
    return (grid, tables, duals, masses, values), [*rules, *checks, *laid, *more]


@light_stage
def _lay(steady: Steady, density: TableDensity, boundary: Boundary, t: Scalar) -> tuple[Grid, Flags, Float[Array, "1"]]:
    """The meshes, which move with their ends in a derivative; which ends are ordinary walls; and t as an array."""
    old, support = frozen(steady.meshes[0]), steady.support
    level = xp.zeros_like(old.nodes) if steady.center is None else density.at_nodes() + xp.log(old.spacing)
    mesh, kept = mode_mesh(old, xp.where(xp.isnan(level), -np.inf, level))
    finite = kept & xp.isfinite(xp.stack([support.lo, support.hi]))
    ends = xp.where(finite, xp.stack([support.first, support.last]), 0.0)
    grid = Grid(mesh.halved().following(ends), mesh.following(ends), boundary)
    return grid, finite & (mesh.gaps == 0), t[None]


@stage
def _observed(of: Traced, grid: Grid) -> list[Array]:
    """The average of the observable over the stretch that each node stands for."""

    def averages(mesh: Mesh) -> Array:
        x = mesh.position(jnp.arange(mesh.cells), (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES)

        def gathered(samples: Array) -> Array:
            halves = (samples * mesh.lengths).reshape(2, _SAMPLES // 2, -1).sum(axis=1)
            return jnp.add(*grid.boundary.beside(halves[1], halves[0]))

        return gathered(of(x)) / gathered(jnp.ones_like(x))

    return [averages(mesh) for mesh in grid.meshes]


@stage
def _at_rest(
    grid: Grid, tables: list[Table], values: list[Masses], center: Scalar | None, walls: Flags
) -> tuple[list[Dual], list[Array], list[Check]]:
    kind = RingDual if isinstance(grid.boundary, Joined) else Dual
    (fine, masses), (coarse, rough) = (
        kind.at_rest(mesh, row(table, 0), own, grid.boundary, center, walls)
        for mesh, table, own in zip(grid.meshes, tables, values, strict=True)
    )
    return [fine, coarse], [masses, rough], _variance_checks(fine, coarse, values[0])


@stage
def _at_rest_with_jumps(
    grid: Grid, tables: list[Table], values: list[Masses], coverage: Coverage, ts: Float[Array, "3"]
) -> tuple[list[Dual], list[Array], list[Check]]:
    walls = coverage.reached & jnp.isfinite(coverage.ends) & ~coverage.singular
    (fine, masses), (coarse, rough) = (
        DenseDual.with_jumps(mesh, row(table, 0), own, grid.boundary, 1 / ts[1], walls)
        for mesh, table, own in zip(grid.meshes, tables, values, strict=True)
    )
    return [fine, coarse], [masses, rough], _variance_checks(fine, coarse, values[0])


def _variance_checks(fine: Dual, coarse: Dual, values: Masses) -> list[Check]:
    (variance, far), (other, _) = (summed(dual, dual.beyond * dual.steps) for dual in frozen((fine, coarse)))
    error = safe_divide(error_from(variance - other), variance)
    far_message = (
        "The variance of of(x) is infinite, or rests on a tail beyond the grid, and so do its correlation and "
        "spectrum. Give an `of` that is bounded, or a domain with walls."
    )
    rough_message = "The grid does not resolve of(x): its variance has an error of about {error}. Smooth it."
    return [
        require(jnp.isfinite(values).all(), "of(x) must be finite wherever the stationary density has mass."),
        verify(Status.TRUNCATED, far < DOUBTFUL, far_message),
        verify(Status.UNRESOLVED, (error < DOUBTFUL) | (far >= DOUBTFUL), rough_message, error=error),
    ]


def _read(points: Numbers, name: str) -> tuple[Array, tuple[int, ...]]:
    """Times or frequencies as a vector of one of a few sizes, and their shape."""
    array = real(points, name)
    if not array.size:
        raise ValueError(f"{name} must hold at least one number.")
    if (known := concrete(array)) is not None:
        enforce(all_finite(**{name: constant(known)}))
    return resized(array.ravel(), round_size(array.size)), array.shape


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    return on_device(resized(values, int(np.prod(shape))).reshape(shape))


def _answer(values: Array, trusted: Array, checks: list[Check]) -> Array:
    """The values with a warning if some are doubtful, or while they are traced, with NaN in place of those."""
    enforce(checks)
    return values if is_known(values) else jnp.where(trusted, values, jnp.nan)
