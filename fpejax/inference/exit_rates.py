"""Exit rates and survival at given knots, from the birth-death chain with steps that are fixed in advance.

Steps that do not adapt make the result smooth in the parameters, and the program small. Late in
a run the survivors decay as exp(-λt), too fast for such steps, so each is taken for p·exp(λt).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen, frozen_unless, row
from fpejax._jax.types import Scalar, tiny
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot, is_constant
from fpejax.numerics.checks import Check, Status, passed, void_unless
from fpejax.numerics.mesh import Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.chain import Chain, discretise
from fpejax.operators.table import table_at
from fpejax.operators.varying import interpolated, sample_times
from fpejax.planning.corridors import between_walls
from fpejax.planning.laying import lay_grid
from fpejax.stepping.books import Books
from fpejax.stepping.grid import error_from
from fpejax.stepping.implicit import Stepper
from fpejax.stepping.problem import Problem
from fpejax.stepping.schemes import FOURTH_ORDER
from fpejax.stepping.start import initial_masses

# Exit rates need far fewer cells than the tails of a density do: this many times fewer than `FiniteVolume.cells`.
_FEWER_BETWEEN_WALLS, _FEWER_IN_THE_OPEN = 32, 8
_LEAST_CELLS = 32  # so that the coarser grid still gives an estimate of the error
_FAINTEST = 0.45  # a power of the smallest float, whose square is still a normal number
_SPENT = 40.0  # λh, from where the survivors simply keep the shape that decays most slowly


class Rates(NamedTuple):
    """Logarithms and their errors: a row for each knot, and columns for the left wall, the right wall and survival."""

    logs: Float[Array, "knots 3"]
    errors: Float[Array, "knots 3"]


def exit_rates(problem: Problem, rules: list[Check], method: FiniteVolume) -> tuple[Rates, list[Check]]:
    """The rates at the output times of a problem, the start left out. No signal may jump between two of them."""
    if all(problem.domain.bounded):
        cells = max(method.cells // _FEWER_BETWEEN_WALLS, _LEAST_CELLS)
        grid, checks = between_walls(problem, cells)
    else:
        grid, _, checks = lay_grid(problem, max(method.cells // _FEWER_IN_THE_OPEN, _LEAST_CELLS))
    checks = frozen([*rules, *checks])
    valid = passed(checks, [Status.INVALID])
    problem, grid = frozen_unless(valid, (problem, grid))
    starts = initial_masses(problem.initial, grid, resolved=False)
    logs = _run(problem.model, grid.fine, grid.boundary, starts[0], problem.ts, parts=2)
    rough = _run(*frozen((problem.model, grid.coarse, grid.boundary, starts[1], problem.ts)), parts=1)
    return Rates(void_unless(valid, logs), error_from(logs - rough)), checks


def _run(model: Model, mesh: Mesh, boundary: Boundary, masses: Masses, ts: Float[Array, " knots"], parts: int) -> Array:
    """The logarithms of `Rates`, with so many steps from each knot to the next."""

    def chain_at(t: Scalar) -> Chain:
        return discretise(mesh, table_at(Snapshot(model, t), mesh.points), boundary)

    starts, waits = ts[:-1], jnp.diff(ts)
    if is_constant(model):
        first, samples = chain_at(ts[0]), None
    else:
        samples = jax.vmap(jax.vmap(chain_at))(sample_times(starts, waits))
        first = row(samples, (0, 0))

    def between_knots(books: Books, span: tuple[Scalar, Scalar, Chain | None]) -> tuple[Books, Array]:
        start, wait, chains = span
        # Times from the knot keep their digits.
        operator, h = first if chains is None else interpolated(chains, 0 * start, wait), wait / parts

        def step(books: Books, t: Scalar) -> tuple[Books, None]:
            decay = frozen(jnp.abs(books.hazard).sum())
            spent = decay * frozen(h) > _SPENT
            stepper = Stepper(FOURTH_ORDER, operator, h, jnp.where(spent, 0.0, -decay))
            after = books.advanced(stepper, t, spent)[0]
            # A hazard that explodes within the step, as where walls meet, takes more than any implicit step can show.
            exposure = h * jnp.abs(after.hazard).sum()
            trapezoid = books.log_survival - (h * decay + exposure) / 2
            return after._replace(
                log_survival=jnp.where(~spent & (exposure > 2 * _SPENT), trapezoid, after.log_survival)
            ), None

        books = lax.scan(step, books, h * np.arange(parts))[0]
        return books, books.log_survival + jnp.append(log_rate(jnp.abs(books.hazard)), 0.0)

    books = Books.opened(first.collect(ts[0], masses))._replace(hazard=jnp.zeros(2))
    return lax.scan(between_knots, books, (starts, waits, samples))[1]


def log_rate(rates: Array) -> Array:
    """The logarithm, with a floor. A derivative squares a rate, which must not underflow."""
    least = tiny() ** _FAINTEST
    return jnp.log(jnp.where(rates < least, least, rates))
