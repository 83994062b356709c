"""When and where the process first meets an absorbing wall."""

import math

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import by_precision, eps
from fpejax.models.base import Model, is_constant
from fpejax.models.domains import Interval
from fpejax.numerics.arrays import non_negative
from fpejax.numerics.checks import Check, Checked, Report, Status, guarded, require, stop_at_errors, verify
from fpejax.numerics.inputs import real
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.records import Record
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import Cells
from fpejax.operators.chain import discretise
from fpejax.operators.ends import gap_check
from fpejax.operators.resting import Stay, escapes
from fpejax.operators.table import Table, tabulate
from fpejax.planning.steady import steady_mesh, steady_pair
from fpejax.planning.support import find_support, walls_met
from fpejax.problems.posing import read_fixed_domain, read_lone_model, rules_at
from fpejax.stepping.grid import error_from, extrapolated

# The share of a time that gathers in the outer half of the way to 1e30. It is 6e-3 if the time diverges as a logarithm.
_ENDLESS, _CUT_SHORT = 4e-3, 5e-5


class FirstPassage(Record, Checked):
    """The mean and variance of the exit time, and the probability of leaving by each wall."""

    mean_time: Array
    variance: Array
    p_left: Array
    p_right: Array
    _report: Report = eqx.field(repr=False)


def first_passage(model: Model, x0: ArrayLike, domain: Interval) -> FirstPassage:
    """The exit from `domain`, which has one or two absorbing walls, of a process that starts at x0.

    The time spent near each x solves -(Am)′ + ½(Qm)″ = -δ(x - x0). Its integral is the mean time,
    and its current through a wall is the chance of leaving there. If the process may never
    leave, or takes infinitely long on average, `mean_time` and `variance` are infinite, as they are if
    too large for floating point. A `reset` of the domain plays no part.
    """
    model = read_lone_model(model, "first_passage")
    if domain is None or not any((read_fixed_domain(model, domain, "first_passage") or model._support()).absorbing):
        raise ValueError(
            f'first_passage needs an absorbing wall, as in Interval(-1, 1, right="absorbing"); got {domain}.'
        )
    if not is_constant(model):
        raise ValueError(
            "first_passage needs a model that does not change in time. "
            "Use solve with FiniteVolume() and initial=Point(x0), and read `absorbed`."
        )
    (mean_time, variance, p_left, p_right), report = _first_passage((model, real(x0, "x0", 0), domain))
    return FirstPassage(mean_time, variance, p_left, p_right, report)


@guarded
def _first_passage(inputs: tuple[Model, Array, Interval]) -> tuple[tuple[Array, ...], list[Check]]:
    model, x0, domain = inputs
    start, center, times = _inside(x0, domain.lo, domain.hi)
    rules = [
        *rules_at(model, domain, np.zeros((), x0.dtype)),
        *_start_rules(*frozen((x0, tabulate(frozen(model), times, center), domain.lo, domain.hi))),
    ]
    stop_at_errors(rules)
    support = find_support(model, times, domain, (start, start, start))
    absorbing = walls_met(domain, support)
    mesh, _, smooth = steady_mesh(model, times, support, start, absorbing)
    fine, coarse, source = steady_pair(mesh, support, start)
    tables = tabulate(model, times, fine.points), tabulate(model, times, coarse.points)
    values, checks = _outcome((fine, coarse), tables, source, support, absorbing, x0)
    return values, [*rules, smooth, *checks]


