"""Values, quantiles and averages of an array of densities, in NumPy where that can be and compiled otherwise."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import chosen_device, light_stage, on_device, stage
from fpejax._jax.timing import Timing
from fpejax._jax.tracing import concrete, frozen, is_direct, is_traced
from fpejax._jax.types import Scalar, precision
from fpejax.densities.integrable import Integrable, Samples
from fpejax.densities.rim import rim_shares, unless_cut
from fpejax.densities.rows import at_points, by_rows, each
from fpejax.numerics.checks import enforce, require
from fpejax.numerics.crossings import crossings_of, motions_of

_MOST_LEFT_OUT = 1e-3  # of the mass, by an average
_MOST_STEPS = 32  # of a function, whose motion counts in the derivative of its average
_MOST_LIGHT_ROWS = 128  # densities that NumPy takes one by one; more are worth compiling for


def values_at(density: Integrable, x: Array, method: str) -> Array:
    """The method of this name at each point, of shape (*batch_shape, *x.shape)."""
    return _at(_at_points, _at_points_lightly, density, x, method=method)


def quantiles(density: Integrable, levels: Array) -> Array:
    """The same levels of each density."""
    return _at(_quantiles, _quantiles_lightly, density, levels)


def moments(density: Integrable) -> tuple[Array, Array]:
    """The mean and the variance."""
    return by_rows(functools.partial(_for_each, method="_moments"), density)


def entropy(density: Integrable) -> Array:
    return by_rows(functools.partial(_for_each, method="_entropy"), density)


def expectation(density: Integrable, function: Traced) -> Array:
    """The average of the function's second output."""
    is_plain = density._light and not function.may_kink()  # a fine grid resolves it, and only f need be compiled
    run = _smooth_expectation if is_plain else _expectation
    average = by_rows(lambda rows: run(rows, function), density)
    if is_traced((density, function)) and Timing.of(function).room:
        average += by_rows(lambda rows: _swept(rows, function), density)
    average = if_reached(density, average, leading=True)
    if not density._split_point()[0]._is_cut_off:
        return average
    return unless_cut(average, by_rows(lambda rows: rim_shares(*_sampled(rows, frozen(function))), frozen(density)))


@stage
def own_quantiles(density: Integrable, levels: Array) -> Array:
    """Each density at its own levels, which have the shape (*batch_shape, ...)."""
    return each(lambda one, own: one._quantile(own.ravel()).reshape(own.shape), density, levels)


def if_reached(density: Integrable, average: Array, leading: bool = False) -> Array:
    """Refuse an average over a tail that the quadrature leaves out. With `leading`, the rows are its first axes."""
    if (tail := _tail_of(frozen(density))) is None:
        return average
    index, beyond = tail
    if leading:
        beyond = beyond.reshape(beyond.shape + (1,) * (average.ndim - beyond.ndim))
    if (known := concrete(beyond)) is not None and not (known > _MOST_LEFT_OUT).any():
        return average
    sound = ~(beyond > _MOST_LEFT_OUT) | jnp.isinf(average)
    message = (
        "The density falls as |x|^-{power}, so slowly that much of its mass lies beyond the reach of a quadrature. "
        "Use cdf, quantile or sample" + ", or float64 by configure()" * (precision().bits < 64) + "."
    )
    enforce([require(sound.all(), message, power=1 + index.min())])
    return jnp.where(sound, average, jnp.nan)


def _at(
    compiled: Callable[..., Array], light: Callable[..., Array], density: Integrable, x: Array, **options: str
) -> Array:
    """A function of the densities and a list of points, of which a few light densities take the NumPy form."""
    shape = density.batch_shape
    if density._light and is_direct((density, x)) and 0 < math.prod(shape) <= _MOST_LIGHT_ROWS:
        values = on_device(light(density, np.ravel(x), **options).reshape(shape + x.shape))
    else:
        values = at_points(functools.partial(compiled, **options), density, x)
    return values if (device := chosen_device(density)) is None else jax.device_put(values, device)


@light_stage
def _tail_of(density: Integrable) -> tuple[Array, Array] | None:
    index = density._tail_index()
    return None if index is None else (index, density._beyond_panels(index))


@stage
def _for_each(density: Integrable, *, method: str) -> PyTree:
    return each(lambda one: getattr(one, method)(), density)


@stage
def _at_points(density: Integrable, x: Array, *, method: str) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, each(lambda one: jax.vmap(getattr(one, method))(x), density))


@light_stage
def _at_points_lightly(density: Integrable, x: Array, *, method: str) -> Array:
    return xp.where(xp.isnan(x), np.nan, each(lambda one: getattr(one, method)(x), density))


@stage
def _expectation(density: Integrable, function: Traced) -> Array:
    def f(x: Array) -> Array:
        return function.outputs(x)[1]

    return each(lambda one: one._expect(f) + one._missed(f), density)


@stage
def _swept(density: Integrable, function: Traced) -> Array:
    """Nothing, with the derivative that a quadrature lacks: p times each step of f, as that moves past its points."""

    def of(whole: Integrable) -> Array:
        one, is_point, _ = whole._split_point()
        samples = one._samples()
        x, still = samples.x, frozen(samples.x)
        found = crossings_of(function, jax.lax.cummax(still), _MOST_STEPS)
        drift = jnp.interp(found.after, still, x - still)
        shifts = motions_of(function, found) - drift

        def step(before: Scalar, after: Scalar, middle: Scalar) -> Array:
            fall = function.outputs(before + middle)[1] - function.outputs(after + middle)[1]
            return one._pdf(after + middle) * fall

        steps = jax.vmap(step)(found.before, found.after, drift + shifts / 2)
        total = jnp.tensordot(jnp.where(found.real, shifts, 0.0), jnp.where(jnp.isfinite(steps), steps, 0.0), 1)
        return jnp.where(is_point, 0.0, total / one._total())

    return each(of, density)


def _smooth_expectation(density: Integrable, function: Traced) -> Array:
    return _averaged(*_sampled(density, function))


def _sampled(density: Integrable, function: Traced) -> tuple[Samples, Array]:
    samples = _for_each(density, method="_samples")
    return samples, _values(function, samples.points)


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


def _quantiles_or_ends(density: Integrable, levels: Array) -> Array:
    inside = (levels > 0) & (levels < 1)

    def of(one: Integrable) -> Array:
        x = one._quantile(xp.where(inside, levels, 0.5))
        return xp.select([inside, levels == 0, levels == 1], [x, *one._ends()], np.nan)

    return each(of, density)


_quantiles, _quantiles_lightly = stage(_quantiles_or_ends), light_stage(_quantiles_or_ends)
