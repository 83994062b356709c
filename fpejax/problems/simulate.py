"""Random paths of a model."""

import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from fpejax._jax.host import xp
from fpejax._jax.refusal import without_derivative
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen, is_traced
from fpejax._jax.types import Flag, Flags, Index, Pair, Scalar, eps, precision
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.methods.base import limit_steps
from fpejax.models.base import Model, Wrapper
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import Jumps, Killed, terms_of
from fpejax.models.mean_field import MeanField
from fpejax.models.periodic import Periodic
from fpejax.numerics.arrays import constant
from fpejax.numerics.checks import Check, Status, guarded, limit_bytes, require, stop_at_errors, verify
from fpejax.numerics.inputs import count, random_key, real, setting
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import INWARD
from fpejax.operators.refractory import Queue
from fpejax.planning.interfaces import Kind, has_interfaces, has_step, steps_between
from fpejax.planning.placing import rounding_gap
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.problems.posing import (
    Initial,
    pose,
    read_domain,
    read_initial,
    read_model,
    read_times,
    searched,
    time_checks,
)
from fpejax.problems.refusal import refusing
from fpejax.stepping import paths, stretches
from fpejax.stepping.bias import Copies, Trials, bias_checks, step_checks, trial_count, visited
from fpejax.stepping.events import Fates
from fpejax.stepping.walk import Ensemble, Health, Walk, Walkers

_WORKING_FLOATS = 40  # about what a step holds for each path, beside two for each output time
_LEAST_TAPED = 200  # steps. The room for fewer is too small to matter
_MOST_ROUGH = 0.25  # the share of the paths for which a step may be far too long. On a washboard at most half are
_ACROSS_A_STEP = (
    "simulate has no derivative where the drift or the diffusion jumps in x: that of each path misses the change in "
    "when it crosses. Differentiate solve, or write the step as a steep tanh and use a short dt."
)

_IN_A_RATE = (
    "simulate has no derivative in the rate of Killed or Jumps or in the times, and none at all if that rate is a "
    "function of (x, t): that of each path misses the change in when its events come. Differentiate solve."
)

_Initial: TypeAlias = Density | Point | Periodic | Callable[[Array], Array] | None


def simulate(
    model: Model,
    ts: ArrayLike,
    key: PRNGKeyArray,
    n_paths: int,
    *,
    dt: float,
    initial: Density | Point | Periodic | Callable[[Array], Array] | None = None,
    domain: Domain | None = None,
    max_steps: int = 10**7,
) -> Float[Array, "paths times"]:
    """Paths of dX = A dt + √Q dW at the times `ts`, of shape (n_paths, T).

    Euler-Maruyama steps no longer than `dt` use the Itô drift and the total diffusion, which hold
    the model's calculus and noise correlation. Beside a wall or a singular end a step follows the
    local law. A path that meets an absorbing wall, even between two steps, stays on it, unless the
    domain has a `reset`. One that has been killed, or waits out a `refractory` time, is NaN.
    `initial` and `domain` are as in `solve`.

    Averages have a bias of order `dt`, which trial paths measure. There is a warning if that of the
    mean or of the spread is above 3/√n_paths of the spread, held between 0.03 and 0.1.

    A derivative is that of the paths, so it is refused if a wall absorbs, if the model has a step in x,
    or if it may change a rate of killing or of jumps.
    """
    model, ts = read_model(model), read_times(ts)
    most = min(count(max_steps, "max_steps", 1), stretches.MOST_STEPS)
    n_paths, dt = count(n_paths, "n_paths", 1), setting(dt, "dt")
    limit_steps("simulate", ts, dt, most)
    settings = _Settings(n_paths, dt, most, _steps_to_tape(ts, dt, most))
    size = settings.paths * (2 * ts.size + _WORKING_FLOATS) * precision().bits / 8
    limit_bytes(size, f"{settings.paths} paths at {ts.size} times", "Use fewer at once")
    domain = read_domain(model, domain)
    inputs = searched(model, read_initial(initial), domain, ts)
    if domain is not None and any(domain.exits):
        inputs, ts = jax.tree.map(lambda leaf: _absorbed(leaf) if is_traced(leaf) else leaf, (inputs, ts))
    return _simulate(inputs, ts, random_key(key), settings)[0]


