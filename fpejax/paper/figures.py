"""The figures: for each scenario, its densities and its moments."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpejax import plot
from fpejax.paper import tables
from fpejax.paper.scenarios import EVERY, TS, Run

_STYLES: dict[str, dict[str, Any]] = {
    "converged": {"label": "converged", "color": "0.78", "linewidth": 5},
    "moments": {"label": "moment method", "color": "C0", "linewidth": 1.8},
    "pdem": {"label": "PDEM", "color": "C3", "linewidth": 1.6, "linestyle": (0, (3, 2.5))},
}


def save(draw: Callable[[Run, Figure], None], run: Run, path: Path) -> None:
    with matplotlib.rc_context(
        {"font.size": 15, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    ):
        figure = Figure((12.8, 7.2), layout="constrained")
        figure.suptitle(run.scenario.title)
        draw(run, figure)
        figure.savefig(path, dpi=150)


def densities(run: Run, figure: Figure) -> None:
    """The densities, beside each method's distance from the converged one."""
    ax, errors = figure.subplots(1, 2, width_ratios=(5, 3))
    for name, style in _STYLES.items():
        plot.waterfall(run.solutions[name], tables.points(run), every=EVERY, shift=run.scenario.shift, ax=ax, **style)
    ax.set_title(f"Each curve lies {run.scenario.shift:g} below the last", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    for name in ("moments", "pdem"):
        errors.plot(TS, run.distances[name, "converged"], **_STYLES[name])
    errors.axvspan(run.scenario.pulse.start, run.scenario.pulse.stop, color="0.94", zorder=0)
    errors.text(4, 0.99, "pulse", color="0.4", ha="center", va="top", transform=errors.get_xaxis_transform())
    errors.set_title("Error against the converged density", fontsize="medium")
    errors.set(xlabel="$t$", ylabel="$L^1$ distance", xlim=(0, 10), ylim=(0, 1.05 * errors.get_ylim()[1]))


def moments(run: Run, figure: Figure) -> None:
    """The last scenario also shows the Fisher matrix, as the paper's last figure does."""
    columns, pulsed = tables.moments(run), run.scenario.pulsed
    panels = figure.subplots(3, 1 if run.printed is None else 2, sharex=True, squeeze=False).T
    panels[0, 0].plot(TS, columns[pulsed], color="0.3", drawstyle="steps-post")
    panels[0, 0].set_ylabel("input $I$" if pulsed == "drive" else "rate $λ$")
    for ax, moment, label in zip(panels[0, 1:], ("mean", "variance"), ("mean $μ$", "variance $σ^2$"), strict=True):
        for name, style in _STYLES.items():
            ax.plot(TS, columns[f"{moment}_{name}"], **style)
        ax.set_ylabel(label)
    low, high = panels[0, 1].get_ylim()
    if high - low < 0.02:  # a constant mean should not show its rounding
        panels[0, 1].set_ylim(low - 0.05, high + 0.05)
    for ax in panels[:, -1]:
        ax.set(xlabel="$t$", xlim=(0, 10))
    handles = list(panels[0, 1].lines)
    if run.printed is not None:
        _information(run, run.printed, panels[1])
        handles += panels[1, 0].lines
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    figure.align_ylabels()


def _information(run: Run, printed: np.ndarray, panels: Sequence[Axes]) -> None:
    for ax, (a, b), label in zip(panels, tables.entries(run), ("δδ", "δκ", "κκ"), strict=True):
        ax.plot(TS, run.exact[a, b], color="C2", label="closed form")
        ax.plot(TS[::8], run.autodiff[a, b][::8], "o", color="k", markersize=3.5, label="autodiff")
        ax.set_ylabel(f"$g_{{{label}}}$")
    panels[2].plot(TS, printed, ":", color="C1", linewidth=2.5)
    panels[2].set(yscale="log", ylim=(0.3, 100))
    panels[2].text(4.8, 35, "as printed: $(δ-1)^2/κ^2$", color="C1", ha="center", fontsize="small")
    panels[2].text(9.9, 0.42, "correct: $(δ-1)/κ^2$", color="C2", ha="right", fontsize="small")
