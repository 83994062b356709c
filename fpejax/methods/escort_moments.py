"""The q-moment method, for tails that are too heavy for a variance."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.densities.pearson import PearsonDensity, PearsonStationary, Quadratic
from fpejax.densities.point import Point
from fpejax.methods.base import Evolution, Method, Problem
from fpejax.methods.moments import CLOSED_FORM_FLOATS, start_in_family, start_in_support
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.models.pearson import PearsonModel
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.inputs import count, real
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.moment_equations import evolve_moments


class EscortMoments(Method):
    """Evolve the mean μ and the variance V of the escort density P ∝ p^q of a Pearson diffusion.

        dμ/dt = A - cQ′,    dV/dt = (2A′ + (1 - 6c)Q″/2) V + Q/q,    at x = μ,    c = (q - 1)/2q

    P is the stationary shape that has them, and p ∝ P^(1/q). The result is exact at rest, and q = 1
    gives `Moments()`. By default q = 1 + 1/b for the stationary tail |x|^(-2b) at the start, which
    keeps V finite. The solution's mean and variance are those of p: approximate, and perhaps infinite.
    """

    q: Scalar | None
    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, q: ArrayLike | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.q = None if q is None else real(q, "q", 0)
        self.max_steps = count(max_steps, "max_steps", 1)

    def checks(self) -> list[Check]:
        if self.q is None:
            return []
        return [require((self.q > 0) & (self.q < np.inf), "q must be positive and finite; got {q}.", q=self.q)]

    def prepare(self, model: Model, ts: Float[Array, " times"], domain: Domain | None) -> "EscortMoments":
        self._refuse_domain(domain, "the moment equations know of no walls")
        if not isinstance(model, PearsonModel):
            raise ValueError(
                f"EscortMoments needs a linear drift and a quadratic diffusion, which a {type(model).__name__} lacks. "
                "It takes ModelA, ModelB, ModelC, OrnsteinUhlenbeck, CIR and Jacobi. "
                "Use Projection() or FiniteVolume()."
            )
        return self

    def footprint(self, model: Model, times: int) -> float:
        return CLOSED_FORM_FLOATS * times

    def evolve(self, problem: Problem) -> Evolution:
        model, ts = problem.model, problem.ts
        assert isinstance(model, PearsonModel)
        before = Snapshot.before(model, ts[0]).t
        q = _suited_power(model._linear(before)) if self.q is None else self.q
        escorted = _Escorted(model=model, q=q, calculus="ito")
        start = _start(problem, escorted._linear(before), q)
        timeline = eqx.tree_at(lambda timeline: timeline.model, problem.timeline, escorted)
        (means, variances), checks = evolve_moments(timeline, start, self.max_steps)

        noise = jax.vmap(lambda t: model._linear(Snapshot.before(model, t).t).q)(ts)
        # The row of a point is never read, and any variance there keeps 0/0 out of the gradient.
        at_point = np.arange(ts.size) < problem.first_spread_row
        escort = PearsonDensity(means, jnp.where(at_point, 1.0, variances), noise)
        density = _root(escort, q)
        both_exist = frozen(escort)._exists() & jax.vmap(PearsonStationary._exists)(frozen(density))
        exists = jnp.logical_or(at_point, both_exist)
        moments = jax.tree.map(partial(jnp.where, at_point), (means, variances), _plain_moments(density, means))
        density = eqx.tree_at(lambda density: density.push, density, jnp.where(exists, density.push, jnp.nan))

        diverges = (
            "The escort density p**q of the start has no finite variance at q = {q}. "
            "Leave q out, or choose one with q > 3/n for a tail that falls as |x|**-n. Or use FiniteVolume()."
        )
        shapeless = (
            "No density of the stationary shape has the escort moments at t = {t}, so the pdf is NaN there. "
            "Use a q nearer to 1, Projection() or FiniteVolume()."
        )
        rules = [*self.checks(), require(jnp.isfinite(start).all(), diverges, q=q), start_in_support(problem, start[0])]
        doubt = verify(Status.NO_DENSITY, exists.all(), shapeless, t=ts[jnp.argmin(exists)])
        return Evolution(density, [*rules, *checks, doubt, *start_in_family(problem, density)], moments=moments)


def _root(escort: PearsonDensity, q: Scalar) -> PearsonStationary:
    """p ∝ P^(1/q), from (ln P)′ = -(2k(x - μ) + Q′)/Q."""
    noise = escort.q
    k = (noise(escort.mean) / escort.variance + noise.d2) / (2 * q)
    return _tilted(PearsonStationary(k * (escort.mean - noise.origin), k, noise), (1 - q) / (2 * q))


def _plain_moments(
    p: PearsonStationary, inside: Float[Array, " times"]
) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    """The mean and the variance of p. A point `inside` its support spares a batch the search for the roots of Q."""
    has_mean, has_variance = p.k > 0, 2 * p.k > jnp.maximum(p.q.d2, 0)
    mean = p.q.origin + p.push / jnp.where(has_mean, p.k, 1.0)
    variance = p.q(mean) / jnp.where(has_variance, 2 * p.k - p.q.d2, 1.0)
    # A mean that diverges is infinite along a half line, and undefined on the whole one.
    far = jnp.where(p.q.clearly_positive(p.q.vertex), jnp.nan, jnp.where(inside > p.q.vertex, jnp.inf, -jnp.inf))
    return jnp.where(has_mean, mean, far), jnp.where(has_variance, variance, jnp.inf)


def _suited_power(rest: PearsonStationary) -> Scalar:
    """1 + 1/b, with b = 1 + k/d2 but at least 1/2, below which p has no norm. It is 1 for a light tail."""
    d2 = jnp.where(rest.q.d2 > 0, rest.q.d2, 0.0)
    return 1 + safe_divide(d2, jnp.maximum(d2 + rest.k, d2 / 2))


def _tilted(linear: PearsonStationary, c: Scalar) -> PearsonStationary:
    """The same diffusion Q, with cQ′ taken from the drift."""
    return PearsonStationary(linear.push - c * linear.q.d1, linear.k + 2 * c * linear.q.d2, linear.q)


class _Escorted(PearsonModel):
    """The diffusion with the drift A - cQ′ and the noise Q/q. Its plain moments are the escort moments of `model`."""

    model: PearsonModel
    q: Scalar
    calculus: str = eqx.field(static=True)

    def checks(self, times: Array | None = None) -> list[Check]:
        return []  # its parts have their own

    def _parts(self, t: Scalar) -> tuple[Scalar, Scalar, Quadratic]:
        linear = _tilted(self.model._linear(t), (self.q - 1) / (2 * self.q))
        noise = linear.q
        return linear.push, linear.k, Quadratic(noise.d0 / self.q, noise.d1 / self.q, noise.d2 / self.q, noise.origin)


def _start(problem: Problem, rest: PearsonStationary, q: Scalar) -> Float[Array, "2"]:
    """μ and V at the start, which are not finite if they diverge. `rest` is the stationary escort density."""
    initial = problem.initial
    if isinstance(initial, Point):
        return jnp.stack([initial.x0, 0.0])
    if problem.at_rest:
        return jnp.where(frozen(rest)._exists(), jnp.stack(rest._moments()), jnp.nan)

    def weight(x: Scalar) -> Scalar:
        level = initial._logpdf(x)
        return jnp.exp((q - 1) * jnp.where(jnp.isfinite(level), level, 0.0))

    norm, first = initial._expect(lambda x: weight(x) * jnp.stack([1.0, x]))
    mean = first / norm
    return jnp.stack([mean, initial._expect(lambda x: weight(x) * (x - mean) ** 2) / norm])
