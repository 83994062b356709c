"""What every density can do, given its logarithm and panels that resolve it."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.numerics import panels
from fpejax.numerics.arrays import Array, eps, frozen, precision, random_key, real, row, safe_divide, safe_log
from fpejax.numerics.checks import limit_bytes
from fpejax.numerics.functions import Traced
from fpejax.numerics.panels import Panels
from fpejax.numerics.records import Record, describe

if TYPE_CHECKING:
    from fpejax.densities.named import InverseGamma, PearsonIV


class Density(Record):
    """A probability density, or an array of them.

    Results have the shape of the array first: `pdf(x)` has shape (*batch_shape, *x.shape). Where
    mass has been absorbed, `pdf` and `cdf` show the loss, and the averages are of what survives.

    A subclass writes `_logpdf` and `_panels` for one density at one x, and may override the other
    private methods with closed forms.
    """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of densities; () for a single one."""
        return min((np.shape(leaf) for leaf in jax.tree.leaves(self)), key=len)

    def __getitem__(self, index: Any) -> "Density":
        """Part of an array of densities: `solution.density[-1]` is the density at the last time."""
        places = np.indices(self.batch_shape)[(slice(None), *np.index_exp[index])]
        return row(self, tuple(places))

    def logpdf(self, x: Array) -> Array:
        """ln p(x); -inf outside the support."""
        return _at_points("_logpdf", self, self._points(x))

    def pdf(self, x: Array) -> Array:
        """p(x)."""
        return _at_points("_pdf", self, self._points(x))

    def cdf(self, x: Array) -> Array:
        """The mass below x."""
        return _at_points("_cdf", self, self._points(x))

    def expect(self, f: Callable[[Array], Array]) -> Array:
        """The average of f(x), by quadrature; infinite where a power-law tail makes it diverge.

        A few jumps or kinks in f are found and resolved. A derivative misses the motion of a jump,
        so differentiate `cdf` and not the average of an indicator.
        """
        return _expectation(self, Traced(f, "f", ("x",), lambda call, x: (0.0, jnp.asarray(call(x), x.dtype))))

    def entropy(self) -> Array:
        """The differential entropy -⟨ln p⟩, in nats."""
        return _for_each("_entropy", self)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random draws, of shape (*batch_shape, *shape), differentiable in the parameters."""
        shape = tuple(np.atleast_1d(shape).astype(int).tolist())
        self._limit(shape)
        levels = jax.random.uniform(random_key(key), self.batch_shape + shape, minval=eps() / 2)
        return _at_levels(self, levels)

    def __getattr__(self, name: str) -> Array:
        """`mean` and `variance`, unless a subclass holds them as fields."""
        if name in ("mean", "variance"):
            return _for_each("_moments", self)[name == "variance"]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def as_pearson_iv(self) -> "PearsonIV":
        """The same density in the paper's parameters (a, b, c), if it is of that form."""
        raise self._other_form("Pearson IV")

    def as_inverse_gamma(self) -> "InverseGamma":
        """The same density in the paper's parameters (delta, kappa), if it is of that form."""
        raise self._other_form("inverse gamma")

    def __repr__(self) -> str:
        return f"Density(mean={describe(self.mean)}, variance={describe(self.variance)})"

    def _limit(self, shape: tuple[int, ...]) -> None:
        shape = self.batch_shape + shape
        limit_bytes(
            math.prod(shape) * precision().bits / 8, f"A result of shape {shape}", "Ask for fewer points at once"
        )

    def _points(self, x: Array) -> Array:
        self._limit(getattr(x, "shape", ()))
        return real(x, "x")

    def _quantiles(self, levels: list[float]) -> Array:
        return _at_levels(self, real(levels, "levels") + jnp.zeros((*self.batch_shape, 1)))

    def _own_parameters(self) -> tuple[Callable[[dict[str, Array]], "Density"], dict[str, Array]]:
        """A function from the density's own parameters to the density, and their values."""
        raise ValueError(f"A {type(self).__name__} has no parameters of its own. Use fisher(family, params).")

    def _replaced(self, fields: dict[str, Array]) -> Self:
        """A copy with these fields, unchecked: a row of a solution that has no density holds NaN."""
        return eqx.tree_at(lambda density: [getattr(density, name) for name in fields], self, list(fields.values()))

    def _other_form(self, form: str) -> ValueError:
        return ValueError(
            f"A {type(self).__name__} has no {form} form. Moments() and stationary() give one for "
            "ModelA, ModelB and ModelC."
        )

    def _logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _panels(self) -> Panels:
        raise NotImplementedError

    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self._logpdf(x))

    def _rule(self) -> tuple[Array, Array]:
        """Nodes and weights for ∫ dx."""
        x, w = self._panels().rule()
        return x.ravel(), w.ravel()

    def _cdf(self, x: Array) -> Array:
        grid = self._panels()
        nodes, weights = grid.rule()
        masses = jnp.sum(weights * jnp.vectorize(self._pdf)(nodes), axis=-1)
        i = grid.locate(x)
        nodes, weights = panels.rule(grid.edges[i], clamp(x, grid.edges), grid.pivots[i], grid.order)
        return (jnp.cumsum(jnp.append(0.0, masses)))[i] + jnp.sum(weights * jax.vmap(self._pdf)(nodes))

    def _expect(self, f: Callable[[Array], Array]) -> Array:
        x, w, p, open_ends = _atoms(self)
        probability = w * p
        inside = jnp.where(probability != 0, x, x[jnp.argmax(probability)])  # f may be NaN elsewhere
        values = jax.vmap(lambda point: jnp.asarray(f(point), x.dtype))(inside)
        flat = _averages(x, w, p, values.reshape(x.size, -1), open_ends)
        return flat.reshape(values.shape[1:])

    def _missed(self, f: Callable[[Array], Array]) -> Array:
        """What `_expect` misses where f is not smooth."""
        (x, w, p, _), grid = _atoms(self), self._panels()
        peak, mass = x[jnp.argmax(w * p)], jnp.sum(w * p)
        trusted = jnp.zeros(grid.pivots.size, bool).at[grid.locate(x)].max(w != 0)

        def integrand(point: Array) -> Array:
            p = self._pdf(point)
            return p * f(jnp.where(p != 0, point, peak))

        return panels.refinement(integrand, grid, trusted) / mass

    def _moments(self) -> tuple[Array, Array]:
        mean = self._expect(lambda x: x)
        center = jnp.where(jnp.isfinite(mean), mean, 0.0)
        return mean, self._expect(lambda x: (x - center) ** 2)

    def _entropy(self) -> Array:
        x, w = self._rule()
        p = jax.vmap(self._pdf)(x)
        p = p / jnp.sum(w * p)
        return -jnp.sum(w * p * jnp.where(p > 0, safe_log(p), 0.0))

    def _quantile(self, levels: Array) -> Array:
        """The x below which these shares of the mass lie: a table, then Newton's method."""
        cdf, pdf = jax.vmap(self._cdf), jax.vmap(self._pdf)
        grid = frozen(self._panels())
        table = jnp.concatenate([grid.edges[:1], grid.rule()[0].ravel(), grid.edges[-1:]])
        below = cdf(table)
        target = levels * below[-1]
        i = panels.locate(jax.lax.cummax(frozen(below)), target)
        lo, hi = table[i], table[i + 1]
        x = frozen(lo + (hi - lo) * jnp.clip(safe_divide(target - below[i], below[i + 1] - below[i]), 0, 1))

        def newton(x: Array, _: None) -> tuple[Array, None]:
            x = frozen(x)
            step = safe_divide(target - cdf(x), frozen(pdf(x)))
            return frozen(jnp.clip(x + step, lo, hi)) + (step - frozen(step)), None

        return jax.lax.scan(newton, x, length=3)[0]


