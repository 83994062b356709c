"""What all pictures share: their axes, their scales and their labels."""

import contextlib

import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from fpejax._jax.tracing import is_traced
from fpejax._jax.types import Tree
from fpejax.numerics.inputs import Numbers, real

LINEAR_RANGE = 30  # a linear scale shows a value this many times smaller than its largest, and not much less


def read_axes(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")
    return ax


def read_points(values: Numbers, name: str) -> np.ndarray:
    x = np.asarray(real(known(values), name, 1))
    if x.size < 2 or not np.isfinite(x).all() or not (np.diff(x) > 0).all():
        got = np.array2string(x, threshold=6)
        raise ValueError(f"{name} must be two or more finite, increasing points; got {got}.")
    return x


def as_text(name: str) -> str:
    """A name with its dollar signs escaped, unless they enclose a formula that matplotlib can set."""
    if "$" in name and name.count("$") % 2 == 0:
        with contextlib.suppress(ValueError):
            MathTextParser("path").parse(name)
            return name
    return name.replace("$", r"\$")


def against_time(ax: Axes, ts: np.ndarray, *series: ArrayLike) -> list[np.ndarray]:
    """Set up the axis of time, and return the times and the rows of each series that it can show."""
    ax.set_xlabel("$t$")
    if logarithmic := is_logarithmic(ts):
        ax.set_xscale("log")
    return [np.asarray(rows)[(ts > 0) | (not logarithmic)] for rows in (ts, *series)]


def is_logarithmic(ts: np.ndarray) -> bool:
    """Whether the times span a wide range, and are more evenly spread on a logarithmic axis than on a linear one."""
    later = ts[ts > 0]
    if later.size < 3 or ts[0] < 0 or later[-1] < LINEAR_RANGE * later[0]:
        return False
    logarithmic, linear = (np.sum(np.square(np.diff(u) / np.ptp(u))) for u in (np.log(later), later))
    return bool(logarithmic < linear)


def decade(value: float) -> float:
    """The power of ten at or below it, where a scale can turn from linear to logarithmic at a tick."""
    return 10 ** np.floor(np.log10(value))


def known(tree: Tree) -> Tree:
    if is_traced(tree):
        raise ValueError("A picture needs concrete values. Return the result from jit, vmap or grad, and then draw it.")
    return tree
