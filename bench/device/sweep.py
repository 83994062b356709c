"""A sweep of values and gradients that loses a chunk and resumes, and a sweep that is too large for the card."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench import workload
from bench.device.compare import Answer, Case, Parts, compare, with_gradient
from bench.device.jobs import Job, Row, in_both_precisions

_LIMITS = {"float64": 1e-11, "float32": 1e-4}
_CHUNKS = 4
_VAST = 2**20  # the side of a matrix that takes terabytes


def _moments(alpha: Any) -> tuple[Parts, Any]:
    solution = fp.solve(workload.model(alpha), workload.TS, fp.Moments())
    return (solution.mean, solution.variance), solution.ok


def _files(folder: Path) -> dict[str, tuple[int, bytes]]:
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}


def resumed(members: int) -> Iterator[Row]:
    spread, member = np.linspace(-0.2, 0.2, members), with_gradient(_moments)

    def answer(middle: float) -> Answer:
        with tempfile.TemporaryDirectory() as store:
            options: dict[str, Any] = {"chunk": members // _CHUNKS, "store": store, "progress": False}
            run = functools.partial(fp.sweep, lambda p: member(p["alpha"]), {"alpha": middle + spread}, **options)
            run()
            sorted(Path(store).glob("chunk-*"))[1].unlink()
            kept = _files(Path(store))
            result = run()
            if not kept.items() < _files(Path(store)).items():
                raise AssertionError("The rerun did not write the missing chunk alone.")
        return Answer(result.values.parts, result.values.slope.sum(), not result.n_failed)

    def exact(middle: float) -> Parts:
        return workload.exact_moments(middle + spread)

    return compare("resumed", Case(answer, exact, 0.4, _LIMITS))


def refused() -> Iterator[Row]:
    if jax.default_backend() == "cpu":
        yield Row("too large", "skipped", {}, "It needs a card, whose free memory sets the limit.")
        return

    def vast(p: dict[str, Any]) -> Any:
        x = jnp.linspace(0, p["x"], _VAST)
        return jnp.linalg.det(jnp.outer(x, x))

    with tempfile.TemporaryDirectory() as store:
        try:
            fp.sweep(vast, {"x": [1.0, 2.0]}, store=store, progress=False)
        except ValueError as refusal:
            right = "are free" in str(refusal) and not _files(Path(store))
            yield Row("too large", "ok" if right else "WRONG", {}, str(refusal))
        else:
            yield Row("too large", "WRONG", {}, "It was not refused.")


def jobs(smoke: bool) -> list[Job]:
    return [*in_both_precisions("resumed", functools.partial(resumed, 8 if smoke else 1000)), Job("too large", refused)]
