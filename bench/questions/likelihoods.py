"""Terms of `Exits` and of a `Trajectory`, and their derivatives, against closed forms.

Every seed of a question is one program, whatever its units. Starts are near a wall, narrower than a cell or touch a
wall; waits run from short to long; and models have a fast sine or a switch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp
from bench.exact import Random, Units

_TERM = 2e-2  # the error that is promised near the peak, in ln p
_LENIENCY = 3.0  # a term that lies d below the peak may err by 1 + (d/this)² times as much
_SLOPE = 5e-2  # the same for a derivative, as a share of its size, or of one for each natural unit
_TRIALS, _STEPS = 40, 12
_NUDGE = 1e-6  # for the differences of an exact answer
_SHARES, _WEIGHTS = np.polynomial.legendre.leggauss(200)


def _between(random: Random, lo: float, hi: float) -> float:
    return float(np.exp(random.uniform(np.log(lo), np.log(hi))))


def _stated(values: Any) -> np.ndarray:
    """As they stand in the precision at hand."""
    return np.asarray(jnp.asarray(np.asarray(values, float)), float)


def _judged(terms: Callable[[Any], Any], exact: Callable[[float], np.ndarray], depth: Any, slopes: bool) -> float:
    """The worst error of `terms(0)`, or of its derivative."""
    leniency = 1 + (depth / _LENIENCY) ** 2
    if not slopes:
        return float(np.max(np.abs(np.asarray(terms(0.0)) - exact(0.0)) / leniency)) / _TERM
    expected = (exact(_NUDGE) - exact(-_NUDGE)) / (2 * _NUDGE)
    errors = np.abs(np.asarray(jax.jvp(terms, (0.0,), (1.0,))[1]) - expected) / (1 + np.abs(expected))
    return float(np.max(errors / leniency)) / _SLOPE


def log_exit_rate(s: Any, upper: Any, drift: float, start: Any) -> np.ndarray:
    """For du = drift ds + dW between absorbing walls at 0 and 1: by images early on, and by sines later."""
    s, near = np.asarray(s)[..., None], np.where(upper, 1 - start, start)[..., None]
    images, k = near + 2 * np.arange(-5, 6), np.arange(1, 12)
    early = np.sum(images * np.exp((near**2 - images**2) / (2 * s)), axis=-1) / np.sqrt(2 * np.pi * s[..., 0] ** 3)
    late = np.sum(np.pi * k * np.sin(k * np.pi * near) * np.exp((1 - k**2) * np.pi**2 * s / 2), axis=-1)
    s, near = s[..., 0], near[..., 0]
    free = np.where(s < 1 / 4, np.log(np.abs(early)) - near**2 / (2 * s), np.log(np.abs(late)) - np.pi**2 * s / 2)
    return free + drift * np.where(upper, near, -near) - drift**2 * s / 2


def _exits(seed: int, slopes: bool) -> float:
    """The derivative moves the start and the drift together."""
    random = np.random.default_rng(seed)
    units, drift = Units.draw(random), random.choice([-1, 1]) * _between(random, 0.1, 15)
    room = _between(random, 1e-3, 0.5)
    start = np.array([room]) if seed % 2 else room + _between(random, 1e-4, 0.49) * np.array([0, 1])
    start = units.u(_stated(units.x(start * [seed % 8 > 0 or slopes, 1][: start.size])))

    def rates(s: np.ndarray, upper: np.ndarray, change: float) -> np.ndarray:
        # The points crowd towards both ends, which decide the earliest exits.
        places = start[0] + room * change + (start[-1] - start[0]) * (_SHARES[:, None] + 1) / 2
        logs = log_exit_rate(s, upper, drift + change, places[: 1 if seed % 2 else None])
        return logs[0] if seed % 2 else scipy.special.logsumexp(logs, b=_WEIGHTS[:, None] / 2, axis=0)

    s, upper = (
        np.tile(np.geomspace(max(start[0] ** 2 / 60, 1e-7 if seed % 2 else 1e-5), 3, 100), 2),
        np.repeat([0, 1], 100),
    )
    levels = (rates(s, upper, 0.0) + np.log(s)).reshape(2, -1)
    depth = (levels.max(axis=1, keepdims=True) - levels).ravel()
    odds = np.exp(-depth / 3)  # far more of them in the tails than an experiment has
    chosen = random.choice(s.size, _TRIALS, p=odds / odds.sum())
    s, upper = _stated(s[chosen]), upper[chosen]

    def terms(change: Any) -> Any:
        speed, spread = units.length / units.time, abs(units.length) / units.time**0.5
        model = fp.SDE(lambda x, t: speed * (drift + change), lambda x, t: spread)
        places = units.x(start + room * change)
        initial = fp.Point(places[0]) if seed % 2 else fp.Uniform(*places[:: 1 if units.length > 0 else -1])
        trials = fp.Exits(units.time * s, upper == (units.length > 0), initial=initial)
        domain = units.interval(0.0, 1.0, "absorbing", "absorbing")
        return fp.log_likelihood(model, trials, domain=domain).terms + np.log(units.time)

    return _judged(terms, lambda change: rates(s, upper, change), depth[chosen], slopes)


def _trap(c: Any, x: Any, t: Any) -> Any:
    origin, rate, swing, frequency = c
    return rate * (origin - x) + swing * jnp.sin(frequency * t)


def _path(seed: int, slopes: bool) -> float:
    """du = (swing·sin ωs - u) ds + σ dW, where σ jumps once. The derivative moves that jump and the swing together."""
    random = np.random.default_rng(seed)
    units, typical = Units.draw(random), _between(random, 0.01, 5)
    s = _stated(np.cumsum(typical * np.exp(random.normal(0, 0.7, _STEPS + 1))))
    swing, omega = _between(random, 0.1, 3), _between(random, 0.3, 30) / typical
    switch, after = random.uniform(s[0], s[-1]), _between(random, 0.3, 3)

    def laws(u: np.ndarray, change: float) -> Any:
        pulled = (swing + change) * (np.sin(omega * s) - omega * np.cos(omega * s)) / (1 + omega**2)
        cut = np.clip(switch + typical * change, s[:-1], s[1:])
        at_start, at_cut = np.exp(-2 * np.diff(s)), np.exp(-2 * (s[1:] - cut))
        variance = (at_cut - at_start + after**2 * (1 - at_cut)) / 2
        return scipy.stats.norm(pulled[1:] + (u[:-1] - pulled[:-1]) * np.exp(-np.diff(s)), np.sqrt(variance))

    u, scores = np.zeros(s.size), random.normal(0, 1.5, _STEPS)
    for i in range(_STEPS):
        u[i + 1] = (law := laws(u, 0.0)).mean()[i] + law.std()[i] * scores[i]
    x = _stated(units.x(u))

    def terms(change: Any) -> Any:
        c = jnp.array([units.origin, 1 / units.time, units.length / units.time * (swing + change), omega / units.time])
        when, spread = units.time * (switch + typical * change), abs(units.length) / units.time**0.5
        model = fp.SDE(Partial(_trap, c), lambda x, t: spread * jnp.where(t < when, 1.0, after))
        return fp.log_likelihood(model, fp.Trajectory(units.time * s, x)).terms[1:] + np.log(abs(units.length))

    return _judged(terms, lambda change: laws(units.u(x), change).logpdf(units.u(x[1:])), 0.0, slopes)


QUESTIONS: dict[str, Callable[[int], float]] = {
    "Exits": lambda seed: _exits(seed, slopes=False),
    "derivatives of Exits": lambda seed: _exits(seed, slopes=True),
    "Trajectory": lambda seed: _path(seed, slopes=False),
    "derivatives of a Trajectory": lambda seed: _path(seed, slopes=True),
}
