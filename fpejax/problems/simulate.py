"""Random paths of a model."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, UInt

from fpejax._jax.host import xp
from fpejax._jax.loops import when
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen
from fpejax._jax.types import Flags, Index, Pair, Scalar, eps, precision
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.methods.base import limit_steps
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.models.mean_field import among, population_of
from fpejax.models.periodic import Periodic
from fpejax.models.walled import Walled
from fpejax.numerics.checks import Check, Status, guarded, limit_bytes, stop_at_errors, verify
from fpejax.numerics.inputs import count, random_key, setting
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import INWARD
from fpejax.numerics.panels import clamp
from fpejax.planning.placing import rounding_gap
from fpejax.planning.start import locate_start
from fpejax.planning.support import walls_met
from fpejax.problems.posing import Initial, pose, read_domain, read_initial, read_model, read_times, time_checks
from fpejax.stepping import paths
from fpejax.stepping.march import Pace, march
from fpejax.stepping.timeline import Timeline

_WORKING_FLOATS = 40  # about what a step holds for each path, beside two for each output time
_MOST_OVERSHOT = 0.5  # the share of the paths that one step may carry past a zero of the drift, before a warning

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
    the model's calculus and noise correlation. Averages have an error of order `dt`, and a `dt`
    above the drift's relaxation time gives a warning. Beside a singular end a step follows the
    local square-root law. A path that meets an absorbing wall, even between two steps, stays on
    it, unless the domain has a `reset`. `initial` and `domain` are as in `solve`. A gradient is that
    of the paths, and misses any change in which of them are absorbed.
    """
    model, ts = read_model(model), read_times(ts)
    settings = _Settings(count(n_paths, "n_paths", 1), setting(dt, "dt"), count(max_steps, "max_steps", 1))
    limit_steps("simulate", ts, settings.dt, settings.max_steps)
    size = settings.paths * (2 * ts.size + _WORKING_FLOATS) * precision().bits / 8
    limit_bytes(size, f"{settings.paths} paths at {ts.size} times", "Use fewer at once")
    return _simulate((model, read_initial(initial), read_domain(model, domain)), ts, random_key(key), settings)[0]


class _Settings(eqx.Module):
    paths: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class _State(NamedTuple):
    x: paths.Points
    gone: paths.Meetings  # which wall has absorbed each path, if any
    number: UInt[Array, ""]  # of the step, from which its random key is made


@guarded
def _simulate(
    inputs: tuple[Model, Initial, Domain | None], ts: Float[Array, " times"], key: PRNGKeyArray, settings: _Settings
) -> tuple[Float[Array, "paths times"], list[Check]]:
    problem, checks = pose(*inputs, ts)
    stop_at_errors(checks)
    singular, ends = None, (problem.domain.lo, problem.domain.hi)
    absorbing: Flags | np.ndarray = np.zeros(2, bool)
    if not isinstance(problem.domain, Ring):
        start = locate_start(problem)
        stop_at_errors(checks := checks + start.checks)
        ends, absorbing = (start.support.lo, start.support.hi), walls_met(problem.domain, start.support)
        singular = _singular_ends(start.support, start.width, absorbing)
        if (known := concrete(singular.ends)) is not None and np.isinf(known).all():
            singular = None
    whole = problem.at_rest or isinstance(problem.domain, Ring)
    x0 = _first_points(problem.initial, key, *ends, size=settings.paths, whole=whole)
    rows, more = _paths(problem.timeline, problem.domain, x0, ends, absorbing, singular, key, settings)
    return rows, [*time_checks(ts), *checks, *more]


@light_stage
def _singular_ends(support: Support, width: Scalar, absorbing: Flags) -> paths.SingularEnds:
    ends, reach = xp.stack([support.lo, support.hi]), xp.stack([support.first, support.last])
    singular = xp.isfinite(ends) & (reach != ends)
    least = frozen(xp.where(singular, xp.maximum(xp.abs(reach - ends), rounding_gap(ends, width)), 0.0))
    return paths.SingularEnds(xp.where(singular, ends, -INWARD * np.inf), least, absorbing)