def clamp(x: Array, edges: Array) -> Array:
    """x moved into the range of `edges`. Unlike `jnp.clip`, it keeps its whole derivative at an end."""
    return jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))


def each(f: Callable[..., Any], density: Density, *arrays: Any) -> Any:
    """f(one density, its share of `arrays`), over an array of densities."""
    for _ in density.batch_shape:
        f = jax.vmap(f)
    return f(density, *arrays)


@functools.partial(jax.jit, static_argnums=0)
def _for_each(method: str, density: Density) -> Any:
    return each(lambda one: getattr(one, method)(), density)


@functools.partial(jax.jit, static_argnums=0)
def _at_points(method: str, density: Density, x: Array) -> Array:
    values = each(lambda one: jax.vmap(getattr(one, method))(x.ravel()), density)
    return jnp.where(jnp.isnan(x), jnp.nan, values.reshape(density.batch_shape + x.shape))


@jax.jit
def _expectation(density: Density, function: Traced) -> Array:
    def f(x: Array) -> Array:
        return function.outputs(x)[1]

    return each(lambda one: one._expect(f) + one._missed(f), density)


@jax.jit
def _atoms(density: Density) -> tuple[Array, ...]:
    x, w = density._rule()
    return x, w, jnp.where(w == 0, 0.0, jax.vmap(density._pdf)(x)), density._panels().open_ends


_averages = jax.jit(jax.vmap(panels.average, in_axes=(None, None, None, 1, None)))


@jax.jit
def _at_levels(density: Density, levels: Array) -> Array:
    return each(lambda one, own: one._quantile(own.ravel()).reshape(own.shape), density, levels)
