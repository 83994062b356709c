"""Which arguments a function needs, told from its program and with no value."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import partial_eval


def needs_first(f: Callable[..., Any], *arguments: Any) -> bool:
    """Whether any result of f may depend on its first argument."""
    jaxpr = jax.make_jaxpr(f)(*arguments).jaxpr
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]
