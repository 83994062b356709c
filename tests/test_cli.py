import os
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest

import fpejax as fp
from fpejax.cli import main
from fpejax.selfcheck import TRIALS, Trial
from tests.cases import REFERENCE, SCENARIOS, TS, XS, reference


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """One run of the command, with the compiler options that users get."""
    folder = tmp_path_factory.mktemp("paper") / "new"
    command = [sys.executable, "-W", "error", "-m", "fpejax", "paper", "--out", folder]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    result = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


def test_there_are_eight_figures_with_their_numbers(paper):
    pictures = sorted(paper[0].glob("*.png"))
    assert [path.name[:4] for path in pictures] == [f"fig{n}" for n in range(1, 9)]
    assert all(path.with_suffix(".csv").exists() and matplotlib.image.imread(path).std() > 0.05 for path in pictures)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_numbers_match_the_reference(paper, name):
    table = np.genfromtxt(next(paper[0].glob(f"*_{name}_moments.csv")), delimiter=",", names=True)
    table, long = table[np.isin(table["t"], TS)], {"b": "b", "c": "c", "d": "delta", "k": "kappa"}
    settings = REFERENCE["scenarios"][name]["settings"]
    column, key = ("lam", "lam") if settings["lam_step"] else ("drive", "input")
    np.testing.assert_allclose(table[column], settings[f"{key}_base"] + settings[f"{key}_step"] * (TS >= 2) * (TS < 6))
    for method in ("moments", "converged"):
        np.testing.assert_allclose(table[f"mean_{method}"], reference(name, "mu"), rtol=1e-6)
        np.testing.assert_allclose(table[f"variance_{method}"], reference(name, "sigma2"), rtol=1e-6)
    for (a, b), values in REFERENCE["scenarios"][name]["fisher"].items():
        np.testing.assert_allclose(table[f"g_{long[a]}_{long[b]}_autodiff"], values, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_densities_match_the_reference(paper, name):
    table = np.genfromtxt(next(paper[0].glob(f"*_{name}_density.csv")), delimiter=",", names=True)
    rows, (i, j) = np.isin(table["t"], TS), np.nonzero(np.isclose(table["x"][:, None], XS))
    i, j = i[rows[i]], j[rows[i]]
    k = np.searchsorted(TS, table["t"][i])
    assert i.size >= 16
    np.testing.assert_allclose(table["moments"][i], reference(name, "moment_density")[k, j], atol=1e-8)
    np.testing.assert_allclose(table["converged"][i], reference(name, "fpe_density")[k, j], atol=1e-4)


def test_the_misprinted_entry_stands_beside_the_correct_one(paper):
    first = np.genfromtxt(next(paper[0].glob("fig8*.csv")), delimiter=",", names=True)[0]
    np.testing.assert_allclose([first["g_kappa_kappa_exact"], first["g_kappa_kappa_as_printed"]], [3.125, 25])


def test_the_summary_reports_the_faults_of_the_pdem(paper):
    rows = [line.split()[4:] for line in paper[1].splitlines() if line.startswith(tuple(SCENARIOS))]
    assert float(rows[0][0].rstrip("%")) == pytest.approx(0.42, abs=0.005) and rows[0][2] == "truncated"
    assert float(rows[3][1]) == pytest.approx(-2.25, abs=0.02) and rows[3][2] == "negative"


def test_the_summary_shows_each_methods_known_error(paper):
    rows = [line.split()[2:4] for line in paper[1].splitlines() if line.startswith(tuple(SCENARIOS))][:4]
    known = [[0.0148, 0.0051], [0.0312, 0.0038], [0.0173, 0.0433], [0.0507, 0.687]]
    np.testing.assert_allclose(np.array(rows, float), known, rtol=0.03)
    for name, expected in zip(SCENARIOS, known, strict=True):
        table = np.genfromtxt(next(paper[0].glob(f"*_{name}_error.csv")), delimiter=",", names=True)
        largest = [table[f"l1_{method}_converged"].max() for method in ("moments", "pdem")]
        np.testing.assert_allclose(largest, expected, rtol=0.03)


def test_no_command_prints_help(capsys):
    main([])
    assert "usage: fpejax" in capsys.readouterr().out


def test_info_names_the_versions_and_the_float_type(capsys):
    main(["info"])
    text = capsys.readouterr().out
    assert (
        jax.__version__ in text
        and "float64" in text
        and f"{jax.device_count()} x {jax.devices()[0].device_kind}" in text
    )


def test_a_folder_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        main(["paper", "--out", str(tmp_path / "file")])
    assert "cannot write" in capsys.readouterr().err


@pytest.mark.slow
def test_the_check_passes_in_both_precisions(capsys):
    main(["check", "Moments"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("Moments")]
    assert [(row[1], row[-1]) for row in rows] == [("float64", "ok"), ("float32", "ok")]


class Skewed(fp.Moments):
    """A method whose mean is off by `offset`, or only its derivative by `tilt`."""

    offset: float = 0.0
    tilt: float = 0.0

    def __init__(self, **faults):
        super().__init__()
        for name, value in faults.items():
            setattr(self, name, value)

    def evolve(self, problem):
        run, lam = super().evolve(problem), problem.model.lam
        fault = self.offset + self.tilt * (lam - jax.lax.stop_gradient(lam))
        return run._replace(moments=(run.moments[0] + fault, run.moments[1]))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"offset": 1e-6}, {"offset": np.nan}, {"tilt": 1e-6}], ids=str)
def test_the_check_fails_on_a_wrong_value_or_gradient(fault, monkeypatch, capsys):
    monkeypatch.setitem(TRIALS, "Moments", Trial(lambda: Skewed(**fault), 2, {"float64": 1e-12}))
    with pytest.raises(SystemExit, match="Wrong on this device: Moments in float64"):
        main(["check", "Moments"])
    assert "WRONG" in capsys.readouterr().out


def test_the_check_refuses_an_unknown_method(capsys):
    with pytest.raises(SystemExit):
        main(["check", "Momenta"])
    assert "there is no method Momenta" in capsys.readouterr().err
