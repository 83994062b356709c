"""The whole operator of a table: its chain, and whatever else the model and the walls hold."""

import functools

from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.types import precision
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.base import Instant, Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.landing import Landings, landing_of
from fpejax.operators.leaping import Leaping
from fpejax.operators.refractory import Refractory
from fpejax.operators.reset import Reset, spread
from fpejax.operators.sinks import Sinks
from fpejax.operators.table import Table

_FASTEST = 0.3  # a power of the largest float. Far out, a rate may overflow where no mass is


def operator_of(mesh: Mesh, table: Table, boundary: Boundary, landings: Landings = ()) -> Instant:
    """For a table at `mesh.points`. If that has a leading axis, so has the operator."""
    chain = discretise(mesh, table, boundary)
    if not table.rates and table.speeds is None and table.reset is None:
        return chain
    whole = functools.partial(assembled, landings=landings)
    return (xp.vmap(whole, (0, None, 0)) if table.phi.ndim else whole)(chain, mesh, table)


def assembled(chain: Chain, mesh: Mesh, table: Table, rough: bool = False, landings: Landings = ()) -> Instant:
    """The chain with the rest of its table. A `rough` operator keeps the masses positive, and lets none wait.

    `landings` may be given for jumps that land alike at all times, since they are dear to make.
    """
    operator: Instant = chain
    if table.rates or table.speeds is not None:
        killing = None if table.killing is None else at_masses(table.killing, mesh, chain.boundary)
        leaving = [at_masses(xp.where(rate < 0, 0.0, rate), mesh, chain.boundary) for rate in table.leaving]
        leaks = None if table.speeds is None else xp.where(mesh.gaps > 0, 0.0, table.speeds / mesh.volumes()[ENDS])
        operator = sinks = Sinks(chain, killing, sum(leaving[1:], leaving[0]) if leaving else None, leaks)
        if leaving:
            landings = landings or tuple(landing_of(law, mesh, chain.boundary, rough) for law in table.laws)
            operator = Leaping.of(sinks, leaving, landings)
    if table.reset is None:
        return operator
    source = spread(table.reset, mesh.nodes)
    return Reset(operator, source) if table.wait is None or rough else Refractory(operator, source, table.wait)


def at_masses(rates: Array, mesh: Mesh, boundary: Boundary) -> Masses:
    """The rate of each mass, from those at `mesh.points`. One that is NaN counts as zero, and is checked elsewhere."""
    fastest, rates = float(precision().max) ** _FASTEST, rates[: mesh.cells + 1]
    rates = xp.where(xp.isnan(rates), 0.0, xp.clip(rates, -fastest, fastest))
    return boundary.survivors(boundary.gathered(rates * mesh.volumes()) / boundary.gathered(mesh.volumes()))
