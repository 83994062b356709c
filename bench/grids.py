"""Error against time for every method, beside SciPy"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.integrate
import scipy.sparse

import fpejax as fp
from bench import workload
from bench.measure import compiled, duration, race

COLUMNS = ("Solver", "L1 error", "Time", "Ratio", "Compile", "Memory")
TUNED = fp.FiniteVolume(180)
METHODS = (
    fp.Moments(),
    fp.Moments(4),
    fp.Projection(),
    fp.PDEM(),
    TUNED,
    fp.FiniteVolume(),
    fp.Spectral(57),
    fp.Spectral(),
)


def by_scipy(cells: int = 600, tolerance: float = 2e-5) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """BDF with a sparse Jacobian on a sinh grid. Its settings are the fastest found for an error of 1e-4."""
    faces = 0.1 + 0.7 * np.sinh(np.linspace(-2.0, 3.3, cells + 1))
    x, widths, inner = (faces[1:] + faces[:-1]) / 2, np.diff(faces), faces[1:-1]
    start = workload.start(x)

    @np.errstate(invalid="ignore")  # BDF subtracts entries that it has not yet filled
    def run() -> np.ndarray:
        saved, q, share = [start], workload.diffusion(x) / 2, (inner - x[:-1]) / np.diff(x)
        for first, last, drive in workload.JUMPS:
            speed = workload.drift(inner, drive)
            out, back = speed * (1 - share) + q[:-1] / np.diff(x), q[1:] / np.diff(x) - speed * share
            own = -(np.append(out, 0) + np.append(0, back)) / widths
            matrix = scipy.sparse.diags([out / widths[1:], own, back / widths[:-1]], [-1, 0, 1], format="csc")
            ts = workload.TS[(first < workload.TS) & (last >= workload.TS)]
            options = {"jac": matrix, "rtol": tolerance, "atol": tolerance}
            saved += list(
                scipy.integrate.solve_ivp(
                    lambda t, p, m=matrix: m @ p, (first, last), saved[-1], "BDF", ts, **options
                ).y.T
            )
        return np.array(saved)

    return x, run


def solver(method: Any) -> Callable[[Any], Any]:
    def run(alpha: Any) -> Any:
        solution = fp.solve(workload.model(alpha), workload.TS, method)
        return solution.density, solution.ok

    return run


def rows() -> Iterator[list[str]]:
    x, baseline = by_scipy()
    yield ["SciPy BDF", f"{workload.error(baseline(), x):.1e}", duration(*race(baseline)), "", "", ""]
    for method in METHODS:
        program = compiled(solver(method), 0.5)
        mine, theirs = race(program.run, baseline)
        error = workload.error(program.run()[0].pdf(workload.X))
        yield [f"`{method}`", f"{error:.1e}", duration(mine), f"{theirs / mine:.3g}× SciPy's speed", *program.costs()]

    for signal, model in [("the pulse", workload.model), ("a sine", workload.driven)]:

        def loss(alpha: Any, model: Any = model) -> Any:
            solution = fp.solve(model(alpha), workload.TS, fp.FiniteVolume())
            return (solution.density.values**2).sum(), solution.ok

        plain, gradient = compiled(loss, 0.5), compiled(jax.grad(loss, has_aux=True), 0.5)
        forward, backward = race(plain.run, gradient.run, rounds=5)
        ratio = f"{backward / forward:.1f}× the solve's time"
        yield [f"Gradient of `FiniteVolume()` under {signal}", "", duration(backward), ratio, *gradient.costs()]
