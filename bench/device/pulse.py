"""Converged solves of the model B pulse by `FiniteVolume()`, against the same batch on every core of the host."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench import workload
from bench.device import timing
from bench.device.compare import largest_error
from bench.device.jobs import ALONE, Job, Row, verdict
from bench.measure import Program, compiled

_SIZES = (1, 32, 1000)  # the host needs about ten seconds for the last
_LIMIT = 2e-3  # what the manual promises of the mean and the variance


def _solve(alpha: Any) -> tuple[Any, Any, Any]:
    solution = fp.solve(workload.model(alpha), workload.TS, fp.FiniteVolume())
    return solution.mean, solution.variance, solution.ok


def measure(members: int, smoke: bool) -> Iterator[Row | None]:
    alphas, some = np.linspace(0.5, 0.3, members), timing.sample(members)
    ours = compiled(fp.batch(_solve), alphas)
    with jax.default_device("cpu"):
        on_host = None if smoke else compiled(fp.batch(_solve), alphas)
    exact = workload.exact_moments(alphas[some])
    yield ALONE

    def judged(program: Program) -> tuple[str, float]:
        *moments, ok = jax.device_get(program.run())
        error = largest_error([part[some] for part in moments], exact)
        return verdict(error, _LIMIT, bool(ok.all())), error

    (word, error), speed = judged(ours), timing.speed(ours, members)
    yield Row(f"FiniteVolume × {members:,}", word, speed | {"error": error})

    name = f"The host × {members:,}"
    if on_host is None:
        yield Row(name, "skipped", {}, "This baseline needs a card to be held against.")
        return
    with jax.default_device("cpu"):
        (word, error), rate = judged(on_host), members / timing.best_time(on_host.run)
    yield Row(name, word, timing.against(speed, rate) | {"error": error})


def jobs(smoke: bool) -> list[Job]:
    return [
        Job(f"FiniteVolume × {size:,}", functools.partial(measure, size, smoke), early=True)
        for size in ((4,) if smoke else _SIZES)
    ]
