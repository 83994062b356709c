import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fpejax as fp
from bench.replay import as_cuda
from tests.cases import TS, XS, reference, scenario


def stencil(p, x, steps, drive, dx, dt, alpha=0.5, beta=0.4, epsilon=0.3):
    """The paper's difference equation, in terms of F = -x - x³/10 and G = x + sin(x)/5."""
    f, df = -x - x**3 / 10, -1 - 0.3 * x**2
    g, dg, ddg = x + np.sin(x) / 5, 1 + np.cos(x) / 5, -np.sin(x) / 5
    for n in range(steps):
        growth = -df + alpha**2 / 2 * (dg**2 + g * ddg) + epsilon * alpha * beta / 2 * ddg
        speed = -f - drive(n * dt) + 1.5 * alpha**2 * g * dg + 1.5 * epsilon * alpha * beta * dg
        spread = (alpha**2 * g**2 + beta**2) / 2 + epsilon * alpha * beta * g
        up, down = np.append(p[1:], 0), np.append(0, p[:-1])
        p = p + dt * (growth * p + speed * (up - down) / (2 * dx) + spread * (up - 2 * p + down) / dx**2)
    return p


BRANCHES = pytest.mark.parametrize("branches", [jax.jit, as_cuda], ids=["cpu", "cuda"])


@BRANCHES
@pytest.mark.parametrize(
    ("signal", "drive"),
    [(fp.Pulse(0.5, 0.1, 0.2505), lambda t: 0.5 * (0.1 <= t < 0.2505)), (fp.Sine(1, 2 * np.pi), np.sin)],
)
def test_it_equals_the_printed_stencil(signal, drive, branches):
    model = fp.Langevin(lambda x: -x - x**3 / 10, lambda x: x + jnp.sin(x) / 5, 0.5, 0.4, 0.3, signal)
    x = 0.1 * np.arange(-39, 40)
    sol = branches(lambda: fp.solve(model, [0, 0.151, 0.4], fp.PDEM(0.1, 1e-3, 4), initial=fp.Gaussian(0, 0.3)))()
    expected = [stencil(scipy.stats.norm(0, 0.3**0.5).pdf(x), x, n, drive, 0.1, 1e-3) for n in (0, 151, 400)]
    np.testing.assert_allclose(sol.pdf(x), expected, atol=1e-13)


def by_matrix(lam, steps, dx=0.1, dt=1e-3):
    """The later values and exit rates of dX = -λX dt + dW from x = 1, with p = 0 at ±2."""
    x = dx * np.arange(-19, 20)
    left, right = (0.5 / dx**2 + sign * lam * x / (2 * dx) for sign in (-1, 1))
    step = np.eye(39) + dt * ((lam - 1 / dx**2) * np.eye(39) + np.diag(left[1:], -1) + np.diag(right[:-1], 1))
    p = np.array([np.linalg.matrix_power(step, n)[:, 29] / dx for n in steps[1:]])
    return np.concatenate([p, p[:, [0, -1]] * (0.5 / dx - lam)], axis=1)


def by_pdem(lam, ts):
    sol = fp.solve(fp.OrnsteinUhlenbeck(lam, 0, 1), ts, fp.PDEM(0.1, 1e-3, 2), initial=fp.Point(1))
    return jnp.concatenate([sol.pdf(0.1 * np.arange(-19, 20)), sol.exit_rate], axis=1)[1:]


@BRANCHES
def test_uneven_outputs_and_their_gradient_match_powers_of_the_matrix(branches):
    steps, weights = np.array([0, 3, 1030, 70001]), np.cos(np.arange(41))

    def total(lam):
        rows = by_pdem(lam, steps * 1e-3)
        return jnp.sum(rows @ weights), rows

    slope, rows = branches(jax.grad(total, has_aux=True))(0.7)
    np.testing.assert_allclose(rows, by_matrix(0.7, steps), rtol=1e-10, atol=1e-13)
    assert slope == pytest.approx(np.sum(by_matrix(0.7 + 1e-30j, steps).imag @ weights) * 1e30, rel=1e-9)


@BRANCHES
def test_float32_keeps_the_digits_of_a_start_that_has_drained_at_traced_times(branches):
    steps = np.array([0, 2**16])
    with jax.enable_x64(False):
        rows = np.asarray(branches(by_pdem)(0.1, steps * 1e-3))
    exact = by_matrix(0.1, steps)
    assert exact.max() < 1e-7
    np.testing.assert_allclose(rows, exact, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::fpejax.AccuracyWarning")
def test_the_error_is_of_second_order_in_dx():
    runs = (fp.solve(scenario("B_pulse"), TS, fp.PDEM(dx, 2.5e-5, 12)) for dx in (0.1, 0.05))
    on_nodes = [0, 1, 2, 3, 5, 6, 7]
    coarse, fine = (np.abs(sol.pdf(XS) - reference("B_pulse", "fpe_density"))[:, on_nodes].max() for sol in runs)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_lost_mass_is_reported():
    with pytest.warns(fp.AccuracyWarning, match="mass is 0.9958"):
        sol = fp.solve(scenario("B_pulse"), TS, fp.PDEM())
    assert sol.status == fp.Status.TRUNCATED
    np.testing.assert_allclose(sol.cdf(5), sol.mass, rtol=1e-12)


def test_negative_values_are_reported():
    with pytest.warns(fp.AccuracyWarning, match="negative"):
        sol = fp.solve(scenario("A_inverse_gamma"), np.append(TS[:-1], 2.18)[[0, 1, 8, 2, 3, 4, 5, 6, 7]], fp.PDEM())
    assert sol.pdf(0.1)[2] == pytest.approx(-2.25, abs=0.01)


def test_an_unstable_step_is_refused_with_the_largest_stable_one():
    # dx² / max Q = 0.0025 / (4.95² + 1)
    with pytest.raises(ValueError, match=r"largest stable dt is 9\.8e-05"):
        fp.solve(fp.ModelB(2, 1, 1, 0, fp.Pulse(0.5, 2, 6)), TS, fp.PDEM())


def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps():
    def memory(end):
        def mean(lam):
            return fp.solve(fp.ModelA(lam, 0.5, 0.5), np.array([0, end]), fp.PDEM(), initial=fp.Point(1)).mean[1]

        return jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(100.0) < 12 * memory(1.0)
