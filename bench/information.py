"""What information and sums along a run cost, against the solve or the search that each rests on; direct calls"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench.measure import duration, race

COLUMNS = ("Question", "Time", "Against", "Its time", "Ratio")
TS, WALLS = np.linspace(0, 4, 9), fp.Interval(-1.5, 1.5, "absorbing", "absorbing")
CENTRES = np.linspace(-2, 2, 50)


def well(p: dict[str, Any]) -> fp.SDE:
    return fp.SDE(lambda x, t: p["a"] * x - x**3, lambda x, t: 0.7)


def run(p: dict[str, Any], **options: Any) -> fp.Solution:
    return fp.solve(well(p), TS, initial=fp.Point(-1.0), **options)


def _drift_of_fifty() -> tuple[Callable[[Any], Any], np.ndarray]:
    """The likelihood of 20,000 Euler steps, whose drift is a sum of Gaussian bumps with a normal prior; and a guess."""
    x, random = [0.0], np.random.default_rng(0)
    for _ in range(20_000):
        x.append(x[-1] + 0.01 * (x[-1] - x[-1] ** 3) + 0.1 * random.normal())

    @jax.jit
    def f(c: Any) -> Any:
        drift = jnp.exp(-(((jnp.array(x[:-1])[:, None] - CENTRES) / 0.15) ** 2) / 2) @ c
        return jax.scipy.stats.norm.logpdf(np.diff(x), 0.01 * drift, 0.1).sum() - jnp.sum(c**2) / 2

    return f, np.zeros(CENTRES.size)


def _awaited(call: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(call())


def rows() -> Iterator[list[str]]:
    p, (f, guess) = {"a": 1.0}, _drift_of_fifty()
    sol, result, gradient = run(p), fp.maximize(f, guess, progress=False), jax.value_and_grad(f)
    solve, between_walls = ("`solve`", lambda: run(p)), ("`solve` between walls", lambda: run(p, domain=WALLS))
    search = "`maximize`", lambda: fp.maximize(f, guess, progress=False).params
    questions: dict[str, tuple[Callable[[], Any], tuple[str, Callable[[], Any]]]] = {
        "`fisher`, one parameter": (lambda: fp.fisher(run, p), solve),
        '`fisher(of="exits")`, one parameter': (
            lambda: fp.fisher(lambda p: run(p, domain=WALLS), p, of="exits"),
            between_walls,
        ),
        "`path_fisher`, one parameter and eight waits": (lambda: fp.path_fisher(well, p, TS[1:]), solve),
        "`entropy_production`": (lambda: sol.entropy_production, solve),
        "`information_rate`": (lambda: sol.information_rate, solve),
        "`solve` that accumulates x²": (lambda: run(p, accumulate=lambda x, t: x**2), solve),
        "`solve` that accumulates x > 0": (lambda: run(p, accumulate=lambda x, t: 1.0 * (x > 0)), solve),
        "`maximize` with 50 parameters, errors included": (search[1], ("One gradient", lambda: gradient(guess))),
        "`Fit.profile` of one of those": (lambda: result.profile("params[25]"), search),
        "`Fit.derived`": (lambda: result.derived(jnp.sum), search),
    }
    for name, (ask, (against, base)) in questions.items():
        own, other = race(_awaited(ask), _awaited(base), rounds=3)
        yield [name, duration(own), against, duration(other), f"{own / other:.3g}"]
