"""The figures that every timed section reports. Each size has a process of its own, and so its own peak of memory."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bench.measure import Program

_SECONDS = 0.5  # for which a run is repeated; a longer one is timed once
_SAMPLED = 64  # members whose answers are checked on the host


def best_time(run: Callable[[], Any]) -> float:
    """The least time of a function that has been called before, and that waits for its result."""
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def speed(program: Program, members: int) -> dict[str, float]:
    """The rate of a program that has run before, its compile time, and its memory as planned and as seen."""
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")  # a CPU keeps no count
    figures = {"members/s": members / best_time(program.run), "compile s": program.compile_time}
    return figures | {"planned MB": program.memory / 1e6} | ({} if peak is None else {"peak MB": peak / 1e6})


def against(ours: dict[str, float], theirs: float) -> dict[str, float]:
    """The figures of a baseline that does `theirs` members a second."""
    return {"members/s": theirs, "fpejax is faster by": ours["members/s"] / theirs}


def sample(members: int) -> np.ndarray:
    """The numbers of a few members, the first and the last among them."""
    return np.linspace(0, members - 1, min(members, _SAMPLED)).round().astype(int)
