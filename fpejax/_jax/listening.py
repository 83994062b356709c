"""A way for a search to hear the doubts of results that are traced, under a function's own `vmap`, `scan` or `jit`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# JAX keys its caches by this, so a program that is traced while somebody listens is never run otherwise.
_listening: Any = jax.make_user_context(False)
_overheard: list[tuple[Any, ...]] = []


def pass_on(*reports: Any) -> None:
    """Hand the traced reports of one result to whoever listens. If nobody does, this leaves no trace."""
    if _listening.value and any(report.failures() is None for report in reports):
        jax.debug.callback(lambda *known: _overheard.append(known), *reports)


@contextlib.contextmanager
def listening() -> Iterator[list[tuple[Any, ...]]]:
    """A list that, once the context is left, holds the reports that were passed on within it."""
    _overheard.clear()
    with _listening(True):
        yield _overheard
    jax.effects_barrier()


def unheard() -> Any:
    """A context for work whose reports are passed on afterwards. Its compiled programs serve a listener too."""
    return _listening(False)
