import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp
from tests.cases import cir_transition, compilations, differences, ou_transition, textbook

normal = scipy.stats.norm


def steps(model, wait, x0, x1, t0=0.0, **options):
    """ln p of separate steps, as paths of two points. Up to 32 of them share one program."""
    times = np.array([t0, t0 + wait])
    values = np.stack(np.broadcast_arrays(x0, x1), axis=-1)
    return np.asarray(fp.log_likelihood(model, fp.Trajectory(times, values), **options).terms)[:, 1]


def cir_log_density(rate, mean, sigma, x0, x1, wait):
    """By the Bessel function, which keeps its digits where SciPy's noncentral χ² does not."""
    c, order = 2 * rate / (sigma**2 * -np.expm1(-rate * wait)), 2 * rate * mean / sigma**2 - 1
    u, v = c * x0 * np.exp(-rate * wait), c * x1
    bessel = scipy.special.ive(order, 2 * np.sqrt(u * v))
    return np.log(c * bessel) - (np.sqrt(u) - np.sqrt(v)) ** 2 + order / 2 * np.log(v / u)


def cir_path(rate, mean, sigma, wait, size):
    random, values = np.random.default_rng(0), [mean]
    scale = sigma**2 * -np.expm1(-rate * wait) / (4 * rate)
    for _ in range(size - 1):
        values.append(
            scale * random.noncentral_chisquare(4 * rate * mean / sigma**2, values[-1] * np.exp(-rate * wait) / scale)
        )
    return np.array(values)


@pytest.mark.parametrize(
    ("model", "wait", "x0", "exact"),
    [
        (textbook(a1=-1, q0=1), 0.1, 1.0, ou_transition(1, 0, 1, 1, 0.1)),
        (textbook(a0=0.014, a1=-0.2, q1=0.0049), 1 / 12, 0.15, cir_transition(0.2, 0.07, 0.07, 0.15, 1 / 12)),
        (textbook(a1=0.5, q2=1), 0.01, 1e9, scipy.stats.lognorm(0.1, scale=1e9)),
    ],
)
def test_short_steps_are_exact_far_into_the_tail(model, wait, x0, exact):
    targets = np.append(exact.isf([0.99, 0.5, 1e-3, 1e-16]), x0)
    np.testing.assert_allclose(steps(model, wait, x0, targets), exact.logpdf(targets), atol=1e-6)


def test_terms_keep_the_shape_of_several_paths_and_skip_what_is_missing():
    values = np.array([[0.1, 0.3, np.nan, 0.2], [np.nan, -1.0, -0.8, np.nan]])
    result = fp.log_likelihood(textbook(a1=-1, q0=1), fp.Trajectory([0, 0.1, 0.2, 0.3], pd.DataFrame(values)))
    expected = np.zeros((2, 4))
    exact = ou_transition(1, 0, 1, np.array([0.1, 0.3, -1]), np.array([0.1, 0.2, 0.1]))
    expected[[0, 0, 1], [1, 3, 2]] = exact.logpdf([0.3, 0.2, -0.8])
    np.testing.assert_allclose(result.terms, expected, atol=1e-6)
    assert (result.total, result.ok, result.message) == (pytest.approx(expected.sum()), True, "ok")


def test_a_drive_that_changes_within_a_short_step_is_followed():
    def pulled(t):
        return (np.sin(3 * t) - 3 * np.cos(3 * t)) / 10

    exact = normal(pulled(2.01) + (0.5 - pulled(2)) * np.exp(-0.01), np.sqrt(-np.expm1(-0.02) / 2))
    model, targets = fp.OrnsteinUhlenbeck(1, fp.Sine(1, 2 * np.pi / 3), 1), exact.isf([0.9, 0.4, 1e-3])
    np.testing.assert_allclose(steps(model, 0.01, 0.5, targets, t0=2.0), exact.logpdf(targets), atol=2e-5)


def test_a_short_step_on_a_ring_takes_the_short_way_round():
    logs = steps(textbook(a0=1, q0=1), 0.01, 0.05, np.array([0.2, 5.9]), domain=fp.Ring(0, 6))
    np.testing.assert_allclose(logs, normal(0.06, 0.1).logpdf([0.2, -0.1]), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "wait", "x0", "exact"),
    [
        (textbook(a1=-1, q0=1), 3.0, 2.0, ou_transition(1, 0, 1, 2, 3)),
        (textbook(a1=-1, q0=0.04), 1.0, 2.0, ou_transition(1, 0, 0.2, 2, 1)),
        (textbook(a0=1, a1=-1, q1=1), 0.5, 0.1, cir_transition(1, 1, 1, 0.1, 0.5)),
        (textbook(a1=0.5, q2=1), 1.0, 1.0, scipy.stats.lognorm(1.0)),
    ],
)
def test_long_steps_are_accurate_far_into_the_tail(model, wait, x0, exact):
    targets = exact.isf([0.99, 0.5, 1e-3, 1e-16])
    np.testing.assert_allclose(steps(model, wait, x0, targets), exact.logpdf(targets), atol=1e-3)


