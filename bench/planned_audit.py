"""An audit of plans for random families with exact answers, on members inside and outside their range"""

import collections
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import fpejax as fp
from bench import audit
from bench.exact import Law, Random, Units

COLUMNS = ("Members", "Plans", "Runs", "Right", "Flagged", "Silently wrong")
PLANS = 30
_MEMBERS = 8  # of each plan, inside its range; as many lie outside
_FARTHEST = 10.0  # times beyond the range, for each parameter
_SLOPE = 5e-3  # the error that a derivative of the mean may have, in standard deviations for each e-fold of a parameter


class Family(NamedTuple):
    """Two positive parameters (a, b). `law(a, b, s)` is that of u."""

    model: Callable[[Any, Any], Any]
    start: float
    law: Callable[[float, float, float], Law]
    domain: Callable[[Any, Any], Any] = lambda a, b: None


def pulsed_ou(units: Units, random: Random) -> Family:
    """du = a·(pulse - u) ds + b dW, with a pulse that lasts for b."""
    start, on = random.uniform(-1, 1), random.uniform(0, 1)

    def model(a: Any, b: Any) -> Any:
        mean = fp.Pulse(units.length, on * units.time, (on + b) * units.time, units.origin)
        return fp.OrnsteinUhlenbeck(a / units.time, mean, b * abs(units.length) / units.time**0.5)

    def law(a: float, b: float, s: float) -> Law:
        mean = start * np.exp(-a * s) + np.exp(-a * max(s - on - b, 0)) - np.exp(-a * max(s - on, 0))
        return Law.of(scipy.stats.norm(mean, b * np.sqrt(-np.expm1(-2 * a * s) / (2 * a))))

    return Family(model, start, law)


def shifted_cir(units: Units, random: Random) -> Family:
    """y = u + b obeys dy = (1 - y) ds + √(2y/a) dW, so the singular end lies at -b."""
    start = random.uniform(0, 1)

    def law(a: float, b: float, s: float) -> Law:
        c = 2 * a / -np.expm1(-s)
        return Law.of(scipy.stats.ncx2(2 * a, c * (start + b) * np.exp(-s), loc=-b, scale=1 / c))

    return Family(lambda a, b: units.model(lambda u: 1 - u - b, lambda u: jnp.sqrt(2 / a * (u + b))), start, law)


def reflected(units: Units, random: Random) -> Family:
    """du = a dW from 0, beside a reflecting wall at -b."""

    def law(a: float, b: float, s: float) -> Law:
        return Law.of(scipy.stats.foldnorm(b / (a * s**0.5), loc=-b, scale=a * s**0.5))

    def domain(a: Any, b: Any) -> Any:
        return fp.Interval(units.x(-b), np.inf) if units.length > 0 else fp.Interval(-np.inf, units.x(-b))

    return Family(lambda a, b: units.model(lambda u: 0.0, lambda u: a), 0.0, law, domain)


FAMILIES = [pulsed_ou, shifted_cir, reflected]


def verdicts(seeds: Iterable[int]) -> Iterator[tuple[int, bool, str, str]]:
    """For each run: the seed of its plan; whether it lies inside the range; "right", "flagged" or "wrong"; and why."""
    for seed in seeds:
        yield from ((seed, *verdict) for verdict in _of_one_plan(seed))


def _of_one_plan(seed: int) -> Iterator[tuple[bool, str, str]]:
    random = np.random.default_rng(seed)
    units = Units.draw(random)
    family, times = FAMILIES[seed % len(FAMILIES)](units, random), np.cumsum(random.uniform(0.2, 1, 3))
    low = np.log(random.uniform(0.3, 1, 2))
    high = low + np.log(random.uniform(1.5, 3, 2))

    def run(p: Any, method: Any) -> fp.Solution:
        ts, start = units.time * np.append(0, times), fp.Point(units.x(family.start))
        return fp.solve(family.model(p[0], p[1]), ts, method, initial=start, domain=family.domain(p[0], p[1]))

    method = fp.plan(run, np.exp([[a, b] for a in (low[0], high[0]) for b in (low[1], high[1])]))

    @jax.jit
    def with_slope(p: Any) -> Any:
        def last_mean(p: Any) -> Any:
            return (solution := run(p, method)).mean[-1], solution

        return jax.jvp(last_mean, (p,), (p,), has_aux=True)[1:]

    for inside in [True] * _MEMBERS + [False] * _MEMBERS:
        reach = 0.0 if inside else np.log(_FARTHEST)
        p = np.exp(random.uniform(low - reach, high + reach))
        slope, solution = with_slope(p)
        if not solution.ok:
            yield inside, "flagged", f"{p}: {solution.message}"
            continue
        with warnings.catch_warnings(action="ignore"):  # of SciPy, far into a tail
            laws = [family.law(p[0], p[1], s) for s in times]
            exact_slope = np.diff([family.law(*(p * (1 + h)), times[-1]).mean for h in (-1e-5, 1e-5)])[0] / 2e-5
            means, variances = np.asarray(solution.mean), np.asarray(solution.variance)
            misses = [
                audit.miss(units, solution.density[i], means[i], variances[i], law) for i, law in enumerate(laws, 1)
            ]
        misses.append(abs(float(slope) / units.length - exact_slope) / laws[-1].variance ** 0.5 / _SLOPE)
        error = np.max(misses)
        yield inside, "right" if error <= audit.WRONG else "wrong", f"{p}: {error:.3g} times the promised error."


def rows() -> Iterator[list[str]]:
    counts: dict[bool, collections.Counter[str]] = {True: collections.Counter(), False: collections.Counter()}
    for seed, inside, verdict, why in verdicts(range(PLANS)):
        counts[inside][verdict] += 1
        if verdict == "wrong" or (inside and verdict == "flagged"):
            print(f"Plan {seed} has a member that is {verdict}, {why}", file=sys.stderr)
    for inside, count in counts.items():
        numbers = PLANS, count.total(), count["right"], count["flagged"], count["wrong"]
        yield ["Between the examples" if inside else f"Up to {_FARTHEST:g} times beyond", *map(str, numbers)]
