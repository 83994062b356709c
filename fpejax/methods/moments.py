"""The paper's moment method."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import concrete, frozen, row, shown
from fpejax._jax.types import Flag, Scalar, by_precision
from fpejax.densities import family
from fpejax.densities.base import Density
from fpejax.densities.family import FamilyDensity
from fpejax.densities.function import FunctionDensity
from fpejax.densities.named import Gaussian
from fpejax.densities.pearson import PearsonDensity, PearsonStationary, Quadratic
from fpejax.densities.point import Point
from fpejax.densities.table import TableDensity
from fpejax.methods.base import Evolution, Method, Problem
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.models.mean_field import MeanField
from fpejax.models.pearson import PearsonModel
from fpejax.numerics import layout
from fpejax.numerics.arrays import non_negative, safe_divide
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.inputs import count
from fpejax.planning.support import find_support
from fpejax.signals import Signal
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.moment_equations import central_terms, evolve_moments, member, moment_rates

_MOST_CLOSURE_ERROR = 0.1  # relative, in the rates of the moments. The variance is then off by about a fifth
_MOST_MISPLACED = 0.175  # of the mass of a start. A Gaussian misplaces 0.14 of a Laplace density, and 0.2 of a flat one
_ZERO_MEAN = 1e-15, 1e-10  # of the variance, in float64 and float32: a smaller mean² is the error of a quadrature
CLOSED_FORM_FLOATS = 16  # about what one output time holds, if its density has a closed form
QUADRATURE_FLOATS = 20_000  # and if it is a table on the nodes of a quadrature
_OTHERS = "Use Projection(), FiniteVolume() or Spectral()"
_HEAVY = "Use EscortMoments(), Projection(), FiniteVolume() or Spectral()"


class Moments(Method):
    """Evolve the mean μ and the variance σ², and give the stationary shape that has them.

        dμ/dt = A + ½A″σ²,    dσ²/dt = 2A′σ² + Q + ½Q″σ²,    at x = μ

    For a Pearson diffusion these are exact, and only the shape is approximate. `order=4` also
    matches its third and fourth moments. For other models they are an expansion about the mean, and
    a run is flagged if its density grows too wide for that. The field of a `MeanField` is expanded likewise.
    """

    collective: ClassVar[bool] = True
    order: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, order: int = 2, *, max_steps: int = MAX_STEPS) -> None:
        if concrete(order) is None or order not in (2, 4):
            raise ValueError(f"order must be 2 or 4; got {shown(order)}.")
        self.order, self.max_steps = int(order), count(max_steps, "max_steps", 1)

    def prepare(self, model: Model, ts: Float[Array, " times"], domain: Domain | None) -> "Moments":
        self._refuse_domain(domain, "the moment equations know of no walls")
        if self.order == 4 and not isinstance(model, PearsonModel):
            raise ValueError(
                f"Moments(order=4) needs closed moment equations, which a {type(model).__name__} lacks. "
                "It takes ModelA, ModelB, ModelC, OrnsteinUhlenbeck, CIR and Jacobi. "
                "Use Moments(), Projection() or FiniteVolume()."
            )
        return self

    def footprint(self, model: Model, times: int) -> float:
        return times * (CLOSED_FORM_FLOATS if isinstance(model, PearsonModel) else QUADRATURE_FLOATS)

    def evolve(self, problem: Problem) -> Evolution:
        pearson = isinstance(problem.model, PearsonModel)
        start, checks = _initial_moments(problem, self.order)
        columns, more = evolve_moments(problem.timeline, start, self.max_steps)
        checks += [start_in_support(problem, start[0]), *more]
        moments = jnp.stack(columns, axis=1)
        spread = moments[problem.first_spread_row :]
        if problem.first_spread_row and spread.size:
            spread = jnp.concatenate([spread[:1], spread])  # keeps 0/0 out of the gradient
        shape = _pearson_shape if pearson else _family_shape
        rows = spread if spread.size else moments
        density, exists, error = jax.vmap(functools.partial(shape, problem))(problem.ts, rows)
        exists = exists.at[: problem.first_spread_row].set(True)
        error = jnp.where(exists, error, 0.0).at[: problem.first_spread_row].set(0.0)
        bad, worst = jnp.argmin(exists), jnp.argmax(error)
        rest = "the moments are still exact" if pearson else "the moments, an expansion about the mean, are unchecked"
        checks += [
            verify(
                Status.NO_DENSITY,
                exists.all(),
                "No density of the stationary shape has the moments at t = {t} (mean {mean}, variance {variance}), "
                f"so the pdf is NaN there; {rest}. Use FiniteVolume().",
                t=problem.ts[bad],
                mean=moments[bad, 0],
                variance=moments[bad, 1],
            ),
            verify(
                Status.UNRESOLVED,
                ~(error[worst] > _MOST_CLOSURE_ERROR),
                "The moment equations expand the model about the mean, but at t = {t} the density is too wide for "
                f"that: their rates are off by about {{share}} of their size. {_others(problem.model)}.",
                t=problem.ts[worst],
                share=error[worst],
            ),
            *start_in_family(problem, density),
        ]
        return Evolution(density, checks, moments=(columns[0], columns[1]))


def _others(model: Model) -> str:
    return "Use FiniteVolume()" if isinstance(model, MeanField) else _OTHERS


def start_in_support(problem: Problem, mean: Scalar) -> Check:
    """The rule for the mean of a start."""
    lo, hi = problem.domain.lo, problem.domain.hi
    assert not isinstance(lo, Signal) and not isinstance(hi, Signal)  # these methods refuse walls
    inside = non_negative(problem.model.diffusion(mean, problem.ts[0])) & (lo <= mean) & (mean <= hi)
    return require(inside, "The start, at x = {x}, lies outside the support of the model.", x=mean)


def start_in_family(problem: Problem, densities: Density) -> list[Check]:
    """Whether the first density r is like the start p, by their total variation ∫max(p - r, 0) dx.

    A `Gaussian` stands for its mean and variance, so it is not compared.
    """
    if problem.at_rest or isinstance(problem.initial, Point | Gaussian):
        return []
    start, first = frozen((problem.initial, row(densities, 0)))
    x, weights = start._rule()
    p, r = (jnp.where(weights > 0, weights * jax.vmap(density._pdf)(x), 0.0) for density in (start, first))
    p = jnp.where(jnp.isfinite(p), p, 0.0)
    misplaced = jnp.maximum(p / p.sum() - r, 0.0).sum()
    message = (
        "The start is far from the stationary shape, to which this method keeps: {share} of its mass is misplaced. "
        "Use FiniteVolume()."
    )
    return [verify(Status.UNRESOLVED, ~(misplaced > _MOST_MISPLACED), message, share=misplaced)]


def _initial_moments(problem: Problem, order: int) -> tuple[Float[Array, " order"], list[Check]]:
    """The mean, then the central moments up to `order`."""
    initial, model = problem.initial, problem.model
    if isinstance(initial, Point):
        return jnp.zeros(order).at[0].set(initial.x0), []
    mean, variance = initial._moments()
    if isinstance(model, PearsonModel) and problem.at_rest:
        assert isinstance(initial, PearsonStationary)
        rule, values = model._variance_rule(Snapshot.before(model, problem.ts[0]).t)
        message = f"Moments needs a finite stationary variance, so {rule}. {_HEAVY}, or pass `initial`."
        checks = [require(jnp.isfinite(variance), message, **values)]
        moments = [mean, variance]
        for n in range(3, order + 1):
            decay, source = central_terms(initial, jnp.stack(moments), n)
            moments.append(jnp.where(decay > 0, source / decay, jnp.inf))
    else:
        cure = _HEAVY if isinstance(model, PearsonModel) else _others(model)
        checks = [require(jnp.isfinite(variance), f"Moments needs a start with a finite variance. {cure}.")]
        if isinstance(initial, FamilyDensity | FunctionDensity | TableDensity):
            # A mean that is zero but for its quadrature must be zero, since a power law may be singular there.
            mean -= frozen(jnp.where(mean**2 < by_precision(*_ZERO_MEAN) * variance, mean, 0.0))
        higher = initial._expect(lambda x: jnp.stack([(x - mean) ** 3, (x - mean) ** 4])) if order == 4 else ()
        moments = [mean, variance, *higher]
    if order == 4:
        message = (
            "Moments(order=4) needs a start with a finite fourth moment; the stationary state of the paper's "
            f"models has one if alpha**2 < lam / 2 (Itô: lam / 1.5; isothermal: lam / 2.5). {_OTHERS}, or Moments()."
        )
        checks.append(require(jnp.isfinite(moments[3]), message))
    return jnp.stack(moments), checks


def _pearson_shape(problem: Problem, t: Scalar, moments: Float[Array, " order"]) -> tuple[Density, Flag, Scalar]:
    """The density with these moments, whether it exists, and the closure error of the moment equations for it."""
    now = Snapshot.before(problem.model, t)
    assert isinstance(now.model, PearsonModel)
    mean, variance = moments[:2]
    q = now.model._linear(now.t).q
    if moments.size == 4:
        # Pearson's own fit: the quadratic whose stationary shape has this skewness and kurtosis.
        sigma = jnp.sqrt(variance)
        skew, kurtosis = moments[2] / variance / sigma, moments[3] / variance / variance
        d0 = variance * (4 * kurtosis - 3 * skew**2)
        d1 = sigma * skew * (kurtosis + 3)
        d2 = 2 * kurtosis - 3 * skew**2 - 6
        q = Quadratic(d0, d1, d2, mean)
    density = PearsonDensity(mean, variance, q)
    return density, frozen(density)._exists(), jnp.zeros(())


class _MomentExcess(eqx.Module):
    mean: Scalar
    variance: Scalar

    def __call__(self, table: family.Family) -> Float[Array, "nodes 2"]:
        y = (table.nodes - self.mean) / jnp.sqrt(self.variance)
        return jnp.stack([y, y * y - 1], axis=-1)


def _family_shape(problem: Problem, t: Scalar, moments: Float[Array, " order"]) -> tuple[Density, Flag, Scalar]:
    """The same for any model, by quadrature."""
    mean, variance = moments
    whole = Snapshot.before(problem.model, t)
    now = member(whole, moments)
    support = find_support(now.model, now.t[None], problem.domain, (mean, mean, mean), crossing=False)
    guess = family.gaussian_guess(now, support, mean, variance)
    theta, where, found = family.match(now, support, _MomentExcess(mean, variance), *guess, standardised=True)
    table = family.laid_out(now, support, where)
    density = table.member(theta)
    exists = found & (density._leak(support) < layout.negligible())
    density = density._replaced({"log_norm": jnp.where(exists, density.log_norm, jnp.nan)})
    return density, exists, _closure_error(*frozen((whole, moments, table.nodes, table.probability(theta))))


def _closure_error(
    now: Snapshot, moments: Float[Array, " order"], x: Float[Array, " nodes"], probability: Float[Array, " nodes"]
) -> Scalar:
    """How far the expanded rates lie from the true averages ⟨A⟩ and ⟨2(x - μ)A + Q⟩, relative to their terms."""
    mean, sigma = moments[0], jnp.sqrt(moments[1])
    expanded = moment_rates(now, moments)
    if isinstance(now.model, MeanField):
        now = Snapshot(now.model._at(probability @ now.model._statistic(jnp.where(probability > 0, x, mean))), now.t)
    drift, noise = (jnp.where(probability > 0, term(x), 0.0) for term in (now.drift, now.diffusion))
    push, pull, spread = jnp.stack([drift, 2 * (x - mean) * drift, noise]) @ probability
    miss = jnp.maximum(2 * sigma * jnp.abs(expanded[0] - push), jnp.abs(expanded[1] - pull - spread))
    return safe_divide(miss, 2 * sigma * jnp.abs(push) + jnp.abs(pull) + spread)
