"""The command `python -m bench.device`. CI runs its real sections with `--smoke`; here they are made up."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

from bench.device.compare import Answer, Case, against_host, compare

SECTIONS = {
    "raises": "raise RuntimeError('out of order')",
    "dies": "os._exit(3)",
    "wrong": "yield Row('sum', 'WRONG', {'error': float('nan')})",
    "hangs": "time.sleep(600)",
    "timed": "yield ALONE; yield Row('rate', 'ok', {'members/s': 1234.0})",
    "right": "yield Row('sum', 'ok', {'error': 0.0}); yield Row('baseline', 'skipped', {}, 'It needs a card.')",
}


def python(*arguments, path=""):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(path)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=Path(__file__).parent.parent, capture_output=True, text=True)


def smoke(folder, *arguments):
    """The finished process, and the verdicts that it saved."""
    for name, body in SECTIONS.items():
        (folder / f"{name}.py").write_text(
            "import os, time\nfrom bench.device.jobs import *\n"
            f"def run():\n    {body}\ndef jobs(smoke):\n    return [Job('job', run)]\n"
        )
    sections = {name: name for name in ("absent", *SECTIONS)}
    code = f"from bench.device.command import main; main(sections={sections})"
    result = python("-c", code, "--smoke", "--out", folder, *arguments, path=folder)
    rows = json.loads((folder / "device.json").read_text())["rows"]
    return result, [(row["section"], row["verdict"]) for row in rows]


def test_without_a_gpu_it_says_so_and_stops():
    result = python("-m", "bench.device")
    assert result.returncode == 1 and "no GPU" in result.stderr and "--smoke" in result.stderr
    assert result.stdout == ""


def test_only_the_chosen_sections_run_and_timing_comes_last(tmp_path):
    result, verdicts = smoke(tmp_path, "timed", "right")
    assert result.returncode == 0, result.stderr
    assert verdicts == [("right", "ok"), ("right", "skipped"), ("timed", "ok")]
    assert "members/s 1,234" in result.stdout and "It needs a card." in result.stdout


def test_a_failing_section_does_not_stop_the_rest(tmp_path):
    result, verdicts = smoke(tmp_path, "absent", "raises", "dies", "wrong", "timed")
    assert dict(verdicts) == {"absent": "FAILED", "raises": "FAILED", "dies": "FAILED", "wrong": "WRONG", "timed": "ok"}
    assert result.returncode == 1 and "out of order" in result.stdout and "code 3" in result.stdout


def test_a_section_that_hangs_is_stopped(tmp_path):
    result, verdicts = smoke(tmp_path, "hangs", "--seconds", 2)
    assert result.returncode == 1 and verdicts == [("hangs", "OVERRAN")]


@pytest.mark.parametrize(
    ("value", "slope", "ok", "verdict"),
    [
        (9.0, 6.0, True, "ok"),
        (9.0, 6.0, False, "FLAGGED"),
        (9.001, 6.0, True, "WRONG"),
        (9.0, 6.001, True, "WRONG"),
        (9.0, float("nan"), True, "WRONG"),
    ],
)
def test_a_comparison_sees_a_wrong_value_or_gradient(value, slope, ok, verdict):
    case = Case(lambda x: Answer([jnp.array(value)], slope, ok), lambda x: [x**2], 3.0, {"float64": 1e-6})
    assert next(compare("square", case)).verdict == verdict


@pytest.mark.parametrize(("value", "verdict"), [(9.0, "ok"), (9.001, "WRONG")])
def test_the_host_must_agree_more_closely_than_the_closed_form(value, verdict):
    case = Case(lambda x: Answer([jnp.array(x) ** 2], 2 * x, True), lambda x: [x**2], 3.0, {"float64": 1e-2})
    assert against_host("square", case, Answer([value], 6.0, True)).verdict == verdict
