"""Records with noise, in CPU time"""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.linalg
import scipy.stats

import fpejax as fp
from bench.first_call import unit
from bench.measure import duration, in_new_process

COLUMNS = ("Workload", "CPU time", "Baseline", "Ratio", "Target", "Remark")
_WAIT, _SIGMA, _NOISE = 0.1, 0.7, 0.3  # of the double well
_PARTICLES, _EULER_STEPS = 10_000, 10
_TRAP = """
import resource, time, jax, jax.numpy as jnp, numpy as np, fpejax as fp
from bench.kalman import Linear
fp.configure(cache=False)
times = 1e-4 * np.arange({size})
data = fp.Trajectory(times, Linear(300.0, 0.0, 20e-9 * 600**0.5, 5e-9).draw(times))
guess = dict(k=100.0, spread=1e-8, noise=1e-8)

def trap(p):
    return fp.Observed(fp.OrnsteinUhlenbeck(p["k"], 0.0, p["spread"] * jnp.sqrt(2 * p["k"])), p["noise"])

def timed(call):
    start = time.process_time()
    jax.block_until_ready(call())
    print(time.process_time() - start)
"""
_FIT = "timed(lambda: fp.fit(trap, guess, data, positive=guess, progress=False).params)"
_GRADIENT = """
truth = dict(k=300.0, spread=2e-8, noise=5e-9)
for _ in range(3):
    timed(lambda: jax.grad(lambda p: fp.log_likelihood(trap(p), data).total)(truth))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def _cpu_time(call: Callable[[], float], rounds: int) -> tuple[float, float]:
    """The best time, and the result."""
    times = []
    for _ in range(rounds):
        start, result = time.process_time(), float(call())
        times.append(time.process_time() - start)
    return min(times), result


def _advanced(x: np.ndarray, random: np.random.Generator, steps: int) -> np.ndarray:
    for _ in range(steps):
        x = x + (x - x * x * x) * (_WAIT / steps) + _SIGMA * (_WAIT / steps) ** 0.5 * random.standard_normal(x.size)
    return x


def _at_rest(x: np.ndarray) -> np.ndarray:
    masses = np.exp((x**2 - x**4 / 2) / _SIGMA**2)
    return masses / masses.sum()


def _by_particles(values: np.ndarray) -> float:
    """A bootstrap filter, with systematic resampling."""
    random, places, total = np.random.default_rng(0), np.linspace(-3, 3, 1001), 0.0
    x = random.choice(places, _PARTICLES, p=_at_rest(places))
    for value in values:
        sums = np.cumsum(np.exp(-(((value - x) / _NOISE) ** 2) / 2))
        total += np.log(sums[-1] / _PARTICLES / _NOISE / np.sqrt(2 * np.pi))
        levels = (np.arange(_PARTICLES) + random.uniform()) * (sums[-1] / _PARTICLES)
        x = _advanced(x[np.searchsorted(sums, levels)], random, _EULER_STEPS)
    return total


def _by_differences(values: np.ndarray, cells: int) -> float:
    """Central differences, of second order, and SciPy's exponential."""
    x, h = np.linspace(-3, 3, cells + 1, retstep=True)
    faces = (x[1:] + x[:-1]) / 2
    carried, spread = (faces - faces**3) / (2 * h), _SIGMA**2 / (2 * h * h)
    hops = np.diag(spread + carried, -1) + np.diag(spread - carried, 1)
    step, masses, total = scipy.linalg.expm(_WAIT * (hops - np.diag(hops.sum(axis=0)))), _at_rest(x), 0.0
    for weights in scipy.stats.norm.pdf(values[:, None], x, _NOISE):
        total += np.log(masses @ weights)
        masses = step @ (masses * weights) / (masses @ weights)
    return total


def double_well() -> list[str]:
    random, path = np.random.default_rng(1), [np.ones(1)]
    for _ in range(999):
        path.append(_advanced(path[-1], random, 100))
    values = np.ravel(path) + _NOISE * random.standard_normal(len(path))
    exact = (4 * _by_differences(values, 600) - _by_differences(values, 300)) / 3
    data = fp.Trajectory(_WAIT * np.arange(len(path)), values)
    model = fp.Observed(fp.SDE(lambda x, t: x - x**3, lambda x, t: _SIGMA), _NOISE)
    own, total = _cpu_time(lambda: jax.block_until_ready(fp.log_likelihood(model, data).total), rounds=5)
    other, estimate = _cpu_time(lambda: _by_particles(values), rounds=2)
    errors = f"Off by {abs(total - exact):.1g}; the particles by {abs(estimate - exact):.1g}"
    name = "ln L of 1,000 values from a double well; a bootstrap filter of 10,000 particles"
    return [name, duration(own), duration(other), f"{own / other:.3f}", "0.1", errors]


def whole_fit() -> list[str]:
    (own,), other = in_new_process(_TRAP.format(size=20_000) + _FIT), unit()
    name = "The fit of an optical trap, 20,000 values, with compiling; the first call of diffrax"
    return [name, duration(own), duration(other), f"{own / other:.1f}", "10", ""]


def ten_times_the_values() -> list[str]:
    short, long = (in_new_process(_TRAP.format(size=size) + _GRADIENT) for size in (20_000, 200_000))
    other, own = min(short[:-1]), min(long[:-1])
    memory = f"The process peaks at {long[-1] / 1e9:.2f} GB, against {short[-1] / 1e9:.2f} GB"
    return ["Its gradient, 200,000 values; 20,000", duration(own), duration(other), f"{own / other:.1f}", "10", memory]


def rows() -> Iterator[list[str]]:
    for row in (double_well, whole_fit, ten_times_the_values):
        yield row()
