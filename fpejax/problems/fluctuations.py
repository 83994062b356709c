"""The stationary state in motion: its rates of relaxation, correlation, spectrum and linear response."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.loops import in_blocks
from fpejax._jax.staging import light_stage, on_device, resized, round_size, stage
from fpejax._jax.tracing import concrete, frozen, is_known, row
from fpejax._jax.types import by_precision
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.numerics.checks import Check, Checked, Report, Status, enforce, guarded, require, stop_at_errors, verify
from fpejax.numerics.inputs import count, real
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.records import all_finite
from fpejax.operators.boundaries import Boundary, Joined, Walls
from fpejax.operators.modes import Dual
from fpejax.operators.ring_modes import RingDual
from fpejax.operators.table import Table, tabulate
from fpejax.planning.steady import mode_mesh
from fpejax.problems.posing import read_fixed_domain, read_lone_model, rules_at
from fpejax.problems.resting import Steady, density_on, steady_grid
from fpejax.stepping import evolution
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.grid import Grid, error_from, extrapolated
from fpejax.stepping.timeline import Timeline

_DOUBTFUL = 2e-3  # an estimated relative error above this is flagged
_MOST_RATES = 64
_SAMPLES = 8  # of the observable in each cell, so that a jump in it is placed well within one
_CURE = "fluctuations needs one; use solve to follow the model in time."


class Fluctuations(Checked):
    """How an observable fluctuates in the stationary state, and how its average answers a weak force.

    `ok` covers the stationary state and the variance. Each method checks its own values, and warns
    of a doubtful one. Under `jit` or `vmap`, where it cannot warn, that value is NaN.
    """

    _grid: Grid
    _tables: list[Table]
    _duals: list[Dual]
    _masses: list[Array]
    _values: list[Array]
    _report: Report

    def rates(self, n: int) -> Array:
        """The n slowest rates of relaxation above zero, in order; doubtful where the spectrum is continuous.

        On a `Ring` they are complex, in conjugate pairs, and have first derivatives only.
        """
        if (n := count(n, "n", 1)) > _MOST_RATES:
            raise ValueError(f"n must be at most {_MOST_RATES}, as the grid resolves no more modes; got {n}.")
        return _answer(*_rates(self._one()._duals, n=n))

    def correlation(self, ts: ArrayLike) -> Array:
        """The covariance at the lags `ts`, to about 1e-4 of the variance."""
        lags, shape = _read(ts, "ts")
        times, places = _sorted(lags)
        bare = Timeline(None, times)  # type: ignore[arg-type]  # the tables stand for the model
        courses = [
            evolution.evolve(bare, self._grid, masses, Adaptive(), self._tables)
            for masses in _halves(self._one()._masses, self._values)[0]
        ]
        return _shaped(_answer(*_covariance(self._masses, self._values, courses, places, lags)), shape)

    def spectrum(self, omega: ArrayLike) -> Array:
        """∫C(t)·exp(-iωt) dt over all t, for the correlation C."""
        omega, shape = _read(omega, "omega")
        return _shaped(_answer(*_transform(self._one()._duals, omega, name="spectrum")), shape)

    def susceptibility(self, omega: ArrayLike) -> Array:
        """χ, such that a small f·exp(iωt) added to the drift moves the average by χ·f·exp(iωt)."""
        omega, shape = _read(omega, "omega")
        return _shaped(_answer(*_transform(self._one()._duals, omega, name="susceptibility")), shape)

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
    """
    model = read_lone_model(model, "fluctuations")
    domain = read_fixed_domain(model, domain, "fluctuations")
    if domain is not None and domain.reset is not None:
        raise ValueError(
            "fluctuations cannot treat a reset. For the response, use solve with a weak Sine and initial=Periodic(...)."
        )
    parts, report = _fluctuations(
        (model, Traced(_position if of is None else of, "of", ("x",)), real(t, "t", 0), domain)
    )
    grid, tables, duals, masses, values = parts
    return Fluctuations(grid, tables, duals, masses, values, report)


def _position(x: Array) -> Array:
    return x


