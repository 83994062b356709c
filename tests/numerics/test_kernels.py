import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

from bench.replay import as_cuda
from fpejax._jax import fusion
from fpejax.numerics import panels, special, tridiagonal
from fpejax.numerics.exponential import exponential_action
from fpejax.numerics.extrapolation import extrapolated_step


def generator(left, right):
    return np.diag(right[:-1], -1) + np.diag(left[1:], 1) - np.diag(left + right)


@pytest.mark.parametrize("compiled", [jax.jit, as_cuda])
def test_chain_solves_and_their_transposes_keep_relative_accuracy(compiled):
    left, right, source = 10 ** np.random.default_rng(0).uniform(-8, 8, (3, 37))
    with mpmath.workdps(60):
        off = mpmath.matrix(np.diag(right[:-1], -1) + np.diag(left[1:], 1))
        matrix = mpmath.diag([1 + mpmath.mpf(a) + b for a, b in zip(left, right, strict=True)]) - off
        exact = [np.array(mpmath.lu_solve(m, source), float).ravel() for m in (matrix, matrix.T)]

    def both(source):
        solved, transposed = jax.vjp(tridiagonal.chain_solver(left, right), source)
        return solved, *transposed(source)

    np.testing.assert_allclose(compiled(both)(source), exact, rtol=1e-12)


@pytest.mark.parametrize("compiled", [jax.jit, as_cuda])
def test_a_search_agrees_with_numpys_on_ties_infinities_and_nan(compiled):
    x = np.append(np.arange(-1, 12, 0.5), [-0.0, -np.inf, np.inf, np.nan])
    lists = [
        np.append(np.arange(size - 1) // 3, last)
        for size, last in [(1, 0.0), (16, np.nan), (17, np.inf), (32, 11.0), (33, np.nan)]
    ]

    def everywhere(search):
        return lambda x: [search(ordered, x, side) for ordered in lists for side in ("left", "right")]

    np.testing.assert_array_equal(compiled(everywhere(panels.search))(x), everywhere(np.searchsorted)(x))


def test_the_exponential_at_uneven_times():
    left, right, start = np.random.default_rng(1).uniform(0, 50, (3, 9))
    matrix, times = generator(np.append(0, left[1:]), np.append(right[:-1], 0)), np.array([0, 1e-4, 0.0371, 9])
    np.testing.assert_allclose(
        jax.jit(exponential_action)(matrix, start, times),
        [scipy.linalg.expm(t * matrix) @ start for t in times],
        rtol=1e-11,
    )


def test_the_extrapolated_step_is_of_sixth_order():
    @jax.jit
    def error(h):  # y = exp(sin t)
        change, _ = extrapolated_step(lambda t, y: jax.numpy.cos(t) * y, np.eye(1), 0.0, np.ones(1), h)
        return 1 + change[0] - jax.numpy.exp(jax.numpy.sin(h))

    assert np.log2(error(0.1) / error(0.05)) > 6.5


def test_the_bernoulli_weights():
    z = np.array([-800, -3, -0.1, -1e-9, 0.099, 40])
    exact = [[float(s * v / mpmath.expm1(s * v)) for v in z] for s in (-1, 1)]
    np.testing.assert_allclose(special.bernoulli_pair(z), exact, rtol=1e-14)
    slopes = jax.jit(lambda z: jax.jvp(special.bernoulli_pair, (z,), (np.ones(6),))[1][1])
    bends = jax.jit(jax.grad(lambda z: slopes(z).sum()))
    for order, found in enumerate([slopes(z), bends(z)], 1):
        with mpmath.workdps(60):
            exact = [float(mpmath.diff(lambda v: v / mpmath.expm1(v), v, order)) for v in z]
        np.testing.assert_allclose(found, exact, rtol=1e-11, atol=1e-30)


def test_a_sine_of_time_is_found_once_and_not_in_every_kernel():
    def both(x, t):
        y = fusion.with_sines_kept(lambda: x + jax.numpy.sin(t))
        return y[1:] * y[:-1], y**2

    x = np.linspace(0, 1, 100)
    program = jax.jit(both).lower(x, 0.3).compile()
    assert program.as_text().count(" sine(") == 1
    np.testing.assert_allclose(program(x, 0.3)[1], (x + np.sin(0.3)) ** 2, rtol=1e-15)


@pytest.mark.parametrize(
    ("a", "b"),
    [(1, 1), (1 + 1e-9, 1), (3, 0.2), (1e-200, 1), (1e250, 1), (1e140, 1e130), (1e-99, 2e-99), (-5 + 1e-7j, None)],
)
def test_the_moment_of_a_reciprocal_quadratic_is_a_divided_difference_of_ln(a, b):
    with mpmath.workdps(500):
        a, b = mpmath.mpmathify(a), mpmath.conj(a) if b is None else mpmath.mpf(b)
        one, far = 1 + mpmath.mpf("1e-150"), b * (1 - mpmath.mpf("1e-150"))  # parts the nodes that meet
        slopes = [mpmath.log(z / one) / (z - one) for z in (a, far)]
        arguments = [float(mpmath.re(z)) for z in (a + b, a * b, min(mpmath.re((a - b) ** 2), 1e300))]
        exact = float(mpmath.re((slopes[1] - slopes[0]) / (a - far)))
    np.testing.assert_allclose(jax.jit(special.moment_of_reciprocal)(*arguments), exact, rtol=1e-14)
