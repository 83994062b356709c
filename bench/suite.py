"""The time of `make test` against that of an earlier commit: `python -m bench.suite COMMIT`.

A shared machine drifts by a fifth within minutes. So the two suites take turns: each has every core for a
moment while the other is suspended, and is charged for those moments only.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import psutil

_TURN = 3.0  # seconds
_ROOT = Path(__file__).parent.parent
_TESTS = ["-n", "2", "--dist", "loadgroup", "-m", "not slow", "--nbmake", "tests", "notebooks/fisher.ipynb"]


class Suite:
    """The tests of a commit, in a folder of their own, with this environment's packages."""

    def __init__(self, commit: str, folder: Path) -> None:
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        self.commit, self.seconds, self.log = commit, 0.0, folder / "log"
        environment = {name: value for name, value in os.environ.items() if name != "FPEJAX_TEST_CACHE"}
        environment["PYTHONPATH"] = str(folder)
        with self.log.open("w") as log:
            command = [sys.executable, "-m", "pytest", "--basetemp", str(folder / "scratch"), *_TESTS]
            self.process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log)
        self.each("suspend")

    def each(self, action: str) -> None:
        if self.process.poll() is None:
            parent = psutil.Process(self.process.pid)
            for process in [parent, *parent.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    getattr(process, action)()

    def take_turn(self, length: float) -> None:
        self.each("resume")
        start = time.perf_counter()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(length)
        self.each("suspend")
        self.seconds += time.perf_counter() - start


def main(commit: str, expected: str = "1") -> None:
    """With turns in the `expected` ratio, both suites end together, and so meet the same drift throughout."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        old, new = suites = Suite(commit, Path(scratch, "old")), Suite("HEAD", Path(scratch, "new"))
        for suite in suites:
            stack.callback(suite.each, "kill")
        while any(suite.process.poll() is None for suite in suites):
            old.take_turn(_TURN)
            new.take_turn(_TURN * float(expected))
        for suite in suites:
            report = suite.log.read_text()
            if not (passed := re.search(r"= (\d+ passed) in ", report)):
                raise SystemExit(
                    f"{report}\nThe tests of {suite.commit} did not all pass, after {suite.seconds:.0f} s."
                )
            print(f"{suite.commit}: {suite.seconds:.0f} s, {passed[1]}")
        print(f"Ratio: {new.seconds / old.seconds:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
