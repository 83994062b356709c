"""Cost at one and at ten times the size"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fpejax as fp
from bench import workload
from bench.measure import compiled, duration, race

COLUMNS = ("What grows", "Time", "Ratio", "Memory")


def mean_by(method: Any) -> Any:
    return lambda alpha: fp.solve(workload.model(alpha), workload.TS, method).mean


CASES = {
    "`Moments` members, from 100,000": lambda k: (fp.batch(mean_by(fp.Moments())), np.linspace(0.1, 0.7, 100_000 * k)),
    "`PDEM` members, from 16": lambda k: (fp.batch(mean_by(fp.PDEM())), np.linspace(0.1, 0.7, 16 * k)),
    "`PDEM` steps, from 100,000": lambda k: (mean_by(fp.PDEM(dt=1e-4 / k)), 0.5),
    "`FiniteVolume` steps, from 1,000": lambda k: (mean_by(fp.FiniteVolume(500, 0.01 / k)), 0.5),
    "`FiniteVolume` cells, from 500": lambda k: (mean_by(fp.FiniteVolume(500 * k, 0.01)), 0.5),
}


def rows() -> Iterator[list[str]]:
    for label, case in CASES.items():
        small, large = compiled(*case(1)), compiled(*case(10))
        short, long = race(small.run, large.run, rounds=5)
        yield [
            label,
            f"{duration(short)} → {duration(long)}",
            f"{long / short:.1f}×",
            f"{small.costs()[1]} → {large.costs()[1]}",
        ]
