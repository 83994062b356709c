"""A log-likelihood as a search calls it: for its value and gradient many times, and once for its doubts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.functions import traceable
from fpejax._jax.listening import unheard
from fpejax._jax.staging import stage
from fpejax._jax.types import Scalar
from fpejax.inference.doubts import Doubts, collect, complain
from fpejax.inference.parameters import Leaves
from fpejax.numerics.checks import Report

Scored = tuple[Scalar, tuple[Report, ...]]  # a value, and the checks behind it


class Objective:
    """Any function of the leaves of the parameters. Errors call it by `name`.

    It is called with known numbers, so all its likelihoods share their programs, and compile no
    grid that they do not need.
    """

    def __init__(self, f: Callable[[Leaves], Any], name: str = "f") -> None:
        self.f, self.name = f, name

    def __call__(self, params: Leaves) -> Any:
        with traceable(f"{self.name}(params)"):
            value = self.f(params)
        if not isinstance(value, Array | np.ndarray | float) or np.size(value) != 1:
            got = f"an array of shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
            raise ValueError(f"{self.name} must return one number, the logarithm of a probability; got {got}.")
        return jnp.reshape(value, ()) if np.ndim(value) else value

    def with_gradient(self, params: Leaves) -> tuple[Scalar, Leaves]:
        return jax.value_and_grad(self)(params)

    def with_doubts(self, params: Leaves) -> tuple[Scalar, Doubts]:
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

    def with_gradient(self, params: Leaves) -> tuple[Scalar, Leaves]:
        (value, _), slopes = self._run(params)
        return value, slopes

    def with_doubts(self, params: Leaves) -> tuple[Scalar, Doubts]:
        (value, reports), _ = self._run(params)
        return value, collect(lambda: complain(*reports))[1]


class Sum(Objective):
    """Several objectives together, each of which keeps its own programs."""

    def __init__(self, *parts: Objective) -> None:
        super().__init__(lambda params: sum(part(params) for part in parts))
        self.parts = parts

    def with_gradient(self, params: Leaves) -> tuple[Scalar, Leaves]:
        results = jax.device_get([part.with_gradient(params) for part in self.parts])
        return jax.tree.map(lambda *terms: sum(terms), *results)

    def with_doubts(self, params: Leaves) -> tuple[Scalar, Doubts]:
        values, doubts = zip(*(part.with_doubts(params) for part in self.parts), strict=True)
        return sum(values[1:], values[0]), {message: status for some in doubts for message, status in some.items()}


@stage
def _scored(params: Leaves, rest: tuple[Any, ...], *, score: Callable[..., Any]) -> Any:
    with unheard():
        return jax.value_and_grad(score, has_aux=True)(params, *rest)
