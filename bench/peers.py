"""General solvers on a uniform grid of 400 cells"""

import warnings
from collections.abc import Iterator
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import pde

from bench import workload
from bench.measure import compiled, duration, race

COLUMNS = ("Solver", "L1 error", "Time, compilation apart")
FACES = np.linspace(-4, 12, 401)
X, WIDTH = (FACES[1:] + FACES[:-1]) / 2, FACES[1] - FACES[0]


def rates(p: Any, drive: Any, numpy: Any) -> Any:
    flux = workload.drift(FACES[1:-1], drive) * (p[1:] + p[:-1]) / 2 - numpy.diff(workload.diffusion(X) * p) / (
        2 * WIDTH
    )
    return -numpy.diff(numpy.pad(flux, 1)) / WIDTH


def by_diffrax(start: Any) -> Any:
    term = diffrax.ODETerm(lambda t, p, _: rates(p, jnp.where((t >= 2) & (t < 6), 0.5, 0.0), jnp))
    control = diffrax.ClipStepSizeController(diffrax.PIDController(1e-3, 1e-4), jump_ts=jnp.array([2.0, 6.0]))
    saved = diffrax.SaveAt(ts=workload.TS)
    return diffrax.diffeqsolve(
        term, diffrax.Kvaerno3(), 0.0, 10.0, 0.1, start, saveat=saved, stepsize_controller=control
    ).ys


class _Equation(pde.PDEBase):
    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        return pde.ScalarField(state.grid, rates(state.data, 0.5 * (2 <= t < 6), np))


def by_py_pde() -> np.ndarray:
    """Through its SciPy solver with a banded Jacobian, which is far faster here than its own explicit steps."""
    state, storage = pde.ScalarField(pde.CartesianGrid([(-4, 12)], 400), workload.start(X)), pde.MemoryStorage()
    options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-4, "atol": 1e-5}
    with warnings.catch_warnings(action="ignore"):
        _Equation().solve(state, 10, solver="scipy", backend="numpy", tracker=storage.tracker(0.5), **options)
    return np.array(storage.data)


def rows() -> Iterator[list[str]]:
    for name, run in [("diffrax Kvaerno3", compiled(by_diffrax, workload.start(X)).run), ("py-pde", by_py_pde)]:
        yield [name, f"{workload.error(run(), X):.1e}", duration(*race(run, rounds=3))]
