"""Hearing the complaints of a call, those made under its own `vmap`, `scan` or `jit` too."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from fpejax.numerics.checks import AccuracyWarning, Check, Report, enforce

Result = TypeVar("Result")

# JAX keys its caches by this, so a program that is traced while somebody listens is never run otherwise.
_listening: Any = jax.make_user_context(False)
_overheard: list[list[Check]] = []


def announce(*reports: Report) -> None:
    """Raise or warn if the reports are known. If they are traced, pass them on to whoever listens."""
    failures = [report.failures() for report in reports]
    if _listening.value and any(part is None for part in failures):
        jax.debug.callback(lambda *known: _overheard.append([c for r in known for c in r.failures()]), *reports)
    enforce([check for part in failures for check in part or []])


def unheard() -> Any:
    """A context for work whose reports are announced afterwards. Its compiled programs serve a listener too."""
    return _listening(False)


def listen(call: Callable[[], Result]) -> tuple[Result, list[str]]:
    """The result of `call()`, and the doubts that were raised within it. An error is raised, even a traced one."""
    _overheard.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        with _listening(True):
            result = jax.block_until_ready(call())
        jax.effects_barrier()
        for checks in _overheard:
            enforce(checks)
    return result, list(dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)))
