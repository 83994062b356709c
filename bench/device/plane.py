"""The noisy oscillator in two dimensions: one run at several sizes, against its exact moments and against the host."""

import functools
from collections.abc import Iterator

import jax

import fpejax as fp
from bench import plane
from bench.device import timing
from bench.device.compare import largest_error
from bench.device.jobs import ALONE, Job, Row, verdict
from bench.measure import compiled

_SIZES = ((48, "float64"), (96, "float64"), (48, "float32"))  # cells along each axis
_SMOKE_CELLS = 24
_LIMIT = 1e-3  # of the moments, relative to the largest


def measure(cells: int, smoke: bool) -> Iterator[Row | None]:
    def answer(spring: float) -> tuple[jax.Array, ...]:
        sol = plane.oscillator(spring, fp.Plane(cells))
        return sol.mean[1], sol.covariance[1], sol.ok

    program = compiled(answer, 1.0)
    if not smoke:
        with jax.default_device("cpu"):
            on_host = compiled(lambda spring: answer(spring), 1.0)
    yield ALONE
    *moments, ok = jax.device_get(program.run())
    error, figures = largest_error(moments, [plane.EXACT.mean, plane.EXACT.cov]), timing.speed(program, 1)
    if not smoke:
        with jax.default_device("cpu"):
            figures["faster than the host by"] = figures["members/s"] * timing.best_time(on_host.run)
    yield Row(f"Plane({cells})", verdict(error, _LIMIT, bool(ok)), figures | {"error": error})


def jobs(smoke: bool) -> list[Job]:
    sizes = [(_SMOKE_CELLS, "float64")] if smoke else _SIZES
    return [Job(f"Plane({cells})", functools.partial(measure, cells, smoke), dtype, True) for cells, dtype in sizes]
