import contextlib
import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from fpejax import AccuracyWarning
from fpejax.runs.sweep import open_sweep, sweep

WORKER = Path(__file__).with_name("sweep_worker.py")
SCRIPT = runpy.run_path(str(WORKER))


def listed(result):
    return jax.tree.map(np.ndarray.tolist, result.values)


def run(**options):
    return listed(sweep(SCRIPT["chaotic"], SCRIPT["AXES"], chunk=3, **options))


@contextlib.contextmanager
def worker(*arguments):
    environment = os.environ | {
        "PYTHONPATH": str(WORKER.parents[2]),
        "JAX_PLATFORMS": "cpu",
        "no_grpc_proxy": "127.0.0.1",
    }
    command = [sys.executable, WORKER, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(autouse=True, scope="module")
def on_the_workers_platform():
    with jax.default_device("cpu"):
        yield


def test_a_killed_sweep_resumes_on_more_devices_to_identical_results(tmp_path):
    with worker("stall", tmp_path) as process:
        assert process.stdout.readline() == "stalled\n"
    assert process.returncode != 0
    with pytest.warns(AccuracyWarning, match="14 of 20 members are missing"):
        open_sweep(tmp_path)
    kept = {path: path.stat().st_ino for path in tmp_path.glob("*.npz")}
    assert run(store=tmp_path) == listed(open_sweep(tmp_path)) == run()
    assert all(path.stat().st_ino == inode for path, inode in kept.items())


@pytest.fixture(scope="module")
def two_hosts(tmp_path_factory):
    """The report of each process, and the folder in which only process 0 has half a store."""
    folder = tmp_path_factory.mktemp("hosts")
    run(store=folder / "disk-0")
    for path in sorted((folder / "disk-0").glob("*.npz"))[1::2]:
        path.unlink()
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    with worker("host", folder, port, 0) as first, worker("host", folder, port, 1) as second:
        outputs = [process.communicate(timeout=180)[0] for process in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0)
    return [json.loads(output.splitlines()[-1]) for output in outputs], folder


def test_two_processes_each_get_the_results_of_one(two_hosts):
    reports, folder = two_hosts
    alone = run()
    for report in reports:
        assert report["plain"] == report["resumed"] == alone
    assert listed(open_sweep(folder / "disk-0")) == alone
    assert not (folder / "disk-1").exists()


def test_two_processes_share_the_work_equally(two_hosts):
    for report in two_hosts[0]:
        assert np.bincount(np.ravel(report["worker"])).tolist() == [10, 10]


def test_a_refusal_reaches_every_process(two_hosts):
    for report in two_hosts[0]:
        assert "same f and axes" in report["other axes"]
        assert "another computation" in report["other store"]


@pytest.mark.slow
def test_a_solver_is_the_same_computation_on_another_machine():
    code = """
import jax, fpejax as fp
from fpejax._jax.programs import digest
fp.configure(cache=False)
for method in (fp.Moments(), fp.FiniteVolume(), fp.Spectral()):
    def run(alpha):
        domain = None if method == fp.Moments() else fp.Interval(-1, 1)
        sol = fp.solve(fp.ModelA(1, alpha, 0.5), [0, 1], method, domain=domain)
        return sol.pdf(0.0), sol.mean
    print(digest(jax.make_jaxpr(run)(0.5)))
"""
    other = {
        "OPENBLAS_NUM_THREADS": "1",
        "OPENBLAS_CORETYPE": "Nehalem",
        "NPY_DISABLE_CPU_FEATURES": " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", [])),
    }
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=os.environ | changes, capture_output=True, check=True).stdout
        for changes in ({}, other)
    )
    assert first == second and len(first.split()) == 3
