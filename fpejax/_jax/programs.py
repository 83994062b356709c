"""A digest of a traced computation, to tell whether two computations are the same."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def digest(jaxpr: Any, text: str | None = None) -> str:
    """A hash of a jaxpr's operations and of every concrete constant in it, at any depth. `text` is its printed form."""
    total = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text or str(jaxpr)).encode())
    for constant in _constants(jaxpr):
        if isinstance(constant, jax.core.Tracer):
            continue
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        total.update(np.asarray(constant).tobytes())
    return total.hexdigest()


def _constants(part: Any) -> Iterator[Any]:
    """The printed form of a jaxpr leaves out arrays, so they are collected here."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        for equation in part.eqns:
            yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
            yield from _constants(list(equation.params.values()))
