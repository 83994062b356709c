"""Holding an answer and its gradient against a closed form, and against the same call on the host's CPU."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.device.jobs import Row, verdict
from fpejax.selfcheck import relative_error

_STEP = 1e-3  # of a fourth-order difference, whose truncation and rounding are then both below 1e-10
_LEAST_SLOPE_LIMIT = 1e-9  # above that
_HOST_LIMIT = 1e-6  # in float64, where two devices differ by rounding, or by a step that only one of them rejects

Parts = Sequence[Any]


class Answer(NamedTuple):
    parts: Parts
    slope: Any  # of the sum of all the parts
    ok: Any


class Case(NamedTuple):
    """`answer(x)` calls fpejax, and `exact(x)` gives the same parts in NumPy."""

    answer: Callable[[float], Answer]
    exact: Callable[[float], Parts]
    at: float
    limits: dict[str, float]  # of the relative error, in each precision


def with_gradient(run: Callable[[Any], tuple[Parts, Any]]) -> Callable[[Any], Answer]:
    """For a `run` that gives the parts and `ok`. There is no `jit` round it, so jobs share their compiled stages."""

    def total(x: Any) -> tuple[Any, tuple[Parts, Any]]:
        parts, ok = run(x)
        return sum(part.sum() for part in parts), (parts, ok)

    def answer(x: Any) -> Answer:
        slope, (parts, ok) = jax.grad(total, has_aux=True)(x)
        return Answer(parts, slope, ok)

    return answer


def exact_slope(exact: Callable[[float], Parts], x: float) -> float:
    """The derivative of the sum of all the parts."""
    totals = [sum(np.sum(part) for part in exact(x + k * _STEP)) for k in (-2, -1, 1, 2)]
    return float(np.dot(totals, [1, -8, 8, -1]) / (12 * _STEP))


def compare(name: str, case: Case) -> Iterator[Row]:
    """One row against the closed form, and one against the host."""
    dtype = jax.dtypes.canonicalize_dtype(float).name
    limit, found = case.limits[dtype], jax.device_get(case.answer(case.at))
    if strays := {np.asarray(part).dtype.name for part in found.parts} - {dtype}:
        raise TypeError(f"A run in {dtype} gave {', '.join(strays)}.")
    exact = Answer(case.exact(case.at), exact_slope(case.exact, case.at), True)
    yield _row(name, found, exact, limit)
    if jax.default_backend() == "cpu":
        yield Row(f"{name}, against the host", "skipped", {}, "This comparison needs a card.")
    else:
        yield against_host(name, case, found)


def against_host(name: str, case: Case, found: Answer) -> Row:
    """How far what was found lies from the answer of the same call on the CPU."""
    with jax.default_device("cpu"):
        on_host = jax.device_get(case.answer(case.at))
    limit = min(case.limits["float64"], _HOST_LIMIT) if jax.config.jax_enable_x64 else case.limits["float32"]
    return _row(f"{name}, against the host", found, on_host, limit)


def largest_error(found: Parts, exact: Parts) -> float:
    """Each part's error is relative to its own largest exact value."""
    return float(np.max([relative_error(*pair) for pair in zip(found, exact, strict=True)]))


def _row(name: str, found: Answer, exact: Answer, limit: float) -> Row:
    error, slope_error = largest_error(found.parts, exact.parts), relative_error(found.slope, exact.slope)
    excess = np.max([error / limit, slope_error / max(limit, _LEAST_SLOPE_LIMIT)])
    judged = verdict(excess, 1, bool(np.all(found.ok)))
    return Row(name, judged, {"error": error, "of the gradient": slope_error, "limit": limit})
