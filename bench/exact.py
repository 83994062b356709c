"""Random problems with exact answers, in random units, directions and origins.

Each is written for u and s, where x = origin + length·u and t = time·s. A negative length mirrors it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats

import fpejax as fp

Random = np.random.Generator
BULK = 2e-3  # the error that the manual promises in L1, in the moments and in what was absorbed


class Units(NamedTuple):
    origin: float
    length: float
    time: float

    @classmethod
    def draw(cls, random: Random) -> "Units":
        """Powers of two and small multiples of them, so that float32 states the same problem."""
        length = float(random.choice([-1, 1]) * 2.0 ** random.integers(-16, 17))
        return cls(length * float(random.choice([0, 0, 1, -3, 8])), length, 2.0 ** int(random.integers(-16, 17)))

    def x(self, u: Any) -> Any:
        return self.origin + self.length * u

    def u(self, x: Any) -> Any:
        return (x - self.origin) / self.length

    def model(self, drift: Callable[[Any], Any], sigma: Callable[[Any], Any], calculus: str = "ito") -> fp.SDE:
        speed, spread = self.length / self.time, abs(self.length) / self.time**0.5
        return fp.SDE(lambda x, t: speed * drift(self.u(x)), lambda x, t: spread * sigma(self.u(x)), calculus)

    def interval(
        self,
        lo: Any,
        hi: Any,
        left: Any = "reflecting",
        right: Any = "reflecting",
        reset: Any = None,
        refractory: Any = None,
    ) -> Any:
        ends = [(lambda t, end=end: self.x(end(t / self.time))) if callable(end) else self.x(end) for end in (lo, hi)]
        order = 1 if self.length > 0 else -1
        wait = 0.0 if refractory is None else refractory * self.time
        return fp.Interval(*ends[::order], *(left, right)[::order], None if reset is None else self.x(reset), wait)


class Law(NamedTuple):
    """A distribution of u. Without `cdf` only its moments are known."""

    mean: float
    variance: float
    cdf: Callable[[Any], Any] | None = None
    ppf: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, frozen: Any) -> "Law":
        return cls(frozen.mean(), frozen.var(), frozen.cdf, frozen.ppf)


class Problem(NamedTuple):
    """What is known of a model that starts at `start`. Answers are in u and s, and None where there is none."""

    units: Units
    model: Any
    start: float
    times: np.ndarray
    law: Callable[[float], Law] | None = None
    exits: Callable[[float], tuple[float, float]] | None = None  # absorbed at the upper wall, and its rate
    domain: Any = None
    rest: Law | None = None
    passage: tuple[Any, float, float] | None = None  # a domain, the mean time, and the chance of its upper wall
    rates: np.ndarray | None = None  # the two slowest
    initial: Any = None  # in place of `start`
    plain: bool = True  # whether Spectral takes it


def between(random: Random, lo: float, hi: float) -> float:
    """Even in the logarithm."""
    return float(np.exp(random.uniform(np.log(lo), np.log(hi))))


def with_slope(f: Callable[[Any], Any], at: float) -> np.ndarray:
    """The value of f and its derivative, along a new first axis."""
    return np.array(jax.jvp(f, (jnp.asarray(at),), (jnp.ones(()),)), float)


def _times(random: Random, lo: float, hi: float) -> np.ndarray:
    return np.sort([between(random, lo, hi) for _ in range(random.integers(1, 5))])


def _integral(f: Callable[[float], float], a: float, b: float) -> float:
    return scipy.integrate.quad(f, a, b, epsabs=0, epsrel=1e-9, limit=200)[0]


# g, its inverse, and g′ and g″ as functions of u = g(y)
_MAPS: list[tuple[Any, ...]] = [
    (lambda y: y, lambda u, xp: u, lambda u: 1.0, lambda u: 0.0),
    (np.sinh, lambda u, xp: xp.arcsinh(u), lambda u: jnp.sqrt(1 + u * u), lambda u: u),
    (np.exp, lambda u, xp: xp.log(u), lambda u: u, lambda u: u),
    (
        scipy.special.expit,
        lambda u, xp: xp.log(u / (1 - u)),
        lambda u: u * (1 - u),
        lambda u: u * (1 - u) * (1 - 2 * u),
    ),
]


def mapped_ou(random: Random) -> Problem:
    """u = g(y), where dy = -y ds + sigma dW."""
    units, (g, inverse, slope, bend) = Units.draw(random), _MAPS[random.integers(len(_MAPS))]
    sigma, y0 = between(random, 0.03, 1.5), float(random.uniform(-2, 2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def law(s: float) -> Law:
        normal = scipy.stats.norm(y0 * np.exp(-s), sigma * np.sqrt(-np.expm1(-2 * s) / 2))
        values = g(normal.mean() + normal.std() * nodes)
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        return Law(mean, variance, lambda u: normal.cdf(inverse(u, np)), lambda q: g(normal.ppf(q)))

    model = units.model(lambda u: sigma**2 / 2 * bend(u) - inverse(u, jnp) * slope(u), lambda u: sigma * slope(u))
    wall = max(y0 + 0.1, sigma * random.uniform(0, 3))
    time = (
        np.sqrt(np.pi) * _integral(lambda v: scipy.special.erfcx(-v), y0 / sigma, wall / sigma)
        if wall < 6 * sigma
        else None
    )
    passage = time and (units.interval(-np.inf, g(wall), right="absorbing"), time, 1.0)
    return Problem(
        units, model, g(y0), _times(random, 0.01, 10), law, rest=law(np.inf), passage=passage, rates=np.array([1, 2])
    )


def cir(random: Random) -> Problem:
    """du = (1 - u) ds + √(2u/ν) dW, which meets Feller's condition if ν ≥ 1."""
    units, power, start = Units.draw(random), between(random, 0.005, 200), between(random, 0.02, 4)

    def law(s: float) -> Law:
        c = 2 * power / -np.expm1(-s)
        return Law.of(scipy.stats.ncx2(2 * power, c * start * np.exp(-s), scale=1 / c))

    wall = max(1.2 * start, 1 + random.uniform(0, 3) / power**0.5)
    time = _integral(lambda u: scipy.special.hyp1f1(1, power + 1, power * u), start, wall)
    passage = (units.interval(-np.inf, wall, right="absorbing"), time, 1.0) if time < 1e15 else None
    model, rest = (
        units.model(lambda u: 1 - u, lambda u: jnp.sqrt(2 / power * u)),
        scipy.stats.gamma(power, scale=1 / power),
    )
    return Problem(
        units, model, start, _times(random, 0.01, 10), law, rest=Law.of(rest), passage=passage, rates=np.array([1, 2])
    )


