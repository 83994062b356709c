"""The places in x at which a model switches, such as a step of its drift or of its noise.

A mesh knows a model only at its points, so it does not feel a step that moves between two of them. For a derivative
the nodes must move with the step. Where they cannot, that derivative is refused.
"""

import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.refusal import without_derivative
from fpejax._jax.rewriting import pruned
from fpejax._jax.staging import by_structure, stage
from fpejax._jax.switches import Switch, joined, read
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Flag, Index, Pair, Scalar, eps
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.models.mean_field import field_of, population_of, with_field
from fpejax.numerics.arrays import constant, safe_divide
from fpejax.numerics.crossings import Crossings, Switches, crossings, motion, uneven_shares
from fpejax.numerics.mesh import INWARD, Mesh
from fpejax.operators.table import table_at
from fpejax.planning.support import probes
from fpejax.stepping.bias import Steps

_PLACE, _TIME = "x", "t"
_ROOM = 64  # for the interfaces within a mesh
_LOOKS = 1024  # points of a range, between two of which a margin may turn once
_NEAREST = 4  # interfaces on each side of a start, among which a step is looked for
_TIMES = 8  # at which that is done
_AROUND = np.array([-13, -4, 5, 14])  # in brackets: clear of the value that `sign` takes on the very point
_ABRUPT = 1e3  # a step changes the model so many times more than the same way beside it does, and than rounding

_UNFOLLOWED = (
    "The place of a step in x, in the drift, the diffusion or a rate, has no derivative here. FiniteVolume, "
    "stationary, first_passage and fluctuations follow a step that does not move in time, between walls that stand "
    "still. Elsewhere, write the step as a steep tanh."
)


class Kind(enum.Flag):
    """Whether the place of an interface depends on the time, or on the field of a population."""

    STILL = enum.auto()
    MOVING = enum.auto()
    ANY = STILL | MOVING


def _values(now: Snapshot, x: Float[Array, " points"]) -> tuple[Array, ...]:
    """The push, the noise and any rates."""
    table = table_at(now, x)
    return table.push, table.noise, *table.rates


def _switches(model: Model, t: Scalar, kind: Kind, x: Scalar) -> list[Switch]:
    def values(x: Scalar, t: Scalar, *field: Array) -> tuple[Array, ...]:
        return _values(Snapshot(with_field(model, *field) if field else model, t), x[None])

    field = [] if population_of(model) is None else [(field_of(model), _TIME)]
    in_x = read(values, (x, _PLACE), (t, _TIME), *field).switches_in(_PLACE)
    return [one for one in in_x if (Kind.MOVING if _TIME in one.reads else Kind.STILL) in kind]


def _joined(model: Model, t: Scalar, kind: Kind) -> Switches:
    return pruned(lambda x: joined(_switches(model, t, kind, x)))


def has_interfaces(model: Model, kind: Kind) -> bool:
    """Whether any switch of the model reads x. No value is needed to tell."""
    return _has_any(model, 0.0, kind=kind)


@by_structure
def _has_any(model: Model, zero: Scalar, *, kind: Kind) -> bool:
    def sides(model: Model, zero: Scalar) -> list[Array]:
        return [one.side for one in _switches(model, zero, kind, zero)]

    return bool(jax.eval_shape(sides, model, zero))


@stage
def interfaces(model: Model, t: Scalar, points: Float[Array, " points"], *, room: int = _ROOM) -> Crossings:
    """Those between some sorted points that stand still. The model must have some switch of that kind."""
    return crossings(_joined(*frozen((model, t)), Kind.STILL), frozen(points), room)


def following(mesh: Mesh, model: Model, t: Scalar, kind: Kind = Kind.ANY, pinned: Index | None = None) -> Mesh:
    """The same mesh, whose nodes in a derivative move with the interfaces at t. Its ends and a `pinned` node do not."""
    if not is_traced((mesh, model, t)) or not has_interfaces(model, kind):
        return mesh
    return _following(mesh, model, t, 0 if pinned is None else pinned, kind=kind)


