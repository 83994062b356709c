"""A model's coefficients at some points. Only this is traced for each model; what follows works on the table."""

from typing import Any, NamedTuple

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
from fpejax.operators.laws import Law

# The numbers of points for which a model is traced when it is called directly. A mesh of 4096 cells has the second.
_SIZES = (512, 12289)


class Table(NamedTuple):
    """A = push + φQ′/4 and Q = noise. Keeping φ apart lets Q′ be integrated exactly, across a jump of Q too."""

    push: Float[Array, "*times points"]
    noise: Float[Array, "*times points"]
    phi: Float[Array, "*times"]
    reset: Float[Array, "*times"] | None = None  # where absorbed mass comes back
    wait: Float[Array, "*times"] | None = None  # before it does
    speeds: Float[Array, "*times 2"] | None = None  # of porous walls
    killing: Float[Array, "*times points"] | None = None
    leaving: tuple[Float[Array, "*times points"], ...] = ()  # the rate of each kind of jump
    laws: tuple[Law, ...] = ()  # and where it lands

    @property
    def rates(self) -> tuple[Float[Array, "*times points"], ...]:
        return self.leaving if self.killing is None else (self.killing, *self.leaving)

    @property
    def columns(self) -> dict[str, Any]:
        """The fields that have a value for each point."""
        return {"push": self.push, "noise": self.noise, "killing": self.killing, "leaving": self.leaving}


def table_at(now: Snapshot, x: Float[Array, " points"], ito: bool = False) -> Table:
    """The table at one instant, for a one-dimensional x. With `ito`, the push is all of A, and φ = 0."""
    model = now.model
    push, phi = (now.drift(x), 0.0) if ito else (now.force(x) + model._drive(now.t), now.phi)
    leaps = model._leaps(x, now.t)
    table = Table(push, now.diffusion(x), jnp.full((), phi, x.dtype), killing=model._killing(x, now.t))
    table = table._replace(leaving=tuple(leap.rate for leap in leaps), laws=tuple(map(Law.of, leaps)))
    if isinstance(model, Walled):
        table = table._replace(reset=model.reentry(now.t), wait=model.refractory, speeds=model.speeds(now.t))
    return table._replace(**jax.tree.map(lambda one: jnp.broadcast_to(one, x.shape).astype(x.dtype), table.columns))


def table_in_loop(now: Snapshot, mesh: Mesh) -> Table:
    """`table_at` the points of a mesh, for a loop. The compiler undoes the joining of their parts."""
    tables = with_sines_kept(lambda: [table_at(now, x) for x in mesh.parts(mesh.points)])
    columns = jax.tree.map(lambda *parts: jnp.concatenate(kept(parts)), *(table.columns for table in tables))
    return tables[0]._replace(**columns)


def tabulate(model: Model, times: Float[Array, " times"], x: Float[Array, " points"]) -> Table:
    """The table at each of some times, along a leading axis."""
    size = x.size if is_traced((times, x)) else next((size for size in _SIZES if size >= x.size), x.size)
    table = _tabulate(model, times, resized(x, size))
    return table._replace(**resized(table.columns, x.size, axis=1))


@stage
def _tabulate(model: Model, times: Array, x: Array) -> Table:
    return jax.vmap(lambda t: table_at(Snapshot(model, t), x))(times)
