"""Maximum-likelihood estimates of a model's parameters."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm, poisson
from jax.tree_util import Partial
from jaxtyping import PyTree

from fpejax._jax.functions import Traced, traceable
from fpejax._jax.staging import stage
from fpejax._jax.tracing import row
from fpejax.densities.point import Point
from fpejax.inference.climb import QuasiNewton, climb
from fpejax.inference.curvature import Shape, Spot, Vector
from fpejax.inference.data import Data, Snapshots, Trajectory, no_row
from fpejax.inference.doubts import collect
from fpejax.inference.filtering.terms import rough_total
from fpejax.inference.fitted import Fit, summarise
from fpejax.inference.likelihood import log_likelihood, read_input
from fpejax.inference.misfit import Misfit
from fpejax.inference.objectives import Objective, Scored, Sum, WholeObjective
from fpejax.inference.observed import Observed
from fpejax.inference.parameters import Leaves
from fpejax.inference.paths import euler_terms, flat_steps
from fpejax.inference.samples import solve_ensemble
from fpejax.inference.search import Search, counter
from fpejax.methods.base import Method
from fpejax.methods.moments import Moments
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.checks import enforce
from fpejax.planning.waits import integrals
from fpejax.stepping.problem import Transition

_ROUGH_STEPS = 400  # on the stand-in, whose maximum is only a first guess
_MOST_JUMPS = 12  # in one step of it


def fit(
    build: Callable[[PyTree], Model | Observed],
    params: PyTree,
    data: Data,
    method: Method | None = None,
    *,
    positive: Iterable[str] = (),
    domain: Domain | None = None,
    optimizer: Any = None,
    max_steps: int = 2000,
    progress: bool = True,
    prior: Callable[[PyTree], Array] | None = None,
) -> Fit:
    """`maximize` the `log_likelihood` of `data` under the model `build(params)`, from the first guess `params`.

    Args:
        params: any pytree of floats and their arrays, such as a dict or an equinox module.
        method: by default `FiniteVolume()`.
        positive: names of the leaves or branches that must stay above zero; they are fitted as logarithms.
        optimizer: an optax optimiser, which then minimises the mean of -ln p from the first guess.
            By default L-BFGS runs twice: on a rough stand-in for the density, then on the density.
        max_steps: the most steps that the optimiser may take.
        progress: whether to show a counter once the fit has taken a few seconds.
        prior: `prior(params)` is added to ln L, in the search, in the errors and in `Fit.log_likelihood`.

    `converged` is true only at a maximum that determines every parameter, where the method passed
    its own checks; otherwise an `AccuracyWarning` says why not. The search is a Python loop that
    reads its values, so `fit` does not run under `jit`, `vmap` or `grad`.

    The `Fit` of a `Trajectory`, when printed, says if its `residuals` show that the model does not fit.
    """
    search = Search(params, positive, max_steps)
    if not callable(build):
        raise ValueError(f"build must be a function from params to a model; got {build!r}.")
    if not (prior is None or callable(prior)):
        raise ValueError(f"prior must be a function from params to a log-probability; got {prior!r}.")
    first_model = build(search.parameters.tree(search.leaves(search.guess)))
    method, domain, _ = read_input(first_model, data, method, domain)
    builder = _Builder(lambda leaves: build(search.parameters.tree(leaves)), search.leaves(search.guess))
    if isinstance(data, Snapshots):
        total: Objective = WholeObjective(_by_method, builder, data, method, domain)
    else:  # in stages, which serve data of any length and skip the grids that no step needs
        total = Objective(lambda params: _by_method(params, builder, data, method, domain)[0])
    stand_in = _stand_in(builder, first_model, data, domain) if optimizer is None else None
    if prior is not None:
        belief = search.objective(prior, "prior")
        search.first_spot(belief)
        total, stand_in = Sum(total, belief), stand_in and Sum(stand_in, belief)

    with counter(progress) as show:
        guesses: list[tuple[Vector, Shape | None]] = [(search.guess, None)]
        if stand_in is not None:
            rough = search.evaluator(stand_in)
            if (start := Spot.at(rough, search.guess)).value > -np.inf:
                top, shape, _ = climb(rough, start, search.logged, QuasiNewton(search.logged), _ROUGH_STEPS, show)
                guesses.insert(0, (top.z, shape))
                if stand_in.with_doubts(search.leaves(top.z))[1]:  # it may then have led astray
                    guesses.sort(key=lambda guess: -Spot.at(search.evaluator(total), guess[0]).value)
        for guess, like in guesses:
            if (start := Spot.at(search.evaluator(total), guess)).value > -np.inf:
                result = summarise(search.run(total, start, show, optimizer, 1 / _observations(data), like))
                if not isinstance(data, Trajectory):
                    return result
                return dataclasses.replace(result, _misfit=Misfit(build(result.params), data, method, domain))
    terms, _ = collect(lambda: log_likelihood(first_model, data, method, domain=domain).terms)
    name, column = data._observed_column()
    cure = (
        "to which the first guess gives no probability. Start from stronger noise, try FiniteVolume(), "
        "or replace the value with NaN if it is a mistake."
    )
    enforce([no_row(~jnp.isfinite(terms), name, column, cure)])
    raise ValueError("The likelihood has no finite gradient at the first guess. Start from other parameters.")


def _observations(data: Data) -> int:
    return int(np.sum(data._counted if isinstance(data, Trajectory) else ~np.isnan(data._observed_column()[1])))


class _Builder(eqx.Module):
    """`build`, traced once for this fit. It is known by its formula, so that other fits share its programs."""

    leaves: Traced
    structure: Any = eqx.field(static=True)

    def __init__(self, build: Callable[[Leaves], Model | Observed], guess: Leaves) -> None:
        def flat(call: Any) -> tuple[Any, ...]:
            with traceable("build(params)"):
                leaves, self.structure = jax.tree.flatten(call())
            return 0.0, *leaves

        self.leaves = Traced(Partial(build, jax.tree.map(np.asarray, guess)), "build", (), flat)


@stage
def _built(builder: _Builder, params: Leaves) -> Any:
    leaves = eqx.tree_at(lambda traced: traced.parameters, builder.leaves, params)
    return jax.tree.unflatten(builder.structure, leaves.outputs()[1:])


def _by_method(params: Leaves, builder: _Builder, data: Data, method: Method, domain: Domain | None) -> Scored:
    result = log_likelihood(_built(builder, params), data, method, domain=domain)
    return result.total, (result._report,)


def _stand_in(builder: _Builder, model: Model | Observed, data: Data, domain: Domain | None) -> Objective | None:
    """A Gaussian likelihood or a coarse filter: rough, but cheap, smooth and finite however poor the parameters."""
    if isinstance(data, Trajectory) and isinstance(model, Observed):
        return Objective(lambda params: rough_total(_built(builder, params), data, domain))
    if isinstance(model, Model) and model._terms:
        if isinstance(data, Trajectory) and not isinstance(domain, Ring) and model._terms == ("Jumps",):
            return WholeObjective(_by_euler_jumps, builder, *flat_steps(data))
        return None
    if isinstance(data, Trajectory) and not isinstance(domain, Ring):
        return WholeObjective(_by_euler_steps, builder, *flat_steps(data))
    if isinstance(data, Snapshots) and domain is None:
        return WholeObjective(_by_moments, builder, data)
    return None


def _by_euler_steps(params: Leaves, builder: _Builder, steps: Transition, counted: Array) -> Scored:
    return jnp.sum(euler_terms(_built(builder, params), steps), where=counted), ()


def _by_euler_jumps(params: Leaves, builder: _Builder, steps: Transition, counted: Array) -> Scored:
    """The same with a Poisson number of jumps, whose law is taken to be Gaussian."""
    model, count = _built(builder, params), np.arange(_MOST_JUMPS + 1)[:, None]
    shift, variance = integrals(model, steps, None)
    ((rate, law, relative, *_),) = model._leaps(steps.x0, steps.t0 + steps.wait / 2)
    mean, scatter = (law.x0, 0.0) if isinstance(law, Point) else law._moments()
    times = count if relative else count > 0
    shift, variance = shift + times * (mean if relative else mean - steps.x0), variance + times * scatter
    logs = norm.logpdf(steps.x1 - steps.x0, shift, jnp.sqrt(variance)) + poisson.logpmf(count, rate * steps.wait)
    return jnp.sum(logsumexp(logs, axis=0), where=counted), ()


def _by_moments(params: Leaves, builder: _Builder, data: Snapshots) -> Scored:
    solution, seen = solve_ensemble(_built(builder, params), data, None, Moments()), ~jnp.isnan(data.samples)
    mean, variance = row((solution.mean, solution.variance), np.s_[-len(seen) :, None])
    squares = (jnp.where(seen, data.samples, 0.0) - mean) ** 2
    return -jnp.sum(squares / variance + jnp.log(2 * np.pi * variance), where=seen) / 2, ()
