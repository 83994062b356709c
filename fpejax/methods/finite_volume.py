"""The robust grid method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.densities.grid import GridDensity, volumes
from fpejax.grids import fluxes
from fpejax.grids.frame import Frame
from fpejax.methods.base import Evolution, Method, Problem, limit_steps
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import Array, at_ends, by_precision, count, frozen, row, setting
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.tridiagonal import Solver, chain_solver, ring_solver
from fpejax.stepping.march import MAX_STEPS, Pace, march

_DOUBTFUL = 2e-3  # an estimated L1 error above this is flagged


class FiniteVolume(Method):
    """Exponentially fitted fluxes between `cells` cells, with implicit second-order time steps.

    It treats any model and any wall, conserves mass, and is never negative. The grid is chosen for
    the problem. Steps adapt, to an accuracy that matches the grid's, unless `dt` fixes their
    length. A run on every second node goes along, to tell whether the grid was fine enough.
    """

    cells: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, cells: int = 4000, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.cells, self.max_steps = count(cells, "cells", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "FiniteVolume":
        limit_steps("FiniteVolume", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return (5 * times + 100) * self.cells

    def evolve(self, problem: Problem) -> Evolution:
        cells, domain, frame = self.cells + self.cells % 2, problem.domain, Frame.of(problem)
        ring, absorbing, tail = isinstance(domain, Ring), frame.absorbing, by_precision(1e-20, 1e-10)
        if frame.seen is None:
            nodes = domain.lo + (domain.hi - domain.lo) * np.linspace(0, 1, cells + 1)
        else:
            nodes, (lo, hi, _) = frozen(frame.seen.grid(cells, tail)[0]), frame.seen.ends(tail)
            share = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
            nodes += (lo - frozen(lo)) * (1 - share) + (hi - frozen(hi)) * share  # the grid moves with its walls

        (masses, coarse), stepping = self._march(problem, nodes, absorbing)
        ends, values = masses[:, np.array([0, -1])], _to_values(masses, nodes, absorbing, ring)
        gap = frozen(values[:, ::2] - _to_values(coarse, nodes[::2], absorbing, ring))
        error = (jnp.abs(gap) @ frozen(volumes(nodes[::2])) / 3).at[: problem.first_spread_row].set(0)
        message = (
            f"FiniteVolume has not resolved the density: with {cells} cells its L1 error is about {{error}} at "
            "t = {t}. Use more cells."
        )
        worst = jnp.argmax(error)
        checks = [
            *frame.checks(tail, ends[problem.first_spread_row :], 1e-6, 3e-3),
            *stepping,
            verify(Status.UNRESOLVED, error[worst] <= _DOUBTFUL, message, error=error[worst], t=problem.ts[worst]),
        ]
        mass = values @ volumes(nodes)
        density = jax.vmap(lambda p, m: GridDensity(nodes, p, m, frame.open_ends, True, ring))(values, mass)
        return Evolution(density, checks, mass, jnp.where(absorbing, ends, 0.0))

    def _march(self, problem: Problem, nodes: Array, absorbing: Array) -> tuple[Array, list[Check]]:
        """The masses on the grid and on every second node, at each output time."""
        timeline, ring = problem.timeline, isinstance(problem.domain, Ring)
        tolerance = max(min(800 / self.cells**2, 0.02), by_precision(0.0, 1e-4))

        def rates(now: Snapshot) -> Array:
            fine = fluxes.hopping_rates(now, nodes, absorbing, ring)
            return fine, fluxes.hopping_rates(frozen(now), frozen(nodes[::2]), absorbing, ring)

        table: Array = jax.vmap(rates)(timeline.each_piece()) if timeline.stepwise else None

        def solver(hops: tuple[Array, Array], h: Array) -> Solver:
            return (ring_solver if ring else chain_solver)(fluxes.GAMMA * h * hops[0], fluxes.GAMMA * h * hops[1])

        def step(state: tuple[Array, Array], piece: Array, t: Array, h: Array) -> tuple[tuple[Array, Array], Array]:
            # A model that is constant over the step needs one factorisation for both stages.
            stages = (
                [row(table, piece)]
                if timeline.stepwise
                else [rates(timeline.at(piece, t + c * h)) for c in (fluxes.GAMMA, 1)]
            )
            on_fine = [solver(hops, h) for hops, _ in stages]
            on_coarse = [solver(hops, frozen(h)) for _, hops in stages]
            fine, error = fluxes.positive_step(on_fine[0], on_fine[-1], state[0])
            coarse, _ = fluxes.positive_step(on_coarse[0], on_coarse[-1], state[1])
            # Relative to what survives, so that the tail of an escape keeps its accuracy.
            alive = jnp.sum(fine[1:-1]) + jnp.sum(jnp.where(absorbing, 0.0, fine[np.array([0, -1])]))
            return (fine, frozen(coarse)), error / tolerance / (alive + by_precision(1e-8, 1e-2))

        fine, coarse = fluxes.initial_masses(problem.initial, nodes, ring, strides=(1, 2))
        pace = Pace(2, max(self.cells // 100, 2), self.max_steps, self.dt, 5 * _DOUBTFUL / tolerance)
        run = march(step, (fine, frozen(coarse)), timeline, pace)
        return run.states, [
            run.unstalled("FiniteVolume cannot step past t = {t}: the drift or the diffusion is not finite there."),
            *run.checks,
        ]


def _to_values(masses: Array, nodes: Array, absorbing: Array, ring: bool) -> Array:
    """The density at the nodes. What sits on an absorbing wall has left."""
    if ring:
        values = masses / (nodes[1] - nodes[0])
        return jnp.concatenate([values, values[:, :1]], axis=1)
    return jnp.where(at_ends(absorbing, nodes.size), 0.0, masses / volumes(nodes))
