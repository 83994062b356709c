"""Random problems with switches in t and in x, written with plain `jax.numpy`, and the derivatives in their places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats

import fpejax as fp
from bench.exact import BULK, Units, between, with_slope

_KICK = fp.Pulse(1.0, 0.0, 1.0)


class Shape(NamedTuple):
    """A function of v that is zero outside `edges` and smooth between them."""

    f: Callable[[Any], Any]
    edges: list[float]
    finest: float  # the least width, as a share of the run, at which it must be found


_SHAPES = [
    Shape(lambda v: jnp.where(abs(v) < 1, 1.0, 0.0), [-1, 1], 1e-7),
    Shape(lambda v: 1.0 * (v * v < 1), [-1, 1], 1e-7),
    Shape(_KICK, [0, 1], 1e-7),
    Shape(lambda v: jnp.maximum(1 - abs(v), 0), [-1, 0, 1], 1e-7),
    Shape(lambda v: jnp.where((v > 0) & (v < 3), jnp.floor(2 * v) % 2, 0.0), list(np.arange(7) / 2), 1e-2),
    Shape(lambda v: jnp.interp(v, np.array([-1.0, 0, 2]), np.array([0.0, 1, 0])), [-1, 0, 2], 1e-7),
    Shape(lambda v: jnp.exp(-v * v), [-6, 0, 6], 1e-4),
    Shape(lambda v: 1 / jnp.cosh(jnp.clip(v, -30, 30)) ** 2, [-15, 0, 15], 1e-4),
]


def _in_time(seed: int) -> float:
    """du = -u ds + dW from 0, with a brief push about the time c, or a brief burst of noise."""
    random = np.random.default_rng(seed)
    units, shape, in_noise = Units.draw(random), _SHAPES[seed % len(_SHAPES)], bool(random.integers(2))
    finest = shape.finest if jax.config.jax_enable_x64 else max(shape.finest, 1e-3)
    end = between(random, 0.5, 5)
    c, width, area = end * random.uniform(0.4, 0.6), end * between(random, finest, 0.02), between(random, 0.3, 3)
    heights = area / width * np.array([not in_noise, in_noise])

    def moments(c: Any) -> Any:
        def pulse(t: Any) -> Any:
            return shape.f((t / units.time - c) / width)

        model = fp.SDE(
            lambda x, t: units.length / units.time * (heights[0] * pulse(t) - units.u(x)),
            lambda x, t: abs(units.length) * jnp.sqrt((1 + heights[1] * pulse(t)) / units.time),
        )
        sol = fp.solve(model, [0, end * units.time], initial=fp.Point(units.origin))
        return jnp.stack([units.u(sol.mean[1]), sol.variance[1] / units.length**2])

    v, weights = np.polynomial.legendre.leggauss(40)
    halves = np.diff(shape.edges)[:, None] / 2
    v, weights = np.array(shape.edges)[:-1, None] + halves * (v + 1), halves * weights
    rates = np.array([1, 2])
    terms = weights * np.asarray(shape.f(jnp.asarray(v))) * np.exp(rates[:, None, None] * (c + width * v - end))
    added = heights * width * terms.sum(axis=(1, 2))
    exact = added + np.array([0, -np.expm1(-2 * end) / 2])
    values, slopes = with_slope(moments, c)
    scales = np.array([exact[1] ** 0.5, exact[1]])
    return float(np.max([abs(values - exact) / scales, abs(slopes - rates * added) / (scales + rates * added)])) / BULK


def _in_space(seed: int) -> float:
    """du = sigma dW from 0, where sigma steps from 1 to another value at c; its mass beyond a point further on."""
    random = np.random.default_rng(seed)
    units, c, sigma, s = Units.draw(random), random.uniform(0.1, 1), between(random, 0.2, 5), between(random, 0.3, 3)
    point = c + sigma * random.uniform(0.1, 1)

    def beyond(c: Any) -> Any:
        model = units.model(lambda u: 0.0, lambda u: jnp.where(u > c, sigma, 1.0))
        below = fp.solve(model, [0, s * units.time], initial=fp.Point(units.origin)).cdf(units.x(point))[1]
        return 1 - below if units.length > 0 else below

    law, way = scipy.stats.norm(scale=s**0.5), c + (point - c) / sigma
    exact = 2 / (1 + sigma) * np.array([law.sf(way), (1 / sigma - 1) * law.pdf(way)])
    return float(np.max(abs(with_slope(beyond, c) - exact) / np.maximum(abs(exact), 1))) / BULK


def _at_rest(seed: int) -> float:
    """du = (push·sign(u - c) - u) ds + dW."""
    random = np.random.default_rng(seed)
    units, c, push = Units.draw(random), random.uniform(-1.5, 1.5), random.uniform(-3, 3)

    def mean(c: Any) -> Any:
        return units.u(fp.stationary(units.model(lambda u: push * jnp.sign(u - c) - u, lambda u: 1.0)).mean)

    def average(f: Callable[[float], float]) -> float:
        def integral(f: Callable[[float], float]) -> float:
            return scipy.integrate.quad(lambda u: f(u) * np.exp(2 * push * abs(u - c) - u * u), -15, 15, points=[c])[0]

        return integral(f) / integral(lambda u: 1.0)

    first = average(lambda u: u)
    exact = np.array([first, average(lambda u: -2 * push * np.sign(u - c) * (u - first))])
    return float(np.max(abs(with_slope(mean, c) - exact) / np.maximum(abs(exact), 1))) / BULK


QUESTIONS = {"switches in t": _in_time, "steps in x": _in_space, "steps in x, at rest": _at_rest}
