"""The terms of `Snapshots`: the density of the survivors at each sample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, row
from fpejax.densities.rows import each
from fpejax.inference.data import Snapshots, no_row
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.for_samples import ForSamples
from fpejax.methods.planned import Planned
from fpejax.methods.solution import Solution
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Report, Status
from fpejax.problems.solve import solve
from fpejax.signals import value_at

_PLANNED_TAIL = 1e-7  # of the mass. Beyond it the few cells of a plan put ln p off by a tenth or more


def on_absorbing_wall(data: Snapshots, domain: Domain) -> Bool[Array, "times samples"]:
    """Which samples have been absorbed."""
    walls = (wall for wall, absorbs in zip((domain.lo, domain.hi), domain.exits, strict=True) if absorbs)
    return (
        sum((data.samples == value_at(wall, data.times[:, None]) for wall in walls), jnp.zeros(data.samples.shape)) > 0
    )


def solve_ensemble(model: Model, data: Snapshots, domain: Domain | None, method: Method) -> Solution:
    """The run behind the data. Its last rows are those of `data.times`."""
    ts = data.times if data._from_t0 else jnp.append(data.t0, data.times)
    return solve(model, ts, method, initial=data.initial, domain=domain)


@stage
def sample_terms(
    model: Model, data: Snapshots, domain: Domain | None, method: Method
) -> tuple[Float[Array, "times samples"], tuple[Report, ...]]:
    seen = ~jnp.isnan(data.samples) & ~on_absorbing_wall(data, domain or model._support())
    # A sample that is there stands in for those that are not, which keeps NaN out of the gradient.
    own_row = jnp.take_along_axis(data.samples, seen.argmax(axis=1)[:, None], axis=1)
    stand_in = jnp.where(seen.any(axis=1, keepdims=True), own_row, data.samples.ravel()[seen.argmax()])
    samples = jnp.where(seen, data.samples, frozen(stand_in))
    if type(method) is FiniteVolume:
        method = ForSamples(method.prepare(model, data.times, domain), jnp.where(seen, data.samples, jnp.nan))
    solution = solve_ensemble(model, data, domain, method)
    density, mass = row((solution.density, solution.mass), np.s_[-len(samples) :])
    logs = each(lambda one, x: jax.vmap(one._logpdf)(x), density, samples) - jnp.log(mass[:, None])
    beyond = logs == -jnp.inf
    if isinstance(method, Planned):
        below = each(lambda one, x: jax.vmap(one._cdf)(x), *frozen((density, samples))) / mass[:, None]
        beyond |= (below < _PLANNED_TAIL) | (below > 1 - _PLANNED_TAIL)
    cause = (
        "so far into a tail that the method does not resolve its density ({count} in all). Replace it with NaN if it "
        "is a mistake. Otherwise the model or its parameters are far off."
    )
    check = no_row(seen & beyond, "samples", data.samples, cause, count=jnp.sum(seen & beyond))
    return jnp.where(seen, logs, 0.0), (
        solution._report,
        Report([dataclasses.replace(check, status=Status.UNRESOLVED)]),
    )
