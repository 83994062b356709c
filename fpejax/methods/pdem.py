"""The paper's partial difference equation method."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.grid import GridDensity
from fpejax.densities.point import Point
from fpejax.methods.base import Evolution, Method, Problem, limit_steps
from fpejax.models.base import Model, Snapshot, derivative
from fpejax.models.domains import Domain
from fpejax.numerics import loops
from fpejax.numerics.arrays import Array, concrete, count, eps, frozen, precision, setting
from fpejax.numerics.checks import Check, Status, require, verify

_LOST_MASS = 1e-3
_LEAP = 4  # steps that are taken at once while the model is constant


class PDEM(Method):
    """Explicit Euler steps of length `dt` on central differences, with p = 0 for |x| ≥ `x_max`.

        ∂p/∂t = (Q″/2 - A′) p + (Q′ - A) p′ + (Q/2) p″

    This is the scheme as the paper prints it, so it neither conserves mass nor keeps p positive;
    it reports both. Signals are read at the start of each step, which leaves no derivative with
    respect to the time of a jump.
    """

    dx: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    x_max: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, dx: float = 0.05, dt: float = 1e-4, x_max: float = 5.0, *, max_steps: int = 10**8) -> None:
        self.dx, self.dt, self.x_max = setting(dx, "dx"), setting(dt, "dt"), setting(x_max, "x_max")
        self.max_steps = count(max_steps, "max_steps", 1)
        if self.x_max < 2 * self.dx:
            raise ValueError(f"PDEM needs x_max of at least 2·dx; got x_max = {x_max} and dx = {dx}.")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "PDEM":
        self._refuse_domain(domain, "it has its own edges, at ±x_max")
        limit_steps("PDEM", ts, self.dt, self.max_steps)
        known = concrete(ts)
        if known is None:
            return self
        # A tight bound on the steps between two outputs sizes the checkpoints of a reverse pass.
        longest = int(np.max(np.diff(known), initial=0.0) / self.dt) + 2
        return PDEM(self.dx, self.dt, self.x_max, max_steps=4 ** ((longest.bit_length() + 1) // 2))

    def footprint(self, model: Model, times: int) -> float:
        return (3 * times + 20) * 2 * self.x_max / self.dx

    def _nodes(self) -> np.ndarray:
        """Multiples of dx, out to the first at which p = 0."""
        half = int(np.ceil(self.x_max / self.dx * (1 - 1e-12)))
        return self.dx * np.arange(-half, half + 1)

    def evolve(self, problem: Problem) -> Evolution:
        x, ts = self._nodes(), problem.ts
        if isinstance(problem.initial, Point):
            start = jnp.maximum(1 - jnp.abs(x - problem.initial.x0) / self.dx, 0) / self.dx
        else:
            start = jax.vmap(problem.initial._pdf)(jnp.asarray(x))
        start = jnp.pad(start[1:-1], 1)

        # Times become counts of steps; `slack` keeps rounding from moving one by a whole step.
        slack = frozen(jnp.minimum(1e-9 + 4 * eps() * jnp.max(jnp.abs(ts)) / self.dt, 0.2))
        stencil = _Stencil(problem.model, ts[0] + 2 * slack * self.dt, self, problem.timeline.stepwise)
        elapsed = (ts - ts[0]) / self.dt
        whole = jnp.floor(frozen(elapsed) + slack).astype(int)
        jumps = jnp.ceil(frozen(problem.timeline.piece_edges()[1:-1] - ts[0]) / self.dt - slack).astype(int)
        knots = jnp.sort(jnp.concatenate([whole, jnp.minimum(jumps, whole[-1])]))
        checks = self._stability(problem)
        message = f"The run needs more than max_steps = {self.max_steps} steps. Use a larger dt or max_steps."
        checks.append(verify(Status.UNFINISHED, jnp.max(jnp.diff(elapsed), initial=0) < self.max_steps, message))
        allowed = functools.reduce(jnp.logical_and, (check.holds for check in checks))

        def segment(p: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            p = _advance(stencil, p, ends[0], jnp.where(loops.anywhere(allowed), ends[1] - ends[0], 0))
            return p, p

        rows = lax.scan(jax.checkpoint(segment, prevent_cse=False), start, (knots[:-1], knots[1:]))[1]
        rows = jnp.concatenate([start[None], rows])[jnp.searchsorted(knots, whole)]
        # An output time between two steps gets a last, shorter step, from which the run does not go on.
        rest = elapsed - whole
        rest -= frozen(jnp.where(jnp.abs(rest) <= slack, rest, 0.0))
        rows += rest[:, None] * jax.vmap(lambda p, n: _change(stencil.weights(n), jnp.pad(p, 1)))(rows, whole)
        return self._report(ts, rows, checks)

    def _stability(self, problem: Problem) -> list[Check]:
        x, times = self._nodes()[1:-1], problem.timeline.samples(smooth=256, pieces=4096)
        model = frozen(problem.model)
        q = model.diffusion(x, times[:, None])
        growth, speed, _ = jax.vmap(lambda t: _terms(Snapshot(model, t), jnp.asarray(x)))(times)
        defined = (q >= 0) & jnp.isfinite(growth + speed + q)
        largest = jnp.minimum(self.dx**2 / q.max(), self.dx / jnp.abs(speed).max())
        digit = 10 ** (jnp.floor(jnp.log10(largest)) - 2)
        return [
            require(
                defined.all(),
                "PDEM needs a smooth drift and a non-negative diffusion on its whole grid, but not so at "
                "x = {x}. Use FiniteVolume().",
                x=jnp.asarray(x)[jnp.argmin(defined.all(axis=0))],
            ),
            require(
                self.dt <= largest * (1 + 8 * eps()),
                f"PDEM is unstable at dt = {self.dt:g}: it needs max Q·dt/dx² ≤ 1 and max |Q′ - A|·dt/dx ≤ 1. "
                "The largest stable dt is {dt}. Use that, a larger dx, or FiniteVolume().",
                dt=jnp.floor(largest / digit * (1 + 8 * eps())) * digit,
            ),
        ]

    def _report(self, ts: Array, rows: Array, checks: list[Check]) -> Evolution:
        x, values = self._nodes(), jnp.pad(rows[:, 1:-1], ((0, 0), (1, 1)))
        mass = self.dx * values.sum(axis=1)
        when, where = jnp.divmod(jnp.argmin(values), x.size)
        worst = jnp.argmax(jnp.abs(mass - 1))
        checks += [
            verify(
                Status.NEGATIVE,
                (values.min(axis=1) >= -1e-6 * values.max(axis=1)).all(),
                "The PDEM density is negative, down to {p} at t = {t}, x = {x}. Use a smaller dx or FiniteVolume().",
                p=values.min(),
                t=ts[when],
                x=jnp.asarray(x)[where],
            ),
            verify(
                Status.TRUNCATED,
                jnp.abs(mass[worst] - 1) <= _LOST_MASS,
                "The PDEM's mass is {mass} at t = {t}, not 1. Use a larger x_max, a smaller dx, or FiniteVolume().",
                mass=mass[worst],
                t=ts[worst],
            ),
        ]
        nodes, open_ends = jnp.asarray(x), jnp.zeros(2, bool)
        density = jax.vmap(lambda p, m: GridDensity(nodes, p, m, open_ends, smooth=False))(values, mass)
        return Evolution(density, checks, mass, self.dx * rows[:, np.array([0, -1])])


def _terms(now: Snapshot, x: Array) -> tuple[Array, Array, Array]:
    """The coefficients of p, p′ and p″."""
    slope = derivative(now.diffusion)
    return derivative(slope)(x) / 2 - derivative(now.drift)(x), slope(x) - now.drift(x), now.diffusion(x) / 2


class _Stencil(eqx.Module):
    model: Model
    start: Array
    method: PDEM
    stepwise: bool = eqx.field(static=True)

    def weights(self, step: Array) -> tuple[Array, Array, Array]:
        """What one step adds to each node, per unit of its left neighbour, itself and its right neighbour.

        The two edge nodes, where the paper holds p at zero, gather the mass that leaves instead.
        """
        dx, dt = self.method.dx, self.method.dt
        growth, speed, spread = _terms(Snapshot(self.model, self.start + step * dt), jnp.asarray(self.method._nodes()))
        left, right = (dt * (spread / dx**2 + sign * speed / (2 * dx)) for sign in (-1, 1))
        own = dt * (growth - 2 * spread / dx**2)
        return jnp.pad(left[2:], (2, 0)), jnp.pad(own[1:-1], 1), jnp.pad(right[:-2], (0, 2))


def _change(weights: tuple[Array, Array, Array], padded: Array) -> Array:
    left, own, right = weights
    return left * padded[:-2] + own * padded[1:-1] + right * padded[2:]


def _stepper(stencil: _Stencil, first: Array) -> Any:
    """The weights of the ith step of a segment. Those that do not change are computed outside the loop."""
    if not stencil.stepwise:
        return lambda i: stencil.weights(first + i)
    fixed = stencil.weights(first)
    return lambda i: fixed


def _careful_step(weights: Any, i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """A step with Kahan's compensation: in float32 the change is often below the spacing of p."""
    p, lost = state
    change = _change(weights(i), jnp.pad(p, 1))
    if precision().bits == 64:
        return p + change, lost
    new = p + (change + lost)
    return new, frozen((change + lost) - (new - p))


