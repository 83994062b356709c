"""The headline ratios, as the median and the range of several processes"""

import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import fpejax as fp
from bench import grids, moments, pdem, workload
from bench.measure import compiled, in_new_process, race

COLUMNS = ("Job", "Ratio", "Median", "Range")
JOBS = {
    "`PDEM`, one run": "Its time over that of the C",
    "`PDEM`, 256 runs through `batch`": "Its time over that of the C with OpenMP",
    "The reverse gradient of `PDEM`": "Its time over that of the solve",
    "`Moments`, 100,000 runs": "Its speed over that of diffrax",
    "`EscortMoments`, the same runs": "Its time over that of `Moments`",
    "`FiniteVolume(180)`, to 1e-4": "Its speed over that of SciPy",
    "`Spectral(57)`, to 1e-7": "Its speed over that of SciPy",
}
_PROCESSES = 3


def ratios() -> Iterator[float]:
    """One for each job, from this process."""
    alphas, one = np.linspace(0.3, 0.7, 256), compiled(pdem.by_fpejax, 0.5).run
    yield np.divide(*race(one, pdem.by_c(np.array([0.5])), rounds=40))
    yield np.divide(*race(compiled(fp.batch(pdem.by_fpejax), alphas).run, pdem.by_c(alphas), rounds=3))
    yield np.divide(*race(compiled(jax.grad(pdem.second_moments), 0.5).run, one, rounds=40))

    alphas = np.linspace(0.1, 0.7, 100_000)
    runs = fp.batch(moments.by_fpejax), fp.batch(moments.by_escort), jax.vmap(moments.by_diffrax)
    ours, escort, theirs = race(*(compiled(run, alphas).run for run in runs), rounds=3)
    yield from (theirs / ours, escort / ours)

    for method, error in [(grids.TUNED, 1e-4), (fp.Spectral(57), 1e-7)]:
        run = compiled(grids.solver(method), 0.5).run
        assert workload.error(run()[0].pdf(workload.X)) < error
        yield np.divide(*race(grids.by_scipy()[1], run))


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:
        code = f"import fpejax; fpejax.configure(cache={cache!r}); import bench.headlines as h; print(*h.ratios())"
        table = np.transpose([in_new_process(code) for _ in range(_PROCESSES)])
    for (job, ratio), values in zip(JOBS.items(), table, strict=True):
        yield [job, ratio, f"{np.median(values):.2g}", f"{values.min():.2g} to {values.max():.2g}"]
