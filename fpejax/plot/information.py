"""Pictures of Fisher matrices and of fits."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpejax.densities.information import MOST_IN_FULL, FisherMatrix
from fpejax.inference.fitted import Fit
from fpejax.inference.parameters import listed
from fpejax.numerics.inputs import Numbers, real
from fpejax.plot.axes import LINEAR_RANGE, against_time, as_text, decade, known, read_axes

_NO_CORRELATION = 1e-5  # g_ab below this share of √(g_aa g_bb) may be only rounding, in float32 at least
_LEGEND_ROWS = 15  # that fit in a figure of the default size
_ANGLES = 201  # around an ellipse


def fisher(matrix: FisherMatrix, ts: Numbers, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Every distinct entry of a Fisher matrix against the times `ts`.

    If the entries differ widely in size, the scale is logarithmic, on both sides of zero if need be.
    Of more than eight parameters only the diagonal is drawn. A start from a `Point` is left out, since
    the information jumps there.
    It needs concrete values: no `jit`, `vmap` or `grad`.
    """
    if not isinstance(matrix, FisherMatrix):
        raise ValueError(f"plot.fisher takes a FisherMatrix, from fpejax.fisher; got a {type(matrix).__name__}.")
    ts = np.asarray(real(known(ts), "ts", 1))
    if (shape := np.shape(known(matrix).matrix))[:-2] != ts.shape:
        raise ValueError(f"plot.fisher needs one matrix for each of ts; got shape {shape} and {ts.size} times.")
    ax = read_axes(ax)
    spread = np.ones(ts.size, bool) if matrix._from_point is None else ~np.asarray(matrix._from_point)
    ts, entries = against_time(ax, ts[spread], np.asarray(matrix.matrix)[spread])
    pairs = list(itertools.combinations_with_replacement(enumerate(matrix.names), 2))
    if len(matrix.names) > MOST_IN_FULL:
        pairs, entries = [(a, b) for a, b in pairs if a == b], np.where(np.eye(len(matrix.names)), entries, 0.0)
    style = {"marker": "o"} | style if ts.size == 1 else style
    for k, ((i, a), (j, b)) in enumerate(pairs):
        space = " " * a.startswith("_")  # or the legend would drop it
        own: dict[str, Any] = {"color": f"C{k}", "label": f"{space}{as_text(a)}, {as_text(b)}"}
        ax.plot(ts, entries[:, i, j], **own | style)
    _show_small_entries(ax, entries)
    ax.set(ylabel="Fisher information")
    for text in ax.legend(ncols=math.ceil(len(pairs) / _LEGEND_ROWS)).get_texts():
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
    shares = np.ravel(real(known(levels), "levels"))
    if not (shares.size and np.all((shares > 0) & (shares < 1))):
        raise ValueError(f"levels must be one or more numbers between 0 and 1; got {levels}.")
    ax, angle = read_axes(ax), np.linspace(0, 2 * np.pi, _ANGLES)
    outline = factor @ np.stack([np.cos(angle), np.sin(angle)])
    (dot,) = ax.plot(*center, "o", **style)
    for level in shares:
        x, y = center + np.sqrt(-2 * np.log1p(-level)) * outline
        ax.plot(x, y, color=dot.get_color())
        ax.annotate(f"{100 * level:g}%", (x[y.argmax()], y.max()), ha="center", va="bottom", color=dot.get_color())
    prefix = "" if isinstance(fit, Fit) else "error in "
    ax.set(xlabel=prefix + as_text(first), ylabel=prefix + as_text(second))
    ax.margins(0.08)
    return ax


def _show_small_entries(ax: Axes, matrices: np.ndarray) -> None:
    """Leave the linear scale if some entry would spend half of the time hidden at zero."""
    finite = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    if not finite.size:
        return
    typical = np.median(np.abs(finite), axis=0)
    roots = np.sqrt(np.diag(typical))
    matters = typical > _NO_CORRELATION * np.outer(roots, roots)
    if not matters.any() or np.abs(finite).max() <= LINEAR_RANGE * typical[matters].min():
        return
    if matters.all() and (finite > 0).all():
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=decade(typical[matters].min()))


def _spread(source: Fit | FisherMatrix, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
    """The centre of two parameters as a column, and the Cholesky factor of their covariance."""
    if not isinstance(source, Fit | FisherMatrix):
        raise ValueError(f"plot.ellipses takes a Fit or a FisherMatrix; got a {type(source).__name__}.")
    if first == second or first not in source.names or second not in source.names:
        names = listed(source.names)
        raise ValueError(f"plot.ellipses takes two of the parameters {names}; got {first!r} and {second!r}.")
    if isinstance(source, Fit):
        values = source._by_name(source.params)
        center, covariance = [values[first], values[second]], source.covariance
        advice = "" if source.converged else source.message
    elif np.ndim(known(source).matrix) == 2:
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
