"""`fpejax check`: every method and its gradient on the device present, against closed forms.

The problem is dx = (I(t) - λx) dt + dW from a Gaussian, with a pulse I. Its density stays Gaussian,
so that even the approximate methods must reproduce it.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.types import Flag
from fpejax.densities.named import Gaussian
from fpejax.methods.base import Method
from fpejax.methods.escort_moments import EscortMoments
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.moments import Moments
from fpejax.methods.pdem import PDEM
from fpejax.methods.projection import Projection
from fpejax.methods.spectral import Spectral
from fpejax.models.pearson import ModelA
from fpejax.problems.solve import solve
from fpejax.runs import placement
from fpejax.runs.batch import batch
from fpejax.signals import Pulse

_TS, _X = np.linspace(0, 2, 5), np.linspace(-2, 2, 9)
_MEAN, _VARIANCE = 1.0, 0.3  # at the start
_HEIGHT, _ON, _OFF = 0.5, 0.25, 1.25  # of the pulse
_RATES = (0.8, 1.2)  # the range of λ in a batch
_WIDER = 64  # times as many members as on a CPU, to fill an accelerator
_IMAGINARY_STEP = 1e-20  # it gives a derivative with no cancellation, so it can be far below rounding
_ROW = "{:15}{:9}{:>9}{:>10}{:>9}{:>9}{:>12}  {}"

_Values: TypeAlias = Array | np.ndarray


class Trial(NamedTuple):
    build: Callable[[], Method]
    members: int  # of a batch on a CPU
    limits: dict[str, float]  # well above the method's own error and rounding, in each precision


TRIALS = {
    "Moments": Trial(Moments, 4096, {"float64": 1e-12, "float32": 2e-5}),
    "EscortMoments": Trial(lambda: EscortMoments(1.5), 4096, {"float64": 1e-12, "float32": 2e-5}),
    "PDEM": Trial(PDEM, 16, {"float64": 5e-3, "float32": 5e-3}),
    "FiniteVolume": Trial(FiniteVolume, 16, {"float64": 1e-3, "float32": 2e-3}),
    "Spectral": Trial(Spectral, 16, {"float64": 1e-9, "float32": 2e-3}),
    "Projection": Trial(Projection, 4, {"float64": 1e-6, "float32": 1e-3}),
}


def self_check(names: Sequence[str]) -> list[str]:
    """Print a row for each of these methods in each precision, and return those that are wrong."""
    print("Errors are relative to the largest exact value. Each row waits for two compilations.")
    print(f"A solve includes its mean, its variance and its density at {_X.size} points, at {_TS.size} times.")
    print(_ROW.format("method", "dtype", "error", "gradient", "limit", "batch", "solves/s", "verdict"), flush=True)
    wrong = []
    for name in names:
        trial = TRIALS[name]
        members = trial.members * (1 if placement.on_cpu() else _WIDER)
        for dtype, limit in trial.limits.items():
            jax.clear_caches()  # JAX fails on a NumPy constant that it has cached in the other precision
            with jax.enable_x64(dtype == "float64"):
                errors, ok, seconds = _measure(trial.build(), members)
            verdict = "WRONG" if not all(error <= limit for error in errors) else "ok" if ok else "FLAGGED"
            figures = (f"{figure:.1e}" for figure in (*errors, limit))
            print(_ROW.format(name, dtype, *figures, members, f"{members / seconds:,.0f}", verdict), flush=True)
            if verdict != "ok":
                wrong.append(f"{name} in {dtype}")
    return wrong


def solved(method: Method, rate: ArrayLike) -> tuple[tuple[Array, Array, Array], Flag]:
    """The mean, the variance and the density that the method gives for λ = `rate`, and its `ok`."""
    model = ModelA(rate, 0.0, 1.0, Pulse(_HEIGHT, _ON, _OFF))
    solution = solve(model, _TS, method, initial=Gaussian(_MEAN, _VARIANCE))
    return (solution.mean, solution.variance, solution.pdf(_X)), solution.ok


def exact(rate: complex | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same three in closed form, and in NumPy, which does not use the device."""
    since_on, since_off = (np.exp(-rate * np.maximum(_TS - t, 0)) for t in (_ON, _OFF))
    mean = _MEAN * np.exp(-rate * _TS) + _HEIGHT * (since_off - since_on) / rate
    variance = 0.5 / rate + (_VARIANCE - 0.5 / rate) * np.exp(-2 * rate * _TS)
    spread = 2 * variance[..., None]
    return mean, variance, np.exp(-((_X - mean[..., None]) ** 2) / spread) / np.sqrt(np.pi * spread)


def relative_error(found: ArrayLike, truth: ArrayLike) -> float:
    """The largest error, over the largest true value."""
    return float(np.max(np.abs(np.asarray(found, float) - np.asarray(truth))) / np.max(np.abs(truth)))


def _measure(method: Method, members: int) -> tuple[tuple[float, float], bool, float]:
    """The errors of a batch and of a gradient, whether every run was `ok`, and the time that the batch took."""
    rates, runs = np.linspace(*_RATES, members), batch(lambda rate: solved(method, rate))
    results, ok = jax.device_get(runs(rates))
    start = time.perf_counter()
    jax.block_until_ready(runs(rates))
    seconds = time.perf_counter() - start
    error = np.max([relative_error(*pair) for pair in zip(results, exact(rates[:, None]), strict=True)])

    slope = jax.jit(jax.grad(lambda rate: _response(*solved(method, rate)[0])))(1.0)
    exact_slope = _response(*exact(1 + _IMAGINARY_STEP * 1j)).imag / _IMAGINARY_STEP
    return (error, relative_error(slope, exact_slope)), bool(ok.all()), seconds


def _response(mean: _Values, variance: _Values, pdf: _Values) -> _Values:
    """One number that depends on all three, and falls with λ in each."""
    return mean.sum() + variance.sum() + pdf[:, -2].sum()
