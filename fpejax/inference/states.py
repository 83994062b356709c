"""Where the hidden path of a noisy record was, and where it will be."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.listening import pass_on, unheard
from fpejax._jax.staging import on_device, stage
from fpejax._jax.tracing import frozen, is_known, row
from fpejax._jax.types import Pair, Scalar, precision
from fpejax.densities.base import Density
from fpejax.densities.grid import GridDensity
from fpejax.densities.point import FromPoint, Point
from fpejax.densities.tails import Tails
from fpejax.inference.data import Trajectory
from fpejax.inference.doubts import complain
from fpejax.inference.filtering.ladder import as_in_data, fault_checks, finest_level, levels, naming, unless_invalid
from fpejax.inference.filtering.recursion import Faults
from fpejax.inference.filtering.scouting import prepare
from fpejax.inference.filtering.setting import COARSEST, Aim, Ladder
from fpejax.inference.filtering.smoothing import Course, drawn_paths, masses_at_rows
from fpejax.inference.filtering.ticks import PerRow, RowFlags, Rows
from fpejax.inference.likelihood import read_record
from fpejax.inference.observed import Observed
from fpejax.methods.base import Method
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Check, Checked, Report, Status, limit_bytes
from fpejax.numerics.inputs import count, random_key
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.records import describe
from fpejax.operators.boundaries import Boundary
from fpejax.operators.cells import volumes
from fpejax.operators.chain import discretise
from fpejax.operators.ends import holding
from fpejax.operators.table import Table, tabulate
from fpejax.stepping.grid import error_from

_TOLERANCE = 3e-3  # the estimated L1 error of the worst density at which the meshes stop. The true one is about a fifth
_DOUBTFUL = 2e-2  # the same on the finest mesh
_TABLES = 8  # of masses at every tick, that are held at once


class States(Checked):
    """What `smooth` returns. The densities have the shape of the data's values, rows of NaN included.

    Attributes:
        times: of those rows.
        filtered: the density of x at each time, given the values up to and including that time's.
        smoothed: the same given all the values. After the last of them, both are the forecast.
    """

    times: Float[Array, "*paths rows"]
    filtered: Density
    smoothed: Density
    _values: Float[Array, "*paths rows"] | None  # if they are measurements of x
    _course: Course
    _report: Report

    def sample(self, key: Array, n: int) -> Float[Array, "n *paths rows"]:
        """So many whole paths at `times`, each drawn given all the data."""
        n, masses = count(n, "n", 1), self._course.masses
        size = n * len(masses) * sum(masses.shape[1:]) * precision().bits / 8
        limit_bytes(_TABLES * size, f"{n} paths", "Draw fewer at once")
        return _paths(self, random_key(key), n=n)

    def __repr__(self) -> str:
        return f"States(times={describe(self.times)}, message={self.message!r})"


@stage
def _paths(states: States, key: Array, *, n: int) -> Float[Array, "n *paths rows"]:
    paths = jax.vmap(as_in_data, (0, None))(drawn_paths(states._course, key, count=n), states.times)
    atom, x0 = states.smoothed._split_point()[1:] if isinstance(states.smoothed, FromPoint) else (False, 0.0)
    return jnp.where(atom, x0, paths)


class _Level(NamedTuple):
    course: Course
    faults: Faults
    at_edges: Pair
    powers: Pair
    values: tuple[Float[Array, "paths rows nodes"], ...]  # of the filtered and of the smoothed densities


def smooth(model: Observed, data: Trajectory, method: Method | None = None, *, domain: Domain | None = None) -> States:
    """The density of the hidden state at each time of `data`.

    A value of NaN asks for the state at its time, so rows of NaN after the last value give a forecast.
    A path that can be absorbed or killed is taken to survive until the last time. The other arguments,
    the errors and the warnings are those of `log_likelihood`.
    """
    if not isinstance(model, Observed):
        raise ValueError(
            f"smooth needs an Observed(model, noise), since without noise the values are the states; got {model!r}."
        )
    with unheard():
        model, data, method, domain, rules = read_record(model, data, method, domain, "smooth")
        ladder, start = prepare(model.model, model._sensor, model.initial, data, domain, finest_level(method))
        x0 = model.initial.x0 if isinstance(model.initial, Point) else None
        level, errors = _refined(ladder, from_point=x0 is not None)
        faults = fault_checks(ladder, data, level.faults, level.at_edges)
        reports = rules, start, Report([*faults, _accuracy(errors, frozen(data._values))])
        times, filtered, smoothed = _densities(level, ladder.setting.rows, data._values, x0)
        densities, course = unless_invalid(((filtered, smoothed), level.course), reports)
        values = data._values if model._sensor.reads_state else None
        states = States(times, *densities, values, course, Report.joined(reports))
    pass_on(*reports)
    complain(*reports)
    return on_device(states)


def _refined(ladder: Ladder, from_point: bool) -> tuple[_Level, PerRow]:
    """The first level that agrees with the one before it, and its estimated errors."""
    first, *rest = levels(ladder)
    fine = _solved(frozen(ladder), first)
    for level in rest:
        coarse, fine = fine, _solved(ladder, level)
        errors = _errors(*frozen((fine.values, coarse.values, coarse.course.mesh, ladder.setting.rows)), from_point)
        if (
            is_known(errors)
            and not np.any(np.asarray(errors) >= _TOLERANCE)
            and not np.any(np.asarray(fine.faults.hasty))
        ):
            break
    return fine, errors


def _solved(ladder: Ladder, level: int) -> _Level:
    size = math.prod(ladder.schedule.ticks.seen.shape) * (COARSEST << level) * precision().bits / 8
    limit_bytes(_TABLES * size, "The states of this record", "Smooth it in parts")
    mesh, boundary = ladder.mesh(level)[0], ladder.layout.boundary
    course, passage = Course.of(mesh, boundary, ladder.filter(level, Aim.DENSITIES))
    table = tabulate(ladder.setting.timeline.model, ladder.setting.rows.times[0, :1], mesh.points)
    powers, values = _at_nodes(mesh, boundary, table, masses_at_rows(course))
    return _Level(course, passage.faults, frozen(passage.at_edges) * (1 << level), powers, values)


@stage
def _at_nodes(
    mesh: Mesh, boundary: Boundary, table: Table, masses: tuple[Array, ...]
) -> tuple[Pair, tuple[Array, ...]]:
    """The powers at the singular ends, and the densities that the masses stand for."""
    powers = holding(discretise(mesh, row(table, 0), boundary).powers)
    return powers, tuple(boundary.at_nodes(one / boundary.gathered(volumes(mesh, powers))) for one in masses)


@stage
def _errors(fine: tuple[Array, ...], coarse: tuple[Array, ...], mesh: Mesh, rows: Rows, from_point: bool) -> PerRow:
    errors = [error_from(one[..., ::2] - other) @ mesh.volumes() for one, other in zip(fine, coarse, strict=True)]
    return jnp.where(from_point & _at_first_time(rows), 0.0, jnp.maximum(*errors))


def _at_first_time(rows: Rows) -> RowFlags:
    return jnp.cumsum(rows.waits > 0, axis=1) == 0


@stage
def _accuracy(errors: PerRow, values: Array) -> Check:
    errors = errors[:, : values.shape[-1]]
    cause = (
        "and the grid does not resolve the state there: its density may be off by {error} or more in L1. Use "
        "FiniteVolume with more cells. A forecast far ahead thins the grid, and a very narrow start is better a Point."
    )
    worst = ~(errors.max() < _DOUBTFUL) & ~(errors < errors.max())
    return naming(Status.UNRESOLVED, worst, values, cause, error=errors.max())


@stage
def _densities(level: _Level, rows: Rows, like: Array, x0: Scalar | None) -> tuple[Array, Density, Density]:
    mesh, boundary = level.course.mesh, level.course.boundary
    periodic = boundary.period(mesh.nodes) is not None

    def each(part: Array) -> Array:
        return jnp.broadcast_to(part, (*like.shape, *part.shape))

    def density(values: Array) -> Density:
        gaps = jnp.where(boundary.absorbing, 0.0, mesh.gaps)
        tails = None if periodic else Tails(each(mesh.nodes[ENDS]), each(gaps), each(level.powers))
        mass, open_ends = each(jnp.ones(())), each(jnp.zeros(2, bool))
        values = as_in_data(values, like)
        spread = GridDensity(each(mesh.nodes), values, mass, open_ends, True, periodic, each(mesh.spacing), tails)
        return spread if x0 is None else FromPoint(spread, each(x0), as_in_data(_at_first_time(rows), like))

    return as_in_data(rows.times, like), density(level.values[0]), density(level.values[1])
