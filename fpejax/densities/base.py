"""What a user can ask of any density, and the two kinds of density that such a question returns."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.functions import Traced
from fpejax._jax.staging import stage
from fpejax._jax.tracing import concrete, frozen, is_traced, row, shown
from fpejax._jax.types import Scalar, eps, precision
from fpejax.densities import evaluation
from fpejax.densities.divergence import divergences
from fpejax.densities.escort import Flaws, Power
from fpejax.densities.information import FisherMatrix
from fpejax.densities.integrable import Integrable
from fpejax.densities.rows import each
from fpejax.numerics.checks import Check, guarded, limit_bytes, require
from fpejax.numerics.inputs import Numbers, random_key, real
from fpejax.numerics.records import Record, all_finite, describe


class Density(Integrable):
    """A probability density, or an array of them.

    Results have the shape of the array first: `pdf(x)` has shape (*batch_shape, *x.shape). Where
    mass has been absorbed, `pdf` and `cdf` show the loss, and the averages are of what survives.

    A subclass writes `_logpdf` and `_panels`, as `Integrable` describes.
    """

    def __getitem__(self, index: Any) -> "Density":
        """Part of an array of densities: `solution.density[-1]` is the density at the last time."""
        places = tuple(np.indices(self.batch_shape)[(slice(None), *np.index_exp[index])])
        if is_traced(self):
            return row(self, places)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[places], self))

    def logpdf(self, x: Numbers) -> Array:
        """ln p(x); -inf outside the support."""
        return evaluation.values_at(self, self._points(x), "_logpdf")

    def pdf(self, x: Numbers) -> Array:
        """p(x)."""
        return evaluation.values_at(self, self._points(x), "_pdf")

    def cdf(self, x: Numbers) -> Array:
        """The mass below x."""
        return evaluation.values_at(self, self._points(x), "_cdf")

    def quantile(self, level: Numbers) -> Array:
        """The x below which this share of the surviving mass lies. Levels 0 and 1 give the ends of the support."""
        level = real(level, "level")
        self._limit(level.shape)
        if (known := concrete(level)) is not None and not np.all((known >= 0) & (known <= 1)):
            raise ValueError(f"level must lie between 0 and 1; got {describe(known)}.")
        return evaluation.quantiles(self, level)

    def expect(self, f: Callable[[Array], Numbers]) -> Array:
        """The average of f(x), by quadrature; infinite where a power-law tail makes it diverge.

        It is the average over the surviving mass. A few jumps or kinks in f are found and resolved.
        A finite average over a tail as heavy as x^-1.04 (in float32, x^-1.35) is a ValueError, or NaN under `jit`.
        One that rests on a tail beyond the grid of a run gives an `AccuracyWarning`, or NaN under `jit`.
        """
        function = Traced(f, "f", ("x",), lambda call, x: (0.0, jnp.asarray(call(x), x.dtype)))
        return evaluation.expectation(self, function)

    def entropy(self) -> Array:
        """The differential entropy -⟨ln p⟩, in nats."""
        return evaluation.entropy(self)

    def kl_divergence(self, other: "Density") -> Array:
        """⟨ln(p/r)⟩ under this density p, in nats, with both scaled to a mass of one. Arrays of densities broadcast.

        It is infinite if more than 1e-6 of p (in float32, 1e-4) lies where r is zero. Less than
        that is left out, since a density on a grid is zero beyond it. Very heavy tails are refused, as by `expect`.
        """
        if not isinstance(other, Density):
            raise ValueError(f"other must be a density, such as solution.density; got {shown(other)}.")
        shapes = self.batch_shape, other.batch_shape
        if any(1 not in pair and pair[0] != pair[1] for pair in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"The two arrays of densities must broadcast together; got the shapes {shapes}.")
        return evaluation.if_reached(other, evaluation.if_reached(self, divergences(self, other)))

    def escort(self, q: ArrayLike) -> "Density":
        """The density proportional to p^q, for q > 0. If there is none, that is a ValueError, or NaN under `jit`."""
        return _escorts((self, real(q, "q", 0)))[0]

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random draws, of shape (*batch_shape, *shape), differentiable in the parameters."""
        shape = tuple(np.atleast_1d(shape).astype(int).tolist())
        self._limit(shape)
        levels = jax.random.uniform(random_key(key), self.batch_shape + shape, minval=eps() / 2)
        return evaluation.own_quantiles(self, levels)

    def __getattr__(self, name: str) -> Array:
        """`mean` and `variance`, unless a subclass holds them as fields."""
        if name in ("mean", "variance"):
            return evaluation.moments(self)[name == "variance"]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def as_pearson_iv(self) -> "Named":
        """The same density as a `PearsonIV`, with the paper's parameters (a, b, c), if it is of that form."""
        raise self._other_form("Pearson IV")

    def as_inverse_gamma(self) -> "Named":
        """The same density as an `InverseGamma`, with the paper's parameters (delta, kappa), if it is of that form."""
        raise self._other_form("inverse gamma")

    def __repr__(self) -> str:
        return f"Density(mean={describe(self.mean)}, variance={describe(self.variance)})"

    def _limit(self, shape: tuple[int, ...]) -> None:
        shape = self.batch_shape + shape
        limit_bytes(
            math.prod(shape) * precision().bits / 8, f"A result of shape {shape}", "Ask for fewer points at once"
        )

    def _points(self, x: Numbers) -> Array:
        self._limit(getattr(x, "shape", ()))
        return real(x, "x")

    def _own_parameters(self) -> "OwnParameters":
        raise ValueError(f"A {type(self).__name__} has no parameters of its own. Use fisher(family, params).")

    def _replaced(self, fields: dict[str, Array]) -> Self:
        """A copy with these fields, unchecked: a row of a solution that has no density holds NaN."""
        return eqx.tree_at(lambda density: [getattr(density, name) for name in fields], self, list(fields.values()))

    def _other_form(self, form: str) -> ValueError:
        return ValueError(
            f"A {type(self).__name__} has no {form} form. Moments() and stationary() give one for "
            "ModelA, ModelB and ModelC."
        )

    def _escort(self, q: Scalar) -> tuple["Density", Flaws]:
        """That of one density."""
        escort = Escort.of(self, q)
        return escort, frozen(escort).flaws()


# A function from a density's own parameters to the density, and their values.
OwnParameters: TypeAlias = tuple[Callable[[dict[str, Array]], Density], dict[str, Array]]


class Escort(Power, Density):
    """The escort of a density that has none in closed form."""


class Named(Density):
    """A density whose fields are its parameters. Traced parameters that break a rule give NaN."""

    __repr__ = Record.__repr__

    def exact_fisher(self) -> FisherMatrix:
        """The Fisher matrix in closed form."""
        raise NotImplementedError

    def _store(self, **values: Numbers) -> None:
        arrays = {name: real(value, name) for name, value in values.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"The parameters must broadcast together; got the shapes {shapes}.") from None
        for name, array in arrays.items():
            setattr(self, name, array + np.zeros(shape, array.dtype))

    def _own_parameters(self) -> OwnParameters:
        return self._replaced, {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _above(self, **bounds: float) -> list[Check]:
        _, values = self._own_parameters()
        rules = [
            require((values[name] > bound).all(), f"{name} must be above {bound}; got {{got}}.", got=values[name])
            for name, bound in bounds.items()
        ]
        return all_finite(**values) + rules


@guarded
@stage
def _escorts(inputs: tuple[Density, Scalar]) -> tuple[Density, list[Check]]:
    density, q = inputs
    result, flaws = each(lambda one: one._escort(q), density)
    return result, flaws.checks(q)
