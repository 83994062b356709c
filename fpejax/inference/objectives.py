"""A log-likelihood as a search calls it: for its value and gradient many times, and once for its doubts."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.listening import unheard
from fpejax._jax.staging import stage
from fpejax.inference.doubts import collect, complain
from fpejax.numerics.checks import Report

_PATIENCE = 3  # calls in a row that compile. The first always does, and the second may meet a new grid

Params = dict[str, Any]
Scored = tuple[Array, tuple[Report, ...]]  # a value, and the checks behind it


class Objective:
    """Any function f(params).

    It is called with known numbers, so all its likelihoods share their programs, and compile no
    grid that they do not need. But one that is seen to compile at every call is compiled whole.
    """

    def __init__(self, f: Callable[[Params], Any]) -> None:
        self.f, self._differentiate, self._compiling = f, jax.value_and_grad(self), 0

    def __call__(self, params: Params) -> Any:
        value = self.f(params)
        if not isinstance(value, Array | np.ndarray | float) or np.size(value) != 1:
            got = f"an array of shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
            raise ValueError(f"f must return one number, such as log_likelihood(...).total; got {got}.")
        return jnp.reshape(value, ()) if np.ndim(value) else value

    def with_gradient(self, params: Params) -> tuple[Array, Params]:
        with _lowerings() as lowered:
            result = self._differentiate(params)
        self._compiling = self._compiling + 1 if lowered else 0
        if self._compiling == _PATIENCE:
            with contextlib.suppress(jax.errors.JAXTypeError):  # f needs known numbers
                self._differentiate = jax.jit(self._differentiate).lower(params).compile()
        return result

    def with_doubts(self, params: Params) -> tuple[Array, list[str]]:
        """Whatever f refuses is raised."""
        # The forward pass of a gradient is the program that has been compiled.
        return collect(lambda: jax.vjp(self, params)[0])


class WholeObjective(Objective):
    """`score(params, *rest) -> (value, reports)`, where `rest` is a pytree.

    The value and the gradient are one program, which later searches share. A call then costs far
    less than one of `jax.grad`, which hands each stored intermediate through Python.
    """

    def __init__(self, score: Callable[..., Scored], *rest: Any) -> None:
        super().__init__(lambda params: score(params, *rest)[0])
        self._run = lambda params: _scored(params, rest, score=score)

    def with_gradient(self, params: Params) -> tuple[Array, Params]:
        (value, _), slopes = self._run(params)
        return value, slopes

    def with_doubts(self, params: Params) -> tuple[Array, list[str]]:
        (value, reports), _ = self._run(params)
        return value, collect(lambda: complain(*reports))[1]


@stage
def _scored(params: Params, rest: tuple[Any, ...], *, score: Callable[..., Any]) -> Any:
    with unheard():
        return jax.value_and_grad(score, has_aux=True)(params, *rest)


@contextlib.contextmanager
def _lowerings() -> Iterator[list[str]]:
    """A list that gains an entry whenever JAX prepares a program for the compiler."""
    events: list[str] = []

    def note(event: str, duration_secs: float, **kwargs: Any) -> None:
        if "mlir" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
