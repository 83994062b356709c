"""The density from which a `Periodic` run starts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Pair, Scalar
from fpejax.densities.base import Density
from fpejax.methods.base import Method
from fpejax.methods.chain_method import ChainMethod
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.models.periodic import Averaged, Periodic, phases, repeats
from fpejax.numerics.checks import Check, Status, stop_at_errors
from fpejax.operators.refractory import Queue
from fpejax.problems.finding import finder_of
from fpejax.stepping.problem import Problem
from fpejax.stepping.timeline import Timeline, Times

_OUTPUTS = 16  # times in the period, at each of which the cycle is checked; a short run compiles for as many
_PIECES = 256  # between jumps, in which the model is compared with itself a period later
_STRIDE = 32  # it is compared at one in so many nodes of the averaged rest


def cycle_start(
    pose: Callable[..., tuple[Problem, list[Check]]],
    model: Model,
    cycle: Periodic,
    domain: Domain | None,
    first: Domain | None,
    ts: Times,
    method: Method | None,
) -> tuple[Density, Queue | None, list[Check]]:
    """The cycle at `ts[0]`, when the walls are those of `first`, and what then waits for a reset.

    It is sought from the averaged model's rest.
    """
    period_ts, span, averaged = _one_period(model, cycle.period, ts)
    guess, found = finder_of(method).rest(
        frozen(averaged), frozen(first), "So it has no Periodic cycle; pass another `initial`."
    )
    signals: Any = frozen((model, domain))
    times = Timeline(signals, frozen(span)).samples(pieces=_PIECES)
    periodic = repeats(*frozen((model, domain, _spread_points(guess), times, span, cycle.period)))
    # The guess need not be accurate, so only its errors count.
    checks = [*cycle.checks(), periodic, *(check for check in found if check.status == Status.INVALID)]
    problem, rules = pose(model, guess, domain, period_ts, method)
    checks += rules
    stop_at_errors(checks)
    chain_method = method if isinstance(method, ChainMethod) else FiniteVolume()
    run = chain_method.evolve(problem, cyclic=True)
    return *_last((run.density, run.waiting)), checks + run.checks


@stage
def _one_period(model: Model, period: Scalar, ts: Times) -> tuple[Times, Pair, Snapshot]:
    """The output times of one period, the span over which the model must repeat, and the averaged model."""
    span = jnp.stack([ts[0], jnp.maximum(ts[-1], ts[0] + 2 * period)])
    averaged = Averaged(inner=model, times=phases(ts[0], period), calculus=model.calculus)
    return ts[0] + period * np.linspace(0, 1, _OUTPUTS), span, Snapshot(averaged, ts[0])


@light_stage
def _spread_points(density: Density) -> Float[Array, " points"]:
    return density.nodes[1:-1:_STRIDE]


@light_stage
def _last(rows: tuple[Density, Queue | None]) -> tuple[Density, Queue | None]:
    return row(rows, -1)