@pytest.mark.parametrize(("end", "unit"), [(0, 1), (0, -1e-6), (3, 1), (-500, -1e3)])
@pytest.mark.parametrize("sigma", [0.1, 0.3, 2.0])
def test_a_singular_end_is_right_on_either_side_anywhere_and_in_any_unit(sigma, end, unit):
    near = 1e-9 if end else 1e-60
    y0, y1 = (part.ravel() for part in np.meshgrid(*[np.array([near, 1e-5, 1e-3, 0.01])] * 2))
    a1, q1 = -0.5, sigma**2 * unit
    model = textbook(a0=0.02 * unit - a1 * end, a1=a1, q0=-q1 * end, q1=q1)
    x0, x1 = end + unit * y0, end + unit * y1
    exact = cir_log_density(0.5, 0.04, sigma, (x0 - end) / unit, (x1 - end) / unit, 0.25) - np.log(abs(unit))
    np.testing.assert_allclose(steps(model, 0.25, x0, x1), exact, atol=2e-3)


def test_cir_data_that_come_close_to_zero_have_the_exact_likelihood():
    values = cir_path(0.5, 0.01, 0.3, 1 / 252, 600)
    assert values.min() < 1e-9
    total = 0.0
    for part in np.array_split(np.column_stack([values[:-1], values[1:]]), 20):
        total += steps(textbook(a0=0.005, a1=-0.5, q1=0.09), 1 / 252, *part.T).sum()
    assert total == pytest.approx(
        cir_log_density(0.5, 0.01, 0.3, values[:-1], values[1:], 1 / 252).sum(), abs=0.02 / 25
    )


def test_a_step_that_no_mesh_resolves_is_flagged_with_its_row():
    with pytest.warns(fp.AccuracyWarning, match=r"values\[1\] at row 1 is 90, and FiniteVolume has not resolved"):
        steps(textbook(a1=-1, q0=1), 3.0, 0.0, np.array([1.0, 90.0]))


@pytest.mark.parametrize(("wall", "sign"), [("reflecting", 1), ("absorbing", -1)])
def test_a_wall_acts_as_an_image(wall, sign):
    targets = np.array([0.001, 0.3, 1, 3, 8])
    exact = np.log(normal.pdf(targets - 0.3) + sign * normal.pdf(targets + 0.3))
    logs = steps(textbook(q0=1), 1.0, 0.3, targets, domain=fp.Interval(0, np.inf, wall))
    np.testing.assert_allclose(logs, exact, atol=5e-4)


@pytest.mark.parametrize("drift", [0, 1, -2])
def test_a_path_may_end_on_an_absorbing_wall(drift):
    x0, wall = np.array([1e-3, 0.5, 1, 6]), fp.Interval(0, np.inf, "absorbing")
    exact = np.log(normal.cdf(-x0 - drift) + np.exp(-2 * drift * x0) * normal.cdf(drift - x0))
    np.testing.assert_allclose(steps(textbook(a0=drift, q0=1), 1.0, x0, 0.0, domain=wall), exact, atol=3e-4)


def test_a_path_that_has_ended_may_stay_on_its_wall_but_not_come_back():
    def terms(values):
        path = fp.Trajectory([0, 1, 2], values)
        return fp.log_likelihood(textbook(q1=1), path, domain=fp.Interval(0, np.inf, "absorbing")).terms

    np.testing.assert_allclose(terms([0.5, 0, 0]), [0, -1, 0], atol=3e-4)  # Feller's e^(-2x/t)
    with pytest.raises(ValueError, match="values at row 2 is 1, but the path has already ended"):
        terms([0.5, 0, 1])