@jax.custom_jvp
def _absorbed(value: Array) -> Array:
    """An input of paths that a wall may absorb."""
    return value


@_absorbed.defjvp
def _absorbed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ValueError(
        "simulate has no derivative where a wall absorbs: that of each path misses the change in which of them are "
        "absorbed. Differentiate solve or first_passage, or give simulate its inputs through jax.lax.stop_gradient."
    )


class _Settings(eqx.Module):
    paths: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    taped: int = eqx.field(static=True)  # the steps for which a reverse derivative keeps room


def _steps_to_tape(ts: Float[Array, " times"], dt: float, most: int) -> int:
    """A reverse derivative stores the paths 2√n times for n steps. A power of 16 lets runs share their programs."""
    known = concrete(ts)
    if known is None or not (steps := (known[-1] - known[0]) / dt) > 0:
        return most
    return min(most, 16 ** math.ceil(math.log(max(2 * steps, _LEAST_TAPED), 16)))


@guarded
def _simulate(
    inputs: tuple[Model, Initial, Domain | None], ts: Float[Array, " times"], key: PRNGKeyArray, settings: _Settings
) -> tuple[Float[Array, "paths times"], list[Check]]:
    problem, checks = pose(*inputs, ts)
    stop_at_errors(checks)
    singular = None
    if isinstance(problem.domain, Ring):
        ends, absorbing = (problem.domain.lo, problem.domain.hi), constant(np.zeros(2, bool))
        center = (ends[0] + ends[1]) / 2
    else:
        start = locate_start(problem)
        stop_at_errors(checks := checks + start.checks)
        ends, absorbing = (start.support.lo, start.support.hi), walls_met(problem.domain, start.support)
        singular, center = _singular_ends(start.support, start.width, absorbing), start.center
        if (known := concrete(singular.ends)) is not None and np.isinf(known).all():
            singular = None
        elif any(problem.domain.porous):
            stop_at_errors(checks := [*checks, _porous_rule(frozen(singular.ends), np.array(problem.domain.porous))])
    whole = problem.at_rest or isinstance(problem.domain, Ring)
    steps, (few, followed) = stretches.schedule(
        problem.timeline.bare(), real(settings.dt, "dt"), max_steps=settings.max_steps
    )
    stop_at_errors([few])
    walk = Walk(problem.timeline, problem.domain, ends, absorbing, singular)
    ensemble, walkers, trials, copies = _begin(
        walk, problem.initial, problem.waiting, key, size=settings.paths, whole=whole
    )
    most = settings.taped if is_traced((ensemble, walkers, steps)) else settings.max_steps
    rows, health = stretches.run(ensemble, walkers, steps, most, settings.paths, "Paths")
    stop_at_errors(checks := checks + _event_checks(health := frozen(health)))
    seen = stretches.run(*frozen((trials, copies, steps)), settings.max_steps, copies.pair.x.size, "Their bias")
    if is_traced(rows):
        stepped = has_step(problem.model, frozen(problem.timeline).samples(), center, problem.domain)
        rows += without_derivative(rows, stepped, _ACROSS_A_STEP)
    if inputs[0]._terms:
        rows = refusing(rows, (_behind_rates(inputs[0], rows), problem.timeline.knots), _IN_A_RATE)
    lost, smooth = _outcome(health)
    if has_interfaces(model := frozen(inputs[0]), Kind.ANY):
        found = steps_between(model, frozen(problem.timeline).samples(), visited(seen))
        checks += step_checks(found, seen, _longest(frozen(steps)), paths=settings.paths, calculus=model.calculus)
    dt = f"dt = {settings.dt:g}"
    return rows.T, [
        *time_checks(ts),
        *checks,
        few,
        followed,
        verify(
            Status.UNRESOLVED,
            lost == 0,
            f"{{lost}} of the paths blew up. Use a shorter step than {dt}, or a domain with walls.",
            lost=lost,
        ),
        verify(Status.UNRESOLVED, smooth | (lost > 0), f"{dt} is too long for this problem. Use a shorter one."),
        *bias_checks(seen, frozen(ts), (lost > 0) | ~smooth, paths=settings.paths, dt=settings.dt),
    ]


