"""Pictures of a solution."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import SymmetricalLogLocator

from fpejax.methods.solution import Solution
from fpejax.numerics.inputs import Numbers, count, real
from fpejax.plane.results import Solution2D
from fpejax.plot.axes import against_time, decade, is_logarithmic, known, read_axes, read_points

_COLOUR_RANGE = 5  # the same for a peak in linear colours
_FEWEST_POINTS = 2.5  # across a peak: the spacing is then the standard deviation of a Gaussian
_CURVE_GAPS = 10  # between the curves of a waterfall, by default
_OVERLAP = 4  # curves that its highest peak spans
_FAINT_AND_BRIGHT = (0.25, 0.95)  # shares of the time for which the peak is below these two levels of colour
_CLIPPED = 1.01  # of the top of the colours; a smaller excess cannot be seen
_POINTS = 400  # in x, about one for each pixel
_FRAME_MS = 60  # 100 times play in six seconds
_BULK = 0.002  # of the mass may be left out on each side
_EDGE = 1e-7  # of the mass: a margin stops here, so that it does not pass an end of the support
_REACH = 4  # interquartile ranges, at which a power-law tail is cut short
_MARGINS = 20  # in the width of the bulk


def waterfall(
    solution: Solution,
    x: Numbers | None = None,
    *,
    every: int | None = None,
    shift: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The density at every `every`th time, each drawn `shift` below the one before.

    By default about eleven times are shown. Give two calls the same `shift` to overlay them.
    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, x, p = _sampled(solution, x)
    rows = range(0, ts.size, max(round((ts.size - 1) / _CURVE_GAPS), 1) if every is None else count(every, "every", 1))
    shift = np.nanmax(p) / _OVERLAP if shift is None else float(real(known(shift), "shift", 0))
    if not np.isfinite(shift):
        raise ValueError(f"shift must be a finite number; got {shift}.")
    ax = read_axes(ax)
    style = {"color": "C0"} | style
    for k, i in enumerate(rows):
        ax.plot(x, p[i] - k * shift, **style)
        style.pop("label", None)
    if solution.variance[0] == 0:  # a start from a point
        ax.plot(np.full(2, solution.mean[0]), [0, 2 * shift], marker="^", markevery=[1], color=ax.lines[-1].get_color())
    short = len({f"{ts[i]:.4g}" for i in rows}) == len(rows)
    ax.set_yticks([-k * shift for k in range(len(rows))], [f"{ts[i]:.4g}" if short else f"{ts[i]:.12g}" for i in rows])
    ax.set(xlabel="$x$", ylabel="$p(x, t)$, with its zero at $t$ =", xlim=x[[0, -1]])
    return ax


def heatmap(solution: Solution, x: Numbers | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The density as colour, over time and x, with lines for the walls.

    Logarithmic times get logarithmic colours too, if the peak's height changes widely. A peak that is
    narrower than a cell is spread over that cell. It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, x, p = _sampled(solution, x)
    ax, logarithmic = read_axes(ax), is_logarithmic(ts)
    ts, p = against_time(ax, ts, _with_narrow_peaks(solution, x, p))
    places = np.log(ts) if logarithmic else ts
    widths = np.gradient(places) if ts.size > 1 else np.ones(1)
    # The sharp first rows of a start from a point would otherwise take the whole scale.
    faint, bright = np.quantile(np.nan_to_num(p).max(axis=1), _FAINT_AND_BRIGHT, method="inverted_cdf", weights=widths)
    own: dict[str, Any] = {"cmap": "magma", "rasterized": True}
    if logarithmic and 0 < _COLOUR_RANGE * faint < bright and style.keys().isdisjoint({"norm", "vmin", "vmax"}):
        own["norm"] = SymLogNorm(decade(faint), vmin=0, vmax=bright)
    elif "norm" not in style:
        own |= {"vmin": 0, "vmax": bright}
    # Left to itself, matplotlib would put the cells' edges halfway in t, which may be below zero at the first.
    cells = (np.exp(_edges(places)), _edges(x)) if logarithmic and "shading" not in style else (ts, x)
    mesh = ax.pcolormesh(*cells, p.T, **own | style)
    clipped = np.nanmax(p) > _CLIPPED * mesh.get_clim()[1]
    marks: dict[str, Any] = {}
    if "norm" in own and bright < 100 * faint:  # whole decades might leave a single mark
        marks = {"ticks": SymmetricalLogLocator(base=10, linthresh=decade(faint), subs=(1, 2, 5)), "format": "%g"}
    ax.figure.colorbar(mesh, ax=ax, label="$p(x, t)$", extend="max" if clipped else "neither", **marks)
    ax.set(ylabel="$x$", xlim=ts[[0, -1]] if ts.size > 1 else None)
    for wall in () if solution._walls is None else np.asarray(solution._walls)[-ts.size :].T:
        if np.isfinite(wall).all():
            ax.plot(ts, wall, color="tab:cyan", scaley=False)
    return ax


def exits(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The exit rate at each wall that has absorbed anything, against time.

    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, rates = _times(solution), np.asarray(solution.exit_rate)
    if not rates.any():
        raise ValueError('Nothing leaves in this run. Give solve a domain with a wall that is "absorbing".')
    ax = read_axes(ax)
    ts, rates = against_time(ax, ts, rates)
    for side in np.flatnonzero(rates.any(axis=0)):
        own: dict[str, Any] = {"color": f"C{side}", "label": ("left wall", "right wall")[side]}
        ax.plot(ts, rates[:, side], **own | style)
    ax.set(ylabel="exit rate")
    ax.legend()
    return ax


def moments(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The mean against time, in a band of one standard deviation.

    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, ax = _times(solution), read_axes(ax)
    ts, mean, deviation = against_time(ax, ts, solution.mean, np.sqrt(np.maximum(solution.variance, 0)))
    (line,) = ax.plot(ts, mean, **style)
    with np.errstate(invalid="ignore"):
        ax.fill_between(ts, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(ylabel="mean ± standard deviation")
    return ax


def animate(solution: Solution, x: Numbers | None = None, *, ax: Axes | None = None, **style: Any) -> FuncAnimation:
    """An animation with one frame for each time, which is returned in place of the axes.

    Show it with `to_jshtml()`. It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, x, p = _sampled(solution, x)
    axes: Any = read_axes(ax)
    (line,) = axes.plot(x, p[0], **style)
    axes.set(xlabel="$x$", ylabel="$p(x, t)$", xlim=x[[0, -1]], ylim=(min(np.nanmin(p), 0), 1.05 * np.nanmax(p)))

    def draw(i: int) -> list[Artist]:
        line.set_ydata(p[i])
        return [line, axes.set_title(f"$t$ = {ts[i]:g}")]

    return FuncAnimation(axes.figure, draw, frames=ts.size, interval=_FRAME_MS)


