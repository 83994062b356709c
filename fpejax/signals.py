"""Functions of time that know their own jumps, for any parameter of a model."""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from fpejax._jax.functions import Traced
from fpejax._jax.switches import announced
from fpejax._jax.timing import Timing
from fpejax._jax.types import Flag, Index, Scalar, Tree
from fpejax.numerics.arrays import constant, finite, safe_divide
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import Numbers, real, refuse_blurred
from fpejax.numerics.records import Record, all_finite, increasing

_FEW_JUMPS = 32  # are each compared with the time, which is quicker than a search
_COARSEST_PULSE = 0.01  # of its length, the step of float32. Its area may be off by as much


class _Watch(NamedTuple):
    """What goes on while a user's function is traced."""

    t: Array | None  # its time argument
    seen: list["Signal"]  # the signals that were called on that


_watch: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("signals", default=None)


class Signal(Record):
    """A function of time. Call it with a time or an array of times."""

    def __call__(self, t: Numbers) -> Array:
        if (watch := _watch.get()) and watch.t is not None and t is watch.t:
            watch.seen.append(self)
            return announced(self._value, watch.t)
        return self._value(jnp.asarray(real(t, "t")))

    def _value(self, t: Array) -> Array:
        raise NotImplementedError

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        """The times at which the value or its slope jumps."""
        return constant(np.zeros(0))

    @property
    def jump_count(self) -> int:
        return self.jumps.size

    @property
    def stepwise(self) -> bool:
        """Whether it is constant between jumps."""
        return False

    @property
    def timescale(self) -> Scalar:
        """A time within which it can change and change back, between two jumps."""
        return constant(np.inf)

    def extremes(self, times: Array | None) -> Array:
        """Values that include the least and the greatest, or failing that, the values at `times`."""
        raise NotImplementedError

    def held(self, passed: Index) -> "Parameter":
        """What stands for the signal once so many of its jumps have happened."""
        return self


Parameter: TypeAlias = Scalar | Signal  # as a model stores it
ParameterLike: TypeAlias = ArrayLike | Signal | Callable[[Array], ArrayLike]  # as a user gives it


class _Levels(Signal):
    """Constant between jumps; `extremes` lists the levels in order."""

    @property
    def stepwise(self) -> bool:
        return True

    def _value(self, t: Array) -> Array:
        if self.jump_count > _FEW_JUMPS:
            return self.held(jnp.searchsorted(self.jumps, t, "right"))
        return self.held(jnp.sum(t[..., None] >= self.jumps, axis=-1))

    def held(self, passed: Int[Array, "..."]) -> Array:
        return jnp.asarray(self.extremes(None))[passed]


def _stack(*values: Array) -> Array:
    return real(list(values), "values")


class Pulse(_Levels):
    """base + height for start ≤ t < stop, and base at other times. `stop` may be infinite."""

    height: Scalar
    start: Scalar
    stop: Scalar
    base: Scalar

    def __init__(self, height: ArrayLike, start: ArrayLike, stop: ArrayLike, base: ArrayLike = 0.0) -> None:
        self.height, self.base = real(height, "height", 0), real(base, "base", 0)
        self.start, self.stop = real(start, "start", 0), real(stop, "stop", 0)
        refuse_blurred([start, stop], "The start and the stop of a Pulse", _COARSEST_PULSE)

    def checks(self) -> list[Check]:
        message = "A Pulse needs start <= stop; got start = {start} and stop = {stop}."
        order = require(self.start <= self.stop, message, start=self.start, stop=self.stop)
        return [*all_finite(height=self.height, base=self.base), order]

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return _stack(self.start, self.stop)

    def extremes(self, times: Array | None) -> Array:
        return _stack(self.base, self.base + self.height, self.base)


class _Table(Signal):
    times: Float[Array, " times"]
    values: Float[Array, " values"]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = real(times, "times", 1), real(values, "values", 1)
        refuse_blurred(times, f"The times of {type(self).__name__}")

    def checks(self) -> list[Check]:
        return [*all_finite(times=self.times, values=self.values), increasing("times", self.times)]

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self.times

    def extremes(self, times: Array | None) -> Array:
        return self.values


class Steps(_Table, _Levels):
    """values[0] before times[0], then values[i + 1] from times[i] on."""

    def __check_init__(self) -> None:
        if self.values.size != self.times.size + 1:
            raise ValueError(
                f"Steps needs one more value than times; got {self.times.size} times and {self.values.size} values."
            )


class Sampled(_Table):
    """Linear between the samples, and constant before the first and after the last."""

    def __check_init__(self) -> None:
        if self.values.size != self.times.size or not self.times.size:
            raise ValueError(
                f"Sampled needs one value for each time; got {self.times.size} times and {self.values.size} values."
            )

    def _value(self, t: Array) -> Array:
        return jnp.interp(t, self.times, self.values)

    def held(self, passed: Index) -> "_Line":
        ends = jnp.clip(passed + np.array([-1, 0]), 0, self.times.size - 1)
        (start, stop), (first, last) = jnp.asarray(self.times)[ends], jnp.asarray(self.values)[ends]
        return _Line(start, first, safe_divide(last - first, stop - start))


class _Line(Signal):
    start: Scalar
    first: Scalar  # the value then
    slope: Scalar

    def _value(self, t: Array) -> Array:
        return self.first + self.slope * (t - self.start)


