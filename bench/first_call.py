"""Waiting for the compiler, in CPU time, against the first call of diffrax on the same equation"""

import tempfile
from collections.abc import Iterator

import numpy as np

from bench.measure import duration, in_new_process

COLUMNS = ("Call", "CPU time", "Against diffrax", "Target", "Programs compiled")
_ROUNDS = 3
_SETUP = """
import time, jax, jax.numpy as jnp, numpy as np, fpejax as fp
fp.configure(cache={cache!r})
jax.devices()
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))

def timed(call):
    compiled.clear()
    start = time.process_time()
    jax.block_until_ready(call())
    print(time.process_time() - start, sum(compiled))
"""
_FPEJAX = """
def well(drift, times=11):
    model = fp.SDE(drift, lambda x, t: 0.5)
    return fp.solve(model, np.linspace(0, 4, times), initial=fp.Point(-1.0)).pdf(np.linspace(-2, 2, 50))

timed(lambda: well(lambda x, t: 1.0 * x - x**3))
timed(lambda: well(lambda x, t: 1.3 * x - x**3))
timed(lambda: well(lambda x, t: 1.3 * x - x**3, 13))
timed(lambda: well(lambda x, t: jnp.tanh(2 * x) - x))
"""
_DIFFRAX = """
import diffrax
x, h = np.linspace(-2.5, 2.5, 101, retstep=True)
faces = (x[1:] + x[:-1]) / 2

def rates(t, p, k):
    return -jnp.diff(jnp.pad((k * faces - faces**3) * (p[1:] + p[:-1]) / 2 - 0.125 * jnp.diff(p) / h, 1)) / h

options = dict(saveat=diffrax.SaveAt(ts=np.linspace(0, 4, 11)), stepsize_controller=diffrax.PIDController(1e-4, 1e-6))
start = (np.arange(101) == 30) / h

def final(k):
    solution = diffrax.diffeqsolve(diffrax.ODETerm(rates), diffrax.Kvaerno3(), 0.0, 4.0, None, start, k, **options)
    return solution.ys[-1] @ x**2
"""
_COMPILED = """
import pickle
def run(k, method):
    model = fp.SDE(lambda x, t: k * x - x**3 + {drive}, lambda x, t: 0.5)
    return fp.solve(model, np.linspace(0, 4, 11), method, initial={start})

def final(k):
    return run(k, method).variance[-1]
"""
_PLAIN = {"drive": "0.0", "start": "fp.Point(-1.0)"}
_DRIVEN = {"drive": "0.3 * jnp.sin(np.pi * t)", "start": "fp.Point(-1.0)"}
_CYCLING = {"drive": "0.3 * jnp.sin(np.pi * t)", "start": "fp.Periodic(2.0)"}
_JIT, _GRADIENT = "timed(lambda: jax.jit(final)(1.0))", "timed(lambda: jax.jit(jax.grad(final))(1.0))"
# The problem, the call, and the targets without a plan and with one.
COMPILED_CALLS = {
    "The final variance under `jit`": (_PLAIN, _JIT, "4.5", "1.5"),
    "Under `jit(grad)`": (_PLAIN, _GRADIENT, "2.6", "1.0"),
    "Under `jit(grad)`, with a sine": (_DRIVEN, _GRADIENT, "", ""),
    "Under `jit(grad)`, from `Periodic`": (_CYCLING, _GRADIENT, "", ""),
}

CALLS = {
    "The first, with an empty disk cache": 1.5,
    "1.0 changed to 1.3 in the lambda": 0.08,
    "13 output times in place of 11": 0.15,
    "Another formula": 0.35,
    "The first of a later process": 0.6,
}


def unit(call: str = _JIT) -> float:
    """The CPU time of diffrax's first call."""
    return in_new_process(_SETUP.format(cache=False) + _DIFFRAX + call)[0]


def compiled_rows() -> Iterator[list[str]]:
    """Each call has a process of its own, which finds its plan on disk and nothing in memory."""
    units = {call: unit(call) for call in (_JIT, _GRADIENT)}
    with tempfile.TemporaryDirectory() as folder:
        for label, (problem, call, *targets) in COMPILED_CALLS.items():
            code, file = _SETUP.format(cache=False) + _COMPILED.format(**problem), repr(f"{folder}/plan")
            planning = _SETUP.format(cache=folder) + _COMPILED.format(**problem)
            in_new_process(f"{planning}pickle.dump(fp.plan(run, [0.5, 2.0]), open({file}, 'wb'))")
            methods = {label: "None", f"{label}, with a plan": f"pickle.load(open({file}, 'rb'))"}
            for (name, method), target in zip(methods.items(), targets, strict=True):
                time, count = in_new_process(f"{code}method = {method}\n{call}")
                yield [name, duration(time), f"{time / units[call]:.2f}", target, f"{count:.0f}"]


def rows() -> Iterator[list[str]]:
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (in_new_process(_SETUP.format(cache=cache) + _FPEJAX) for _ in range(2))
        times, counts = np.reshape(first + later[:2], (-1, 2)).T
        rounds.append([times, times / unit(), counts])
    for (label, target), (time, ratio, count) in zip(CALLS.items(), np.median(rounds, axis=0).T, strict=True):
        yield [
            label,
            duration(time),
            f"{ratio:.3f}",
            f"{target}",
            "From the cache" if "later" in label else f"{count:.0f}",
        ]
    yield from compiled_rows()
