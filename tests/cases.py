"""The paper's four scenarios with their reference values, and helpers that many tests share."""

import contextlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.tree_util import Partial

import fpejax as fp

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
TS, XS = np.array(REFERENCE["t"]), np.array(REFERENCE["x"])
SCENARIOS = list(REFERENCE["scenarios"])


def reference(name, key):
    return np.array(REFERENCE["scenarios"][name][key])


def scenario(name):
    """Models of one kind get the same signals, so that they share a compilation."""
    s = REFERENCE["scenarios"][name]["settings"]
    drive = fp.Pulse(s["input_step"], 2, 6, s["input_base"])
    if s["model"] == "C":
        lam = fp.Pulse(s["lam_step"], 2, 6, s["lam_base"])
        return fp.ModelC(lam, s["alpha"], s["beta"], s["r"], s["s"], drive)
    return fp.ModelB(s["lam_base"], s["alpha"], s["beta"], s["eps"], drive)


@contextlib.contextmanager
def compilations(caplog):
    names = []
    caplog.clear()
    with jax.log_compiles():
        yield names
    names += [m.split()[1].removeprefix("jit(").removesuffix(")") for m in caplog.messages if m.startswith("Compiling")]


def l1(p, q, x):
    """The largest L1 distance between rows of two densities given at x."""
    return np.max(np.trapezoid(np.abs(np.asarray(p) - np.asarray(q)), x))


def differences(f, point, step=1e-5):
    """The gradient of f by central differences."""
    shifts = step * np.eye(len(point))
    return np.stack([(np.asarray(f(point + h)) - np.asarray(f(point - h))) / (2 * step) for h in shifts], axis=-1)


def _drift(c, x, t):
    return c[0] + c[1] * x + c[2] * x * (c[3] * x) ** 2 + c[4] / jnp.where(c[4] == 0, 1.0, x)


def _sigma(q, x, t):
    return jnp.sqrt(q[0] + q[1] * x + q[2] * x * x)


def textbook(a0=0.0, a1=0.0, a3=0.0, inverse=0.0, q0=0.0, q1=0.0, q2=0.0, length=1.0, time=1.0):
    """dX = (a0 + a1 x + a3 x³ + inverse/x) dt + √(q0 + q1 x + q2 x²) dW, in units of `length` and `time`.

    Every such model is one program, so all of them share a compilation.
    """
    c = jnp.array([a0 * length / time, a1 / time, a3 / time, 1 / length, inverse * length**2 / time])
    q = jnp.array([q0 * length**2, q1 * length, q2]) / time
    return fp.SDE(Partial(_drift, c), Partial(_sigma, q))


def cir_transition(rate, mean, sigma, x0, t):
    """The exact density of a CIR process: a scaled non-central chi-squared."""
    c = 4 * rate / (sigma**2 * -np.expm1(-rate * t))
    return scipy.stats.ncx2(4 * rate * mean / sigma**2, c * x0 * np.exp(-rate * t), scale=1 / c)


def ou_transition(rate, mean, sigma, x0, t):
    deviation = sigma * np.sqrt(-np.expm1(-2 * rate * t) / (2 * rate))
    return scipy.stats.norm(mean + (x0 - mean) * np.exp(-rate * t), deviation)


def l1_from(pdf, exact, unit=1.0):
    """The L1 distance from a SciPy distribution, on that distribution's own quantiles."""
    x = exact.ppf((np.arange(2000) + 0.5) / 2000)
    return np.mean(np.abs(unit * np.asarray(pdf(x * unit)) / exact.pdf(x) - 1))


def from_point(model, x0, times, domain=None, method=None):
    return fp.solve(model, [0.0, *times], method, initial=fp.Point(x0), domain=domain)


def log_exit_rate(width, distance, t):
    """ln of the rate at which dX = dt + dW leaves by the upper of two absorbing walls, from `distance` below it."""
    t, k, images = np.asarray(t, float), np.arange(1, 60)[:, None], distance + 2 * width * np.arange(-9, 10)[:, None]
    decay = (np.pi / width) ** 2 * t / 2
    late = np.pi / width**2 * np.sum(k * np.sin(k * np.pi * distance / width) * np.exp((1 - k**2) * decay), axis=0)
    early = np.sum(images * np.exp(-(images**2) / (2 * t)), axis=0) / np.sqrt(2 * np.pi * t**3)
    is_late = t > width**2 / 4
    return distance - t / 2 + np.log(np.where(is_late, late, early)) - is_late * decay
