"""What every Fisher matrix is made from: the derivatives of some probabilities in each parameter."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from fpejax._jax.host import xp
from fpejax._jax.listening import pass_on, unheard
from fpejax._jax.staging import light_stage, on_device
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import by_precision, tiny
from fpejax.densities.information import FisherMatrix, Matrices
from fpejax.inference.doubts import complain
from fpejax.inference.parameters import Leaves
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import AccuracyWarning, Check, Report, Status, verify

Sizes: TypeAlias = Float[Array, " k"]

# In float64 and float32: the mean square change of ln p, as a parameter doubles, that rounding alone can make.
_IDLE = 1e-24, 1e-11
_NEGLIGIBLE = 1e-8, 1e-4  # the same change, below which a run keeps no relative accuracy
_NOT_A_NUMBER = (
    "The Fisher matrix holds NaN: the density, or its derivative in a parameter, is not finite. "
    "Check that the parameters are possible, and that the family can be differentiated there."
)


class Found(NamedTuple):
    """Matrices, with the checks behind them."""

    matrix: Matrices
    told: list[Report]  # of results that have already warned of their own doubts
    untold: Report
    from_point: Bool[Array, "*batch"] | None = None

    def announced(self, names: tuple[str, ...]) -> FisherMatrix:
        """The user's result, after any error or warning that is due."""
        pass_on(self.untold)
        complain(self.untold)
        result = FisherMatrix(names, on_device(self.matrix), Report.joined([*self.told, self.untold]))
        return result if self.from_point is None else result._with_points(self.from_point)


def linearised(
    outcomes: Callable[[Leaves], tuple[PyTree, PyTree]], leaves: Leaves, whole: bool = False
) -> tuple[PyTree, PyTree, PyTree]:
    """The first result of `outcomes(leaves)`, its derivatives on a last axis, and its second result.

    There is a direction for each number in the leaves. With `whole` there is one for each leaf, all of whose
    entries move together.
    """
    values = [jnp.asarray(leaf) for leaf in leaves]
    shapes = [() if whole else value.shape for value in values]
    counts = [int(np.prod(shape)) for shape in shapes]
    columns = np.split(np.eye(sum(counts), dtype=values[0].dtype), np.cumsum(counts)[:-1], axis=1)
    directions = [constant(part.reshape(len(part), *shape)) for part, shape in zip(columns, shapes, strict=True)]

    def along(direction: Leaves) -> tuple[PyTree, PyTree, PyTree]:
        change = [d + np.zeros(v.shape, v.dtype) for d, v in zip(direction, values, strict=True)]
        return jax.jvp(outcomes, (values,), (change,), has_aux=True)

    if is_traced(values):
        return jax.vmap(along, out_axes=(None, -1, None))(directions)
    # One direction at a time, the stages of a solve meet only concrete values, and compile the least.
    first, change, second = along([part[0] for part in directions])
    changes = [change, *(along([part[i] for part in directions])[1] for i in range(1, sum(counts)))]
    stack = jnp.stack if is_traced(changes) else np.stack
    return first, jax.tree.map(lambda *parts: stack(parts, axis=-1), *changes), second


@light_stage
def sizes_of(leaves: Leaves) -> Sizes:
    """The value of each parameter, which is its scale unless it is zero."""
    return frozen(xp.concatenate([leaf.ravel() for leaf in leaves]))


def without_idle(matrix: Matrices, sizes: Sizes) -> tuple[Matrices, Bool[Array, "*batch k"]]:
    """The matrices without the noise in the rows of parameters that have no effect, and which those are."""
    idle = (sizes != 0) & (xp.diagonal(matrix, axis1=-2, axis2=-1) * sizes**2 < by_precision(*_IDLE))
    return xp.where(idle[..., None] | idle[..., None, :], 0.0, matrix), idle


def relative_error(error: Matrices, matrix: Matrices, floor: Sizes) -> Float[Array, "*batch"]:
    """The largest error of a diagonal entry, as a share of that entry and its `floor` together."""
    errors, entries = (xp.abs(xp.diagonal(part, axis1=-2, axis2=-1)) for part in frozen((error, matrix)))
    return xp.where(errors == 0, 0.0, errors / (entries + floor)).max(axis=-1)


def floor_of(sizes: Sizes) -> Sizes:
    """The information in each parameter that is too little to be worth resolving."""
    return safe_divide(by_precision(*_NEGLIGIBLE), sizes**2)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For runs that the user did not ask for, whose reports are weighed afterwards."""
    with unheard(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        yield


def least_chance() -> float:
    """The square of a smaller one underflows."""
    return tiny() ** 0.5


def is_a_number(matrix: Matrices) -> Check:
    return verify(Status.UNRESOLVED, ~xp.isnan(matrix).any(), _NOT_A_NUMBER)
