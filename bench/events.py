"""What killing, a porous wall, a refractory time, jumps and the backward equation cost; compiled runs"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fpejax as fp
from bench.measure import compiled, duration, race

COLUMNS = ("Run", "Time", "Against", "Its time", "Ratio", "Compiling", "Memory")
TS, START = np.linspace(0, 4, 9), fp.Point(-1.0)


def well(a: Any) -> fp.SDE:
    return fp.SDE(lambda x, t: a * x - x**3, lambda x, t: 0.7)


def run(model: Any, cells: int | None = None, domain: Any = None) -> Any:
    return fp.solve(model, TS, fp.FiniteVolume(cells), initial=START, domain=domain).variance


def behind(wall: Any, **options: Any) -> Callable[[Any], Any]:
    return lambda a: run(well(a), domain=fp.Interval(-np.inf, 1.0, right=wall, **options))


def jumping(cells: int) -> Callable[[Any], Any]:
    return lambda a: run(fp.Jumps(well(a), 2.0, by=fp.Gaussian(0.5, 0.04)), cells)


def rows() -> Iterator[list[str]]:
    bases = {
        "No such term": compiled(lambda a: run(well(a)), 1.0),
        "An absorbing wall": compiled(behind("absorbing"), 1.0),
        "A reset": compiled(behind("absorbing", reset=-1.0), 1.0),
    }
    runs = {
        "`Killed` at the rate x²": (lambda a: run(fp.Killed(well(a), lambda x, t: x**2)), "No such term"),
        "`Porous`": (behind(fp.Porous(1.0)), "An absorbing wall"),
        "`refractory`": (behind("absorbing", reset=-1.0, refractory=0.3), "A reset"),
        "`backward`": (lambda a: fp.backward(well(a), lambda x: x**2, TS, np.linspace(-1, 1)).value, "No such term"),
        "`Jumps` to a point": (lambda a: run(fp.Jumps(well(a), 2.0, to=START)), "No such term"),
        **{f"`Jumps` by a Gaussian, {n} cells": (jumping(n), "No such term") for n in (250, 500, 1000, 2000, 4000)},
    }
    for name, (f, against) in runs.items():
        program = compiled(f, 1.0)
        own, other = race(program.run, bases[against].run, rounds=5)
        yield [name, duration(own), against, duration(other), f"{own / other:.3g}", *program.costs()]
