"""The information in exits and in paths."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import fpejax as fp
from tests.cases import cir_transition, textbook


def trial(ts, wall=1.0):
    """Brownian motion from 0 towards one absorbing wall."""

    def family(p):
        domain = fp.Interval(-np.inf, p.get("L", wall), right="absorbing")
        return fp.solve(textbook(a0=p["v"], q0=1), ts, initial=fp.Point(0.0), domain=domain)

    return family


def exit_time(v, wall):
    return scipy.stats.invgauss(1 / (v * wall), scale=wall**2)


def ou(p):
    return textbook(a1=-p["k"], q0=2 * p["k"])


def in_ou_path(k, waits):
    r = np.exp(-k * waits)
    return waits**2 * r**2 * (1 + r**2) / (1 - r**2) ** 2


@pytest.mark.parametrize(("v", "wall", "end"), [(1.0, 1.0, 60.0), (30.0, 10.0, 2.0), (0.2, 0.1, 3000.0)])
def test_an_exit_time_holds_the_distance_over_the_speed(v, wall, end):
    watched, step = wall / v, 1e-5 * v
    g = fp.fisher(trial([0, watched, end], wall), {"v": v}, of="exits")
    law = exit_time(v, wall)
    ended = scipy.integrate.quad(lambda t: (wall - v * t) ** 2 * law.pdf(t), 0, watched, points=[0.9 * watched])[0]
    slope = (exit_time(v + step, wall).sf(watched) - exit_time(v - step, wall).sf(watched)) / (2 * step)
    np.testing.assert_allclose(g["v", "v"], [0, ended + slope**2 / law.sf(watched), wall / v], rtol=3e-4)


@pytest.mark.slow
def test_estimates_from_exit_times_scatter_as_the_bound_says():
    g = fp.fisher(trial([0, 60]), {"v": 2.0, "L": 1.5}, of="exits")[1]
    np.testing.assert_allclose(g.matrix, [[2 / 1.5**2 + 2 / 1.5, -1], [-1, 1.5 / 2]], rtol=3e-4)
    times = exit_time(2.0, 1.5).rvs((2000, 500), np.random.default_rng(0))
    walls = (np.mean(1 / times, axis=1) - 1 / times.mean(axis=1)) ** -0.5  # the maximum-likelihood estimates
    spread = {"L": walls.std(), "v": np.std(walls / times.mean(axis=1))}
    assert spread == pytest.approx({name: float(bound) for name, bound in g.cramer_rao(500).items()}, rel=0.05)


def test_a_path_of_the_ou_process_holds_the_exact_information_and_its_estimates_scatter_so():
    waits = np.array([1.0, 1e-3, 0.1, 0.1, 4.0])
    g = fp.path_fisher(ou, {"k": 1.0}, waits)
    np.testing.assert_allclose(g["k", "k"], in_ou_path(1.0, waits), rtol=1e-4)

    random, ks = np.random.default_rng(0), np.linspace(0.7, 1.3, 601)[:, None]
    paths = [random.normal(size=1500)]
    for _ in range(4000):
        paths.append(np.exp(-1) * paths[-1] + np.sqrt(1 - np.exp(-2)) * random.normal(size=1500))
    before, after, r = np.array(paths[:-1]), np.array(paths[1:]), np.exp(-ks)
    squares = np.mean(after**2, 0) - 2 * r * np.mean(before * after, 0) + r**2 * np.mean(before**2, 0)
    estimates = ks[np.argmin(squares / (1 - r**2) + np.log(1 - r**2), axis=0)]
    assert estimates.std() == pytest.approx(float(g[0].cramer_rao(4000)["k"]), rel=0.05)


@pytest.mark.slow
def test_a_path_of_the_cir_process_holds_the_information_of_its_transition_density():
    rest, wait, shares = scipy.stats.gamma(3, scale=1 / 3), 0.3, np.linspace(-6, 6, 121)
    weights, levels = scipy.stats.norm.pdf(shares) * 0.1, scipy.stats.norm.cdf(shares)
    x0 = rest.ppf(levels)[:, None]
    x1 = cir_transition(1.5, 1.0, 1.0, x0, wait).ppf(levels)
    ahead, behind = (cir_transition(1.5, 1.0 + step, 1.0, x0, wait).logpdf(x1) for step in (1e-5, -1e-5))
    g = fp.path_fisher(lambda p: textbook(a0=1.5 * p["mean"], a1=-1.5, q1=1), {"mean": 1.0}, wait)
    assert g["mean", "mean"] == pytest.approx(weights @ ((ahead - behind) / 2e-5) ** 2 @ weights, rel=1e-3)


def in_a_run(model, domain):
    return fp.solve(model, [0.0, 1.0], initial=fp.Point(0.5), domain=domain)


@pytest.mark.parametrize("ask", [fp.stationary, pytest.param(in_a_run, marks=pytest.mark.slow)])
def test_the_place_of_a_wall_is_flagged(ask):
    with pytest.warns(fp.AccuracyWarning, match="moves with L.*infinite"):
        g = fp.fisher(lambda p: ask(textbook(q0=1), domain=fp.Interval(0, p["L"])), {"L": 2.0})
    assert not g.ok


@pytest.mark.slow
def test_an_end_at_which_the_density_vanishes_fast_enough_may_move():
    g = fp.fisher(lambda p: fp.stationary(fp.ModelB(1.0, 0.5, p["beta"], 1.0, 0.2)), {"beta": 0.5})
    law = lambda beta: scipy.stats.invgamma(8, loc=-2 * beta, scale=8 * (0.2 + 2 * beta))  # noqa: E731
    assert g.ok and g.matrix[0, 0] == pytest.approx(
        law(0.5).expect(lambda x: ((law(0.50001).logpdf(x) - law(0.49999).logpdf(x)) / 2e-5) ** 2, lb=-0.9), rel=1e-5
    )


def test_the_jump_from_a_point_is_not_drawn_as_a_ramp():
    def family(p):
        return fp.solve(textbook(a1=-1, q0=p["sigma"] ** 2), [0, 0.5, 2], initial=fp.Point(1.0))

    (line,) = fp.plot.fisher(fp.fisher(family, {"sigma": 1.0}), [0, 0.5, 2]).lines
    np.testing.assert_allclose(line.get_xydata(), [[0.5, 2], [2, 2]], rtol=1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fp.fisher(trial([0, 1]), {"v": 1.0}, of="paths"), 'of must be "state" or "exits"'),
        (lambda: fp.fisher(lambda p: fp.Gaussian(p, 1), 1.0, of="exits"), "must return the Solution"),
        (lambda: fp.fisher(lambda p: fp.solve(ou(p), [0, 1], initial=fp.Point(0.0)), {"k": 1}, of="exits"), "absorb"),
        (lambda: fp.path_fisher(ou, {"k": 1.0}, [1, 0]), "waits must be positive"),
        (lambda: fp.path_fisher(lambda p: textbook(a0=p, q0=1), 1.0, [1]), "no stationary density.*path_fisher"),
        (lambda: fp.path_fisher(lambda p: fp.ModelA(p, 0, 1, fp.Sine(1, 1)), 1.0, [1]), "no stationary law"),
    ],
)
def test_an_experiment_that_cannot_be_made_says_why(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
