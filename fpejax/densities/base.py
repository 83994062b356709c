"""What every density can do, given its logarithm and panels that resolve it."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, on_device, resized, round_size, stage
from fpejax._jax.tracing import concrete, frozen, is_direct, is_traced, row, shown
from fpejax._jax.types import eps, precision, tiny
from fpejax.densities.cumulative import Cumulative
from fpejax.densities.tails import Atoms, Tails
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import enforce, limit_bytes, require
from fpejax.numerics.inputs import random_key, real
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.panels import Panels
from fpejax.numerics.records import Record, describe

if TYPE_CHECKING:
    from fpejax.densities.named import InverseGamma, PearsonIV

# Gauss-Laguerre nodes and weights for the depth ν·ln(gap/y) in a gap, exact for a cubic in ln y.
_DEPTHS, _DEPTH_WEIGHTS = (2 - 2**0.5, 2 + 2**0.5), ((2 + 2**0.5) / 4, (2 - 2**0.5) / 4)
_MOST_LEFT_OUT = 1e-3  # of the mass, by an average
_MOST_LIGHT_ROWS = 128  # densities that NumPy takes one by one; more are worth compiling for
_MOST_PADDED = 2**20  # entries of a result; above this, rounding up its shape costs more than compiling does


class Samples(NamedTuple):
    """The `points` at which to take a function, and the quadrature that averages it."""

    points: Array
    x: Array
    weights: Array
    p: Array
    open_ends: Array

    def average(self, values: Array) -> Array:
        flat = _averages(self.x, self.weights, self.p, values.reshape(self.x.size, -1), self.open_ends)
        return flat.reshape(values.shape[1:])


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
        places = tuple(np.indices(self.batch_shape)[(slice(None), *np.index_exp[index])])
        if is_traced(self):
            return row(self, places)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[places], self))

    def logpdf(self, x: Array) -> Array:
        """ln p(x); -inf outside the support."""
        return self._evaluate("_logpdf", x)

    def pdf(self, x: Array) -> Array:
        """p(x)."""
        return self._evaluate("_pdf", x)

    def cdf(self, x: Array) -> Array:
        """The mass below x."""
        return self._evaluate("_cdf", x)

    def quantile(self, level: Array) -> Array:
        """The x below which this share of the surviving mass lies. Levels 0 and 1 give the ends of the support."""
        level = real(level, "level")
        self._limit(level.shape)
        if (known := concrete(level)) is not None and not np.all((known >= 0) & (known <= 1)):
            raise ValueError(f"level must lie between 0 and 1; got {describe(known)}.")
        return self._at(_quantiles, _quantiles_lightly, level)

    def expect(self, f: Callable[[Array], Array]) -> Array:
        """The average of f(x), by quadrature; infinite where a power-law tail makes it diverge.

        It is the average over the surviving mass. A few jumps or kinks in f are found and resolved.
        A derivative misses the motion of a jump, so differentiate `cdf` and not the average of an indicator.
        A finite average over a tail as heavy as x^-1.04 (in float32, x^-1.35) is a ValueError, or NaN under `jit`.
        """
        function = Traced(f, "f", ("x",), lambda call, x: (0.0, jnp.asarray(call(x), x.dtype)))
        is_plain = self._light and not function.may_kink()  # a fine grid resolves it, and only f need be compiled
        run = _smooth_expectation if is_plain else _expectation
        return self._if_reached(by_rows(lambda density: run(density, function), self), leading=True)

    def entropy(self) -> Array:
        """The differential entropy -⟨ln p⟩, in nats."""
        return by_rows(functools.partial(_for_each, method="_entropy"), self)

    def kl_divergence(self, other: "Density") -> Array:
        """⟨ln(p/r)⟩ under this density p, in nats, with both scaled to a mass of one. Arrays of densities broadcast.

        It is infinite if more than 1e-6 of p (in float32, 1e-4) lies where r is zero. Less than
        that is left out, since a density on a grid is zero beyond it. Very heavy tails are refused, as by `expect`.
        """
        from fpejax.densities.escort import divergences  # which builds on this class

        if not isinstance(other, Density):
            raise ValueError(f"other must be a density, such as solution.density; got {shown(other)}.")
        shapes = self.batch_shape, other.batch_shape
        if any(1 not in pair and pair[0] != pair[1] for pair in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"The two arrays of densities must broadcast together; got the shapes {shapes}.")
        return other._if_reached(self._if_reached(divergences(self, other)))

    def escort(self, q: Array) -> "Density":
        """The density proportional to p^q, for q > 0. If there is none, that is a ValueError, or NaN under `jit`."""
        from fpejax.densities.escort import escorts  # which builds on this class

        return escorts((self, real(q, "q", 0)))[0]

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random draws, of shape (*batch_shape, *shape), differentiable in the parameters."""
        shape = tuple(np.atleast_1d(shape).astype(int).tolist())
        self._limit(shape)
        levels = jax.random.uniform(random_key(key), self.batch_shape + shape, minval=eps() / 2)
        return _at_levels(self, levels)

    def __getattr__(self, name: str) -> Array:
        """`mean` and `variance`, unless a subclass holds them as fields."""
        if name in ("mean", "variance"):
            return by_rows(functools.partial(_for_each, method="_moments"), self)[name == "variance"]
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

    def _if_reached(self, average: Array, leading: bool = False) -> Array:
        """Refuse an average over a tail that the quadrature leaves out. With `leading`, the rows are its first axes."""
        if (index := _index_of(frozen(self))) is None:
            return average
        if leading:
            index = index.reshape(index.shape + (1,) * (average.ndim - index.ndim))
        least, known = -math.log(_MOST_LEFT_OUT) / panels.e_folds(), concrete(index)
        if known is not None and not (known < least).any():
            return average
        sound = ~(index < least) | jnp.isinf(average)
        message = (
            "The density falls as |x|^-{power}, so slowly that much of its mass lies beyond the reach of a quadrature. "
            "Use cdf, quantile or sample" + ", or float64 by configure()" * (precision().bits < 64) + "."
        )
        enforce([require(sound.all(), message, power=1 + index.min())])
        return jnp.where(sound, average, jnp.nan)

    def _points(self, x: Array) -> Array:
        self._limit(getattr(x, "shape", ()))
        return real(x, "x")

    @property
    def _light(self) -> bool:
        """Whether `_logpdf`, `_pdf`, `_cdf` and `_quantile` are written for `xp`, and take an array of points."""
        return False

    def _evaluate(self, method: str, x: Array) -> Array:
        return self._at(_at_points, _at_points_lightly, self._points(x), method=method)

    def _at(self, compiled: Callable[..., Array], light: Callable[..., Array], x: Array, **options: Any) -> Array:
        """A function of this density and a list of points, of which a few light densities take the NumPy form."""
        if self._light and is_direct((self, x)) and 0 < math.prod(self.batch_shape) <= _MOST_LIGHT_ROWS:
            return on_device(light(self, np.ravel(x), **options).reshape(self.batch_shape + x.shape))
        return at_points(functools.partial(compiled, **options), self, x)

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

    def _inner_rule(self) -> tuple[Array, Array]:
        """A `_rule` with no node on an edge, where a logarithm may be infinite."""
        return self._rule()

    def _ends(self) -> Array:
        """The ends of the support."""
        grid, tails = self._panels(), self._tails()
        ends = grid.edges[ENDS] - (0.0 if tails is None else INWARD * tails.gaps)
        return xp.where(grid.open_ends, -INWARD * np.inf, ends) + frozen(0 * ends)

    def _split_point(self) -> tuple["Density", Array, Array]:
        """The density that holds unless all the mass is at one point; whether it is; and that point."""
        return self, np.False_, 0.0

    def _escort(self, q: Array) -> tuple["Density", tuple[Array, Array]]:
        """The escort, and its `Escort.flaws`."""
        from fpejax.densities.escort import Escort  # which builds on this class

        escort = Escort.of(self, q)
        return escort, frozen(escort).flaws()

    def _tails(self) -> Tails | None:
        """What lies beyond the panels, if the density can have singular ends."""
        return None

    def _tail_index(self) -> Array | None:
        """The s of a tail p ∝ |x|^(-1-s) that may be heavy enough to hold mass beyond the panels. Written for `xp`."""
        return None

    def _outer_tails(self) -> Tails | None:
        """`_tails`, and such a tail too."""
        index = self._tail_index()
        return self._tails() if index is None else Tails.with_far(self._tails(), self._panels(), index)

    def _atoms(self) -> Atoms:
        """`_rule`, with two more atoms in each gap. They stay in order."""
        (x, w), tails = self._rule(), self._tails()
        if tails is None:
            return Atoms(x, w, x, jnp.zeros_like(x))
        edges, gaps, powers = (part[:, None] for part in tails)
        depths = np.array([_DEPTHS[::-1], _DEPTHS]) / powers
        weights = gaps / powers * np.array([_DEPTH_WEIGHTS[::-1], _DEPTH_WEIGHTS])
        inward = INWARD[:, None]
        edges = tails.anchors(x[np.array([0, -1])])[:, None]
        points = (edges - inward * gaps) + inward * jnp.where(gaps > 0, gaps * jnp.exp(-depths) + tiny(), 0.0)

        def joined(outer: Array, inner: Array) -> Array:
            outer = jnp.broadcast_to(outer, (2, 2))
            return jnp.concatenate([outer[0], inner, outer[1]])

        return Atoms(joined(points, x), joined(weights, w), joined(edges, x), joined(depths, 0 * frozen(w)))

    def _weighed(self) -> tuple[Atoms, Array]:
        """The atoms, and a multiple of p at their anchors."""
        return _weighed(self)

    def _cumulative(self) -> Cumulative:
        return Cumulative.integrated(jax.vmap(self._pdf), self._panels(), self._outer_tails())

    def _cdf(self, x: Array) -> Array:
        return self._cumulative().cdf(x)

    def _samples(self) -> Samples:
        atoms, p = self._weighed()
        x, probability = atoms.x, atoms.weights * p
        inside = jnp.where(probability != 0, x, x[jnp.argmax(probability)])  # f may be NaN elsewhere
        return Samples(inside, x, atoms.weights, p, self._panels().open_ends)

    def _expect(self, f: Callable[[Array], Array]) -> Array:
        samples = self._samples()
        return samples.average(jax.vmap(lambda point: jnp.asarray(f(point), samples.x.dtype))(samples.points))

    def _missed(self, f: Callable[[Array], Array]) -> Array:
        """What `_expect` misses where f is not smooth."""
        ((_, w, x, _), p), grid = _weighed(self), self._panels()
        peak, mass = x[jnp.argmax(w * p)], jnp.sum(w * p)
        trusted = jnp.zeros(grid.pivots.size, bool).at[grid.locate(x)].max(w != 0)

        def integrand(point: Array) -> Array:
            p = self._pdf(point)
            return p * f(jnp.where(p != 0, point, peak))

        return safe_divide(panels.refinement(integrand, grid, trusted), mass)

    def _moments(self) -> tuple[Array, Array]:
        mean = self._expect(lambda x: x)
        center = jnp.where(jnp.isfinite(mean), mean, 0.0)
        return mean, self._expect(lambda x: (x - center) ** 2)

    def _entropy(self) -> Array:
        atoms, p = self._weighed()
        weights, fall = atoms.weights, atoms.fall(self._tails())
        if self._tail_index() is not None and (tails := self._outer_tails()):
            # One more atom at each far edge stands for all beyond it, where ln p is lower by 1 + 1/s on average.
            far = jnp.where(tails.gaps < 0, jax.vmap(self._pdf)(tails.anchors(atoms.x[2])), 0.0)
            p, weights = jnp.append(p, far), jnp.append(weights, tails.gaps / tails.powers)
            fall = jnp.append(fall, 1 - 1 / tails.powers)
        p = p / jnp.sum(weights * p)
        return -jnp.sum(weights * p * jnp.where(p > 0, safe_log(p) - fall, 0.0))

    def _quantile(self, levels: Array) -> Array:
        return self._cumulative().quantiles(levels)


