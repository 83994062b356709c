"""Special functions that JAX lacks, or whose JAX versions lose accuracy or gradients near a limit."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.fusion import kept
from fpejax._jax.host import on_host, xp
from fpejax._jax.types import Scalar, Tree, by_precision
from fpejax.numerics import portable
from fpejax.numerics.arrays import constant
from fpejax.numerics.bases import gauss

SERIES_RADIUS = 0.1  # within it a difference would cancel, and a short series takes its place
_LOG_TERMS = 15  # of the series of a logarithm: 0.1¹⁵/17 is below rounding
_ROOTS = (11, 7)  # in float64 and float32: so many square roots bring any float within a factor of two of 1
_ORDER_NEAR_ONE = 8  # of the Gauss rule that is then enough
_STIRLING_STEP = 0.05  # of the trapezoidal rule in s, for t = exp(s - exp(-s))
_STIRLING_RANGE = (-3.6, 2.0)  # of s; beyond it the integrand is below rounding
_TRIGAMMA_SHIFTS = 12  # take z to where seven terms of the asymptotic series reach rounding
_EXP_RADIUS, _EXP_TERMS = 0.5, 14  # of the series that serves where nodes are close: 0.5¹⁴/15! is below rounding

Differences: TypeAlias = dict[tuple[int, int], Array]


def horner(coefficients: list[float], z: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    return _polynomial(tuple(coefficients), z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], z: Array) -> Array:
    total = jnp.full_like(z, coefficients[-1] if coefficients else 0)
    for coefficient in reversed(coefficients[:-1]):
        total = total * z + coefficient
    return total


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """The derivative as a polynomial of its own, which compiles far faster than the differentiated loop."""
    slope = _polynomial(tuple(n * c for n, c in enumerate(coefficients))[1:], *primals)
    return _polynomial(coefficients, *primals), slope * tangents[0]


def _by_partials(f: Callable[..., Tree], twin: Callable[..., Tree] | None = None) -> Callable[..., Tree]:
    """A function of a few scalars that is differentiated through its partial derivatives, or those of an equal `twin`.

    A reverse pass then stores only the slopes, and compiles in half the time.
    """

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        directions = jnp.eye(len(primals), dtype=jnp.result_type(*primals))
        value, partials = jax.vmap(lambda *v: jax.jvp(twin or f, primals, v), out_axes=(None, 0))(*directions)
        return value, jax.tree.map(lambda slopes: sum(slopes[i] * t for i, t in enumerate(tangents)), partials)

    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(rule)
    return wrapped


def bernoulli_pair(z: Array) -> tuple[Array, Array]:
    """B(-z) and B(z), with B(z) = z / (exp(z) - 1): the weights of an exponentially fitted flux."""
    size = xp.where(z < 0, -z, z)
    against = (_bernoulli.fun if on_host() else _bernoulli)(size)
    along = against + size
    return xp.where(z < 0, against, along), xp.where(z < 0, along, against)


@jax.custom_jvp
def _bernoulli(size: Array) -> Array:
    """B(z) for z ≥ 0."""
    small = size < SERIES_RADIUS
    safe = xp.where(small, 1.0, size)
    decay = xp.exp(-safe)
    series = 1 + size * _bernoulli_chord(xp.where(small, size, 0.0))
    quotient = safe * decay / (1 - decay)
    return xp.where(small, series, kept(quotient))


def _bernoulli_chord(z: Array) -> Array:
    """(B(z) - 1) / z for a small z."""
    square = z * z
    return z * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600))) - 1 / 2


@_bernoulli.defjvp
def _bernoulli_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (size,), small = primals, primals[0] < SERIES_RADIUS
    value = _bernoulli(size)
    chord = jnp.where(small, _bernoulli_chord(jnp.where(small, size, 0.0)), (value - 1) / jnp.where(small, 1.0, size))
    return value, -value * (1 + chord) * tangents[0]


def log1p_series(z: Array) -> Array:
    """(z - ln(1 + z)) / z², for a real or complex z within `SERIES_RADIUS`."""
    return horner([(-1) ** n / (n + 2) for n in range(_LOG_TERMS)], z)


def log1p_remainder(z: Array, log1p: Array) -> Array:
    """(z - ln(1 + z)) / z², given ln(1 + z), which the caller may know better than z near -1."""
    small = jnp.abs(z) < SERIES_RADIUS
    safe = jnp.where(small, 1.0, z)
    series = log1p_series(jnp.where(small, z, 0.0))
    return jnp.where(small, series, (1 - log1p / safe) / safe)


def moment_of_reciprocal(total: Scalar, product: Scalar, gap: Scalar) -> Scalar:
    """I = ∫₀¹ t dt / q for q = (1 - t + at)(1 - t + bt), from a + b, ab and (a - b)².

    a and b are positive, or complex conjugates. I and L = ∫₀¹ dt / q are divided differences of ln,
    so ln z = 2 ln √z gives, with α = √a and β = √b,

        L(a, b) = 2 L(α, β) / (α + β),    I(a, b) = (L(a, b) + 2 I(α, β)) / ((1 + α)(1 + β)).

    Repeated roots bring a and b close to 1, where a short quadrature is exact. Every term is
    positive, so one formula serves logarithms, arctangents and the limits between them.
    """
    root, cancels = jnp.sqrt(product), total < 0
    square = jnp.where(cancels, -gap / jnp.where(cancels, 2 * root - total, 1.0), total + 2 * root)
    return _by_roots(square, root)


@_by_partials
def _by_roots(square: Scalar, root: Scalar) -> Scalar:
    """I, from (α + β)² and αβ."""

    def take_roots(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        square, root, of_l, of_i = state  # the result is of_l·L + of_i·I
        total, next_root = jnp.sqrt(square), jnp.sqrt(root)
        of_i /= 1 + total + root
        return (total + 2 * next_root, next_root, 2 * (of_l + of_i) / total, 2 * of_i), None

    start: tuple[Array, ...] = (square, root, jnp.zeros_like(root), jnp.ones_like(root))
    square, root, of_l, of_i = jax.lax.scan(take_roots, start, length=int(by_precision(*_ROOTS)))[0]
    t, weights = gauss(_ORDER_NEAR_ONE)
    q = (1 - t) ** 2 + t * (1 - t) * (square - 2 * root) + (t * root) ** 2
    return jnp.dot((of_l + of_i * t) / q, weights, precision="highest")


def stirling_remainder(total: Scalar, product: Scalar | float = 0.0) -> Scalar:
    """R(w₁) + R(w₂) from w₁ + w₂ and w₁w₂, for a real or a complex conjugate pair.

    R(w) = 2 ∫₀^∞ atan(wt) / (exp(2πt) - 1) dt = w/12 - w³/360 + … is what Stirling's formula
    leaves of ln Γ(1/w). The integral has no branches, so it is smooth through w = 0.
    """
    s = np.arange(*_STIRLING_RANGE, _STIRLING_STEP)
    t = portable.exp(s - portable.exp(-s))
    weights = 2 * _STIRLING_STEP * t * (1 + portable.exp(-s)) / portable.expm1(2 * np.pi * t)
    # The factors of 2 stop XLA from making this an arctan, which jaxlib 0.10 gets wrong on 512-bit vectors.
    return jnp.sum(weights * jnp.arctan2(2 * t * total, 2 - 2 * t**2 * product))


@jax.jit
def trigamma_remainder(z: Array) -> Array:
    """ψ′(z) - 1/z for real or complex z with Re z > 0. The leading term is left to cancel exactly."""
    steps = z[..., None] + np.arange(_TRIGAMMA_SHIFTS)
    w = 1 / (z + _TRIGAMMA_SHIFTS)
    tail = horner([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6], w * w)
    return jnp.sum(1 / steps / steps / (steps + 1), axis=-1) + w * w * (1 / 2 + w * tail)


def exp_differences(c: Array, a: Array) -> tuple[Differences, Array]:
    """The divided differences exp[c, ia, (i+1)a, …, ja] for 0 ≤ i ≤ j ≤ 2, and exp[0, a].

    They are the integrals ∫₀¹ exp(c(1-s)) f(s) ds of the responses f of a linear relaxation, and
    stay accurate where nodes meet, which is where the textbook quotients are 0/0.
    """
    # The unrolled series runs faster, and the derivatives of the rolled one compile faster.
    unrolled, rolled = (functools.partial(_exp_differences, unroll=unroll) for unroll in (True, False))
    return _by_partials(unrolled, rolled)(c, a)


def _exp_differences(c: Array, a: Array, unroll: bool) -> tuple[Differences, Array]:
    exp_c, exp_a = jnp.exp(c), jnp.exp(a)
    slow = jnp.abs(a) < _EXP_RADIUS
    series = horner([1 / math.factorial(n + 1) for n in range(_EXP_TERMS)], jnp.where(slow, a, 0.0))
    relaxed = jnp.where(slow, series, (exp_a - 1) / jnp.where(slow, 1.0, a))
    gaps = [k * a - c for k in range(3)]
    near = [jnp.abs(gap) < _EXP_RADIUS for gap in gaps]
    small_gaps = [jnp.where(close, gap, 0.0) for close, gap in zip(near, gaps, strict=True)]
    inverse = [1 / jnp.where(close, 1.0, gap) for close, gap in zip(near, gaps, strict=True)]

    spans = [(i, j) for j in range(3) for i in range(j, -1, -1)]

    def divide(quotients: Differences, coefficient: Array) -> tuple[Differences, None]:
        """One term of the synthetic divisions of the Taylor polynomial about c, each of which adds a node."""
        return {
            (i, j): quotients[i, j] * small_gaps[i] + quotients.get((i + 1, j), coefficient) for i, j in spans
        }, None

    taylor = np.array([1 / math.factorial(n) for n in range(_EXP_TERMS, 0, -1)])
    zeros: Differences = dict.fromkeys(spans, jnp.zeros_like(gaps[0]))
    quotients = jax.lax.scan(divide, zeros, constant(taylor), unroll=unroll)[0]
    table: Differences = {}
    for i, j in spans:
        without_c = exp_a**i * relaxed ** (j - i) / math.factorial(j - i)
        by_first = (without_c - table.get((i + 1, j), exp_c)) * inverse[i]
        by_last = (without_c - table.get((i, j - 1), exp_c)) * inverse[j]
        apart = jnp.where(jnp.abs(gaps[i]) > jnp.abs(gaps[j]), by_first, by_last)
        table[i, j] = jnp.where(near[i] & near[j], exp_c * quotients[i, j], apart)
    return table, relaxed
