import jax.numpy as jnp
import numpy as np
import pytest

import fpejax as fp

X = np.array([0.1, 0.4, 0.9])


@pytest.mark.parametrize(
    ("model", "drift", "diffusion"),
    [
        (fp.ModelA(2, 0.5, 3, drive=1), 1 - 1.875 * X, X**2 / 4 + 9),
        (fp.ModelA(2, 0.5, 3, calculus="ito"), -2 * X, X**2 / 4 + 9),
        (fp.ModelB(2, 1, 3, 0.5, lambda t: t), 2.75 - 1.5 * X, X**2 + 3 * X + 9),
        (fp.ModelC(2, 1, 3, 2, 1), -1.5 * (X + 1), X**2 + 2 * X + 13),
        (fp.PowerLaw(2, 1, 3, 3, 0.5), 0.25 - 2 * X**3, X + 9),
        (fp.Langevin(jnp.sin, jnp.exp, 1, 2, -1), np.sin(X) + (np.exp(X) - 2) * np.exp(X) / 2, (np.exp(X) - 2) ** 2),
        (fp.SDE(lambda x, t: t, lambda x, t: 3), 2 + 0 * X, 9 + 0 * X),
        (fp.SDE(lambda x, t: 0, lambda x, t: t * x, "stratonovich"), 2 * X, 4 * X**2),
        (fp.OrnsteinUhlenbeck(2, 1, 3), 2 - 2 * X, 9 + 0 * X),
        (fp.CIR(2, 1, 3), 2 - 2 * X, 9 * X),
        (fp.Jacobi(2, 0.5, 3), 1 - 2 * X, 9 * X * (1 - X)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_ito_drift_and_the_diffusion(model, drift, diffusion):
    np.testing.assert_allclose([model.drift(X, 2), model.diffusion(X, 2)], [drift, diffusion], rtol=1e-13)
