"""Pictures of solutions, Fisher matrices and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. They read concrete values,
so none runs under `jit`, `vmap` or `grad`. Further keywords go to matplotlib, and where `x` is left
out it covers the bulk of the density at every time. Logarithmic times get a logarithmic axis, which
leaves out t = 0.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import SymmetricalLogLocator

from fpejax._jax.tracing import is_traced
from fpejax._jax.types import Tree
from fpejax.densities.information import FisherMatrix
from fpejax.inference.maximize import Fit
from fpejax.methods.solution import Solution
from fpejax.numerics.inputs import Numbers, count, real

__all__ = ["animate", "ellipses", "exits", "fisher", "heatmap", "moments", "waterfall"]

_LINEAR_RANGE = 30  # a linear scale shows a value this many times smaller than its largest, and not much less
_COLOUR_RANGE = 5  # the same for a peak in linear colours
_FEWEST_POINTS = 2.5  # across a peak: the spacing is then the standard deviation of a Gaussian
_NO_CORRELATION = 1e-5  # g_ab below this share of √(g_aa g_bb) may be only rounding, in float32 at least
_CURVE_GAPS = 10  # between the curves of a waterfall, by default
_OVERLAP = 4  # curves that its highest peak spans
_FAINT_AND_BRIGHT = (0.25, 0.95)  # shares of the time for which the peak is below these two levels of colour
_CLIPPED = 1.01  # of the top of the colours; a smaller excess cannot be seen
_POINTS = 400  # in x, about one for each pixel
_ANGLES = 201  # around an ellipse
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
    shift = np.nanmax(p) / _OVERLAP if shift is None else float(real(_known(shift), "shift", 0))
    if not np.isfinite(shift):
        raise ValueError(f"shift must be a finite number; got {shift}.")
    ax = _axes(ax)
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
    ax, logarithmic = _axes(ax), _is_logarithmic(ts)
    ts, p = _against_time(ax, ts, _with_narrow_peaks(solution, x, p))
    places = np.log(ts) if logarithmic else ts
    widths = np.gradient(places) if ts.size > 1 else np.ones(1)
    # The sharp first rows of a start from a point would otherwise take the whole scale.
    faint, bright = np.quantile(np.nan_to_num(p).max(axis=1), _FAINT_AND_BRIGHT, method="inverted_cdf", weights=widths)
    own: dict[str, Any] = {"cmap": "magma", "rasterized": True}
    if logarithmic and 0 < _COLOUR_RANGE * faint < bright and style.keys().isdisjoint({"norm", "vmin", "vmax"}):
        own["norm"] = SymLogNorm(_decade(faint), vmin=0, vmax=bright)
    elif "norm" not in style:
        own |= {"vmin": 0, "vmax": bright}
    # Left to itself, matplotlib would put the cells' edges halfway in t, which may be below zero at the first.
    cells = (np.exp(_edges(places)), _edges(x)) if logarithmic and "shading" not in style else (ts, x)
    mesh = ax.pcolormesh(*cells, p.T, **own | style)
    clipped = np.nanmax(p) > _CLIPPED * mesh.get_clim()[1]
    marks: dict[str, Any] = {}
    if "norm" in own and bright < 100 * faint:  # whole decades might leave a single mark
        marks = {"ticks": SymmetricalLogLocator(base=10, linthresh=_decade(faint), subs=(1, 2, 5)), "format": "%g"}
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
    ax = _axes(ax)
    ts, rates = _against_time(ax, ts, rates)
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
    ts, ax = _times(solution), _axes(ax)
    ts, mean, deviation = _against_time(ax, ts, solution.mean, np.sqrt(np.maximum(solution.variance, 0)))
    (line,) = ax.plot(ts, mean, **style)
    with np.errstate(invalid="ignore"):
        ax.fill_between(ts, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(ylabel="mean ± standard deviation")
    return ax


def fisher(matrix: FisherMatrix, ts: Numbers, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Every distinct entry of a Fisher matrix against the times `ts`.

    If the entries differ widely in size, the scale is logarithmic, on both sides of zero if need be.
    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    if not isinstance(matrix, FisherMatrix):
        raise ValueError(f"plot.fisher takes a FisherMatrix, from fpejax.fisher; got a {type(matrix).__name__}.")
    ts = np.asarray(real(_known(ts), "ts", 1))
    if (shape := np.shape(_known(matrix).matrix))[:-2] != ts.shape:
        raise ValueError(f"plot.fisher needs one matrix for each of ts; got shape {shape} and {ts.size} times.")
    ax = _axes(ax)
    ts, entries = _against_time(ax, ts, matrix.matrix)
    for k, ((i, a), (j, b)) in enumerate(itertools.combinations_with_replacement(enumerate(matrix.names), 2)):
        space = " " * a.startswith("_")  # or the legend would drop it
        own: dict[str, Any] = {"color": f"C{k}", "label": f"{space}{_as_text(a)}, {_as_text(b)}"}
        ax.plot(ts, entries[:, i, j], **own | style)
    _show_small_entries(ax, entries)
    ax.set(ylabel="Fisher information")
    for text in ax.legend().get_texts():
        text.set_text(text.get_text().lstrip())
    return ax


def ellipses(
    fit: Fit | FisherMatrix,
    first: str,
    second: str,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The joint confidence regions of two parameters, in the Gaussian approximation, with the others left free.

    Those of a `Fit` surround its estimates. Those of a `FisherMatrix` g surround zero: they are the
    Cramér-Rao bound on the errors from one sample, and `FisherMatrix(g.names, n * g.matrix)` gives
    that from n. It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    center, factor = _spread(fit, first, second)
    shares = np.ravel(real(_known(levels), "levels"))
    if not (shares.size and np.all((shares > 0) & (shares < 1))):
        raise ValueError(f"levels must be one or more numbers between 0 and 1; got {levels}.")
    ax, angle = _axes(ax), np.linspace(0, 2 * np.pi, _ANGLES)
    outline = factor @ np.stack([np.cos(angle), np.sin(angle)])
    (dot,) = ax.plot(*center, "o", **style)
    for level in shares:
        x, y = center + np.sqrt(-2 * np.log1p(-level)) * outline
        ax.plot(x, y, color=dot.get_color())
        ax.annotate(f"{100 * level:g}%", (x[y.argmax()], y.max()), ha="center", va="bottom", color=dot.get_color())
    prefix = "" if isinstance(fit, Fit) else "error in "
    ax.set(xlabel=prefix + _as_text(first), ylabel=prefix + _as_text(second))
    ax.margins(0.08)
    return ax


def animate(solution: Solution, x: Numbers | None = None, *, ax: Axes | None = None, **style: Any) -> FuncAnimation:
    """An animation with one frame for each time, which is returned in place of the axes.

    Show it with `to_jshtml()`. It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    ts, x, p = _sampled(solution, x)
    axes: Any = _axes(ax)
    (line,) = axes.plot(x, p[0], **style)
    axes.set(xlabel="$x$", ylabel="$p(x, t)$", xlim=x[[0, -1]], ylim=(min(np.nanmin(p), 0), 1.05 * np.nanmax(p)))

    def draw(i: int) -> list[Artist]:
        line.set_ydata(p[i])
        return [line, axes.set_title(f"$t$ = {ts[i]:g}")]

    return FuncAnimation(axes.figure, draw, frames=ts.size, interval=_FRAME_MS)


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")
    return ax


