"""Elementary functions for constant tables, with the same bits on every machine.

A table becomes a constant of a solver's program, by whose hash a stored sweep is recognised. The
last bits of NumPy's exp, cos and ** depend on the processor's vector units, so these use only
+, -, × and ÷, which round alike everywhere. They take known numbers, not traced ones.
"""

import numpy as np
from numpy.typing import ArrayLike

_DEGREE = 25  # of Taylor's series, on at most π/2: (π/2)^25/25! is 5e-21
_LN2_HEAD = 355 / 512  # so short that its multiples are exact
_LN2_REST = -2.1219444005469058e-4


def exp(x: ArrayLike) -> np.ndarray:
    """e^x, for a finite x."""
    twos, excess = _reduced(x)
    return np.ldexp(1 + excess, twos)


def expm1(x: ArrayLike) -> np.ndarray:
    """e^x - 1, for a finite x."""
    twos, excess = _reduced(x)
    return np.ldexp(excess, twos) + (np.ldexp(1.0, twos) - 1)


def sinh(x: ArrayLike) -> np.ndarray:
    """sinh x, for a finite x."""
    return (expm1(x) - expm1(np.negative(x))) / 2


def solved(right: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """right @ inverse(matrix), for a small matrix, by Gauss-Jordan elimination."""
    rows = np.hstack([matrix.T, right.T]).astype(float)
    for k in range(len(rows)):
        pivot = k + int(np.argmax(np.abs(rows[k:, k])))
        rows[[k, pivot]] = rows[[pivot, k]]
        unit = rows[k] / rows[k, k]
        rows -= rows[:, k : k + 1] * unit
        rows[k] = unit
    return rows[:, len(rows) :].T


def sin_pi(p: np.ndarray, q: int) -> np.ndarray:
    """sin(πp/q) for integers."""
    k = np.arange(q)
    x = np.pi * np.minimum(k, q - k) / q
    series = np.ones(q)
    for m in range(_DEGREE, 1, -2):
        series = 1 - series * x * x / (m * (m - 1))
    return np.concatenate([x * series, -x * series])[p % (2 * q)]


def cos_pi(p: np.ndarray, q: int) -> np.ndarray:
    """cos(πp/q) for integers."""
    return sin_pi(q - 2 * p, 2 * q)


def _reduced(x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The integer k and the small u in e^x = 2^k (1 + u)."""
    x = np.asarray(x, float)
    twos = np.rint(x / (_LN2_HEAD + _LN2_REST))
    rest = x - twos * _LN2_HEAD - twos * _LN2_REST
    excess = np.zeros_like(rest)
    for m in range(_DEGREE, 0, -1):
        excess = rest / m * (1 + excess)
    return twos.astype(np.int32), excess
