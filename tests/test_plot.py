import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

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
    assert exact(2).ppf(1e-4) < x[0] < exact(2).ppf(0.002)
    assert exact(0.5).isf(0.002) < x[-1] < exact(0.5).isf(1e-4)


def test_a_heatmap_and_an_animation_hold_the_density(solution):
    x, ax = np.linspace(-2e-9, 3e-9, 50), plt.subplots()[1]
    assert fp.plot.heatmap(solution, x, ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array()[:, 3], exact(2).pdf(x))
    ax = plt.subplots(figsize=(2, 2))[1]
    assert fp.plot.animate(solution, x, ax=ax).to_jshtml().count("data:image/png") == 4
    np.testing.assert_allclose(ax.lines[0].get_ydata(), exact(2).pdf(x))


def test_columns_too_narrow_to_see_do_not_set_the_colours(solution):
    ts = np.array([0, 1e-4, 2e-4, *np.linspace(1, 40, 40)])
    uneven = fp.solve(fp.OrnsteinUhlenbeck(1, 0, 1e-9), ts, fp.Moments(), initial=fp.Point(2e-9))
    top = fp.plot.heatmap(uneven).collections[0].get_clim()[1]
    assert top == pytest.approx(exact(2).pdf(exact(2).mean()), rel=1e-3)


def test_logarithmic_times_get_equal_columns_and_visible_late_peaks(solution):
    ts = np.append(0, np.geomspace(1e-6, 10, 42))
    ax = fp.plot.heatmap(fp.solve(fp.OrnsteinUhlenbeck(1, 0, 1e-9), ts, fp.Moments(), initial=fp.Point(2e-9)))
    mesh = ax.collections[0]
    shares = ax.transAxes.inverted().transform(ax.transData.transform(mesh.get_coordinates()[0]))[:, 0]
    np.testing.assert_allclose(shares[1:-1], (np.arange(41) + 0.5) / 41)
    assert 0.25 < mesh.norm(exact(10).pdf(0)) < 1
    assert fp.plot.heatmap(solution).get_xscale() == "linear"
    # The first peak is a tenth as wide as a cell.
    assert mesh.get_array()[:, 0] @ np.diff(mesh.get_coordinates()[:, 0, 1]) == pytest.approx(1)


def test_curves_against_logarithmic_times_get_such_an_axis(solution):
    ts = np.append(0, np.geomspace(1e-6, 10, 42))
    run = fp.solve(fp.OrnsteinUhlenbeck(1, 0, 1e-9), ts, fp.Moments(), initial=fp.Point(2e-9))
    curves = [
        (fp.plot.moments(run), 2e-9 * np.exp(-ts)),
        (fp.plot.exits(eqx.tree_at(lambda run: run.exit_rate, run, np.outer(ts, [0, 1]))), ts),
        (fp.plot.fisher(fp.FisherMatrix(("a",), ts[:, None, None]), ts), ts),
    ]
    for ax, values in curves:
        assert ax.get_xscale() == "log"
        np.testing.assert_allclose(ax.lines[0].get_data(), [ts[1:], values[1:]])


@pytest.mark.parametrize(
    ("entries", "scale"),
    [((1, 1e-17, 2), "linear"), ((1e4, 1, 0.01), "log"), ((1e4, -1, 0.01), "symlog"), ((1e4, 1e-17, 0.01), "symlog")],
)
def test_small_fisher_entries_stand_clear_of_zero(solution, entries, scale):
    first, cross, second = entries
    matrices = np.array([np.nan, 1, 2, 3])[:, None, None] * [[first, cross], [cross, second]]
    ax = fp.plot.fisher(fp.FisherMatrix(("a", "b"), matrices), TS)
    ax.figure.canvas.draw()
    low, high = ax.transData.transform([[0, second], [0, 3 * second]])[:, 1]
    assert ax.get_yscale() == scale and high - low > ax.bbox.height / 50


def test_moments_and_fisher_entries_are_drawn_against_time(solution):
    np.testing.assert_allclose(fp.plot.moments(solution).lines[0].get_ydata(), 2e-9 * np.exp(-TS))
    lines = fp.plot.fisher(fp.Gaussian(0, 1 + TS).exact_fisher(), TS).lines
    assert [line.get_label() for line in lines] == ["mean, mean", "mean, variance", "variance, variance"]
    np.testing.assert_allclose(lines[0].get_ydata(), 1 / (1 + TS))


