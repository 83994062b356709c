"""Ever finer meshes, until two in a row agree. Only those that are needed are compiled.

The error falls as the fourth power of the cells and the steps, which an extrapolation cancels. Beside a wall or a kink
it may fall only as the second, so that is what the estimate assumes until three meshes show the order.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import concrete, frozen, is_known, is_traced
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, Tree
from fpejax.inference.data import Trajectory, no_row
from fpejax.inference.filtering.recursion import Faults
from fpejax.inference.filtering.setting import COARSEST, Ladder
from fpejax.inference.filtering.ticks import PerRow, RowFlags, Rows
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Report, Status, verify, void_unless

_CELLS_PER_CELL = 4  # of `FiniteVolume.cells`, for each cell of the finest mesh: 1024 by default
_TRACED_BELOW = 2  # levels below the finest: 256 cells by default, which serve a range of 100 times a step's spread
_FEW_ROWS = 4096  # a product with a matrix is so cheap for these that they start from the levels of a traced run
_CELLS_IN_A_CHANGE = 3.5  # the median one between two values. A random walk with noise was measured to need so many
_CELLS_FOR_A_JUMP = 22  # for each such change in the largest. So was an outlier; a Gaussian record stays below 256
_GAINS = 2, 4, 16  # by which halving the cells divides an error of first order, of second, and of fourth
_GAIN_OF_EXTRAPOLATING = 10  # at most, that is believed. In a far tail, gains of 15 to 150 are measured
_MOST_AT_EDGE = 1e-4  # the mass at an outer node of the coarsest mesh, where that is no end of the support

# From the differences between two meshes and the values on the finer: the size of each, in units of what is allowed.
Measure: TypeAlias = Callable[[PerRow, PerRow, RowFlags], Scalar]


class Answer(NamedTuple):
    """What one mesh gives."""

    values: PerRow
    faults: Faults
    at_edges: Pair
    doubtful: RowFlags | None = None  # for a reason that no finer mesh would cure


class Progress(NamedTuple):
    last: Answer
    best: PerRow  # extrapolated
    differences: PerRow  # from the mesh before
    size: Scalar  # of those, and
    error: Scalar  # of `best`, both in units of what is allowed
    done: Flag


def finest_level(method: Method) -> int:
    if not isinstance(method, FiniteVolume):
        raise ValueError(f"A filter runs on a grid, so method must be FiniteVolume() or None; got {method}.")
    return max(round(math.log2(method.cells / _CELLS_PER_CELL / COARSEST)), 1)


def levels(ladder: Ladder) -> range:
    """Those that may be run. A traced computation must compile every one, and so gets only two."""
    rows, finest = ladder.setting.rows, ladder.finest
    usual = max(finest - _TRACED_BELOW, 1)
    if is_known(ladder):
        is_quick = ladder.setting.lattice is not None and rows.seen.size <= _FEW_ROWS
        return range(min(usual - 1, 1) if is_quick else 0, finest + 1)
    asked = _level_for(rows) if ladder.setting.sensor.reads_state and not is_traced(rows) else 0
    fine = min(max(usual, asked), finest)
    return range(fine - 1, fine + 1)


def _level_for(rows: Rows) -> int:
    """What measurements of x ask for by themselves: by their range, and by their largest jump."""
    values, changes = np.asarray(rows.values), np.abs(np.diff(rows.values))
    changes = changes[np.asarray(rows.seen[:, 1:] & rows.seen[:, :-1]) & (changes > 0)]
    if not changes.size:
        return 0
    typical = np.median(changes)
    cells = max(_CELLS_IN_A_CHANGE * np.ptp(values), _CELLS_FOR_A_JUMP * changes.max()) / typical
    return math.ceil(math.log2(cells / COARSEST))


def refine(answer: Callable[[int], Answer], counted: RowFlags, measure: Measure, levels: range) -> Progress:
    """`answer(level)` at one level after another, until its `counted` values are good enough."""
    progress = _opened(answer(levels[0]))
    for level in levels[1:]:
        progress = _compared(progress, answer(level), counted, np.int32(1 << level), measure=measure)
        if concrete(progress.done):
            break
    return progress


@light_stage
def _opened(answer: Answer) -> Progress:
    zero = xp.zeros(())
    return Progress(answer, answer.values, xp.zeros_like(answer.values), zero, zero, xp.array(False))


@light_stage
def _compared(before: Progress, answer: Answer, counted: RowFlags, parts: Index, *, measure: Measure) -> Progress:
    """The answer's mesh has so many `parts` in each cell of the coarsest."""
    answer = answer._replace(at_edges=answer.at_edges * parts)
    differences = xp.where(counted, answer.values - before.last.values, 0.0)
    best = answer.values + differences / (_GAINS[2] - 1)
    size = frozen(measure(differences, answer.values, counted))
    gain = xp.where(before.size > 0, xp.clip(safe_divide(before.size, size), _GAINS[0], _GAINS[2]), _GAINS[1])
    error = size / (gain - 1)
    # Where the order holds, the extrapolated values agree far better than that.
    moved = frozen(measure(xp.where(counted, best - before.best, 0.0), answer.values, counted))
    error = xp.clip(moved, error / _GAIN_OF_EXTRAPOLATING, error)
    faults = Faults(*((flags & counted).any() for flags in answer.faults))
    hopeless = faults.undefined | faults.remote | xp.isnan(size)
    done = hopeless | ((error < 1) & ~faults.unresolved & ~faults.impossible & ~faults.hasty)
    return Progress(answer, best, frozen(differences), size, error, done)


