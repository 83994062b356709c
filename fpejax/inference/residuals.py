"""The normal score of each value of a path under its prediction, which shows whether a model fits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.listening import pass_on, unheard
from fpejax._jax.staging import light_stage, on_device, stage
from fpejax._jax.tracing import frozen, is_known
from fpejax._jax.types import tiny
from fpejax.densities.point import Point
from fpejax.inference.data import Trajectory
from fpejax.inference.doubts import complain
from fpejax.inference.endings import on_walls, surviving
from fpejax.inference.expansion import PerStep
from fpejax.inference.filtering.ladder import as_in_data, finest_level, unless_invalid
from fpejax.inference.filtering.scores import filtered_scores
from fpejax.inference.filtering.scouting import prepare
from fpejax.inference.filtering.sensors import NoNoise
from fpejax.inference.filtering.ticks import RowFlags, Rows
from fpejax.inference.likelihood import read_record
from fpejax.inference.observed import Observed
from fpejax.inference.paths import cheap_terms, euler_terms, flat_steps
from fpejax.methods.base import Method
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import terms_of
from fpejax.numerics.arrays import constant
from fpejax.numerics.bases import gauss
from fpejax.numerics.checks import Report
from fpejax.numerics.inputs import real
from fpejax.planning.jumps import with_switches
from fpejax.stepping.problem import Transition

_REACH = 5.5  # standard deviations of an Euler step, beyond which a Gaussian is 3e-7 of its height
_POINTS = 8, 16  # of Gauss quadrature for the smaller tail, and for the rest. For a Gaussian each errs by 1e-5 or less
_LEAST_VARIANCE = 0.5  # of an Euler step's. A narrower step falls between the points, and might add up by chance
_MOST_MISSED = 1e-3  # of the whole chance, and of the smaller tail, that this may miss. A score then errs as little

_PerValue = Float[Array, "*paths rows"]
_ValueFlags = Bool[Array, "*paths rows"]


def residuals(
    model: Model | Observed, data: Trajectory, method: Method | None = None, *, domain: Domain | None = None
) -> Float[Array, "*paths rows"]:
    """For each value of `data`, the z with Φ(z) = P(a lower value | all earlier ones).

    If the model is right, these are independent and standard normal. The result has the shape of the
    values, with NaN for one that is missing. If the model is not `Observed`, so is the first of a path,
    and one that ends it on a wall.
    A count takes a random share of its own chance, the same at each call.

    The other arguments, the errors and the warnings are those of `log_likelihood`. Under `jit` or
    `vmap` a doubtful score is NaN.
    """
    with unheard():
        scores, doubtful, reports = scored(model, data, method, domain)
        if not is_known(reports):
            scores = unless_invalid(jnp.where(doubtful, np.nan, scores), reports)
    pass_on(*reports)
    complain(*reports)
    return on_device(scores)


def scored(
    model: Model | Observed, data: Trajectory, method: Method | None, domain: Domain | None
) -> tuple[_PerValue, _ValueFlags, list[Report]]:
    """The scores, which of them are doubtful, and the checks."""
    model, data, method, domain, rules = read_record(model, data, method, domain, "residuals")
    finest, rows = finest_level(method), Rows.of(data)
    if isinstance(model, Observed):
        scores, left = constant(np.full(data._values.shape, np.nan)), _as_in_data(rows.seen, data._values)
        ladder, start = prepare(model.model, model._sensor, model.initial, data, domain, finest)
    else:
        model, domain = with_switches((model, domain), real([rows.times.min(), rows.times.max()], "times"))
        where, shape = domain or model._support(), data._values.shape
        if terms_of(model, domain):  # of which the expansion knows nothing
            scores, left = constant(np.full(shape, np.nan)), surviving(where, data)
        else:
            scores, left = _of_short_steps(model, *flat_steps(data), where, shape=shape)
        if is_known(left) and not np.any(np.asarray(left)):
            return scores, left, [rules]
        ladder, start = prepare(model, NoNoise(), Point(rows.values[0, 0]), data, domain, finest)
    more, doubtful, checks = filtered_scores(ladder, data, _as_rows(left, rows.seen))
    return *_merged(scores, left, more, doubtful), [rules, start, Report(checks)]


_as_in_data = light_stage(as_in_data)


@light_stage
def _as_rows(flags: _ValueFlags, like: RowFlags) -> RowFlags:
    return xp.pad(flags.reshape(len(like), -1), ((0, 0), (0, like.shape[1] - flags.shape[-1])))


@light_stage
def _merged(scores: _PerValue, left: _ValueFlags, more: Array, doubtful: RowFlags) -> tuple[_PerValue, _ValueFlags]:
    return xp.where(left, as_in_data(more, left), scores), as_in_data(doubtful, left)


@stage
def _of_short_steps(
    model: Model, steps: Transition, counted: Bool[Array, " steps"], domain: Domain, *, shape: tuple[int, ...]
) -> tuple[_PerValue, _ValueFlags]:
    """The scores that a quadrature of the transition density gives with no grid, and which ones that leaves.

    Its points are laid for an Euler step. That they suit the true step shows in both tails adding up to one.
    """
    t = steps.t0 + steps.wait / 2
    center = frozen(steps.x0 + model.drift(steps.x0, t) * steps.wait)
    spread = frozen(jnp.sqrt(model.diffusion(steps.x0, t) * steps.wait))
    z = (steps.x1 - center) / spread
    if isinstance(domain, Ring):
        turn = frozen(domain.hi - domain.lo) / spread
        z -= turn * frozen(jnp.round(z / turn))
    side = jnp.where(z < 0, -1.0, 1.0)
    z *= side

    # The smaller tail, from the value outwards, and then the rest.
    spans = (z, jnp.hypot(z, _REACH) - z), (jnp.array(-_REACH), _REACH + jnp.minimum(z, _REACH))
    rules = [[part[:, None] for part in gauss(count)] for count in _POINTS]
    points = jnp.concatenate([start + length * rule[0] for (start, length), rule in zip(spans, rules, strict=True)])
    weights = jnp.concatenate([spread * length * rule[1] for (_, length), rule in zip(spans, rules, strict=True)])

    @jax.checkpoint
    def log_density(u: PerStep) -> tuple[PerStep, Bool[Array, " steps"]]:
        moved = steps._replace(x1=center + side * spread * u)
        logs, share = cheap_terms(model, moved, domain)
        return jnp.where(share == 0, logs, euler_terms(model, moved)), share != 0

    logs, guessed = lax.map(log_density, points)
    logs += jnp.log(weights)
    near, rest = np.s_[: _POINTS[0]], np.s_[_POINTS[0] :]
    log_tail = logsumexp(logs[near], axis=0)
    shares, others = jnp.exp(logs[near] - log_tail), jnp.exp(logs[rest])
    missed = jnp.abs(jnp.exp(log_tail) + others.sum(axis=0) - 1) + shares[-1]
    missed += jnp.sum(shares, axis=0, where=guessed[near]) + jnp.sum(others, axis=0, where=guessed[rest])
    mean = jnp.sum(jnp.exp(logs) * points, axis=0)
    variance = jnp.sum(jnp.exp(logs) * (points - mean) ** 2, axis=0)
    good = (missed < _MOST_MISSED) & (variance > _LEAST_VARIANCE) & (domain.reset is None)
    counted &= ~on_walls(domain, steps)[1].any(axis=0)  # the other scores are given that the path has survived
    scores = jnp.where(counted & good, side * _beyond(jnp.where(good, log_tail, -1.0)), np.nan)
    size = np.prod(shape)
    return scores[:size].reshape(shape), (counted & ~good)[:size].reshape(shape)


def _beyond(log_chance: PerStep) -> PerStep:
    """The z beyond which a standard normal lies with this chance. Where that underflows, ln Φ(-z) ≈ -z²/2 - ln z√2π."""
    least = np.log(tiny()) / 2
    twice = -2 * jnp.minimum(log_chance, least)
    far = jnp.sqrt(twice - jnp.log(2 * np.pi * (twice - jnp.log(2 * np.pi * twice))))
    return jnp.where(log_chance > least, -ndtri(jnp.exp(jnp.maximum(log_chance, least))), far)
