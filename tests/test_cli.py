import os
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest

from fpejax.cli import main
from tests.cases import REFERENCE, SCENARIOS, TS, reference


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """One run of the command, with the compiler options that users get."""
    folder = tmp_path_factory.mktemp("paper") / "new"
    command = [sys.executable, "-W", "error", "-m", "fpejax", "paper", "--out", folder]
    result = subprocess.run(command, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, encoding="utf-8")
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
    for method in ("moments", "converged"):
        np.testing.assert_allclose(table[f"variance_{method}"], reference(name, "sigma2"), rtol=1e-6)
    for (a, b), values in REFERENCE["scenarios"][name]["fisher"].items():
        np.testing.assert_allclose(table[f"g_{long[a]}_{long[b]}_autodiff"], values, rtol=1e-9, atol=1e-13)


def test_the_summary_shows_each_methods_known_error(paper):
    rows = [line.split()[2:4] for line in paper[1].splitlines() if line.startswith(tuple(SCENARIOS))][:4]
    known = [[0.0148, 0.0051], [0.0312, 0.0038], [0.0173, 0.0433], [0.0507, 0.687]]
    np.testing.assert_allclose(np.array(rows, float), known, rtol=0.03)


def test_info_names_the_versions_and_the_float_type(capsys):
    main(["info"])
    text = capsys.readouterr().out
    assert jax.__version__ in text and "float64" in text and "2 x cpu" in text


def test_a_folder_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        main(["paper", "--out", str(tmp_path / "file")])
    assert "cannot write" in capsys.readouterr().err
