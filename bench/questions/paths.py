"""The bias of `simulate` against exact laws, with steps from far too long to short."""

import jax
import numpy as np
import scipy.stats

import fpejax as fp
from bench import exact

_PATHS = 20_000
_PROMISED = 0.03  # of the spread, for so many paths
_NOISE = 2  # standard errors of an average, which are not counted as bias


def _reflected(random: exact.Random) -> exact.Problem:
    """du = -push ds + dW, pressed against a reflecting wall at 0 until it is at rest."""
    units, push = exact.Units.draw(random), float(np.exp(random.uniform(-1, 3)))
    model, rest = units.model(lambda u: -push, lambda u: 1.0), exact.Law.of(scipy.stats.expon(scale=0.5 / push))
    return exact.Problem(units, model, 0.0, np.array([30 / push**2]), lambda s: rest, domain=units.interval(0, np.inf))


_KINDS = [exact.mapped_ou, exact.cir, exact.walls, exact.jacobi, exact.geometric, exact.moving_wall, _reflected]


def _beyond_noise(values: np.ndarray, expected: float) -> float:
    return max(abs(values.mean() - expected) - _NOISE * values.std() / values.size**0.5, 0.0)


def bias(seed: int) -> float:
    random = np.random.default_rng(seed)
    problem = _KINDS[seed % len(_KINDS)](random)
    units, s, steps = problem.units, float(problem.times[-1]), round(np.exp(random.uniform(1, 5.5)))
    end, start = s * units.time, fp.Point(units.x(problem.start))
    paths = fp.simulate(
        problem.model, [0, end], jax.random.key(seed), _PATHS, dt=end / steps, initial=start, domain=problem.domain
    )
    x = np.asarray(paths)[:, 1]
    if problem.exits is not None:
        wall = problem.domain.hi if units.length > 0 else problem.domain.lo
        wall = float(wall(end) if callable(wall) else wall)
        on_wall = np.abs(x - wall) <= 8 * np.finfo(x.dtype).eps * (abs(wall) + abs(units.length))
        return _beyond_noise(on_wall, problem.exits(s)[0]) / 0.5 / _PROMISED
    assert problem.law is not None
    law, u = problem.law(s), units.u(x.astype(float))
    in_mean = _beyond_noise(u, law.mean) / max(law.variance**0.5, abs(law.mean - problem.start) / 4)
    in_spread = _beyond_noise((u - u.mean()) ** 2, law.variance) / (2 * law.variance)
    return float(np.max([in_mean, in_spread])) / _PROMISED


QUESTIONS = {"simulate": bias}
