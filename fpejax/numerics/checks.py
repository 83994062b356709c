"""One mechanism for every complaint: checks are data, made inside a computation and read outside.

With concrete values a failed check raises or warns. Under `jit` or `vmap` it travels with the
result, so one bad member of a batch leaves the others alone and no host callback is needed.
"""

import enum
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.numerics.arrays import Array, Tree, concrete, frozen

MAX_BYTES_VARIABLE = "FPEJAX_MAX_BYTES"
_DEFAULT_MAX_BYTES = 2**32


class AccuracyWarning(UserWarning):
    """A result was returned, but it is doubtful. The message says what to change."""


class Status(enum.IntEnum):
    """The values of `Solution.status`. The results of INVALID and STEP_LIMIT runs are NaN."""

    OK = 0
    INVALID = 1
    STEP_LIMIT = 2
    NO_DENSITY = 3
    NEGATIVE = 4
    TRUNCATED = 5
    UNRESOLVED = 6


_FATAL = (Status.INVALID, Status.STEP_LIMIT)


class Check(eqx.Module):
    """A condition, with the message to give if it fails and the numbers that the message quotes."""

    holds: Array
    values: dict[str, Array]
    status: Status = eqx.field(static=True)
    template: str = eqx.field(static=True)

    def complaint(self) -> str | None:
        """The message, for the first member of a batch that is known to fail."""
        holds = concrete(self.holds)
        if holds is None or holds.all():
            return None
        member = np.unravel_index(np.argmin(holds), holds.shape)
        return self.template.format(**{name: _quote(value, member) for name, value in self.values.items()})


def _quote(value: Array, member: tuple[Any, ...]) -> str:
    known = concrete(value)
    if known is None:
        return "a traced value"
    known = known[member]
    return f"{known:.6g}" if known.ndim == 0 else np.array2string(known, threshold=8, separator=", ")


def require(holds: Array, template: str, **values: Array) -> Check:
    """A rule for the input: breaking it is an error."""
    return Check(holds, values, Status.INVALID, template)


def verify(status: Status, holds: Array, template: str, **values: Array) -> Check:
    """A test of the result: failing it gives `status`."""
    return Check(holds, values, status, template)


def passed(checks: Iterable[Check], among: Sequence[Status] = tuple(Status)) -> Array:
    """Whether all the checks of the given kinds hold."""
    return functools.reduce(jnp.logical_and, (c.holds for c in checks if c.status in among), jnp.array(True))


def status_of(checks: Sequence[Check]) -> Array:
    """The gravest status among the checks that fail."""
    status = jnp.array(0, jnp.int32)
    for check in sorted(checks, key=lambda check: -check.status):
        status = jnp.where(check.holds, status, int(check.status))
    return status


def complaints(checks: Sequence[Check]) -> list[str]:
    """What is known to be wrong. The first error hides the rest, which only follow from it."""
    for check in sorted(checks, key=lambda check: check.status):
        if check.status in _FATAL and (message := check.complaint()):
            return [message]
    return [message for check in checks if (message := check.complaint())]


def enforce(checks: Sequence[Check]) -> None:
    """Raise the first error that is known, or give one warning that lists every doubt."""
    if errors := complaints([check for check in checks if check.status in _FATAL]):
        raise ValueError(errors[0])
    if doubts := complaints(checks):
        warn(" ".join(doubts))


def warn(message: str) -> None:
    """Give an `AccuracyWarning` that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("fpejax", "equinox", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def void_unless(valid: Array, tree: Tree) -> Tree:
    """The tree, with NaN in every float if `valid` is false."""

    def void(leaf: Array) -> Array:
        return jnp.where(valid, leaf, jnp.nan) if jnp.result_type(leaf).kind == "f" else leaf

    return jax.tree.map(void, tree)


def guarded(run: Callable[..., tuple[Any, list[Check]]]) -> Callable[..., tuple[Any, list[Check]]]:
    """Compile `run(inputs, *rest) -> (result, checks)` and apply the rules for errors to it."""
    traced_once = jax.jit(run)

    @jax.jit
    def is_valid(*arguments: Any) -> Array:
        return passed(traced_once(*frozen(arguments))[1], [Status.INVALID])

    @jax.jit
    def voided(*arguments: Any) -> tuple[Any, list[Check]]:
        result, checks = traced_once(*arguments)
        return void_unless(passed(checks, _FATAL), result), frozen(checks)

    def call(inputs: Any, *rest: Any) -> tuple[Any, list[Check]]:
        if any(_unknown(leaf) for leaf in jax.tree.leaves((inputs, rest))):
            # An invalid member's NaNs would reach the gradient of any parameter that it shares.
            valid = is_valid(inputs, *rest)
            inputs = jax.tree.map(lambda x: jnp.where(valid, x, frozen(x)) if _traced(x) else x, inputs)
        result, checks = voided(inputs, *rest)
        enforce(checks)
        return result, checks

    return call


def _traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _unknown(leaf: Any) -> bool:
    return _traced(leaf) and leaf.to_concrete_value() is None


def limit_bytes(size: float, what: str, cure: str) -> None:
    """Refuse an allocation above the limit, which an environment variable can raise."""
    text = os.environ.get(MAX_BYTES_VARIABLE, _DEFAULT_MAX_BYTES)
    try:
        limit = float(text)
    except ValueError:
        raise ValueError(f"{MAX_BYTES_VARIABLE} must be a number of bytes; got {text!r}.") from None
    if size > limit:
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, above the limit of {limit / 1e9:.3g} GB. "
            f"{cure}, or raise the limit with the environment variable {MAX_BYTES_VARIABLE}."
        )
