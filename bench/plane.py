"""Two dimensions: the noisy oscillator to t = 5, against SciPy's `expm_multiply`, and the cost against the nodes"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import fpejax as fp
from bench.measure import compiled, duration, race

COLUMNS = ("Method", "Nodes", "L1 error", "Time", "Of SciPy's", "Compiling", "Memory")
END, NOISE = 5.0, 0.8
START = scipy.stats.multivariate_normal([1, 0], np.eye(2) / 16)
EXACT = scipy.stats.multivariate_normal([-0.036551, 0.293448], [[0.735507, 0.031754], [0.031754, 0.727541]])
_CELLS = (20, 32, 48, 96)
_NODES = np.linspace(-4.5, 4.5, 256)
_POINTS = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1)


def oscillator(spring: Any, method: fp.Plane | None = None) -> Any:
    model = fp.SDE2D(lambda x, v, t: (v, -spring * x - v / 2), lambda x, v, t: (0.0, NOISE**0.5))
    return fp.solve(model, [0, END], method, initial=fp.Gaussian2D(START.mean, START.cov))


def _by_scipy() -> np.ndarray:
    """Central differences, on a range that is chosen from the answer."""
    size, h = _NODES.size, _NODES[1] - _NODES[0]
    slope = scipy.sparse.diags([-1.0, 1.0], [-1, 1], (size, size)) / (2 * h)
    curvature = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)) / h**2
    place, unit, kron = scipy.sparse.diags(_NODES), scipy.sparse.identity(size), scipy.sparse.kron
    generator = kron(place, slope) - kron(slope, place) + kron(unit, (slope @ place + NOISE * curvature) / 2)
    return scipy.sparse.linalg.expm_multiply(END * generator.tocsr(), START.pdf(_POINTS).ravel())


def _error(values: Any) -> str:
    return f"{np.abs(np.ravel(values) - EXACT.pdf(_POINTS).ravel()).sum() * (_NODES[1] - _NODES[0]) ** 2:.1e}"


def rows() -> Iterator[list[str]]:
    programs = [compiled(functools.partial(oscillator, method=fp.Plane(cells)), 1.0) for cells in _CELLS]
    baseline, *times = race(_by_scipy, *(program.run for program in programs), rounds=2)
    yield ["`expm_multiply`", f"{_NODES.size}²", _error(_by_scipy()), duration(baseline), "1", "", ""]
    for cells, program, time in zip(_CELLS, programs, times, strict=True):
        sol = jax.device_get(program.run())
        error = _error(sol.pdf(_NODES[:, None], _NODES)[1]) + ("" if sol.ok else ", flagged")
        yield [f"`Plane({cells})`", f"{cells + 3}²", error, duration(time), f"{time / baseline:.2g}", *program.costs()]
