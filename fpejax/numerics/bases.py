"""The two spectral bases on -1 ≤ ξ ≤ 1: Fourier where nothing happens at the ends, Legendre at walls."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from fpejax.numerics.arrays import Array


class Basis(NamedTuple):
    """Nodes, quadrature weights, the derivative matrix, and the matrix from values to series terms."""

    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    to_terms: np.ndarray


def basis(points: int, periodic: bool) -> Basis:
    """A Fourier basis has an odd number of nodes, since an even one has a mode that never diffuses."""
    return _fourier(points | 1) if periodic else _lobatto(points)


def _fourier(n: int) -> Basis:
    nodes = (2 * np.arange(n) + 1) / n - 1
    offset = np.subtract.outer(np.arange(n), np.arange(n))
    derivative = np.pi / 2 * (-1.0) ** offset / np.where(offset == 0, np.inf, np.sin(np.pi * offset / n))
    angles = np.pi * np.outer(np.arange(n // 2 + 1), nodes)
    to_terms = 2 / n * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    to_terms[0] /= 2
    return Basis(nodes, np.full(n, 2 / n), derivative, to_terms)


def _lobatto(n: int) -> Basis:
    k = np.arange(1, n - 2)
    coupling = np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3)))  # the recurrence of P′, whose zeros these are
    nodes = np.concatenate([[-1.0], np.linalg.eigvalsh(np.diag(coupling, -1)), [1.0]])
    top = legendre.legval(nodes, np.eye(n)[-1])
    derivative = np.outer(top, 1 / top) / (np.subtract.outer(nodes, nodes) + np.eye(n))
    derivative -= np.diag(derivative.sum(axis=1))
    to_terms = np.linalg.inv(chebyshev.chebvander(nodes, n - 1))[:, None]
    return Basis(nodes, 2 / (n * (n - 1) * top**2), derivative, to_terms)


def evaluate(terms: Array, xi: Array, periodic: bool) -> Array:
    """The Fourier or Chebyshev series at one point, by Clenshaw's recurrence."""
    c = jnp.cos(np.pi * xi) if periodic else xi
    zero = jnp.zeros_like(terms[0] * c)
    (b1, b2), _ = lax.scan(lambda b, term: ((term + 2 * c * b[0] - b[1], b[0]), None), (zero, zero), terms[:0:-1])
    cosines = terms[0, 0] + c * b1[0] - b2[0]
    return cosines + jnp.sin(np.pi * xi) * b1[1] if periodic else cosines
