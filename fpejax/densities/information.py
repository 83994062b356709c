"""The Fisher information matrix as a value: entries by name, and the bounds that follow from it."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.host import held, hosted, xp
from fpejax._jax.tracing import concrete, frozen
from fpejax._jax.types import by_precision
from fpejax.numerics.checks import Checked, Report, Status, warn
from fpejax.numerics.inputs import real

Matrices: TypeAlias = Float[Array, "*batch k k"]

MOST_IN_FULL = 8  # parameters. Of more, a table or a picture shows only the diagonal
# In units where the diagonal is one, for float64 and for float32.
_NULL_EIGENVALUE = 1e-11, 1e-5  # a smaller one is lost in the errors of the entries
_NULL_SHARE = 1e-8, 1e-4  # a parameter with a larger squared component in the null space is not identified
_NAMED_SHARE = 1e-3  # a smaller component of a null direction is left out of its description


class FisherMatrix(Checked):
    """g_ij = ⟨∂_i ln p ∂_j ln p⟩. `matrix` has shape (…, k, k), in the order of `names`.

    `ok` is false if the solution behind it, or its quadrature, failed a check.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    matrix: Matrices
    _report: Report
    _from_point: Bool[Array, "*batch"] | None  # whether each matrix is of a `Point`, from which the next ones jump

    def __init__(self, names: tuple[str, ...], matrix: Matrices, ok: ArrayLike | Report = True) -> None:
        self.names, self.matrix, self._from_point = names, matrix, None
        doubt = "The Fisher matrix was made with a false ok."
        self._report = ok if isinstance(ok, Report) else Report.of_flags(Status.UNRESOLVED, ok, doubt)

    @classmethod
    def of_two(cls, names: tuple[str, str], first: Array, cross: Array, second: Array) -> "FisherMatrix":
        return cls(names, _symmetric(first, cross, second))

    def _with_points(self, flags: Bool[Array, "*batch"] | None) -> "FisherMatrix":
        return eqx.tree_at(lambda g: g._from_point, self, flags, is_leaf=lambda part: part is None)

    def __getitem__(self, pair: Any) -> Any:
        """`g["a", "b"]` is an entry. `g[i]` and `g[i:j]` choose among matrices, such as one for each time."""
        if isinstance(pair, int | np.integer | slice) and np.ndim(self.matrix) > 2:
            places = np.arange(len(self.matrix))[pair]
            report = jax.tree.map(lambda leaf: leaf[places] if leaf.ndim > 1 else leaf, self._report)
            chosen = FisherMatrix(self.names, self.matrix[places], report)
            return chosen if self._from_point is None else chosen._with_points(self._from_point[places])
        if not (isinstance(pair, tuple) and len(pair) == 2 and all(name in self.names for name in pair)):
            raise KeyError(f"Index with two of the names {self.names}; got {pair!r}.")
        return self.matrix[..., self.names.index(pair[0]), self.names.index(pair[1])]

    def cramer_rao(self, n: ArrayLike = 1) -> dict[str, Array]:
        """The smallest standard deviation of an unbiased estimate of each parameter, from n samples.

        A parameter that the density cannot identify gets infinity, and with concrete values an
        `AccuracyWarning` names the directions at fault.
        """
        n = real(n, "n")
        if (known := concrete(n)) is not None and not np.all(known > 0):
            raise ValueError(f"n must be positive; got {n}.")
        if directions := self.unidentified():
            warn(
                f"The Fisher matrix is singular: the density does not change along {'; '.join(directions)}. "
                "The bounds of those parameters are infinite. Fix one of them, or observe more."
            )
        variances = jnp.diagonal(self.covariance(), axis1=-2, axis2=-1)
        return {name: _deviation(variances[..., i], n) for i, name in enumerate(self.names)}

    def covariance(self) -> Matrices:
        """The inverse of `matrix`, with infinity where a parameter cannot be identified."""
        return _inverse(self.matrix)

    def unidentified(self) -> list[str]:
        """The changes of the parameters that leave the density as it is, at the last singular matrix.

        It returns text, so it is empty under `jit` and `vmap`.
        """
        matrix = concrete(self.matrix)
        if matrix is None:
            return []
        k = len(self.names)
        with hosted():
            scales, nulls = map(np.asarray, _null_space(held(matrix.reshape(-1, k, k))))
        singular = np.flatnonzero(np.trace(nulls, axis1=1, axis2=2) > 0.5)  # a projector's trace is its rank
        if not singular.size:
            return []
        scale, null, directions = scales[singular[-1]], nulls[singular[-1]], []
        while np.trace(null) > 0.5:
            pivot = np.argmax(np.diag(null) > 0.5 * np.diag(null).max())
            column = null[pivot] / null[pivot, pivot]
            null = null - np.outer(null[pivot], column)
            moves = {
                n: c * scale[pivot] / s
                for n, c, s in zip(self.names, column, scale, strict=True)
                if abs(c) > _NAMED_SHARE
            }
            ratio = " : ".join(f"{move:.3g}" for move in moves.values())
            directions.append(" : ".join(moves) + (f" = {ratio}" if len(moves) > 1 else ""))
        return directions

    def __repr__(self) -> str:
        matrix = concrete(self.matrix)
        head = f"FisherMatrix(names={self.names}, shape={np.shape(self.matrix)})"
        if matrix is None or not matrix.size:
            return head
        width = max(12, *(len(name) + 1 for name in self.names))
        last = matrix.reshape(-1, *matrix.shape[-2:])[-1]
        if len(self.names) > MOST_IN_FULL:
            lines = [f"{name:>{width}}{g:>12.5g}" for name, g in zip(self.names, np.diag(last), strict=True)]
            which = "of the last of which" if matrix.ndim > 2 else "of which"
            return "\n".join([f"FisherMatrix(shape={matrix.shape}), the diagonal {which} is", *lines])
        lines = [" " * width + "".join(f"{name:>{width}}" for name in self.names)]
        lines += [
            f"{n:>{width}}" + "".join(f"{g:>{width}.5g}" for g in r) for n, r in zip(self.names, last, strict=True)
        ]
        return "\n".join([head + (", the last of which is" if matrix.ndim > 2 else ""), *lines])


@jax.jit
def _symmetric(first: Array, cross: Array, second: Array) -> Matrices:
    return jnp.stack([jnp.stack([first, cross], -1), jnp.stack([cross, second], -1)], -2)


@jax.jit
def _deviation(variance: Array, n: Array) -> Array:
    unbounded = jnp.isinf(variance)
    return jnp.where(unbounded, jnp.inf, jnp.sqrt(jnp.where(unbounded, 1.0, variance) / n))


def _null_space(matrix: Matrices) -> tuple[Float[Array, "*batch k"], Matrices]:
    """The scale of each parameter, and the projector onto the null space in those units."""
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    scaled = matrix / scale[..., None] / scale[..., None, :]
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, xp.eye(scale.shape[-1])))
    return scale, (vectors * (values < by_precision(*_NULL_EIGENVALUE))[..., None, :]) @ vectors.mT


@jax.jit
def _inverse(matrix: Matrices) -> Matrices:
    scale, null = _null_space(frozen(matrix))
    units = scale[..., None] * scale[..., None, :]
    inverse = (jnp.linalg.inv(matrix / units + null) - null) / units
    lost = jnp.diagonal(null, axis1=-2, axis2=-1) > by_precision(*_NULL_SHARE)
    return jnp.where(lost[..., None] & lost[..., None, :], jnp.inf, inverse)