def _as_text(name: str) -> str:
    """A name with its dollar signs escaped, unless they enclose a formula that matplotlib can set."""
    if "$" in name and name.count("$") % 2 == 0:
        with contextlib.suppress(ValueError):
            MathTextParser("path").parse(name)
            return name
    return name.replace("$", r"\$")


def _against_time(ax: Axes, ts: np.ndarray, *series: ArrayLike) -> list[np.ndarray]:
    """Set up the axis of time, and return the times and the rows of each series that it can show."""
    ax.set_xlabel("$t$")
    if logarithmic := _is_logarithmic(ts):
        ax.set_xscale("log")
    return [np.asarray(rows)[(ts > 0) | (not logarithmic)] for rows in (ts, *series)]


def _is_logarithmic(ts: np.ndarray) -> bool:
    """Whether the times span a wide range, and are more evenly spread on a logarithmic axis than on a linear one."""
    later = ts[ts > 0]
    if later.size < 3 or ts[0] < 0 or later[-1] < _LINEAR_RANGE * later[0]:
        return False
    logarithmic, linear = (np.sum(np.square(np.diff(u) / np.ptp(u))) for u in (np.log(later), later))
    return bool(logarithmic < linear)


def _edges(centers: np.ndarray) -> np.ndarray:
    """Those of cells that meet halfway, and end at the first and the last centre."""
    return np.concatenate([centers[:1], (centers[:-1] + centers[1:]) / 2, centers[-1:]])