@stage
def _paths(
    timeline: Timeline,
    domain: Domain,
    x0: paths.Points,
    walls: tuple[Scalar, Scalar],
    absorbing: Flags,
    singular: paths.SingularEnds | None,
    key: PRNGKeyArray,
    settings: _Settings,
) -> tuple[Float[Array, "paths times"], list[Check]]:
    ring, ends = isinstance(domain, Ring), jnp.stack(walls)
    path_key = jax.random.split(key)[1]
    ordinary = absorbing if singular is None else absorbing & jnp.isinf(singular.ends)

    def seen(piece: Index, t: Scalar) -> tuple[Snapshot, Pair]:
        """The model in x, and the walls."""
        now = timeline.at(piece, t)
        if isinstance(now.model, Walled):
            return Snapshot(now.model.inner, now.t), now.model.walls(now.t)
        return now, ends

    def step(state: _State, piece: Index, t: Scalar, h: Scalar) -> tuple[_State, Scalar]:
        x, gone, number = state
        now = seen(piece, t + h / 2)[0]
        before, after = seen(piece, t)[1], seen(piece, t + h)[1]
        noise_key, wall_key = jax.random.split(jax.random.fold_in(path_key, number))
        inside = clamp(x, before) if isinstance(timeline.model, Walled) else x
        if population_of(now.model) is not None:
            now = among(now, inside, 1.0 - gone.any(axis=0))
        new, variance, overshot = paths.euler(now, inside, h, noise_key)
        met = jnp.zeros_like(gone)
        if any(domain.absorbing):
            met = ordinary[:, None] & paths.crossings(x, new, variance, before, after, wall_key)

        def beside_ends(plain: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            assert singular is not None
            point, near, taken = singular.step(now, inside, h, jax.random.fold_in(wall_key, 1))
            passed = absorbing[:, None] & ~near & (INWARD[:, None] * (plain[0] - singular.ends[:, None]) <= 0)
            return jnp.where(near, point, plain[0]), plain[1] | taken | passed, plain[2] & ~near

        if singular is not None:
            new, met, overshot = when(jnp.isfinite(singular.ends).any(), beside_ends, (new, met, overshot))
        moved = wrap(new, *ends) if ring else paths.reflected(new, after)
        if domain.reset is not None:
            # On average half of the step is left when a path comes back.
            again = paths.euler(now, jnp.full_like(x, domain.reset), h / 2, jax.random.fold_in(wall_key, 2))[0]
            moved = jnp.where(met.any(axis=0), clamp(again, after), moved)
        elif any(domain.absorbing):
            gone = jnp.where(gone.any(axis=0) | (h == 0), gone, met)
            moved = jnp.where(gone[0], after[0], jnp.where(gone[1], after[1], moved))
        moved = jnp.where(h == 0, x, moved) if isinstance(timeline.model, Walled) else moved
        return _State(moved, gone, number + 1), jnp.mean(overshot & ~gone.any(axis=0), dtype=x.dtype)

    state = _State(wrap(x0, *ends) if ring else x0, jnp.zeros((2, settings.paths), bool), jnp.uint32(0))
    run = march(step, state, timeline, Pace(1, 1, settings.max_steps, settings.dt, allowance=_MOST_OVERSHOT))
    lost = jnp.sum(~jnp.isfinite(run.states.x[-1]))
    message = f"{{lost}} of the paths blew up. Use a smaller dt than {settings.dt:g}, or a domain with walls."
    return run.states.x.T, [*run.checks, verify(Status.UNRESOLVED, lost == 0, message, lost=lost)]


@stage
def _first_points(
    initial: Density | Point, key: PRNGKeyArray, lo: Scalar, hi: Scalar, *, size: int, whole: bool
) -> paths.Points:
    """Draws from the start or, unless `whole`, from its part between the ends."""
    if isinstance(initial, Point):
        return jnp.full(size, initial.x0)
    levels = jax.random.uniform(jax.random.split(key)[0], (size,), minval=eps() / 2)
    if whole:
        return initial._quantile(levels)
    low, high, total = jax.vmap(initial._cdf)(jnp.nan_to_num(frozen(jnp.array([lo, hi, jnp.inf]))))
    return jnp.clip(initial._quantile(frozen((low + (high - low) * levels) / total)), lo, hi)
