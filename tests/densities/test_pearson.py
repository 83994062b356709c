import jax
import numpy as np

from fpejax.densities.pearson import PearsonDensity, Quadratic


def test_rounding_beside_a_root_of_the_diffusion_gives_no_infinity():
    random = np.random.default_rng(0)
    root, gap, reach, d2 = random.uniform([-1, 0.1, 0.1, 0.3], [1, 3, 2, 3], (1000, 4)).T
    mean, variance = root + reach, 0.05 * reach**2
    q = Quadratic(d2 * reach * (reach + gap), d2 * (2 * reach + gap), d2, mean)  # zero at root and at root - gap
    x = root[:, None] + np.arange(-40, 41) * 1e-16
    p = jax.vmap(lambda density, x: density.pdf(x))(PearsonDensity(mean, variance, q), x)
    np.testing.assert_allclose(p, 0, atol=1e-6)
