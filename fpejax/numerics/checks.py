"""One mechanism for every complaint: checks are data, made inside a computation and read outside.

With concrete values a failed check raises or warns. Under `jit` or `vmap` it travels with the
result, so one bad member of a batch leaves the others alone and no host callback is needed.
"""

import dataclasses
import enum
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.listening import mark, pass_on, unheard
from fpejax._jax.staging import chosen_device, on_device, stage
from fpejax._jax.tracing import concrete, frozen, frozen_unless, is_known, is_traced
from fpejax._jax.types import Flag, Index, Tree, precision

MAX_BYTES_VARIABLE = "FPEJAX_MAX_BYTES"
_DEFAULT_MAX_BYTES = 2**32


class Status(enum.IntEnum):
    """The values of a result's `status`. The results of INVALID and UNFINISHED runs are NaN."""

    OK = 0
    INVALID = 1
    UNFINISHED = 2
    NO_DENSITY = 3
    NEGATIVE = 4
    TRUNCATED = 5
    UNRESOLVED = 6


class AccuracyWarning(UserWarning):
    """A result was returned, but it is doubtful. The message says what to change."""

    _status = Status.UNRESOLVED  # for a search, which hears of doubts only by their warnings


_FATAL = (Status.INVALID, Status.UNFINISHED)
# A check's status and template, and for each of its values the name and whether it is an array.
_Form = tuple[Status, str, tuple[tuple[str, bool], ...]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Check:
    """A condition, with the message to give if it fails and the numbers that the message quotes."""

    status: Status = dataclasses.field(metadata={"static": True})
    holds: Flag
    template: str = dataclasses.field(metadata={"static": True})
    values: Mapping[str, ArrayLike]

    def complaint(self) -> str | None:
        """The message, if the condition is known to fail."""
        holds = concrete(self.holds)
        if holds is None or holds:
            return None
        return self.template.format(**{name: _quote(value) for name, value in self.values.items()})


def _quote(value: ArrayLike) -> str:
    known = concrete(value)
    if known is None:
        return "a traced value"
    return f"{known:.6g}" if known.ndim == 0 else np.array2string(known, threshold=8, separator=", ")


def require(holds: Array, template: str, **values: ArrayLike) -> Check:
    """A rule for the input: breaking it is an error."""
    return Check(Status.INVALID, holds, template, values)


def verify(status: Status, holds: Array, template: str, **values: ArrayLike) -> Check:
    """A test of the result: failing it gives `status`."""
    return Check(status, holds, template, values)


def passed(checks: Iterable[Check], among: Sequence[Status]) -> Flag:
    """Whether all the checks of the given kinds hold."""
    return functools.reduce(jnp.logical_and, (c.holds for c in checks if c.status in among), jnp.array(True))


class Report(eqx.Module):
    """Checks as a pytree of two arrays, which is cheap to return from a compiled function."""

    holds: Bool[Array, "*batch checks"]
    numbers: Float[Array, "*batch quoted"]
    forms: tuple[_Form, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check]) -> None:
        checks = frozen(list(checks))
        xp: Any = jnp if is_traced(checks) else np  # NumPy compiles nothing
        checks = jax.tree.map(xp.asarray, checks)
        # An array is quoted by its range. A check that holds quotes nothing, so it holds no NaN.
        quoted = [
            xp.where(check.holds, 0.0, end)
            for check in checks
            for value in check.values.values()
            for end in ((xp.min(value, initial=np.inf), xp.max(value, initial=-np.inf)) if np.ndim(value) else [value])
        ]
        arrays = xp.stack([check.holds for check in checks]), xp.asarray(quoted, precision().dtype)
        self.holds, self.numbers = arrays if xp is jnp else jax.device_put(arrays)
        self.forms = tuple(
            (check.status, check.template, tuple((name, np.ndim(value) > 0) for name, value in check.values.items()))
            for check in checks
        )

    @classmethod
    def joined(cls, reports: Sequence["Report"]) -> "Report":
        """All the checks; of a batch, those of the first member that fails. Known values compile nothing."""
        xp: Any = np if is_known(reports) else jnp
        holds, numbers = [], []
        for report in jax.tree.map(concrete, reports) if xp is np else reports:
            member = xp.unravel_index(report.ok().argmin(), report.holds.shape[:-1]) if report.holds.ndim > 1 else ()
            holds.append(report.holds[member])
            numbers.append(report.numbers[member])
        forms = tuple(form for report in reports for form in report.forms)
        return cls._of(*on_device((xp.concatenate(holds), xp.concatenate(numbers))), forms)

    @classmethod
    def of_flags(cls, status: Status, holds: ArrayLike, message: str) -> "Report":
        """The report of one check that quotes nothing, for a single result or for a batch."""
        flags = (jnp if is_traced(holds) else np).asarray(holds, bool)[..., None]
        numbers = np.zeros((*flags.shape[:-1], 0), precision().dtype)
        return cls._of(flags, numbers, ((status, message, ()),))

    @classmethod
    def _of(cls, holds: ArrayLike, numbers: ArrayLike, forms: tuple[_Form, ...]) -> "Report":
        report = object.__new__(cls)
        vars(report).update(holds=holds, numbers=numbers, forms=forms)
        return report

    def ok(self) -> Flag:
        return self._read(lambda _, holds: holds.all(axis=-1))

    def status(self) -> Index:
        """The gravest status among the checks that fail."""
        kinds = np.array([form[0] for form in self.forms], np.int32)
        return self._read(lambda xp, holds: xp.where(holds, len(Status), kinds).min(axis=-1) % len(Status))

    def _read(self, f: Callable[[Any, Any], Array]) -> Array:
        """f(xp, holds), in NumPy for one known result, which then compiles nothing."""
        if isinstance(self.holds, np.ndarray):
            return f(np, self.holds)
        if is_traced(self.holds) or self.holds.ndim > 1:
            return f(jnp, self.holds)
        return jax.device_put(f(np, np.asarray(self.holds)))

    def failures(self) -> list[Check] | None:
        """The failed checks of the first member of a batch that has any; None while they are traced."""
        holds = concrete(self.holds)
        if holds is None or holds.all():
            return None if holds is None else []
        member = np.unravel_index(np.argmin(holds.all(axis=-1)), holds.shape[:-1])
        numbers = iter(np.asarray(concrete(self.numbers))[member])
        checks = []
        for held, (status, template, fields) in zip(holds[member], self.forms, strict=True):
            values = {name: np.unique([next(numbers) for _ in range(1 + ranged)]).squeeze() for name, ranged in fields}
            checks.append(Check(status, held, template, values))
        return [check for check in checks if not check.holds]

    def message(self) -> str:
        failures = self.failures()
        if failures is None:
            return "not known until the traced computation has run"
        return " ".join(_complaints(failures)[1]) or "ok"


