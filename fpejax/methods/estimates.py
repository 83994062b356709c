"""How far a run of the chain can be trusted, from its companion on every second node and from its ends."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Flags, Scalar, by_precision
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.cells import volumes
from fpejax.operators.ends import gap_check, holding
from fpejax.planning.plans import Coverage
from fpejax.stepping.books import Books, deepest_log_mass
from fpejax.stepping.grid import Grid, error_from

DOUBTFUL = 2e-3  # an estimated error above this is flagged: in L1, in the moments, or in what was absorbed
DOUBTFUL_TAIL = 1.5e-2  # the same for the relative error of a small mass or exit rate
_BETWEEN_NODES = 3 / 8  # a cubic errs 16 times less on the finer mesh, or 8 on a narrow peak, and the nodes 3
_RARE = 1e-10, 1e-5  # in float64 and float32. An exit rate counts once it would have taken this share of the survivors
_FAINT = 1e-10  # a share of the variance at the end of a grid that is no sign of a heavy tail
_OUTER_CELLS = 200  # one cell in so many, at each end, holds that share
_AT_AN_EDGE = 1e-6  # of the mass, on an outer node that is no wall. More would have gone further
_AT_A_TRAP = 3e-3  # the same at a singular end against which the drift presses it
_PRESSED = 1e-4, 1e-2  # a ν below minus this is not zero, in float64 and float32


class Advice(NamedTuple):
    """What a method is called in its messages, and the cure that it gives for each doubt."""

    name: str
    unresolved: str
    at_edge: str
    cut_tail: str


class Spread(NamedTuple):
    """The moments of the masses at each time, in units of the mesh's extent and from its middle node."""

    mean: Float[Array, " times"]
    variance: Float[Array, " times"]
    outermost: Float[Array, "times 2"]  # the shares of the variance at the two ends

    @classmethod
    def of(cls, nodes: Float[Array, " nodes"], masses: Float[Array, "times nodes"], origin: Scalar) -> "Spread":
        x = (nodes - origin) / (nodes[-1] - nodes[0])
        mean = xp.sum(masses * x, axis=1)
        terms, edge = masses * (x - mean[:, None]) ** 2, max(nodes.size // _OUTER_CELLS, 1)
        variance = terms.sum(axis=1)
        outermost = xp.stack([terms[:, :edge].sum(axis=1), terms[:, -edge:].sum(axis=1)], axis=1)
        return cls(mean, variance, safe_divide(outermost, variance[:, None]))

    def heavy_from_the_start(self) -> Flags:
        """A tail that is heavy from the start is a power law, which the density continues beyond its grid."""
        return self.outermost[0] > _FAINT


class Nodal(NamedTuple):
    """The survivors at the nodes of one mesh."""

    values: Float[Array, "times nodes"]  # of their density
    moments: Spread

    @classmethod
    def of(cls, mesh: Mesh, grid: Grid, books: Books) -> "Nodal":
        widths, boundary = volumes(mesh, books.powers), grid.boundary
        values = boundary.at_nodes(books.masses / boundary.gathered(widths))
        return cls(values, Spread.of(mesh.nodes, values * widths, middle_node(grid)))


def middle_node(grid: Grid) -> Scalar:
    return frozen(grid.coarse.nodes[grid.coarse.cells // 2])


def judge(
    grid: Grid,
    fine: Books,
    coarse: Books,
    coverage: Coverage,
    ts: Float[Array, " times"],
    from_point: Flag,
    advice: Advice,
) -> tuple[list[Check], Bool[Array, "times 2"]]:
    """The checks of a run, and for each time and end, whether its tail may be continued as a power law."""
    spread = (ts > ts[0]) | ~from_point
    counts = spread & (fine.log_survival > deepest_log_mass())
    (values, moments), (other, rough) = Nodal.of(grid.fine, grid, fine), Nodal.of(grid.coarse, grid, coarse)
    lumps = values[:, ENDS] / holding(fine.powers) - other[:, ENDS] / holding(coarse.powers)
    in_density = xp.sum(xp.abs(values[:, ::2] - other) * grid.coarse.volumes(), axis=1)
    in_density += _BETWEEN_NODES * _missed_between_nodes(grid.fine, values)
    in_density += xp.sum(xp.abs(lumps) * grid.fine.gaps, axis=1)

    heavy = coverage.continued & moments.heavy_from_the_start() & ~from_point
    in_mean = xp.abs(moments.mean - rough.mean) / xp.sqrt(moments.variance)
    in_moments = xp.maximum(in_mean, xp.abs(rough.variance / moments.variance - 1))
    has_moments = counts & ~heavy.any() & (moments.variance > 0)

    differences = {
        "density": ("L1 error", xp.where(counts, in_density, 0.0), DOUBTFUL),
        "moments": ("relative error", xp.where(has_moments, in_moments, 0.0), DOUBTFUL),
        "absorbed mass": ("error", xp.where(spread, absorbed_difference(fine, coarse), 0.0), DOUBTFUL),
        "exit rate": (
            "relative error",
            xp.where(counts, exit_difference(fine, coarse, ts - ts[0]), 0.0),
            DOUBTFUL_TAIL,
        ),
    }
    checks, earlier = [], xp.array(True)
    for name, (kind, difference, limit) in differences.items():
        error, when = error_from(difference.max()), ts[xp.argmax(difference)]
        message = (
            f"{advice.name} has not resolved the {name}: with {grid.fine.cells} cells the {kind} is about {{error}} "
            f"at t = {{t}}. {advice.unresolved}"
        )
        holds = (error <= limit) | ~earlier  # the later errors follow from the first
        checks.append(verify(Status.UNRESOLVED, holds, message, error=error, t=when, limit=xp.array(limit)))
        earlier &= error <= limit
    cut = counts & (xp.isinf(coverage.ends) & ~heavy & (moments.outermost > DOUBTFUL / 2)).any(axis=1)
    checks += _at_ends(grid.fine, coverage, fine, counts, cut, ts, advice)
    return checks, coverage.continued & (heavy | (moments.outermost < _FAINT))


def _missed_between_nodes(mesh: Mesh, values: Float[Array, "times nodes"]) -> Float[Array, " times"]:
    """The L1 error of cubics through every second node. At rest the nodes are exact, however narrow a peak is."""
    in_own_coordinate = values * mesh.spacing
    even, odd = in_own_coordinate[:, ::2], in_own_coordinate[:, 3:-3:2]
    cubic = (9 * (even[:, 1:-2] + even[:, 2:-1]) - even[:, :-3] - even[:, 3:]) / 16
    return xp.sum(xp.abs(odd - cubic) * 2 * mesh.lengths[2:-2:2], axis=1)


def absorbed_difference(fine: Books, coarse: Books) -> Float[Array, "*times"]:
    """As a share of the mass, or after a reset, of all that has been absorbed. What was killed counts likewise."""
    at_walls = xp.abs(fine.absorbed - coarse.absorbed).max(axis=-1) / xp.maximum(fine.absorbed.sum(axis=-1), 1.0)
    if fine.killed is None or coarse.killed is None:
        return at_walls
    return xp.maximum(at_walls, xp.abs(fine.killed - coarse.killed) / xp.maximum(xp.exp(fine.log_survival), 1.0))


def exit_difference(fine: Books, coarse: Books, age: Float[Array, "*times"]) -> Float[Array, "*times"]:
    """That of ln(mass) and of ln(exit rate)."""
    matters = fine.hazard * age[..., None] > by_precision(*_RARE)
    in_mass = fine.log_survival - coarse.log_survival
    in_rates = xp.abs(safe_log(safe_divide(fine.hazard, coarse.hazard)) + in_mass[..., None])
    return xp.maximum(xp.where(matters, in_rates, 0.0).max(axis=-1), xp.abs(in_mass))


def _at_ends(
    mesh: Mesh, coverage: Coverage, books: Books, counts: Array, cut: Array, ts: Array, advice: Advice
) -> list[Check]:
    # An end that returns nothing may hold an atom, but not one that the drift presses against it.
    pressed = xp.where(books.powers < -by_precision(*_PRESSED), _AT_A_TRAP, np.inf)
    shares = xp.where(counts[:, None], books.masses[:, ENDS], 0.0)
    # A grid that stops short of an absorbing wall absorbs in its place, which must never amount to an exit.
    taken = books.absorbed + xp.where(counts[:, None], books.hazard, 0.0) * (ts - ts[0])[:, None]
    contained = coverage.edge_check(xp.where(coverage.absorbing, taken, shares), _AT_AN_EDGE, pressed, advice.at_edge)
    message = (
        "At t = {t} the variance rests on a tail that runs on beyond the grid. This does not affect the pdf. "
        + advice.cut_tail
    )
    misplaced = xp.where(coverage.reached & contained.holds, shares.max(axis=0) * coverage.lump_errors, 0.0)
    return [
        contained,
        verify(Status.TRUNCATED, ~cut.any() | ~contained.holds, message, t=ts[xp.argmax(cut)]),
        gap_check(mesh, misplaced),
    ]
