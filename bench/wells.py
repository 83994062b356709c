"""The workload of a planned batch: a driven double well, with its depth and its noise varied."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import fpejax as fp
from bench.measure import c_library

TS = np.linspace(0, 10, 21)
CORNERS = {"k": np.array([0.5, 0.5, 2, 2]), "sigma": np.array([0.3, 1, 0.3, 1])}
MIDDLE = {"k": 1.25, "sigma": 0.65}
NODES = np.linspace(-2.6, 2.6, 400)  # those of the C


def run(p: dict[str, Any], method: Any) -> fp.Solution:
    well = fp.SDE(lambda x, t: p["k"] * x - x**3 + fp.Pulse(0.5, 2.0, 6.0)(t), lambda x, t: p["sigma"])
    return fp.solve(well, TS, method, initial=fp.Gaussian(-1.0, 0.04))


@functools.cache
def planned() -> Any:
    return fp.plan(run, CORNERS)


def answer(method: Any) -> Callable[[dict[str, Any]], Any]:
    """What each member gives: its variances, and whether they passed the checks."""

    def member(p: dict[str, Any]) -> Any:
        solution = run(p, method)
        return solution.variance, solution.ok

    return member


def members(size: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {"k": random.uniform(0.5, 2, size), "sigma": random.uniform(0.3, 1, size)}


def by_c(p: dict[str, np.ndarray], densities: np.ndarray | None = None) -> Callable[[], np.ndarray]:
    """The variances of a multiple of 16 members. `densities` is filled too, if it is given."""
    library, variances = c_library("wells.c", "-ffast-math", "-Wno-psabi"), np.empty((p["k"].size, TS.size))

    def run_all() -> np.ndarray:
        wanted = None if densities is None else densities.ctypes
        library.run_all(p["k"].size, p["k"].ctypes, p["sigma"].ctypes, variances.ctypes, wanted)
        return variances

    return run_all