@pytest.mark.parametrize(
    ("rate", "mean", "sigma", "wait"), [(0.5, 0.04, 0.3, 0.25), (0.2, 0.07, 0.07, 0.1), (1, 0.3, 0.2, 9)]
)
def test_closed_forms_are_exact_for_any_wait_and_in_any_tail(rate, mean, sigma, wait):
    x0, x1 = (part.ravel() for part in np.meshgrid([1e-9, 0.01, 0.07, 0.3], [1e-6, 0.01, 0.069, 1, 30]))
    exact = cir_log_density(rate, mean, sigma, x0, x1, wait), ou_transition(rate, mean, sigma, x0, wait).logpdf(x1)
    found = [steps(kind(rate, mean, sigma), wait, x0, x1) for kind in (fp.CIR, fp.OrnsteinUhlenbeck)]
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("sigma", [0.03, 0.3])
def test_the_closed_form_of_cir_has_its_gradient(sigma):
    p, values = np.array([0.5, 0.04, sigma]), cir_path(0.5, 0.04, sigma, 0.5, 30)
    found = jax.grad(lambda p: fp.log_likelihood(fp.CIR(*p), fp.Trajectory(np.arange(30) / 2, values)).total)(p)
    exact = differences(lambda p: cir_log_density(*p, values[:-1], values[1:], 0.5).sum(), p, 1e-7)
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_a_long_gap_is_exact_and_compiles_no_mesh(caplog):
    times, values = np.append(np.arange(99), 400) * 1e-4, 2e-8 * np.cos(np.arange(100) / 5)
    trap = textbook(a1=-300, q0=600 * 4e-16)
    with compilations(caplog) as compiled:
        found = fp.log_likelihood(trap, fp.Trajectory(times, values)).terms
    exact = ou_transition(300, 0, 2e-8 * 600**0.5, values[:-1], np.diff(times)).logpdf(values[1:])
    np.testing.assert_allclose(found[1:], exact, atol=2e-6)
    assert compiled and not any("patch" in name for name in compiled)


def shaken(rate=0.0, swing=0.0, period=1.0, kick=0.0, barrier=0.0, width=1.0, sigma=0.5, calm=99.0):
    """A trap under a sine, with a brief kick at t = 0.0123 and a barrier at zero. All such are one program.

    From the time `calm` on, the noise is a tenth as strong.
    """

    def drift(p, x, t):
        push = p[1] * jnp.sin(2 * np.pi * t / p[2]) + p[3] * jax.scipy.stats.norm.pdf(t, 0.0123, 4e-4)
        return push - p[0] * x + p[4] * x / p[5] ** 2 * jnp.exp(-((x / p[5]) ** 2) / 2)

    p = np.array([rate, swing, period, kick, barrier, width], float)
    return fp.SDE(
        Partial(drift, p), Partial(lambda q, x, t: q[0] * jnp.where(t < q[1], 1, 0.1), np.array([sigma, calm], float))
    )


@pytest.mark.slow
@pytest.mark.parametrize(("period", "wait"), [(1, 7), (1, 7.3), (0.1, 7), (0.01, 0.07)])
def test_a_sine_of_many_periods_within_a_step_is_followed(period, wait):
    def pulled(t, omega=2 * np.pi / period):
        return 2 * (np.sin(omega * t) - omega * np.cos(omega * t)) / (1 + omega**2)

    exact = ou_transition(1, 0, 0.5, 0.3 - pulled(7), wait)
    offsets = exact.isf([0.9, 0.4, 1e-3])
    found = steps(shaken(1, 2, period), wait, 0.3, offsets + pulled(7 + wait), t0=7.0)
    np.testing.assert_allclose(found, exact.logpdf(offsets), atol=3e-3)


@pytest.mark.slow
def test_a_switch_just_after_an_observation_is_felt():
    assert steps(shaken(sigma=1, calm=1.01), 1.0, 0.05, np.array([0.1]), t0=1.0) == pytest.approx(0.977, abs=1e-3)


@pytest.mark.slow
def test_a_brief_kick_is_not_passed_over():
    exact = normal(0.1, 0.1).logpdf(0.15)
    assert steps(shaken(kick=0.1), 0.04, 0.0, np.array([0.15])) == pytest.approx(exact, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wait", [0.04, 4.0])
def test_a_smooth_kick_of_several_deviations_is_followed(wait):
    exact = normal(2 * wait**0.5, wait**0.5 / 2)
    targets = exact.isf([0.99, 0.4])
    np.testing.assert_allclose(steps(shaken(kick=exact.mean()), wait, 0.0, targets), exact.logpdf(targets), atol=1e-3)


def over_barrier(width, cells=2000):
    """ln p from -0.43 to 0.31 in a time 0.1, for σ² = 2 and the potential 5·exp(-x²/2width²), by eigenvectors."""
    u = np.linspace(*np.arcsinh(np.array([-2.2, 2.1]) / (10 * width)), cells + 1)
    faces = 10 * width * np.sinh(u)
    x = (faces[:-1] + faces[1:]) / 2
    masses, between = (np.exp(-5 * np.exp(-((at / width) ** 2) / 2)) for at in (x, faces[1:-1]))
    masses, links = masses * np.diff(faces), between / np.diff(x)
    leaving = (np.append(links, 0) + np.append(0, links)) / masses
    coupling = -links / np.sqrt(masses[:-1] * masses[1:])
    rates, modes = scipy.linalg.eigh_tridiagonal(leaving, coupling, select="i", select_range=(0, 30))
    first, last = scipy.interpolate.CubicSpline(x, modes / np.sqrt(masses)[:, None])([-0.43, 0.31])
    return np.log(np.sum(first * last * np.exp(-0.1 * rates)))


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.03, 0.01, 3e-4])
def test_a_thin_barrier_is_not_passed_over(width):
    found = steps(shaken(barrier=5, width=width, sigma=2**0.5), 0.1, -0.43, np.array([0.31]))
    assert found == pytest.approx(over_barrier(width), abs=2e-3)


