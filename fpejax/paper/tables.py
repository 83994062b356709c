"""The numbers behind the figures, and the printed summary."""

import itertools
from pathlib import Path

import numpy as np

from fpejax.numerics.arrays import Array
from fpejax.paper.scenarios import EVERY, TS, Run


def points(run: Run) -> np.ndarray:
    return np.linspace(*run.scenario.span, 401)


def entries(run: Run) -> list[tuple[str, str]]:
    return list(itertools.combinations_with_replacement(run.exact.names, 2))


def densities(run: Run) -> dict[str, Array]:
    t, x = np.meshgrid(TS[::EVERY], points(run), indexing="ij")
    return {"t": t, "x": x} | {name: np.asarray(sol.pdf(x[0]))[::EVERY] for name, sol in run.solutions.items()}


def moments(run: Run) -> dict[str, Array]:
    columns = {"t": TS, run.scenario.pulsed: getattr(run.scenario.model, run.scenario.pulsed)(TS)}
    for name, solution in run.solutions.items():
        columns |= {f"mean_{name}": solution.mean, f"variance_{name}": solution.variance}
    for a, b in entries(run):
        columns |= {f"g_{a}_{b}_autodiff": run.autodiff[a, b], f"g_{a}_{b}_exact": run.exact[a, b]}
    return columns if run.printed is None else columns | {"g_kappa_kappa_as_printed": run.printed}


def save(columns: dict[str, Array], path: Path) -> None:
    table = np.stack([np.ravel(column) for column in columns.values()], axis=1)
    np.savetxt(path, table, fmt="%.14g", delimiter=",", header=",".join(columns), comments="")


def summary(runs: list[Run]) -> str:
    lines = [
        "Largest L1 distance over 0 <= t <= 10; those of the PDEM are taken at its nodes",
        f"{'':17}{'moments':>11}{'moments':>11}{'PDEM':>11}{'PDEM':>11}{'PDEM':>11}",
        f"{'scenario':17}{'to PDEM':>11}{'to true':>11}{'to true':>11}{'last mass':>11}{'lowest p':>11}",
    ]
    nodes, fine = 0.05 * np.arange(-100, 101), np.sinh(np.linspace(-6, 6, 1501)) / 5
    for run in runs:
        pairs = [("moments", "pdem", nodes), ("moments", "converged", fine), ("pdem", "converged", nodes)]
        values = [
            np.trapezoid(np.abs(np.subtract(run.solutions[a].pdf(x), run.solutions[b].pdf(x))), x).max()
            for a, b, x in pairs
        ]
        values += [np.asarray(run.solutions["pdem"].mass)[-1], np.min(np.asarray(run.solutions["pdem"].pdf(nodes)))]
        lines.append(f"{run.scenario.name:17}" + "".join(f"{value:11.4f}" for value in values))

    lines += ["", "Fisher matrix at t = 4, and its largest relative difference over the run"]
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
    return "\n".join(lines)
