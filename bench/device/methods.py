"""Every method and its gradient, on the problem of `fpejax check`: a Gaussian under a linear force and a pulse."""

import functools
from collections.abc import Iterator

from bench.device.compare import Case, compare, with_gradient
from bench.device.jobs import Job, Row, in_both_precisions
from fpejax import selfcheck

_SLOW = ("FiniteVolume", "Spectral", "Projection")


def check(name: str) -> Iterator[Row]:
    trial = selfcheck.TRIALS[name]
    answer = with_gradient(functools.partial(selfcheck.solved, trial.build()))
    return compare(name, Case(answer, selfcheck.exact, 1.0, trial.limits))


def jobs(smoke: bool) -> list[Job]:
    return [
        job
        for name in selfcheck.TRIALS
        for job in in_both_precisions(name, functools.partial(check, name), early=name in _SLOW)
    ]
