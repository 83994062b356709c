"""ln p(x1, t0 + Δ | x0, t0) for a short wait Δ, in powers of Δ, with an estimate of its error.

In y = ∫dx/√(QΔ) the step is a Brownian motion of unit variance, with some drift μ(y). By
Girsanov's theorem, with V = -(μ² + μ′)/2,

    p = exp(-(y1 - y0)²/2 + ∫μ dy) / √(2πQ(x1)Δ) · ⟨exp ∫V(y(s)) ds⟩,

where the average is over Brownian bridges from y0 to y1. Its logarithm is expanded in cumulants
about the straight line. With the bridge's variance b = s(1 - s) and φ(s) = ∫(min(s, s′) - ss′)V′ ds′,

    first order:   ∫V ds
    second order:  ½∫(bV″ + φV′) ds
    third order:   ∫(b²V⁗/8 + bφV‴/2 + φ²V″/2) ds + (∫bV″ ds)²/10.

The size of the third order is taken for the error. The model is sampled at Chebyshev points of a
window that holds the bridges, and every derivative is that of the interpolant. So the model is
never differentiated, and a kink, a jump or a singular end in reach shows in the last coefficients.

Transitions lie along the last axis of every array, which is twice as fast as a `vmap`.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev, legendre

from fpejax._jax.fusion import kept
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.models.base import Model, is_constant
from fpejax.numerics import panels, portable
from fpejax.planning.waits import AT_AN_OBSERVATION, Jumps, just_short_of, uneven
from fpejax.stepping.problem import Transition

PerStep: TypeAlias = Float[Array, " steps"]
AtNodes: TypeAlias = Float[Array, "nodes steps"]

_NODES = 16  # enough for the fourth derivative of V; a power of two, as `_series` builds powers from bits
_MARGIN = 2.8  # standard deviations; a bridge strays so far with probability exp(-2·2.8²) = 2e-7
_ROUGHNESS = 10.0  # a jump in a function is about this many times its last Chebyshev coefficients
_STEEPEST = 1e-4  # the least ratio of two values of Q in a window that is worth expanding
_STRONGEST = 1e12, 1e6  # the largest (AΔ)²/QΔ whose powers do not overflow, in float64 and in float32
_NUDGE = 1 / 16  # standard deviations: a difference over so little stays clear of what the window would not
_TAIL = 5  # the surprise beyond which steps are few, and their error is judged against ln p, which is large
_UNDONE = 1 / 5  # the weight of a change that is undone by the end of the wait, which enters at the next order
# Lobatto's rule in time. Its ends are moved in a little, so that a jump at an observation is not met.
_INSTANTS = 0.5 + (0.5 - AT_AN_OBSERVATION) * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_LOBATTO, _SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6
_LOOKS = 48  # more times within the wait, at one point, which show a pulse that is a hundredth as long
_LOOKS_IN_ALL = 2**16  # which cost a millisecond, so a short record gets more for each wait


class _Matrices(NamedTuple):
    """Each acts on values at the Chebyshev `nodes`, or at the Gauss points of the line."""

    nodes: np.ndarray
    last_terms: np.ndarray  # of the Chebyshev series
    to_powers: np.ndarray
    differentiate: np.ndarray
    from_powers: np.ndarray  # to the Gauss points of (-1, 1)
    weights: np.ndarray  # they sum to one
    accumulate: np.ndarray  # the integral from the start of the line, of the same measure


@functools.cache
def _matrices() -> _Matrices:
    nodes, (share, weights), unit = (
        -portable.cos_pi(np.arange(_NODES), _NODES - 1),
        panels.gauss(_NODES // 2),
        np.eye(_NODES),
    )
    at_nodes, line = chebyshev.chebvander(nodes, _NODES - 1), 2 * share - 1
    powers = np.array([np.pad(chebyshev.cheb2poly(row), (0, _NODES - 1 - k)) for k, row in enumerate(unit)])
    integrals = legendre.legval(line, legendre.legint(np.eye(line.size), lbnd=-1)) / 2
    return _Matrices(
        nodes=nodes,
        last_terms=portable.solved(unit[-2:], at_nodes),
        to_powers=portable.solved(powers.T, at_nodes),
        differentiate=portable.solved(chebyshev.chebval(nodes, chebyshev.chebder(unit)).T, at_nodes),
        from_powers=np.vander(line, _NODES, increasing=True),
        weights=weights,
        accumulate=portable.solved(integrals.T, legendre.legvander(line, line.size - 1)),
    )


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(matrix.astype(values.dtype), values, 1, precision="highest")


class Window(NamedTuple):
    """x as a parabola in ξ ∈ [-1, 1], which makes ξ nearly proportional to y. x0 and x1 lie at ξ = ∓reach."""

    x: AtNodes
    slope: AtNodes  # dx/dξ
    reach: PerStep
    deviation: PerStep  # of the noise in the wait


def lay_windows(model: Model, steps: Transition) -> Window:
    def variance(x: Array) -> Array:
        return frozen(model).diffusion(frozen(x), steps.t0 + steps.wait / 2) * steps.wait

    middle = (steps.x0 + steps.x1) / 2
    deviation = frozen(jnp.sqrt(variance(steps.x0)) + jnp.sqrt(variance(steps.x1))) / 2
    nudge = _NUDGE * deviation
    bend = frozen((variance(middle + nudge) - variance(middle - nudge)) / (8 * nudge))
    half_step = (steps.x1 - steps.x0) / deviation / 2
    half_width = frozen(jnp.abs(half_step) + _MARGIN)
    y = half_width * _matrices().nodes[:, None].astype(half_width.dtype)
    x = middle + deviation * y + bend * (y**2 - half_step**2)
    return kept(
        Window(x=x, slope=half_width * (deviation + 2 * bend * y), reach=half_step / half_width, deviation=deviation)
    )


def instants(steps: Transition) -> Float[Array, "instants steps"]:
    """The times at which the expansion looks at whatever changes."""
    return steps.t0 + steps.wait * _INSTANTS[:, None].copy()


def looks_for(steps: Transition) -> int:
    """How many times each wait of a record is searched for a brief change."""
    return max(_LOOKS_IN_ALL // steps.wait.size, _LOOKS)


def expand(
    model: Model, jumps: Jumps, steps: Transition, window: Window, clear: Bool[Array, " steps"], looks: int
) -> tuple[PerStep, PerStep]:
    """ln p and its error. The error is infinite unless the window is `clear` of walls and the model is tame in it."""
    constant = is_constant(model)
    times = steps.t0 if constant else instants(steps)[:, None]
    if may_jump := jumps.times.size > 1:
        first, inner, after = (
            jumps.first_from(steps, share) for share in (-AT_AN_OBSERVATION, _INSTANTS[0], _INSTANTS[-1])
        )
        clear &= inner == after
        # A jump on the first observation has the derivative of one that is just after it.
        jump = jnp.where(first < inner, jumps.times[first], steps.t0)
        before_jump = (jump - steps.t0 - frozen(jump - steps.t0)) / steps.wait
        times = jnp.concatenate([times, jnp.where(first < inner, just_short_of(jump, steps), times[:1])])

    def sample(model: Model, x: Array) -> tuple[Array, Array]:
        return model.drift(x, times) * steps.wait, model.diffusion(x, times) * steps.wait

    def mean(table: Array) -> Array:
        average = table if constant else _apply(_LOBATTO, table[: _INSTANTS.size])
        return average + before_jump * (table[-1] - table[0]) if may_jump else average

    shift, variance = frozen(sample(frozen(model), frozen(window.x)))
    last_variance = model.diffusion(steps.x1, times) * steps.wait
    mild = (variance > _STEEPEST * last_variance) & (variance * _STEEPEST < last_variance) & (window.slope > 0)
    mild &= shift**2 < by_precision(*_STRONGEST) * variance
    wild = (~mild).reshape(-1, steps.wait.size).astype(variance.dtype)
    tame = clear & (_apply(np.ones(len(wild)), wild) == 0)  # a CPU vectorises this count, but not an `any`

    # Where it is not tame, a Brownian motion stands in, which keeps NaN out of the gradient.
    shift, variance = sample(model, jnp.where(tame, window.x, steps.x1))
    shift, reach = (jnp.where(tame, part, 0.0) for part in (shift, window.reach))
    variance, last_variance, slope = (jnp.where(tame, part, 1.0) for part in (variance, last_variance, window.slope))
    log_p, error, surprise = _series(mean(shift), mean(variance), mean(last_variance).ravel(), slope, reach)
    if not constant:
        error += _error_of_averaging(*frozen((shift[: _INSTANTS.size], variance[: _INSTANTS.size], slope, surprise)))
        error += _between_instants(*frozen((model, steps, surprise)), looks)
    return log_p, frozen(jnp.where(tame & (error >= 0), error / jnp.maximum(surprise / _TAIL, 1) ** 2, jnp.inf))


def _series(
    shift: AtNodes, variance: AtNodes, last_variance: PerStep, slope: AtNodes, reach: PerStep
) -> tuple[PerStep, PerStep, PerStep]:
    """From AΔ and QΔ at the nodes: ln p, its error, and one more than the size of the standardised residual."""
    m, centre, single = _matrices(), _NODES // 2, variance.dtype.itemsize < 8
    deviation = jnp.sqrt(variance)
    stretch, pace = slope / deviation, deviation / slope  # dy/dξ and dξ/dy
    powers = kept(math.prod(jnp.where(np.arange(_NODES)[:, None] >> k & 1, reach ** (2**k), 1.0) for k in range(4)))

    def varying(values: Array) -> Array:
        """In float32 the central value is taken out, which keeps rounding in proportion to what varies."""
        return values - values[centre] if single else values

    def d_dy(values: Array, rows: slice = np.s_[:]) -> Array:
        return _apply(m.differentiate[rows], varying(values)) * pace[rows]

    def on_line(values: Array) -> Array:
        line = _apply(m.from_powers, _apply(m.to_powers, varying(values)) * powers)
        return line + values[centre] if single else line

    mu = (shift - d_dy(deviation) / 2) / deviation
    potential = [-(mu**2 + d_dy(mu)) / 2]
    for _ in range(3):
        potential.append(d_dy(potential[-1]))
    v0, v1, v2 = map(on_line, potential[:3])
    # The highest derivatives enter only the third order, for which the middle of the line will do.
    middle = np.s_[centre - 1 : centre + 1]
    v3, v4 = ((pair[0] + pair[1]) / 2 for pair in (potential[3][middle], d_dy(potential[3], middle)))
    mean_stretch = _apply(m.weights, line_stretch := on_line(stretch))
    distance, ds = 2 * reach * mean_stretch, line_stretch / mean_stretch

    def integral(values: Array) -> Array:
        return _apply(m.weights, values * ds)

    s = _apply(m.accumulate, ds)
    b, bent = s * (1 - s), _apply(m.accumulate, ds * _apply(m.accumulate, ds * v1))
    phi = s * integral((1 - s) * v1) - bent
    mean_mu, bowing = integral(on_line(mu)), integral(b * v2)
    leading = distance * (mean_mu - distance / 2) - jnp.log(2 * np.pi * last_variance) / 2
    third = b**2 * v4 / 8, b * phi * v3 / 2, phi**2 * v2 / 2
    log_p = leading + integral(v0 + phi * v1 / 2 + sum(third)) + bowing / 2 + bowing**2 / 10

    surprise = 1 + jnp.abs(distance - mean_mu)
    rough_stretch, rough_mu = (jnp.abs(_apply(m.last_terms, varying(f))).sum(axis=0) for f in (stretch, mu))
    roughness = _ROUGHNESS * surprise * (rough_stretch / mean_stretch * (1 + jnp.abs(distance)) + rough_mu)
    return (
        log_p,
        integral(jnp.abs(third[0]) + jnp.abs(third[1]) + jnp.abs(third[2])) + bowing**2 / 10 + roughness,
        surprise,
    )


def _between_instants(model: Model, steps: Transition, surprise: PerStep, count: int) -> PerStep:
    """How far the model strays from the polynomial through the instants, as in a brief pulse or a fast sine."""
    looks = _INSTANTS[0] + (_INSTANTS[-1] - _INSTANTS[0]) * uneven(count)
    through = portable.solved(np.vander(looks, _INSTANTS.size), np.vander(_INSTANTS))
    times = steps.t0 + steps.wait * np.append(looks, _INSTANTS)[:, None]
    shift, variance = model.drift(steps.x1, times) * steps.wait, model.diffusion(steps.x1, times) * steps.wait
    strays = [jnp.abs(f[:count] - f[-1] - _apply(through, f[count:] - f[-1])).mean(axis=0) for f in (shift, variance)]
    return strays[0] / jnp.sqrt(variance[-1]) * surprise + strays[1] / variance[-1] * surprise**2


def _error_of_averaging(shift: Array, variance: Array, slope: AtNodes, surprise: PerStep) -> PerStep:
    """What is lost by averaging the model over the wait: the error of the quadrature, and Magnus's term.

    That term is [L, δL]/12, for L = a∂ + ½q∂² and its change δL. Each ∂ is worth `surprise`.
    """
    unit, central = jnp.sqrt(variance[2, _NODES // 2]), np.s_[_NODES // 4 : -_NODES // 4]
    mixes = np.stack([_LOBATTO, [-1, 0, 0, 0, 1], _UNDONE * np.array([1, 0, -2, 0, 1]), _LOBATTO - _SIMPSON])

    def jet(table: Array) -> list[Array]:
        """Each mix of the instants, and its first two derivatives in x, about the middle of the window."""
        orders = [jnp.swapaxes(_apply(mixes, table), 0, 1)]
        for _ in range(2):
            orders.append(_apply(_matrices().differentiate, orders[-1]) * (unit / slope)[:, None])
        return [order[central] for order in orders]

    (a, a1, a2), (q, q1, q2) = jet(shift / unit), jet(variance / unit**2)

    def bracket(f: Array, g: Array) -> Array:
        return f[:, :1] * g[:, 1:3] - f[:, 1:3] * g[:, :1]

    commutator = (
        bracket(a, a1) + bracket(q, a2) / 2,
        bracket(a, q1) / 2 + bracket(q, a1) + bracket(q, q2) / 4,
        bracket(q, q1) / 2,
    )
    magnus = sum(jnp.abs(part).sum(axis=1) * surprise**k for k, part in enumerate(commutator, 1)) / 12
    return jnp.max(magnus + jnp.abs(a[:, 3]) * surprise + jnp.abs(q[:, 3]) * surprise**2, axis=0)
