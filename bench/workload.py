"""The one problem that every section solves: model B under a pulse."""

import functools
from typing import Any

import numpy as np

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


@functools.cache
def truth() -> fp.Solution:
    """Good to 1e-10: the tests hold it against independent values."""
    return fp.solve(model(), TS, fp.Spectral(241))


def error(values: Any, x: np.ndarray = X) -> float:
    """The largest L1 distance from the true density, for values at x."""
    return float(np.trapezoid(np.abs(np.asarray(values) - np.asarray(truth().pdf(x))), x).max())