def test_a_pulse_between_two_observations_is_felt():
    model, targets = fp.ModelA(0, 0, fp.Steps([0.4], [1, 2]), fp.Pulse(5, 0.33, 0.53)), np.array([-2, 0, 1, 4, 6.0])
    np.testing.assert_allclose(steps(model, 1.0, 0.0, targets), normal(1, np.sqrt(2.8)).logpdf(targets), atol=2e-3)


def kicked(height, start, length):
    return fp.ModelA(0, 0, fp.Steps([0.4], [1, 1]), fp.Pulse(height, start, start + length))


@pytest.mark.parametrize(
    ("height", "start", "length"), [(10, 0.4, 0.1), (200, 0.01, 0.01), (-4e4, 0.9, 1e-4), (1e6, 0.4, 1e-6)]
)
def test_a_kick_is_followed_however_brief(height, start, length):
    exact = normal(height * length, 1)
    targets = exact.isf([0.999, 0.4, 1e-3])
    np.testing.assert_allclose(
        steps(kicked(height, start, length), 1.0, 0.0, targets), exact.logpdf(targets), atol=1e-3
    )


def test_a_step_that_is_beyond_any_mesh_still_feels_a_kick():
    with pytest.warns(fp.AccuracyWarning, match="has not resolved"):
        found = steps(kicked(10, 0.1, 0.1), 1.0, 0.0, np.array([90.0]))
    assert found == pytest.approx(normal(1, 1).logpdf(90))


@pytest.mark.slow
def test_jumps_in_the_drift_and_in_the_noise_are_felt():
    def model(pull, noise):
        return fp.SDE(lambda x, t: -pull * jnp.sign(x), lambda x, t: jnp.where(x > 0, noise, 1.0))

    x0, x1 = (part.ravel() for part in np.meshgrid([0.0, 0.02, 0.4, 2.5], [-0.5, -0.01, 0.3, 0.4, 1.0]))
    # Dry friction, dX = -sign(X) dt + dW, from x0 ≥ 0.
    friction = np.exp(x0 - np.abs(x1) - 0.25) * normal(x0, 0.5**0.5).pdf(x1)
    friction += np.exp(-2 * np.abs(x1)) * normal(0.5, 0.5**0.5).sf(x0 + np.abs(x1))
    np.testing.assert_allclose(steps(model(1.0, 1.0), 0.5, x0, x1), np.log(friction), atol=2e-3)
    # With the noise 2 on the right, x over the noise is a skew Brownian motion that goes right one time in three.
    noise, spread = np.where(x1 > 0, 2, 1), normal(0, 0.5**0.5)
    skew = spread.pdf(x1 / noise - x0 / 2) - np.sign(x1) / 3 * spread.pdf(np.abs(x1) / noise + x0 / 2)
    np.testing.assert_allclose(steps(model(0.0, 2.0), 0.5, x0, x1), np.log(skew / noise), atol=2e-3)


@pytest.mark.slow
def test_under_jit_and_vmap_the_gradient_is_exact_and_an_invalid_member_leaves_the_others_alone():
    values = cir_path(0.5, 0.04, 0.3, 0.1, 40) + 1
    paths = np.stack([values, np.where(np.arange(40) == 7, 0.5, values)])

    def total(p):
        model = fp.SDE(lambda x, t: p[0] * (p[1] + p[3] - x), lambda x, t: p[2] * jnp.sqrt(x - p[3]))
        result = jax.vmap(lambda path: fp.log_likelihood(model, fp.Trajectory(0.1 * np.arange(40), path)))(paths)
        return jnp.where(result.ok, result.total, 0).sum(), result

    def exact(p):
        return cir_log_density(*p[:3], values[:-1] - p[3], values[1:] - p[3], 0.1).sum()

    p = np.array([0.5, 0.04, 0.3, 1 - 1e-4])
    gradient, result = jax.jit(jax.grad(total, has_aux=True))(p)
    np.testing.assert_allclose(result.total, [exact(p), np.nan], atol=1e-3)
    np.testing.assert_array_equal(result.status, [fp.Status.OK, fp.Status.INVALID])
    np.testing.assert_allclose(gradient, [(exact(p + h) - exact(p - h)) / 2e-7 for h in 1e-7 * np.eye(4)], rtol=2e-3)
