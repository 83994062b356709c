"""Gauss's rule, and two spectral bases on -1 ≤ ξ ≤ 1: Fourier where nothing happens at the ends, Legendre at walls.

These tables become constants of the solvers' programs, by whose hash a stored sweep is recognised.
So they are made without BLAS and LAPACK, whose last bits change with the processor and the number
of threads.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.fusion import kept
from fpejax._jax.types import Scalar
from fpejax.numerics.portable import cos_pi, sin_pi

_NEWTON_STEPS = 5  # each squares an error that starts below a tenth of the nodes' spacing
_UNROLL = 4  # terms of a series in each pass of its loop, since one is only a few operations


class Basis(NamedTuple):
    """Nodes, quadrature weights W, the derivative matrix D, DᵀWD, and the matrix from values to series terms."""

    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    stiffness: np.ndarray
    to_terms: np.ndarray


def basis(points: int, periodic: bool) -> Basis:
    """A Fourier basis has an odd number of nodes, since an even one has a mode that never diffuses."""
    return _fourier(points | 1) if periodic else _lobatto(points)


def gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    # The arrays are new each time, because JAX fails on one that it has met in another precision.
    nodes, slopes = _legendre_zeros(order)
    return (nodes + 1) / 2, 1 / ((1 - nodes) * (1 + nodes) * slopes * slopes)


def gauss_to_edges(order: int) -> np.ndarray:
    """The matrix that takes a polynomial's values at the nodes of `gauss(order)` to those at 0 and 1."""
    nodes, slopes = _legendre_zeros(order)
    return _interpolation(nodes, slopes, np.array([-1.0, 1.0]))


def gauss_derivative(order: int) -> np.ndarray:
    """The matrix that takes a polynomial's values at the nodes of `gauss(order)` to those of its derivative."""
    nodes, slopes = _legendre_zeros(order)
    return _balanced(2 * np.divide.outer(slopes, slopes) / (np.subtract.outer(nodes, nodes) + np.eye(order)))


def gauss_to_gauss(order: int, other: int) -> np.ndarray:
    """The matrix that takes those values to the ones at the nodes of another order."""
    return _interpolation(*_legendre_zeros(order), _legendre_zeros(other)[0])


def _fourier(n: int) -> Basis:
    odd = 2 * np.arange(n) + 1 - n
    offset = np.subtract.outer(np.arange(n), np.arange(n))
    cosecant = 1 / np.where(offset == 0, np.inf, sin_pi(offset, n))
    derivative = np.pi / 2 * np.where(offset % 2, -cosecant, cosecant)
    stiffness = 2 * np.pi / n * derivative * cosecant * cos_pi(offset, n)  # -W D², as Dᵀ = -D
    turns = np.multiply.outer(np.arange(n // 2 + 1), odd)
    to_terms = 2 / n * np.stack([cos_pi(turns, n), sin_pi(turns, n)], axis=1)
    to_terms[0] /= 2
    return Basis(odd / n, np.full(n, 2 / n), derivative, _balanced(stiffness), to_terms)


def _lobatto(n: int) -> Basis:
    """The nodes are the zeros of (1 - ξ²) P′, whose derivative is -n(n - 1) P, for Legendre's P of degree n - 1."""

    def correction(x: np.ndarray) -> np.ndarray:
        top, flux = _legendre(n - 1, x)
        return -flux / (n * (n - 1) * top)

    inner = _newton(correction, -cos_pi(4 * np.arange(1, n - 1) + 1, 4 * n - 2))
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    top, _ = _legendre(n - 1, nodes)
    weights = 2 / (n * (n - 1) * top * top)
    gaps = np.subtract.outer(nodes, nodes) + np.eye(n)
    derivative = _balanced(np.divide.outer(top, top) / gaps)
    stiffness = _balanced(4 / (n * (n - 1) * np.multiply.outer(top, top) * gaps * gaps))  # summed by parts
    # The polynomial is sampled at Chebyshev's points, where a cosine transform gives its terms.
    odd = 2 * np.arange(n) + 1
    transform = 2 / n * cos_pi(np.multiply.outer(np.arange(n), odd), 2 * n)
    transform[0] /= 2
    samples = _interpolation(nodes, top, cos_pi(odd, 2 * n))
    to_terms = np.stack([(row[:, None] * samples).sum(axis=0) for row in transform])
    return Basis(nodes, weights, derivative, stiffness, to_terms[:, None])


@functools.cache
def _legendre_zeros(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The zeros of Legendre's P of degree n, and P′ there."""

    def correction(x: np.ndarray) -> np.ndarray:
        value, flux = _legendre(n, x)
        return value * (1 - x) * (1 + x) / flux

    nodes = _newton(correction, -cos_pi(4 * np.arange(n) + 3, 4 * n + 2))
    return nodes, _legendre(n, nodes)[1] / ((1 - nodes) * (1 + nodes))


def _legendre(n: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P and (1 - x²) P′, for Legendre's P of degree n ≥ 1."""
    lower, value = np.ones_like(x), x
    for k in range(1, n):
        lower, value = value, ((2 * k + 1) * x * value - k * lower) / (k + 1)
    return value, n * (lower - x * value)


def _newton(correction: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    for _ in range(_NEWTON_STEPS):
        x = x - correction(x)
    return x


def _interpolation(nodes: np.ndarray, slopes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric matrix from values at `nodes` to those at `points`, with `slopes` ∝ ω′ for ω = Π(x - node)."""
    gaps = np.subtract.outer(points, nodes)
    hits = gaps == 0
    shares = np.where(hits.any(axis=1, keepdims=True), hits, 1 / (slopes * (gaps + hits)))
    return shares / shares.sum(axis=1, keepdims=True)


def _balanced(matrix: np.ndarray) -> np.ndarray:
    """The matrix with the diagonal that makes each row sum to zero, so that it takes a constant to zero."""
    rest = matrix - np.diag(np.diag(matrix))
    return rest - np.diag(rest.sum(axis=1))


def evaluate(terms: Float[Array, "terms parts"], xi: Scalar, periodic: bool) -> Scalar:
    """The Fourier or Chebyshev series at one point, by Clenshaw's recurrence."""
    c = jnp.cos(np.pi * xi) if periodic else xi
    zero = jnp.zeros_like(terms[0] * c)

    def recur(b: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term + 2 * c * b[0] - b[1], b[0]), None

    (b1, b2), _ = lax.scan(recur, (zero, zero), terms[:0:-1], unroll=_UNROLL)
    cosines = terms[0, 0] + c * b1[0] - b2[0]
    if not periodic:
        return cosines
    sine = kept(jnp.sin(np.pi * xi))
    return cosines + sine * b1[1]
