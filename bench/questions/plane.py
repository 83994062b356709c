"""Linear systems of two variables, seen through smooth maps, whose densities are exact.

dz = A z ds + B dW is Gaussian at every time. The model is that of u = (g₁(z₁), g₂(z₂) + bend·z₁²), in random units.
A wall at z₁ = 0 or a ring along z₁ adds images of that Gaussian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import fpejax as fp
from bench.exact import BULK, Random, Units, between, with_slope

_PROMISED = 1e-3  # in L1
_KINDS = ("open", "positive", "open", "ring", "open", "reflecting", "positive", "absorbing")
_SCORES = np.stack(np.meshgrid(*[np.linspace(-5.5, 5.5, 100)] * 2)).reshape(2, -1)  # of a standard normal pair
_CHANCES = np.exp(-np.sum(_SCORES**2, axis=0) / 2) / np.exp(-np.sum(_SCORES**2, axis=0) / 2).sum()
_PERIOD, _TURNS = 2.0, 40  # of the ring in z₁, and the images on each side
_NUDGE = 1e-4  # of the time, in a central difference


class Seen(NamedTuple):
    """g is sinh(kz)/k, or exp(kz) for the first variable of the kind "positive"."""

    kind: str
    units: tuple[Units, Units]
    forces: np.ndarray  # A
    noises: np.ndarray  # B, which is lower triangular
    curvatures: np.ndarray  # k
    bend: float
    start: np.ndarray
    times: np.ndarray

    def _first(self, z: Any, xp: Any) -> tuple[Any, Any, Any]:
        """g₁, g₁′ and g₁″."""
        k = self.curvatures[0]
        if self.kind == "positive":
            return xp.exp(k * z), k * xp.exp(k * z), k * k * xp.exp(k * z)
        return (z, 1.0, 0.0) if self.kind == "ring" else _sinh(k, z, xp)

    def place(self, z: np.ndarray) -> tuple[Any, Any, Any]:
        """x and y, and the area there of a unit area of z."""
        (u, du, _), (v, dv, _) = self._first(z[0], np), _sinh(self.curvatures[1], z[1], np)
        first, second = self.units
        return first.x(u), second.x(v + self.bend * z[0] ** 2), abs(first.length * second.length) * du * dv

    def _coefficients(self, x: Any, y: Any) -> tuple[Any, Any, Any]:
        """The drift, the sigma and the correlation of u, by Itô's rule."""
        u, v, (k, m) = self.units[0].u(x), self.units[1].u(y), self.curvatures
        a = jnp.log(u) / k if self.kind == "positive" else u if self.kind == "ring" else jnp.arcsinh(k * u) / k
        b = jnp.arcsinh(m * (v - self.bend * a**2)) / m
        (_, du, ddu), (_, dv, ddv) = self._first(a, jnp), _sinh(m, b, jnp)
        (own, _), (shared, rest) = self.noises
        push, other_push = (row[0] * a + row[1] * b for row in self.forces)
        drift = dv * other_push + ddv * (shared**2 + rest**2) / 2 + self.bend * (2 * a * push + own**2)
        along = 2 * self.bend * a * own + dv * shared
        sigma = jnp.sqrt(along**2 + (dv * rest) ** 2)
        return (du * push + ddu * own**2 / 2, drift), (du * own, sigma), along / sigma

    def model(self, pace: Any = 1.0) -> fp.SDE2D:
        lengths, rate = [unit.length for unit in self.units], pace / self.units[0].time

        def scaled(part: int, factor: Any) -> Callable[..., Any]:
            return lambda x, y, t: factor * np.array(lengths) * jnp.array(self._coefficients(x, y)[part])

        return fp.SDE2D(scaled(0, rate), scaled(1, rate**0.5), lambda x, y, t: self._coefficients(x, y)[2])

    @property
    def box(self) -> fp.Box:
        first = self.units[0]
        if self.kind == "ring":
            return fp.Box(fp.Ring(first.x(0.0), first.x(_PERIOD)), None)
        wall = "absorbing" if self.kind == "absorbing" else "reflecting"
        return fp.Box(None if self.kind == "open" else first.interval(0.0, np.inf, wall), None)

    def solve(self, pace: Any = 1.0) -> Any:
        ts, start = self.units[0].time * np.append(0, self.times), fp.Point2D(*self.place(self.start)[:2])
        return fp.solve(self.model(pace), ts, initial=start, domain=self.box)

    def gaussian(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of z with no wall."""
        diffusion, unit = self.noises @ self.noises.T, np.eye(2)
        if s == np.inf:
            return np.zeros(2), scipy.linalg.solve_continuous_lyapunov(self.forces, -diffusion)
        generator = np.zeros((5, 5))
        generator[:4] = np.column_stack([np.kron(self.forces, unit) + np.kron(unit, self.forces), diffusion.ravel()])
        return scipy.linalg.expm(s * self.forces) @ self.start, scipy.linalg.expm(s * generator)[:4, 4].reshape(2, 2)

    def exact(self, s: float) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """Points x and y that cover the density, its values there, and the area for which each point stands."""
        mean, covariance = self.gaussian(s)
        z, law = (
            mean[:, None] + np.linalg.cholesky(covariance) @ _SCORES,
            scipy.stats.multivariate_normal(mean, covariance),
        )
        if self.kind == "ring":
            z[0] %= _PERIOD
            p = cover = sum(law.pdf(z.T + np.array([turn * _PERIOD, 0])) for turn in range(-_TURNS, _TURNS + 1))
        elif self.kind in ("reflecting", "absorbing"):
            z[0] = abs(z[0])
            direct, image = law.pdf(z.T), law.pdf(z.T * [-1, 1])
            p, cover = direct + (image if self.kind == "reflecting" else -image), direct + image
        else:
            p = cover = law.pdf(z.T)
        x, y, area = self.place(z)
        return x, y, p / area, _CHANCES * area / cover

    def distance(self, density: Any, s: float) -> float:
        x, y, p, areas = self.exact(s)
        return float(areas @ np.abs(np.asarray(density.pdf(x, y), float) - p))


def _sinh(k: float, z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return xp.sinh(k * z) / k, xp.cosh(k * z), k * xp.sinh(k * z)


def _system(random: Random, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """A and B. Half have no noise in the first variable, unless it has a wall to reach."""
    first, second, rho = between(random, 0.3, 3), between(random, 0.1, 10), random.uniform(-0.9, 0.9)
    if kind in ("reflecting", "absorbing"):  # images need a model that a mirror leaves as it is
        return -np.diag([first, second]), np.diag(np.sqrt([2 * first, 2 * second]))
    if random.random() < 0.5:
        forces, noises = np.array([[0, 1], [-first, -second]]), np.diag([0, (2 * second) ** 0.5])
    else:
        turn = random.normal()
        forces = np.array([[-first, turn], [-turn * random.random(), -second]])
        noises = np.sqrt([[2 * first], [2 * second]]) * [[1, 0], [rho, (1 - rho**2) ** 0.5]]
    return forces * [kind != "ring", 1], noises


def draw(seed: int) -> Seen:
    random, kind = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]
    first, second = Units.draw(random), Units.draw(random)
    if kind != "open":  # so that a wall is always the lower one, and fewer programs are compiled
        first = first._replace(length=abs(first.length))
    bend = 0.0 if kind not in ("open", "positive") else random.uniform(-0.2, 0.2)
    start, curvatures = random.normal(size=2), random.uniform(0.05, 0.4, 2)
    start[0] = {"ring": start[0] % _PERIOD, "open": start[0], "positive": start[0]}.get(kind, abs(start[0]) + 0.1)
    times = np.sort([between(random, 0.03, 1), between(random, 1, 3 if kind == "absorbing" else 10)])
    return Seen(kind, (first, second), *_system(random, kind), curvatures, bend, start, times)


def evolution(seed: int) -> float:
    problem = draw(seed)
    density = problem.solve().density
    return max(problem.distance(density[i], s) for i, s in enumerate(problem.times, 1)) / _PROMISED


def rest(seed: int) -> float | None:
    if (problem := draw(seed)).kind not in ("open", "positive", "reflecting"):
        return None
    return problem.distance(fp.stationary(problem.model(), domain=problem.box), np.inf) / _PROMISED


def pace(seed: int) -> float | None:
    """A model that runs faster by some factor is the same one later, so this derivative of the mean is that in ln t."""
    if (problem := draw(seed)).kind not in ("open", "positive"):
        return None

    def moments(s: float) -> tuple[np.ndarray, np.ndarray]:
        x, y, p, areas = problem.exact(s)
        return np.average([x, y], 1, p * areas), np.sqrt(np.diag(np.cov([x, y], aweights=p * areas)))

    slopes, errors = with_slope(lambda factor: problem.solve(factor).mean, 1.0)[1], []
    for slope, s in zip(slopes[1:], problem.times, strict=True):
        true = (moments(s * (1 + _NUDGE))[0] - moments(s * (1 - _NUDGE))[0]) / (2 * _NUDGE)
        errors.append(np.abs(slope - true) / np.maximum(np.abs(true), moments(s)[1]))
    return float(np.max(errors)) / BULK


QUESTIONS = {"Plane": evolution, "Plane, stationary": rest, "Plane, derivative": pace}