def as_in_data(values: Array, data_values: Array) -> Array:
    """An array with a leading axis of paths and one of padded rows, in the shape of the data."""
    return values[:, : data_values.shape[-1]].reshape(*data_values.shape, *values.shape[2:])


def naming(status: Status, wrong: RowFlags, values: Array, cause: str, **quoted: Array) -> Check:
    """The check that no row is `wrong`. Its message names the first that is."""
    check = no_row(as_in_data(wrong, values), "values", values, cause, **quoted)
    return verify(status, check.holds, check.template, **check.values)


def unless_invalid(result: Tree, reports: Sequence[Report]) -> Tree:
    """The result, or NaN if the input has proved impossible. An error that is known is about to be raised."""
    if is_known(reports):
        return result
    return void_unless(Report.joined(reports).status() != Status.INVALID, result)


def fault_checks(ladder: Ladder, data: Trajectory, faults: Faults, at_edges: Pair) -> list[Check]:
    """The checks that every use of a filter shares."""
    return _fault_checks(*frozen((data._values, faults, at_edges, ladder.layout.reached)))


@light_stage
def _fault_checks(values: Array, faults: Faults, at_edges: Pair, reached: Flags) -> list[Check]:
    # A wild value stretches the grid until it fails at ordinary ones too.
    lost, pressed = faults.remote | faults.unresolved, ((at_edges > _MOST_AT_EDGE) & ~reached).any()
    blamed = xp.where(faults.unlikely.any(), faults.unlikely & (lost.any() | pressed), lost)
    mistake = "If it is a mistake, replace it with NaN. Otherwise"
    return [
        naming(
            Status.INVALID,
            faults.undefined,
            values,
            "for which noise(y, x, t) is NaN or +inf at an x that the model can reach. It must give ln p(y | x), "
            "and -inf for a value that cannot occur.",
        ),
        naming(
            Status.NO_DENSITY,
            faults.impossible,
            values,
            "which is impossible: noise(y, x, t) is -inf at every x that the model can reach, and so is ln L. "
            f"{mistake} change the noise.",
        ),
        naming(
            Status.UNRESOLVED,
            blamed,
            values,
            f"which lies further in the tail of its prediction than the grid can follow. {mistake} give the noise "
            "heavier tails, as those of Student's t.",
        ),
        naming(
            Status.UNRESOLVED,
            faults.hasty,
            values,
            "and on the way to it an input changes faster than the steps follow. Add rows of NaN to that wait.",
        ),
        verify(
            Status.TRUNCATED,
            ~pressed | lost.any() | blamed.any(),
            "The hidden state reaches the edge of every grid that was tried. Give a domain with walls.",
        ),
    ]
