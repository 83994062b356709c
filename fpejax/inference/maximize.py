"""The maximum of any log-likelihood, with the errors of the estimates."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.tracing import concrete
from fpejax._jax.types import precision
from fpejax.densities.information import FisherMatrix
from fpejax.inference.climb import Optimiser, Progress, QuasiNewton, climb
from fpejax.inference.curvature import Evaluate, Shape, Spot, Vector, measure
from fpejax.inference.doubts import Doubts
from fpejax.inference.objectives import Objective
from fpejax.numerics.checks import AccuracyWarning, Status, warn
from fpejax.numerics.inputs import count, named_numbers
from fpejax.numerics.progress import progress_bar

_CLOSE = 0.03  # standard errors from the maximum, where ln L is within 5e-4 of it
_POLISHED = _CLOSE / 3  # well within that, so that measuring the shape again does not undo it
_POLISHES = 3  # climbs on the measured shape, each of which costs a new measurement
_RUNNING_OFF = 0.1  # Newton's step in ln a. Towards a boundary, where ln L goes as a^p, it stays at 1/p
_QUIET_SECONDS = 3  # a shorter search shows no counter
_Z_95 = 1.96  # the normal quantile of a 95% interval


@dataclasses.dataclass(frozen=True)
class Fit:
    """The estimates, with errors from the observed information. `covariance` is in the order of `names`."""

    params: dict[str, float]
    stderr: dict[str, float]
    covariance: Float[np.ndarray, "k k"]
    log_likelihood: float
    converged: bool
    message: str
    _gravest: Status = Status.UNFINISHED  # of the doubts, if there are any

    @property
    def ok(self) -> bool:
        """The same as `converged`."""
        return self.converged

    @property
    def status(self) -> Status:
        """OK, or the gravest met: UNFINISHED short of a maximum, UNRESOLVED on a level ridge, or that of a result."""
        return Status.OK if self.converged else self._gravest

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
            low, high = value - _Z_95 * error, value + _Z_95 * error
            lines.append(f"  {name:{width}}{value:13.6g}{error:13.3g}   {low:.4g} to {high:.4g}")
        return "\n".join(lines)


def maximize(
    f: Callable[[dict[str, Array]], Array],
    params: Mapping[str, ArrayLike],
    *,
    positive: Iterable[str] = (),
    optimizer: Any = None,
    max_steps: int = 2000,
    progress: bool = True,
) -> Fit:
    """Maximise the log-likelihood `f(params)`, a scalar, from the first guess `params`.

    Args:
        positive: names of parameters that must stay above zero; they are fitted as logarithms.
        optimizer: an optax optimiser, which then minimises -f. By default it is L-BFGS.
        max_steps: the most steps that the optimiser may take.
        progress: whether to show a counter once the search has taken a few seconds.

    The search backs away from wherever `f` is not finite. `converged` is true only at a maximum that
    determines every parameter, where no result inside `f` is doubtful; otherwise an `AccuracyWarning`
    says why not. The search is a Python loop that reads its values, so it does not run under `jit`,
    `vmap` or `grad`. `f` is called as it is. One that only calls fpejax is compiled sooner without
    `jit`. One with a loop of its own (`lax.scan`, `lax.map`, a new `batch`) wants `jax.jit`, or JAX
    compiles that loop at every step.
    """
    if not callable(f):
        raise ValueError(f"f must be a function from params to a log-likelihood; got {f!r}.")
    search, objective = Search(params, positive, max_steps), Objective(f)
    start = Spot.at(search.evaluator(objective), search.guess)
    if start.value == -np.inf:
        value = float(objective.with_doubts(search.params(start.z))[0])
        cause = "its gradient is not finite" if np.isfinite(value) else f"it is {value}"
        raise ValueError(f"f must be finite at the first guess, but {cause}. Start from other parameters.")
    with counter(progress) as show:
        return search.run(objective, start, show, optimizer)


@contextlib.contextmanager
def counter(shown: bool) -> Iterator[Progress]:
    """A function to call with ln L after each step."""
    with progress_bar(desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not shown) as bar:

        def show(value: float) -> None:
            bar.set_postfix_str(f"ln L = {value:.3f}", refresh=False)
            bar.update()

        yield show


class Search:
    """Named parameters as the vector z that an optimiser sees, in which the `positive` ones are logarithms."""

    def __init__(self, params: Any, positive: Iterable[str], max_steps: int) -> None:
        guess = {name: concrete(value) for name, value in named_numbers(params).items()}
        positive = [positive] if isinstance(positive, str) else list(positive)
        if unknown := [name for name in positive if name not in guess]:
            raise ValueError(f"positive names {unknown}, but the parameters are {list(guess)}.")
        for name, value in guess.items():
            if value is None:
                raise ValueError(
                    "A search reads the values of its parameters, so it cannot run under jit or vmap. Use a loop."
                )
            if not np.isfinite(value) or (name in positive and value <= 0):
                raise ValueError(
                    f"The first guess of {name} must be finite{' and above 0' * (name in positive)}; got {value}."
                )
        self.names, self.logged = tuple(guess), np.array([name in positive for name in guess])
        values = np.array(list(guess.values()), float)
        self.guess = np.log(values, where=self.logged, out=values)
        self.max_steps = count(max_steps, "max_steps", 1)

    def values(self, z: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return np.exp(z, where=self.logged, out=z.copy())

    def params(self, z: Vector) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            return dict(zip(self.names, self.values(z).astype(precision().dtype), strict=True))

    def evaluator(self, f: Objective) -> Evaluate:
        """The value and the gradient. What `f` refuses has the value -inf."""

        def evaluate(z: Vector) -> tuple[float, Vector]:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                try:
                    value, slopes = f.with_gradient(self.params(z))
                except ValueError:
                    return -np.inf, z
            stretch = np.where(self.logged, self.values(z), 1.0)
            return float(value), stretch * np.array(jax.tree.leaves(slopes), float)

        return evaluate

    def run(self, f: Objective, start: Spot, show: Progress, optimizer: Any, weight: float = 1.0) -> Fit:
        """Climb from `start`. An `optimizer` sees -f times `weight`."""

        def total(z: Array) -> Array:
            values = jnp.where(self.logged, jnp.exp(jnp.where(self.logged, z, 0.0)), z)
            return f(dict(zip(self.names, values, strict=True)))

        evaluate = self.evaluator(f)
        stepper = QuasiNewton(self.logged) if optimizer is None else Optimiser(optimizer, total, weight, start.z)
        spot, shape, left = climb(evaluate, start, self.logged, stepper, self.max_steps, show)
        shape = measure(evaluate, spot, self.logged, shape)
        for _ in range(_POLISHES if optimizer is None else 0):
            # Along a narrow ridge only the measured shape shows what is still to be gained.
            if shape.distance(spot) < _POLISHED or not left:
                break
            steps = list(itertools.islice(stepper(evaluate, spot, shape), left))
            if not steps:
                break
            spot, left = steps[-1], left - len(steps)
            shape = measure(evaluate, spot, self.logged, shape)
        return self._summarise(spot, shape, f.with_doubts(self.params(spot.z))[1])

    def _summarise(self, spot: Spot, shape: Shape, complaints: Doubts) -> Fit:
        values = self.values(spot.z)
        doubts: Doubts = {}
        stretch = np.where(self.logged, values, 1.0)[:, None]
        axes = stretch * shape.whitened()
        covariance = axes @ axes.T if shape.peaked else np.full((values.size,) * 2, np.nan)
        if not (shape.peaked and (distance := shape.distance(spot)) < _CLOSE):
            place = f"about {distance:.2g} standard errors from the" if shape.peaked else "at a point that is no"
            cure = "That may lie on a boundary; try another guess or more steps."
            doubts[f"The search stopped {place} maximum. {cure}"] = Status.UNFINISHED
        step = shape.whitened() @ (spot.gradient @ shape.whitened())
        for i in np.flatnonzero(self.logged & (np.abs(step) > _RUNNING_OFF) & (not doubts)):
            name, end = self.names[i], "0" if step[i] < 0 else "infinity"
            doubt = f"The maximum lies on the boundary: ln L still rises as {name} goes to {end}. Fix {name}."
            doubts[doubt] = Status.UNFINISHED
        if shape.flat.size:
            rows = np.linalg.inv(stretch * np.hstack([shape.whitened(), shape.flat]))[: axes.shape[1]]
            seen = FisherMatrix(self.names, jnp.asarray(rows.T @ rows))
            covariance = np.where(np.isinf(seen.covariance()), np.inf, covariance)
            lost = "; ".join(seen.unidentified()) or "every parameter"
            doubts[f"The data cannot identify {lost}. Fix one of them."] = Status.UNRESOLVED
        doubts |= complaints
        status = min(doubts.values(), default=Status.OK)
        if doubts:
            warn(" ".join(["The fit has not converged.", *doubts]), status)
        estimates, errors = (
            dict(zip(self.names, column.tolist(), strict=True)) for column in (values, np.sqrt(np.diag(covariance)))
        )
        return Fit(estimates, errors, covariance, spot.value, not doubts, " ".join(doubts) or "ok", status)
