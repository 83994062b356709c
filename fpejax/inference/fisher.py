"""The Fisher information, with the score from autodiff and the average by quadrature."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from fpejax._jax.functions import traceable
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, is_traced, shown
from fpejax._jax.types import Pair, by_precision, eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.information import FisherMatrix, Matrices
from fpejax.densities.point import FromPoint
from fpejax.densities.rows import by_rows, each
from fpejax.methods.solution import Solution
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Report, Status, enforce, verify
from fpejax.numerics.inputs import named_numbers, real

Family = Callable[[dict[str, Array]], Density | Solution]

# For float64 and for float32.
_IDLE = 1e-24, 1e-11  # the mean square change of ln p, as a parameter doubles, that rounding alone can make
_OUTERMOST_SHARE = 1e-8, 1e-4  # of an entry; if the last nodes add more, so would those beyond them
_EMPTY_POWER = 0.5  # of tiny(); the square of a smaller mass underflows

_NOT_CONVERGED = (
    "The Fisher integral has not converged: the density's tail is too heavy, or its support moves with a "
    "parameter. The entries are too small, and may be infinite."
)
_NOT_A_NUMBER = (
    "The Fisher matrix holds NaN: the density, or its derivative in a parameter, is not finite. "
    "Check that the parameters are possible, and that the family can be differentiated there."
)


def fisher(family: Density | Solution | Family, params: Mapping[str, ArrayLike] | None = None) -> FisherMatrix:
    """g_ij = ∫ p ∂_i ln p ∂_j ln p dx, with a leading axis for each axis of the density.

    `fisher(density)` is in the density's own parameters; those of the moment method's density are
    its mean and variance. `fisher(family, params)` is in `params`, a dict of numbers, where
    `family(params)` returns a density or a solution. Having been absorbed at either wall counts
    as an outcome that can be observed.
    """
    if isinstance(family, Density | Solution):
        if params is not None:
            raise ValueError("With params, the first argument must be a function from params to a density.")
        family, params = (family.density if isinstance(family, Solution) else family)._own_parameters()
        sizes: list[Array] = [real(0, "size")] * len(params)
    elif callable(family):
        params = named_numbers(params)
        sizes = list(params.values())
    else:
        raise ValueError(f"fisher takes a density, or a function and its params; got {shown(family)}.")
    names = tuple(sorted(params))
    values = [jnp.asarray(params[name]) for name in names]

    def outcomes(values: list[Array]) -> tuple[Any, Any]:
        with traceable("family(params)"):
            result: Any = family(dict(zip(names, values, strict=True)))
        if isinstance(result, Density):
            result, reports = (result, np.zeros((*result.batch_shape, 2))), []
        elif isinstance(result, Solution):
            result, reports = (result.density, result.absorbed), [result._report]
        else:
            raise ValueError(f"family(params) must return a density or a solution; got {shown(result)}.")
        numbers, rest = eqx.partition(result, eqx.is_inexact_array)
        return numbers, (rest, reports)

    def along(direction: list[Array]) -> Any:
        change = [d + np.zeros(v.shape, v.dtype) for d, v in zip(direction, values, strict=True)]
        return jax.jvp(outcomes, (values,), (change,), has_aux=True)

    directions = np.eye(len(names), dtype=values[0].dtype)
    if is_traced(values):
        numbers, changes, (rest, reports) = jax.vmap(along, out_axes=(None, -1, None))(list(directions))
    else:
        # One direction at a time, the stages of a solve meet only concrete values, and compile the least.
        (numbers, _, (rest, reports)), *_ = runs = [along(list(direction)) for direction in directions]
        stack: Any = jnp.stack if is_traced(runs) else np.stack
        changes = jax.tree.map(lambda *parts: stack(parts, axis=-1), *(run[1] for run in runs))
    rows = (eqx.combine(numbers[0], rest[0]), numbers[1], changes)
    matrix, complete = by_rows(lambda rows: _information(*rows, sizes), rows)
    xp: Any = jnp if is_traced((matrix, complete)) else np  # NumPy compiles nothing
    checks = [
        verify(Status.TRUNCATED, xp.asarray(complete).all(), _NOT_CONVERGED),
        verify(Status.UNRESOLVED, ~xp.isnan(xp.asarray(matrix)).any(), _NOT_A_NUMBER),
    ]
    enforce(checks)
    return FisherMatrix(names, matrix, Report.joined([*reports, Report(checks)]))


@stage
def _information(
    density: Density, absorbed: Array, changes: Any, sizes: list[Array]
) -> tuple[Matrices, Bool[Array, "*batch k"]]:
    """The matrices of an array of densities, and whether their integrals converged.

    `changes` holds the derivatives of the densities' fields and of `absorbed`, on a last axis.
    """
    matrix, complete = each(_integrate, density, absorbed, *changes)
    size = jnp.stack(sizes)
    # The row of a parameter that has no effect is noise.
    idle = (size != 0) & (jnp.diagonal(matrix, axis1=-2, axis2=-1) * size**2 < by_precision(*_IDLE))
    return jnp.where(idle[..., None] | idle[..., None, :], 0.0, matrix), complete | idle


def _integrate(
    density: Density, absorbed: Pair, density_change: Any, absorbed_change: Array
) -> tuple[Matrices, Bool[Array, " k"]]:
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
    empty = (w == 0) | (rough <= tiny() ** _EMPTY_POWER)
    x = jnp.where(empty, x[jnp.argmax(jnp.where(w == 0, 0.0, rough))], x)

    def log_density(fields: Any) -> tuple[Array, Array]:
        whole = eqx.combine(fields, rest)
        logs = jax.vmap((whole.spread if isinstance(whole, FromPoint) else whole)._logpdf)(x)
        return logs - atoms.fall(whole._tails()), logs

    _, scores, logs = jax.vmap(
        lambda change: jax.jvp(log_density, (numbers,), (change,), has_aux=True), -1, (None, -1, None)
    )(density_change)
    probability = jnp.where(empty, 0.0, w * jnp.exp(logs))
    weighted = probability[:, None] * scores
    by_walls = safe_divide(absorbed_change, jnp.where(absorbed > eps(), absorbed, 0.0)[:, None])
    matrix = jnp.sum(weighted[:, :, None] * scores[:, None], axis=0)
    matrix += jnp.sum(by_walls[:, :, None] * absorbed_change[:, None], axis=0)
    if isinstance(density, FromPoint):
        moves = jnp.outer(density_change.x0, density_change.x0)
        matrix = jnp.where(density.atom & (moves != 0), frozen(jnp.sign(moves)) * jnp.inf, matrix)

    ends = np.array([0, -1] if tails is None else [2, -3])
    outermost = jnp.where(still._panels().open_ends[:, None], weighted[ends] * scores[ends], 0.0).sum(axis=0)
    return (matrix + matrix.T) / 2, ~(outermost > by_precision(*_OUTERMOST_SHARE) * jnp.diagonal(matrix))
