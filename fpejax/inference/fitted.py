"""What a search returns: the estimates, their errors, and what follows from them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from fpejax._jax.functions import traceable
from fpejax._jax.tracing import shown
from fpejax.densities.information import FisherMatrix
from fpejax.inference.curvature import Spot
from fpejax.inference.doubts import Doubts
from fpejax.inference.parameters import Leaves, Parameters, joined, listed
from fpejax.inference.profile import profile_interval
from fpejax.inference.search import CLOSE, Summit
from fpejax.numerics.checks import Status, warn
from fpejax.numerics.inputs import real

_RUNNING_OFF = 0.1  # Newton's step in ln a. Towards a boundary, where ln L goes as a^p, it stays at 1/p
_BESIDE = 1e-3  # of a direction that was tried, in which an edge is looked for
_Z_95 = 1.96  # the normal quantile of a 95% interval
_UNDETERMINED = 1.0  # the standard error of a logarithm, at which the 95% interval spans a factor of 50
_CANCELLED = 0.01  # of the terms of a change along a level ridge, whose direction is known about this well


class _Axes(NamedTuple):
    """Changes of the parameters, as columns."""

    errors: Float[np.ndarray, "k curved"]  # independent, and each of one standard error
    level: Float[np.ndarray, "k level"]  # which leave ln L as it is


@dataclasses.dataclass(frozen=True)
class Fit:
    """The estimates, with errors from the observed information.

    `params` and `stderr` have the structure of the first guess. `covariance` is in the order of `names`.
    """

    params: PyTree
    stderr: PyTree
    covariance: Float[np.ndarray, "k k"]
    log_likelihood: float
    converged: bool
    message: str
    _gravest: Status = Status.UNFINISHED  # of the doubts, if there are any
    _positive: tuple[str, ...] = ()
    _axes: _Axes | None = None
    _summit: Summit | None = None
    _misfit: object = ""  # its text says how the model fails to fit, if it does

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
        """A name for each number in `params`, such as `drift.c[1]`. Those of a dict are sorted."""
        return Parameters(self.params).names

    def derived(self, f: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """`f(params)` and its standard error, to first order. Both have the structure that f returns.

        The error is infinite where f depends on what the data cannot identify.
        """
        if not callable(f):
            raise ValueError(f"f must be a function of params; got {shown(f)}.")
        parameters = Parameters(self.params)

        def evaluate(leaves: Leaves) -> tuple[PyTree, PyTree]:
            with traceable("f(params)"):
                value = jax.tree.map(lambda leaf: real(leaf, "f(params)"), f(parameters.tree(leaves)))
            return value, value

        size = sum(np.size(leaf) for leaf in jax.tree.leaves(evaluate(parameters.leaves)[0]))
        jacobian = jax.jacrev if size < len(parameters.names) else jax.jacfwd
        slopes, value = jacobian(evaluate, has_aux=True)(parameters.leaves)

        def error(own: Array, parts: Leaves) -> Float[np.ndarray, "..."]:
            rows = np.hstack([np.reshape(part, (own.size, -1)) for part in jax.device_get(parts)])
            return np.where(np.isnan(own), np.nan, self._error_of(rows.astype(float)).reshape(own.shape))

        results = value, jax.tree.map(error, value, slopes)
        return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.ndim else float(leaf), results)

    def profile(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The ends of the interval within which ln L, with the other parameters fitted anew, falls by less than χ²/2.

        An end at which it never falls so far is infinite, or 0 for a `positive` parameter. It takes a few
        searches for each end, and gives an `AccuracyWarning` if the likelihood is doubtful at one.
        """
        if name not in self.names:
            raise ValueError(f"profile takes one of the parameters {listed(self.names)}; got {name!r}.")
        if not 0 < real(level, "level", 0) < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level}.")
        if self._summit is None:
            raise ValueError("profile needs the likelihood, which a Fit does not keep when it is pickled. Fit again.")
        return profile_interval(self._summit, self.names.index(name), float(level))

    def _error_of(self, slopes: Float[np.ndarray, "values k"]) -> Float[np.ndarray, " values"]:
        if self._axes is None:
            return np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=1))
        errors, level = self._axes
        drifts = np.abs(slopes @ level) > _CANCELLED * (np.abs(slopes) @ np.abs(level))
        return np.where(drifts.any(axis=1), np.inf, np.hypot.reduce(slopes @ errors, axis=1, initial=0.0))

    def _by_name(self, tree: PyTree) -> dict[str, float]:
        """`params` or `stderr`, flat."""
        numbers = [leaf for leaf in jax.tree.leaves(tree) if not callable(leaf)]
        return dict(zip(self.names, joined(numbers).tolist(), strict=True))

    def _interval(self, name: str, value: float, error: float) -> str:
        is_positive = name in self._positive
        if error == np.inf:
            return "not determined by the data"
        if is_positive and error > _UNDETERMINED * value:
            return f'not determined by the data; see profile("{name}")'
        reach = np.array([-_Z_95, _Z_95]) * error
        low, high = value * np.exp(reach / value) if is_positive else value + reach
        return f"{low:.4g} to {high:.4g}"

    def __repr__(self) -> str:
        values, errors = self._by_name(self.params), self._by_name(self.stderr)
        width = max(len(name) for name in values)
        lines = [f"Fit with ln L = {self.log_likelihood:.3f}: {'converged' if self.converged else self.message}"]
        lines.append(f"  {'':{width}}{'estimate':>13}{'std. error':>13}   95% interval")
        for name, value in values.items():
            error = errors[name]
            lines.append(f"  {name:{width}}{value:13.6g}{error:13.3g}   {self._interval(name, value, error)}")
        return "\n".join(filter(None, [*lines, str(self._misfit)]))

    def __getstate__(self) -> dict[str, object]:
        """Without the likelihood, which holds the user's own functions."""
        return vars(self) | {"_summit": None}