def each(f: Callable[..., Any], density: Density, *arrays: Any) -> Any:
    """f(one density, its share of `arrays`), over an array of densities."""
    for _ in density.batch_shape:
        f = xp.vmap(f)
    return f(density, *arrays)


def by_rows(f: Callable[[Any], Any], rows: Any, width: int = 1) -> Any:
    """f(rows), for a density or a tuple that starts with one. The number of rows is rounded up, so few are compiled."""
    shape = (rows if isinstance(rows, Density) else rows[0]).batch_shape
    if len(shape) != 1 or not 0 < shape[0] * width <= _MOST_PADDED // 16 or not is_direct(rows):
        return f(rows)
    return on_device(resized(f(resized(rows, round_size(shape[0]))), shape[0]))


def at_points(f: Callable[[Any, Array], Array], rows: Any, x: Array) -> Array:
    """f(rows, x.ravel()) in the shape (*batch_shape, *x.shape), with the number of points rounded up likewise."""
    shape = (rows if isinstance(rows, Density) else rows[0]).batch_shape
    size = round_size(max(x.size, 64))
    if not is_direct((rows, x)) or not x.size or size * math.prod(shape) > _MOST_PADDED:
        return f(rows, x.ravel()).reshape(shape + x.shape)
    values = resized(by_rows(lambda padded: f(padded, resized(x.ravel(), size)), rows, size // 16), x.size, len(shape))
    return (
        values.reshape(shape + x.shape) if is_traced(values) else on_device(np.asarray(values).reshape(shape + x.shape))
    )


@light_stage
def _index_of(density: Density) -> Array | None:
    return density._tail_index()


@stage
def _for_each(density: Density, *, method: str) -> Any:
    return each(lambda one: getattr(one, method)(), density)


@stage
def _at_points(density: Density, x: Array, *, method: str) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, each(lambda one: jax.vmap(getattr(one, method))(x), density))


@light_stage
def _at_points_lightly(density: Density, x: Array, *, method: str) -> Array:
    return xp.where(xp.isnan(x), np.nan, each(lambda one: getattr(one, method)(x), density))


@stage
def _expectation(density: Density, function: Traced) -> Array:
    def f(x: Array) -> Array:
        return function.outputs(x)[1]

    return each(lambda one: one._expect(f) + one._missed(f), density)


def _smooth_expectation(density: Density, function: Traced) -> Array:
    samples = _for_each(density, method="_samples")
    return _averaged(samples, _values(function, samples.points))


@stage
def _values(function: Traced, points: Array) -> Array:
    values = jax.vmap(lambda x: function.outputs(x)[1])(points.ravel())
    return values.reshape(points.shape + values.shape[1:])


@stage
def _averaged(samples: Samples, values: Array) -> Array:
    average = Samples.average
    for _ in samples.x.shape[:-1]:
        average = jax.vmap(average)
    return average(samples, values)


@stage
def _weighed(density: Density) -> tuple[Atoms, Array]:
    atoms = density._atoms()
    return atoms, jnp.where(atoms.weights == 0, 0.0, jax.vmap(density._pdf)(atoms.anchors))


_averages = stage(jax.vmap(panels.average, in_axes=(None, None, None, 1, None)))


def _quantiles_or_ends(density: Density, levels: Array) -> Array:
    inside = (levels > 0) & (levels < 1)

    def of(one: Density) -> Array:
        x = one._quantile(xp.where(inside, levels, 0.5))
        return xp.select([inside, levels == 0, levels == 1], [x, *one._ends()], np.nan)

    return each(of, density)


_quantiles, _quantiles_lightly = stage(_quantiles_or_ends), light_stage(_quantiles_or_ends)


@stage
def _at_levels(density: Density, levels: Array) -> Array:
    return each(lambda one, own: one._quantile(own.ravel()).reshape(own.shape), density, levels)
