"""A model's coefficients at some points. Only this is traced for each model; what follows works on the table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.fusion import kept, with_sines_kept
from fpejax._jax.staging import resized, stage
from fpejax._jax.tracing import is_traced
from fpejax.models.base import Model, Snapshot
from fpejax.models.walled import Walled
from fpejax.numerics.mesh import Mesh

# The numbers of points for which a model is traced when it is called directly. A mesh of 4096 cells has the second.
_SIZES = (512, 12289)


class Table(NamedTuple):
    """A = push + φQ′/4 and Q = noise. Keeping φ apart lets Q′ be integrated exactly, across a jump of Q too."""

    push: Float[Array, "*times points"]
    noise: Float[Array, "*times points"]
    phi: Float[Array, "*times"]
    reset: Float[Array, "*times"] | None  # where absorbed mass comes back


def table_at(now: Snapshot, x: Float[Array, " points"], ito: bool = False) -> Table:
    """The table at one instant, for a one-dimensional x. With `ito`, the push is all of A, and φ = 0."""
    model = now.model
    push, phi = (now.drift(x), 0.0) if ito else (now.force(x) + model._drive(now.t), now.phi)
    return Table(
        push=jnp.broadcast_to(push, x.shape).astype(x.dtype),
        noise=jnp.broadcast_to(now.diffusion(x), x.shape).astype(x.dtype),
        phi=jnp.full((), phi, x.dtype),
        reset=model.reentry(now.t) if isinstance(model, Walled) else None,
    )


def table_in_loop(now: Snapshot, mesh: Mesh) -> Table:
    """`table_at` the points of a mesh, for a loop. The compiler undoes the joining of their parts."""
    tables = with_sines_kept(lambda: [table_at(now, x) for x in mesh.parts(mesh.points)])
    push, noise = (jnp.concatenate(kept(values)) for values in zip(*(table[:2] for table in tables), strict=True))
    return tables[0]._replace(push=push, noise=noise)


def tabulate(model: Model, times: Float[Array, " times"], x: Float[Array, " points"]) -> Table:
    """The table at each of some times, along a leading axis."""
    size = x.size if is_traced((times, x)) else next((size for size in _SIZES if size >= x.size), x.size)
    table = _tabulate(model, times, resized(x, size))
    push, noise = resized((table.push, table.noise), x.size, axis=1)
    return table._replace(push=push, noise=noise)


@stage
def _tabulate(model: Model, times: Array, x: Array) -> Table:
    return jax.vmap(lambda t: table_at(Snapshot(model, t), x))(times)