def summarise(summit: Summit) -> Fit:
    """The result of a search, with a warning if it has not converged."""
    search, objective, spot, shape = summit
    stretch = search.stretch(spot.z)[:, None]
    axes = _Axes(stretch * shape.whitened() * (1.0 if shape.peaked else np.nan), stretch * shape.flat)
    covariance, doubts = axes.errors @ axes.errors.T, _short_of_a_maximum(summit)
    if shape.flat.size:
        rows = np.linalg.inv(stretch * np.hstack([shape.whitened(), shape.flat]))[: axes.errors.shape[1]]
        seen = FisherMatrix(search.names, jnp.asarray(rows.T @ rows))
        unbounded = np.isinf(seen.covariance())
        covariance = np.where(unbounded, np.inf, covariance)
        axes = axes._replace(level=axes.level * np.diag(unbounded)[:, None])  # the other entries are rounding
        lost = "; ".join(seen.unidentified()) or "every parameter"
        if _is_at_an_edge(summit):
            doubts[f"The maximum lies on an edge, beyond which ln L is not finite. Fix {lost}."] = Status.UNFINISHED
        else:
            doubts[f"The data cannot identify {lost}. Fix one of them."] = Status.UNRESOLVED
    doubts |= objective.with_doubts(search.leaves(spot.z))[1]
    status = min(doubts.values(), default=Status.OK)
    if doubts:
        warn(" ".join(["The fit has not converged.", *doubts]), status)
    return Fit(
        params=search.parameters.result(search.values(spot.z)),
        stderr=search.parameters.result(np.sqrt(np.diag(covariance))),
        covariance=covariance,
        log_likelihood=spot.value,
        converged=not doubts,
        message=" ".join(doubts) or "ok",
        _gravest=status,
        _positive=tuple(name for name, logged in zip(search.names, search.logged, strict=True) if logged),
        _axes=axes,
        _summit=summit,
    )


def _is_at_an_edge(summit: Summit) -> bool:
    """No curvature can be measured there, as at the end of a prior, so it looks like a level ridge."""
    search, objective, spot, shape = summit
    moves = _BESIDE * np.hstack([shape.flat, -shape.flat]).T
    return any(Spot.at(search.evaluator(objective), spot.z + move).value == -np.inf for move in moves)


def _short_of_a_maximum(summit: Summit) -> Doubts:
    search, _, spot, shape = summit
    if not (shape.peaked and (distance := shape.distance(spot)) < CLOSE):
        place = f"about {distance:.2g} standard errors from the" if shape.peaked else "at a point that is no"
        cure = "That may lie on a boundary; try another guess or more steps."
        return {f"The search stopped {place} maximum. {cure}": Status.UNFINISHED}
    doubts: Doubts = {}
    step = shape.whitened() @ (spot.gradient @ shape.whitened())
    for i in np.flatnonzero(search.logged & (np.abs(step) > _RUNNING_OFF)):
        name, end = search.names[i], "0" if step[i] < 0 else "infinity"
        doubt = f"The maximum lies on the boundary: ln L still rises as {name} goes to {end}. Fix {name}."
        doubts[doubt] = Status.UNFINISHED
    return doubts
