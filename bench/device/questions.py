"""Every question other than `solve`, and its gradient, on a model that has a closed form."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import fpejax as fp
from bench.device.compare import Case, Parts, compare, with_gradient
from bench.device.jobs import Job, Row, in_both_precisions

_GRID_LIMITS = {"float64": 2e-3, "float32": 1e-2}  # what the manual promises of an answer from a grid
_QUADRATURE_LIMITS = {"float64": 1e-8, "float32": 3e-4}  # ten times the error on a CPU, or more


def stationary(smoke: bool) -> Case:
    """dx = -kx³ dt + dW has p ∝ exp(-kx⁴/2)."""
    x = np.linspace(-1.5, 1.5, 7)

    def run(k: Any) -> tuple[Parts, Any]:
        density = fp.stationary(fp.SDE(lambda x, t: -k * x**3, lambda x, t: 1.0))
        return (density.variance, density.pdf(x)), True

    def exact(k: float) -> Parts:
        width = (2 / k) ** 0.25
        variance = width**2 * math.gamma(3 / 4) / math.gamma(1 / 4)
        return variance, np.exp(-((x / width) ** 4)) / (2 * width * math.gamma(5 / 4))

    return Case(with_gradient(run), exact, 1.5, _QUADRATURE_LIMITS)


def first_passage(smoke: bool) -> Case:
    """dx = a dt + dW from 0, between absorbing walls at ±1."""

    def run(a: Any) -> tuple[Parts, Any]:
        walls = fp.Interval(-1.0, 1.0, "absorbing", "absorbing")
        passage = fp.first_passage(fp.SDE(lambda x, t: a, lambda x, t: 1.0), 0.0, walls)
        return (passage.mean_time, passage.variance, passage.p_left), passage.ok

    def exact(a: float) -> Parts:
        return np.tanh(a) / a, (np.tanh(a) - a / np.cosh(a) ** 2) / a**3, 1 / (1 + np.exp(2 * a))

    return Case(with_gradient(run), exact, 0.8, _QUADRATURE_LIMITS)


def fluctuations(smoke: bool) -> Case:
    """dx = -λx dt + dW has the rates nλ, and a Lorentzian spectrum."""
    omega = np.array([0.0, 1.0, 5.0])

    def run(rate: Any) -> tuple[Parts, Any]:
        found = fp.fluctuations(fp.OrnsteinUhlenbeck(rate, 0.0, 1.0))
        return (found.rates(2), found.spectrum(omega)), found.ok

    def exact(rate: float) -> Parts:
        return rate * np.arange(1, 3), 1 / (rate**2 + omega**2)

    return Case(with_gradient(run), exact, 2.0, _GRID_LIMITS)


def simulate(smoke: bool) -> Case:
    """Euler steps of dx = -λx dt + dW from 1, each of which multiplies the mean by 1 - λ·dt."""
    paths, dt, steps = 20_000 if smoke else 100_000, 1 / 16, 16

    def run(rate: Any) -> tuple[Parts, Any]:
        model = fp.OrnsteinUhlenbeck(rate, 0.0, 1.0)
        ends = fp.simulate(model, [0, steps * dt], jax.random.key(0), paths, dt=dt, initial=fp.Point(1.0))[:, -1]
        return (ends.mean(), ends.var()), True

    def exact(rate: float) -> Parts:
        decay = 1 - rate * dt
        return decay**steps, dt * (1 - decay ** (2 * steps)) / (1 - decay**2)

    limit = 7 / paths**0.5  # five standard errors of a variance
    return Case(with_gradient(run), exact, 0.5, {"float64": limit, "float32": limit})


def log_likelihood(smoke: bool) -> Case:
    """A path of dx = -λx dt + dW, given as an `SDE` so that no closed form is known to fpejax."""
    wait, values = 0.5, 0.8 * np.sin(np.arange(16 if smoke else 1000) ** 2)

    def run(rate: Any) -> tuple[Parts, Any]:
        path = fp.Trajectory(wait * np.arange(values.size), values)
        likelihood = fp.log_likelihood(fp.SDE(lambda x, t: -rate * x, lambda x, t: 1.0), path)
        return (likelihood.terms[1:],), likelihood.ok

    def exact(rate: float) -> Parts:
        mean, variance = values[:-1] * np.exp(-rate * wait), -np.expm1(-2 * rate * wait) / (2 * rate)
        return (-((values[1:] - mean) ** 2) / (2 * variance) - np.log(2 * np.pi * variance) / 2,)

    return Case(with_gradient(run), exact, 0.7, _GRID_LIMITS)


_CASES = {case.__name__: case for case in (stationary, first_passage, fluctuations, simulate, log_likelihood)}
_SLOW = ("fluctuations", "log_likelihood")


def check(name: str, smoke: bool) -> Iterator[Row]:
    return compare(name, _CASES[name](smoke))


def jobs(smoke: bool) -> list[Job]:
    return [
        job
        for name in _CASES
        for job in in_both_precisions(name, functools.partial(check, name, smoke), early=name in _SLOW)
    ]
