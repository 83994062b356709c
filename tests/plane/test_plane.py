"""Two variables. Most tests share one form of model, and so one program."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats

import fpejax as fp

X, Y = np.meshgrid(*[np.linspace(-5, 5, 201)] * 2, indexing="ij")
AREA = 0.05**2
START = fp.Gaussian2D([1, 0], np.eye(2) / 16)
AT_FIVE = scipy.stats.multivariate_normal([-0.036551, 0.293448], [[0.735507, 0.031754], [0.031754, 0.727541]])


def particle(spring=1.0, quartic=0.0, friction=0.5, noise=0.8, leak=0.0, speed=1.0):
    return fp.SDE2D(
        lambda x, v, t: (speed * v - leak * x, -spring * x - quartic * x**3 - friction * v),
        lambda x, v, t: (0.0, noise**0.5),
    )


def distance(values, exact):
    return np.abs(values - exact / (exact.sum() * AREA)).sum() * AREA


@pytest.fixture(scope="module")
def swinging():
    return fp.solve(particle(), [0, 5], initial=START)


def test_an_oscillator_stays_gaussian(swinging):
    assert swinging.ok and distance(swinging.pdf(X, Y)[1], AT_FIVE.pdf(np.dstack([X, Y]))) < 1e-4
    np.testing.assert_allclose(swinging.mean, [START.mean, AT_FIVE.mean], atol=1e-5)
    np.testing.assert_allclose(swinging.covariance, [START.covariance, AT_FIVE.cov], atol=2e-5)
    np.testing.assert_allclose(swinging.mass, 1, atol=1e-13)


def test_a_marginal_is_an_ordinary_density_and_an_average_may_have_a_step(swinging):
    exact, marginal = scipy.stats.norm(AT_FIVE.mean[1], AT_FIVE.cov[1, 1] ** 0.5), swinging.density[1].marginal(1)
    assert isinstance(marginal, fp.Density)
    np.testing.assert_allclose(marginal.cdf(Y[0]), exact.cdf(Y[0]), atol=1e-4)
    np.testing.assert_allclose(swinging.expect(lambda x, v: v > 1)[1], exact.sf(1), atol=1e-4)


def test_a_picture_holds_the_density_and_its_marginals(swinging):
    x = np.linspace(-3, 3, 200)
    ax = fp.plot.joint(swinging, x, x)
    np.testing.assert_allclose(ax.collections[0].get_array(), AT_FIVE.pdf(np.dstack(np.meshgrid(x, x))), atol=1e-4)
    for axis, strip in enumerate(ax.child_axes[:2]):
        peak = strip.collections[0].get_paths()[0].vertices[:, 1 - axis].max()
        assert np.isclose(peak, (2 * np.pi * AT_FIVE.cov[axis, axis]) ** -0.5, rtol=1e-3)
    plt.close("all")


def test_a_point_spreads_along_the_variable_with_no_noise_in_any_units():
    length, time = 1e-9, 1e-6
    model = particle(spring=0.0, friction=0.0, noise=length**2 / time**3)
    sol = fp.solve(model, [0, time], initial=fp.Point2D(0, length / time))
    units = np.array([length, length / time])
    np.testing.assert_allclose(sol.mean / units, [[0, 1], [1, 1]], atol=1e-4)
    np.testing.assert_allclose(sol.covariance[1] / np.outer(units, units), [[1 / 3, 1 / 2], [1 / 2, 1]], rtol=1e-3)


def test_walls_absorb_where_the_noise_vanishes_until_almost_nothing_is_left():
    genes = fp.SDE2D(lambda x, y, t: (0.0, -y), lambda x, y, t: (jnp.sqrt(x * (1 - x)), 1.0))
    box = fp.Box(fp.Interval(0, 1, "absorbing", "absorbing"), None)
    sol = fp.solve(genes, [0, 20], fp.Plane(30), initial=fp.Point2D(0.2, 0), domain=box)
    np.testing.assert_allclose(sol.absorbed[1, 0], [0.8, 0.2], atol=1e-4)
    np.testing.assert_allclose(sol.mass[1], 6 * 0.2 * 0.8 * np.exp(-20), rtol=1e-3)
    np.testing.assert_allclose(sol.mass + sol.absorbed.sum(axis=(1, 2)), 1, atol=1e-13)


def test_a_particle_in_a_double_well_rests_in_boltzmanns_density():
    rest = fp.stationary(particle(spring=-1.0, quartic=1.0))
    assert rest.ok and distance(rest.pdf(X, Y), np.exp(-(X**4 / 4 - X**2 / 2 + Y**2 / 2) / 0.8)) < 1e-4


@pytest.mark.parametrize("rate", [0.01, 3.0, 1000.0])
def test_coloured_noise_gives_the_known_variance(rate):
    rest = fp.stationary(particle(spring=0.0, friction=rate, noise=2 * rate * 0.7, leak=1.0))
    np.testing.assert_allclose(np.diag(rest.covariance), [0.7 / (1 + rate), 0.7], rtol=1e-4)


def test_a_barrier_too_high_for_the_grid_is_flagged():
    with pytest.warns(fp.AccuracyWarning, match="cross so seldom"):
        assert not fp.stationary(particle(spring=-1.0, quartic=1.0, noise=0.008)).ok
    with pytest.warns(fp.AccuracyWarning, match="may escape"):
        assert not fp.stationary(particle(quartic=-1.0, noise=0.005)).ok


def test_a_free_particle_has_no_stationary_density():
    with pytest.raises(ValueError, match="No stationary density"):
        fp.stationary(particle(spring=0.0))


def test_paths_have_the_moments_of_the_oscillator_and_measure_their_bias():
    def ends(dt):
        return np.asarray(fp.simulate(particle(), [0, 5], jax.random.key(0), 4000, dt=dt, initial=START))[:, 1]

    points = ends(0.005)
    np.testing.assert_allclose(points.mean(axis=0), AT_FIVE.mean, atol=0.05)
    np.testing.assert_allclose(np.cov(points.T), AT_FIVE.cov, atol=0.06)
    with pytest.warns(fp.AccuracyWarning, match="biases"):
        ends(0.25)


LINE, KEY = fp.OrnsteinUhlenbeck(1, 0, 1), jax.random.key(0)
WALLS = fp.Box(fp.Interval(2, 3), None)
REFUSALS = [
    ("correlation must lie", lambda: fp.SDE2D(lambda x, y, t: (x, y), lambda x, y, t: (1, 1), 1.5)),
    ("must return a pair", lambda: fp.SDE2D(lambda x, y, t: x, lambda x, y, t: (1, 1))),
    ("positive definite", lambda: fp.Gaussian2D([0, 0], [[1, 2], [2, 1]])),
    ("inside the Box", lambda: fp.solve(particle(), [0, 1], initial=fp.Point2D(0, 0), domain=WALLS)),
    ("must be a Box", lambda: fp.solve(particle(), [0, 1], domain=fp.Interval(0, 1))),
    ("must be Plane", lambda: fp.solve(particle(), [0, 1], fp.FiniteVolume())),
    ("Gaussian2D", lambda: fp.solve(particle(), [0, 1], initial=fp.Point(0))),
    ("FPEJAX_MAX_BYTES", lambda: fp.solve(particle(), [0, 1], fp.Plane(1000), initial=START)),
    ("walls that move", lambda: fp.Box(fp.Interval(0, lambda t: 1 + t), None)),
    ("Plane is for an SDE2D", lambda: fp.solve(LINE, [0, 1], fp.Plane())),
    ("Point2D is for an SDE2D", lambda: fp.simulate(LINE, [0, 1], KEY, 1, dt=0.1, initial=fp.Point2D(0, 0))),
    ("Box is for an SDE2D", lambda: fp.stationary(LINE, domain=WALLS)),
    ("SDE2D", lambda: fp.first_passage(particle(), 0.0, fp.Interval(-1, 1, "absorbing"))),
    ("Box", lambda: fp.first_passage(LINE, 0.0, WALLS)),
    ("SDE2D", lambda: fp.fluctuations(particle())),
    ("SDE2D", lambda: fp.backward(particle(), jnp.sin, [0, 1], 0.0)),
    ("Plane", lambda: fp.backward(LINE, jnp.sin, [0, 1], 0.0, fp.Plane())),
    ("SDE2D", lambda: fp.log_likelihood(particle(), fp.Trajectory([0, 1], [0, 1]))),
    ("SDE2D", lambda: fp.residuals(particle(), fp.Trajectory([0, 1], [0, 1]))),
    ("SDE2D", lambda: fp.smooth(particle(), fp.Trajectory([0, 1], [0, 1]))),
    ("SDE2D", lambda: fp.path_fisher(lambda p: particle(p["k"]), {"k": 1.0}, [1.0])),
    ("SDE2D", lambda: fp.Observed(particle(), 1.0)),
    ("SDE2D", lambda: fp.Killed(particle(), 1.0)),
    ("SDE2D", lambda: fp.MeanField(particle(), lambda x, m, t: m)),
    ("Gaussian2D", lambda: fp.Observed(LINE, 1.0, START)),
    ("SDE2D", lambda: fp.plan(lambda k, method: fp.solve(particle(k), [0, 1], method), jnp.ones(2))),
]


@pytest.mark.parametrize(("words", "call"), REFUSALS, ids=[words for words, _ in REFUSALS])
def test_what_cannot_be_treated_is_refused_by_name(words, call):
    with pytest.raises(ValueError, match=words):
        call()
