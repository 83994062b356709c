"""The information in the time and the side at which a trial ends.

    g_ij(T) = Σ_walls ∫ ∂_i r ∂_j r / r dt + ∂_i S ∂_j S / S,    for the exit rates r up to T, and the survival S at T

The run is repeated with many more output times, which cut time into bins. To end in one bin at one wall is an outcome,
and the information in those outcomes falls short by the square of their width. So halving every bin gives the error,
and cancels its leading term. Bins also hold what no rate shows, such as the mass that a wall takes by a jump.
"""

from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, round_size
from fpejax._jax.tracing import frozen, shown
from fpejax._jax.types import eps
from fpejax.densities.information import Matrices
from fpejax.inference.endings import is_a_chance, killing_rate
from fpejax.inference.parameters import Leaves
from fpejax.inference.scores import (
    Found,
    Sizes,
    floor_of,
    is_a_number,
    least_chance,
    linearised,
    quietly,
    relative_error,
    without_idle,
)
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.solution import ByWall, Series, Solution
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Report, Status, verify
from fpejax.problems.solve import solve_at
from fpejax.stepping.grid import correction, extrapolated
from fpejax.stepping.timeline import Times

_LEAST_BINS = 100  # apart from those that the output times add. Halved, they lose about 1e-4 of the information
_LOOKS = 256  # output times of the rough run that finds where the exits lie
_ROUGH_CELLS = 512  # of that run
_EARLIEST = 1e-8  # of the run, its first output time
_POWER = (
    1 / 3
)  # bins lose the least if their density goes as this power of the exit rate times the squared slope of the score
_EVEN_SHARE = 0.2  # so many more bins are spread evenly, since the score may change where few trials end
_BEFORE_MEDIAN = 1e-3  # no bin ends sooner than this share of the median exit time, which a grid could not resolve
_ROUNDINGS = 300  # a smaller difference of two times, or of two absorbed masses, has too few digits
_DOUBTFUL = 2e-3  # the relative error of the halved bins, before the extrapolation

_UNRESOLVED = (
    "The information in the exits up to t = {t} is not resolved: its relative error is about {error}. It is infinite "
    "if a parameter moves the time at which a wall jumps. Otherwise add output times where the exit rate "
    "changes fast."
)


def exit_information(family: Callable[[Leaves], object], leaves: Leaves, sizes: Sizes) -> Found:
    """A matrix for each output time of the solution that `family` returns."""
    solution = _read(family(leaves))
    with quietly():
        looks = _looks(frozen(solution.ts))
        survey = _ended(_repeated(solution, looks, rough=True))[0]
    edges, outputs = _edges(solution.ts, looks, survey)

    def outcomes(leaves: Leaves) -> tuple[tuple[ByWall, Series], Report]:
        run = _read(family(leaves))
        binned = _repeated(run, _from_start(run.ts, edges))
        return (_chances(binned.ts, *_ended(binned)), binned.mass), binned._report

    with quietly():
        values, slopes, report = linearised(outcomes, leaves)
    matrix, checks = _summed(*values, *slopes, outputs, solution.ts, sizes)
    rules = [] if solution._killed is None else [is_a_chance(frozen(solution._killed))]
    return Found(matrix, [solution._report], Report.joined([report, Report([*checks, *rules])]))


def _read(result: object) -> Solution:
    if not isinstance(result, Solution) or np.ndim(result.ts) != 1:
        raise ValueError(
            f'With of="exits", family(params) must return the Solution of one run; got a {type(result).__name__}.'
        )
    if result._trial is None:
        raise ValueError(
            'With of="exits" a trial ends at a wall, so the domain must be an Interval with one that is "absorbing" '
            f"or Porous, and with no reset; got {shown(result._domain)}. A Killed model needs no such wall."
        )
    return result


def _ended(solution: Solution) -> tuple[ByWall, ByWall]:
    """What each wall has absorbed, and at what rate. Any killing is one more wall."""
    if solution._killed is None:
        return solution.absorbed, solution.exit_rate
    return _beside(solution.absorbed, solution._killed), _beside(solution.exit_rate, killing_rate(solution))


@light_stage
def _beside(by_wall: ByWall, more: Series) -> ByWall:
    return xp.concatenate([by_wall, more[:, None]], axis=1)


def _repeated(solution: Solution, ts: Times, rough: bool = False) -> Solution:
    """The same run at other times. A `rough` one is cheap, and has no derivative."""
    assert solution._trial is not None
    problem = solution._model, solution._trial.initial, solution._domain
    model, initial, domain = frozen(problem) if rough else problem
    method = FiniteVolume(_ROUGH_CELLS) if rough else solution._trial.method
    return solve_at(ts, model, method, initial, domain, repeats=True)


