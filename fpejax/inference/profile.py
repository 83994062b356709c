"""The profile likelihood of one parameter, and the interval within which it stays high.

    ℓ(a) = the maximum of ln L over the other parameters,    r(a) = √(2(ℓ(â) - ℓ(a)))

An end of the interval is where r reaches a normal quantile. r is nearly linear, and the slope of ℓ is that of ln L at
the inner maximum, so Newton's method finds an end in a few searches.
"""

import statistics
from typing import NamedTuple

import numpy as np

from fpejax.inference.climb import QuasiNewton, climb
from fpejax.inference.curvature import Shape, Spot, Vector
from fpejax.inference.search import Summit
from fpejax.numerics.checks import Status, warn

_TOLERANCE = 1e-3  # in r, which is in standard errors
_MOST_SEARCHES = 80  # for one end. Halving down to the edge of what a model allows takes some 30
_GROWTH = 2  # the factor by which the distance from the estimate may grow at once, so that the ridge is not lost
_FIRST_LOG_STEP = 1.0  # at most, since the standard error of a logarithm says nothing of what lies further off
_FARTHEST_LOG = 30.0  # e-folds from the estimate. So far off, a positive parameter is as good as 0 or infinite
_FARTHEST = 1e8  # first steps, the same for any other parameter
# ℓ is level once a doubling of the distance lowers it by less than this share of the fall that is still needed,
_LEVEL = 1e-3
_LEVEL_FROM_LOG, _LEVEL_FROM = 8.0, 500.0  # and no nearer than so many e-folds, or first steps
_NARROWEST = 1e-7  # of the distance. ℓ steps across a bracket so narrow, as at the edge of what a model allows
_NOISE = 0.02  # in ln L. A smaller gain or fall may be the noise of adaptive grids


class _Point(NamedTuple):
    """The inner maximum at some distance from the estimate, in the z of the search."""

    distance: float
    spot: Spot
    fall: float  # of ℓ
    slope: float  # of the fall, in the distance

    @property
    def root(self) -> float:
        return float(np.sqrt(2 * max(self.fall, 0.0)))


def profile_interval(summit: Summit, index: int, level: float) -> tuple[float, float]:
    """The two ends for one parameter, with a warning if either is doubtful."""
    quantile = statistics.NormalDist().inv_cdf((1 + level) / 2)
    walks = _Walk(summit, index, -1), _Walk(summit, index, 1)
    low, high = (walk.end(quantile) for walk in walks)
    if doubts := walks[0].doubts | walks[1].doubts:
        warn(" ".join([f"The profile of {summit.search.names[index]} is doubtful.", *doubts]), min(doubts.values()))
    return low, high


