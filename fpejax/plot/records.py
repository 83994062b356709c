"""Pictures of a noisy record: its hidden states, and the residuals of a model."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fpejax.inference.misfit import correlations
from fpejax.inference.states import States
from fpejax.numerics.inputs import Numbers, count, real
from fpejax.plot.axes import known, read_axes

_Z_95 = 1.96  # the normal quantile of a 95% interval
_LEVELS = 0.025, 0.5, 0.975
_MOST_POINTS = 400  # of the quantiles; the tails keep all of theirs
_INSET = 0.66, 0.13, 0.31, 0.3  # left, bottom, width and height, as shares of the axes
_SHADE = 0.25  # the opacity of a band
_ABOVE_INSET = 0.52  # the share of the height that the inset leaves clear


def states(states: States, *, path: int = 0, ax: Axes | None = None, **style: Any) -> Axes:
    """The smoothed state against time: its median, a band that holds 95%, and the values if their error is Gaussian.

    Of several paths it draws number `path`. It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    if not isinstance(known(states), States):
        raise ValueError(f"states must be what smooth returns; got a {type(states).__name__}.")
    paths = states.times.shape[:-1]
    if len(paths) > 1 or count(path, "path", 0) >= max(paths, default=1):
        raise ValueError(f"path must pick one path of states, which has the shape {states.times.shape}; got {path}.")
    index = (path,) if paths else ()
    times = np.asarray(states.times)[index]
    low, median, high = np.asarray((states.smoothed[path] if paths else states.smoothed).quantile(_LEVELS)).T
    ax = read_axes(ax)
    if states._values is not None:
        ax.plot(times, np.asarray(states._values)[index], ".", color="0.45", markersize=3, label="values")
    style = {"label": "state, with 95%"} | style
    (line,) = ax.plot(times, median, **style)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=_SHADE, linewidth=0)
    ax.set(xlabel="$t$", ylabel="$x$")
    ax.legend()
    return ax


def residuals(scores: Numbers, *, lags: int = 20, ax: Axes | None = None, **style: Any) -> Axes:
    """The autocorrelation of what `residuals` returns, and in an inset its quantiles against the normal ones.

    If the model is right, 95% of the correlations lie in the band, and the quantiles on the line.
    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    table = np.atleast_2d(real(known(scores), "scores"))
    ordered = np.sort(table[~np.isnan(table)])
    if table.ndim > 2 or ordered.size < 2 or not 0 < np.ptp(ordered) < np.inf:
        raise ValueError(
            f"scores must be the residuals of one path or of several, finite and not all the same; got the shape "
            f"{np.shape(table.squeeze())}, with {ordered.size} that are not NaN."
        )
    values = correlations(table, min(count(lags, "lags", 1), ordered.size - 1))
    ax, band = read_axes(ax), _Z_95 / ordered.size**0.5
    ax.axhspan(-band, band, color="0.5", alpha=_SHADE, linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.8)
    style = {"marker": "o", "linestyle": ""} | style
    (marks,) = ax.plot(np.arange(values.size) + 1, values, **style)
    ax.vlines(np.arange(values.size) + 1, 0, values, color=marks.get_color())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="lag, in values", ylabel="autocorrelation of the residuals")
    _leave_room(ax, values, band)

    inset = next((child for child in ax.child_axes if isinstance(child, Axes)), None) or ax.inset_axes(_INSET)
    outer = np.unique(np.geomspace(1, ordered.size, _MOST_POINTS // 2).round().astype(int)) - 1
    ranks = np.union1d(outer, ordered.size - 1 - outer)
    inset.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    normal = [NormalDist().inv_cdf((rank + 0.5) / ordered.size) for rank in ranks]
    inset.plot(normal, ordered[ranks], ".", color=marks.get_color(), markersize=2)
    inset.set_xlabel("normal quantile", fontsize="small", labelpad=0)
    inset.set_ylabel("residual", fontsize="small", labelpad=0)
    inset.tick_params(labelsize="x-small")
    return ax


def _leave_room(ax: Axes, values: np.ndarray, band: float) -> None:
    """Keep the later lags, and the band, above the inset."""
    top = max(ax.get_ylim()[1], band)
    later = min(values[values.size // 2 :].min(), -band)
    ax.set_ylim(min(ax.get_ylim()[0], top - (top - later) / _ABOVE_INSET), top)
