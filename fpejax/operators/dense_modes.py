"""How a model with jumps relaxes. Any node may feed any other, so its resolvent is a dense solve.

L has the null vector m, the masses at rest. L - c·m·1ᵀ has none, and acts alike on all that sums to zero.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Scalar, tiny
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.tridiagonal import Solver
from fpejax.operators.assembly import operator_of
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.cells import Cells, volumes
from fpejax.operators.modes import Dual, beyond_cells, outskirts_of
from fpejax.operators.table import Table


class DenseDual(Dual):
    """A dual that has matrices in place of hops, and no `rates`."""

    generator: Float[Array, "nodes nodes"]  # L - c·Mm·1ᵀ
    mass_matrix: Float[Array, "nodes nodes"]

    @classmethod
    def with_jumps(
        cls, mesh: Mesh, table: Table, values: Masses, boundary: Boundary, rate: Scalar, walls: Flags
    ) -> tuple[Self, Masses]:
        """`at_rest`, where `rate` is about that of the jumps."""
        operator, unit, now = operator_of(mesh, table, boundary), jnp.eye(values.size), jnp.zeros(())
        generator = jax.vmap(operator.apply, (None, 1), 1)(now, unit)
        mass_matrix = jax.vmap(operator.weighed, 1, 1)(unit)
        source = rate * unit[values.size // 2]
        masses = jnp.linalg.solve(source[:, None] - generator, source)

        def change_with(force: Scalar) -> Masses:
            return operator_of(mesh, table._replace(push=table.push + force), boundary).apply(now, masses)

        change = jnp.linalg.solve(mass_matrix, jax.jvp(change_with, (now,), (now + 1,))[1])
        cells = Cells.of(*frozen((mesh, table)))
        densities = frozen(jnp.abs(masses) / boundary.gathered(volumes(mesh, cells.ends.powers)))
        parts = {
            "steps": jnp.roll(values, -1) - values,
            "beyond": beyond_cells(masses * (values - jnp.sum(masses * values)), masses),
            "pushed": beyond_cells(change, masses),
            "outskirts": outskirts_of(mesh, cells, jnp.log(boundary.at_nodes(densities) + tiny()), walls),
        }
        pinned = generator - rate * (mass_matrix @ masses)[:, None]
        in_cells = {name: part[: mesh.cells] for name, part in parts.items()}
        return cls(hops=None, generator=pinned, mass_matrix=mass_matrix, **in_cells), masses  # type: ignore[arg-type]

    def solver(self, z: Inexact[Array, ""]) -> Solver:
        def solve(steps: Array) -> Array:
            f = jnp.append(0.0, jnp.cumsum(steps))[: len(self.generator)]
            later = jnp.linalg.solve((z * self.mass_matrix - self.generator).T, f - f[f.size // 2]) @ self.mass_matrix
            return (jnp.roll(later, -1) - later)[: steps.size]

        return solve
