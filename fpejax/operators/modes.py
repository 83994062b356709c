"""How a chain at rest relaxes: its resolvent and its slowest rates.

The differences Δf of an observable f across the cells evolve as the masses of a second chain, the
dual, which hops left from cell j at the rate right[j] and right at the rate left[j + 1]. On a line
the dual loses mass at both ends, so it has all the rates of the chain except zero, and no solve
with it is singular. On a ring it keeps its sum, and the sum of Δf is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision, tiny
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.tridiagonal import Solver, swept_solver, unreturned
from fpejax.operators.chain import Cells, Hops, discretise, volumes
from fpejax.operators.resting import log_rest
from fpejax.operators.table import Table

_OUTSKIRTS = 0.75  # the share of the fall of ln p towards an end, past which nothing that converges has weight
_RING_PASSES = 10  # twice over; each divides the error of the last rate that is asked for by two or more


class Dual(NamedTuple):
    """The dual of a chain at rest, with what is needed of an observable g. Each array has an entry for each cell."""

    hops: Hops
    steps: Array  # Δg
    beyond: Array  # the sum of mass·(g - ⟨g⟩) on the right of the cell
    pushed: Array  # the flux that a unit force drives at first, which is p
    outskirts: Array  # whether the cell lies far down a tail

    def solver(self, z: Array, ring: bool) -> Solver:
        """The map Δf → the Laplace transform at z of its evolution."""
        left, right = (rate.astype(z.dtype) for rate in self.hops)
        if not ring:
            return swept_solver(left, right, z)
        # The ring is cut where the dual gathers, so that the rest of it empties fast.
        pinned, cut = _pinned(left, right, z, start := jnp.argmin(self.pushed))

        def solve(r: Array) -> Array:
            free = jnp.roll(jnp.append(0.0, cut(jnp.roll(r, -start)[1:])), start)
            return free - pinned * (free.sum() / pinned.sum())

        return solve


def _pinned(left: Array, right: Array, z: Array, start: Array) -> tuple[Array, Solver]:
    """The masses round a ring that has a unit mass held at `start`, and the solver for the nodes that follow it."""
    left, right = jnp.roll(left, -start), jnp.roll(right, -start)
    cut = swept_solver(left[1:], right[1:], z)
    inflow = jnp.zeros_like(left[1:]).at[0].add(right[0]).at[-1].add(left[0])
    return jnp.roll(jnp.append(1.0, cut(inflow)), start), cut


def at_rest(mesh: Mesh, table: Table, values: Array, center: Array | None, walls: Array) -> tuple[Dual, Array]:
    """The dual for an observable with these values at the nodes, and the masses at rest. A ring has no `center`."""
    ring, cells = center is None, Cells.of(mesh, table)

    def rates_with(force: Array) -> Hops:
        return discretise(mesh, table._replace(push=table.push + force), jnp.zeros(2, bool), ring).rates

    rates, change = jax.jvp(rates_with, (jnp.zeros(()),), (jnp.ones(()),))
    if center is None:
        peak = jnp.argmax(running_sum(jnp.append(0.0, cells.rise[:-1])))
        masses = _pinned(rates.left, rates.right, jnp.zeros(()), peak)[0]
        masses, outskirts = masses / masses.sum(), jnp.zeros(masses.size, bool)
    else:
        logs = log_rest(mesh, cells, center)
        masses = jax.nn.softmax(logs + jnp.log(volumes(mesh, cells.ends.powers)))
        level = logs + jnp.log(mesh.spacing)
        # From each end inwards, as far as ln p stays low.
        floors = jnp.where(walls, -np.inf, level.max() + _OUTSKIRTS * (level[ENDS] - level.max()))
        outskirts = (lax.cummax(frozen(level)) < floors[0]) | (lax.cummax(frozen(level), reverse=True) < floors[1])
        # Where Q ∝ y^k with k < 2 the end is soon reached, and ln p may hardly fall. Only its last decades count.
        reached = (mesh.gaps > 0) & (cells.ends.orders < 1.9)
        inner = jnp.abs(mesh.nodes - mesh.nodes[ENDS][:, None]) > jnp.where(reached, 1e3 * mesh.gaps, np.inf)[:, None]
        outskirts &= ~jnp.where(jnp.arange(level.size) < jnp.argmax(level), inner[0], inner[1])

    terms = masses * (values - jnp.sum(masses * values))
    on_left = jnp.arange(masses.size) < jnp.argmax(masses)
    dual = Dual(
        hops=Hops(rates.right, jnp.roll(rates.left, -1)),
        steps=jnp.roll(values, -1) - values,
        beyond=jnp.where(on_left, -running_sum(terms), jnp.append(running_sum(terms, True)[1:], 0.0)),
        pushed=change.right * masses - jnp.roll(change.left * masses, -1),
        outskirts=outskirts,
    )
    return jax.tree.map(lambda part: part[: mesh.cells], dual), masses


def line_rates(dual: Dual, n: int) -> tuple[Array, Array]:
    """The n slowest rates, each to a relative accuracy, and the share of each mode that lies in the outskirts.

    As many pivots of -rate - L are negative as there are rates below that one, so bisection finds each.
    """
    still = frozen(dual.hops)

    def twisted(hops: Hops, rate: Array) -> Array:
        """The inverse of the diagonal of the resolvent. It vanishes at a rate, most slowly where the mode is."""
        return unreturned(*hops, -rate) + unreturned(hops.right[::-1], hops.left[::-1], -rate)[::-1] + rate

    def one(rank: Array) -> tuple[Array, Array]:
        def halve(rate: Array, step: Array) -> tuple[Array, None]:
            slower = jnp.sum(unreturned(*still, -rate) + still.right < 0)
            return rate * jnp.exp(jnp.where(slower > rank, -step, step)), None

        steps = -0.9 * np.log(tiny()) * 0.5 ** np.arange(1, by_precision(48, 30))
        rate = lax.scan(halve, jnp.ones(()), steps)[0]
        weights = 1 / (jnp.abs(twisted(still, rate * (1 + by_precision(1e-6, 1e-3)))) / rate + tiny() ** 0.5)
        peak = jnp.argmax(weights)
        slope = jax.jvp(lambda rate: twisted(still, rate)[peak], (rate,), (jnp.ones(()),))[1]

        def newton(rate: Array, _: None) -> tuple[Array, None]:
            step = twisted(dual.hops, rate)[peak] / slope
            return rate - (step - frozen(step)), None

        # The two steps move nothing, and give the first two derivatives.
        return lax.scan(newton, rate, length=2)[0], jnp.sum(weights * dual.outskirts) / weights.sum()

    return jax.vmap(one)(jnp.arange(n))


def ring_rates(dual: Dual, n: int) -> tuple[Array, Array]:
    """The n rates with the least real parts, and the relative error that the search leaves in each.

    A block of waves is relaxed again and again, with a shift that keeps a very slow mode from
    drowning the others. The rates far below that shift come from the unshifted inverse on the block.
    """
    cells, width = dual.steps.size, 2 * n + 10
    shift = frozen(jnp.mean(jnp.minimum(*dual.hops))) * (2 * np.pi / cells) ** 2
    shifted, unshifted = (jax.vmap(dual.solver(z, True), 1, 1) for z in (shift, 0 * shift))

    def relax(block: Array, _: None) -> tuple[Array, None]:
        block = shifted(block)
        triangle = jnp.linalg.qr(frozen(block), mode="r")
        return jax.scipy.linalg.solve_triangular(triangle, block.T, trans="T").T, None

    def search(block: Array, _: None) -> tuple[Array, Array]:
        block = lax.scan(relax, block, length=_RING_PASSES)[0]
        tests = frozen(block).T
        inverses = jnp.linalg.solve(tests @ block, jnp.stack([tests @ shifted(block), tests @ unshifted(block)]))
        times = jnp.linalg.eigvals(inverses)
        near, slow = safe_divide(1.0, times) - jnp.stack([shift, 0 * shift])[:, None]
        near, slow = (rates[jnp.argsort(jnp.abs(frozen(rates)))[: n + 4]] for rates in (near, slow))
        rates = jnp.where(jnp.abs(near) < 1e-2 * shift, slow, near)
        return block, rates[jnp.lexsort(frozen((rates.imag, rates.real)))[:n]]

    angles = 2 * np.pi * np.outer(np.arange(cells) / cells, np.arange(1, width // 2 + 1))
    waves = jnp.asarray(np.concatenate([np.cos(angles), np.sin(angles)], axis=1), shift.dtype)
    earlier, rates = lax.scan(search, waves, length=2)[1]
    return rates, frozen(jnp.abs(earlier / rates - 1) ** 2)