@light_stage
def _inside(x0: Array, lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    """The start, moved a negligible way inside if it is on a wall; that as an array; and a time."""
    size = frozen(xp.where(xp.isfinite(hi - lo), hi - lo, xp.where(x0 == 0, 1.0, xp.abs(x0))))
    start = x0 + by_precision(1e-9, 1e-3) * size * xp.sum((x0 == xp.stack([lo, hi])) * INWARD)
    return start, frozen(start)[None], xp.zeros(1)


@light_stage
def _start_rules(x0: Array, table: Table, lo: Array, hi: Array) -> list[Check]:
    usable = (non_negative(table.noise) & xp.isfinite(table.push)).all()
    return [
        require((lo <= x0) & (x0 <= hi), "x0 must lie between {lo} and {hi}; got {x0}.", lo=lo, hi=hi, x0=x0),
        require(usable, "The drift or the diffusion is NaN or negative at x0 = {x0}.", x0=x0),
    ]


@light_stage
def _outcome(
    meshes: tuple[Mesh, Mesh], tables: tuple[Table, Table], source: Array, support: Support, absorbing: Array, x0: Array
) -> tuple[tuple[Array, ...], list[Check]]:
    walls = xp.stack([support.lo, support.hi])
    fine, outermost, misplaced = _exit(meshes[0], row(tables[0], 0), 2 * source, absorbing, xp.isinf(walls))
    coarse = _exit(meshes[1], row(tables[1], 0), source, absorbing, xp.isinf(walls))[0]
    best, gaps = extrapolated(fine, coarse), error_from(fine - coarse)
    log_mean, spread, chances = (
        best[0],
        best[1],
        xp.exp(xp.minimum(xp.where(fine[2:] < -1e3, fine[2:], best[2:]), 0.0)),
    )
    lost = xp.sum(xp.where(absorbing, 0.0, chances)) > by_precision(1e-9, 1e-4)
    # The variance is mean²·(exp(spread) - 1), which may be small beside the rounding of the two.
    log_variance = 2 * log_mean + spread + xp.log(-xp.expm1(-xp.maximum(spread, eps())))
    logs = xp.stack([log_mean, log_variance])
    endless = lost | (outermost > _ENDLESS) | (outermost[0] > _ENDLESS) | (logs > math.log(np.finfo(x0.dtype).max))
    times = xp.where(endless, np.inf, xp.exp(xp.where(endless, 0.0, logs)))
    rounding = 30 * eps() * (1 + xp.abs(log_mean))
    errors = xp.stack([gaps[0], 2 * gaps[0] + (gaps[1] + rounding) / -xp.expm1(-xp.maximum(spread, eps()))])
    error = xp.max(xp.append(xp.where(endless, 0.0, errors), xp.where(absorbing & (chances > 1e-9), gaps[2:], 0.0)))
    gone, limit = (x0 == walls) & absorbing, by_precision(2e-3, 2e-2)
    values = xp.where(gone.any(), xp.append(xp.zeros(2), gone), xp.append(times, xp.where(absorbing, chances, 0.0)))
    return tuple(values), [
        verify(
            Status.UNRESOLVED,
            gone.any() | (error < limit),
            "first_passage has not converged: its relative error is about {error}. The model has more detail than "
            "the grid can follow, or the noise is too weak for this precision. Bring the walls closer, or use float64.",
            error=error,
        ),
        verify(
            Status.TRUNCATED,
            gone.any() | (endless | (outermost < _CUT_SHORT)).all(),
            "The time rests on excursions that go further than the grid, towards an end that is never reached. It is "
            "very long, and may be infinite. Put a wall on that side.",
        ),
        gap_check(frozen(meshes[0]), xp.where(gone.any() | endless[0], 0.0, misplaced)),
    ]


def _exit(mesh: Mesh, table: Table, source: Array, absorbing: Array, open_ends: Array) -> tuple[Array, ...]:
    """ln⟨T⟩, ln(⟨T²⟩/⟨T⟩²) and ln of each end's chance; how much of the two is cut short; and the gaps' errors."""
    cells = Cells.of(mesh, table)
    stay = Stay.of(mesh, cells, absorbing | escapes(mesh, cells, open_ends))
    everywhere = stay.from_node(source)
    first, hops = stay.inside(everywhere), discretise(mesh, table, Walls(stay.exits), cells).mass_matrix
    # The source of the second moment is M times the first.
    inflow = (
        xp.roll(hop, shift) * xp.exp(xp.minimum(xp.roll(first, shift) - first, 50))
        for hop, shift in zip(hops, (-1, 1), strict=True)
    )
    second = stay.inside(
        stay.solve(stay.inside(first + xp.log(xp.maximum(1 - hops.left - hops.right + sum(inflow), 1e-3))))
    )
    totals = xp.logsumexp(xp.stack([first, second]), axis=1)

    # The shares that lie in the outer half of the way to an end at infinity, and in a lump that takes long to mix.
    shares, away = xp.exp(xp.stack([first, second]) - totals[:, None]), mesh.nodes - mesh.nodes[source]
    far = (open_ends[0] & (away < away[0] / 2)) | (open_ends[1] & (away > away[-1] / 2))
    mixing = -xp.stack([stay.left[1], stay.right[-2]]) - 2 * xp.log(mesh.lengths[ENDS])
    slow = (mesh.gaps > 0) & ((mixing > math.log(by_precision(1e-4, 1e-2)) + totals[0]) | (cells.ends.powers < 1e-9))
    lumps = xp.where(slow, shares[:, ENDS], 0.0).sum(axis=1)
    outermost = xp.where(far, shares, 0.0).sum(axis=1) + xp.where(
        lumps > 0.999, 1.0, xp.where(lumps > 2e-3, 2 * _CUT_SHORT, 0.0)
    )
    chances = xp.where(stay.exits, everywhere[ENDS], -1e4)
    logs = xp.concatenate([totals[:1], math.log(2) + totals[1:] - 2 * totals[:1], chances])
    return logs, frozen(outermost), frozen(shares[0, ENDS]) * cells.ends.errors()
