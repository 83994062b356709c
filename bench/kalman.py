"""The Kalman filter and smoother of an Ornstein-Uhlenbeck process with Gaussian errors, in NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.stats


class Exact(NamedTuple):
    """Each has an entry for each time."""

    terms: np.ndarray
    scores: np.ndarray
    filtered: np.ndarray  # the mean, and the variance
    smoothed: np.ndarray
    lagged: np.ndarray  # the smoothed covariance with the state before


class Linear(NamedTuple):
    """dX = rate·(mean - X) dt + sigma dW, and y = X + noise·N(0, 1)."""

    rate: float
    mean: float
    sigma: float
    noise: float

    def step(self, waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of a displacement after each wait, and the variance that is gained."""
        elapsed = -np.expm1(-2 * self.rate * waits) / (2 * self.rate) if self.rate else waits
        return np.exp(-self.rate * waits), self.sigma**2 * elapsed

    def at_rest(self) -> tuple[float, float]:
        return self.mean, self.sigma**2 / (2 * self.rate)

    def draw(self, times: np.ndarray, seed: int = 0, start: tuple[float, float] | None = None) -> np.ndarray:
        kicks, errors = np.random.default_rng(seed).normal(size=(2, len(times)))
        mean, variance = start or self.at_rest()
        path = [mean + variance**0.5 * kicks[0]]
        for decay, gained, kick in zip(*self.step(np.diff(times)), kicks[1:], strict=True):
            path.append(self.mean + decay * (path[-1] - self.mean) + gained**0.5 * kick)
        return path + self.noise * errors

    def given(self, times: np.ndarray, values: np.ndarray, start: tuple[float, float] | None = None) -> Exact:
        """`start` is the mean and the variance at the first time. A value of NaN is missing."""
        decays, gains = self.step(np.diff(times, prepend=times[0]))
        predicted, filtered = np.empty((2, len(times), 2))
        mean, variance = start or self.at_rest()
        for k, value in enumerate(values):
            mean, variance = self.mean + decays[k] * (mean - self.mean), decays[k] ** 2 * variance + gains[k]
            predicted[k] = mean, variance
            if not np.isnan(value):
                total = variance + self.noise**2
                mean, variance = mean + variance / total * (value - mean), variance * self.noise**2 / total
            filtered[k] = mean, variance

        smoothed, lagged = filtered.copy(), np.zeros(len(times))
        for k in range(len(times) - 1, 0, -1):
            pull = decays[k] * filtered[k - 1, 1] / predicted[k, 1]
            smoothed[k - 1] += np.array([pull, pull**2]) * (smoothed[k] - predicted[k])
            lagged[k] = pull * smoothed[k, 1]
        spread = np.sqrt(predicted[:, 1] + self.noise**2)
        terms = np.nan_to_num(scipy.stats.norm.logpdf(values, predicted[:, 0], spread))
        return Exact(terms, (values - predicted[:, 0]) / spread, filtered.T, smoothed.T, lagged)
