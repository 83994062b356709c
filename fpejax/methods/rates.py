"""The rules for rates that are functions of x, and for porous walls, which only a grid can try."""

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import non_negative
from fpejax.numerics.checks import Check, require
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.refractory import on_nodes
from fpejax.operators.table import Table, tabulate
from fpejax.stepping.timeline import Timeline

_NEGLIGIBLE = 1e-6  # of the mass, which may lie where a rate is impossible. That counts as zero


def rate_checks(timeline: Timeline, mesh: Mesh, masses: Float[Array, "times nodes"]) -> list[Check]:
    """For a run that has had these masses."""
    model = timeline.model
    if not model._terms and not (isinstance(model, Walled) and any(model.pores)):
        return []
    return _checks(tabulate(model, timeline.samples(), mesh.nodes), mesh, masses)


@light_stage
def _checks(table: Table, mesh: Mesh, masses: Float[Array, "times nodes"]) -> list[Check]:
    masses = on_nodes(masses, mesh)

    def rule(allowed: Array, message: str) -> Check:
        shares = xp.where(allowed.all(axis=0)[: masses.shape[1]], 0.0, xp.nan_to_num(masses))
        return require(shares.sum(axis=1).max() < _NEGLIGIBLE, message, x=mesh.nodes[xp.argmax(shares.max(axis=0))])

    checks = [
        rule(non_negative(rate), "The rate of Jumps must not be negative or NaN, as it is near x = {x}.")
        for rate in table.leaving
    ]
    if table.killing is not None:
        checks.append(rule(~xp.isnan(table.killing), "The rate of Killed is NaN near x = {x}."))
    return [*checks, *pore_checks(table, mesh)]


def pore_checks(table: Table, mesh: Mesh) -> list[Check]:
    """For a table with a leading axis."""
    if table.speeds is None:
        return []
    singular = (table.speeds > 0).any(axis=0) & (mesh.gaps > 0)
    message = (
        "The model is singular near x = {x}, so speed·p means nothing at a Porous wall there or beyond. "
        'Move the wall inside the support, or make it "reflecting" or "absorbing".'
    )
    return [require(~singular.any(), message, x=mesh.nodes[ENDS][xp.argmax(singular)])]
