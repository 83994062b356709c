"""An audit of random problems with exact answers"""

import collections
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench import exact
from bench.exact import BULK, Law, Problem
from bench.questions import events, information, likelihoods, noisy_records, paths, plane, poles, switches

COLUMNS = ("Question", "Precision", "Problems", "Right", "Flagged", "Of those, falsely", "Silently wrong")
PROBLEMS = 1000
# Errors are counted in units of what the manual promises: `BULK` and this, and five times as much in float32.
_TAIL = 2e-2
WRONG = 2  # units. An estimate of an error is no sharper than this.

Question = Callable[[int], float | None]  # from a seed to the error, or None if it has no problem for that seed


def miss(units: exact.Units, density: Any, mean: Any, variance: Any, law: Law) -> float:
    """The largest of the errors in the mean, in the variance, and in L1 over a hundred bins of equal mass."""
    errors = [
        abs(units.u(float(mean)) - law.mean) / law.variance**0.5,
        abs(variance / units.length**2 / law.variance - 1),
    ]
    if law.cdf is not None and law.ppf is not None:
        x = units.x(law.ppf(np.arange(1, 100) / 100)).astype(variance.dtype).astype(float)
        # Bins within rounding of a singular end cannot be stated.
        rounding = 1e3 * np.finfo(variance.dtype).eps * abs(x / units.length) + 1e-25
        x = x[np.minimum(abs(units.u(x)), abs(units.u(x) - 1)) > rounding]
        below = np.asarray(density.cdf(x), float)
        gaps = (below if units.length > 0 else 1 - below) - law.cdf(units.u(x))
        errors.append(np.abs(np.diff(gaps, prepend=0, append=0)).sum())
    return float(np.max(errors)) / BULK


def _evolution(problem: Problem, method: Any) -> float:
    units, upper = problem.units, int(problem.units.length > 0)
    ts, start = units.time * np.append(0, problem.times), fp.Point(units.x(problem.start))
    sol = fp.solve(problem.model, ts, method, initial=problem.initial or start, domain=problem.domain)
    errors, (early, late) = [0.0], (-20, -100) if jax.config.jax_enable_x64 else (-10, -25)
    means, variances = (np.asarray(part) for part in ((sol.mean, sol.variance) if problem.law else (ts, ts)))
    for i, s in enumerate(problem.times, 1):
        if problem.law is not None:
            errors.append(miss(units, sol.density[i], means[i], variances[i], problem.law(s)))
        if problem.exits is not None:
            (absorbed, rate), mass = problem.exits(s), np.asarray(sol.mass)[i]
            errors.append(abs(np.asarray(sol.absorbed)[i, upper] - absorbed) / max(absorbed, 1) / BULK)
            if rate * s > np.exp(early) * mass and rate * s > np.exp(late):
                errors.append(abs(np.asarray(sol.exit_rate)[i, upper] * units.time / rate - 1) / _TAIL)
    return float(np.max(errors))


def _rest(problem: Problem) -> float:
    assert problem.rest is not None
    density = fp.stationary(problem.model, domain=problem.domain)
    return miss(problem.units, density, density.mean, np.asarray(density.variance), problem.rest)


def _passage(problem: Problem) -> float:
    assert problem.passage is not None
    units, (domain, time, chance) = problem.units, problem.passage
    result = fp.first_passage(problem.model, units.x(problem.start), domain)
    upper = result.p_right if units.length > 0 else result.p_left
    return float(np.max([abs(float(result.mean_time) / units.time / time - 1), abs(float(upper) - chance)])) / BULK


def _rates(problem: Problem) -> float:
    rates = np.asarray(fp.fluctuations(problem.model).rates(2), float)
    return float(np.abs(rates * problem.units.time / problem.rates - 1).max()) / BULK


def _pace(problem: Problem) -> float:
    """A model that runs faster by some factor is the same one later, so this derivative is that in ln t."""
    units, model, s, upper = problem.units, problem.model, problem.times[-1], int(problem.units.length > 0)

    def results(pace: Any) -> Any:
        faster = fp.SDE(lambda x, t: pace * model.drift(x), lambda x, t: pace**0.5 * model.sigma(x, t))
        sol = fp.solve(faster, [0, units.time * s], initial=fp.Point(units.x(problem.start)), domain=problem.domain)
        return sol.absorbed[1, upper] if problem.law is None else units.u(sol.mean[1])

    slope = exact.with_slope(results, 1.0)[1]
    if problem.law is None:
        assert problem.exits is not None
        true, scale = s * problem.exits(s)[1], 1.0
    else:
        true, scale = (
            (problem.law(1.001 * s).mean - problem.law(0.999 * s).mean) / 0.002,
            problem.law(s).variance ** 0.5,
        )
    return abs(slope - true) / max(abs(true), scale) / BULK


def _stands_still(problem: Problem) -> bool:
    return isinstance(problem.model, fp.SDE) and not (problem.domain and problem.domain.moves)


def _of_drawn(applies: Callable[[Problem], Any], ask: Callable[[Problem], float]) -> Question:
    return lambda seed: ask(problem) if applies(problem := exact.draw(seed)) else None


SOLVERS: dict[str, Question] = {
    "FiniteVolume": _of_drawn(lambda problem: True, lambda problem: _evolution(problem, fp.FiniteVolume())),
    "Spectral": _of_drawn(lambda problem: problem.plain, lambda problem: _evolution(problem, fp.Spectral())),
    "stationary": _of_drawn(lambda problem: problem.rest, _rest),
    "first_passage": _of_drawn(lambda problem: problem.passage, _passage),
    "fluctuations": _of_drawn(lambda problem: problem.rates is not None, _rates),
}
QUESTIONS: dict[str, Question] = {
    **SOLVERS,
    "FiniteVolume, derivative": _of_drawn(_stands_still, _pace),
    **switches.QUESTIONS,
    **poles.QUESTIONS,
    **events.QUESTIONS,
    **paths.QUESTIONS,
    **likelihoods.QUESTIONS,
    **information.QUESTIONS,
    **noisy_records.QUESTIONS,
    **plane.QUESTIONS,
}


def verdicts(question: str, double: bool, seeds: Iterable[int]) -> Iterator[tuple[int, str, str]]:
    """For each problem that the question fits: its seed; "right", "flagged", "falsely flagged" or "wrong"; and why."""
    for seed in seeds:
        with jax.enable_x64(double), warnings.catch_warnings(record=True, action="always") as caught:
            try:
                if (error := QUESTIONS[question](seed)) is None:
                    continue
                error, complaints = error / (1 if double else 5), []
            except ValueError as refusal:
                error, complaints = np.inf, [str(refusal)]
        complaints += [str(warning.message) for warning in caught if warning.category is fp.AccuracyWarning]
        verdict = (
            ("falsely flagged" if error <= 1 else "flagged") if complaints else "right" if error <= WRONG else "wrong"
        )
        yield seed, verdict, " ".join([f"{error:.3g} times the promised error.", *complaints])


def rows() -> Iterator[list[str]]:
    for double in (True, False):
        for question in QUESTIONS:
            counts: collections.Counter[str] = collections.Counter()
            for seed, verdict, why in verdicts(question, double, range(PROBLEMS)):
                counts[verdict] += 1
                if verdict == "wrong":
                    print(f"{question} is silently wrong on problem {seed}: {why}", file=sys.stderr)
            flagged = counts["flagged"] + counts["falsely flagged"]
            numbers = counts.total(), counts["right"], flagged, counts["falsely flagged"], counts["wrong"]
            yield [f"`{question}`", "float64" if double else "float32", *map(str, numbers)]