def test_an_ellipse_lies_at_its_chi_squared_level(solution):
    offsets = fp.plot.ellipses(FIT, "b", "a", levels=[0.95]).lines[1].get_xydata()[:, ::-1] - [1, 2]
    np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(FIT.covariance) * offsets, axis=1), 5.9915, rtol=1e-4)


def test_the_ellipse_of_a_fisher_matrix_leaves_the_other_parameters_free(solution):
    matrix = np.array([[4, 1, 1.5], [1, 3, 1], [1.5, 1, 2]])
    points = fp.plot.ellipses(fp.FisherMatrix(("a", "b", "c"), matrix), "a", "c").lines[1].get_xydata()
    precision = np.linalg.inv(np.linalg.inv(matrix)[::2, ::2])
    np.testing.assert_allclose(np.sum(points @ precision * points, axis=1), scipy.stats.chi2(2).ppf(0.68))


def test_one_matrix_of_a_series_can_be_chosen():
    series = fp.Gaussian(0, 1 + TS).exact_fisher()
    np.testing.assert_allclose(series[-1].matrix, [[1 / 3, 0], [0, 1 / 18]])
    assert len(list(series[1:])) == 3


def test_a_power_law_tail_does_not_squeeze_the_peak(solution):
    heavy = fp.solve(fp.ModelA(1, 0.95, 0.95), TS, fp.Moments())
    x, y = fp.plot.waterfall(heavy).lines[0].get_data()
    freedom = 2 / 0.95**2
    student = scipy.stats.t(freedom, scale=freedom**-0.5)
    np.testing.assert_allclose(y, student.pdf(x), rtol=1e-8)
    assert student.ppf(0.97) < x[-1] < student.ppf(0.998)


def test_drawing_leaves_the_settings_of_matplotlib_alone(solution):
    before = dict(plt.rcParams)
    for draw in (fp.plot.waterfall, fp.plot.heatmap, fp.plot.moments):
        draw(solution).figure.canvas.draw()
    assert dict(plt.rcParams) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda sol: fp.plot.waterfall(sol.density), "Solution of one run"),
        (lambda sol: fp.plot.waterfall(sol, every=0), "every must be"),
        (lambda sol: fp.plot.waterfall(sol, shift=np.nan), "shift must be"),
        (lambda sol: fp.plot.heatmap(sol, [0, 2, 1]), "increasing"),
        (lambda sol: fp.plot.animate(sol, [0, np.inf]), "finite"),
        (lambda sol: fp.plot.moments(sol, ax="left"), "ax must be"),
        (lambda sol: jax.jit(fp.plot.moments)(sol), "concrete values"),
        (lambda _: fp.plot.fisher(fp.Gaussian(0, 1).exact_fisher(), TS), "one matrix for each"),
        (lambda _: fp.plot.ellipses(FIT, "a", "c"), "two of the parameters"),
        (lambda _: fp.plot.ellipses(FIT, "a", "b", levels=[95]), "between 0 and 1"),
        (lambda _: fp.plot.ellipses(fp.Gaussian(0, 1 + TS).exact_fisher(), "mean", "variance"), "one matrix"),
        (lambda _: fp.plot.ellipses(fp.FisherMatrix(("a", "b"), np.ones((2, 2))), "a", "b"), "no ellipse"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(solution, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(solution)
    assert not plt.get_fignums()


def test_exit_rates_and_walls_are_drawn(solution):
    ts, exact = np.linspace(0, 2, 9), scipy.stats.invgauss(1)
    model, domain = fp.SDE(lambda x, t: 1.0, lambda x, t: 1.0), fp.Interval(-np.inf, 1, right="absorbing")
    leaving = fp.solve(model, ts, initial=fp.Point(0), domain=domain)
    (line,) = fp.plot.exits(leaving).lines
    np.testing.assert_allclose(line.get_ydata(), exact.pdf(ts), rtol=1e-4)
    ax = fp.plot.heatmap(leaving)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1] * 9] and ax.get_ylim()[1] > 1
    with pytest.raises(ValueError, match="Nothing leaves"):
        fp.plot.exits(solution)


def test_any_name_is_shown_as_text():
    g = fp.FisherMatrix(("_a", "cost_$", r"$\beta$"), np.stack([np.eye(3), 2 * np.eye(3)]))
    legend = fp.plot.fisher(g, [0, 1]).get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels[:4] == ["_a, _a", r"_a, cost_\$", r"_a, $\beta$", r"cost_\$, cost_\$"]
    for artist in (legend, fp.plot.ellipses(fp.FisherMatrix(("$a_$", "cost_$"), np.eye(2)), "$a_$", "cost_$")):
        artist.figure.canvas.draw()
    plt.close("all")
