"""`PDEM` on the model B pulse, against the same stencil as a CUDA kernel."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench import pdem, workload
from bench.device import timing
from bench.device.jobs import ALONE, Job, Row, verdict
from bench.measure import compiled
from fpejax.selfcheck import relative_error

_SIZES = (1, 1000, 4096, 32_768)  # a million members would be 10¹¹ steps, and 34 GB of densities
_LIMIT = 1e-9  # the same sums in another order, over 100,000 steps


def by_cuda(alphas: np.ndarray, starts: np.ndarray) -> Callable[[], Any]:
    """A function that runs the kernel and waits for it. It returns a CuPy array of shape (members, times, nodes)."""
    import cupy

    kernel = cupy.RawKernel(Path(__file__).with_name("stencil.cu").read_text(), "pdem")
    inputs = [cupy.asarray(np.ascontiguousarray(array, np.float64)) for array in (alphas, starts)]
    saved = cupy.zeros((alphas.size, workload.TS.size, pdem.NODES.size), np.float64)

    def run() -> Any:
        kernel((alphas.size,), (pdem.NODES.size,), (*inputs, saved))
        cupy.cuda.runtime.deviceSynchronize()
        return saved

    return run


def measure(members: int) -> Iterator[Row | None]:
    alphas, some = np.linspace(0.5, 0.3, members), timing.sample(members)
    ours = compiled(fp.batch(pdem.by_fpejax), alphas)
    first = pdem.by_numpy(folded=True)  # which has α = 0.5
    yield ALONE

    densities = ours.run()
    starts, sampled = np.asarray(densities[:, 0]), np.asarray(densities[some])
    del densities
    error, speed = relative_error(sampled[0], first), timing.speed(ours, members)
    yield Row(f"PDEM × {members:,}", verdict(error, _LIMIT), speed | {"error": error})

    name = f"CUDA stencil × {members:,}"
    if jax.default_backend() == "cpu":
        yield Row(name, "skipped", {}, "This baseline needs a card.")
    elif importlib.util.find_spec("cupy") is None:
        yield Row(name, "skipped", {}, "This baseline needs CuPy.")
    else:
        theirs = by_cuda(alphas, starts)
        error = relative_error(theirs()[some].get(), sampled)
        baseline = timing.against(speed, members / timing.best_time(theirs)) if error <= _LIMIT else {}
        yield Row(name, verdict(error, _LIMIT), baseline | {"error": error})


def jobs(smoke: bool) -> list[Job]:
    return [
        Job(f"PDEM × {size:,}", functools.partial(measure, size), early=True) for size in ((4,) if smoke else _SIZES)
    ]
