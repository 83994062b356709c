"""Maximum-likelihood estimates of a model's parameters."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from fpejax.densities.information import FisherMatrix
from fpejax.inference.climb import Spot, climb, curvature
from fpejax.inference.data import Snapshots, Trajectory
from fpejax.inference.likelihood import Evaluate, Likelihood, of_snapshots, of_trajectory
from fpejax.inference.terms import Builder
from fpejax.methods.base import Method
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import Array, concrete, count, named_numbers
from fpejax.numerics.checks import warn
from fpejax.numerics.progress import progress_bar
from fpejax.problems.posing import read_domain, read_method, read_model

_CLOSE = 0.03  # standard errors from the maximum


@dataclasses.dataclass(frozen=True)
class Fit:
    """The estimates, with errors from the observed information. `covariance` is in the order of `names`."""

    params: dict[str, float]
    stderr: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    message: str

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, sorted."""
        return tuple(self.params)

    def __repr__(self) -> str:
        width = max(len(name) for name in self.names)
        lines = [f"Fit with ln L = {self.log_likelihood:.3f}: {'converged' if self.converged else self.message}"]
        lines.append(f"  {'':{width}}{'estimate':>13}{'std. error':>13}   95% interval")
        for name, value in self.params.items():
            error = self.stderr[name]
            lines.append(
                f"  {name:{width}}{value:13.6g}{error:13.3g}   {value - 1.96 * error:.4g} to {value + 1.96 * error:.4g}"
            )
        return "\n".join(lines)


