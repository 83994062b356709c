"""Every method under jit, vmap and two derivatives and lowered for CUDA."""

import re

import jax
import numpy as np
import pytest

import fpejax as fp

#                  lam  alpha beta eps  height start stop  mean variance
POINT = np.array([1.0, 0.4, 0.5, 0.3, 0.5, 0.33, 0.87, 0.1, 0.1])


def model_b(p):
    return fp.ModelB(*p[:4], fp.Pulse(*p[4:7]))


def closure(p):
    return fp.Langevin(lambda x: -p[0] * x - 0.1 * x**3, lambda x: x, *p[1:4], fp.Pulse(*p[4:7]))


# The difference step and the tolerance follow how smoothly the method's own grid and steps move.
METHODS = {
    "Moments": (fp.Moments(), model_b, 1e-5, 1e-6),
    "Moments, general": (fp.Moments(), closure, 1e-4, 1e-5),
    "Moments, four": (fp.Moments(4), model_b, 1e-4, 1e-5),
    "PDEM": (fp.PDEM(0.1, 1e-3, 4), model_b, 1e-5, 1e-6),
    "FiniteVolume": (fp.FiniteVolume(1000), closure, 1e-2, 5e-3),
    "Spectral": (fp.Spectral(81), model_b, 1e-3, 1e-4),
    "Projection": (fp.Projection(), model_b, 1e-3, 1e-4),
}


def response(name):
    method, build = METHODS[name][:2]

    def run(p):
        sol = fp.solve(build(p), np.array([0, 0.6, 1.2]), method, initial=fp.Gaussian(p[7], p[8]))
        return sol.mean[1] + sol.logpdf(0.41)[2], sol.ok

    return run


@pytest.mark.parametrize("name", METHODS)
def test_derivatives_match_differences_beside_an_invalid_member(name):
    step, tolerance = METHODS[name][2:]
    # Every parameter moves along this direction, but the PDEM's jumps, which move only by whole steps.
    direction = np.cos(np.arange(9.0)) * ([1, 1, 1, 1, 1, 0, 0, 1, 1] if name == "PDEM" else 1)
    members = np.stack([POINT, POINT + step * direction, POINT - step * direction, POINT * [1, 1, 1, 9, 1, 1, 1, 1, 1]])

    def gradient(p):
        (value, ok), slope = jax.value_and_grad(response(name), has_aux=True)(p)
        return slope, (value, ok)

    derivatives = jax.jit(jax.vmap(lambda p: jax.jvp(gradient, (p,), (direction,), has_aux=True)))
    slopes, curvatures, (values, ok) = jax.device_get(derivatives(members))
    assert ok.tolist() == [True, True, True, False]
    assert np.isnan(values[3]) and not slopes[3].any()
    for exact, rough in [(slopes[0] @ direction, values[1] - values[2]), (curvatures[0], slopes[1] - slopes[2])]:
        np.testing.assert_allclose(exact, rough / (2 * step), atol=tolerance * np.abs(exact).max())


@pytest.mark.parametrize("name", ["Moments", "Moments, general", "PDEM", "FiniteVolume", "Spectral", "Projection"])
def test_a_gradient_lowers_for_cuda_without_a_callback(name):
    program = jax.jit(jax.value_and_grad(response(name), has_aux=True)).trace(POINT)
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text and "lapack" not in text
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    assert [line for line in products if "HIGHEST" not in line] == []  # a card would round float32 to 10 bits


@pytest.mark.parametrize(
    "name", ["Moments", *(pytest.param(name, marks=pytest.mark.slow) for name in ("FiniteVolume", "PDEM"))]
)
def test_solvers_run_inside_a_shard_map(name):
    def variance(rate, sigma):
        model = (
            fp.SDE(lambda x, t: -rate[0] * x, lambda x, t: sigma)
            if name == "FiniteVolume"
            else fp.ModelA(rate[0], 0, sigma)
        )
        return fp.solve(model, np.array([0, 1.0]), METHODS[name][0], initial=fp.Gaussian(0, 0.1)).variance[1:]

    mesh, split, shared = jax.sharding.Mesh(jax.devices()[:2], "i"), jax.P("i"), jax.P()
    run = jax.shard_map(variance, mesh=mesh, in_specs=(split, shared), out_specs=split)
    rates = 1.0 + np.arange(mesh.size)
    total, slope = jax.jit(jax.value_and_grad(lambda sigma: run(rates, sigma).sum()))(0.5)
    gained = np.sum(-np.expm1(-2 * rates) / (2 * rates))
    # The PDEM's central differences take rate·dx² from the diffusion.
    lost = 0.1**2 * np.sum(-np.expm1(-2 * rates) / 2) * (name == "PDEM")
    np.testing.assert_allclose([total, slope], [0.1 * np.exp(-2 * rates).sum() + gained / 4 - lost, gained], rtol=2e-3)
