import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from tests.cases import TS, l1, scenario

PULSE = fp.Pulse(0.5, 2, 6)
X = np.sinh(np.linspace(-25, 25, 4001))


def true_density(model):
    return fp.solve(model, TS, fp.FiniteVolume()).pdf(X)


def double_well(drive):
    return fp.Langevin(lambda x: x - x**3, lambda x: x, 0.5, 0.5, drive=drive)


@pytest.mark.parametrize(
    ("model", "error"),
    [
        *(
            (fp.ModelB(1, np.sqrt(square), 0.5, 0, PULSE), e)
            for square, e in {0.25: 0.03, 0.9: 0.084, 1.5: 0.116, 3: 0.156}.items()
        ),
        (fp.PowerLaw(1, 0.5, 0.5, 3, 1, PULSE), 0.062),
        (fp.PowerLaw(1, 0.5, 0.5, 1, 0.5, PULSE), 0.026),
        (double_well(PULSE), 0.29),
    ],
)
def test_the_error_is_the_known_one(model, error):
    assert l1(fp.solve(model, TS, fp.Projection()).pdf(X), true_density(model), X) < 1.1 * error


def test_a_stationary_density_stays():
    x = np.linspace(-2, 2, 9)
    sol = fp.solve(double_well(fp.Pulse(0, 2, 6)), TS, fp.Projection())
    shape = (1 + x**2) ** 7.5 * np.exp(-4 * x**2)  # exp(∫ 2F/Q) / √Q
    np.testing.assert_allclose(sol.pdf(x) / sol.pdf(0.0)[:, None], np.tile(shape, (9, 1)), rtol=1e-8)
    np.testing.assert_allclose(sol.cdf(0.0), 0.5, rtol=1e-9)


def test_additive_noise_with_a_linear_force_is_exact():
    x = np.linspace(-1, 2, 13)
    mean = 0.5 * (np.exp(-np.maximum(TS - 6, 0)) - np.exp(-np.maximum(TS - 2, 0)))
    sol = fp.solve(fp.ModelB(1, 0, 0.5, 0, PULSE), TS, fp.Projection())
    np.testing.assert_allclose(sol.pdf(x), scipy.stats.norm(mean[:, None], np.sqrt(1 / 8)).pdf(x), atol=1e-7)


def test_it_is_exact_from_a_point_while_the_family_itself_jumps_and_moves():
    model = fp.ModelA(fp.Steps([1.0], [1.0, 2.0]), 0, lambda t: jnp.exp(-t / 4))
    sol = fp.solve(model, [0, 1, 2], fp.Projection(), initial=fp.Point(2))
    first = (np.exp(-0.5) - np.exp(-2)) / 1.5
    np.testing.assert_allclose(sol.mean, [2, 2 * np.exp(-1), 2 * np.exp(-3)], rtol=1e-6)
    np.testing.assert_allclose(
        sol.variance, [0, first, first * np.exp(-4) + (np.exp(-1) - np.exp(-4.5)) / 3.5], rtol=1e-6
    )


def test_absorbing_walls_are_refused():
    with pytest.raises(ValueError, match="Use FiniteVolume"):
        fp.solve(scenario("B_pulse"), TS, fp.Projection(), domain=fp.Interval(0, 1, "absorbing"))
