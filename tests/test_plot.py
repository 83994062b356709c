import matplotlib.pyplot as plt
import numpy as np
import pytest

import fpejax as fp
from tests.cases import ou_transition

TS = np.array([0, 0.5, 1, 2])
FIT = fp.Fit({"a": 1.0, "b": 2.0}, {"a": 2.0, "b": 1.0}, np.array([[4, 1.0], [1, 1]]), 0.0, True, "ok")


@pytest.fixture
def solution():
    yield fp.solve(fp.OrnsteinUhlenbeck(1, 0, 1e-9), TS, fp.Moments(), initial=fp.Point(2e-9))
    plt.close("all")


def exact(t):
    return ou_transition(1, 0, 1e-9, 2e-9, t)


def test_a_waterfall_finds_its_range_and_shifts_each_curve(solution):
    x, y = fp.plot.waterfall(solution, shift=1e8).lines[2].get_data()
    np.testing.assert_allclose(y + 2e8, exact(1).pdf(x), rtol=1e-8)
    assert 0.999 > exact(2).sf(x[0]) - 0.001 > 0.99 and 3e-9 > x[-1] > 2.5e-9


def test_a_heatmap_and_an_animation_hold_the_density(solution):
    x, ax = np.linspace(-2e-9, 3e-9, 50), plt.subplots()[1]
    assert fp.plot.heatmap(solution, x, ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array()[:, 3], exact(2).pdf(x))
    ax = plt.subplots(figsize=(2, 2))[1]
    assert fp.plot.animate(solution, x, ax=ax).to_jshtml().count("data:image/png") == 4
    np.testing.assert_allclose(ax.lines[0].get_ydata(), exact(2).pdf(x))


def test_moments_and_fisher_entries_are_drawn_against_time(solution):
    np.testing.assert_allclose(fp.plot.moments(solution).lines[0].get_ydata(), 2e-9 * np.exp(-TS))
    lines = fp.plot.fisher(fp.Gaussian(0, 1 + TS).exact_fisher(), TS).lines
    assert [line.get_label() for line in lines] == ["mean, mean", "mean, variance", "variance, variance"]
    np.testing.assert_allclose(lines[0].get_ydata(), 1 / (1 + TS))


def test_an_ellipse_lies_at_its_chi_squared_level(solution):
    offsets = fp.plot.ellipses(FIT, "b", "a", levels=[0.95]).lines[1].get_xydata()[:, ::-1] - [1, 2]
    np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(FIT.covariance) * offsets, axis=1), 5.9915, rtol=1e-4)


def test_the_wrong_thing_to_draw_is_refused(solution):
    with pytest.raises(ValueError, match="Solution of one run"):
        fp.plot.waterfall(solution.density)
    with pytest.raises(ValueError, match="two of its parameters"):
        fp.plot.ellipses(FIT, "a", "c")
