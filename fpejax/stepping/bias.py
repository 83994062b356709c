"""The bias of Euler steps, from trial paths that take each step twice with the same noise: whole, and in two parts.

The bias is of first order in the step, so parts with the shares s and 1 - s keep s² + (1 - s)² of it. The two copies
of a path stay close, so the difference of their averages is known far better than either average is.

Beside a singular end they do not stay close. Where the comparison is too noisy to rule it out, the bias is taken to
be that of a linear drift with the same slope k: the spread is off by k·h/4 of itself.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import choose, row
from fpejax._jax.types import Flag, Index, Pair, Scalar, eps, tiny
from fpejax.densities.grid import wrap
from fpejax.models.domains import Ring
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.stepping.walk import Crowd, Step, Walk, Walkers

_SPLIT = (3 - 5**0.5) / 2  # the first part's share of a step: golden, so that no period of a signal fits all three
_REMOVED = 2 * _SPLIT * (1 - _SPLIT)  # the share of the bias that the split removes
_PATHS_FOR_A_TRIAL = 8  # a trial path costs four steps for one, so the check adds about half to the work
_LEAST_TRIALS = 64  # with fewer, a standard error cannot be estimated well enough
_LEAST_PRESENT = 32  # trial paths that have not been killed, below which their mean and spread are not compared
_SAMPLING_ERRORS = 3  # a bias below so many standard errors of the user's own average goes unnoticed beside them
_LIMITS = 0.03, 0.1  # of the spread: the bias that any number of paths may have, and that even one path may not exceed
_SURE = 2.5  # standard errors by which an estimate must pass half of the limit, beyond those that chance gives
_TRAVEL = 0.25  # of the way that the mean has come. It stands for the spread if that is less, as with no noise
_ROUNDINGS = 256  # of x: the least spread, so that the limit stays above a few roundings
_VISITED = 3  # standard deviations from the mean, within which a step in x counts
_PER_PECLET = 0.1  # the bias for each unit of the squared Péclet number of a step
_STEEPEST = 3.0  # half of ln of the ratio of two σ, beyond which a path overshoots no further
_BIASES = (
    "the mean is off by about {bias} of the spread",
    "the spread is off by about {bias} of itself",
    "the absorbed share is off by about {bias} of 1/2, the largest spread that a share can have",
    "the share that is killed or waits is off by about {bias} of 1/2, the largest spread that a share can have",
)


def trial_count(paths: int) -> int:
    return max(paths // _PATHS_FOR_A_TRIAL, _LEAST_TRIALS)


def allowed_bias(paths: int) -> float:
    """The bias above which so many paths are flagged, as a share of the spread."""
    return float(np.clip(_SAMPLING_ERRORS / paths**0.5, *_LIMITS))


class Comparison(NamedTuple):
    """Copies with whole steps less those with split ones: in x, (x - mean)², and the shares at each wall and absent."""

    differences: Float[Array, "*times 5"]
    errors: Float[Array, "*times 5"]  # the standard errors of those
    mean: Float[Array, "*times"]
    variance: Float[Array, "*times"]
    relaxation: Float[Array, "*times"]  # k·h


class Copies(NamedTuple):
    """The trial paths. `pair` has a leading axis of two: the copies with whole steps, and those with split ones."""

    pair: Walkers
    relaxation: Scalar  # k·h in the last step

    @classmethod
    def at(cls, start: Walkers) -> "Copies":
        return cls(jax.tree.map(lambda part: jnp.stack([part, part]), start), jnp.zeros((), start.x.dtype))


class Trials(eqx.Module):
    """The process that carries `Copies`, and compares them."""

    walk: Walk
    key: PRNGKeyArray

    def advance(self, copies: Copies, step: Step, number: Index) -> Copies:
        pair = copies.pair
        noise_key, wall_key = jax.random.split(jax.random.fold_in(self.key, number))
        early, late = jax.random.normal(noise_key, pair.x.shape)
        whole = _SPLIT**0.5 * early + (1 - _SPLIT) ** 0.5 * late
        before = Crowd.of(row(pair, 0))

        def part(pair: Walkers, second: Flag) -> tuple[Walkers, None]:
            # Both copies feel the field of the first, or a small population could tip two ways by chance alone.
            both = jax.tree.map(jnp.append, before, Crowd.of(row(pair, 0)))
            crowd = both._replace(weights=both.weights * jnp.repeat(jnp.array([1 - _SPLIT, _SPLIT]), early.size))
            shares = jnp.where(second, jnp.array([0, 1 - _SPLIT]), jnp.array([1, _SPLIT]))
            t = step.t + second * _SPLIT * step.h
            normals, key = jnp.stack([whole, jnp.where(second, late, early)]), jax.random.fold_in(wall_key, second)
            moved = jax.vmap(lambda own, h, noise: self.walk.step(own, Step(step.piece, t, h), noise, key, crowd))(
                pair, shares * step.h, normals
            )
            return jax.vmap(choose)(shares > 0, moved, pair), None

        pair = jax.lax.scan(part, pair, jnp.array([False, True]))[0]
        return Copies(pair, jnp.where(step.h > 0, self._relaxation(pair, step), copies.relaxation))

    def saved(self, copies: Copies) -> Comparison:
        pair = copies.pair
        origin, places = self._from_origin(pair.x)
        x = _among(pair, places)
        means = x.mean(axis=1, keepdims=True)
        squares = _among(pair, (places - means) ** 2)
        gone = jnp.concatenate([pair.gone, pair.absent[:, None]], axis=1).astype(x.dtype)
        variances = squares.mean(axis=1)
        enough = jnp.sum(~pair.absent, axis=1).min() >= _LEAST_PRESENT
        moments = jnp.where(enough, jnp.stack([x[0] - x[1], squares[0] - squares[1]]), 0.0)
        differences = jnp.concatenate([moments, gone[0] - gone[1]])
        # The variances are judged by their ratio, which is exact if one copy is just a multiple of the other.
        scatter = differences.at[1].set(squares[0] - safe_divide(variances[0], variances[1], 1.0) * squares[1])
        largest = jnp.abs(scatter).max(axis=1)  # taken out, since a fourth power of x may not fit float32
        errors = largest * safe_divide(scatter, largest[:, None]).std(axis=1) / x.shape[1] ** 0.5
        return Comparison(differences.mean(axis=1), errors, origin + means[1, 0], variances[1], copies.relaxation)

    def _relaxation(self, pair: Walkers, step: Step) -> Scalar:
        """k·h, for the slope k of the straight line that fits the drift at the paths best."""
        x, alive = self._from_origin(pair.x)[1][1], pair.alive[1]
        x = jnp.where(alive, x - safe_divide(jnp.sum(x, where=alive), jnp.sum(alive)), 0.0)
        spread = jnp.sqrt(jnp.mean(x**2))
        moves = self.walk.model(step.piece, step.t + step.h / 2).drift(pair.x[1]) * step.h
        # Beside a pole the drift is huge, and moves a path little.
        moves = jnp.clip(
            jnp.nan_to_num(moves - moves[jnp.argmin(jnp.where(alive, jnp.abs(x), np.inf))]), -spread, spread
        )
        return jnp.abs(safe_divide(jnp.mean(moves * x), spread**2))

    def _from_origin(self, x: Float[Array, "2 paths"]) -> tuple[Scalar, Float[Array, "2 paths"]]:
        """A point among the paths, and their distances from it. On a ring they go the shorter way round."""
        if not isinstance(self.walk.domain, Ring):
            return x[1, 0], x - x[1, 0]
        period = self.walk.ends[1] - self.walk.ends[0]
        angles = 2 * np.pi * (x[1] - x[1, 0]) / period
        origin = x[1, 0] + period * jnp.arctan2(jnp.sin(angles).sum(), jnp.cos(angles).sum()) / (2 * np.pi)
        return origin, wrap(x - origin, -period / 2, period / 2)


def _among(pair: Walkers, values: Float[Array, "2 paths"]) -> Float[Array, "2 paths"]:
    """Values whose mean over all paths is that over those with a place, with the same standard error."""
    if pair.fates is None:
        return values
    present = ~pair.absent
    weights = safe_divide(1.0 * present, jnp.mean(present, axis=1, keepdims=True, dtype=values.dtype))
    mean = jnp.mean(weights * values, axis=1, keepdims=True)
    return values + (weights - 1) * (values - mean)


@light_stage
def bias_checks(seen: Comparison, ts: Float[Array, " times"], excused: Flag, *, paths: int, dt: float) -> list[Check]:
    """One doubt at most, and none if `excused`."""
    travel = xp.cummax(seen.mean) + xp.cummax(-seen.mean)
    variance = seen.variance + (_ROUNDINGS * eps() * seen.mean) ** 2
    half = xp.full(ts.shape, 0.5)
    spread = xp.maximum(xp.sqrt(variance), _TRAVEL * travel)
    scales = _REMOVED * xp.stack([spread, 2 * variance, half, half, half], axis=1)
    bias, error = safe_divide(xp.abs(seen.differences), scales), safe_divide(seen.errors, scales)
    limit, chance = allowed_bias(paths), math.sqrt(2 * math.log(ts.size))  # the largest of so many normal draws
    shown = xp.where((bias <= limit) | (bias - (_SURE + chance) * error <= limit / 2), 0.0, bias)
    shown = xp.nan_to_num(shown, nan=np.inf)  # a trial path blew up
    expected = seen.relaxation / 4
    likely = (expected > limit) & (bias[:, 1] + _SURE * error[:, 1] > limit)
    in_spread = xp.where((shown[:, 1] == 0) & likely, expected, shown[:, 1])
    by_kind = xp.stack([shown[:, 0], in_spread, shown[:, 2:4].max(axis=1), shown[:, 4]])
    worst = xp.argmax(by_kind.max(axis=1))
    return [
        verify(
            Status.UNRESOLVED,
            excused | (worst != kind) | (own.max() == 0),
            f"dt = {dt:g} is too long for this problem: at t = {{t}} {words}, where {limit:.2g} is allowed. "
            "That bias falls about in proportion to dt.",
            t=ts[xp.argmax(own)],
            bias=own.max(),
        )
        for kind, (words, own) in enumerate(zip(_BIASES, by_kind, strict=True))
    ]


class Steps(NamedTuple):
    """The places at which a model jumps, filled up with NaN, and its values on their two sides."""

    places: Float[Array, "times steps"]
    push: Float[Array, "times steps 2"]
    noise: Float[Array, "times steps 2"]


@light_stage
def visited(seen: Comparison) -> Pair:
    """The range in which most paths lie at some output time."""
    reach = _VISITED * xp.sqrt(seen.variance)
    return xp.stack([xp.min(seen.mean - reach), xp.max(seen.mean + reach)])


@light_stage
def step_checks(steps: Steps, seen: Comparison, h: Scalar, *, paths: int, calculus: str) -> list[Check]:
    """At a step in x the two copies of a path part ways, or err alike. So there the bias is told from the step itself.

    A path that crosses a step of σ overshoots by Δσ·√h. One of the drift has the Péclet number ΔA·√h/σ, and a layer
    that is thinner than a move can do no more harm than the potential across it.
    """
    is_step, sigma = ~xp.isnan(steps.places), xp.sqrt(xp.maximum(steps.noise, tiny()))
    in_sigma, in_push = (xp.abs(xp.diff(sides)[..., 0]) for sides in (sigma, steps.push))
    contrast, spread = in_sigma / sigma.sum(axis=-1), xp.sqrt(seen.variance.max())
    overshoot = in_sigma * xp.sqrt(h) * xp.minimum(xp.arctanh(contrast), _STEEPEST)
    gaps = xp.abs(steps.places[..., None] - steps.places[:, None])
    width = xp.min(xp.where(gaps > _ROUNDINGS * eps() * xp.abs(steps.places[..., None]), gaps, np.inf), axis=-1)
    noise = steps.noise.max(axis=-1)
    # With little noise, a path only chatters about a step, by ΔA·h.
    of_drift = _PER_PECLET * xp.minimum(in_push**2 * h, 2 * in_push * width) / noise
    of_drift = xp.minimum(of_drift, xp.where(width < np.inf, np.inf, safe_divide(in_push * h, spread)))
    bias = xp.where(is_step, xp.fmax(safe_divide(overshoot, spread), of_drift), 0.0).ravel()
    lopsided = xp.where(is_step & (calculus != "ito"), contrast, 0.0).ravel()
    limit, places = allowed_bias(paths), steps.places.ravel()
    return [
        require(
            ~(lopsided > limit / 2).any(),
            f"simulate cannot treat a step of {calculus.replace('strat', 'Strat')} noise, as at x = {{x}}: "
            "its Itô drift is infinite there. Use solve, or write the step as a steep tanh and use a short dt.",
            x=places[xp.argmax(lopsided)],
        ),
        verify(
            Status.UNRESOLVED,
            ~(bias > limit).any(),
            "dt is too long for the step of the drift or the diffusion at x = {x}: the bias may be {bias} of the "
            f"spread, where {limit:.2g} is allowed. It falls only as √dt. Use a shorter dt, or solve.",
            x=places[xp.argmax(bias)],
            bias=bias.max(),
        ),
    ]
