import jax
import numpy as np
import pytest
import scipy.special

import fpejax as fp
from tests.cases import REFERENCE, SCENARIOS, TS, scenario


def assert_same(auto, exact, tolerance):
    """Entries are compared on the scale of their diagonals, since an off-diagonal one may be zero."""
    auto, exact = jax.device_get((auto, exact))
    for a in exact.names:
        for b in exact.names:
            assert np.max(np.abs(auto[a, b] - exact[a, b]) / np.sqrt(exact[a, a] * exact[b, b])) < tolerance


@pytest.mark.parametrize("name", SCENARIOS)
def test_autodiff_and_closed_form_agree_along_the_papers_runs(name):
    density = fp.solve(scenario(name), TS, fp.Moments()).density
    density = density.as_inverse_gamma() if name == "A_inverse_gamma" else density.as_pearson_iv()
    auto, exact, names = fp.fisher(density), density.exact_fisher(), {"b": "b", "c": "c", "d": "delta", "k": "kappa"}
    assert_same(auto, exact, 1e-12)
    for (a, b), values in REFERENCE["scenarios"][name]["fisher"].items():
        np.testing.assert_allclose(exact[names[a], names[b]], values, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    "density",
    [
        fp.Gaussian([[0], [-1e-6], [3.0]], np.logspace(-12, 12, 7)),
        fp.InverseGamma(1 + np.logspace(-0.7, 6, 12)[:, None], [1e-9, -2, 1e9]),
        fp.PearsonIV(1e3, 0.5 + np.logspace(-1, 6, 12)[:, None], [0, 0.1, -3, 100, -1e4], 1e-3),
    ],
    ids=lambda density: type(density).__name__,
)
def test_autodiff_and_closed_form_agree_over_wide_ranges(density):
    assert_same(fp.fisher(density), density.exact_fisher(), 1e-7)


def test_a_tail_too_heavy_for_the_quadrature_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="tail is too heavy"):
        g = fp.fisher(fp.InverseGamma(np.full(9, 1.02), 1))
    assert not g.ok and g.status == fp.Status.TRUNCATED and "tail is too heavy" in g[3].message


def test_each_member_of_a_batch_has_the_status_and_the_message_of_its_solution():
    def information(alpha):
        return fp.fisher(lambda p: fp.solve(fp.ModelA(1.0, p["alpha"], 0.5), [0, 1], fp.Moments()), {"alpha": alpha})

    g = jax.jit(jax.vmap(information))(np.array([0.3, 1.5]))
    assert g.ok.tolist() == [True, False] and g.status.tolist() == [fp.Status.OK, fp.Status.INVALID]
    assert "alpha**2 < lam" in g.message and g[1].message == g.message
    assert g[0].ok and g[0][1].message == "ok" and g[:1].ok.tolist() == [True]


def test_a_matrix_made_by_hand_keeps_the_ok_that_it_is_given():
    matrices = np.ones((2, 1, 1))
    assert fp.FisherMatrix(("a",), matrices).ok and fp.FisherMatrix(("a",), matrices)[1].message == "ok"
    g = fp.FisherMatrix(("a",), matrices, ok=np.array([True, False]))
    assert g.ok.tolist() == [True, False] and g[0].status == fp.Status.OK and g[1].message != "ok"


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (fp.Moments(), 1e-12),
        (fp.Moments(4), 1e-7),
        (fp.PDEM(0.02, 2e-4, 4), 3e-3),
        (fp.FiniteVolume(), 1e-4),
        (fp.Spectral(), 1e-6),
        (fp.Projection(), 1e-6),
    ],
    ids=repr,
)
def test_every_method_gives_the_information_of_the_ou_process(method, tolerance):
    def family(p):
        return fp.solve(fp.OrnsteinUhlenbeck(p["rate"], 0, p["sigma"]), [0, 0.5, 2], method, initial=fp.Point(1))

    g, t = fp.fisher(family, {"sigma": 0.8, "rate": 1}), np.array([0.5, 2])
    variance = 0.32 * (1 - np.exp(-2 * t))
    by_rate, by_sigma = 0.64 * t * np.exp(-2 * t) / variance - 1, 2 / 0.8  # derivatives of ln variance
    exact = fp.FisherMatrix.of_two(
        ("rate", "sigma"),
        (t * np.exp(-t)) ** 2 / variance + by_rate**2 / 2,
        by_rate * by_sigma / 2,
        by_sigma**2 / 2 + 0 * t,
    )
    assert_same(fp.FisherMatrix(g.names, g.matrix[1:]), exact, tolerance)
    assert not g.matrix[0].any()


def test_absorption_is_an_outcome_with_information_of_its_own():
    def family(p):
        model, walls = fp.SDE(lambda x, t: p["a"], lambda x, t: 1), fp.Interval(-1, 1, "absorbing", "absorbing")
        return fp.solve(model, [0, 30], fp.FiniteVolume(400), initial=fp.Point(0), domain=walls)

    right = scipy.special.expit(2)  # a coin whose log-odds are 2a
    assert fp.fisher(family, {"a": 1})["a", "a"][1] == pytest.approx(4 * right * (1 - right), rel=1e-4)


def test_it_can_be_differentiated_batched_and_lowered_for_cuda():
    def information(kappa):
        return fp.fisher(fp.InverseGamma(5, kappa))["kappa", "kappa"]

    slope, kappas = jax.jit(jax.vmap(jax.grad(information))), np.array([0.5, 2])
    np.testing.assert_allclose(slope(kappas), -8 / kappas**3, rtol=1e-10)
    assert "callback" not in slope.trace(kappas).lower(lowering_platforms=("cuda",)).as_text()
    with jax.enable_x64(False):
        assert information(2.0) == pytest.approx(1, rel=1e-5)


def test_a_singular_matrix_names_what_cannot_be_identified():
    def family(p):
        return fp.stationary(fp.OrnsteinUhlenbeck(p["rate"], p["mean"], p["sigma"]))

    with pytest.warns(fp.AccuracyWarning, match="rate : sigma = 1 : 0.25"):
        bounds = fp.fisher(family, {"rate": 2, "mean": 0.3, "sigma": 1}).cramer_rao(n=100)
    assert bounds == {"mean": pytest.approx(0.05), "rate": np.inf, "sigma": np.inf}
