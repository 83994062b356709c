"""Implicit steps for a population whose chain depends on its own average.

    M (y - b) = h L(m) y,    m = ⟨statistic⟩ under y

For a given m this is one solve with a chain, so Newton's method runs on the short vector m alone.
A field that lagged behind would brake a tightly coupled population, and lower the order of a step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpejax._jax.fusion import with_sines_kept
from fpejax._jax.tracing import frozen
from fpejax.models.base import Snapshot
from fpejax.models.mean_field import statistics, with_field
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import Mesh
from fpejax.operators.chain import Chain, Hops, discretise, survivors
from fpejax.operators.table import table_at
from fpejax.stepping.implicit import Reading

_PASSES = 2  # from an error of order h in m, these leave one far below that of the step


def coupled_stage(
    now: Snapshot, mesh: Mesh, absorbing: Array, h: Array, base: Array, ring: bool
) -> tuple[Array, Reading]:
    """The masses y, and their reading."""
    widths, index = jnp.diff(mesh.nodes), jnp.arange(base.size)
    spans = widths + jnp.roll(widths, 1) if ring else jnp.append(widths, 0.0) + jnp.append(0.0, widths)

    def in_field(m: Array) -> Snapshot:
        return Snapshot(with_field(now.model, m), now.t)

    def moved(m: Array) -> tuple[Array, Array, Chain]:
        chain = discretise(mesh, with_sines_kept(lambda: table_at(in_field(m), mesh.points)), absorbing, ring)
        solve = chain.implicit(h, ring)
        masses = solve(base)

        def slope(direction: Array) -> Array:
            """A change of m carries each mass along. This is far cheaper than the derivative of the chain."""
            speed = jax.jvp(lambda m: in_field(m).force(mesh.nodes[: base.size]), (m,), (direction,))[1]
            rate = h * survivors(speed / spans, absorbing)
            hops = Hops(jnp.where(ring | (index > 0), -rate, 0.0), jnp.where(ring | (index < widths.size), rate, 0.0))
            return solve(hops(masses))

        return masses, jnp.stack([slope(direction) for direction in jnp.eye(m.size)]), chain

    masses, chain = consistent(moved, averaging(now, mesh, absorbing, ring), base, _PASSES)
    return masses, Reading.of(chain, masses)


def averaging(now: Snapshot, mesh: Mesh, absorbing: Array, ring: bool) -> Callable[[Array], Array]:
    """The map from masses to the average of the statistic over their survivors."""
    values = statistics(now, mesh.nodes)
    values = (values[:-1].at[0].set((values[0] + values[-1]) / 2) if ring else values).T

    def average(masses: Array) -> Array:
        alive = survivors(masses, absorbing)
        return safe_divide(jnp.sum(values * alive, axis=1), alive.sum(), values[:, alive.size // 2])

    return average


def consistent(
    moved: Callable[[Array], tuple[Array, Array, Any]], average: Callable[[Array], Array], base: Array, passes: int
) -> tuple[Array, Any]:
    """The masses whose average is the field that moved them, and the rest of the last result.

    `moved(m)` gives the masses, a row of their slopes for each entry of m, and anything more.
    """

    def newton(state: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        m, (masses, slopes, more) = state[0], moved(state[0])
        still, slopes = frozen((masses, slopes))
        jacobian = frozen(jnp.stack([jax.jvp(average, (still,), (slope,))[1] for slope in slopes], axis=1))
        step = _solved(jnp.eye(m.size) - jacobian, average(masses) - m)
        return (m + step, (masses + jnp.sum(step[:, None] * slopes, axis=0), more)), None

    first = average(base)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(moved, first)[::2])
    return lax.scan(newton, (first, blank), length=passes)[0][1]


def _solved(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if vector.size == 1 else jnp.linalg.solve(matrix, vector)
