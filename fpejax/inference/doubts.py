"""Raising and collecting the complaints of a likelihood."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

from fpejax._jax.listening import listening
from fpejax.numerics.checks import AccuracyWarning, Report, Status, enforce

Result = TypeVar("Result")
Doubts = dict[str, Status]  # by their messages


def complain(*reports: Report) -> None:
    """Raise the first error that is known, or give one warning for all the doubts."""
    enforce([check for report in reports for check in report.failures() or []])


def collect(call: Callable[[], Result]) -> tuple[Result, Doubts]:
    """The result of `call()`, and the doubts about anything within it. An error is raised, even a traced one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        with listening() as overheard:
            result = jax.block_until_ready(call())
        for reports in overheard:
            complain(*reports)
    return result, {str(w.message): w.message._status for w in caught if isinstance(w.message, AccuracyWarning)}
