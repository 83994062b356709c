"""A model through a run, on the two meshes of a grid. Every loop in time is made of its `step`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.loops import short_scan, when
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Index, Scalar
from fpejax.models.mean_field import population_of
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import Mesh
from fpejax.operators.assembly import operator_of
from fpejax.operators.base import Masses, Operator
from fpejax.operators.coupling import Coupled
from fpejax.operators.landing import Landings, landing_of
from fpejax.operators.laws import Law
from fpejax.operators.outline import carried
from fpejax.operators.refractory import on_nodes
from fpejax.operators.table import Table, table_in_loop, tabulate
from fpejax.operators.varying import Varying
from fpejax.stepping.accumulation import Accumulator, Sums
from fpejax.stepping.books import Books, spent_log_mass
from fpejax.stepping.grid import Grid
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.schemes import Scheme
from fpejax.stepping.timeline import Timeline, tabulate_pieces, wall_jumps

_MOST_TABLES = 64  # pieces whose operators are all kept. Of more, each is made again for every step
_MOST_WITH_JUMPS = 4  # the same where each holds a dense matrix
_VARIANCE_SHARE = 0.1  # for which the error in the variance counts. It may rest on a far tail


class State(NamedTuple):
    """The books on each mesh, and the piece of the timeline that they have reached."""

    fine: Books
    coarse: Books
    piece: Index


class Dynamics(NamedTuple):
    """A model that is constant between jumps is met only as `operators`, so that one program serves all such."""

    timeline: Timeline
    grid: Grid
    operators: list[Operator] | None  # for each mesh, with a row for each piece
    jumps: Float[Array, "pieces 2"] | None  # of the walls, as each piece begins
    accumulator: Accumulator | None = None
    landings: tuple[Landings, ...] = (), ()  # for each mesh, of jumps that land alike at all times

    def step(self, scheme: Scheme, state: State, piece: Index, t: Scalar, h: Scalar) -> tuple[State, Scalar]:
        """Two steps of h/2 on the fine mesh and one of h on the coarse; and the larger local error of the two."""
        entered = jnp.where(h > 0, piece, state.piece)
        jumped = entered > state.piece
        fine, error = self._run(0, scheme, state.fine, jumped, piece, t, h)
        coarse, _ = frozen(self)._run(1, scheme, state.coarse, jumped, piece, *frozen((t, h)))
        return State(fine, frozen(coarse), entered), error

    def _run(
        self, level: int, scheme: Scheme, books: Books, jumped: Flag, piece: Index, t: Scalar, h: Scalar
    ) -> tuple[Books, Scalar]:
        mesh, operator, steps = self.grid.meshes[level], self._operator(level, piece), 2 - level
        if (jumps := self.jumps) is not None:

            def swept(old: Books) -> Books:
                alive = carried(mesh, on_nodes(old.masses, mesh), jumps[piece])
                return old.after(operator.collect(t, old.masses.at[: alive.size].set(alive)))

            books = when(jumped, swept, books)
        stepper = Stepper(scheme, operator, h / steps)

        def one(books: Books, start: Scalar) -> tuple[Books, Scalar]:
            step, spent = stepper(start, books.masses), books.log_survival < spent_log_mass()
            after, error = books.taking(step, stepper, spent)
            size = _size(*frozen((error, after.masses, mesh)))
            if self.accumulator is None or books.sums is None:
                return after, size
            stages = jnp.where(spent, 0.0, jnp.exp(books.log_survival) * on_nodes(step.stages, mesh))
            sums, in_sum = self.accumulator.added(books.sums, stepper, mesh, self.grid.boundary, piece, start, stages)
            return after._replace(sums=sums), size + in_sum

        if steps == 1:
            return one(books, t)
        books, errors = short_scan(one, books, t + stepper.h * np.arange(steps), scheme.unroll)
        return books, errors.max()

    def _operator(self, level: int, piece: Index) -> Operator:
        if self.operators is not None:
            return row(self.operators[level], piece)
        mesh, boundary = self.grid.meshes[level], self.grid.boundary
        if population_of(self.timeline.model) is not None:
            return Coupled(functools.partial(self.timeline.at, piece), mesh, boundary, self.landings[level])

        @functools.partial(jax.checkpoint, prevent_cse=False)  # storing its many intermediates would be slower
        def at(t: Scalar) -> Operator:
            table = table_in_loop(self.timeline.at(piece, t), mesh)
            return operator_of(mesh, table, boundary, self.landings[level])

        return at(frozen(self.timeline.ts[0])) if self.timeline.stepwise else Varying(at)


def begin(
    timeline: Timeline, grid: Grid, masses: list[Masses], tables: list[Table] | None = None
) -> tuple[Dynamics, State]:
    """The dynamics, and their state at the start. `tables` may stand for a model that is constant."""
    leaps = "Jumps" in timeline.model._terms if tables is None else bool(tables[0].leaving)
    tabulated = timeline.stepwise and timeline.piece_count <= (_MOST_WITH_JUMPS if leaps else _MOST_TABLES)
    if tables is None and tabulated and timeline.piece_count > 1:
        tables = tabulate_pieces(timeline, grid.fine.points, grid.coarse.points)
    elif tables is None:
        tables = [tabulate(timeline.model, _first_time(timeline.ts), mesh.points) for mesh in grid.meshes]
    opened = _opened if leaps else _opened_lightly
    operators, state = opened(timeline.bare(), tables, grid, masses, tabulated=tabulated)
    accumulator = None
    if timeline.integrand is not None:
        accumulator, state = Accumulator(timeline), _with_sums(state)
    if tabulated:
        return Dynamics(timeline.bare(), grid, operators, wall_jumps(timeline), accumulator), state
    dynamics = Dynamics(timeline, grid, None, wall_jumps(timeline), accumulator)
    moves = isinstance(timeline.model, Walled) and timeline.model.anchor is not None
    return dynamics._replace(landings=_landings(tables[0].laws, grid)) if leaps and not moves else dynamics, state


@stage
def _landings(laws: tuple[Law, ...], grid: Grid) -> tuple[Landings, ...]:
    return tuple(tuple(landing_of(row(law, 0), mesh, grid.boundary) for law in laws) for mesh in grid.meshes)


@light_stage
def _with_sums(state: State) -> State:
    return State(state.fine._replace(sums=Sums.zero()), state.coarse._replace(sums=Sums.zero()), state.piece)


@light_stage
def _first_time(ts: Float[Array, " times"]) -> Float[Array, "1"]:
    return ts[:1]


def _open(
    timeline: Timeline, tables: list[Table], grid: Grid, masses: list[Masses], *, tabulated: bool
) -> tuple[list[Operator], State]:
    start = timeline.ts[0]
    piece = xp.sum(timeline.bounds[1:] <= start) if tabulated else 0

    def opened(mesh: Mesh, table: Table, masses: Masses) -> tuple[Operator, Books]:
        operators = operator_of(mesh, table, grid.boundary)
        return operators, Books.opened(row(operators, piece).collect(start, masses))

    operators, books = opened(grid.fine, tables[0], masses[0])
    coarse_operators, coarse_books = opened(*frozen((grid.coarse, tables[1], masses[1])))
    return [operators, coarse_operators], State(books, coarse_books, xp.zeros((), timeline.pieces.dtype))


_opened, _opened_lightly = stage(_open), light_stage(_open)


def _size(error: Masses, masses: Masses, mesh: Mesh) -> Scalar:
    """The error in the masses, in what the walls took, and in the variance."""
    in_masses = jnp.sum(jnp.abs(error)) + jnp.abs(jnp.sum(error))
    x, error, masses = mesh.nodes[: error.size], on_nodes(error, mesh), on_nodes(masses, mesh)
    square = ((x - jnp.sum(masses * x)) / (x[-1] - x[0])) ** 2
    in_variance = safe_divide(jnp.sum(jnp.abs(error) * square), jnp.sum(jnp.abs(masses) * square))
    return in_masses + _VARIANCE_SHARE * in_variance
