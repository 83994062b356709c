"""The long run of a driven double well, against a solve through one period; all called directly, once compiled"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench.measure import duration, race

COLUMNS = ("Question", "Time", "In solves")


def rows() -> Iterator[list[str]]:
    model, ts = fp.SDE(lambda x, t: x - x**3 + 0.2 * jnp.sin(t), lambda x, t: 0.4), np.linspace(0, 2 * np.pi, 9)
    questions = {
        "`solve`": lambda: fp.solve(model, ts),
        "`solve` from `Periodic`": lambda: fp.solve(model, ts, initial=fp.Periodic(2 * np.pi)),
        "`rates(4)`": lambda: fp.fluctuations(model).rates(4),
        "`correlation` at 9 lags": lambda: fp.fluctuations(model).correlation(ts),
        "`spectrum` at 64 frequencies": lambda: fp.fluctuations(model).spectrum(np.geomspace(0.01, 10, 64)),
    }
    times = race(*(lambda ask=ask: jax.block_until_ready(ask()) for ask in questions.values()), rounds=4)
    for name, time in zip(questions, times, strict=True):
        yield [name, duration(time), f"{time / times[0]:.1f}"]