def _decade(value: float) -> float:
    """The power of ten at or below it, where a scale can turn from linear to logarithmic at a tick."""
    return 10 ** np.floor(np.log10(value))


def _show_small_entries(ax: Axes, matrices: np.ndarray) -> None:
    """Leave the linear scale if some entry would spend half of the time hidden at zero."""
    finite = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    if not finite.size:
        return
    typical = np.median(np.abs(finite), axis=0)
    roots = np.sqrt(np.diag(typical))
    matters = typical > _NO_CORRELATION * np.outer(roots, roots)
    if not matters.any() or np.abs(finite).max() <= _LINEAR_RANGE * typical[matters].min():
        return
    if matters.all() and (finite > 0).all():
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=_decade(typical[matters].min()))


def _known(tree: Tree) -> Tree:
    if is_traced(tree):
        raise ValueError("A picture needs concrete values. Return the result from jit, vmap or grad, and then draw it.")
    return tree


def _spread(source: Fit | FisherMatrix, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
    """The centre of two parameters as a column, and the Cholesky factor of their covariance."""
    if not isinstance(source, Fit | FisherMatrix):
        raise ValueError(f"plot.ellipses takes a Fit or a FisherMatrix; got a {type(source).__name__}.")
    if first == second or first not in source.names or second not in source.names:
        raise ValueError(f"plot.ellipses takes two of the parameters {source.names}; got {first!r} and {second!r}.")
    if isinstance(source, Fit):
        center, covariance = [source.params[first], source.params[second]], source.covariance
        advice = "" if source.converged else source.message
    elif np.ndim(_known(source).matrix) == 2:
        center, covariance = [0.0, 0.0], np.asarray(source.covariance())
        advice = "Fix a parameter that the density cannot identify."
    else:
        raise ValueError(f"plot.ellipses takes one matrix; got shape {np.shape(source.matrix)}. Choose one with g[i].")
    pair = [source.names.index(first), source.names.index(second)]
    covariance = covariance[np.ix_(pair, pair)]
    if np.isfinite(covariance).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.array(center)[:, None], np.linalg.cholesky(covariance)
    raise ValueError(f"{first} and {second} are not both bounded, so there is no ellipse. {advice}".strip())


def _times(solution: Solution) -> np.ndarray:
    if not isinstance(solution, Solution) or np.ndim(solution.ts) != 1:
        raise ValueError(
            f"A picture takes the Solution of one run, not a batch or a part; got a {type(solution).__name__}."
        )
    if np.isnan(_known(solution).mass).all():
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
    x = _bulk(solution) if x is None else np.asarray(real(_known(x), "x", 1))
    if x.size < 2 or not np.isfinite(x).all() or not (np.diff(x) > 0).all():
        raise ValueError(f"x must be two or more finite, increasing points; got {np.array2string(x, threshold=6)}.")
    p = np.asarray(solution.pdf(x))
    return ts, x, np.where(np.isinf(p), np.nan, p)
