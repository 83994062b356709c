"""Random problems with killing, jumps, porous walls, a refractory time and Fick's law; and the backward equation.

Each is also differentiated in one of its parameters.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats

import fpejax as fp
from bench.exact import BULK, Units, between, with_slope

_STEP = 1e-4  # of the differences that differentiate an exact answer
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _miss(solved: Callable[[Any], Any], exact: Callable[[float], Any], least: Any = 0.0) -> float:
    """The error of a function at 1, and of its slope there. It is relative, for values that are above `least`."""
    value = np.asarray(exact(1.0))
    slope = (np.asarray(exact(1 + _STEP)) - np.asarray(exact(1 - _STEP))) / (2 * _STEP)
    scale = np.maximum(abs(value), least)
    errors = (with_slope(solved, 1.0) - [value, slope]) / [scale, np.maximum(abs(slope), scale)]
    return float(np.max(np.abs(errors))) / BULK


def _draw(seed: int) -> tuple[np.random.Generator, Units]:
    random = np.random.default_rng(seed)
    return random, Units.draw(random)


def _relaxing(units: Units, sigma: float) -> fp.SDE:
    return units.model(lambda u: -u, lambda u: sigma)


def killing(seed: int) -> float:
    """du = -u ds + σ dW, killed at the rate b·u + c·u². Riccati's equations give the survival, exp(-Au² - Bu - C)."""
    random, units = _draw(seed)
    sigma, start, s = between(random, 0.05, 2), random.uniform(-2, 2), between(random, 0.03, 10)
    b, c = random.uniform(-1, 1) / max(sigma, 1), random.choice([0, 1]) * between(random, 0.01, 3)

    def solved(k: Any) -> Any:
        model = fp.Killed(_relaxing(units, sigma), lambda x, t: k * (b * units.u(x) + c * units.u(x) ** 2) / units.time)
        return fp.solve(model, [0, s * units.time], initial=fp.Point(units.x(start))).mass[1]

    def exact(k: float) -> float:
        def slopes(_: float, y: np.ndarray) -> list[float]:
            square, line, _ = y
            damping = 2 * sigma**2 * square
            return [k * c - (2 + damping) * square, k * b - (1 + damping) * line, sigma**2 * (square - line**2 / 2)]

        ended = scipy.integrate.solve_ivp(slopes, (0, s), [0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return float(np.exp(-np.polyval(ended, start)))

    return _miss(solved, exact)


def jumps(seed: int) -> float:
    """du = -u ds + σ dW + Gaussian jumps: the mean, the variance and a point of the characteristic function."""
    random, units = _draw(seed)
    sigma, start, s = between(random, 0.1, 1), random.uniform(-2, 2), between(random, 0.1, 10)
    rate, size, width = (
        between(random, 0.1, 100),
        random.normal() * between(random, 0.003, 2),
        between(random, 0.003, 1),
    )
    variance = (sigma**2 + rate * (size**2 + width**2)) * -np.expm1(-2 * s) / 2
    centre, wave = start * np.exp(-s) - rate * size * np.expm1(-s), 2 / variance**0.5

    def solved(k: Any) -> Any:
        law = fp.Gaussian(size * units.length, (width * units.length) ** 2)
        model = fp.Jumps(_relaxing(units, sigma), k * rate / units.time, by=law)
        end = fp.solve(model, [0, s * units.time], initial=fp.Point(units.x(start))).density[1]
        cosine = end.expect(lambda x: jnp.cos(wave * (units.u(x) - centre)))
        return jnp.stack([(units.u(end.mean) - centre) * wave / 2, end.variance / units.length**2 / variance, cosine])

    def exact(k: float) -> list[float]:
        waves, spread = wave * np.exp(-s * (1 + _NODES) / 2), -np.expm1(-2 * s) / 2
        jumped = k * rate * s / 2 * _WEIGHTS @ np.expm1(1j * size * waves - (width * waves) ** 2 / 2)
        phase = 1j * wave * (start * np.exp(-s) - centre) - (sigma * wave) ** 2 * spread / 2 + jumped
        moved, square = (1 - k) * rate * size * np.expm1(-s), (sigma**2 + k * rate * (size**2 + width**2)) * spread
        return [moved * wave / 2, square / variance, np.exp(phase).real]

    return _miss(solved, exact, 1.0)


def restarts(seed: int) -> float:
    """The mean time to reach u = 1 for a drifting walk that now and then jumps to one place."""
    random, units = _draw(seed)
    drift, rate = random.uniform(-2, 2), between(random, 0.01, 20)
    start, home = 1 - between(random, 0.01, 2), 1 - between(random, 0.05, 2)

    def solved(k: Any) -> Any:
        model = fp.Jumps(units.model(lambda u: drift, lambda u: 1.0), k * rate / units.time, to=fp.Point(units.x(home)))
        wall = units.interval(-np.inf, 1.0, right="absorbing")
        return fp.first_passage(model, units.x(start), wall).mean_time / units.time

    def exact(k: float) -> float:
        decay = np.sqrt(drift**2 + 2 * k * rate) - drift
        return float(-np.expm1(-decay * (1 - start)) * np.exp(decay * (1 - home)) / (k * rate))

    return _miss(solved, exact)


def porous(seed: int) -> float:
    """The survival of a walk beside a porous wall."""
    random, units = _draw(seed)
    speed, start, s = between(random, 1e-3, 1e4), between(random, 0.01, 3), between(random, 0.01, 100)

    def solved(k: Any) -> Any:
        wall = units.interval(0.0, np.inf, fp.Porous(k * speed * abs(units.length) / units.time))
        model = units.model(lambda u: 0.0, lambda u: 1.0)
        return fp.solve(model, [0, s * units.time], initial=fp.Point(units.x(start)), domain=wall).mass[1]

    def exact(k: float) -> float:
        z = start / np.sqrt(2 * s)
        return float(scipy.special.erf(z) + np.exp(-z * z) * scipy.special.erfcx(z + k * speed * np.sqrt(2 * s)))

    return _miss(solved, exact)


def refractory(seed: int) -> float:
    """The mean number of spikes of a perfect integrator. But for its waits, each has an inverse Gaussian time."""
    random, units = _draw(seed)
    sigma, wait, s = between(random, 0.15, 1.5), between(random, 0.003, 3), between(random, 0.5, 10)
    n = np.arange(1, 200)

    def solved(k: Any) -> Any:
        wall = units.interval(-np.inf, 1.0, right="absorbing", reset=0.0, refractory=k * wait)
        model = units.model(lambda u: 1.0, lambda u: sigma)
        return fp.solve(model, [0, s * units.time], initial=fp.Point(units.x(0.0)), domain=wall).absorbed[1].sum()

    def exact(k: float) -> float:
        return float(scipy.stats.invgauss(sigma**2 / n, scale=(n / sigma) ** 2).cdf(s - (n - 1) * k * wait).sum())

    return _miss(solved, exact, 1.0)


def fick(seed: int) -> float:
    """The mean time to cross two layers, from a reflecting wall to an absorbing one: ∫2u/σ² du."""
    random, units = _draw(seed)
    step, contrast = random.uniform(0.1, 0.9), between(random, 0.03, 30)

    def solved(k: Any) -> Any:
        model = units.model(lambda u: 0.0, lambda u: jnp.where(u < k * step, 1.0, contrast), "isothermal")
        return fp.first_passage(model, units.x(0.0), units.interval(0.0, 1.0, right="absorbing")).mean_time / units.time

    return _miss(solved, lambda k: (k * step) ** 2 + (1 - (k * step) ** 2) / contrast**2)


def backward(seed: int) -> float:
    """A call or a digital option from several starts, by Black and Scholes."""
    random, units = _draw(seed)
    sigma, rate, s = between(random, 0.05, 0.8), random.uniform(-0.03, 0.1), between(random, 0.02, 5)
    starts, digital = np.exp(sigma * s**0.5 * random.uniform(-2, 2, 5)), seed % 2

    def payoff(x: Any) -> Any:
        return jnp.where(units.u(x) > 1, 1.0 if digital else units.u(x) - 1, 0.0)

    def solved(k: Any) -> Any:
        # Half of the derivatives are in the start, and half in the noise.
        noise, places = (sigma, k * starts) if seed % 4 < 2 else (k * sigma, starts)
        model = fp.Killed(units.model(lambda u: rate * u, lambda u: noise * u), rate / units.time)
        return fp.backward(model, payoff, [0, s * units.time], units.x(places)).value[0]

    def exact(k: float) -> np.ndarray:
        noise, places = (sigma, k * starts) if seed % 4 < 2 else (k * sigma, starts)
        spread = noise * s**0.5
        z = (np.log(places) + rate * s) / spread - spread / 2
        paid = np.exp(-rate * s) * scipy.special.ndtr(z)
        return np.asarray(paid if digital else places * scipy.special.ndtr(z + spread) - paid)

    return _miss(solved, exact)


QUESTIONS = {
    "Killed": killing,
    "Jumps": jumps,
    "first_passage, with jumps": restarts,
    "Porous": porous,
    "refractory": refractory,
    "isothermal": fick,
    "backward": backward,
}
