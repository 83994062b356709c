"""The audit's questions about information, intervals and sums along a run, in random units.

Each returns its error in units of what the manual promises, or None if the seed does not apply.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats

import fpejax as fp
from bench.exact import Random, Units

_PROMISED = 2e-3  # the relative error of each of these
_PROMISED_SLOPE = 1e-2  # and of a derivative
_DEAR = 10  # a question that takes many runs is asked of one seed in so many
_STEP = 1e-5  # of a central difference of an exact answer


def _between(random: Random, lo: float, hi: float) -> float:
    """Even in the logarithm."""
    return float(np.exp(random.uniform(np.log(lo), np.log(hi))))


def _miss(value: Any, exact: Any, promised: float = _PROMISED, scale: Any = None) -> float:
    return (
        float(np.max(np.abs(np.asarray(value, float) - exact) / np.abs(exact if scale is None else scale))) / promised
    )


def _slope(f: Callable[[Any], Any], at: float) -> Any:
    return jax.jvp(f, (jnp.asarray(at),), (jnp.ones(()),))[1]


def _exact_slope(f: Callable[[float], Any], at: float) -> Any:
    return (f(at + _STEP) - f(at - _STEP)) / (2 * _STEP)


class _Trial(NamedTuple):
    """du = v ds + dW from 0, to a wall at `upper`, or one at `lower`.

    The score in v is u - vs at the exit, so the information is the mean exit time, which Wald's identities give.
    """

    units: Units
    v: float
    lower: float
    upper: float

    @classmethod
    def draw(cls, seed: int) -> "_Trial":
        random = np.random.default_rng(seed)
        units, lower = Units.draw(random), -_between(random, 0.1, 3) if random.random() < 0.5 else -np.inf
        return cls(units, _between(random, 0.3, 30), lower, _between(random, 0.1, 3))

    def exact(self, v: float) -> float:
        if self.lower == -np.inf:
            return self.upper / v
        chance = np.expm1(2 * v * self.lower) / np.expm1(2 * v * (self.lower - self.upper))
        return float(chance * self.upper + (1 - chance) * self.lower) / v

    def information(self, v: Any) -> Any:
        units, end = self.units, 10 * self.exact(self.v) + 40 / (self.v**2 + (np.pi / (self.upper - self.lower)) ** 2)
        domain = units.interval(
            self.lower, self.upper, "absorbing" if self.lower > -np.inf else "reflecting", "absorbing"
        )

        def family(v: Any) -> fp.Solution:
            model = units.model(lambda u: v, lambda u: 1.0)
            return fp.solve(model, [0, end * units.time], initial=fp.Point(units.x(0.0)), domain=domain)

        return fp.fisher(family, v, of="exits").matrix[1, 0, 0]


def exits(seed: int) -> float:
    trial = _Trial.draw(seed)
    return _miss(trial.information(trial.v), trial.exact(trial.v))


def exits_slope(seed: int) -> float | None:
    if seed % _DEAR:
        return None
    trial = _Trial.draw(seed)
    scale = trial.exact(trial.v) / trial.v
    return _miss(_slope(trial.information, trial.v), _exact_slope(trial.exact, trial.v), _PROMISED_SLOPE, scale)


class _Bent(NamedTuple):
    """u = sinh(by)/b, where dy = -ky ds + √(2k) dW from y0. Information and entropy do not depend on the bend b."""

    units: Units
    bend: float
    y0: float
    times: np.ndarray

    @classmethod
    def draw(cls, seed: int) -> "_Bent":
        random = np.random.default_rng(seed)
        times = np.sort([_between(random, 0.01, 2) for _ in range(3)])
        return cls(Units.draw(random), _between(random, 0.01, 1), float(random.uniform(-3, 3)), times)

    def y(self, x: Any) -> Any:
        return jnp.arcsinh(self.bend * self.units.u(x)) / self.bend

    def model(self, k: Any) -> fp.SDE:
        def stretch(u: Any) -> Any:
            return jnp.sqrt(1 + (self.bend * u) ** 2)

        def drift(u: Any) -> Any:
            return k * (self.bend**2 * u - jnp.arcsinh(self.bend * u) / self.bend * stretch(u))

        return self.units.model(drift, lambda u: jnp.sqrt(2 * k) * stretch(u))

    def solve(self, k: Any, accumulate: Any = None) -> fp.Solution:
        start = fp.Point(self.units.x(np.sinh(self.bend * self.y0) / self.bend))
        ts = self.units.time * np.append(0, self.times)
        return fp.solve(self.model(k), ts, initial=start, accumulate=accumulate)

    def rates(self, k: Any) -> Any:
        sol = self.solve(k)
        return jnp.stack([sol.entropy_production * self.units.time, sol.information_rate * self.units.time**2])[:, 1:]

    def exact_rates(self, k: float) -> np.ndarray:
        variance, decay = -np.expm1(-2 * k * self.times), np.exp(-k * self.times)
        in_mean, in_width = (k * self.y0 * decay) ** 2, (k * decay**2) ** 2 / variance
        return np.array([(in_mean + in_width) / k, (in_mean + 2 * in_width) / variance])

    def in_path(self, k: Any) -> Any:
        return fp.path_fisher(self.model, k, self.units.time * self.times).matrix[:, 0, 0]

    def exact_in_path(self, k: float) -> np.ndarray:
        r = np.exp(-k * self.times)
        return self.times**2 * r**2 * (1 + r**2) / (1 - r**2) ** 2


def paths(seed: int) -> float | None:
    bent = _Bent.draw(seed)
    return None if seed % _DEAR else _miss(bent.in_path(1.0), bent.exact_in_path(1.0))


def paths_slope(seed: int) -> float | None:
    if seed % _DEAR**2:
        return None
    bent = _Bent.draw(seed)
    return _miss(_slope(bent.in_path, 1.0), _exact_slope(bent.exact_in_path, 1.0), _PROMISED_SLOPE)


def rates(seed: int) -> float:
    bent = _Bent.draw(seed)
    return _miss(bent.rates(1.0), bent.exact_rates(1.0))


def rates_slope(seed: int) -> float:
    bent = _Bent.draw(seed)
    return _miss(_slope(bent.rates, 1.0), _exact_slope(bent.exact_rates, 1.0), _PROMISED_SLOPE, bent.exact_rates(1.0))


def _occupation(seed: int) -> tuple[Callable[[Any], Any], Callable[[float], float], float]:
    """The time above a threshold, with a weight that swings and that begins at some time; as found, and exact."""
    bent, random = _Bent.draw(seed), np.random.default_rng([seed, 1])
    end, unit = bent.times[-1], bent.units.time
    begin, frequency = end * random.uniform(0.01, 0.8), _between(random, 0.1, 100) / end
    threshold = bent.y0 * np.exp(-end) + np.sqrt(-np.expm1(-2 * end)) * random.uniform(-1.5, 1.5)

    def found(c: Any) -> Any:
        def f(x: Any, t: Any) -> Any:
            return jnp.where((bent.y(x) > c) & (t / unit > begin), 1.5 + jnp.cos(frequency * t / unit), 0.0)

        return jnp.asarray(bent.solve(1.0, f).accumulated)[-1] / unit

    def exact(c: float) -> float:
        def rate(s: float) -> float:
            above = scipy.stats.norm.sf(c, bent.y0 * np.exp(-s), np.sqrt(-np.expm1(-2 * s)))
            return float((1.5 + np.cos(frequency * s)) * above)

        return float(scipy.integrate.fixed_quad(np.vectorize(rate), begin, end, n=200)[0])

    return found, exact, float(threshold)


def accumulated(seed: int) -> float:
    found, exact, threshold = _occupation(seed)
    return _miss(found(threshold), exact(threshold))


def accumulated_slope(seed: int) -> float:
    found, exact, threshold = _occupation(seed)
    return _miss(_slope(found, threshold), _exact_slope(exact, threshold), _PROMISED_SLOPE)


@jax.jit
def _normal(p: dict[str, Any], samples: Any) -> Any:
    return jax.scipy.stats.norm.logpdf(samples, p["law"][0], p["law"][1]).sum()


def intervals(seed: int) -> float:
    """The profile of the mean of normal samples, and the derived error of their variance, in standard errors."""
    random = np.random.default_rng(seed)
    units, level = Units.draw(random), random.uniform(0.5, 0.999)
    samples = np.asarray(jnp.asarray(units.x(random.normal(size=12))), float)
    guess = {"law": np.array([units.x(random.normal()), abs(units.length) * _between(random, 0.2, 5)])}
    result = fp.maximize(lambda p: _normal(p, samples), guess, positive="law[1]", progress=False)
    reach = samples.std() * np.sqrt(np.expm1(scipy.stats.chi2(1).ppf(level) / samples.size))
    in_profile = _miss(result.profile("law[0]", level), samples.mean() + np.array([-reach, reach]), 0.01, reach)
    error = result.derived(lambda p: p["law"][1] ** 2)[1]
    return max(in_profile, _miss(error, samples.var() * np.sqrt(2 / samples.size), 0.01))


QUESTIONS: dict[str, Callable[[int], float | None]] = {
    "fisher of exits": exits,
    "fisher of exits, derivative": exits_slope,
    "path_fisher": paths,
    "path_fisher, derivative": paths_slope,
    "entropy_production and information_rate": rates,
    "entropy_production and information_rate, derivative": rates_slope,
    "accumulate": accumulated,
    "accumulate, derivative": accumulated_slope,
    "Fit.profile and Fit.derived": intervals,
}