@guarded
def _fluctuations(inputs: tuple[Model, Traced, Array, Domain | None]) -> tuple[Any, list[Check]]:
    model, of, t, domain = inputs
    steady, smooth = steady_grid(now := Snapshot(model, t), domain, _CURE)
    density, checks = density_on(*frozen((steady, now)), _CURE)
    stop_at_errors(checks := [*all_finite(t=t), *rules_at(model, domain, t), *checks, smooth])
    grid, walls, times = _lay(steady, density, Joined() if isinstance(domain, Ring) else Walls(np.zeros(2, bool)), t)
    tables = [tabulate(model, times, mesh.points) for mesh in grid.meshes]
    values = _observed(of, grid)
    duals, masses, more = _at_rest(grid, tables, values, frozen(steady.center), walls)
    return (grid, tables, duals, masses, values), checks + more


@light_stage
def _lay(steady: Steady, density: Any, boundary: Boundary, t: Array) -> tuple[Grid, Array, Array]:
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
    grid: Grid, tables: list[Table], values: list[Array], center: Array | None, walls: Array
) -> tuple[list[Dual], list[Array], list[Check]]:
    kind = RingDual if isinstance(grid.boundary, Joined) else Dual
    (fine, masses), (coarse, rough) = (
        kind.at_rest(mesh, row(table, 0), own, grid.boundary, center, walls)
        for mesh, table, own in zip(grid.meshes, tables, values, strict=True)
    )
    (variance, far), (other, _) = (_summed(dual, dual.beyond * dual.steps) for dual in frozen((fine, coarse)))
    error = safe_divide(error_from(variance - other), variance)
    far_message = (
        "The variance of of(x) is infinite, or rests on a tail beyond the grid, and so do its correlation and "
        "spectrum. Give an `of` that is bounded, or a domain with walls."
    )
    rough_message = "The grid does not resolve of(x): its variance has an error of about {error}. Smooth it."
    checks = [
        require(jnp.isfinite(values[0]).all(), "of(x) must be finite wherever the stationary density has mass."),
        verify(Status.TRUNCATED, far < _DOUBTFUL, far_message),
        verify(Status.UNRESOLVED, (error < _DOUBTFUL) | (far >= _DOUBTFUL), rough_message, error=error),
    ]
    return [fine, coarse], [masses, rough], checks


def _summed(dual: Dual, terms: Array) -> tuple[Array, Array]:
    """A sum over the cells, and the share of it that the outskirts give."""
    sizes = jnp.abs(frozen(terms))
    return terms.sum(), safe_divide(jnp.sum(jnp.where(dual.outskirts, sizes, 0.0)), sizes.sum())


def _read(points: ArrayLike, name: str) -> tuple[Array, tuple[int, ...]]:
    """Times or frequencies as a vector of one of a few sizes, and their shape."""
    array = real(points, name)
    if not array.size:
        raise ValueError(f"{name} must hold at least one number.")
    if (known := concrete(array)) is not None:
        enforce(all_finite(**{name: known}))
    return resized(array.ravel(), round_size(array.size)), array.shape


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    return on_device(resized(values, int(np.prod(shape))).reshape(shape))


def _answer(values: Array, trusted: Array, checks: list[Check]) -> Array:
    """The values with a warning if some are doubtful, or while they are traced, with NaN in place of those."""
    enforce(checks)
    return values if is_known(values) else jnp.where(trusted, values, jnp.nan)


def _doubt(status: Status, holds: Array, template: str, **values: Array) -> Check:
    """A check of many values, which quotes the first that fails."""
    return verify(status, holds.all(), template, **frozen(row(values, jnp.argmin(holds))))