@light_stage
def _longest(steps: stretches.Schedule) -> Scalar:
    return xp.max(xp.diff(steps.timeline.knots) / xp.maximum(steps.counts, 1), initial=0.0)


@light_stage
def _outcome(health: Health) -> tuple[Index, Flag]:
    """How many paths blew up, and whether the steps are short enough for their bias to be measured at all.

    Only those that end at an output time count: the first ones from a sharp start may be rough and do no harm.
    """
    followed = True if health.followed is None else health.followed[-1]
    return health.lost[-1], (health.rough.max() <= _MOST_ROUGH) & followed


@light_stage
def _event_checks(health: Health) -> list[Check]:
    if health.possible is None:
        return []
    killing, jumps = health.possible[-1]
    return [
        require(killing, "simulate has no paths for a rate of Killed that is negative or NaN. Use solve or backward."),
        require(jumps, "The rate of Jumps must not be negative or NaN, as it is where some paths have come."),
    ]


@light_stage
def _porous_rule(singular_ends: Pair, porous: Flags) -> Check:
    wrong = porous & xp.isfinite(singular_ends)
    message = (
        "The model is singular at x = {x}, so speed·p means nothing at a Porous wall there or beyond. "
        'Move the wall inside the support, or make it "reflecting" or "absorbing".'
    )
    return require(~wrong.any(), message, x=singular_ends[xp.argmax(wrong)])


def _behind_rates(model: Model, rows: Array) -> list[PyTree]:
    """What the rates of events may depend on."""
    own = [model.rate, rows if model.reads_x else None] if isinstance(model, Killed | Jumps) else []
    return own + (_behind_rates(model.model, rows) if isinstance(model, Wrapper | MeanField) else [])


@light_stage
def _singular_ends(support: Support, width: Scalar, absorbing: Flags) -> paths.SingularEnds:
    ends, reach = xp.stack([support.lo, support.hi]), xp.stack([support.first, support.last])
    singular = xp.isfinite(ends) & (reach != ends)
    least = frozen(xp.where(singular, xp.maximum(xp.abs(reach - ends), rounding_gap(ends, width)), 0.0))
    return paths.SingularEnds(xp.where(singular, ends, -INWARD * np.inf), least, absorbing)


@stage
def _begin(
    walk: Walk, initial: Density | Point, waiting: Queue | None, key: PRNGKeyArray, *, size: int, whole: bool
) -> tuple[Ensemble, Walkers, Trials, Copies]:
    """The paths and the trial paths, each with its start. Those of the trials are the first of the paths."""
    start_key, path_key, trial_key = jax.random.split(key, 3)
    trials = trial_count(size)
    x = _first_points(initial, start_key, *walk.ends, size=max(size, trials), whole=whole)
    x = wrap(x, *walk.ends) if isinstance(walk.domain, Ring) else x

    def first(count: int) -> Walkers:
        if not terms_of(walk.timeline.model, walk.domain):
            return Walkers.at(x[:count], None)
        return Walkers.at(
            x[:count], Fates.drawn(jax.random.fold_in(start_key, 1), count, waiting, walk.domain.refractory)
        )

    return Ensemble(walk, path_key), first(size), Trials(walk, trial_key), Copies.at(first(trials))


def _first_points(
    initial: Density | Point, key: PRNGKeyArray, lo: Scalar, hi: Scalar, *, size: int, whole: bool
) -> paths.Points:
    """Draws from the start or, unless `whole`, from its part between the ends."""
    if isinstance(initial, Point):
        return jnp.full(size, initial.x0)
    levels = jax.random.uniform(key, (size,), minval=eps() / 2)
    if whole:
        return initial._quantile(levels)
    low, high, total = jax.vmap(initial._cdf)(jnp.nan_to_num(frozen(jnp.array([lo, hi, jnp.inf]))))
    return jnp.clip(initial._quantile(frozen((low + (high - low) * levels) / total)), lo, hi)