@light_stage
def _looks(ts: Times) -> Times:
    """The start, and times that grow by one factor up to the last."""
    length = ts[-1] - ts[0]
    first = xp.clip(safe_divide(_ROUNDINGS * eps() * xp.abs(ts[0]), length), _EARLIEST, 1.0)
    return ts[0] + length * xp.append(0.0, first ** xp.linspace(1, 0, _LOOKS - 1))


@light_stage
def _edges(ts: Times, looks: Times, absorbed: ByWall) -> tuple[Times, Int[Array, " times"]]:
    """The edges of the halved bins, and the place of each output time among those of the whole ones."""
    exits, waits = xp.abs(xp.diff(absorbed, axis=0)), looks[1:] - looks[0]
    so_far = xp.cumsum(exits.sum(axis=1))
    median = waits[xp.argmax(so_far >= so_far[-1] / 2)]
    # Late in a run a score grows in proportion to the time.
    slopes = 1 + safe_divide(waits * so_far[-1], xp.sum(waits * exits.sum(axis=1)))
    weights = xp.sum((exits * slopes[:, None] ** 2) ** _POWER, axis=1)
    weights = xp.where(waits > _BEFORE_MEDIAN * median, weights, 0.0)
    shares = safe_divide(weights, weights.sum()) + _EVEN_SHARE * safe_divide(xp.diff(looks), waits[-1])
    measure = xp.cumsum(xp.append(0.0, shares))
    count = round_size(ts.size + _LEAST_BINS) - ts.size
    placed = frozen(xp.interp(measure[-1] * xp.linspace(0, 1, count + 2)[1:-1], measure, looks))
    times = xp.append(ts, placed)
    order = xp.argsort(frozen(times), stable=True)
    whole = times[order]
    halved = xp.stack([whole[:-1], (whole[:-1] + whole[1:]) / 2], axis=1).ravel()
    return xp.concatenate([halved, whole[-1:], whole[-1:]]), xp.argsort(order)[: ts.size]


@light_stage
def _from_start(ts: Times, edges: Times) -> Times:
    """The observer's clock does not move with the parameters, but the start may."""
    return xp.concatenate([ts[:1], edges[1:]])


@light_stage
def _chances(edges: Times, absorbed: ByWall, exit_rate: ByWall) -> ByWall:
    """Those of ending in each bin. What the walls take of the start is the first.

    Late in a run a bin adds too little to what was absorbed before it to keep its digits, and the rates serve.
    """
    differences = xp.diff(absorbed, axis=0)
    by_rates = xp.diff(edges)[:, None] * (exit_rate[:-1] + exit_rate[1:]) / 2
    has_digits = differences > _ROUNDINGS * eps() * absorbed[1:]
    return xp.concatenate([absorbed[:1], xp.where(has_digits, differences, by_rates)])


@light_stage
def _summed(
    chances: ByWall,
    mass: Series,
    changes: Float[Array, "times 2 k"],
    mass_change: Float[Array, "times k"],
    outputs: Int[Array, " outputs"],
    ts: Times,
    sizes: Sizes,
) -> tuple[Matrices, list[Check]]:
    fine = xp.cumsum(_of_outcomes(chances, changes), axis=0)[2 * outputs]
    coarse = xp.cumsum(_of_outcomes(_in_pairs(chances), _in_pairs(changes)), axis=0)[outputs]
    surviving = _of_outcomes(mass[2 * outputs, None], mass_change[2 * outputs, None])
    matrix, _ = without_idle(extrapolated(fine, coarse) + surviving, sizes)
    errors = relative_error(correction(fine - coarse), matrix, floor_of(sizes))
    resolved = verify(
        Status.UNRESOLVED, ~(errors > _DOUBTFUL).any(), _UNRESOLVED, t=ts[errors.argmax()], error=errors.max()
    )
    return matrix, [resolved, is_a_number(matrix)]


def _in_pairs(halved: Array) -> Array:
    """The whole bins. The first has no halves, and the last is padding."""
    return xp.concatenate([halved[:1], halved[1:-1:2] + halved[2::2]])


def _of_outcomes(chances: Float[Array, "rows outcomes"], changes: Float[Array, "rows outcomes k"]) -> Matrices:
    """Σ ∂_i P ∂_j P / P in each row."""
    scores = safe_divide(changes, xp.where(chances < least_chance(), 0.0, chances)[..., None])
    return xp.swapaxes(scores, 1, 2) @ changes
