"""Finding the times at which the user's functions switch, so that a run can be cut there as at the jump of a signal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import round_size, stage
from fpejax._jax.tracing import concrete, frozen, is_known, is_traced
from fpejax._jax.types import Scalar, Tree
from fpejax.models.base import is_signal, just_before
from fpejax.numerics.arrays import constant
from fpejax.numerics.checks import Check, require
from fpejax.numerics.crossings import Crossings, crossings_of, motions_of, uneven_shares
from fpejax.signals import Formula, Found

_FIRST_LOOK = 4096  # points at least. A margin may turn once between two
_LOOKS_FOR_EACH = 4  # switch that there is room for
_FEW = 4  # switches, which get no room to spare
_GROWTH = 16  # of the room, each time that it proves too small
_MOST = 2**20  # switches of one function


def with_switches(tree: Tree, ts: Float[Array, " times"], least: Scalar | float = 0.0) -> Tree:
    """The models and domains of a tree, whose `jumps` then include every switch from `ts[0]` to `ts[-1]`.

    The search covers a time of `least` in any case. Where the times and the numbers that set the switches are known,
    even inside `jit`, it makes room for as many as there are. A function that has been searched is left as it is.
    """

    def searched(part: object) -> object:
        if not isinstance(part, Formula) or not part.timing.room or part.found is not None:
            return part
        found = _found(part, (ts[0], ts[-1], least))
        return eqx.tree_at(lambda formula: formula.found, part, found, is_leaf=lambda node: node is None)

    return jax.tree.map(searched, tree, is_leaf=is_signal)


def switch_checks(tree: object) -> list[Check]:
    """The rule that `with_switches` had room for them all."""
    return [
        require(
            part.found.complete,
            f"The function {part} switches more than {part.found.times.size} times in this run. There is room for "
            f"{_MOST} where the times, and the numbers that set the switches, are not traced. Give those as plain "
            "numbers and NumPy arrays, or build the function from Steps or Sampled, called on t itself.",
        )
        for part in jax.tree.leaves(tree, is_leaf=is_signal)
        if isinstance(part, Formula) and part.found is not None
    ]


def _found(formula: Formula, span: tuple[Scalar, Scalar, Scalar | float]) -> Found:
    leaves, structure = jax.tree.flatten(formula.function)
    pairs = zip(leaves, formula.timing.leaves, strict=True)
    function = jax.tree.unflatten(structure, [one if used else np.zeros(one.shape, one.dtype) for one, used in pairs])
    room = formula.timing.room
    if not is_known((function, span)):
        places = _search(*frozen((function, *span)), room=room)
        return Found(jnp.where(places.real, places.after + motions_of(function, places), jnp.inf), places.complete)
    known = jax.tree.map(concrete, (function, *span))
    with jax.core.eval_context():
        while not (places := jax.device_get(_search(*known, room=room))).complete and room < _MOST:
            room = min(_GROWTH * room, _MOST)
    # A few sizes spare compiling. One place stays in any case, since the function is constant only within the run.
    count = int(places.real.sum())
    count = max(count, 1) if count <= _FEW else round_size(count)
    before, after, real = (constant(np.resize(part, count)) for part in (places.before, places.after, places.real))
    places = Crossings(before, after, real & (np.arange(count) < room), places.complete)
    times = constant(np.where(places.real, places.after, np.inf))
    return Found(times + motions_of(function, places) if is_traced(function) else times, places.complete)


@stage
def _search(function: Traced, first: Scalar, last: Scalar, least: Scalar, *, room: int) -> Crossings:
    last = jnp.maximum(last, first + least)
    points = first + (last - first) * uneven_shares(max(_FIRST_LOOK, _LOOKS_FOR_EACH * room))
    return crossings_of(function, jnp.append(just_before(first), points), room)
