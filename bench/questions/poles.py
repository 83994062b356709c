"""Random problems with poles of the drift or zeros of the noise, at ends that are not floats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.integrate

import fpejax as fp
from bench.exact import Units

_BULK = 2e-3  # the error that the manual promises


class Singular(NamedTuple):
    """A model on (0, `hi`), and a function f whose average obeys d⟨f⟩/ds = source - rate·⟨f⟩."""

    drift: Callable[[Any], Any]
    sigma: Callable[[Any], Any]
    hi: float
    f: Callable[[Any], Any]
    source: float
    rate: float
    rest: Callable[[Any], Any] | None  # a multiple of the stationary density


def _polar(k: float, cot: Callable[[Any], Any]) -> Singular:
    return Singular(lambda u: k * cot(u), lambda u: 1.0, np.pi, jnp.cos, 0.0, k + 0.5, lambda u: np.sin(u) ** (2 * k))


def _radial(k: float, pull: float) -> Singular:
    rest = (lambda u: u ** (2 * k) * np.exp(-pull * u**2)) if pull else None
    return Singular(lambda u: k / u - pull * u, lambda u: 1.0, np.inf, jnp.square, 2 * k + 1, 2 * pull, rest)


def _jacobi(k: float) -> Singular:
    """Its noise is written so that the zero at 0 is rounded as the one at 2 is."""
    return Singular(
        lambda u: k * (1 - u),
        lambda u: jnp.sqrt(1 - (u - 1) ** 2),
        2.0,
        lambda u: u,
        k,
        k,
        lambda u: (u * (2 - u)) ** (k - 1),
    )


_KINDS: list[Callable[[float], Singular]] = [
    lambda k: _radial(k, 0.0),
    lambda k: _radial(k, 1.0),
    lambda k: _polar(k, lambda u: 1 / jnp.tan(u)),
    lambda k: _polar(k, lambda u: -jnp.tan(u - np.pi / 2)),
    _jacobi,
]


def _draw(seed: int) -> tuple[np.random.Generator, Singular, Units, Any, Any]:
    """Units and origins that are not round, so that an end falls between two floats. Half have the ends as walls."""
    random = np.random.default_rng(seed)
    length = float(random.choice([-1, 1]) * np.exp(3 * random.normal()))
    origin = length * float(random.choice([0, 3]) * random.normal())
    units = Units(origin, length, float(np.exp(3 * random.normal())))
    kind = _KINDS[seed % len(_KINDS)](float(np.exp(random.uniform(np.log(0.1), np.log(10)))))
    domain = units.interval(0.0, kind.hi) if seed % 2 else None
    return random, kind, units, units.model(kind.drift, kind.sigma), domain


def evolution(seed: int) -> float:
    random, kind, units, model, domain = _draw(seed)
    start, s = random.uniform(0.05, 1.9), np.exp(random.uniform(-3, 1.5))
    sol = fp.solve(model, [0, s * units.time], initial=fp.Point(units.x(start)), domain=domain)
    elapsed = -np.expm1(-kind.rate * s) / kind.rate if kind.rate else s
    exact = float(kind.f(start)) * np.exp(-kind.rate * s) + kind.source * elapsed
    return abs(float(sol.expect(lambda x: kind.f(units.u(x)))[1]) - exact) / max(abs(exact), 1) / _BULK


def rest(seed: int) -> float | None:
    random, kind, units, model, domain = _draw(seed)
    if kind.rest is None or domain is None:  # without walls the model has other parts in which to rest
        return None
    u = random.uniform(0.3, 1.7)
    below, above = (scipy.integrate.quad(kind.rest, *span)[0] for span in [(0, u), (u, kind.hi)])
    exact = (below if units.length > 0 else above) / (below + above)
    return abs(float(fp.stationary(model, domain=domain).cdf(units.x(u))) - exact) / _BULK


QUESTIONS = {"solve, with poles": evolution, "stationary, with poles": rest}
