"""Where jumps land on a mesh."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.types import Index, Scalar
from fpejax.numerics.interpolation import steady_weights
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.laws import Law

_GROUPS = 4  # of a law's atoms, times √cells: two meshes must differ in them too, or the check would miss their error

Landing: TypeAlias = Float[Array, "nodes sources"]  # a column for each node, or one for them all
Landings: TypeAlias = tuple[Landing, ...]  # one for each kind of jump


def landing_of(law: Law, mesh: Mesh, boundary: Boundary, rough: bool = False) -> Landing:
    """Each atom is shared out with the weights that interpolate there, so even a tiny jump keeps its moments.

    The weights of a `rough` landing are positive, and keep only the mean for certain.
    """
    nodes, (values, chances) = mesh.nodes, law.grouped(round(_GROUPS * math.sqrt(mesh.cells)))

    def landed(origin: Scalar) -> Masses:
        nearest, weights = steady_weights(boundary.wrapped(origin + values, nodes), nodes, linear=rough)
        return jnp.zeros_like(nodes).at[nearest].add(chances[:, None] * weights)

    def from_node(index: Index) -> Masses:
        shares = landed(nodes[index])
        return boundary.gathered(_narrowed(shares, index, nodes, values, chances) if rough else shares)

    if not law.relative:
        return boundary.gathered(landed(jnp.zeros(())))[:, None]
    return jax.vmap(from_node, out_axes=1)(jnp.arange(boundary.gathered(nodes).size))


def _narrowed(shares: Masses, index: Index, nodes: Array, sizes: Array, chances: Array) -> Masses:
    """Lines give a jump z within a cell of width Δ the variance zΔ. Hops both ways are cancelled to take that back."""
    around = jnp.clip(index + jnp.array([-1, 1]), 0, nodes.size - 1)
    widths = jnp.abs(nodes[around] - nodes[index])
    excess = jnp.sum(chances * jnp.abs(sizes) * jax.nn.relu(widths[1 * (sizes > 0)] - jnp.abs(sizes)))
    cancelled = jnp.minimum(excess / widths.sum(), jnp.min(shares[around] * widths))
    kept = jax.nn.relu(shares[around] - cancelled / jnp.where(widths > 0, widths, 1.0))
    return shares.at[around].set(kept).at[index].add(jnp.sum(shares[around] - kept))
