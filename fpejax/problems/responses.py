"""The rates, transforms and correlation of `Fluctuations`, each from two grids and with its checks."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from fpejax._jax.host import xp
from fpejax._jax.loops import in_blocks
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Scalar, by_precision
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.numerics.checks import Check, Status, verify
from fpejax.operators.base import Masses
from fpejax.operators.cells import PerCell
from fpejax.operators.dense_modes import DenseDual
from fpejax.operators.modes import Dual
from fpejax.stepping import evolution
from fpejax.stepping.grid import error_from, extrapolated
from fpejax.stepping.timeline import Times

DOUBTFUL = 2e-3  # an estimated relative error above this is flagged
_CONTINUOUS = 3e-3, 2e-2  # in float64 and float32. A mode with a greater share in the outskirts runs on beyond the grid
_BLOCK = 32  # frequencies that are solved for at once, which bounds the memory
_CANCELLING = 1e-2  # what a symmetry makes zero is judged against this share of the terms that cancel

Answer: TypeAlias = tuple[Inexact[Array, " n"], Bool[Array, " n"], list[Check]]  # values, and which of them are trusted


@stage
def slowest_rates(duals: list[Dual], *, n: int) -> Answer:
    (fine, unsettled, outskirts), (coarse, _, _) = (dual.rates(n) for dual in duals)
    errors = jnp.maximum(error_from(coarse / fine - 1), unsettled)
    discrete, resolved = ~(outskirts > by_precision(*_CONTINUOUS)), errors < DOUBTFUL
    continuous = (
        "Rate {k} belongs to a mode that runs on beyond the grid: from about {rate} on the spectrum is continuous, "
        "or n is too large. Ask for fewer rates, or give a domain with walls."
    )
    rough = "The grid does not resolve rate {k}: its relative error is about {error}. Ask for fewer rates."
    ranks = jnp.arange(1, n + 1)
    checks = [
        _doubt(Status.TRUNCATED, discrete, continuous, k=ranks, rate=fine.real),
        _doubt(Status.UNRESOLVED, resolved | ~discrete, rough, k=ranks, error=errors),
    ]
    return extrapolated(fine, coarse), discrete & resolved, checks


@stage
def transform(duals: list[Dual], omega: Float[Array, " n"], *, name: str) -> Answer:
    def on(dual: Dual) -> tuple[Array, Array, Array]:
        def at(omega: Scalar) -> tuple[Array, Array, Array]:
            response = dual.solver(1j * omega)(dual.steps + 0j)
            terms = 2 * dual.beyond * response.real if name == "spectrum" else dual.pushed * response
            return terms.sum(), summed(dual, dual.beyond * response)[1], jnp.abs(frozen(terms)).sum()

        return in_blocks(at, omega, 1 if isinstance(dual, DenseDual) else _BLOCK)

    (fine, far, size), (coarse, _, _) = map(on, duals)
    errors = safe_divide(error_from(fine - coarse), jnp.abs(fine) + _CANCELLING * size)
    contained, resolved = ~(far > DOUBTFUL), errors < DOUBTFUL
    cut = f"At omega = {{omega}} the {name} is infinite, or rests on a tail beyond the grid. Give a domain with walls."
    rough = (
        f"The grid does not resolve the {name} at omega = {{omega}}: its relative error is about {{error}}. "
        "Use lower frequencies, or a smoother `of`."
    )
    checks = [
        _doubt(Status.TRUNCATED, contained, cut, omega=omega),
        _doubt(Status.UNRESOLVED, resolved | ~contained, rough, omega=omega, error=errors),
    ]
    return extrapolated(fine, coarse), contained & resolved, checks


@light_stage
def lag_times(lags: Times) -> tuple[Times, Int[Array, " lags"]]:
    """The times of a run through all the lags, and the row of each lag."""
    lags = xp.abs(lags)
    order = xp.argsort(frozen(lags), stable=True)
    return xp.append(0.0, lags[order]), 1 + xp.argsort(order)


@stage
def positive_parts(masses: list[Masses], values: list[Masses]) -> tuple[list[list[Array]], list[Array]]:
    """Two positive starts on each mesh whose difference is mass·(g - ⟨g⟩), and the total that each was divided by."""
    starts, totals = [], []
    for own, g in zip(masses, values, strict=True):
        g = g - jnp.sum(own * g)
        size = safe_sqrt(g**2 + jnp.sum(own * jnp.abs(g)) ** 2)
        size = jnp.where(size > 0, size, 1.0)
        totals.append(jnp.sum(own * size) / 2)
        starts.append([own * (size + sign * g) / (2 * totals[-1]) for sign in (1, -1)])
    return [list(pair) for pair in zip(*starts, strict=True)], totals


@stage
def covariance(
    masses: list[Masses],
    values: list[Masses],
    courses: list[evolution.Course],
    places: Int[Array, " lags"],
    lags: Times,
) -> Answer:
    fine, coarse = (
        total * ((up.masses - down.masses) @ (g - jnp.sum(own * g)))
        for total, own, g, up, down in zip(
            positive_parts(masses, values)[1], masses, values, *(c[:2] for c in courses), strict=True
        )
    )
    errors = safe_divide(error_from(fine - coarse), fine[0])[places]
    message = "The grid does not resolve the correlation at the lag {t}: its error is about {error} of the variance."
    stepping = [check for course in courses for check in course.checks]
    trusted = (errors < DOUBTFUL) & jnp.stack([check.holds for check in stepping]).all()
    resolved = _doubt(Status.UNRESOLVED, errors < DOUBTFUL, message, t=lags, error=errors)
    return fine[places], trusted, [*stepping, resolved]


def summed(dual: Dual, terms: PerCell) -> tuple[Scalar, Scalar]:
    """A sum over the cells, and the share of it that the outskirts give."""
    sizes = jnp.abs(frozen(terms))
    return terms.sum(), safe_divide(jnp.sum(jnp.where(dual.outskirts, sizes, 0.0)), sizes.sum())


def _doubt(status: Status, holds: Array, template: str, **values: Array) -> Check:
    """A check of many values, which quotes the first that fails."""
    return verify(status, holds.all(), template, **frozen(row(values, jnp.argmin(holds))))
