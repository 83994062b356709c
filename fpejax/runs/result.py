"""What a sweep returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from fpejax.numerics.optional import import_xarray
from fpejax.runs.trees import named_leaves

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """The results of `sweep` or `open_sweep`, in NumPy.

    `values` is the pytree that f returns, with one leading axis for each entry of `axes`, in order.
    `failed` marks the members that gave NaN or a false `ok`. `pending` marks those that an
    unfinished store does not hold yet; their floats are NaN and their other values zero.
    """

    values: Any
    axes: dict[str, np.ndarray]
    failed: np.ndarray
    pending: np.ndarray

    @property
    def n_failed(self) -> int:
        """The number of members that failed."""
        return int(np.count_nonzero(self.failed))

    def to_xarray(self) -> "xarray.Dataset":
        """One variable for each leaf of `values`. The axes and the masks are coordinates.

        Its `to_netcdf` needs h5netcdf or netCDF4 for a name such as "α"; `fpejax[xarray]` installs the first.
        """
        taken = set(self.axes)
        grid = tuple(self.axes)
        variables = {}
        for path, leaf in named_leaves(self.values):
            name = _claim(path, taken)
            inner = [_claim(f"{name}_dim_{i}", taken) for i in range(leaf.ndim - len(grid))]
            variables[name] = ((*grid, *inner), leaf)
        masks = {"failed": self.failed} | ({"pending": self.pending} if self.pending.any() else {})
        labels: dict[str, Any] = {_claim(name, taken): (grid, mask) for name, mask in masks.items()}
        return import_xarray().Dataset(variables, self.axes | labels)

    def __repr__(self) -> str:
        pending = f", {np.count_nonzero(self.pending):,} pending" if self.pending.any() else ""
        lines = [f"SweepResult: {self.failed.size:,} members, {self.n_failed:,} failed{pending}", "  axes:"]
        lines += [f"    {name}: {len(x)} from {x[0]:.6g} to {x[-1]:.6g}" for name, x in self.axes.items()]
        lines += ["  values:"]
        lines += [f"    {name}: {leaf.dtype}{list(leaf.shape)}" for name, leaf in named_leaves(self.values)]
        return "\n".join(lines)


def _claim(name: str, taken: set[str]) -> str:
    """xarray has one namespace for variables, coordinates and dimensions."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
