"""The log-likelihood of data under a model, as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.listening import pass_on, unheard
from fpejax._jax.staging import stage
from fpejax._jax.tracing import concrete, frozen, frozen_unless, is_known
from fpejax._jax.types import Scalar
from fpejax.inference.data import Data, Exits, Snapshots, Trajectory, no_row
from fpejax.inference.doubts import complain
from fpejax.inference.endings import can_end, on_walls
from fpejax.inference.exits import exit_terms
from fpejax.inference.filtering.terms import noisy_terms
from fpejax.inference.observed import Observed
from fpejax.inference.paths import path_terms
from fpejax.inference.samples import on_absorbing_wall, sample_terms
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.planned import Planned
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.models.events import refuse_terms
from fpejax.models.mean_field import MeanField
from fpejax.numerics.checks import Check, Checked, Report, void_unless
from fpejax.numerics.records import describe
from fpejax.problems.posing import read_domain, read_lone_model, read_method, read_model
from fpejax.signals import value_at


class Likelihood(Checked):
    """What `log_likelihood` returns.

    Attributes:
        total: ln L, the sum of the terms.
        terms: one for each observation, in the order and the shape of the data; zero where one is missing.
    """

    total: Scalar
    terms: Float[Array, "*observations"]
    _report: Report

    def __repr__(self) -> str:
        return f"Likelihood(total={describe(self.total)}, terms={describe(self.terms)}, message={self.message!r})"


def log_likelihood(
    model: Model | Observed, data: Data, method: Method | None = None, *, domain: Domain | None = None
) -> Likelihood:
    """The logarithm of the probability density of `data` under `model`.

    Args:
        model: gives the drift and the diffusion. For a `Trajectory` with noise, it is an `Observed` one.
        data: a `Trajectory`, `Snapshots` or `Exits`.
        method: by default `FiniteVolume()`, which gives the true likelihood of any model.
        domain: an `Interval` or a `Ring`. By default it is the model's own support.

    Impossible input is a ValueError and a doubtful result gives an `AccuracyWarning`. Under `jit`
    or `vmap` both show as a false `ok`, and the first also as NaN, which a search backs away from.
    """
    with unheard():
        method, domain, rules = read_input(model, data, method, domain)
        if concrete(rules.holds) is None:
            model, data, domain = frozen_unless(rules.ok(), (model, data, domain))
        if isinstance(model, Observed):
            assert isinstance(data, Trajectory)
            terms, reports = noisy_terms(model, data, domain, method)
        elif isinstance(data, Trajectory):
            terms, reports = path_terms(model, data, domain, method)
        elif isinstance(data, Snapshots):
            terms, reports = sample_terms(model, data, domain, method)
        else:
            terms, reports = exit_terms(model, data, domain, method)
        total, terms = _summed(terms, rules)
        result = Likelihood(total, terms, Report.joined([rules, *reports]))
    pass_on(rules, *reports)
    complain(rules, *reports)
    return result


def read_record(
    model: Any, data: Any, method: Any, domain: Any, who: str
) -> tuple[Any, Trajectory, Method, Domain | None, Report]:
    """`read_input` for a question about a `Trajectory`, with the input shielded from the NaNs of an invalid member."""
    if not isinstance(data, Trajectory):
        raise ValueError(f"{who} needs a Trajectory(times, values); got a {type(data).__name__}.")
    method, domain, rules = read_input(model, data, method, domain)
    if concrete(rules.holds) is None:
        model, data, domain = frozen_unless(rules.ok(), (model, data, domain))
    return model, data, method, domain, rules


def read_input(model: Any, data: Any, method: Any, domain: Any) -> tuple[Method, Domain | None, Report]:
    """The method, the domain and the rules for the data. A rule that is known to be broken is raised."""
    is_path, method = isinstance(data, Trajectory), read_method(method)
    observed, model = (model, model.model) if isinstance(model, Observed) else (None, model)
    model = read_lone_model(model, "The likelihood of a Trajectory") if is_path else read_model(model)
    domain = read_domain(model, domain)
    if isinstance(method, Planned) and not isinstance(data, Snapshots):
        method = FiniteVolume()  # paths and exits get small grids of their own, where their data lie
    if not isinstance(data, Data):
        raise ValueError(
            "data must be a Trajectory(times, values), Snapshots(times, samples) or Exits(times, sides); "
            f"got a {type(data).__name__}."
        )
    if observed is not None and not is_path:
        raise ValueError(
            f"An Observed model needs a Trajectory; got {type(data).__name__}. Pass the model inside it, "
            "or give each sample a path of its own."
        )
    if isinstance(model, MeanField) and isinstance(data, Trajectory):
        raise ValueError(
            "The steps of one member of a MeanField depend on the population, which a Trajectory does not show. "
            "Use Snapshots, or an SDE whose drift holds the known average as a function of t."
        )
    if not method.general:
        refuse_terms(type(method).__name__, model, domain, "Use FiniteVolume().")
    method.prepare(model, np.zeros(1), domain)
    inputs = observed or model, data, domain
    rules = (_rules if observed is None else _rules_with_noise)(
        *(jax.tree.map(concrete, inputs) if is_known(inputs) else inputs)
    )
    complain(rules)
    return method, domain, rules


@jax.jit
def _summed(terms: Array, rules: Report) -> tuple[Scalar, Array]:
    return void_unless(rules.ok(), (terms.sum(), terms))


@stage
def _rules(model: Model, data: Data, domain: Domain | None) -> Report:
    """What the data must obey. For `Snapshots` and `Exits`, `solve` goes on to check the model."""
    model, data, where = frozen((model, data, domain or model._support()))
    if isinstance(data, Exits):
        cure = "an exit at a wall that does not absorb. Pass a domain in which it does, or use NaN for no exit."
        shut = sum((data.sides == side) & (not absorbs) for side, absorbs in enumerate(where.exits)) > 0
        rules = [no_row(shut & ~jnp.isnan(data.times), "sides", data.sides, cure)]
        if "Killed" not in model._terms:
            cure = "but must be 0 for the left wall, 1 for the right, or NaN. The side 2 needs a Killed model."
            rules.append(no_row((data.sides == 2) & ~jnp.isnan(data.times), "sides", data.sides, cure))
        return Report([*model.checks(), *data.checks(), *rules])
    if isinstance(data, Snapshots):
        times = data.times[:, None]
        counted = jnp.where(on_absorbing_wall(data, where), jnp.nan, data.samples)
        return Report([_in_support(model, where, times, counted, "samples")])
    times = jnp.where(jnp.isnan(data._times), jnp.nanmin(data._times), data._times)
    values = jnp.where(jnp.isnan(data._times), jnp.nan, data._values)
    rules = [*model.checks(times.ravel()), *where.checks(jnp.append(times.min(), times)), *data.checks()]
    if can_end(where):
        begins, ends = (flags & data._counted for flags in on_walls(where, data._steps))
        cure = "but the path has already ended on an absorbing wall. Replace what follows that with NaN."
        rules.append(no_row((begins & ~ends).any(axis=0), "values", values, cure))
        values = jnp.where(ends.any(axis=0), jnp.nan, values)
    if (killing := model._killing(values, times)) is not None:
        cure = "where the rate of Killed is negative. That adds mass, so a path has no probability."
        rules.append(no_row((killing < 0) & ~jnp.isnan(values), "values", values, cure))
    return Report([*rules, _in_support(model, where, times, values, "values")])


@stage
def _rules_with_noise(observed: Observed, data: Trajectory, domain: Domain | None) -> Report:
    """Any value may occur, but the state is followed through the rows that have none, so their times count too."""
    observed, data, where = frozen((observed, data, domain or observed.model._support()))
    times = jnp.where(jnp.isnan(data._times), jnp.nanmin(data._times), data._times)
    early = data._times < lax.cummax(times, times.ndim - 1)
    in_order = no_row(early, "times", data._times, "which is before an earlier row's. Sort the data by time.")
    walls = where.checks(jnp.append(times.min(), times))
    return Report([*observed.checks(), *observed.model.checks(times.ravel()), *walls, *data.checks(), in_order])


def _in_support(model: Model, domain: Domain, times: Array, values: Array, name: str) -> Check:
    variance = model.diffusion(values, times)
    inside = (variance > 0) & ~jnp.isnan(variance)
    if not isinstance(domain, Ring):
        for wall, absorbs, sign in zip((domain.lo, domain.hi), domain.absorbing, (1, -1), strict=True):
            room = sign * (values - value_at(wall, times))
            inside &= room > 0 if absorbs else room >= 0
    wrong = ~inside & ~jnp.isnan(values)
    cause = (
        "outside the support of the model: it must lie inside the domain, where the diffusion is positive. "
        "Replace it with NaN ({count} in all), or change the model or its parameters."
    ) + " For a path that has been absorbed, give the place of the wall." * (name == "values" and any(domain.absorbing))
    return no_row(wrong, name, values, cause, count=wrong.sum())