@stage
def _following(mesh: Mesh, model: Model, t: Scalar, pinned: Index, *, kind: Kind) -> Mesh:
    x, index = frozen(mesh.nodes), jnp.arange(mesh.cells + 1)
    sides = jax.vmap(_joined(*frozen((model, t)), kind))(x)[1]
    crossed = (sides[1:] != sides[:-1]).any(axis=1)
    cells = jnp.where(crossed, index[:-1], mesh.cells // 2)  # elsewhere the model may have no derivative
    shifts = jax.vmap(functools.partial(motion, _joined(model, t, kind)))(x[cells], mesh.nodes[cells + 1])

    # Both nodes of a crossed cell move with it, and the others in proportion between those.
    on_left, on_right = jnp.append(False, crossed), jnp.append(crossed, False)
    shifts = jnp.where(on_left, jnp.append(0.0, shifts), jnp.where(on_right, jnp.append(shifts, 0.0), 0.0))
    still = (index == 0) | (index == mesh.cells) | (index == pinned)
    shifts, held = jnp.where(still, 0.0, shifts), still | on_left | on_right
    left, right = lax.cummax(jnp.where(held, index, 0)), lax.cummin(jnp.where(held, index, mesh.cells), reverse=True)
    shares = (safe_divide(gap, x[right] - x[left], 0.5) for gap in (x[right] - x, x - x[left]))
    return Mesh(mesh.nodes + next(shares) * shifts[left] + next(shares) * shifts[right], mesh.spacing, mesh.gaps)


def unfollowed(
    model: Model, times: Float[Array, " times"], center: Scalar, domain: Domain, kind: Kind = Kind.ANY
) -> Scalar | float:
    """Zero, to be added to a result: it refuses any derivative that moves a step of this kind.

    Steps are looked for at some of the `times`, outwards from `center`. A kink does no harm.
    """
    if not is_traced((model, times)) or not has_interfaces(model, kind):
        return 0.0
    walls = frozen((domain.lo, domain.hi))
    margins, are_steps = _steps(model, times, probes(frozen(center), *walls), kind=kind)
    return sum(without_derivative(*pair, _UNFOLLOWED) for pair in zip(margins, are_steps, strict=True))


def has_step(model: Model, times: Float[Array, " times"], center: Scalar, domain: Domain) -> Flag:
    """Whether the drift or the diffusion jumps at some x. It is looked for as in `unfollowed`."""
    if not has_interfaces(model, Kind.ANY):
        return constant(np.False_)
    points = probes(*frozen((center, domain.lo, domain.hi)))
    return jnp.stack([one.any() for one in _steps(*frozen((model, times)), points, kind=Kind.ANY)[1]]).any()


@stage
def _steps(
    model: Model, times: Float[Array, " times"], points: Float[Array, " probes"], *, kind: Kind
) -> tuple[list[Array], list[Bool[Array, "..."]]]:
    """For each switch, its margins at some interfaces, and whether it makes a step there."""
    if population_of(model) is not None:  # whose field, in a run, depends on all of it
        change = sum(jnp.sum(leaf - frozen(leaf)) for leaf in jax.tree.leaves(model) if leaf.dtype.kind == "f")
        model = with_field(model, field_of(model) + change)

    def outwards(t: Scalar, sign: Scalar, row: Float[Array, " side"]) -> tuple[list[Array], list[Array]]:
        switches = _joined(*frozen((model, t)), kind)
        found = crossings(lambda u: switches(sign * u), sign * row, _NEAREST)
        return jax.vmap(functools.partial(at, t))(sign * jnp.stack(found[:2], axis=1), found.real)

    def at(t: Scalar, bracket: Pair, real: Array) -> tuple[list[Array], list[Array]]:
        is_step = real & _sides(*frozen((model, t)), *bracket)[0]
        sides = (pruned(lambda x: [one[:2] for one in _switches(model, t, kind, x)])(end) for end in bracket)
        pairs = list(zip(*sides, strict=True))
        return [first[0] for first, _ in pairs], [is_step & (first[1] != last[1]) for first, last in pairs]

    left, right = points.reshape(2, -1)
    both = jax.vmap(outwards, (None, 0, 0))
    rows = jnp.stack([left[::-1], right])
    return jax.vmap(both, (0, None, None))(_some(times), -jnp.asarray(INWARD, points.dtype), rows)


@stage
def steps_between(model: Model, times: Float[Array, " times"], ends: Pair) -> Steps:
    """Those at some of the times. The model must have some switch in x."""
    points = ends[0] + (ends[1] - ends[0]) * uneven_shares(_LOOKS)

    def at(t: Scalar) -> Steps:
        found = crossings(_joined(model, t, Kind.ANY), points, _ROOM)
        is_step, push, noise = jax.vmap(functools.partial(_sides, model, t))(found.before, found.after)
        return Steps(jnp.where(found.real & is_step, found.after, jnp.nan), push, noise)

    return jax.vmap(at)(_some(times))


def _some(times: Float[Array, " times"]) -> Float[Array, " some"]:
    return times[np.unique(np.linspace(0, times.size - 1, _TIMES).astype(int))]


def _sides(model: Model, t: Scalar, before: Scalar, after: Scalar) -> tuple[Flag, Pair, Pair]:
    """Whether a crossing is a step, and the push and the noise on its two sides."""
    values = jnp.stack(_values(Snapshot(model, t), before + (after - before) * _AROUND))
    first, across, last = jnp.abs(jnp.diff(values)).T
    return (across > _ABRUPT * (first + last + eps() * jnp.abs(values[:, 1]))).any(), values[0, 1:3], values[1, 1:3]


@stage
def aligned(meshes: list[Mesh], model: Model, t: Scalar, planned: Float[Array, " interfaces"]) -> list[Mesh]:
    """Meshes with the same ends, stretched so that what lay at the `planned` places lies at the model's interfaces."""
    nodes = meshes[0].nodes
    found = interfaces(model, t, nodes, room=planned.size)
    places = found.after + jax.vmap(functools.partial(motion, _joined(model, t, Kind.STILL)))(*found[:2])
    # With more or fewer than were planned, it cannot be told which is which.
    shifts = jnp.where(found.real.all() & found.complete, places - planned, 0.0)
    anchors = jnp.concatenate([nodes[:1], planned, nodes[-1:]])
    return [
        Mesh(mesh.nodes + jnp.interp(mesh.nodes, anchors, jnp.pad(shifts, 1)), mesh.spacing, mesh.gaps)
        for mesh in meshes
    ]
