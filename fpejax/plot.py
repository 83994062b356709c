"""Pictures of solutions, Fisher matrices and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. They read concrete values,
so none runs under `jit`, `vmap` or `grad`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from fpejax.densities.information import FisherMatrix
from fpejax.inference.fit import Fit
from fpejax.methods.solution import Solution
from fpejax.numerics.arrays import Array

__all__ = ["animate", "ellipses", "fisher", "heatmap", "moments", "waterfall"]


def waterfall(
    solution: Solution,
    x: Array = None,
    *,
    every: int | None = None,
    shift: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The density at every `every`th time, each drawn `shift` below the one before.

    By default about eleven times are shown. Give two calls the same `shift` to overlay them.
    """
    ts, x, p = _sampled(solution, x)
    ax, rows = _axes(ax), range(0, ts.size, every or max(round(ts.size / 11), 1))
    shift = np.nanmax(p) / 4 if shift is None else shift
    style = {"color": "C0"} | style
    for k, i in enumerate(rows):
        ax.plot(x, p[i] - k * shift, **style)
        style.pop("label", None)
    ax.set_yticks([-k * shift for k in range(len(rows))], [f"{ts[i]:.3g}" for i in rows])
    ax.set(xlabel="$x$", ylabel="$p(x, t)$, with its zero at $t$ =", xlim=x[[0, -1]])
    return ax


def heatmap(solution: Solution, x: Array = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The density as colour, over time and x."""
    ts, x, p = _sampled(solution, x)
    ax = _axes(ax)
    # The sharp first rows of a start from a point would otherwise take the whole scale.
    brightest = np.quantile(np.nan_to_num(p).max(axis=1), 0.95, method="higher")
    own: dict[str, Any] = {
        "cmap": "magma",
        "rasterized": True,
    }
    own |= {} if "norm" in style else {"vmin": 0, "vmax": brightest}
    ax.figure.colorbar(ax.pcolormesh(ts, x, p.T, **own | style), ax=ax, label="$p(x, t)$")
    ax.set(xlabel="$t$", ylabel="$x$")
    return ax


def moments(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The mean against time, in a band of one standard deviation."""
    ts, ax = _times(solution), _axes(ax)
    mean, deviation = np.asarray(solution.mean), np.sqrt(np.maximum(solution.variance, 0))
    (line,) = ax.plot(ts, mean, **style)
    with np.errstate(invalid="ignore"):
        ax.fill_between(ts, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="$t$", ylabel="mean ± standard deviation")
    return ax


def fisher(matrix: FisherMatrix, ts: Array, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Every distinct entry of a Fisher matrix against the times `ts`."""
    if not isinstance(matrix, FisherMatrix) or np.shape(matrix.matrix)[:-2] != np.shape(ts) or np.ndim(ts) != 1:
        raise ValueError(
            f"plot.fisher takes a FisherMatrix with one matrix for each of ts; got {matrix!r} and {np.size(ts)} times."
        )
    ax = _axes(ax)
    for k, (a, b) in enumerate(itertools.combinations_with_replacement(matrix.names, 2)):
        own: dict[str, Any] = {"color": f"C{k}", "label": f"{a}, {b}"}
        ax.plot(ts, matrix[a, b], **own | style)
    ax.set(xlabel="$t$", ylabel="Fisher information")
    ax.legend()
    return ax


def ellipses(
    fit: Fit, first: str, second: str, *, levels: Sequence[float] = (0.68, 0.95), ax: Axes | None = None, **style: Any
) -> Axes:
    """The joint confidence regions of two of a fit's parameters, in the Gaussian approximation."""
    if not isinstance(fit, Fit) or first == second or not {first, second} <= set(fit.names):
        raise ValueError(f"plot.ellipses takes a Fit and two of its parameters; got {first!r} and {second!r}.")
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must lie between 0 and 1; got {levels}.")
    pair = [fit.names.index(first), fit.names.index(second)]
    covariance = fit.covariance[np.ix_(pair, pair)]
    if not np.isfinite(covariance).all():
        raise ValueError(f"The fit does not bound {first} and {second}, so there is no ellipse. {fit.message}")
    ax, center, angle = _axes(ax), np.array([[fit.params[first]], [fit.params[second]]]), np.linspace(0, 2 * np.pi, 201)
    outline = np.linalg.cholesky(covariance) @ np.stack([np.cos(angle), np.sin(angle)])
    (dot,) = ax.plot(*center, "o", **style)
    for level in levels:
        x, y = center + np.sqrt(-2 * np.log1p(-level)) * outline
        ax.plot(x, y, color=dot.get_color())
        ax.annotate(f"{100 * level:g}%", (x[y.argmax()], y.max()), ha="center", va="bottom", color=dot.get_color())
    ax.set(xlabel=first, ylabel=second)
    ax.margins(0.08)
    return ax


def animate(solution: Solution, x: Array = None, *, ax: Axes | None = None, **style: Any) -> FuncAnimation:
    """An animation with one frame for each time, which is returned in place of the axes. Show it with `to_jshtml()`."""
    ts, x, p = _sampled(solution, x)
    axes: Any = _axes(ax)
    (line,) = axes.plot(x, p[0], **style)
    axes.set(xlabel="$x$", ylabel="$p(x, t)$", xlim=x[[0, -1]], ylim=(min(np.nanmin(p), 0), 1.05 * np.nanmax(p)))

    def draw(i: int) -> list[Any]:
        line.set_ydata(p[i])
        return [line, axes.set_title(f"$t$ = {ts[i]:.3g}")]

    return FuncAnimation(axes.figure, draw, frames=ts.size, interval=60)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _times(solution: Solution) -> np.ndarray:
    if not isinstance(solution, Solution) or np.ndim(solution.ts) != 1:
        raise ValueError(
            f"A picture takes the Solution of one run, not a batch or a part; got a {type(solution).__name__}."
        )
    return np.asarray(solution.ts)


def _sampled(solution: Solution, x: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the points and the density there. By default the points cover the bulk at every time."""
    ts = _times(solution)
    if x is None:
        quantiles = np.asarray(solution.density._quantiles([0.002, 0.25, 0.75, 0.998]))
        (lo, low), (high, hi) = np.nanmin(quantiles[:, :2], axis=0), np.nanmax(quantiles[:, 2:], axis=0)
        reach = 4 * (high - low)  # a power-law tail is cut short
        lo, hi = max(lo, low - reach), min(hi, high + reach)
        x = np.linspace(1.05 * lo - 0.05 * hi, 1.05 * hi - 0.05 * lo, 400)
    x = np.asarray(x, float)
    if x.ndim != 1 or x.size < 2:
        raise ValueError(f"x must be a one-dimensional array of points; got shape {x.shape}.")
    p = np.asarray(solution.pdf(x))
    return ts, x, np.where(np.isinf(p), np.nan, p)
