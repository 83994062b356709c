"""The base of the pytree classes that users build: validated when made, printed as typed."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import concrete, shown
from fpejax.numerics.arrays import constant, finite
from fpejax.numerics.checks import Check, enforce, require

_MOST_SHOWN = 6  # entries of an array; a longer one would not fit a line


class Record(eqx.Module):
    """An immutable pytree whose `checks` raise on construction if its values are concrete."""

    def checks(self) -> list[Check]:
        """The rules that the values must obey."""
        return []

    def __check_init__(self) -> None:
        enforce(self.checks())

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Equinox makes a pytree of a method at each call. That is slow, and no private one needs it."""
            return object.__getattribute__(self, name) if name[0] == "_" else super().__getattribute__(name)

    def __repr__(self) -> str:
        shown = [field.name for field in dataclasses.fields(self) if field.repr]
        return f"{type(self).__name__}({', '.join(f'{n}={describe(getattr(self, n))}' for n in shown)})"


def describe(value: object) -> str:
    """A short text for a field: numbers by value, long arrays by their ends."""
    known = concrete(value) if eqx.is_array(value) else None
    if known is None:
        return shown(value)
    return np.array2string(
        known + 0, threshold=_MOST_SHOWN, edgeitems=2, separator=", ", formatter={"all": "{:.6g}".format}
    )


def all_finite(**values: Array) -> list[Check]:
    """One rule for each named value: no NaN and no infinity."""
    return [
        require(finite(value), f"{name} must be finite; got {{value}}.", value=value) for name, value in values.items()
    ]


def increasing(name: str, times: Float[Array, " times"]) -> Check:
    """The rule that a list of times rises strictly."""
    if times.size < 2:
        return require(constant(np.True_), "")
    rises = times[1:] > times[:-1]
    first = rises.argmin()
    return require(
        rises.all(),
        f"{name} must be increasing, but {name}[{{index}}] = {{later}} follows {{earlier}}. "
        "Sort it and remove repeated entries.",
        index=first + 1,
        later=times[first + 1],
        earlier=times[first],
    )