class _Walk:
    """Along the ridge of ln L from the estimate, as one parameter falls or rises."""

    def __init__(self, summit: Summit, index: int, sign: int) -> None:
        self.summit, self.index, self.sign = summit, index, sign
        self.evaluate, self.is_logged = summit.search.evaluator(summit.objective), summit.search.logged[index]
        self.others = np.arange(summit.spot.z.size) != index
        self.sketch: Shape | None = None  # of the last inner search
        self.doubts: dict[str, Status] = {}

    def end(self, quantile: float) -> float:
        first, heading = self._first_step(quantile)
        inside, outside, distance = _Point(0.0, self.summit.spot, 0.0, 0.0), None, first
        farthest = _FARTHEST_LOG if self.is_logged else _FARTHEST * first
        level_from = _LEVEL_FROM_LOG if self.is_logged else _LEVEL_FROM * first
        for _ in range(_MOST_SEARCHES):
            point = self._at(distance, inside, heading)
            if abs(point.root - quantile) < _TOLERANCE:
                return self._accepted(point)
            if point.root > quantile:
                outside = point
            else:
                is_level = abs(point.fall - inside.fall) < _LEVEL * (quantile**2 / 2 - point.fall)
                is_far = distance >= max(level_from, _GROWTH * inside.distance)
                if outside is None and (distance >= farthest or (is_far and is_level)):
                    return self._value(np.inf)
                heading, inside = (point.spot.z - inside.spot.z) / (distance - inside.distance), point
            if outside is not None and outside.distance - inside.distance < _NARROWEST * max(inside.distance, first):
                return self._at_a_step(inside, outside)
            distance = _next_distance(point, inside, outside, quantile)
        self.doubts[f"The search for the end near {self._value(distance):.6g} did not settle."] = Status.UNFINISHED
        return self._value(distance)

    def _first_step(self, quantile: float) -> tuple[float, Vector]:
        """The distance to the end, and the change of z for each unit of it, if ln L were quadratic."""
        _, _, spot, shape = self.summit
        axes = shape.whitened()
        covariances = axes @ axes[self.index]
        if shape.peaked and not shape.flat.size:
            first, heading = quantile * np.sqrt(covariances[self.index]), covariances / covariances[self.index]
        else:
            first, heading = np.linalg.norm(axes[self.index]) or abs(spot.z[self.index]) or 1.0, 1.0 * ~self.others
        return float(min(first, _FIRST_LOG_STEP) if self.is_logged else first), self.sign * heading

    def _at(self, distance: float, near: _Point, heading: Vector) -> _Point:
        """The inner maximum, sought from straight ahead of a point nearby or from beside it, whichever is higher."""
        search, _, top, _ = self.summit
        gradients = {}

        def whole(free: Vector) -> Vector:
            return np.insert(free, self.index, top.z[self.index] + self.sign * distance)

        def evaluate(free: Vector) -> tuple[float, Vector]:
            value, gradients[free.tobytes()] = self.evaluate(whole(free))
            return value, gradients[free.tobytes()][self.others]

        guesses = near.spot.z + (distance - near.distance) * heading, near.spot.z
        best = max((Spot.at(evaluate, guess[self.others]) for guess in guesses), key=lambda spot: spot.value)
        if best.value > -np.inf and self.others.any():
            logged = search.logged[self.others]
            best, self.sketch, left = climb(
                evaluate, best, logged, QuasiNewton(logged), search.max_steps, lambda value: None, self.sketch
            )
            if left <= 0:
                self.doubts["A search ran out of steps. Fit with a larger max_steps."] = Status.UNFINISHED
        spot = Spot(whole(best.z), best.value, gradients[best.z.tobytes()])
        if spot.value > top.value + _NOISE:
            self.doubts["ln L is higher elsewhere than at the estimates. Fit from other guesses."] = Status.UNFINISHED
        return _Point(distance, spot, top.value - spot.value, -self.sign * spot.gradient[self.index])

    def _at_a_step(self, inside: _Point, outside: _Point) -> float:
        """Where ℓ falls at once. That is the edge of what the model allows, or else a search has lost the ridge."""
        if outside.fall < np.inf:
            self.doubts[f"ln L jumps at the end near {self._value(inside.distance):.6g}."] = Status.UNRESOLVED
        return self._accepted(inside)

    def _accepted(self, point: _Point) -> float:
        search, objective, _, _ = self.summit
        self.doubts |= objective.with_doubts(search.leaves(point.spot.z))[1]
        return self._value(point.distance)

    def _value(self, distance: float) -> float:
        z = self.summit.spot.z[self.index] + self.sign * distance
        return float(np.exp(z) if self.is_logged else z)


def _next_distance(last: _Point, inside: _Point, outside: _Point | None, quantile: float) -> float:
    """Newton's step for r, whose slope is that of the fall over r, if it stays within bounds."""
    rises = _NOISE < last.fall < np.inf and last.slope > 0
    newton = last.distance + (quantile - last.root) * last.root / last.slope if rises else np.inf
    if outside is None:
        return min(newton, _GROWTH * inside.distance)
    return newton if inside.distance < newton < outside.distance else (inside.distance + outside.distance) / 2
