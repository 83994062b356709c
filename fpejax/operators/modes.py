"""How a chain at rest relaxes: its resolvent and its slowest rates.

The differences Δf of an observable f across the cells evolve as the masses of a second chain, the
dual, which hops left from cell j at the rate right[j] and right at the rate left[j + 1]. On a line
the dual loses mass at both ends, so it has all the rates of the chain except zero, and no solve
with it is singular.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Index, Scalar, by_precision, tiny
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.tridiagonal import Solver, swept_solver, unreturned
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.cells import Cells, PerCell, volumes
from fpejax.operators.chain import Hops, discretise
from fpejax.operators.resting import log_rest
from fpejax.operators.table import Table

_OUTSKIRTS = 0.75  # the share of the fall of ln p towards an end, past which nothing that converges has weight
_REACHED_ORDER = 1.9  # where Q ∝ y^k with k < 2 the end is soon reached, and ln p may hardly fall
_LAST_DECADES = 1e3  # so only the nodes within this many gaps of such an end count as outskirts
_RANGE = 0.9  # rates are sought between this power of the smallest float and its inverse
_HALVINGS = 48, 30  # of that range of ln(rate), in float64 and float32
_DETUNING = 1e-6, 1e-3  # relative, from a rate to where the resolvent is finite and still shows the mode
_FLOOR_POWER = 0.5  # of the smallest float, which keeps the weights of a mode and their sum finite


class Modes(NamedTuple):
    values: Inexact[Array, " n"]
    errors: Float[Array, " n"]  # relative, that the search leaves
    outskirts: Float[Array, " n"]  # the share of each mode that lies there


class Dual(eqx.Module):
    """The dual of a chain at rest, with what is needed of an observable g. Each array has an entry for each cell."""

    hops: Hops
    steps: PerCell  # Δg
    beyond: PerCell  # the sum of mass·(g - ⟨g⟩) on the right of the cell
    pushed: PerCell  # the flux that a unit force drives at first, which is p
    outskirts: Bool[Array, " cells"]  # whether the cell lies far down a tail

    @classmethod
    def at_rest(
        cls, mesh: Mesh, table: Table, values: Masses, boundary: Boundary, center: Scalar | None, walls: Flags
    ) -> tuple[Self, Masses]:
        """The dual for an observable with these values, and the masses at rest. `walls` are the ordinary ends."""

        def rates_with(force: Scalar) -> Hops:
            return discretise(mesh, table._replace(push=table.push + force), boundary).generator

        rates, change = jax.jvp(rates_with, (jnp.zeros(()),), (jnp.ones(()),))
        masses, outskirts = cls._resting(mesh, Cells.of(mesh, table), rates, center, walls)
        dual = cls(
            hops=Hops(rates.right, jnp.roll(rates.left, -1)),
            steps=jnp.roll(values, -1) - values,
            beyond=beyond_cells(masses * (values - jnp.sum(masses * values)), masses),
            pushed=change.right * masses - jnp.roll(change.left * masses, -1),
            outskirts=outskirts,
        )
        return jax.tree.map(lambda part: part[: mesh.cells], dual), masses

    @staticmethod
    def _resting(mesh: Mesh, cells: Cells, rates: Hops, center: Scalar | None, walls: Flags) -> tuple[Masses, Array]:
        """The masses at rest, and which of them lie in the outskirts."""
        assert center is not None
        logs = log_rest(mesh, cells, center)
        masses = jax.nn.softmax(logs + jnp.log(volumes(mesh, cells.ends.powers)))
        return masses, outskirts_of(mesh, cells, logs, walls)

    def solver(self, z: Inexact[Array, ""]) -> Solver:
        """The map Δf → the Laplace transform at z of its evolution."""
        left, right = (rate.astype(z.dtype) for rate in self.hops)
        return swept_solver(left, right, z)

    def rates(self, n: int) -> Modes:
        """The n slowest rates, each to a relative accuracy.

        As many pivots of -rate - L are negative as there are rates below that one, so bisection finds each.
        """
        still = frozen(self.hops)

        def twisted(hops: Hops, rate: Scalar) -> PerCell:
            """The inverse of the diagonal of the resolvent. It vanishes at a rate, most slowly where the mode is."""
            return unreturned(*hops, -rate) + unreturned(hops.right[::-1], hops.left[::-1], -rate)[::-1] + rate

        def one(rank: Index) -> tuple[Scalar, Scalar]:
            def halve(rate: Scalar, step: Scalar) -> tuple[Scalar, None]:
                slower = jnp.sum(unreturned(*still, -rate) + still.right < 0)
                return rate * jnp.exp(jnp.where(slower > rank, -step, step)), None

            steps = -_RANGE * np.log(tiny()) * 0.5 ** np.arange(1, by_precision(*_HALVINGS))
            rate = lax.scan(halve, jnp.ones(()), steps)[0]
            detuned = rate * (1 + by_precision(*_DETUNING))
            weights = 1 / (jnp.abs(twisted(still, detuned)) / rate + tiny() ** _FLOOR_POWER)
            peak = jnp.argmax(weights)
            slope = jax.jvp(lambda rate: twisted(still, rate)[peak], (rate,), (jnp.ones(()),))[1]

            def newton(rate: Scalar, _: None) -> tuple[Scalar, None]:
                step = twisted(self.hops, rate)[peak] / slope
                return rate - (step - frozen(step)), None

            # The two steps move nothing, and give the first two derivatives.
            return lax.scan(newton, rate, length=2)[0], jnp.sum(weights * self.outskirts) / weights.sum()

        rates, outskirts = jax.vmap(one)(jnp.arange(n))
        return Modes(rates, jnp.zeros(n), outskirts)


def beyond_cells(terms: Masses, masses: Masses) -> Masses:
    """The sum on the right of each cell, of terms that sum to zero. It is taken from the nearer end, to keep digits."""
    on_left = jnp.arange(masses.size) < jnp.argmax(masses)
    return jnp.where(on_left, -running_sum(terms), jnp.append(running_sum(terms, True)[1:], 0.0))


def outskirts_of(mesh: Mesh, cells: Cells, logs: Float[Array, " nodes"], walls: Flags) -> Bool[Array, " nodes"]:
    """The nodes that lie far down a tail of the density with these logarithms."""
    level = logs + jnp.log(mesh.spacing)
    # From each end inwards, as far as ln p stays low.
    floors = jnp.where(walls, -np.inf, level.max() + _OUTSKIRTS * (level[ENDS] - level.max()))
    outskirts = (lax.cummax(frozen(level)) < floors[0]) | (lax.cummax(frozen(level), reverse=True) < floors[1])
    reached = (mesh.gaps > 0) & (cells.ends.orders < _REACHED_ORDER)
    distances = jnp.abs(mesh.nodes - mesh.nodes[ENDS][:, None])
    inner = distances > jnp.where(reached, _LAST_DECADES * mesh.gaps, np.inf)[:, None]
    return outskirts & ~jnp.where(jnp.arange(level.size) < jnp.argmax(level), inner[0], inner[1])