@stage
def _rates(duals: list[Dual], *, n: int) -> tuple[Array, Array, list[Check]]:
    (fine, unsettled, outskirts), (coarse, _, _) = (dual.rates(n) for dual in duals)
    errors = jnp.maximum(error_from(coarse / fine - 1), unsettled)
    discrete, resolved = ~(outskirts > by_precision(3e-3, 2e-2)), errors < _DOUBTFUL
    continuous = (
        "Rate {k} belongs to a mode that runs on beyond the grid: from about {rate} on the spectrum is continuous, "
        "or n is too large. Ask for fewer rates, or give a domain with walls."
    )
    rough = "The grid does not resolve rate {k}: its relative error is about {error}. Ask for fewer rates."
    ranks = jnp.arange(1, n + 1)
    checks = [
        _doubt(Status.TRUNCATED, discrete, continuous, k=ranks, rate=fine.real),
        _doubt(Status.UNRESOLVED, resolved | ~discrete, rough, k=ranks, error=errors),
    ]
    return extrapolated(fine, coarse), discrete & resolved, checks


@stage
def _transform(duals: list[Dual], omega: Array, *, name: str) -> tuple[Array, Array, list[Check]]:
    def on(dual: Dual) -> tuple[Array, Array, Array]:
        def at(omega: Array) -> tuple[Array, Array, Array]:
            response = dual.solver(1j * omega)(dual.steps + 0j)
            terms = 2 * dual.beyond * response.real if name == "spectrum" else dual.pushed * response
            return terms.sum(), _summed(dual, dual.beyond * response)[1], jnp.abs(frozen(terms)).sum()

        return in_blocks(at, omega, 32)

    (fine, far, size), (coarse, _, _) = map(on, duals)
    # What a symmetry makes zero is judged against the terms that cancel.
    errors = safe_divide(error_from(fine - coarse), jnp.abs(fine) + 1e-2 * size)
    contained, resolved = ~(far > _DOUBTFUL), errors < _DOUBTFUL
    cut = f"At omega = {{omega}} the {name} is infinite, or rests on a tail beyond the grid. Give a domain with walls."
    rough = (
        f"The grid does not resolve the {name} at omega = {{omega}}: its relative error is about {{error}}. "
        "Use lower frequencies, or a smoother `of`."
    )
    checks = [
        _doubt(Status.TRUNCATED, contained, cut, omega=omega),
        _doubt(Status.UNRESOLVED, resolved | ~contained, rough, omega=omega, error=errors),
    ]
    return extrapolated(fine, coarse), contained & resolved, checks


@light_stage
def _sorted(lags: Array) -> tuple[Array, Array]:
    """The times of a run through all the lags, and the row of each lag."""
    lags = xp.abs(lags)
    order = xp.argsort(frozen(lags), stable=True)
    return xp.append(0.0, lags[order]), 1 + xp.argsort(order)


@stage
def _halves(masses: list[Array], values: list[Array]) -> tuple[list[list[Array]], list[Array]]:
    """Two positive starts on each mesh whose difference is mass·(g - ⟨g⟩), and the total that each was divided by."""
    starts, totals = [], []
    for own, g in zip(masses, values, strict=True):
        g = g - jnp.sum(own * g)
        size = safe_sqrt(g**2 + jnp.sum(own * jnp.abs(g)) ** 2)
        size = jnp.where(size > 0, size, 1.0)
        totals.append(jnp.sum(own * size) / 2)
        starts.append([own * (size + sign * g) / (2 * totals[-1]) for sign in (1, -1)])
    return [list(pair) for pair in zip(*starts, strict=True)], totals


@stage
def _covariance(
    masses: list[Array], values: list[Array], courses: list[evolution.Course], places: Array, lags: Array
) -> tuple[Array, Array, list[Check]]:
    fine, coarse = (
        total * ((up.masses - down.masses) @ (g - jnp.sum(own * g)))
        for total, own, g, up, down in zip(
            _halves(masses, values)[1], masses, values, *(c[:2] for c in courses), strict=True
        )
    )
    errors = safe_divide(error_from(fine - coarse), fine[0])[places]
    message = "The grid does not resolve the correlation at the lag {t}: its error is about {error} of the variance."
    stepping = [check for course in courses for check in course.checks]
    trusted = (errors < _DOUBTFUL) & jnp.stack([check.holds for check in stepping]).all()
    return (
        fine[places],
        trusted,
        [*stepping, _doubt(Status.UNRESOLVED, errors < _DOUBTFUL, message, t=lags, error=errors)],
    )
