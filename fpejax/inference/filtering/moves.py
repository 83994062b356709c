"""The masses after one tick, from those before it: by the implicit stepper, or by the matrix of its steps."""

import abc
import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Scalar
from fpejax.inference.filtering.ticks import Ticks
from fpejax.models.base import is_constant
from fpejax.models.events import has_dense_jumps
from fpejax.numerics.arrays import constant
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.panels import search
from fpejax.operators.assembly import assembled
from fpejax.operators.base import Masses, Operator
from fpejax.operators.boundaries import Boundary
from fpejax.operators.chain import discretise
from fpejax.operators.table import Table, table_in_loop, tabulate
from fpejax.operators.varying import Varying
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.timeline import Timeline

_LARGEST_MATRIX = 2048  # cells. From about here on a product with the matrix is no faster than the steps


class Move(eqx.Module):
    """The linear map P of one tick. What a wall absorbs is gone."""

    @abc.abstractmethod
    def __call__(self, tick: Ticks, masses: Masses) -> Masses: ...

    def transposed(self, tick: Ticks, values: Masses) -> Masses:
        """Pᵀ: from a function of the nodes after the tick, its expected value before it."""
        return jax.vjp(functools.partial(self, tick), jnp.zeros_like(values))[1](values)[0]


class _Matrix(Move):
    """For a constant model, and ticks of one length or none."""

    matrix: Float[Array, "nodes nodes"]

    def __call__(self, tick: Ticks, masses: Masses) -> Masses:
        return jnp.where(tick.length > 0, self.matrix @ masses, masses)


class _Powers(Move):
    """For a constant model whose steps are as dear as a matrix, and ticks of any length.

    A tick is a sum of lengths `unit`·2^k, each with its matrix. What is left, less than one unit, is interpolated.
    """

    matrices: Float[Array, "powers nodes nodes"]
    unit: Scalar

    def __call__(self, tick: Ticks, masses: Masses) -> Masses:
        whole = frozen(tick.length / self.unit).astype(jnp.int32)
        masses += (tick.length / self.unit - whole) * (self.matrices[0] @ masses - masses)
        for k, matrix in enumerate(jnp.unstack(self.matrices)):
            masses = jnp.where(whole >> k & 1, matrix @ masses, masses)
        return masses


class _Steps(Move):
    """So many equal steps of a constant operator."""

    operator: Operator
    count: int = eqx.field(static=True)

    def __call__(self, tick: Ticks, masses: Masses) -> Masses:
        return _stepped(self.operator, tick, masses, self.count)


class _StepsInTime(Move):
    """The same for a model that depends on the time, but does not jump within a tick."""

    timeline: Timeline
    mesh: Mesh
    boundary: Boundary
    kept: Scalar
    count: int = eqx.field(static=True)

    def __call__(self, tick: Ticks, masses: Masses) -> Masses:
        timeline, middle = self.timeline, tick.start + tick.length / 2
        piece = search(*frozen((timeline.bounds[1:], middle)))

        @functools.partial(jax.checkpoint, prevent_cse=False)  # storing its many intermediates would be slower
        def at(t: Scalar) -> Operator:
            return _operator(self.mesh, table_in_loop(timeline.at(piece, t), self.mesh), self.boundary, self.kept)

        return _stepped(at(middle) if timeline.stepwise else Varying(at), tick, masses, self.count)


def move_on(
    mesh: Mesh, boundary: Boundary, timeline: Timeline, ticks: Ticks, *, steps: int, even: bool, lumped: bool
) -> Move:
    """The move with so many steps in a tick. If the ticks are `even`, a constant model gets far more, as a matrix.

    A `lumped` chain is of lower order, but has no ripples where the mesh is too coarse.
    """
    kept = constant(np.array(not lumped, mesh.nodes.dtype))  # of the mass matrix: a number, so both share a program
    if not is_constant(timeline.model):
        return _StepsInTime(timeline, mesh, boundary, kept, steps)
    table = tabulate(timeline.model, constant(np.zeros(1, mesh.nodes.dtype)), mesh.points)
    if even and mesh.cells <= _LARGEST_MATRIX:
        return _by_squaring(mesh, table, boundary, kept, _longest(ticks.length), even=True)
    if has_dense_jumps(timeline.model):
        return _by_squaring(mesh, table, boundary, kept, _longest(ticks.length), even=False)
    return _Steps(_constant(mesh, table, boundary, kept), steps)


_longest = stage(jnp.max)


def _operator(mesh: Mesh, table: Table, boundary: Boundary, kept: Scalar) -> Operator:
    chain = discretise(mesh, table, boundary)
    mass_matrix = jax.tree.map(lambda hops: kept * hops, chain.mass_matrix)
    return assembled(dataclasses.replace(chain, mass_matrix=mass_matrix), mesh, table)


@stage
def _constant(mesh: Mesh, tables: Table, boundary: Boundary, kept: Scalar) -> Operator:
    return _operator(mesh, row(tables, 0), boundary, kept)


def _stepped(operator: Operator, tick: Ticks, masses: Masses, count: int) -> Masses:
    stepper = Stepper(FOURTH_ORDER, operator, tick.length / count)
    starts = tick.start + stepper.h * jnp.arange(count)
    return lax.scan(lambda masses, t: (stepper(t, masses).last.masses, None), masses, starts)[0]


@stage
def _by_squaring(mesh: Mesh, tables: Table, boundary: Boundary, kept: Scalar, length: Scalar, *, even: bool) -> Move:
    """As many steps as there are cells, a power of two, by squaring one. A far tail needs that many."""
    stepper = Stepper(FOURTH_ORDER, _constant(mesh, tables, boundary, kept), length / mesh.cells)
    units = jnp.eye(boundary.gathered(mesh.nodes).size)
    step = jax.vmap(lambda unit: stepper(jnp.zeros(()), unit).last.masses, out_axes=1)(units)
    last, earlier = lax.scan(
        lambda one, _: (one @ one, None if even else one), step, length=mesh.cells.bit_length() - 1
    )
    matrices = last if earlier is None else jnp.concatenate([earlier, last[None]])
    # Each squaring doubles the rounding of the mass, and every term of a record would have the same error.
    leaks = (boundary.absorbing.any() | (tables.speeds is not None)) & (tables.reset is None)
    matrices /= jnp.where(leaks | (tables.killing is not None), 1.0, matrices.sum(axis=-2, keepdims=True))
    return _Matrix(matrices) if even else _Powers(matrices, stepper.h)