@jax.custom_jvp
def _advance(stencil: _Stencil, p: Array, first: Array, steps: Array) -> Array:
    """Take `steps` steps. Two buffers that write each other's interior let XLA work in place."""
    weights, done = _stepper(stencil, first), jnp.zeros_like(steps)
    if stencil.stepwise and precision().bits == 64:
        leap = _composed(weights(0))

        def write(target: Array, source: Array) -> Array:
            new = sum(diagonal * source[k : k + p.size] for k, diagonal in enumerate(leap))
            return lax.dynamic_update_slice(target, new, (_LEAP,))

        def two_leaps(_: Array, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
            odd = write(buffers[1], buffers[0])
            return write(buffers[0], odd), odd

        padded = jnp.pad(p, _LEAP)
        p = lax.fori_loop(0, steps // (2 * _LEAP), two_leaps, (padded, jnp.zeros_like(padded)))[0][_LEAP:-_LEAP]
        done = steps - steps % (2 * _LEAP)
    return lax.fori_loop(done, steps, functools.partial(_careful_step, weights), (p, jnp.zeros_like(p)))[0]


def _composed(weights: tuple[Array, Array, Array]) -> list[Array]:
    """The diagonals of the matrix that takes several steps at once, in fewer loads and stores."""

    def once_more(_: int, diagonals: Array) -> Array:
        padded = jnp.pad(diagonals, 1)
        return diagonals + weights[0] * padded[2:, :-2] + weights[1] * diagonals + weights[2] * padded[:-2, 2:]

    return list(lax.fori_loop(0, _LEAP, once_more, jnp.zeros((2 * _LEAP + 1, weights[0].size)).at[_LEAP].set(1.0)))


@_advance.defjvp
def _advance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The same steps in a loop of bounded length, which can be checkpointed and run backwards."""
    first, steps = primals[2:]

    def run(stencil: _Stencil, p: Array) -> Array:
        step = functools.partial(_careful_step, _stepper(stencil, first))
        return loops.repeat(step, (p, jnp.zeros_like(p)), steps, stencil.method.max_steps)[0]

    return jax.jvp(run, primals[:2], tangents[:2])
