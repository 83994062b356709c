"""The gap between a singular end and the outer node, in which Q ∝ y^k at the distance y.

The gap mixes at once, so it holds the mass p·y/ν of a density at rest, with p and y at the node. With
s = 2Ay/Q there,

    ν = s + 1 - k                        if s is constant, so that p ∝ y^(ν-1);
    ν = s / (1 - exp(-s / (1 - k)))      if A is constant, or ν = s if also k ≥ 1.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Pair, by_precision
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.special import bernoulli_pair
from fpejax.operators.table import Table

_NEXT = np.array([1, -2], np.int32)
_CONSTANT = 0.02  # A counts as constant if it goes as a power of y below this
_WATCHED = 2.0  # e-folds of y, over which the law at an end must stay the same
_MOST_WATCHED = 256  # cells
# Each pair is for float64 and float32.
_WHOLE = 1e-4, 2e-2  # a k this near to a whole number is that number, or a small ν would drown in its error
_SIMPLE = 1e-6  # a k this near to 1 has been rounded to it
_LEAST_CHANGE = 1e-4, 1e-1  # of a power along the way. A smaller one is that of rounding or of a regular term
_ATOM = 1e-30, 1e-12  # a ν so small that the gap holds nearly all the mass that comes near
_MOST_MISPLACED = 1e-3, 1e-2  # of the whole mass, before a result is flagged

_AtEnds: TypeAlias = Float[Array, "*rows 2"]
_Rises: TypeAlias = Float[Array, "*rows cells"]


class Ends(NamedTuple):
    orders: _AtEnds  # k
    powers: _AtEnds  # ν, which is not positive where mass cannot come back from the end
    passing: _AtEnds  # the share of the end cell's flux that would reach an absorbing end
    # Relative, of the mass in the gap: (dν/d ln y)/ν² where neither law holds, as for Q = -y·ln y. Few need them.
    errors: Callable[[], _AtEnds]

    @classmethod
    def of(cls, mesh: Mesh, table: Table, climb: _Rises, log_noise: _Rises) -> "Ends":
        """From the table at the nodes, and the rises of ∫2·push/Q and of ln Q across each cell."""
        push, noise, half_phi = table.push, table.noise, table.phi[..., None] / 2
        singular, change = mesh.gaps > 0, push[..., _NEXT] - push[..., ENDS]
        span = xp.where(singular, xp.log1p(safe_divide(xp.diff(mesh.nodes)[ENDS], mesh.gaps)), 1.0)  # of ln y
        order = constant(INWARD) * log_noise[..., ENDS] / span
        miss = frozen(order - xp.round(order))
        order -= xp.where(xp.abs(miss) < by_precision(*_WHOLE), miss, 0.0)
        # At a simple zero, 2A/Q = ν/y + c. A small ν would drown in c·y too.
        growth = 2 * INWARD * change * mesh.gaps
        regular = safe_divide(growth, xp.where(xp.abs(order - 1) < _SIMPLE, noise[..., ENDS], 0))
        steepness = (constant(INWARD) * climb[..., ENDS] - regular) / span + half_phi * order
        rest = 1 - order

        s = steepness * xp.exp(xp.clip(-rest * span / 2, -1, 1))  # from the middle of the cell to the node
        pushed = (xp.abs(change) < _CONSTANT * span * xp.abs(push[..., ENDS])) & (half_phi == 0)
        powers = xp.where(rest > 0, rest * bernoulli_pair(s / xp.where(rest > 0, rest, 1.0))[0], s)
        powers = xp.where(singular, xp.where(pushed & (powers > 0), powers, steepness + rest), 1.0)

        def errors() -> _AtEnds:
            wander = _change_of_power(*frozen((mesh, log_noise, climb + (half_phi - 1) * log_noise)), pushed)
            return frozen(xp.where(singular & (powers > 0), xp.minimum(safe_divide(wander, powers**2), 1.0), 0.0))

        return cls(
            orders=frozen(order),
            powers=powers,
            passing=xp.where(singular, -xp.expm1(xp.minimum(steepness - 1, 0) * span), 1.0),
            errors=errors,
        )


def _change_of_power(mesh: Mesh, log_noise: _Rises, log_density: _Rises, pushed: Bool[Array, "*rows 2"]) -> _AtEnds:
    """How fast the power of Q changes with ln y where A is constant, and that of p elsewhere."""
    inwards = np.arange(min(mesh.cells, _MOST_WATCHED) + 1)
    nodes, sides = mesh.nodes[np.stack([inwards, mesh.cells - inwards])], np.arange(2)
    logs = xp.log1p(safe_divide(xp.abs(nodes - nodes[:, :1]), mesh.gaps[:, None]))
    steps = xp.clip(xp.sum(logs < _WATCHED, axis=1), 1, inwards.size - 2)

    def power(step: Int[Array, "2"]) -> _AtEnds:
        cell = np.array([0, mesh.cells - 1]) + INWARD * step
        rises = xp.where(pushed, log_noise[..., cell], log_density[..., cell])
        return safe_divide(rises, logs[sides, step + 1] - logs[sides, step])

    change = xp.abs(power(steps) - power(0 * steps))
    return xp.where(change > by_precision(*_LEAST_CHANGE), safe_divide(change, logs[sides, steps]), 0.0)


def holding(powers: _AtEnds) -> _AtEnds:
    """ν for the mass that an end holds. An end that returns nothing gets one so small that it holds an atom."""
    least = by_precision(*_ATOM)
    return xp.where(powers < least, least, powers)


def gap_check(mesh: Mesh, errors: Pair) -> Check:
    """For the mass that may be misplaced at each end. Two grids would misplace it alike."""
    return verify(
        Status.TRUNCATED,
        ~(errors > by_precision(*_MOST_MISPLACED)).any(),
        "Towards the singular end near x = {x} the model follows no power law, so the mass there is uncertain by "
        "about {error}. Give a domain with a wall a little way from that end.",
        x=mesh.nodes[ENDS][xp.argmax(errors)],
        error=errors.max(),
    )
