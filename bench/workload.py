"""The one problem that every section solves: model B under a pulse."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

import fpejax as fp

TS = np.linspace(0, 10, 21)
X = np.sinh(np.linspace(-6, 6, 4001)) / 2
JUMPS = ((0.0, 2.0, 0.0), (2.0, 6.0, 0.5), (6.0, 10.0, 0.0))  # start, stop, drive


def model(alpha: Any = 0.5) -> fp.ModelB:
    return fp.ModelB(1.0, alpha, 0.5, 0.5, fp.Pulse(0.5, 2.0, 6.0))


def driven(alpha: Any = 0.5) -> fp.ModelB:
    """The same model under a smooth signal."""
    return fp.ModelB(1.0, alpha, 0.5, 0.5, fp.Sine(0.5, 4.0))


def drift(x: Any, drive: Any, alpha: Any = 0.5) -> Any:
    return (alpha**2 / 2 - 1) * x + drive + alpha / 8


def diffusion(x: Any, alpha: Any = 0.5) -> Any:
    return (alpha * x) ** 2 + alpha * x / 2 + 0.25


def start(x: Any, alpha: float = 0.5) -> np.ndarray:
    return np.asarray(fp.stationary(model(alpha)).pdf(x))


def exact_moments(alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances at `TS`, a row for each α, from the linear equations of ⟨1⟩, ⟨x⟩ and ⟨x²⟩."""

    def rates(alpha: float, drive: float) -> np.ndarray:
        push = drift(0.0, drive, alpha)
        return np.array([[0, 0, 0], [push, alpha**2 / 2 - 1, 0], [0.25, 2 * push + alpha / 2, 2 * alpha**2 - 2]])

    def history(alpha: float) -> list[np.ndarray]:
        at_rest = rates(alpha, 0.0)
        states = [np.append(1, np.linalg.solve(at_rest[1:, 1:], -at_rest[1:, 0]))]
        for first, last, drive in JUMPS:
            step = scipy.linalg.expm(TS[1] * rates(alpha, drive))
            for _ in range(round((last - first) / TS[1])):
                states.append(step @ states[-1])
        return states

    _, mean, square = np.moveaxis([history(alpha) for alpha in alphas], -1, 0)
    return mean, square - mean**2


@functools.cache
def truth() -> fp.Solution:
    """Good to 1e-10: the tests hold it against independent values."""
    return fp.solve(model(), TS, fp.Spectral(241))


def error(values: Any, x: np.ndarray = X) -> float:
    """The largest L1 distance from the true density, for values at x."""
    return float(np.trapezoid(np.abs(np.asarray(values) - np.asarray(truth().pdf(x))), x).max())