def jacobi(random: Random) -> Problem:
    """du = (a(1 - u) - bu)/2 ds + √(u(1 - u)) dW, whose stationary density is Beta(a, b)."""
    units, start = Units.draw(random), float(random.uniform(0.02, 0.98))
    a, b = between(random, 0.005, 50), between(random, 0.005, 50)
    rates = np.array([[0, 0, 0], [a / 2, -(a + b) / 2, 0], [0, a + 1, -(a + b + 1)]])  # of ⟨1⟩, ⟨u⟩ and ⟨u²⟩

    def law(s: float) -> Law:
        _, mean, square = scipy.linalg.expm(s * rates) @ [1, start, start**2]
        return Law(mean, square - mean**2)

    model = units.model(lambda u: (a * (1 - u) - b * u) / 2, lambda u: jnp.sqrt(u * (1 - u)))
    return Problem(
        units,
        model,
        start,
        _times(random, 0.01, 10),
        law,
        rest=Law.of(scipy.stats.beta(a, b)),
        rates=-np.diag(rates)[1:],
    )


def geometric(random: Random) -> Problem:
    """d ln u = growth ds + sigma dW."""
    units, sigma, growth = Units.draw(random), between(random, 0.03, 1), float(random.uniform(-0.5, 0.5))
    passage = (units.interval(-np.inf, 2.0, right="absorbing"), np.log(2) / growth, 1.0) if growth > sigma**2 else None
    return Problem(
        units,
        units.model(lambda u: (growth + sigma**2 / 2) * u, lambda u: sigma * u),
        1.0,
        _times(random, 0.01, 4),
        lambda s: Law.of(scipy.stats.lognorm(sigma * s**0.5, scale=np.exp(growth * s))),
        passage=passage,
    )


def walls(random: Random) -> Problem:
    """du = push ds + dW between absorbing walls at 0 and 1."""
    units, start = Units.draw(random), float(random.uniform(0.05, 0.95))
    push = float(random.choice([-1, 1])) * between(random, 0.1, 10)

    def rate(s: float) -> float:
        k, images = np.arange(1, 40), 1 - start + 2 * np.arange(-8, 9)
        late = np.pi * np.sum(k * np.sin(k * np.pi * (1 - start)) * np.exp(-((k * np.pi) ** 2) * s / 2))
        early = np.sum(images * np.exp(-(images**2) / (2 * s))) / np.sqrt(2 * np.pi * s**3)
        return np.exp(push * (1 - start) - push**2 * s / 2) * (late if s > 0.25 else early)

    domain, chance = (
        units.interval(0.0, 1.0, "absorbing", "absorbing"),
        np.expm1(-2 * push * start) / np.expm1(-2 * push),
    )
    return Problem(
        units,
        units.model(lambda u: push, lambda u: 1.0),
        start,
        _times(random, 0.003, 5),
        exits=lambda s: (_integral(rate, 0, s), rate(s)),
        domain=domain,
        passage=(domain, (chance - start) / push, chance),
    )


