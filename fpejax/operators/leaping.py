"""Mass that has taken off on a jump, and lands.

    M dm/dt = (L - M r) m + M K r m

The flows r·m are gathered into channels: one for each node, or for jumps `to` a place, one for each law. A column of K
says where the flow of a channel lands. A stage solves for those flows first, which is exact however frequent the jumps.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.interpolation import steady_weights
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.base import Instant, Masses, SolveStage, Stage
from fpejax.operators.boundaries import Boundary
from fpejax.operators.laws import Law
from fpejax.operators.sinks import Sinks

_GROUPS = 4  # of a law's atoms, times √cells: two meshes must differ in them too, or the check would miss their error

_Flows = Float[Array, " channels"]


class Leaping(Instant):
    """`sinks`, whose `leaving` comes back."""

    sinks: Sinks
    landing: Float[Array, "nodes channels"]  # K
    rates: Float[Array, "channels nodes"] | None  # into each channel; None if those are the nodes

    @classmethod
    def of(cls, sinks: Sinks, mesh: Mesh, rates: list[Masses], laws: tuple[Law, ...], rough: bool) -> "Leaping":
        """With `rough`, K has no negative entry, and adds some variance."""
        landings = [_landing(law, mesh, sinks.chain.boundary, rough) for law in laws]
        if not any(law.relative for law in laws):
            return cls(sinks, jnp.concatenate(landings, axis=1), jnp.stack(rates))
        # The derivative of a rate that is zero still needs to know where its jumps land.
        shares = [safe_divide(rate, sum(rates[1:], rates[0]), 1 / len(rates)) for rate in rates]
        return cls(sinks, sum(map(jnp.multiply, landings[1:], shares[1:]), landings[0] * shares[0]), None)

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        landed = self.weighed(self.landing @ self._flows(masses))
        return self.sinks.apply(t, masses) + self.sinks.chain.boundary.survivors(landed)

    def weighed(self, masses: Masses) -> Masses:
        return self.sinks.weighed(masses)

    def staged(self, h: Scalar) -> SolveStage:
        solve = self.sinks.staged(h)
        factors = frozen(self)._factorised(frozen(h))

        def solve_stage(t: Scalar, r: Masses) -> Stage:
            def net(leapt: _Flows) -> _Flows:
                return leapt - h * self._flows(solve(t, self.weighed(self.landing @ leapt)).masses)

            solvers = (lambda _, b, turn=turn: lu_solve(factors, b, turn) for turn in (0, 1))
            leapt = lax.custom_linear_solve(net, h * self._flows(solve(t, r).masses), *solvers)
            return self._read(solve(t, r + self.weighed(self.landing @ leapt)))

        return solve_stage

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self._read(self.sinks.collect(t, masses))

    def _flows(self, masses: Masses) -> _Flows:
        assert self.sinks.leaving is not None
        return self.sinks.leaving * masses if self.rates is None else self.rates @ masses

    def _factorised(self, h: Scalar) -> tuple[Array, Array]:
        """Of 1 - P, where P is the chance that what lands from one channel takes off into another within the stage."""
        solve = self.sinks.staged(h)

        def fate(landed: Masses) -> tuple[_Flows, Scalar]:
            stage = solve(h, self.weighed(landed))
            return h * self._flows(stage.masses), stage.masses.sum() + stage.drained

        again, settled = jax.vmap(fate, 1, (1, 0))(self.landing)
        others = jnp.fill_diagonal(again, 0.0, inplace=False)
        return lu_factor(jnp.diag(settled + others.sum(axis=0)) - others)  # a diagonal with no subtraction

    def _read(self, stage: Stage) -> Stage:
        """Jumps past an absorbing wall are part of its exit rate."""
        past = jnp.where(self.sinks.chain.boundary.absorbing, self.landing[ENDS] @ self._flows(stage.masses), 0.0)
        return stage._replace(reading=stage.reading._replace(losses=stage.reading.losses + past))


def _landing(law: Law, mesh: Mesh, boundary: Boundary, rough: bool) -> Float[Array, "nodes sources"]:
    """Each atom is shared out with the weights that interpolate there, so even a tiny jump keeps its mean."""
    nodes, (values, chances) = mesh.nodes, law.grouped(round(_GROUPS * math.sqrt(mesh.cells)))

    def landed(origin: Scalar) -> Masses:
        nearest, weights = steady_weights(boundary.wrapped(origin + values, nodes), nodes, linear=rough)
        return boundary.gathered(jnp.zeros_like(nodes).at[nearest].add(chances[:, None] * weights))

    origins = nodes[: boundary.gathered(nodes).size] if law.relative else jnp.zeros(1)
    return jax.vmap(landed, out_axes=1)(origins)
