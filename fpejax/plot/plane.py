"""A picture of a density of two variables."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpejax.densities.base import Density
from fpejax.numerics.inputs import Numbers
from fpejax.plane.density import Density2D
from fpejax.plane.results import Solution2D
from fpejax.plot.axes import known, read_axes, read_points

_POINTS = 200  # along each axis
_BULK = 5e-4  # of the mass may be left out on each side
_GAP, _STRIP = 0.02, 0.2  # of the picture: the space before a marginal, and its height


def joint(
    density: Density2D | Solution2D,
    x: Numbers | None = None,
    y: Numbers | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """p(x, y) as colour, with the marginal of x above it and that of y to its right, in `ax.child_axes`.

    Of a solution it shows the last time; for another, pass `solution.density[i]`.
    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    density = _one(known(density))
    first, second = density.marginal(0), density.marginal(1)
    x = _bulk(first) if x is None else read_points(x, "x")
    y = _bulk(second) if y is None else read_points(y, "y")
    ax = read_axes(ax)
    own: dict[str, Any] = {"cmap": "magma", "rasterized": True} | ({} if "norm" in style else {"vmin": 0})
    mesh = ax.pcolormesh(x, y, np.asarray(density.pdf(x, y[:, None])), **own | style)
    ax.set(xlabel="$x$", ylabel="$y$", xlim=x[[0, -1]], ylim=y[[0, -1]])

    above = ax.inset_axes((0, 1 + _GAP, 1, _STRIP), sharex=ax)
    above.fill_between(x, np.asarray(first.pdf(x)), alpha=0.6)
    above.set_ylim(bottom=0)
    above.tick_params(labelbottom=False)
    beside = ax.inset_axes((1 + _GAP, 0, _STRIP, 1), sharey=ax)
    beside.fill_betweenx(y, np.asarray(second.pdf(y)), alpha=0.6)
    beside.set_xlim(left=0)
    beside.tick_params(labelleft=False)
    key = ax.inset_axes((1 + _GAP, 1 + 3 * _GAP, 2 * _GAP, _STRIP - 2 * _GAP))
    ax.figure.colorbar(mesh, cax=key, label="$p$")
    return ax


def _one(result: object) -> Density2D:
    density = result.density[-1] if isinstance(result, Solution2D) and np.ndim(result.ts) == 1 else result
    if not isinstance(density, Density2D) or density.batch_shape:
        got = "an array of them" if isinstance(density, Density2D) else f"a {type(result).__name__}"
        raise ValueError(f"joint takes the solution of an SDE2D, or one density of two variables; got {got}.")
    if not np.isfinite(density._coefficients).all():
        raise ValueError("The run failed, so there is nothing to draw. Its `message` says why.")
    if density._atom:
        raise ValueError("The density is a single point, so there is nothing to draw. Take a later time.")
    return density


def _bulk(marginal: Density) -> np.ndarray:
    lo, hi = np.asarray(marginal.quantile([_BULK, 1 - _BULK]))
    return np.linspace(lo, hi, _POINTS)
