"""How far a run of the chain can be trusted, from its companion on every second node and from its ends."""

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import by_precision
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Boundary
from fpejax.operators.cells import volumes
from fpejax.operators.ends import gap_check, holding
from fpejax.planning.laying import Coverage
from fpejax.stepping.books import Books, deepest_log_mass
from fpejax.stepping.grid import Grid, error_from

_DOUBTFUL = 2e-3  # an estimated error above this is flagged: in L1, in the moments, or in what was absorbed
_DOUBTFUL_TAIL = 1.5e-2  # the same for the relative error of a small mass or exit rate
_FAINT = 1e-10  # a share of the variance at the end of a grid that is no sign of a heavy tail


def nodal_values(mesh: Mesh, boundary: Boundary, books: Books) -> Float[Array, "times nodes"]:
    """The density of the survivors at the nodes."""
    return boundary.at_nodes(books.masses / boundary.gathered(volumes(mesh, books.powers)))


def judge(
    grid: Grid, fine: Books, coarse: Books, coverage: Coverage | None, ts: Array, from_point: Array, cure: str
) -> tuple[list[Check], Array]:
    """The checks of a run, and for each time and end, whether its tail may be continued as a power law."""
    spread = (ts > ts[0]) | ~from_point
    counts = spread & (fine.log_survival > deepest_log_mass())
    values, other = nodal_values(grid.fine, grid.boundary, fine), nodal_values(grid.coarse, grid.boundary, coarse)
    lumps = values[:, ENDS] / holding(fine.powers) - other[:, ENDS] / holding(coarse.powers)
    density = xp.sum(xp.abs(values[:, ::2] - other) * grid.coarse.volumes(), axis=1) + xp.abs(lumps) @ grid.fine.gaps

    origin = grid.coarse.nodes[grid.coarse.cells // 2]
    mean, variance, outermost = _moments(grid.fine, values * volumes(grid.fine, fine.powers), origin)
    rough_mean, rough_variance, _ = _moments(grid.coarse, other * volumes(grid.coarse, coarse.powers), origin)
    open_ends = xp.zeros(2, bool) if coverage is None else coverage.survey.open_ends
    outermost = xp.where(open_ends, outermost, 0.0)
    # A tail that is heavy from the start is a power law, which the density continues beyond its grid.
    heavy = (outermost[0] > _FAINT) & ~from_point
    moments = xp.maximum(xp.abs(mean - rough_mean) / xp.sqrt(variance), xp.abs(rough_variance / variance - 1))

    absorbed = xp.abs(fine.absorbed - coarse.absorbed).max(axis=1) / xp.maximum(fine.absorbed.sum(axis=1), 1.0)
    differences = {
        "density": ("L1 error", xp.where(counts, density, 0.0), _DOUBTFUL),
        "moments": ("relative error", xp.where(counts & ~heavy.any() & (variance > 0), moments, 0.0), _DOUBTFUL),
        "absorbed mass": ("error", xp.where(spread, absorbed, 0.0), _DOUBTFUL),
        "exit rate": ("relative error", xp.where(counts, _exit_difference(fine, coarse, ts), 0.0), _DOUBTFUL_TAIL),
    }
    checks, earlier = [], xp.array(True)
    for name, (kind, difference, limit) in differences.items():
        worst, error = xp.argmax(difference), error_from(difference.max())
        message = (
            f"FiniteVolume has not resolved the {name}: with {grid.fine.cells} cells the {kind} is about {{error}}"
        )
        checks.append(
            verify(
                Status.UNRESOLVED,
                (error <= limit) | ~earlier,
                f"{message} at t = {{t}}. {cure}.",
                error=error,
                t=ts[worst],
            )
        )
        earlier &= error <= limit
    if coverage is not None:
        cut = counts & (~heavy & (outermost > _DOUBTFUL / 2)).any(axis=1)
        checks += _at_ends(coverage, fine, counts, cut, ts)
    return checks, open_ends & (heavy | (outermost < _FAINT))


def _moments(mesh: Mesh, masses: Masses, origin: Array) -> tuple[Array, Array, Array]:
    """The mean and the variance, in units of the mesh's extent, and the shares of the variance at its two ends."""
    nodes = mesh.nodes
    x = (nodes - origin) / (nodes[-1] - nodes[0])
    mean = xp.sum(masses * x, axis=1)
    terms, edge = masses * (x - mean[:, None]) ** 2, max(mesh.cells // 200, 1)
    outermost = xp.stack([terms[:, :edge].sum(axis=1), terms[:, -edge:].sum(axis=1)], axis=1)
    return mean, terms.sum(axis=1), safe_divide(outermost, terms.sum(axis=1, keepdims=True))


def _exit_difference(fine: Books, coarse: Books, ts: Array) -> Array:
    """That of ln(mass) and of ln(exit rate). A rate counts once it would have taken some share of the survivors."""
    matters = fine.hazard * (ts - ts[0])[:, None] > by_precision(1e-10, 1e-5)
    in_mass = fine.log_survival - coarse.log_survival
    in_rates = xp.where(matters, xp.abs(safe_log(safe_divide(fine.hazard, coarse.hazard)) + in_mass[:, None]), 0.0)
    return xp.maximum(in_rates.max(axis=1), xp.abs(in_mass))


def _at_ends(coverage: Coverage, books: Books, counts: Array, cut: Array, ts: Array) -> list[Check]:
    # An end that returns nothing may hold an atom, but not one that the drift presses against it.
    pressed = xp.where(books.powers < -by_precision(1e-4, 1e-2), 3e-3, np.inf)
    shares = xp.where(counts[:, None], books.masses[:, ENDS], 0.0)
    contained = coverage.survey.edge_check(coverage.reached, shares, 1e-6, pressed)
    message = (
        "At t = {t} the variance rests on a tail that runs on beyond the grid. This does not affect the pdf. "
        "For the moments give a domain with walls, or shorten the run."
    )
    misplaced = xp.where(coverage.reached & contained.holds, shares.max(axis=0) * coverage.survey.lump_errors, 0.0)
    return [
        contained,
        verify(Status.TRUNCATED, ~cut.any() | ~contained.holds, message, t=ts[xp.argmax(cut)]),
        gap_check(coverage.survey.mesh, misplaced),
    ]
