"""Random noisy records of an Ornstein-Uhlenbeck process, against the Kalman filter."""

from typing import NamedTuple

import jax
import numpy as np

import fpejax as fp
from bench.exact import Units
from bench.kalman import Exact, Linear

_ROWS = 120  # in every record, so that all share their programs
# What the manual promises: for ln L, for a state in units of its spread, and for a residual.
_TOTAL, _STATE, _SCORE = 0.03, 0.02, 0.03
_SLOPE = 0.1  # in ln L for an e-fold of a parameter, where a standard error is about 10
_STEP = 1e-5  # of a logarithm, for the exact derivative


class Record(NamedTuple):
    process: Linear
    start: tuple[float, float] | None
    times: np.ndarray
    values: np.ndarray

    def observed(self, logs: np.ndarray) -> fp.Observed:
        """With the rate, sigma and the noise multiplied by the exponentials of `logs`."""
        rate, mean, sigma, noise = self._changed(jax.numpy.exp(logs))
        return fp.Observed(fp.OrnsteinUhlenbeck(rate, mean, sigma), noise, self.start and fp.Gaussian(*self.start))

    def exact(self, logs: np.ndarray) -> Exact:
        return self._changed(np.exp(logs)).given(self.times, self.values, self.start)

    def _changed(self, factors: np.ndarray) -> Linear:
        rate, mean, sigma, noise = self.process
        return Linear(rate * factors[0], mean, sigma * factors[1], noise * factors[2])

    @property
    def data(self) -> fp.Trajectory:
        return fp.Trajectory(self.times, self.values)


_SAME = np.zeros(3)


def _draw(seed: int, least_noise: float) -> Record:
    """Even or uneven times, with missing values; a start at rest or elsewhere; and now and then an outlier."""
    random = np.random.default_rng(seed)
    units, wait = Units.draw(random), np.exp(random.uniform(np.log(0.02), np.log(2)))
    spread = abs(units.length) * (-np.expm1(-2 * wait)) ** 0.5  # of a step
    noise = spread * np.exp(random.uniform(np.log(least_noise), np.log(10)))
    process = Linear(1 / units.time, units.origin, abs(units.length) * (2 / units.time) ** 0.5, noise)
    waits = wait * (random.gamma(2, 0.5, _ROWS) if seed % 2 else np.ones(_ROWS))
    times = units.time * (random.choice([0, 100]) + np.cumsum(waits))
    start = None if seed % 3 else (units.x(2 * random.normal()), (units.length * np.exp(random.uniform(-1, 2))) ** 2)
    values = process.draw(times, seed, start)
    if seed % 5 == 0:
        shortest = np.diff(times)[_ROWS // 2 - 1 : _ROWS // 2 + 1].min()
        values[_ROWS // 2] += 6 * np.sqrt(noise**2 + process.step(shortest)[1])
    values[1:][random.uniform(size=_ROWS - 1) < random.choice([0, 0.3])] = np.nan
    return Record(process, start, times, values)


def likelihood(seed: int) -> float:
    record = _draw(seed, least_noise=1e-3 if seed % 2 == 0 else 0.1)
    total = fp.log_likelihood(record.observed(_SAME), record.data).total
    return abs(float(total) - record.exact(_SAME).terms.sum()) / _TOTAL


def gradient(seed: int) -> float:
    record = _draw(seed, least_noise=0.1)
    slopes = jax.grad(lambda logs: fp.log_likelihood(record.observed(logs), record.data).total)(_SAME)
    exact = [(record.exact(step).terms - record.exact(-step).terms).sum() / (2 * _STEP) for step in _STEP * np.eye(3)]
    return float(np.abs(slopes - np.array(exact)).max()) / _SLOPE


def states(seed: int) -> float:
    record = _draw(seed, least_noise=0.3)
    smoothed, (mean, variance) = fp.smooth(record.observed(_SAME), record.data).smoothed, record.exact(_SAME).smoothed
    errors = np.abs(smoothed.mean - mean) + np.abs(np.sqrt(smoothed.variance) - np.sqrt(variance))
    return float(np.max(errors / np.sqrt(variance))) / _STATE


def residuals(seed: int) -> float:
    record = _draw(seed, least_noise=0.1)
    scores, exact = fp.residuals(record.observed(_SAME), record.data), record.exact(_SAME).scores
    if (np.isnan(scores) != np.isnan(exact)).any():
        return np.inf
    return float(np.nanmax(np.abs(scores - exact) / np.maximum(np.abs(exact), 1))) / _SCORE


QUESTIONS = {
    "log_likelihood, with noise": likelihood,
    "its gradient, with noise": gradient,
    "smooth": states,
    "residuals": residuals,
}