def _edges(centers: np.ndarray) -> np.ndarray:
    """Those of cells that meet halfway, and end at the first and the last centre."""
    return np.concatenate([centers[:1], (centers[:-1] + centers[1:]) / 2, centers[-1:]])


def _times(solution: Solution) -> np.ndarray:
    if isinstance(solution, Solution2D):
        raise ValueError("This picture is of one variable. For the solution of an SDE2D, use plot.joint.")
    if not isinstance(solution, Solution) or np.ndim(solution.ts) != 1:
        raise ValueError(
            f"A picture takes the Solution of one run, not a batch or a part; got a {type(solution).__name__}."
        )
    if np.isnan(known(solution).mass).all():
        raise ValueError(f"The run failed, so there is nothing to draw. {solution.message}")
    return np.asarray(solution.ts)


def _bulk(solution: Solution) -> np.ndarray:
    """Points that cover the bulk of the density at every time."""
    quantiles = np.asarray(solution.density.quantile([_EDGE, _BULK, 0.25, 0.75, 1 - _BULK, 1 - _EDGE]))
    quantiles = quantiles[np.isfinite(quantiles).all(axis=1)]
    if not quantiles.size or np.ptp(quantiles) == 0:
        raise ValueError("The density has no width at any time, so there is nothing to draw. Solve to a later time.")
    (first, lo, low), (high, hi, last) = quantiles[:, :3].min(axis=0), quantiles[:, 3:].max(axis=0)
    reach = _REACH * (high - low)
    lo, hi = max(lo, low - reach), min(hi, high + reach)
    margin = (hi - lo) / _MARGINS
    ends = np.array([max(lo - margin, first), min(hi + margin, last)])
    if solution._walls is not None:  # a wall that is anywhere near belongs in the picture
        walls = np.asarray(solution._walls)
        outermost = np.array([walls[:, 0].min(), walls[:, 1].max()])
        ends = np.where(np.abs(outermost - ends) < hi - lo, outermost + np.array([-margin, margin]) / 2, ends)
    return np.linspace(ends[0], ends[1], _POINTS)


def _with_narrow_peaks(solution: Solution, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """p, with averages over the cells at those times when a peak may slip between the points x."""
    finite = np.nan_to_num(p)
    narrow = _FEWEST_POINTS * finite.max(axis=1) >= finite.sum(axis=1)
    narrow[0] &= finite[0].any()  # a start from a point has no height to show
    if not narrow.any():
        return p
    return np.where(narrow[:, None], np.diff(solution.cdf(_edges(x))) / np.diff(_edges(x)), p)


def _sampled(solution: Solution, x: Numbers | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the points and the density there, with NaN where it is infinite."""
    ts = _times(solution)
    x = _bulk(solution) if x is None else read_points(x, "x")
    p = np.asarray(solution.pdf(x))
    return ts, x, np.where(np.isinf(p), np.nan, p)
