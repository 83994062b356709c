"""`Moments` on the model B pulse, against diffrax under `vmap`."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import fpejax as fp
from bench import moments, workload
from bench.device import timing
from bench.device.compare import largest_error
from bench.device.jobs import ALONE, Job, Row, verdict
from bench.measure import Program, compiled

_SIZES = (1000, 10_000, 100_000, 1_000_000)
_LIMIT = 1e-6  # of either solver; diffrax is asked for an absolute error of 1e-8, and the mean is about 0.5


def measure(members: int) -> Iterator[Row | None]:
    alphas, some = np.linspace(0.1, 0.7, members), timing.sample(members)
    ours, theirs = compiled(fp.batch(moments.by_fpejax), alphas), compiled(jax.vmap(moments.by_diffrax), alphas)
    exact = workload.exact_moments(alphas[some])
    yield ALONE

    def error(program: Program) -> float:
        return largest_error([part[some] for part in program.run()], exact)

    miss, speed = error(ours), timing.speed(ours, members)
    yield Row(f"Moments × {members:,}", verdict(miss, _LIMIT), speed | {"error": miss})
    miss, baseline = error(theirs), timing.against(speed, members / timing.best_time(theirs.run))
    figures = baseline | {"planned MB": theirs.memory / 1e6, "error": miss}
    yield Row(f"diffrax × {members:,}", verdict(miss, _LIMIT), figures)


def jobs(smoke: bool) -> list[Job]:
    return [
        Job(f"Moments × {size:,}", functools.partial(measure, size), early=True)
        for size in (_SIZES[:1] if smoke else _SIZES)
    ]
