"""The numbers behind the figures, and the printed summary."""

import itertools
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jax import Array

from fpejax.numerics.checks import Status
from fpejax.paper.scenarios import EVERY, POINTS, TS, Run, at_nodes

Columns: TypeAlias = dict[str, Array | np.ndarray]


def points(run: Run) -> np.ndarray:
    return np.linspace(*run.scenario.span, POINTS)


def entries(run: Run) -> list[tuple[str, str]]:
    return list(itertools.combinations_with_replacement(run.exact.names, 2))


def densities(run: Run) -> Columns:
    t, x = np.meshgrid(TS[::EVERY], points(run), indexing="ij")
    return {"t": t, "x": x, **{name: np.asarray(sol.pdf(x[0]))[::EVERY] for name, sol in run.solutions.items()}}


def errors(run: Run) -> Columns:
    return {"t": TS, **{f"l1_{a}_{b}": distance for (a, b), distance in run.distances.items()}}


def moments(run: Run) -> Columns:
    columns: Columns = {"t": TS, run.scenario.pulsed: run.scenario.pulse(TS)}
    for name, solution in run.solutions.items():
        columns |= {f"mean_{name}": solution.mean, f"variance_{name}": solution.variance}
    for a, b in entries(run):
        columns |= {f"g_{a}_{b}_autodiff": run.autodiff[a, b], f"g_{a}_{b}_exact": run.exact[a, b]}
    return columns if run.printed is None else columns | {"g_kappa_kappa_as_printed": run.printed}


def save(columns: Columns, path: Path) -> None:
    table = np.stack([np.ravel(column) for column in columns.values()], axis=1)
    np.savetxt(path, table, fmt="%.14g", delimiter=",", header=",".join(columns), comments="")


def summary(runs: list[Run]) -> str:
    return "\n".join([*_accuracy(runs), "", *_information(runs)])


def _accuracy(runs: list[Run]) -> list[str]:
    lines = [
        "Largest L1 distance at t = 0, 0.05, ..., 10; those of the PDEM are taken at its nodes",
        f"{'':15}{'moments':>9}{'moments':>11}{'PDEM':>11}{'PDEM':>11}{'PDEM':>10}  PDEM",
        f"{'scenario':15}{'to PDEM':>9}{'to conv.':>11}{'to conv.':>11}{'lost mass':>11}{'lowest p':>10}  warning",
    ]
    for run in runs:
        pdem = run.solutions["pdem"]
        between, of_moments, of_pdem = (distance.max() for distance in run.distances.values())
        lost, lowest = 1 - np.asarray(pdem.mass)[-1], at_nodes(pdem)[1].min()
        warning = "none" if pdem.ok else Status(int(pdem.status)).name.lower()
        numbers = f"{between:9.4f}{of_moments:11.4f}{of_pdem:11.4f}{lost:z11.3%}{lowest:z10.3f}"
        lines.append(f"{run.scenario.name:15}{numbers}  {warning}")
    return [*lines, "conv. is the converged solution, by Spectral(). The lost mass is that at t = 10."]


def _information(runs: list[Run]) -> list[str]:
    lines = ["Fisher matrix at t = 4, and its largest relative difference over the run"]
    lines.append(f"{'scenario':17}{'entry':14}{'autodiff':>16}{'closed form':>16}{'difference':>12}")
    i = int(np.searchsorted(TS, 4))
    for run in runs:
        for k, (a, b) in enumerate(entries(run)):
            auto, exact, scale = map(
                np.asarray, (run.autodiff[a, b], run.exact[a, b], run.exact[a, a] * run.exact[b, b])
            )
            gap = np.max(np.abs(auto - exact) / np.sqrt(scale))
            lines.append(
                f"{'' if k else run.scenario.name:17}{f'{a}, {b}':14}{auto[i]:z16.11f}{exact[i]:z16.11f}{gap:12.0e}"
            )
        if run.printed is not None:
            lines.append(f"{'':17}{'kappa, kappa as the paper prints it':35}{run.printed[i]:11.5f}")
    return lines
