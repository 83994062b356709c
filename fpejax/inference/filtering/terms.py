"""The terms of ln L of a `Trajectory` under an `Observed` model."""

from collections.abc import Callable

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.listening import unheard
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.inference.data import Trajectory
from fpejax.inference.filtering.edges import unfollowed_edges
from fpejax.inference.filtering.ladder import (
    Answer,
    Progress,
    as_in_data,
    fault_checks,
    finest_level,
    levels,
    naming,
    refine,
    unless_invalid,
)
from fpejax.inference.filtering.recursion import run
from fpejax.inference.filtering.scouting import prepare
from fpejax.inference.filtering.setting import Aim, Ladder
from fpejax.inference.filtering.ticks import PerRow, RowFlags
from fpejax.inference.observed import Observed
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Check, Report, Status, enforce, verify

# The estimated error of ln L at which the meshes stop: so much, or so much times √N for N values if that is more.
# The errors of the terms have either sign, so a record that is merely longer then needs no finer mesh.
_TOLERANCE = 1e-2, 2e-2  # in float64 and float32
_TOLERANCE_OF_A_TERM = 5e-4, 1e-3
_HIGHEST_PEAK = 1 / 3  # of the masses of a prediction. That of a Gaussian whose standard deviation is 1.2 cells
_DOUBTFUL = 3  # times that, on the finest mesh


def noisy_terms(
    observed: Observed, data: Trajectory, domain: Domain | None, method: Method
) -> tuple[Array, tuple[Report, ...]]:
    ladder, start = prepare(observed.model, observed._sensor, observed.initial, data, domain, finest_level(method))
    seen = ladder.setting.rows.seen
    return refined_terms(ladder, start, data, lambda level: _answer(ladder, level), seen)


def refined_terms(
    ladder: Ladder, start: Report, data: Trajectory, answer: Callable[[int], Answer], seen: RowFlags
) -> tuple[Array, tuple[Report, ...]]:
    """The terms that `answer` gives on ever finer meshes, and their checks."""
    progress = refine(answer, seen, _size, levels(ladder))
    terms, accuracy = _concluded(progress, seen, data._values)
    reports = start, Report([*fault_checks(ladder, data, progress.last.faults, progress.last.at_edges), accuracy])
    return unless_invalid(terms + unfollowed_edges(ladder), reports), reports


def rough_total(observed: Observed, data: Trajectory, domain: Domain | None) -> Scalar:
    """ln L on the first mesh alone, which stands in for it in a search: cheap, and finite however poor the model."""
    finest = finest_level(FiniteVolume())  # so that the programs are shared
    with unheard():
        ladder, _ = prepare(observed.model, observed._sensor, observed.initial, data, domain, finest)
        passage = run(ladder.filter(levels(ladder)[0]))
        resolved = frozen(passage.peak) < _HIGHEST_PEAK
        if not resolved:  # the ripples of such a run would make unlikely values look likely
            passage = run(ladder.filter(levels(ladder)[0], Aim.BOUNDS))
    enforce([verify(Status.UNRESOLVED, resolved, "The first grid is too coarse for a step.")])
    return passage.terms.sum()


def _answer(ladder: Ladder, level: int) -> Answer:
    passage = run(ladder.filter(level))
    return Answer(passage.terms, passage.faults, passage.at_edges)


def _allowed(seen: RowFlags) -> Scalar:
    return xp.maximum(by_precision(*_TOLERANCE), by_precision(*_TOLERANCE_OF_A_TERM) * xp.sqrt(1.0 * seen.sum()))


def _size(differences: PerRow, terms: PerRow, seen: RowFlags) -> Scalar:
    """The difference of the totals, or what it would be if the terms did not happen to cancel."""
    return xp.maximum(xp.abs(differences.sum()), xp.sqrt(xp.sum(differences**2))) / _allowed(seen)


@light_stage
def _concluded(progress: Progress, seen: RowFlags, values: Array) -> tuple[Array, Check]:
    terms = xp.where(progress.last.faults.impossible, -np.inf, progress.best)
    sizes = xp.abs(progress.differences)
    accurate = naming(
        Status.UNRESOLVED,
        ~(progress.error < _DOUBTFUL) & ~(sizes < sizes.max()),
        frozen(values),
        "and there the grid of the filter errs most. In all, ln L may be off by {error}. If that value is no mistake, "
        "use FiniteVolume with more cells.",
        error=progress.error * _allowed(seen),
    )
    return as_in_data(terms, values), accurate
