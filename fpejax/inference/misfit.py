"""One line for a printed `Fit`, if its residuals show that the model does not fit."""

import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from fpejax.inference.data import Trajectory
from fpejax.inference.observed import Observed
from fpejax.inference.residuals import scored
from fpejax.methods.base import Method
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.checks import AccuracyWarning

LAGS = 10  # at which correlations are looked for
_FEWEST = 30  # residuals. With fewer, the limits below are not those of a normal distribution
# Each limit is passed by a true model about once in 10,000 records.
_MOST_ERRORS = 4.5  # standard errors, of any one correlation
_MOST_DISTANCE = 2.2  # √N times Kolmogorov's distance
_RAREST = 1e-4  # the chance of a residual as large as the largest

_Scores = Float[np.ndarray, "paths rows"]


class Misfit:
    """Text that is worked out when it is first printed or pickled, so that a fit which is neither pays nothing."""

    def __init__(self, model: Model | Observed, data: Trajectory, method: Method, domain: Domain | None) -> None:
        self.question = model, data, method, domain

    @functools.cached_property
    def line(self) -> str:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            try:
                scores, doubtful, _ = scored(*self.question)
            except ValueError:  # a method or a domain for which there are no residuals
                return ""
        fault = diagnosis(np.atleast_2d(np.where(doubtful, np.nan, scores)), isinstance(self.question[0], Observed))
        return fault and f"The model does not fit: {fault}"

    def __str__(self) -> str:
        return self.line

    def __reduce__(self) -> tuple[Callable[[str], str], tuple[str]]:
        return str, (self.line,)


def correlations(scores: _Scores, lags: int) -> Float[np.ndarray, " lags"]:
    """The autocorrelation at the lags 1, 2, ..., within each path, counting only the scores that are there."""
    centred = scores - np.nanmean(scores)
    paths = [path[~np.isnan(path)] for path in centred]
    products = [sum(path[lag:] @ path[:-lag] for path in paths) for lag in range(1, lags + 1)]
    return np.array(products) / np.nansum(centred**2)


def diagnosis(scores: _Scores, noisy: bool) -> str:
    """The plainest way in which the scores are not white and standard normal, or nothing."""
    ordered = np.sort(scores[~np.isnan(scores)])
    size = ordered.size
    if size < _FEWEST or ordered[0] == ordered[-1]:
        return ""
    # Cut at three standard deviations, so that a few wild values do not pass for a correlation.
    tame = np.clip(scores, -3, 3)
    for series, name in ((tame, "its residuals"), (np.abs(tame), "the sizes of its residuals")):
        values = correlations(series, LAGS)
        lag = int(np.abs(values).argmax())
        if abs(values[lag]) * size**0.5 > _MOST_ERRORS:
            looks_noisy = series is tame and values[0] * size**0.5 < -_MOST_ERRORS and not noisy
            hint = " Noise in the values does that; state it with Observed." * int(looks_noisy)
            return f"{name} are correlated, by {values[lag]:.2f} at lag {lag + 1}.{hint}"
    levels = np.asarray(jax.scipy.special.ndtr(ordered))
    largest = max(ordered[0], ordered[-1], key=abs)
    if 2 * size * min(levels[0], 1 - levels[-1]) < _RAREST:
        path, index = np.unravel_index(np.nanargmax(np.abs(scores)), scores.shape)
        place = f"row {index}" + f" of path {path}" * (len(scores) > 1)
        return f"the value at {place} lies {abs(largest):.3g} standard deviations from its prediction."
    if np.abs(levels - (np.arange(size) + 0.5) / size).max() * size**0.5 > _MOST_DISTANCE:
        return f"its residuals are not standard normal (mean {ordered.mean():.2f}, deviation {ordered.std():.2f})."
    return ""
