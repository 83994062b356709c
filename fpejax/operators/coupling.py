"""Implicit steps for a population whose chain depends on its own average.

    M (y - b) = h L(m) y,    m = ⟨statistic⟩ under y

For a given m this is one solve with a chain, so Newton's method runs on the short vector m alone.
A field that lagged behind would brake a tightly coupled population, and lower the order of a step.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar
from fpejax.models.base import Snapshot
from fpejax.models.mean_field import statistics, with_field
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import Mesh
from fpejax.operators.assembly import operator_of
from fpejax.operators.base import Masses, Operator, SolveStage, Stage
from fpejax.operators.boundaries import Boundary
from fpejax.operators.chain import Hops
from fpejax.operators.landing import Landings
from fpejax.operators.refractory import on_nodes
from fpejax.operators.table import table_in_loop

Field: TypeAlias = Float[Array, " entries"]  # m

_PASSES = 2  # from an error of order h in m, these leave one far below that of the step


class Coupled(Operator):
    """The chain of the population `at(t)`, in the field of the masses that it acts on."""

    at: Callable[[Scalar], Snapshot]
    mesh: Mesh
    boundary: Boundary
    landings: Landings = ()

    def apply(self, t: Scalar, masses: Masses) -> Masses:
        return self._in_own_field(t, masses).apply(t, masses)

    def collect(self, t: Scalar, masses: Masses) -> Stage:
        return self._in_own_field(t, masses).collect(t, masses)

    def transposed(self, h: Scalar) -> Callable[[Scalar, Masses], Masses]:
        raise ValueError("The equation of a MeanField is not linear, so it has no transpose.")

    def implicit(self, h: Scalar) -> SolveStage:
        def solve_stage(t: Scalar, before: Masses) -> Stage:
            now = self.at(t)

            def moved(field: Field) -> tuple[Stage, Stage]:
                solve = self._in_field(now, field).implicit(h)
                stage = solve(t, before)
                alive = on_nodes(stage.masses, self.mesh)
                changes = (jnp.pad(hops(alive), (0, before.size - alive.size)) for hops in self._carrying(now, field))
                slopes = [solve(t, h * change) for change in changes]
                slopes = [slope._replace(reading=slope.reading._replace(powers=jnp.zeros(2))) for slope in slopes]
                return stage, jax.tree.map(lambda *parts: jnp.stack(parts), *slopes)

            return self_consistent(moved, averaging(now, self.mesh, self.boundary), before, _PASSES)

        return solve_stage

    def _in_field(self, now: Snapshot, field: Field) -> Operator:
        table = table_in_loop(Snapshot(with_field(now.model, field), now.t), self.mesh)
        return operator_of(self.mesh, table, self.boundary, self.landings)

    def _in_own_field(self, t: Scalar, masses: Masses) -> Operator:
        now = self.at(t)
        return self._in_field(now, averaging(now, self.mesh, self.boundary)(masses))

    def _carrying(self, now: Snapshot, field: Field) -> Iterator[Hops]:
        """For each entry of m, the hops that a change of it adds. They are far cheaper than the chain's derivative."""
        widths = jnp.diff(self.mesh.nodes)
        before, after = self.boundary.beside(widths, widths)

        def force(field: Field) -> Masses:
            return Snapshot(with_field(now.model, field), now.t).force(self.mesh.nodes[: before.size])

        for direction in jnp.eye(field.size):
            rate = self.boundary.survivors(jax.jvp(force, (field,), (direction,))[1] / (before + after))
            yield Hops(jnp.where(before > 0, -rate, 0.0), jnp.where(after > 0, rate, 0.0))


def averaging(now: Snapshot, mesh: Mesh, boundary: Boundary) -> Callable[[Masses], Field]:
    """The map from masses to the average of the statistic over their survivors."""
    values = boundary.gathered(statistics(now, mesh.nodes).T) / boundary.gathered(jnp.ones_like(mesh.nodes))

    def average(masses: Masses) -> Field:
        alive = boundary.survivors(on_nodes(masses, mesh))
        return safe_divide(jnp.sum(values * alive, axis=1), alive.sum(), values[:, alive.size // 2])

    return average


def self_consistent(
    moved: Callable[[Field], tuple[Stage, Stage]], average: Callable[[Masses], Field], before: Masses, passes: int
) -> Stage:
    """The stage whose average is the field that moved it. `moved(m)` gives a stage, and its slopes in m."""

    def newton(state: tuple[Field, Stage], _: None) -> tuple[tuple[Field, Stage], None]:
        field = state[0]
        stage, slopes = moved(field)
        masses, slopes = frozen((stage.masses, slopes))
        jacobian = frozen(jnp.stack([jax.jvp(average, (masses,), (slope,))[1] for slope in slopes.masses], axis=1))
        change = _solved(jnp.eye(field.size) - jacobian, average(stage.masses) - field)
        stage = jax.tree.map(lambda part, slope: part + jnp.sum(change * slope.T, axis=-1), stage, slopes)
        return (field + change, stage), None

    first = average(before)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(moved, first)[0])
    return lax.scan(newton, (first, blank), length=passes)[0][1]


def _solved(matrix: Float[Array, "entries entries"], vector: Field) -> Field:
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)
