"""The results of a sweep while they are being collected: one row for each member."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from fpejax.numerics.checks import limit_bytes


def _row_bytes(leaves: Sequence[jax.ShapeDtypeStruct]) -> int:
    """The size of one member's result and its two flags."""
    return 2 + sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


class Results:
    """`columns` holds the failure flags and then the leaves. `pending` marks the rows still to fill."""

    def __init__(self, size: int, leaves: Sequence[jax.ShapeDtypeStruct]) -> None:
        limit_bytes(
            size * _row_bytes(leaves),
            f"The results of {size:,} members",
            "Let f return fewer numbers (a mean or a peak, not a whole solution), split an axis over several sweeps",
        )
        self.pending = np.ones(size, bool)
        self.columns = [np.zeros(size, bool)] + [
            np.full((size, *leaf.shape), np.nan if leaf.dtype.kind in "fc" else 0, leaf.dtype) for leaf in leaves
        ]

    def fill(self, rows: range, columns: Sequence[np.ndarray]) -> None:
        """Copy a chunk in, without its padding."""
        for column, part in zip(self.columns, columns, strict=True):
            column[rows.start : rows.stop] = part[: len(rows)]
        self.pending[rows.start : rows.stop] = False

    def take(self, rows: range) -> list[np.ndarray]:
        """A view of these rows of every column."""
        return [column[rows.start : rows.stop] for column in self.columns]

    def gaps(self, chunk: int) -> Iterator[range]:
        """The pending rows, in unbroken runs of at most `chunk`."""
        edges = np.flatnonzero(np.diff(self.pending, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            yield from (range(first, min(first + chunk, stop)) for first in range(start, stop, chunk))
