"""A planned batch of driven double wells, against `Spectral()` on the host, with its share of the card's bandwidth."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench import wells
from bench.device import timing
from bench.device.compare import largest_error
from bench.device.jobs import ALONE, Job, Row, verdict
from bench.measure import compiled

_SIZES = (1000, 1_000_000)
_CHECKED = 4  # members
_LIMIT = 2e-3  # what the manual promises of the variance
_COPIED = 2**27  # numbers, far more than a card's cache holds
_PASSES = 7  # over the masses in a stage, at least: it reads its start and three factors, and writes three times
_STAGES = 5 * 1.25  # for each step on the fine mesh, with those of the coarse one


def _bandwidth() -> float:
    """The bytes a second that a plain copy reads and writes."""
    array, shifted = jnp.zeros(_COPIED), jax.jit(lambda x: x + 1)
    shifted(array)
    return 2 * array.nbytes / timing.best_time(lambda: shifted(array).block_until_ready())


def measure(size: int, smoke: bool) -> Iterator[Row | None]:
    members, some = wells.members(size), np.linspace(0, size - 1, _CHECKED).astype(int)
    with jax.default_device("cpu"):  # planning is many small calls
        method = fp.plan(wells.run, wells.CORNERS, tol=2e-3) if smoke else wells.planned()
        exact = [wells.run(jax.tree.map(lambda x, i=i: x[i], members), fp.Spectral()).variance for i in some]
    program = compiled(fp.batch(wells.answer(method)), members)
    yield ALONE
    variance, ok = jax.device_get(program.run())
    error, figures = largest_error(list(variance[some]), exact), timing.speed(program, size)
    if not smoke:
        cells, steps = (int(part.split("=")[1]) for part in repr(method).removesuffix(")").split(","))
        least_bytes = _PASSES * _STAGES * steps * cells * variance.itemsize
        figures["share of the bandwidth"] = figures["members/s"] * least_bytes / _bandwidth()
    yield Row(f"plan × {size:,}", verdict(error, _LIMIT, bool(ok.all())), figures | {"error": error})


def jobs(smoke: bool) -> list[Job]:
    sizes = [(16, "float64")] if smoke else [*((size, "float64") for size in _SIZES), (_SIZES[-1], "float32")]
    return [Job(f"plan × {size:,}", functools.partial(measure, size, smoke), dtype, True) for size, dtype in sizes]
