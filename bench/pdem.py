"""PDEM, 100,000 steps on 201 nodes"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench import workload
from bench.measure import c_library, compiled, duration, race

COLUMNS = ("Workload", "fpejax", "Baseline", "Its time", "Ratio", "Compile", "Memory")
NODES = 0.05 * np.arange(-100, 101)


def by_fpejax(alpha: Any) -> Any:
    return fp.solve(workload.model(alpha), workload.TS, fp.PDEM()).density.values


def second_moments(alpha: Any) -> Any:
    return (by_fpejax(alpha) * NODES**2).sum()


def by_c(alphas: np.ndarray) -> Callable[[], np.ndarray]:
    library = c_library("stencil.c")
    starts = np.stack([np.pad(workload.start(NODES[1:-1], alpha), 1) for alpha in alphas])
    saved = np.empty((alphas.size, workload.TS.size, NODES.size))

    def run() -> np.ndarray:
        library.run_all(alphas.size, alphas.ctypes, starts.ctypes, saved.ctypes)
        return saved

    return run


def by_numpy(folded: bool) -> np.ndarray:
    """The stencil as it is printed or, if `folded`, as three weights like the C."""
    x = NODES[1:-1]
    p = np.pad(workload.start(x), 1)
    saved, spread = [p.copy()], workload.diffusion(x) / 2 / 0.05**2
    for t in workload.TS[:-1]:
        speed = (x / 2 + 0.25 - workload.drift(x, 0.5 * (2 <= t < 6))) / 0.1
        left, own, right = 1e-4 * (spread - speed), 1 + 1e-4 * (1.125 - 2 * spread), 1e-4 * (spread + speed)
        below, here, above = p[:-2], p[1:-1], p[2:]
        for _ in range(5000):
            if folded:
                here[:] = left * below + own * here + right * above
            else:
                here += 1e-4 * (1.125 * here + speed * (above - below) + spread * (above - 2 * here + below))
        saved.append(p.copy())
    return np.array(saved)


def rows() -> Iterator[list[str]]:
    alphas = np.linspace(0.3, 0.7, 256)
    one, many = compiled(by_fpejax, 0.5), compiled(fp.batch(by_fpejax), alphas)
    for label, ours, name, baseline, rounds in [
        ("One run", one, "C", by_c(np.array([0.5])), 40),
        ("One run", one, "NumPy, as printed", lambda: by_numpy(folded=False), 6),
        ("One run", one, "NumPy, three weights", lambda: by_numpy(folded=True), 6),
        ("256 runs, `batch`", many, "C with OpenMP", by_c(alphas), 5),
    ]:
        np.testing.assert_allclose(ours.run(), baseline().squeeze(), atol=1e-9)
        mine, theirs = race(ours.run, baseline, rounds=rounds)
        ratio = f"{theirs / mine:.0f}× faster" if theirs > 3 * mine else f"{mine / theirs:.2f}× its time"
        yield [label, duration(mine), name, duration(theirs), ratio, *ours.costs()]
    gradient = compiled(jax.grad(second_moments), 0.5)
    mine, theirs = race(gradient.run, one.run, rounds=40)
    ratio = f"{mine / theirs:.1f}× its time"
    yield ["Reverse gradient", duration(mine), "One run", duration(theirs), ratio, *gradient.costs()]
