"""The paper's partial difference equation method."""

import functools
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from fpejax._jax import loops
from fpejax._jax.fusion import with_sines_kept
from fpejax._jax.tracing import concrete, frozen
from fpejax._jax.types import Index, Scalar, eps
from fpejax.densities.grid import GridDensity
from fpejax.densities.point import Point
from fpejax.methods.base import Evolution, Method, Problem, limit_steps
from fpejax.models.base import Model, Snapshot, derivative
from fpejax.models.domains import Domain
from fpejax.numerics import bands, panels
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.inputs import count, setting
from fpejax.numerics.mesh import INWARD
from fpejax.stepping.timeline import Timeline

_LOST_MASS = 1e-3  # or gained, before a run is flagged
_NEGATIVE = 1e-6  # of the peak: a dip below zero that is no deeper is not flagged
_WHOLE = 1e-12  # relative: an x_max this near to a multiple of dx is that multiple
# A time within the slack of a whole step lies on it. The slack covers the rounding of t, and is under half a step.
_LEAST_SLACK, _SLACK_ROUNDINGS, _MOST_SLACK = 1e-9, 4, 0.2
_STABLE_ROUNDINGS = 8  # by which dt may pass the limit of stability, so that the limit itself is allowed
_SMOOTH_SAMPLES, _MOST_PIECES = 256, 4096  # the times at which stability is tried, since no step checks it
_WORKING_ROWS = 20  # about how many rows of nodes a step holds, beside three for each output time
_MOST_DENSE_NODES = 1024  # a dense matrix then takes 8 MB for each member of a batch
# Multiply-adds that squaring may spend to spare one node one step. A GPU does 200 in that node's loads.
_DENSE_WORK = 1000

