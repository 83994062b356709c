"""The integral of a user's f(x, t)·p over x and over t, summed along the steps of a run.

    A = ∫ dt Σᵢ fᵢ(t) mᵢ(t)

In t it is one more equation for the scheme of the masses, and so has the order of that. In x it is the trapezoidal
rule, in which a cell is cut wherever f switches.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.rewriting import pruned
from fpejax._jax.switches import Switch, joined, read
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Pair, Scalar, eps
from fpejax.models.base import Snapshot
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.crossings import Switches, crossings, motion
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.panels import locate
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.signals import Formula
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.timeline import Timeline

MOST_SWITCHES = 32  # of f, at one time and within the grid
_PLACE = "x"
_BESIDE = np.array([-4, 5])  # in brackets of a switch: clear of the value that `sign` takes on the very point
_OUTER_CELLS = 200  # one cell in so many, at each end, tells whether f·p runs on beyond the grid
_NEXT_TO_ENDS = np.array([1, -2], np.int32)


class Sums(NamedTuple):
    """The integral so far, and what its checks need. With a leading axis, those at several times."""

    value: Scalar
    size: Scalar  # the same of |f|
    at_ends: Pair  # the part of that in the outer cells, or at a singular end, the error of taking f as level there
    crowded: Scalar  # the time for which f had more switches than were found

    @classmethod
    def zero(cls) -> "Sums":
        return cls(xp.zeros(()), xp.zeros(()), xp.zeros(2), xp.zeros(()))


class Accumulator(eqx.Module):
    """The `integrand` of a timeline. That keeps its model only if walls move, since x then depends on the time."""

    timeline: Timeline

    def __init__(self, timeline: Timeline) -> None:
        moves = isinstance(timeline.model, Walled) and timeline.model.anchor is not None
        self.timeline = timeline if moves else eqx.tree_at(lambda one: one.model, timeline, None)

    def added(
        self, sums: Sums, stepper: Stepper, mesh: Mesh, boundary: Boundary, piece: Index, t: Scalar, stages: Masses
    ) -> tuple[Sums, Scalar]:
        """The sums after a step whose stages have these masses, and its relative error from the motion of f."""
        assert self.timeline.integrand is not None
        scheme, h = stepper.scheme, stepper.h
        is_level = self.timeline.integrand.stepwise and self.timeline.model is None
        times = t + h * (np.full(1, 0.5) if is_level else scheme.shares)
        values, complete = jax.vmap(lambda t: self._at_nodes(mesh, boundary, piece, t))(times)
        weights = np.array(scheme.rows[-1])
        terms = h * jnp.sum(weights[:, None] * values * stages, axis=0)
        value = sums.value + terms.sum()

        mesh, values, last, h = frozen((mesh, values, stages[-1], h))
        sizes = h * jnp.sum(weights[:, None] * jnp.abs(values) * frozen(stages), axis=0)
        outer = max(mesh.cells // _OUTER_CELLS, 1)
        per_e_fold = jnp.abs(values[-1, ENDS] - values[-1, _NEXT_TO_ENDS]) / (jnp.abs(mesh.growth[ENDS]) + eps())
        in_outer_cells = jnp.stack([sizes[:outer].sum(), sizes[-outer:].sum()])
        at_ends = sums.at_ends + jnp.where(mesh.gaps > 0, h * last[ENDS] * per_e_fold, in_outer_cells)
        sums = Sums(value, sums.size + sizes.sum(), at_ends, sums.crowded + h * ~complete.all())
        if is_level:
            return sums, jnp.zeros(())
        # The step itself answers for the motion of the masses.
        error = h * jnp.sum((weights - np.array(scheme.embedded)) * jnp.sum(values * last, axis=1))
        whole_run = frozen(self.timeline.ts[-1] - self.timeline.ts[0]) * jnp.sum(jnp.abs(values * last), axis=1).max()
        return sums, safe_divide(jnp.abs(error), jnp.abs(sums.size) + whole_run)

    def _at_nodes(self, mesh: Mesh, boundary: Boundary, piece: Index, t: Scalar) -> tuple[Masses, Flag]:
        """The f that each mass stands for, and whether every switch was found."""
        f = Partial(_in_frame, self.timeline.integrand, self.timeline.at(piece, t))
        # An absorbing wall holds no mass, and f need not be finite there.
        nodes = mesh.nodes.at[ENDS].set(jnp.where(boundary.absorbing, mesh.nodes[_NEXT_TO_ENDS], mesh.nodes[ENDS]))
        amounts, complete = amounts_of(f, f(nodes), mesh)
        return boundary.gathered(amounts) / boundary.gathered(mesh.volumes()), complete


def _in_frame(integrand: Formula, now: Snapshot, y: Array) -> Array:
    return integrand(now.model.outside(y, now.t) if isinstance(now.model, Walled) else y, now.t)


def _switches(f: Callable[[Array], Array], y: Scalar) -> list[Switch]:
    return read(f, (y, _PLACE)).switches_in(_PLACE)


def _margins(f: Callable[[Array], Array]) -> Switches:
    return pruned(lambda y: joined(_switches(f, y)))


def amounts_of(f: Callable[[Array], Array], values: Float[Array, " nodes"], mesh: Mesh) -> tuple[Array, Flag]:
    """The weight of each node's p in ∫f·p dx, where p at a switch lies on the line between two nodes."""
    if not jax.eval_shape(lambda y: [one.side for one in _switches(f, y)], mesh.nodes[0]):
        return values * mesh.volumes(), jnp.array(True)
    found = crossings(_margins(frozen(f)), frozen(mesh.nodes), MOST_SWITCHES)
    shifts = jax.vmap(functools.partial(motion, _margins(f)))(found.before, found.after)
    places, cells = found.after + shifts, locate(frozen(mesh.nodes), found.before)
    beside = found.before[:, None] + (found.after - found.before)[:, None] * _BESIDE
    left, right = f(beside + shifts[:, None]).T
    # The value of a node that lies on a switch may be of neither side.
    ends = cells[:, None] + np.arange(2)
    on_switch = found.real[:, None] & (mesh.nodes[ends] == jnp.stack([found.before, found.after], axis=1))
    values = values.at[jnp.where(on_switch, ends, values.size)].set(f(beside), mode="drop")
    s, lengths = mesh.share(cells, places), jnp.where(found.real, mesh.lengths[cells], 0.0)

    # Switches in one cell share it out in their order.
    follows = jnp.append(False, (jnp.diff(cells) == 0) & found.real[1:])
    leads = jnp.roll(follows, -1)
    before, after = jnp.where(follows, jnp.roll(s, 1), 0.0), jnp.where(leads, jnp.roll(s, -1), 1.0)
    own = (s - before) * left + (after - s) * right
    to_first = lengths / 2 * (1 - s) * (own - jnp.where(follows, 0.0, values[cells]))
    to_last = lengths / 2 * s * (own - jnp.where(leads, 0.0, values[cells + 1]))
    changes = jnp.zeros_like(values).at[cells].add(to_first).at[cells + 1].add(to_last)
    return values * mesh.volumes() + changes * mesh.spacing, found.complete
