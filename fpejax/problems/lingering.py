"""The stationary density and the first passage of a model that is killed or jumps, from a few very long Euler steps.

    mₙ = (1 - hL)⁻ⁿ m₀

If the mass stays, that is the stationary density. If not, ⟨Tⁿ⟩/(n!·hⁿ) of it is left, for the lifetime T.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flags, Scalar, by_precision, eps
from fpejax.densities.base import Density
from fpejax.methods.chain_method import conclude
from fpejax.methods.estimates import DOUBTFUL, Advice
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.rates import rate_checks
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Interval
from fpejax.models.events import has_dense_jumps
from fpejax.models.walled import Walled, within
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.assembly import operator_of
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.table import Table, tabulate
from fpejax.planning.lingering import lingering_grid, seed_of
from fpejax.planning.plans import Coverage
from fpejax.signals import held_at
from fpejax.stepping.books import Books
from fpejax.stepping.grid import Grid, correction, error_from
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import initial_masses, with_queue
from fpejax.stepping.timeline import Timeline

_STEPS = 3
_LIFETIMES = 1e8, 1e4  # in a step, in float64 and float32
_CELLS_FOR_JUMPS = 1500  # more than a run has, as their matrix is factorised only once
_MOVING = 1e-4, 1e-2  # in float64 and float32: a density that the last step changes by more is not at rest
_ENDLESS = 0.1  # a moment is, if the next one is more than this share of h times as large
_FAR = 100  # times the first spread, from where paths that have not ended are taken never to come back
_LEAST_CHANCE = 1e-9  # the relative error of a smaller one is not judged
_DOUBTFUL = DOUBTFUL, 10 * DOUBTFUL  # an estimated relative error, in float64 and float32

_ADVICE = Advice(
    "The search for the stationary density",
    "Use solve with FiniteVolume and more cells, for a long time.",
    "Give a domain with walls.",
    "Or give walls.",
)


def resting_with_jumps(now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
    """The stationary density and its checks. `cure` ends the message if there is none."""
    where, model = domain or now.model._support(), now.model
    model = held_at(model if isinstance(model, Walled) or where.reset is None else _reset(model, where), now.t)
    _, grid, coverage, books, checks = _lingered(model, seed_of(model, where), where, settles=True)
    run = conclude(grid, *_last(books), coverage, np.ones(1), np.False_, advice=_ADVICE)
    exists = _is_at_rest(*frozen((books[0], coverage)), cure=cure)
    return row(run.density, 0), [*checks, exists, *(_timeless(check) for check in run.checks)]


def passage_with_events(model: Model, x0: Scalar, domain: Interval) -> tuple[tuple[Scalar, ...], list[Check]]:
    """The mean and the variance of the time until a path ends, the chance of each wall, and their checks."""
    bare = Interval(domain.lo, domain.hi, domain.pores[0] or domain.left, domain.pores[1] or domain.right)
    problem, grid, coverage, books, checks = _lingered(within(model, bare), x0, bare, settles=False)
    table = tabulate(*frozen((model, problem.ts[:1], grid.fine.nodes)))
    values, more = _moments(*books, grid, coverage, problem.ts, frozen(x0), table, constant(np.array(domain.exits)))
    return values, [*checks, *more]


@stage
def _reset(model: Model, domain: Interval) -> Walled:
    return Walled(model, domain, jnp.asarray([domain.lo, domain.hi]))


def _lingered(
    model: Model, x0: Scalar, domain: Domain, settles: bool
) -> tuple[Problem, Grid, Coverage, list[Books], list[Check]]:
    """The books on both meshes, with a row for each step."""
    cells = _CELLS_FOR_JUMPS if has_dense_jumps(model) else FiniteVolume().cells
    problem, grid, coverage, checks = lingering_grid(model, x0, domain, cells, settles)
    starts = initial_masses(problem.initial, grid)
    if domain.refractory is not None:
        starts = with_queue(starts, np.zeros(1), grid)
    tables = [tabulate(model, problem.ts[:1], mesh.points) for mesh in grid.meshes]
    trial = _long_steps(*frozen((grid.coarse, tables[1], grid.boundary, starts[1], problem.ts)))
    ts = _long_enough(problem.ts, trial, frozen(tables[1]), settles=settles)
    problem = dataclasses.replace(problem, timeline=Timeline(model, ts))
    fine = _long_steps(grid.fine, tables[0], grid.boundary, starts[0], problem.ts)
    coarse = _long_steps(*frozen((grid.coarse, tables[1], grid.boundary, starts[1], problem.ts)))
    rules = rate_checks(*frozen((problem.timeline, grid.fine, fine.masses[:1])))
    return problem, grid, coverage, [fine, coarse], [*checks, *rules]


@stage
def _long_steps(mesh: Mesh, table: Table, boundary: Boundary, start: Masses, ts: Float[Array, "3"]) -> Books:
    operator, h = operator_of(mesh, row(table, 0), boundary), ts[-1]
    solve = operator.implicit(h)

    def step(books: Books, _: None) -> tuple[Books, Books]:
        return (books.after(solve(h, books.masses)),) * 2

    return lax.scan(step, Books.opened(operator.collect(h, start)), length=_STEPS)[1]


@light_stage
def _long_enough(ts: Float[Array, "3"], trial: Books, table: Table, *, settles: bool) -> Float[Array, "3"]:
    """The times with a step that suits the slowest decay. A derivative in a small rate would lose digits to more."""
    if settles:  # a rate that is zero everywhere has set no scale of time
        idle = (xp.stack(table.rates) == 0).all()
        slowest = xp.where(idle, xp.abs(trial.masses[1] - trial.masses[0]).sum() + eps(), 1.0)
    else:
        slowest = xp.exp(xp.diff(trial.log_survival, prepend=0.0).max())
    share = by_precision(*_LIFETIMES) * slowest
    return ts.at[-1].set(ts[-1] * xp.where((share > 0) & (share < 1), share, 1.0))


@light_stage
def _last(books: list[Books]) -> list[Books]:
    """With nothing absorbed so far, which at rest has no meaning."""
    return [row(one._replace(absorbed=0 * one.absorbed), slice(-1, None)) for one in books]


@light_stage
def _is_at_rest(books: Books, coverage: Coverage, *, cure: str) -> Check:
    moving = xp.abs(books.masses[-1] - books.masses[-2]).sum() > by_precision(*_MOVING)
    escaped = xp.isinf(coverage.ends) & (books.masses[-1, ENDS] > by_precision(*_MOVING))
    message = "The model has no stationary density: with its jumps the mass spreads without limit, or never settles. "
    return require(~moving & ~escaped.any() & xp.isfinite(books.masses).all(), message + cure)


def _timeless(check: Check) -> Check:
    return dataclasses.replace(check, template=check.template.replace(" at t = {t}", "").replace("At t = {t} t", "T"))


@light_stage
def _moments(
    fine: Books,
    coarse: Books,
    grid: Grid,
    coverage: Coverage,
    ts: Float[Array, "3"],
    x0: Scalar,
    table: Table,
    exits: Flags,
) -> tuple[tuple[Scalar, ...], list[Check]]:
    def of(books: Books) -> Float[Array, "4"]:
        mean = xp.exp(books.log_survival[0]) * ts[-1]
        spread = 2 * xp.exp(books.log_survival[1] - 2 * books.log_survival[0]) - 1
        return xp.concatenate([xp.stack([mean, mean**2 * xp.maximum(spread, 0.0)]), books.absorbed[0]])

    values, (books, nodes) = of(fine), frozen((fine, grid.fine.nodes))
    # What the length of a step cuts off. It goes as 1/h, unless the moment is infinite.
    cut = xp.exp(xp.diff(books.log_survival))
    spread = xp.sqrt(xp.interp(x0, nodes, table.noise[0]) * ts[1]) + xp.abs(xp.interp(x0, nodes, table.push[0])) * ts[1]
    away = (xp.isinf(coverage.ends)[:, None] & (INWARD[:, None] * (x0 - nodes) > _FAR * spread)).any(axis=0)
    far = xp.sum(xp.where(away, books.masses[-1], 0.0)) + xp.sum(xp.isinf(coverage.ends) * books.masses[-1, ENDS])
    endless = xp.append((cut > _ENDLESS) & (far > 0.5), xp.zeros(2, bool))
    errors = safe_divide(error_from(values - of(coarse)), xp.abs(frozen(values)))
    errors = xp.where(endless | xp.append(xp.zeros(2, bool), values[2:] < _LEAST_CHANCE), 0.0, errors)
    adds = xp.zeros(nodes.size, bool) if table.killing is None else table.killing[0] < 0
    values, limit = values + frozen(correction(values - of(coarse))), by_precision(*_DOUBTFUL)
    values = xp.where(endless, np.inf, xp.where(xp.append(xp.ones(2, bool), exits), xp.abs(values), 0.0))
    return tuple(values), [
        require(
            ~(xp.sum(xp.where(adds, books.masses[0], 0.0)) > _LEAST_CHANCE),
            "first_passage needs a rate of Killed that is not negative. Use solve, and read `absorbed`.",
        ),
        verify(
            Status.TRUNCATED,
            (endless[:2] | (cut < limit / 2)).all(),
            "The time is longer than first_passage can follow with killing or jumps, about {most}, and may be "
            "infinite. Bring the walls closer, or use float64.",
            most=ts[-1] * limit,
        ),
        verify(
            Status.UNRESOLVED,
            errors.max() < limit,
            "first_passage has not converged: its relative error is {error} or more. Bring the walls closer, or put "
            "one where paths no longer come back from.",
            error=errors.max(),
        ),
    ]
