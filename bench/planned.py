"""A planned batch of driven double wells, against C that checks nothing; both on every core"""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench import wells
from bench.measure import Program, compiled, duration, race

COLUMNS = ("Job", "Members", "Time for each", "Against the C", "L1 error", "Compile", "Memory")
_RACED = 2048  # members, where contestants take turns
_SIZES = (10_000, 100_000, 1_000_000)
_CHECKED = 16  # members, the corners among them


def errors(method: Any) -> tuple[float, float]:
    """The largest L1 errors of the plan and of the C, from `Spectral()`, which shares no code with either."""
    members = wells.members(_CHECKED)
    for name, corners in wells.CORNERS.items():
        members[name][: corners.size] = corners
    by_c = np.empty((_CHECKED, wells.TS.size, wells.NODES.size))
    wells.by_c(members, by_c)()
    worst = np.zeros(2)
    for i in range(_CHECKED):
        member = {name: values[i] for name, values in members.items()}
        true, ours = (wells.run(member, way).pdf(wells.NODES) for way in (fp.Spectral(241), method))
        worst = np.maximum(worst, np.trapezoid(np.abs(np.stack([ours, by_c[i]]) - true), wells.NODES).max(axis=1))
    return worst[0], worst[1]


def rows() -> Iterator[list[str]]:
    start = time.perf_counter()
    method = wells.planned()
    yield [f"`plan` itself, which gives `{method}`", "", "", "", "", duration(time.perf_counter() - start), ""]
    members, answer, (error, c_error) = wells.members(_RACED), wells.answer(method), errors(method)
    baseline = wells.by_c(members)

    def raced(job: str, program: Program, accuracy: str = "", size: int = _RACED) -> list[str]:
        mine, theirs = np.divide(race(program.run, baseline, rounds=5), [size, _RACED])
        return [job, f"{size:,}", duration(mine), f"{mine / theirs:.1f}×", accuracy, *program.costs()]

    def last_variance(p: Any) -> Any:
        return answer(p)[0][-1]

    yield ["The C", f"{_RACED:,}", duration(race(baseline)[0] / _RACED), "1", f"{c_error:.0e}", "", ""]
    yield raced("`batch`", compiled(fp.batch(answer), members), f"{error:.0e}")
    yield raced("`batch` of the gradient", compiled(fp.batch(jax.grad(last_variance)), members))
    yield raced("The gradient of `batch`", compiled(jax.grad(lambda p: fp.batch(last_variance)(p).sum()), members))
    with jax.enable_x64(False):
        single = compiled(fp.batch(answer), jax.tree.map(np.float32, members))
        assert single.run()[1].all()
        yield raced("`batch` in float32", single)
    yield raced("`FiniteVolume()`", compiled(fp.batch(wells.answer(None)), wells.members(8)), size=8)
    for size in _SIZES:
        program, start = compiled(fp.batch(answer), wells.members(size)), time.perf_counter()
        assert program.run()[1].all()
        each = (time.perf_counter() - start) / size
        ratio = each / race(baseline)[0] * _RACED
        yield ["`batch`, once", f"{size:,}", duration(each), f"{ratio:.1f}×", "", *program.costs()]
