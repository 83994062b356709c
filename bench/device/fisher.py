"""The Fisher matrices of the paper's two densities, by autodiff and in closed form, against the trigamma forms."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench.device.compare import Case, Parts, compare, with_gradient
from bench.device.jobs import Job, Row, in_both_precisions

_LIMITS = {"float64": 1e-9, "float32": 1e-3}
_TERMS = 1000  # of the trigamma series; the first term that its tail leaves out is below 1e-16
_KAPPA, _C = 1.5, 0.7


def _trigamma(z: complex) -> complex:
    """ψ′(z) = Σ 1/(z + k)², with the tail of Euler and Maclaurin. SciPy's takes no complex number."""
    far = z + _TERMS
    return np.sum(1 / (z + np.arange(_TERMS)) ** 2) + 1 / far + 1 / (2 * far**2) + 1 / (6 * far**3)


def _inverse_gamma(delta: float) -> np.ndarray:
    return np.array([[_trigamma(delta - 1), -1 / _KAPPA], [-1 / _KAPPA, (delta - 1) / _KAPPA**2]])


def _pearson_iv(b: float) -> np.ndarray:
    psi = _trigamma(b + 1j * _C)
    return 2 * np.array([[2 * _trigamma(2 * b - 1) - psi.real, psi.imag], [psi.imag, psi.real]])


# The density for each value of one parameter, the names of its matrix, and that matrix.
_FAMILIES: dict[str, tuple[Any, tuple[str, str], Any]] = {
    "InverseGamma": (lambda delta: fp.InverseGamma(delta, _KAPPA), ("delta", "kappa"), _inverse_gamma),
    "PearsonIV": (lambda b: fp.PearsonIV(1.2, b, _C), ("b", "c"), _pearson_iv),
}


def check(name: str) -> Iterator[Row]:
    build, names, matrix = _FAMILIES[name]

    def run(x: Any) -> tuple[Parts, Any]:
        by_autodiff, closed = fp.fisher(build(x)), build(x).exact_fisher()
        return [g[i, j] for g in (by_autodiff, closed) for i in names for j in names], by_autodiff.ok

    return compare(name, Case(jax.jit(with_gradient(run)), lambda x: np.tile(matrix(x).ravel(), 2), 3.5, _LIMITS))


def jobs(smoke: bool) -> list[Job]:
    return [job for name in _FAMILIES for job in in_both_precisions(name, functools.partial(check, name))]
