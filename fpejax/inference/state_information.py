"""The information in one sample of a density, with the score from autodiff and the average by quadrature."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, shown
from fpejax._jax.types import Pair, by_precision, eps
from fpejax.densities.base import Density
from fpejax.densities.information import Matrices
from fpejax.densities.point import FromPoint
from fpejax.densities.rows import by_rows, each
from fpejax.inference.endings import is_a_chance
from fpejax.inference.parameters import Leaves
from fpejax.inference.scores import Found, Sizes, is_a_number, least_chance, linearised, without_idle
from fpejax.methods.solution import Solution
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import Check, Report, Status, verify
from fpejax.plane import information as plane
from fpejax.plane.density import Density2D
from fpejax.plane.results import Solution2D

_Verdicts: TypeAlias = Bool[Array, "*batch k"]

_OUTERMOST_SHARE = 1e-8, 1e-4  # of an entry, in float64 and float32; if the last nodes add more, so would those beyond
_END_SHARE = 1e-3  # of an entry. With less in each e-fold, no sample of a real size comes near enough to gain by it

_NOT_CONVERGED = (
    "The Fisher integral has not converged: the density's tail is too heavy. The entries are too small, and may be "
    "infinite."
)
_MOVING_END = (
    "An end of the support moves with {name}, and the density does not vanish fast enough there. "
    "So its information is infinite, the Cramér-Rao bound does not apply, and the entries are of the interior alone. "
    'Keep that parameter fixed, or for an absorbing wall, ask for of="exits".'
)


def state_information(
    family: Callable[[Leaves], object], leaves: Leaves, sizes: Sizes, names: tuple[str, ...], whole: bool = False
) -> Found:
    """A matrix for each density that `family` returns. `whole` is as in `linearised`."""

    def outcomes(leaves: Leaves) -> tuple[PyTree, PyTree]:
        density, absorbed, reports = _observed(family(leaves))
        numbers, rest = eqx.partition(density, eqx.is_inexact_array)
        return (numbers, absorbed), (rest, reports)

    (numbers, absorbed), changes, (rest, reports) = linearised(outcomes, leaves, whole)
    density = eqx.combine(numbers, rest)
    matrix, complete, steady = by_rows(lambda rows: _information(*rows, sizes), (density, absorbed, changes))
    rules = [is_a_chance(frozen(absorbed[..., 2:]))] if absorbed.shape[-1] > 2 else []
    report = Report([*rules, *_judged(matrix, complete, steady, names=names)])
    return Found(matrix, reports, report, density.atom if isinstance(density, FromPoint) else None)


def _observed(result: object) -> tuple[Density | Density2D, Array, list[Report]]:
    """The density of a result, the chances of having no place, and the checks that it has had."""
    if isinstance(result, Density2D | Solution2D):
        return plane.observed(result)
    if not isinstance(result, Density | Solution):
        raise ValueError(f"family(params) must return a density or a solution; got {shown(result)}.")
    density, reports = (result.density, [result._report]) if isinstance(result, Solution) else (result, [])
    absorbed = constant(np.zeros((*density.batch_shape, 2)))
    if isinstance(result, Solution) and result._trial is not None:  # what a reset puts back is seen in the density
        absorbed = result.absorbed
    if isinstance(result, Solution):
        absorbed = _with_absent(absorbed, result._killed, result._waiting)
    return density, absorbed, reports


@light_stage
def _with_absent(absorbed: Array, killed: Array | None, waiting: Array | None) -> Array:
    """To have been killed, and to wait for a reset, are outcomes as the walls are."""
    return xp.concatenate([absorbed, *(part[..., None] for part in (killed, waiting) if part is not None)], axis=-1)


@light_stage
def _judged(matrix: Matrices, complete: _Verdicts, steady: _Verdicts, *, names: tuple[str, ...]) -> list[Check]:
    by_name = steady.reshape(-1, len(names)).all(axis=0)
    texts = (name.replace("{", "{{").replace("}", "}}") for name in names)
    ends = [verify(Status.TRUNCATED, by_name[i], _MOVING_END.format(name=text)) for i, text in enumerate(texts)]
    return [*ends, verify(Status.TRUNCATED, complete.all(), _NOT_CONVERGED), is_a_number(matrix)]


@stage
def _information(
    density: Density | Density2D, absorbed: Array, changes: PyTree, sizes: Sizes
) -> tuple[Matrices, _Verdicts, _Verdicts]:
    """The matrices of an array of densities, whether their integrals converged, and whether their ends hold still.

    `changes` holds the derivatives of the densities' fields and of `absorbed`, on a last axis.
    """
    if isinstance(density, Density2D):
        matrix, complete, steady = plane.information(density, absorbed, *changes)
    else:
        matrix, complete, steady = each(_integrate, density, absorbed, *changes)
    matrix, idle = without_idle(matrix, sizes)
    return matrix, complete | idle, steady | idle


def _integrate(
    density: Density, absorbed: Float[Array, " outcomes"], density_change: PyTree, absorbed_change: Array
) -> tuple[Matrices, _Verdicts, _Verdicts]:
    (numbers, rest), still = eqx.partition(density, eqx.is_inexact_array), frozen(density)
    atoms, tails = still._atoms(), density._tails()
    if tails is not None:
        # The atoms in a gap lie deeper, and weigh more, as its power falls.
        ratio = atoms.by_side(frozen(tails.powers) / tails.powers)
        atoms = atoms._replace(
            weights=jnp.where(atoms.depths > 0, ratio, 1.0) * atoms.weights, depths=ratio * atoms.depths
        )
    x, w = atoms.anchors, atoms.weights
    rough = frozen(w) * jax.vmap(still._pdf)(x)
    # Where there is no mass the score may be NaN, so such nodes are moved to where there is.
    empty = (w == 0) | (rough <= least_chance())
    x = jnp.where(empty, x[jnp.argmax(jnp.where(w == 0, 0.0, rough))], x)

    def log_density(fields: PyTree) -> tuple[Array, Array]:
        whole = eqx.combine(fields, rest)
        logs = jax.vmap(whole._split_point()[0]._logpdf)(x)
        return logs - atoms.fall(whole._tails()), logs

    _, scores, logs = jax.vmap(
        lambda change: jax.jvp(log_density, (numbers,), (change,), has_aux=True), -1, (None, -1, None)
    )(density_change)
    probability = jnp.where(empty, 0.0, w * jnp.exp(logs))
    weighted = probability[:, None] * scores
    by_walls = safe_divide(absorbed_change, jnp.where(absorbed > eps(), absorbed, 0.0)[:, None])
    matrix = weighted.T @ scores + by_walls.T @ absorbed_change
    if isinstance(density, FromPoint):
        moves = jnp.outer(density_change.x0, density_change.x0)
        matrix = jnp.where(density.atom & (moves != 0), frozen(jnp.sign(moves)) * jnp.inf, matrix)

    ends = np.array([0, -1] if tails is None else [2, -3])
    outermost = jnp.where(still._panels().open_ends[:, None], weighted[ends] * scores[ends], 0.0).sum(axis=0)
    complete = ~(outermost > by_precision(*_OUTERMOST_SHARE) * jnp.diagonal(matrix))
    at_ends = _at_moving_ends(*frozen((density, density_change, x, jnp.where(empty, 0.0, jnp.exp(logs)))))
    return (matrix + matrix.T) / 2, complete, ~(at_ends > _END_SHARE * jnp.diagonal(matrix))


def _at_moving_ends(density: Density, change: PyTree, x: Float[Array, " nodes"], p: Float[Array, " nodes"]) -> Sizes:
    """The information in an e-fold of the distance y from the ends, at the nearest nodes.

    Beside an end that moves at the speed v the score is of order v/y, so that is p·v²/y. Unless p falls faster than y,
    the sum over all e-folds is infinite, which no quadrature shows.
    """
    numbers, rest = eqx.partition(density, eqx.is_inexact_array)

    def ends_of(fields: PyTree) -> Pair:
        return eqx.combine(fields, rest)._split_point()[0]._ends()

    ends, speeds = jax.vmap(lambda one: jax.jvp(ends_of, (numbers,), (one,)), -1, (None, -1))(change)
    if density._split_point()[0]._repeats:  # a ring has no ends, but its length may change
        speeds = speeds - speeds[::-1]
    distances = jnp.abs(x - ends[:, None])
    distances = jnp.where((distances > 0) & (p > 0), distances, jnp.inf)
    per_speed = p[distances.argmin(axis=1)] / distances.min(axis=1)
    return jnp.sum(jnp.where(jnp.isfinite(ends)[:, None], per_speed[:, None] * speeds**2, 0.0), axis=0)