class Sine(Signal):
    """base + amplitude·sin(2πt/period + phase)."""

    amplitude: Scalar
    period: Scalar
    phase: Scalar
    base: Scalar

    def __init__(self, amplitude: ArrayLike, period: ArrayLike, phase: ArrayLike = 0.0, base: ArrayLike = 0.0) -> None:
        self.amplitude, self.period = real(amplitude, "amplitude", 0), real(period, "period", 0)
        self.phase, self.base = real(phase, "phase", 0), real(base, "base", 0)

    def checks(self) -> list[Check]:
        return [
            *all_finite(amplitude=self.amplitude, period=self.period, phase=self.phase, base=self.base),
            require(self.period > 0, "period must be positive; got {period}.", period=self.period),
        ]

    def _value(self, t: Array) -> Array:
        return self.base + self.amplitude * jnp.sin(2 * np.pi * t / self.period + self.phase)

    @property
    def timescale(self) -> Scalar:
        return self.period

    def extremes(self, times: Array | None) -> Array:
        return _stack(self.base - self.amplitude, self.base + self.amplitude)


class Found(NamedTuple):
    """The times at which a function switches during one run. Infinities fill the room that is left."""

    times: Float[Array, " room"]
    complete: Flag


class Formula(Signal):
    """A user's function of x, of t or of (x, t).

    Signals that it calls on t itself lend it their jumps. Its other switches are `found` for each run.
    """

    function: Traced
    arguments: tuple[str, ...] = eqx.field(static=True)
    timing: Timing = eqx.field(static=True)
    found: Found | None

    def __init__(self, function: Callable[..., ArrayLike], name: str, arguments: tuple[str, ...] = ("t",)) -> None:
        timed, self.arguments = "t" in arguments, arguments
        self.function, self.found = Traced(function, name, arguments, functools.partial(_with_jumps, timed)), None
        self.timing = Timing.of(self.function) if timed else Timing(True, 0, ())

    def __call__(self, *values: Numbers) -> Array:
        return self.function(*map(jnp.asarray, values))

    def __repr__(self) -> str:
        return repr(self.function.program)

    def _recorded(self) -> list[Array]:
        return self.function.outputs(*[constant(0.0)] * len(self.arguments))

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self._recorded()[1] if self.found is None else jnp.append(self._recorded()[1], self.found.times)

    @property
    def jump_count(self) -> int:
        return math.prod(second_shape(self.function)) + (0 if self.found is None else self.found.times.size)

    @property
    def stepwise(self) -> bool:
        return self.timing.level and (not self.timing.room or self.found is not None)

    @property
    def timescale(self) -> Scalar:
        return self._recorded()[2]

    def extremes(self, times: Array | None) -> Array:
        return constant(np.zeros(0)) if times is None else self(times)


def second_shape(function: Traced) -> tuple[int, ...]:
    """The shape of its second output, read with no evaluation."""
    kind = function.program.jaxpr.outvars[1].aval
    assert isinstance(kind, jax.core.ShapedArray)
    return kind.shape


def _with_jumps(timed: bool, call: Callable[..., ArrayLike], *values: Array) -> tuple[ArrayLike, Array, Scalar]:
    seen: list[Signal] = []
    token = _watch.set(_Watch(values[-1] if timed else None, seen))
    try:
        value = call(*values)
    finally:
        _watch.reset(token)
    return value, *schedule(list({id(signal): signal for signal in seen}.values()))


def schedule(signals: list[Signal]) -> tuple[Float[Array, " jumps"], Scalar]:
    """The jumps of all the signals, in their order, and their shortest timescale."""
    jumps = jnp.concatenate([jnp.zeros(0), *(signal.jumps for signal in signals)])
    never = jnp.array(np.inf, jumps.dtype)  # a weak type would have every later stage compile again
    return jumps, functools.reduce(jnp.minimum, (signal.timescale for signal in signals), never)


class _Held(Signal):
    """A signal, or a function whose last argument is the time, at one time for ever."""

    signal: Signal
    t: Scalar

    def __call__(self, *values: Array) -> Array:  # type: ignore[override]
        return self.signal(*values[:-1], self.t + jnp.zeros_like(values[-1]))  # type: ignore[call-arg]

    @property
    def stepwise(self) -> bool:
        return True


def held_at(tree: Tree, t: Scalar) -> Tree:
    """The models and domains of a tree, with whatever depends on the time as it is at t."""

    def held(part: object) -> object:
        timeless = not isinstance(part, Signal) or (isinstance(part, Formula) and "t" not in part.arguments)
        return part if timeless else _Held(part, t)  # type: ignore[arg-type]

    return jax.tree.map(held, tree, is_leaf=lambda part: isinstance(part, Signal))


def parameter(value: ParameterLike, name: str) -> Parameter:
    """A number, a signal or a function of t, in the form that models store."""
    if isinstance(value, Signal):
        return value
    return Formula(value, name) if callable(value) else real(value, name, 0)


def parameter_checks(value: Parameter, name: str, times: Array | None, signed: bool = True) -> list[Check]:
    """The rules for a stored parameter. A function of t is tried at `times`, and one of x must be tried elsewhere."""
    if isinstance(value, Formula) and value.arguments != ("t",):
        return []
    checks, values = (value.checks(), value.extremes(times)) if isinstance(value, Signal) else ([], value)
    checks.append(require(finite(values), f"{name} must be finite; got {{got}}.", got=values))
    if not signed:
        checks.append(require(~(values < 0).any(), f"{name} must not be negative; got {{got}}.", got=values))
    return checks


def value_at(parameter: Parameter | float, t: Array) -> Array:
    """The value of a stored parameter at time t."""
    return parameter(t) if isinstance(parameter, Signal) else jnp.asarray(parameter)
