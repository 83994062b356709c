"""Two variables: what needs a program of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import fpejax as fp

pytestmark = pytest.mark.slow


def oscillator(spring, noise=0.8):
    return fp.SDE2D(lambda x, v, t: (v, -spring * x - v / 2), lambda x, v, t: (0.0, noise**0.5))


def test_a_heston_call_has_its_price():
    model = fp.SDE2D(lambda x, v, t: (-0.01 - v / 2, 4 * (0.25 - v)), lambda x, v, t: (v**0.5, v**0.5), -0.5)
    sol = fp.solve(model, [0, 1], initial=fp.Point2D(np.log(100), 0.04), domain=fp.Box(None, fp.Interval(0, np.inf)))
    price = np.exp(-0.01) * sol.expect(lambda x, v: jnp.maximum(jnp.exp(x) - 100, 0))[1]
    assert np.isclose(price, 16.07015, atol=1e-3)


def test_a_drift_round_a_ring_and_into_a_wall_with_its_gradient_in_float32():
    t = np.array([0.3, 2.0])

    def run(push):
        box = fp.Box(fp.Ring(0, 2 * np.pi), fp.Interval(0, np.inf, "absorbing"))
        model = fp.SDE2D(lambda x, y, t: (2.0, -push), lambda x, y, t: (1.0, 1.0))
        sol = fp.solve(model, [0, *t], fp.Plane(32), initial=fp.Point2D(6, 1), domain=box)
        return sol.absorbed[1:].sum(), sol

    def exact(push):
        return scipy.stats.invgauss(1 / push).cdf(t)

    with jax.enable_x64(False):
        slope, sol = jax.grad(run, has_aux=True)(1.0)
        cosine = sol.expect(lambda x, y: jnp.cos(x))
    assert sol.mass.dtype == cosine.dtype == np.float32
    mass, absorbed = np.asarray(sol.mass), np.asarray(sol.absorbed)
    np.testing.assert_allclose(absorbed[1:, 1, 0], exact(1), atol=3e-4)
    np.testing.assert_allclose(mass + absorbed.sum(axis=(1, 2)), 1, atol=2e-6)
    np.testing.assert_allclose(np.asarray(cosine)[1:], np.exp(-t / 2) * np.cos(6 + 2 * t), atol=3e-4)
    assert np.isclose(float(slope), (exact(1.001) - exact(0.999)).sum() / 0.002, rtol=2e-3)


def test_a_wall_in_x_does_not_push_y_though_their_noises_are_correlated():
    def fed(gain):
        return fp.SDE2D(lambda x, y, t: (-1.0, gain * x - y), lambda x, y, t: (1.0, 1.0), 0.7)

    queue, box = fed(0.0), fp.Box(fp.Interval(0, np.inf), None)
    np.testing.assert_allclose(fp.stationary(fed(3.0), domain=box).mean, [0.5, 1.5], atol=1e-4)
    rest = fp.stationary(queue, domain=box)
    np.testing.assert_allclose([rest.mean, np.diag(rest.covariance)], [[0.5, 0], [0.25, 0.5]], atol=1e-4)
    paths = fp.simulate(queue, [0, 6], jax.random.key(0), 4000, dt=0.005, initial=fp.Point2D(1, 0), domain=box)
    np.testing.assert_allclose(paths[:, 1].mean(axis=0), [0.5, 0], atol=0.04)


def test_a_batch_of_fisher_matrices_loses_only_its_impossible_member():
    def information(spring):
        g = fp.fisher(lambda p: fp.stationary(oscillator(**p), method=fp.Plane(36)), {"spring": spring, "noise": 0.8})
        return g.matrix, g.ok

    matrices, ok = jax.jit(jax.vmap(information))(jnp.array([2.0, -1.0]))
    # The variances are noise/spring and noise, and a Gaussian has g = ½ Σ ∂ln V ∂ln V.
    slopes = np.array([[1 / 0.8, -1 / 2], [1 / 0.8, 0]])
    np.testing.assert_allclose(matrices[0], slopes.T @ slopes / 2, rtol=1e-3)
    assert ok.tolist() == [True, False] and np.isnan(matrices[1]).all()


def test_a_model_with_a_step_refuses_a_derivative():
    def spread(place):
        model = fp.SDE2D(lambda x, y, t: (-jnp.sign(x - place), -y), lambda x, y, t: (1.0, 1.0))
        return fp.simulate(model, [0, 1], jax.random.key(0), 10, dt=0.01, initial=fp.Point2D(0, 0)).sum()

    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(spread)(0.0)