def fit(
    build: Callable[[dict[str, Array]], Model],
    params: dict[str, Array],
    data: Trajectory | Snapshots,
    method: Method,
    *,
    positive: Iterable[str] = (),
    domain: Domain | None = None,
    optimizer: Any = None,
    max_steps: int = 2000,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood of `data` under the model `build(params)`, from the first guess `params`.

    Args:
        positive: names of parameters that must stay above zero; they are fitted as logarithms.
        optimizer: any optax optimiser, which then minimises the mean of -ln p from the first guess.
            By default L-BFGS runs twice: on a Gaussian stand-in for the density, then on the density.
        max_steps: the most steps that the optimiser may take.
        progress: whether to show a counter once the fit has taken a few seconds.

    `converged` is true only at a maximum that determines every parameter, where the method passed
    its own checks; otherwise an `AccuracyWarning` says why not. The search is a Python loop that
    reads its values, so `fit` does not run under `jit`, `vmap` or `grad`.
    """
    names, logged, z = _read_guess(params, positive)
    if not isinstance(data, Trajectory | Snapshots):
        raise ValueError(
            f"data must be a Trajectory(times, values) or Snapshots(times, samples); got a {type(data).__name__}."
        )
    if not callable(build):
        raise ValueError(f"build must be a function from params to a model; got {build!r}.")

    guess = read_model(build(named_numbers(params)))
    domain = read_domain(guess, domain)
    read_method(method).prepare(guess, np.zeros(1), domain)
    _check_support(data, guess, domain)
    builder = Builder(build, names, logged)
    if isinstance(data, Trajectory):
        likelihood = of_trajectory(builder, z, data, method, domain)
    else:
        likelihood = of_snapshots(builder, z, data, method, domain)
    with progress_bar(desc="fit", unit=" steps", delay=3, leave=False, disable=not progress) as bar:

        def show(value: float) -> None:
            bar.set_postfix_str(f"ln L = {value:.3f}", refresh=False)
            bar.update()

        starts = [z]
        if optimizer is None and (rough := likelihood.rough):
            starts.insert(0, climb(lambda _: rough, z, logged, None, 400, show)[0].z)
        for start in starts:
            spot, evaluate = climb(likelihood.near, start, logged, optimizer, count(max_steps, "max_steps", 1), show)
            if spot.value > -np.inf:
                return _summarise(names, logged, spot, evaluate, likelihood, data)
    terms = evaluate(jnp.asarray(spot.z))
    worst = int(np.argmin(np.isfinite(terms.logs) & np.isfinite(terms.scores).all(axis=1)))
    likelihood.explain(spot.z, worst)
    raise ValueError(
        f"The first guess gives no probability to {data._name(worst + likelihood.first)}. Start from stronger "
        "noise, try FiniteVolume(), or replace the value with NaN if it is a mistake."
    )


def _read_guess(params: Any, positive: Iterable[str]) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The names, which of them are fitted as logarithms, and the vector that the optimiser sees."""
    guess = {name: concrete(value) for name, value in named_numbers(params).items()}
    positive = [positive] if isinstance(positive, str) else list(positive)
    if unknown := [name for name in positive if name not in guess]:
        raise ValueError(f"positive names {unknown}, but the parameters are {list(guess)}.")
    for name, value in guess.items():
        if value is None:
            raise ValueError("fit reads the values of its parameters, so it cannot run under jit or vmap. Use a loop.")
        if not np.isfinite(value) or (name in positive and value <= 0):
            raise ValueError(
                f"The first guess of {name} must be finite{' and above 0' * (name in positive)}; got {value}."
            )
    z = [np.log(value) if name in positive else value for name, value in guess.items()]  # type: ignore[arg-type]
    return tuple(guess), np.array([name in positive for name in guess]), np.array(z, float)


def _check_support(data: Trajectory | Snapshots, model: Model, domain: Domain | None) -> None:
    times, values = data._observations()
    where = domain or model._support()
    outside = ~(np.asarray(model.diffusion(values, times)) > 0)
    if not isinstance(where, Ring):
        for wall, absorbs, beyond in zip((where.lo, where.hi), where.absorbing, (np.less, np.greater), strict=True):
            on_wall = absorbs & (values == wall)
            outside = (outside & ~on_wall) | beyond(values, wall) | (on_wall & isinstance(data, Trajectory))
    if (wrong := np.flatnonzero(outside & ~np.isnan(values))).size:
        raise ValueError(
            f"{data._name(wrong[0])} is {values[wrong[0]]:g}, outside the support of the model at the first "
            f"guess: it must lie inside {where}, where the diffusion is positive. "
            f"Replace it with NaN ({wrong.size} in all), or change the model."
        )


def _summarise(
    names: tuple[str, ...],
    logged: np.ndarray,
    spot: Spot,
    evaluate: Evaluate,
    likelihood: Likelihood,
    data: Trajectory | Snapshots,
) -> Fit:
    values = np.where(logged, np.exp(np.where(logged, spot.z, 0.0)), spot.z)
    stretch = np.where(logged, values, 1.0)
    units, information = curvature(evaluate, spot)
    peaked = bool(np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 1e-6).all())
    inverse = np.linalg.inv(information) if peaked else np.nan * information
    covariance = (stretch[:, None] * units) @ inverse @ (stretch[:, None] * units).T
    distance = np.sqrt(spot.gradient @ units @ inverse @ units.T @ spot.gradient)

    doubts = []
    if not distance < _CLOSE:
        place = f"about {distance:.2g} standard errors from the maximum" if peaked else "at a point that is no maximum"
        doubts.append(
            f"The search stopped {place}. The maximum may lie on a boundary; try another guess or more steps."
        )
    if units.shape[1] < len(names):
        seen = FisherMatrix(names, jnp.asarray((spot.scores / stretch).T @ (spot.scores / stretch)))
        covariance = np.where(np.isinf(seen.covariance()), np.inf, covariance)
        doubts.append(
            f"The data cannot identify {'; '.join(seen.unidentified()) or 'every parameter'}. Fix one of them."
        )
    if (flagged := np.flatnonzero(~(np.asarray(evaluate(jnp.asarray(spot.z)).doubts) < 1))).size:
        doubts.append(
            f"The method doubts its own density for {flagged.size} observations, the first being "
            f"{data._name(flagged[0] + likelihood.first)}. Use FiniteVolume(), with more cells if need be."
        )
    if doubts:
        warn(" ".join(["The fit has not converged.", *doubts]))
    estimates, errors = (
        dict(zip(names, column.tolist(), strict=True)) for column in (values, np.sqrt(np.diag(covariance)))
    )
    return Fit(estimates, errors, covariance, spot.value, not doubts, " ".join(doubts) or "ok")
