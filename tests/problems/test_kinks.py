"""Thin layers, weak noise, and sharp starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import from_point, l1_from, textbook


@pytest.mark.parametrize("layer", [0.01, 1e-6])
def test_ficks_law_across_a_layer(layer):
    def diffusivity(x):
        return 0.1 + 0.9 * jnp.clip((x - 1) / layer, 0, 1)

    model = fp.SDE(lambda x, t: jax.grad(diffusivity)(x), lambda x, t: jnp.sqrt(2 * diffusivity(x)))
    x, walls = [0, 0.5, 1 + layer / 2, 1.5, 2], fp.Interval(0, 2)
    np.testing.assert_allclose(fp.stationary(model, domain=walls).pdf(x), 0.5, rtol=1e-5)
    np.testing.assert_allclose(from_point(model, 0.5, [100], walls).pdf(x)[1], 0.5, rtol=1e-4)
    across = layer / 0.9 * (layer + (1 - layer / 9) * np.log(10))  # ∫ x/D dx
    exact = 3.75 + across + (4 - (1 + layer) ** 2) / 2
    assert fp.first_passage(model, 0.5, fp.Interval(0, 2, right="absorbing")).mean_time == pytest.approx(
        exact, rel=1e-5
    )


@pytest.mark.parametrize(("calculus", "ratio"), [("ito", 9), ("stratonovich", 3)])
@pytest.mark.parametrize("domain", [fp.Interval(0, 1), fp.Ring(0, 1)], ids=repr)
def test_the_calculus_decides_the_step_at_a_jump_of_the_noise(calculus, ratio, domain):
    model = fp.SDE(lambda x, t: 0.0, lambda x, t: jnp.where(abs(x - 0.5) < 0.25, 1.0, 3.0), calculus)
    np.testing.assert_allclose(
        fp.stationary(model, domain=domain).pdf([0.1, 0.5]), np.array([2, 2 * ratio]) / (1 + ratio), 1e-5
    )


@pytest.mark.parametrize("sigma", [0.02, 0.03, 0.3])
def test_a_pulse_carries_a_narrow_peak(sigma):
    sol = from_point(fp.OrnsteinUhlenbeck(1, fp.Pulse(2, 0.1, 5), sigma), 0, [1.5])
    assert l1_from(sol.density[1].pdf, scipy.stats.norm(-2 * np.expm1(-1.4), sigma * np.sqrt(-np.expm1(-3) / 2))) < 2e-4


@pytest.mark.parametrize(("start", "noise"), [(fp.Point(0), 1), (fp.Gaussian(0, 0.999), 0.001)])
def test_a_peak_travels_a_hundred_times_its_width(start, noise):
    sol = fp.solve(textbook(a0=100, q0=noise), [0, 1], initial=start)
    assert l1_from(sol.density[1].pdf, scipy.stats.norm(100, 1)) < 2e-3


def test_spectral_knows_that_it_has_blurred_a_point():
    with pytest.warns(fp.AccuracyWarning, match="t = 0.03"):
        from_point(textbook(a1=-0.02, q2=0.0025), 1, [0.03, 1, 20], method=fp.Spectral())


def test_the_end_of_a_bridge_is_named():
    bridge = fp.SDE(lambda x, t: (10 - x * jnp.cosh(10 - t)) / jnp.sinh(10 - t), lambda x, t: 1)
    with pytest.raises(ValueError, match="not finite at t = 10 "):
        from_point(bridge, 0, [10])