class Checked(eqx.Module):
    """A result that carries its checks."""

    if TYPE_CHECKING:  # which would take an abstract variable for the first field

        @property
        def _report(self) -> Report: ...

    else:
        _report: eqx.AbstractVar[Report]

    @property
    def ok(self) -> Flag:
        """Whether the input was valid, and the result passed every check."""
        return self._report.ok()

    @property
    def status(self) -> Index:
        """0 if `ok`, or else the gravest `Status` met."""
        return self._report.status()

    @property
    def message(self) -> str:
        """What is wrong and what to change, or "ok". It is text, so read it outside `jit` and `vmap`."""
        return self._report.message()


def _complaints(checks: Sequence[Check]) -> tuple[bool, list[str]]:
    """Whether there is an error, and the messages, the gravest first. An error hides the rest, which follow from it."""
    known = [(check.status, message) for check in checks if (message := check.complaint())]
    known.sort(key=lambda pair: pair[0])
    messages = [message for _, message in known]
    return (True, messages[:1]) if known and known[0][0] in _FATAL else (False, messages)


def enforce(checks: Sequence[Check]) -> None:
    """Raise the first error that is known, or give one warning that lists every doubt."""
    for check in filter(is_traced, checks):
        mark(check.holds)
    fatal, messages = _complaints(checks)
    if fatal:
        raise ValueError(messages[0])
    if messages:
        warn(" ".join(messages), min(check.status for check in checks if check.complaint()))


def warn(message: str, status: Status = Status.UNRESOLVED) -> None:
    """Give an `AccuracyWarning` that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("fpejax", "equinox", "jax"):
        frame, level = frame.f_back, level + 1
    warning = AccuracyWarning(message)
    warning._status = status
    warnings.warn(warning, stacklevel=level)


def void_unless(valid: Flag, tree: Tree) -> Tree:
    """The tree, with NaN in every float if `valid` is false."""

    def void(leaf: Array) -> Array:
        return jnp.where(valid, leaf, jnp.nan) if jnp.result_type(leaf).kind == "f" else leaf

    return jax.tree.map(void, tree)


def guarded(run: Callable[..., tuple[Any, list[Check]]]) -> Callable[..., tuple[Any, Report]]:
    """Apply the rules for errors to `run(inputs, *rest) -> (result, checks)`, which is made of stages."""

    def conclude(*arguments: Any) -> tuple[Any, Report, Any]:
        result, checks = run(*arguments)
        if not is_traced(checks := frozen(checks)):
            return result, Report(checks), True  # a fatal check is about to be raised
        return void_unless(passed(checks, _FATAL), result), Report(checks), passed(checks, [Status.INVALID])

    whole = stage(conclude)
    is_valid = stage(lambda *arguments: whole(*arguments)[2])

    def call(inputs: Any, *rest: Any) -> tuple[Any, Report]:
        with unheard():
            if not is_known((inputs, rest)):
                # An invalid member's NaNs would reach the gradient of any parameter that it shares.
                valid = is_valid(*frozen((inputs, *rest)))
                result, report, _ = whole(frozen_unless(valid, inputs), *rest)
            elif device := chosen_device((inputs, rest)):
                with jax.default_device(device):
                    result, report, _ = jax.device_put(conclude(inputs, *rest), device)
            else:
                result, report, _ = conclude(inputs, *rest)
        pass_on(report)
        enforce(report.failures() or [])
        return on_device(result), report

    return call


def stop_at_errors(checks: Sequence[Check]) -> None:
    """Raise an error that is already known, before later stages work on bad input."""
    enforce([check for check in checks if check.status in _FATAL])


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