_Row: TypeAlias = Float[Array, " nodes"]
_Delays: TypeAlias = Float[Array, "jumps 2 3 nodes"]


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

    def prepare(self, model: Model, ts: Float[Array, " times"], domain: Domain | None) -> "PDEM":
        self._refuse_domain(domain, "it has its own edges, at ±x_max")
        limit_steps("PDEM", ts, self.dt, self.max_steps)
        known = concrete(ts)
        if known is None:
            return self
        # A tight bound on the steps between two outputs sizes the checkpoints of a reverse pass.
        longest = int(np.max(np.diff(known), initial=0.0) / self.dt) + 2
        return PDEM(self.dx, self.dt, self.x_max, max_steps=4 ** ((longest.bit_length() + 1) // 2))

    def footprint(self, model: Model, times: int) -> float:
        return (3 * times + _WORKING_ROWS) * 2 * self.x_max / self.dx

    def _nodes(self) -> np.ndarray:
        """Multiples of dx, out to the first at which p = 0."""
        half = int(np.ceil(self.x_max / self.dx * (1 - _WHOLE)))
        return self.dx * np.arange(-half, half + 1)

    def evolve(self, problem: Problem) -> Evolution:
        x, ts = self._nodes(), problem.ts
        if isinstance(problem.initial, Point):
            start = jnp.maximum(1 - jnp.abs(x - problem.initial.x0) / self.dx, 0) / self.dx
        else:
            start = jax.vmap(problem.initial._pdf)(jnp.asarray(x))
        start = jnp.pad(start[1:-1], 1)

        # Times become counts of steps; `slack` keeps rounding from moving one by a whole step.
        rounding = _SLACK_ROUNDINGS * eps() * jnp.max(jnp.abs(ts)) / self.dt
        slack = frozen(jnp.minimum(_LEAST_SLACK + rounding, _MOST_SLACK))
        stencil = _Stencil(problem.model, ts[0] + 2 * slack * self.dt, self, problem.timeline.stepwise)
        elapsed = (ts - ts[0]) / self.dt
        whole = jnp.floor(frozen(elapsed) + slack).astype(int)
        jumps = jnp.ceil(frozen(problem.timeline.piece_edges()[1:-1] - ts[0]) / self.dt - slack).astype(int)
        checks = self._stability(problem)
        message = f"The run needs more than max_steps = {self.max_steps} steps. Use a larger dt or max_steps."
        checks.append(verify(Status.UNFINISHED, jnp.max(jnp.diff(elapsed), initial=0) < self.max_steps, message))
        allowed = functools.reduce(jnp.logical_and, (check.holds for check in checks))

        wanted = jnp.where(loops.anywhere(allowed), whole, 0)
        run = (stencil, start, wanted, jnp.minimum(jumps, wanted[-1]), stencil.delays(problem.timeline))
        if stencil.suits_squaring(jumps.size + 1, ts.size):
            rows = lax.platform_dependent(*run, cpu=_by_steps, default=_by_squaring)
        else:
            rows = _by_steps(*run)
        # An output time between two steps gets a last, shorter step, from which the run does not go on.
        rest = elapsed - whole
        rest -= frozen(jnp.where(jnp.abs(rest) <= slack, rest, 0.0))
        changes = jax.vmap(lambda p, n: bands.times(stencil.weights(n), p))(rows, whole)
        return self._report(ts, rows + rest[:, None] * changes, changes / self.dt, checks)

    def _stability(self, problem: Problem) -> list[Check]:
        x = jnp.asarray(self._nodes()[1:-1])
        times = problem.timeline.samples(smooth=_SMOOTH_SAMPLES, pieces=_MOST_PIECES)
        model = frozen(problem.model)
        q = model.diffusion(x, times[:, None])
        growth, speed, _ = jax.vmap(lambda t: _terms(Snapshot(model, t), x))(times)
        defined = (q >= 0) & jnp.isfinite(growth + speed + q)
        largest = jnp.minimum(self.dx**2 / q.max(), self.dx / jnp.abs(speed).max())
        digit = 10 ** (jnp.floor(jnp.log10(largest)) - 2)  # the message rounds down to three digits
        return [
            require(
                defined.all(),
                "PDEM needs a smooth drift and a non-negative diffusion on its whole grid, but not so at "
                "x = {x}. Use FiniteVolume().",
                x=x[jnp.argmin(defined.all(axis=0))],
            ),
            require(
                self.dt <= largest * (1 + _STABLE_ROUNDINGS * eps()),
                f"PDEM is unstable at dt = {self.dt:g}: it needs max Q·dt/dx² ≤ 1 and max |Q′ - A|·dt/dx ≤ 1. "
                "The largest stable dt is {dt}. Use that, a larger dx, or FiniteVolume().",
                dt=jnp.floor(largest / digit * (1 + _STABLE_ROUNDINGS * eps())) * digit,
            ),
        ]

    def _report(
        self,
        ts: Float[Array, " times"],
        rows: Float[Array, "times nodes"],
        rates: Float[Array, "times nodes"],
        checks: list[Check],
    ) -> Evolution:
        x, values = self._nodes(), jnp.pad(rows[:, 1:-1], ((0, 0), (1, 1)))
        mass = self.dx * values.sum(axis=1)
        when, where = jnp.divmod(jnp.argmin(values), x.size)
        worst = jnp.argmax(jnp.abs(mass - 1))
        checks += [
            verify(
                Status.NEGATIVE,
                (values.min(axis=1) >= -_NEGATIVE * values.max(axis=1)).all(),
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
        absorbed, exit_rate = (self.dx * jnp.stack([part[:, 0], part[:, -1]], axis=1) for part in (rows, rates))
        return Evolution(density, checks, mass, absorbed, exit_rate=exit_rate)


def _terms(now: Snapshot, x: _Row) -> tuple[_Row, _Row, _Row]:
    """The coefficients of p, p′ and p″."""
    slope = derivative(now.diffusion)
    return derivative(slope)(x) / 2 - derivative(now.drift)(x), slope(x) - now.drift(x), now.diffusion(x) / 2


class _Stencil(eqx.Module):
    model: Model
    start: Scalar  # the time
    method: PDEM
    stepwise: bool = eqx.field(static=True)

    def weights(self, step: Index) -> tuple[_Row, _Row, _Row]:
        return self._weights(Snapshot(self.model, self.start + step * self.method.dt))

    def delays(self, timeline: Timeline) -> _Delays:
        """Zeros, with the derivative in the time of each jump: the steps that it adds, and those that it takes."""
        times, pieces = timeline.piece_edges()[1:-1], jnp.arange(timeline.piece_count)
        delays = (times - timeline.ts[0]) - frozen(times - timeline.ts[0])

        def band(piece: Index, t: Scalar) -> Array:
            return jnp.nan_to_num(jnp.stack(self._weights(timeline.at(piece, t))), posinf=0, neginf=0)

        sides = jnp.stack([pieces[:-1], pieces[1:]], axis=1)
        both = jax.vmap(jax.vmap(band, (0, None)))(sides, times - delays / 2)
        return (delays[:, None] * INWARD / self.method.dt)[..., None, None] * both

    def _weights(self, now: Snapshot) -> tuple[_Row, _Row, _Row]:
        """What one step adds to each node, per unit of its left neighbour, itself and its right neighbour.

        The two edge nodes, where the paper holds p at zero, gather the mass that leaves instead.
        """
        dx, dt = self.method.dx, self.method.dt
        x = jnp.asarray(self.method._nodes())
        growth, speed, spread = with_sines_kept(lambda: _terms(now, x))
        left, right = (dt * (spread / dx**2 + sign * speed / (2 * dx)) for sign in (-1, 1))
        own = dt * (growth - 2 * spread / dx**2)
        return jnp.pad(left[2:], (2, 0)), jnp.pad(own[1:-1], 1), jnp.pad(right[:-2], (0, 2))

    def suits_squaring(self, pieces: int, times: int) -> bool:
        """Whether dense powers of the step would spare a GPU its launches for a fair price."""
        nodes, steps = self.method._nodes().size, self.most_steps(times)
        work = pieces * steps.bit_length() * nodes * (nodes + times)
        return self.stepwise and nodes <= _MOST_DENSE_NODES and work <= _DENSE_WORK * steps

    def most_steps(self, times: int) -> int:
        """A bound on the steps of the whole run."""
        return min((times - 1) * self.method.max_steps, np.iinfo(jax.dtypes.canonicalize_dtype(int)).max)


def _delayed(delay: Float[Array, "2 3 nodes"], p: _Row) -> _Row:
    """exp(E) p to second order, for each of the two bands E in turn."""
    for band in map(list, delay):
        p += bands.times(band, p + bands.times(band, p) / 2)
    return p


def _by_steps(
    stencil: _Stencil, start: _Row, outputs: Int[Array, " times"], jumps: Int[Array, " jumps"], delays: _Delays
) -> Float[Array, "times nodes"]:
    """p after each number of steps in `outputs`. The model jumps after each number in `jumps`."""
    knots, order = lax.sort_key_val(jnp.concatenate([outputs, jumps]), jnp.arange(-outputs.size, jumps.size))
    bound = stencil.method.max_steps

    def segment(p: _Row, span: tuple[Index, Index, Index]) -> tuple[_Row, _Row]:
        first, steps, jump = span
        if jumps.size:
            p = jnp.where(jump >= 0, _delayed(delays[jump], p), p)
        if stencil.stepwise:
            p = bands.equal_steps(stencil.weights(first), p, steps, bound)
        else:
            p = bands.changing_steps(stencil.weights, p, first, steps, bound)
        return p, p

    rows = lax.scan(segment, start, (knots[:-1], jnp.diff(knots), order[:-1]))[1]
    return jnp.concatenate([start[None], rows])[panels.search(knots, outputs)]


def _by_squaring(
    stencil: _Stencil, start: _Row, outputs: Int[Array, " times"], jumps: Int[Array, " jumps"], delays: _Delays
) -> Float[Array, "times nodes"]:
    """The same for a model that is constant between jumps. Each piece takes every output as far as it can."""
    edges = jnp.concatenate([outputs[:1], jumps, outputs[-1:]])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def piece(rows: Float[Array, "times nodes"], span: tuple[Index, Index, Array]) -> tuple[Array, None]:
        first, last, delay = span
        rows = jnp.where(outputs[:, None] > first, jax.vmap(_delayed, (None, 0))(delay, rows), rows)
        steps = jnp.clip(outputs, first, last) - first
        return bands.powers(stencil.weights(first), rows, steps, stencil.most_steps(outputs.size)), None

    spans = edges[:-1], edges[1:], jnp.pad(delays, ((1, 0), (0, 0), (0, 0), (0, 0)))
    return lax.scan(piece, jnp.tile(start, (outputs.size, 1)), spans)[0]
