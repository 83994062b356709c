"""What a section is made of: jobs, each of which runs in a process of its own and yields rows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

ALONE = None  # a job yields this once it has compiled, and goes on when no other job is running


class Row(NamedTuple):
    """One finding. The verdict is "ok", "skipped", or a word in capitals that fails the run."""

    name: str
    verdict: str
    figures: dict[str, float]
    note: str = ""

    @property
    def failed(self) -> bool:
        return self.verdict not in ("ok", "skipped")


class Job(NamedTuple):
    """`run` is sent to another process, so it is a function of a module, or a `functools.partial` of one."""

    name: str
    run: Callable[[], Iterable[Row | None]]
    dtype: str = "float64"
    early: bool = False  # whether it starts before the rest: it compiles for long, or must not miss its turn


def in_both_precisions(name: str, run: Callable[[], Iterable[Row]], *, early: bool = False) -> list[Job]:
    return [Job(name, run, dtype, early) for dtype in ("float64", "float32")]


def verdict(error: float, limit: float, ok: bool = True) -> str:
    """An error that is NaN is wrong too."""
    return "WRONG" if not error <= limit else "ok" if ok else "FLAGGED"
