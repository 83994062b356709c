"""Moments, 100,000 runs"""

from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from bench import workload
from bench.measure import compiled, duration, race
from fpejax.methods.escort_moments import EscortMoments

COLUMNS = ("Solver", "Time", "Against `Moments`", "Largest error", "Compile", "Memory")


def by_fpejax(alpha: Any) -> Any:
    solution = fp.solve(workload.model(alpha), workload.TS, fp.Moments())
    return solution.mean, solution.variance


def by_escort(alpha: Any) -> Any:
    solution = fp.solve(workload.model(alpha), workload.TS, EscortMoments())
    return solution.mean, solution.variance


def by_diffrax(alpha: Any, tolerance: float = 3e-9) -> Any:
    """The default tolerance is about the loosest that reaches an error of 1e-8."""

    def rates(t: Any, y: Any, _: Any) -> Any:
        drive = jnp.where((t >= 2) & (t < 6), 0.5, 0.0)
        return workload.drift(y[0], drive, alpha), 2 * (alpha**2 - 1) * y[1] + workload.diffusion(y[0], alpha)

    mean = alpha / 8 / (1 - alpha**2 / 2)
    start = mean, workload.diffusion(mean, alpha) / (2 - 2 * alpha**2)
    control = diffrax.ClipStepSizeController(diffrax.PIDController(tolerance, tolerance), jump_ts=jnp.array([2.0, 6.0]))
    saved = diffrax.SaveAt(ts=workload.TS)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 10.0, 0.1, start, saveat=saved, stepsize_controller=control
    ).ys


def rows() -> Iterator[list[str]]:
    alphas = np.linspace(0.1, 0.7, 100_000)
    exact = jax.vmap(lambda alpha: by_diffrax(alpha, 1e-14))(alphas[::999])
    programs = {
        "`Moments`, `batch`": compiled(fp.batch(by_fpejax), alphas),
        "`EscortMoments`, `batch`": compiled(fp.batch(by_escort), alphas),
        "diffrax Tsit5, `vmap`": compiled(jax.vmap(by_diffrax), alphas),
    }
    times = race(*(program.run for program in programs.values()), rounds=4)
    for (name, program), time in zip(programs.items(), times, strict=True):
        error = np.abs(np.array(program.run())[:, ::999] - np.array(exact)).max()
        accuracy = "An approximation" if "Escort" in name else f"{error:.0e}"
        yield [name, duration(time), f"{time / times[0]:.1f}×", accuracy, *program.costs()]
