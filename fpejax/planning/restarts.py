"""The grid for paths that start from many places, and at every time of a run.

It is that of one process, which now and then jumps back to one of those places.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, by_precision
from fpejax.densities.tails import Atoms
from fpejax.models.base import Leap, Model, Wrapper
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.planning.laying import Draft, draft
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline, Times

_RESTARTS = 2.0  # in a run, so that about as many paths are old as are new
_LEFT_OUT = 1e-40, 1e-15  # in float64 and float32. It is less than for a density, since a function may grow


class _Places(NamedTuple):
    """As much of a density as the law of a jump needs: equal chances on some sorted points."""

    x: Float[Array, " places"]

    def _atoms(self) -> Atoms:
        return Atoms(self.x, jnp.ones_like(self.x), self.x, jnp.zeros_like(self.x))

    def _pdf(self, x: Array) -> Array:
        return jnp.ones_like(x)


class _Restarted(Wrapper):
    model: Model
    rate: Scalar
    places: Any
    calculus: str = eqx.field(static=True)

    def checks(self, times: Array | None = None) -> list[Any]:
        return []

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        return (*self.model._leaps(x, t), Leap(jnp.broadcast_to(self.rate, x.shape), self.places, relative=False))


def restarted_draft(problem: Problem, places: Float[Array, " places"], cells: int) -> Draft:
    """A mesh for the paths from sorted `places`, of which the problem's own start is one."""
    ts, rate = _outline(frozen(problem.ts))

    def restarted(model: Model) -> Model:
        if isinstance(model, Walled):
            return eqx.tree_at(lambda walled: walled.inner, model, restarted(model.inner))
        return _Restarted(model=model, rate=rate, places=_Places(frozen(places)), calculus=model.calculus)

    timeline = Timeline(restarted(problem.model), ts)
    return draft(Problem(timeline, problem.initial, problem.domain, False), cells, by_precision(*_LEFT_OUT))


@light_stage
def _outline(ts: Times) -> tuple[Times, Scalar]:
    """Times whose first wait is that of the youngest paths, and the rate of restarts."""
    span = ts[-1] - ts[0]
    wait = xp.minimum(ts[-1] - ts[max(ts.size - 2, 0)], span / 2)
    return xp.stack([ts[0], ts[0] + wait, ts[-1]]), safe_divide(_RESTARTS, span)
