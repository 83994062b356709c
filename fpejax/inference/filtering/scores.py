"""The normal score of each value under the filter's prediction of it: z with Φ(z) = P(a lower value)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Pair, Scalar, tiny
from fpejax.inference.data import Trajectory
from fpejax.inference.filtering.ladder import Answer, Progress, fault_checks, levels, naming, refine
from fpejax.inference.filtering.recursion import Faults, Filter, run
from fpejax.inference.filtering.sensors import Outcomes, Sensor, Sites
from fpejax.inference.filtering.setting import Ladder
from fpejax.inference.filtering.ticks import PerRow, RowFlags, Rows, Schedule, Ticks
from fpejax.numerics.checks import Check, Status
from fpejax.operators.base import Masses

_TOLERANCE = 1e-2  # the estimated error of a score, or its share beyond 1, at which the meshes stop
_DOUBTFUL = 3  # times that, on the finest mesh
_FAINTEST = 0.8  # a power of the smallest float. A smaller chance may be that of the floor of the filter
_MOST_MISSED = 0.02  # of the whole chance, which the quadrature of a noise's density must find
_FAR_TAIL = 1e-3  # a value with a smaller chance beyond it is too far from the bulk for that quadrature, and needs none


def filtered_scores(ladder: Ladder, data: Trajectory, counted: RowFlags) -> tuple[PerRow, RowFlags, list[Check]]:
    """The scores, which of the `counted` ones are doubtful, and the checks."""
    outcomes = _outcomes(frozen(ladder.setting.rows))

    def answer(level: int) -> Answer:
        passage = run(ladder.filter(level), outcomes, read=_chances)
        opening = ladder.setting.sensor, ladder.atoms(), ladder.layout.narrow
        return _scored(passage.readings, passage.faults, passage.at_edges, ladder.schedule, outcomes, *opening)

    progress = refine(answer, counted, _size, levels(ladder))
    faults, doubtful, checks = _judged(frozen(progress), counted, frozen(data._values))
    return progress.best, doubtful, [*fault_checks(ladder, data, faults, progress.last.at_edges), *checks]


@light_stage
def _outcomes(rows: Rows) -> Outcomes:
    changes = xp.abs(xp.diff(rows.values))
    typical = xp.exp(xp.mean(xp.log(changes), where=changes > 0))  # the geometric mean, which outliers hardly move
    return Outcomes(xp.where(typical > 0, typical, 1.0), (rows.values == xp.round(rows.values)).all())


def _chances(filter: Filter, tick: Ticks, predicted: Masses, filtered: Masses, outcomes: Outcomes) -> Float[Array, "3"]:
    return filter.sensor.chances(filter.sites, predicted / predicted.sum(), tick.value, tick.stop, outcomes)


@stage
def _scored(
    readings: Float[Array, "paths ticks 3"],
    faults: Faults,
    at_edges: Pair,
    schedule: Schedule,
    outcomes: Outcomes,
    sensor: Sensor,
    atoms: tuple[Sites, Masses] | None,
    narrow: Flag,
) -> Answer:
    chances = schedule.at_rows(readings)
    if atoms is not None:
        first = row(schedule.ticks, np.s_[:, 0])
        own = jax.vmap(lambda tick: sensor.chances(*atoms, tick.value, tick.stop, outcomes))(first)
        chances = chances.at[:, 0].set(jnp.where(narrow, own, chances[:, 0]))
    below, equal, above = jnp.unstack(chances, axis=-1)
    # A count has a chance of its own. Only a random share of that gives a normal score.
    shares = jax.random.uniform(jax.random.key(0), equal.shape)
    below, above = below + shares * equal, above + (1 - shares) * equal
    tail = jnp.minimum(below, above)
    reached = tail > tiny() ** _FAINTEST
    scores = jnp.where(below < above, 1, -1) * ndtri(jnp.where(reached, tail, tiny() ** _FAINTEST))
    missed = (tail > _FAR_TAIL) & (jnp.abs(below + above - 1) > _MOST_MISSED)
    return Answer(scores, faults._replace(unresolved=faults.unresolved | ~reached), at_edges, missed)


def _sizes(differences: PerRow, scores: PerRow) -> PerRow:
    return xp.abs(differences) / xp.maximum(xp.abs(scores), 1) / _TOLERANCE


def _size(differences: PerRow, scores: PerRow, counted: RowFlags) -> Scalar:
    return xp.where(counted, _sizes(differences, scores), 0.0).max()


@light_stage
def _judged(progress: Progress, counted: RowFlags, values: Array) -> tuple[Faults, RowFlags, list[Check]]:
    faults = Faults(*(flags & counted for flags in progress.last.faults))
    errors = _sizes(progress.differences, progress.best) * progress.error
    assert progress.last.doubtful is not None
    inexact, missed = counted & ~(errors <= _DOUBTFUL * progress.size), counted & progress.last.doubtful
    checks = [
        naming(
            Status.UNRESOLVED,
            inexact,
            values,
            "and the grid has not resolved its residual ({count} in all). Use FiniteVolume with more cells.",
            count=inexact.sum(),
        ),
        naming(
            Status.UNRESOLVED,
            missed,
            values,
            "and the chances of all the values that might have come in its place do not add up to 1. "
            "A residual needs noise(y, x, t) to be a smooth density in y, with its constant factor.",
        ),
    ]
    return faults, inexact | missed | faults.remote | faults.unresolved | faults.impossible | faults.hasty, checks