def layers(random: Random) -> Problem:
    """sigma jumps at u = 0, from which the process starts; the drift points back to it, or is zero."""
    units, below, above = Units.draw(random), between(random, 0.3, 3), between(random, 0.3, 3)
    pull = float(random.choice([0, 1])) * between(random, 0.3, 3)
    model = units.model(lambda u: jnp.where(u < 0, pull, -pull), lambda u: jnp.where(u < 0, below, above))

    def halves(share: float, left: Any, right: Any) -> Law:
        """Two distributions on u > 0, the first of them mirrored."""
        mean = (1 - share) * right.mean() - share * left.mean()
        return Law(
            mean,
            share * left.moment(2) + (1 - share) * right.moment(2) - mean**2,
            lambda u: np.where(u < 0, share * left.sf(-u), share + (1 - share) * right.cdf(u)),
            lambda q: np.where(q < share, -left.isf(q / share), right.ppf((q - share) / (1 - share))),
        )

    def free(s: float) -> Law:
        return halves(above / (above + below), *(scipy.stats.halfnorm(scale=c * s**0.5) for c in (below, above)))

    if not pull:
        passage = (units.interval(-1.0, 1.0, right="absorbing"), 2 / below**2 + 1 / above**2, 1.0)
        return Problem(units, model, 0.0, _times(random, 0.01, 10), free, passage=passage)
    rest, wall = halves(0.5, *(scipy.stats.expon(scale=c * c / 2 / pull) for c in (below, above))), above**2 / pull
    passage = (units.interval(-np.inf, wall, right="absorbing"), wall * (np.e**2 - 2) / pull, 1.0)
    return Problem(
        units, model, 0.0, np.array([100 * (max(below, above) / pull) ** 2]), lambda s: rest, rest=rest, passage=passage
    )


def moving_wall(random: Random) -> Problem:
    """A Brownian motion from 0, and an absorbing wall that starts at 1 and closes in at a steady speed."""
    units, speed = Units.draw(random), between(random, 0.1, 10)
    time = scipy.stats.invgauss(1 / speed)
    return Problem(
        units,
        units.model(lambda u: 0.0, lambda u: 1.0),
        0.0,
        _times(random, 0.05, 3) / speed,
        exits=lambda s: (time.cdf(s), time.pdf(s)),
        domain=units.interval(-np.inf, lambda s: 1 - speed * s, right="absorbing"),
        plain=False,
    )


def reset(random: Random) -> Problem:
    """du = push ds + dW, put back at 0 whenever it reaches 1. The nth exit time is an inverse Gaussian."""
    units, push, n = Units.draw(random), between(random, 0.3, 30), np.arange(1, 200)
    times = scipy.stats.invgauss(1 / (push * n), scale=n**2)
    return Problem(
        units,
        units.model(lambda u: push, lambda u: 1.0),
        0.0,
        _times(random, 0.2, 5) / push,
        exits=lambda s: (times.cdf(s).sum(), times.pdf(s).sum()),
        domain=units.interval(-np.inf, 1.0, right="absorbing", reset=0.0),
        # At rest u is an even draw from (0, 1), less an exponential one of rate 2·push.
        rest=Law(0.5 - 0.5 / push, 1 / 12 + 0.25 / push**2),
        plain=False,
    )


def crowd(random: Random) -> Problem:
    """du = (-u + coupling·(m - u)) ds + sigma dW, where m is the mean of u."""
    units, sigma, coupling = Units.draw(random), between(random, 0.3, 2), between(random, 0.1, 30)

    def law(s: float) -> Law:
        rate = 2 * (1 + coupling)
        return Law.of(scipy.stats.norm(np.exp(-s), sigma * np.sqrt(-np.expm1(-rate * s) / rate)))

    pull, member = coupling / units.time, units.model(lambda u: -u, lambda u: sigma)
    model = fp.MeanField(member, lambda x, m, t: pull * (m - x), guess=units.x(0.3))
    return Problem(units, model, 1.0, _times(random, 0.05, 5), law, rest=law(np.inf), plain=False)


def cycle(random: Random) -> Problem:
    """du = rate·(sin s - u) ds + sigma dW, in the cycle that it settles into."""
    units, rate, sigma = Units.draw(random), between(random, 0.01, 10), between(random, 0.3, 2)
    drive = fp.Sine(units.length, 2 * np.pi * units.time, base=units.origin)
    return Problem(
        units,
        fp.OrnsteinUhlenbeck(rate / units.time, drive, sigma * abs(units.length) / units.time**0.5),
        0.0,
        _times(random, 0.5, 6),
        lambda s: Law.of(scipy.stats.norm((rate * np.exp(1j * s) / (rate + 1j)).imag, sigma / np.sqrt(2 * rate))),
        initial=fp.Periodic(2 * np.pi * units.time),
        plain=False,
    )


KINDS = [mapped_ou, cir, walls, jacobi, geometric, layers, mapped_ou, cir, moving_wall, walls, reset]
_COSTLY = {48: crowd, 49: cycle}  # once in every fifty


def draw(seed: int) -> Problem:
    return _COSTLY.get(seed % 50, KINDS[seed % len(KINDS)])(np.random.default_rng(seed))
