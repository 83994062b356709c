"""A start from one point, and the densities of a run whose first row is that point."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Scalar
from fpejax.densities.base import Density, Named, OwnParameters
from fpejax.densities.escort import Flaws
from fpejax.densities.integrable import Samples
from fpejax.densities.tails import Atoms, Tails
from fpejax.numerics.checks import Check
from fpejax.numerics.inputs import real
from fpejax.numerics.panels import Panels
from fpejax.numerics.records import Record, all_finite


class Point(Record):
    """All the mass at x0: an `initial` for `solve` and `simulate`."""

    x0: Scalar

    def __init__(self, x0: ArrayLike) -> None:
        self.x0 = real(x0, "x0", 0)

    def checks(self) -> list[Check]:
        return all_finite(x0=self.x0)


class FromPoint(Density):
    """`spread`, except where `atom` is true: there all the mass is at x0, and the pdf is 0 or infinite."""

    spread: Density
    x0: Float[Array, "*batch"]
    atom: Bool[Array, "*batch"]

    @classmethod
    def first_row(cls, rows: Density, x0: Scalar) -> "FromPoint":
        index = np.arange(rows.batch_shape[0])
        # The second row stands in for the first, which keeps its 0/0 out of every gradient.
        spread = jax.tree.map(lambda leaf: xp.concatenate([leaf[1:2], leaf[1:]]) if index.size > 1 else leaf, rows)
        return cls(spread, xp.broadcast_to(x0, index.shape), xp.asarray(index == 0))

    @property
    def _light(self) -> bool:
        return self.spread._light

    def as_pearson_iv(self) -> Named:
        return self._without_atom(self.spread.as_pearson_iv())

    def as_inverse_gamma(self) -> Named:
        return self._without_atom(self.spread.as_inverse_gamma())

    def _own_parameters(self) -> OwnParameters:
        build, values = self.spread._own_parameters()
        return lambda values: FromPoint(build(values), self.x0, self.atom), values

    def _without_atom(self, density: Named) -> Named:
        return jax.tree.map(lambda leaf: xp.where(self.atom, np.nan, leaf), density)

    def _either(self, at_atom: Array | float, elsewhere: Array) -> Array:
        return xp.where(self.atom, at_atom + frozen(0 * self.x0), elsewhere)  # a voided run stays NaN

    def _logpdf(self, x: Array) -> Array:
        return self._either(xp.where(x == self.x0, np.inf, -np.inf), self.spread._logpdf(x))

    def _pdf(self, x: Array) -> Array:
        return self._either(xp.where(x == self.x0, np.inf, 0.0), self.spread._pdf(x))

    def _cdf(self, x: Array) -> Array:
        return self._either(x >= self.x0, self.spread._cdf(x))

    def _panels(self) -> Panels:
        return self.spread._panels()

    def _rule(self) -> tuple[Array, Array]:
        x, w = self.spread._rule()
        return x, self._either(0.0, w)

    @property
    def _repeats(self) -> bool:
        return self.spread._repeats

    def _total(self) -> Scalar:
        return self.spread._total()

    def _tails(self) -> Tails | None:
        return self.spread._tails()

    def _tail_index(self) -> Array | None:
        return self.spread._tail_index()

    def _atoms(self) -> Atoms:
        atoms = self.spread._atoms()
        return atoms._replace(weights=self._either(0.0, atoms.weights))

    def _samples(self) -> Samples:
        samples = self.spread._samples()
        return samples._replace(points=self._either(self.x0, samples.points), open_ends=samples.open_ends & ~self.atom)

    def _expect(self, f: Callable[[Array], Array]) -> Array:
        return self._either(f(self.x0), self.spread._expect(f))

    def _missed(self, f: Callable[[Array], Array]) -> Array:
        return self._either(0.0, self.spread._missed(f))

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.spread._moments()
        return self._either(self.x0, mean), self._either(0.0, variance)

    def _entropy(self) -> Array:
        return self._either(-np.inf, self.spread._entropy())

    def _ends(self) -> Array:
        return self._either(self.x0, self.spread._ends())

    def _split_point(self) -> tuple[Density, Flag, Scalar]:
        return self.spread, self.atom, self.x0

    def _escort(self, q: Scalar) -> tuple[Density, Flaws]:
        spread, (diverges, narrow) = self.spread._escort(q)
        return FromPoint(spread, self.x0, self.atom), Flaws(diverges & ~self.atom, narrow & ~self.atom)

    def _quantile(self, levels: Array) -> Array:
        return self._either(self.x0, self.spread._quantile(levels))
