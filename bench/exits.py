"""Exit densities of the response-time model at both walls, for 0 < t ≤ 2 and a coherence of 0.128"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench import decisions
from bench.measure import compiled, duration, race

COLUMNS = ("Solver", "L1 error", "Time, compilation apart")
COHERENCE, TS = 0.128, np.linspace(0, decisions.WINDOW, 401)  # PyDDM's default times


def by_pyddm(step: float) -> Callable[[], np.ndarray]:
    model = decisions.their_model(decisions.TRUTH | {"delay": 0.0}, lapse=0.0, dx=step, dt=step)

    def run() -> np.ndarray:
        solution = model.solve({"coherence": COHERENCE})
        return np.column_stack([solution.pdf("error"), solution.pdf("correct")])[:: round(TS[1] / step)]

    return run


def by_solve(cells: int) -> Callable[[], Any]:
    def rates(p: dict[str, jax.Array]) -> jax.Array:
        model, domain = decisions.problem(p, COHERENCE)
        return fp.solve(model, TS, fp.FiniteVolume(cells), initial=fp.Point(0.0), domain=domain).exit_rate

    return compiled(rates, decisions.TRUTH).run


def by_likelihood(cells: int) -> Callable[[], Any]:
    def rates(p: dict[str, jax.Array]) -> jax.Array:
        model, domain = decisions.problem(p, COHERENCE)
        trials = fp.Exits(TS.repeat(2), np.tile([0, 1], TS.size), initial=fp.Point(0.0))
        return jnp.exp(fp.log_likelihood(model, trials, fp.FiniteVolume(cells), domain=domain).terms).reshape(-1, 2)

    return compiled(rates, decisions.TRUTH).run


def rows() -> Iterator[list[str]]:
    # Hardly a trial in 1e20 outlasts t = 1.6, and the walls are then too close for the integral equation.
    exact = np.where(TS[:, None] < 1.6, decisions.exact_rates(decisions.TRUTH, COHERENCE, 1.6, 0.001)(TS), 0.0)
    solvers = {
        "PyDDM, its default dx = dt = 0.005": by_pyddm(0.005),
        "PyDDM, dx = dt = 0.001": by_pyddm(0.001),
        **{f"`log_likelihood` of `Exits`, `FiniteVolume({cells})`": by_likelihood(cells) for cells in (2000, 4000)},
        **{f"`solve`, `FiniteVolume({cells})`": by_solve(cells) for cells in (32, 128)},
    }
    for (name, run), time in zip(solvers.items(), race(*solvers.values(), rounds=7), strict=True):
        yield [name, f"{np.abs(run() - exact).sum() * TS[1]:.1e}", duration(time)]
