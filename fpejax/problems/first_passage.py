"""When and where the process first meets an absorbing wall."""

import math

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flags, Index, Pair, Scalar, by_precision, eps
from fpejax.methods.rates import pore_checks
from fpejax.models.base import Model, is_constant
from fpejax.models.domains import Interval
from fpejax.models.walled import within
from fpejax.numerics.arrays import constant, non_negative, safe_log
from fpejax.numerics.checks import Check, Checked, Report, Status, guarded, require, stop_at_errors, verify
from fpejax.numerics.inputs import real
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.panels import locate
from fpejax.numerics.records import Record
from fpejax.numerics.tridiagonal import LOG_ZERO
from fpejax.operators.boundaries import Walls
from fpejax.operators.cells import Cells
from fpejax.operators.chain import discretise
from fpejax.operators.ends import gap_check
from fpejax.operators.resting import TRAPPING, Logs, Stay, escapes
from fpejax.operators.table import Table, tabulate
from fpejax.planning.interfaces import following
from fpejax.planning.steady import steady_mesh, steady_pair
from fpejax.planning.support import find_support, walls_met
from fpejax.problems.lingering import passage_with_events
from fpejax.problems.posing import read_fixed_domain, read_lone_model, rules_at
from fpejax.stepping.grid import error_from, extrapolated

# The share of a time that gathers in the outer half of the way to 1e30. It is 6e-3 if the time diverges as a logarithm.
_ENDLESS, _CUT_SHORT = 4e-3, 5e-5
_FAR_SHARES = np.array([1e-3, 0.25])  # of the way to an end at infinity, between which the pace of the process is read
_QUICKENING = (
    5e-3  # the least k, if the time in each e-fold of x goes as x^-k. For a drift x, which never arrives, it is 0
)
_ALL_IN_LUMP, _SOME_IN_LUMP = 0.999, 2e-3  # the shares in a slow lump from which a time is endless, and doubtful
_NEVER, _UNDERFLOWED = -1e4, -1e3  # ln of the chance of an end that is no exit, and of one too small to extrapolate
_LEAST_CHANCE = 1e-9  # the relative error of a smaller one is not judged
_ROUNDINGS = 30  # that the logarithm of a moment may gather
_STEEPEST_INFLOW = 50  # a cap on ln of the ratio of neighbouring times, which keeps it within float32
_LEAST_SOURCE = 1e-3  # of a node's own time. The mass matrix could otherwise make a source negative
# Each pair is for float64 and float32.
_INSIDE = 1e-9, 1e-3  # of the size of the domain, by which a start on a wall is moved
_LOST = 1e-9, 1e-4  # a greater chance of never leaving is more than rounding
_DOUBTFUL = 2e-3, 2e-2  # an estimated relative error above this is flagged
_SLOW_MIXING = 1e-4, 1e-2  # of the mean time. A lump that takes longer to mix is not at rest


class FirstPassage(Record, Checked):
    """The mean and variance of the exit time, and the probability of leaving by each wall."""

    mean_time: Scalar
    variance: Scalar
    p_left: Scalar
    p_right: Scalar
    _report: Report = eqx.field(repr=False)


def first_passage(model: Model, x0: ArrayLike, domain: Interval) -> FirstPassage:
    """The exit from `domain`, which has one or two absorbing walls, of a process that starts at x0.

    The time spent near each x solves -(Am)′ + ½(Qm)″ = -δ(x - x0). Its integral is the mean time,
    and its current through a wall is the chance of leaving there. If the process may never
    leave, or takes infinitely long on average, `mean_time` and `variance` are infinite, as they are if
    too large for floating point. An infinite end absorbs if the process explodes, and so gets there
    in a finite time. A `reset` of the domain plays no part.

    A `Killed` path ends too, so such a model needs no wall. Its time counts, and it leaves by neither.
    """
    model = read_lone_model(model, "first_passage")
    read_fixed_domain(model, domain, "first_passage")
    is_killed = "Killed" in model._terms
    if not isinstance(domain, Interval) or (domain.left == domain.right == "reflecting" and not is_killed):
        raise ValueError(
            f'first_passage needs an absorbing wall, as in Interval(-1, 1, right="absorbing"); got {domain}.'
        )
    if not is_constant((model, domain)):  # type: ignore[arg-type]
        raise ValueError(
            "first_passage needs a model that does not change in time. "
            "Use solve with FiniteVolume() and initial=Point(x0), and read `absorbed`."
        )
    (mean_time, variance, p_left, p_right), report = _first_passage((model, real(x0, "x0", 0), domain))
    return FirstPassage(mean_time, variance, p_left, p_right, report)


@guarded
def _first_passage(inputs: tuple[Model, Scalar, Interval]) -> tuple[tuple[Scalar, ...], list[Check]]:
    model, x0, domain = inputs
    start, center, times = _inside(x0, domain.lo, domain.hi)
    rules = [
        *rules_at(model, domain, constant(np.zeros((), x0.dtype))),
        *_start_rules(*frozen((x0, tabulate(frozen(model), times, center), domain.lo, domain.hi))),
    ]
    stop_at_errors(rules)
    if model._terms:
        values, checks = passage_with_events(model, x0, domain)
        return values, [*rules, *checks]
    model = within(model, domain)
    support = find_support(model, times, domain, (start, start, start))
    absorbing = walls_met(domain, support)
    mesh, _, smooth = steady_mesh(model, times, support, start, absorbing)
    fine, coarse, source = steady_pair(mesh, support, start)
    fine, coarse = (following(one, model, times[0], pinned=k * source) for k, one in ((2, fine), (1, coarse)))
    tables = tabulate(model, times, fine.points), tabulate(model, times, coarse.points)
    asked = constant(np.array([domain.left, domain.right]) == "absorbing")
    values, checks = _outcome((fine, coarse), tables, source, support, absorbing, asked, x0)
    return values, [*rules, smooth, *checks]


@light_stage
def _inside(x0: Scalar, lo: Scalar, hi: Scalar) -> tuple[Array, Array, Array]:
    """The start, moved a negligible way inside if it is on a wall; that as an array; and a time."""
    size = frozen(xp.where(xp.isfinite(hi - lo), hi - lo, xp.where(x0 == 0, 1.0, xp.abs(x0))))
    start = x0 + by_precision(*_INSIDE) * size * xp.sum((x0 == xp.stack([lo, hi])) * INWARD)
    return start, frozen(start)[None], xp.zeros(1)


@light_stage
def _start_rules(x0: Scalar, table: Table, lo: Scalar, hi: Scalar) -> list[Check]:
    usable = (non_negative(table.noise) & xp.isfinite(table.push)).all()
    return [
        require((lo <= x0) & (x0 <= hi), "x0 must lie between {lo} and {hi}; got {x0}.", lo=lo, hi=hi, x0=x0),
        require(usable, "The drift or the diffusion is NaN or negative at x0 = {x0}.", x0=x0),
    ]


@light_stage
def _outcome(
    meshes: tuple[Mesh, Mesh],
    tables: tuple[Table, Table],
    source: Index,
    support: Support,
    absorbing: Flags,
    asked: Flags,
    x0: Scalar,
) -> tuple[tuple[Scalar, ...], list[Check]]:
    """`absorbing` tells which finite walls are met, and `asked` which ends absorb if they are, at infinity too."""
    walls = xp.stack([support.lo, support.hi])
    fine, outermost, misplaced, explodes = _exit(meshes[0], row(tables[0], 0), 2 * source, absorbing, xp.isinf(walls))
    coarse = _exit(meshes[1], row(tables[1], 0), source, absorbing, xp.isinf(walls))[0]
    gone = (x0 == walls) & (absorbing | (asked & explodes))
    absorbing |= (asked & explodes) | (False if tables[0].speeds is None else tables[0].speeds[0] > 0)
    best, gaps = extrapolated(fine, coarse), error_from(fine - coarse)
    log_mean, spread = best[0], best[1]
    chances = xp.exp(xp.minimum(xp.where(fine[2:] < _UNDERFLOWED, fine[2:], best[2:]), 0.0))
    lost = xp.sum(xp.where(absorbing, 0.0, chances)) > by_precision(*_LOST)
    # The variance is mean²·(exp(spread) - 1), which may be small beside the rounding of the two.
    log_variance = 2 * log_mean + spread + xp.log(-xp.expm1(-xp.maximum(spread, eps())))
    logs = xp.stack([log_mean, log_variance])
    endless = lost | (outermost > _ENDLESS) | (outermost[0] > _ENDLESS) | (logs > math.log(np.finfo(x0.dtype).max))
    times = xp.where(endless, np.inf, xp.exp(xp.where(endless, 0.0, logs)))
    rounding = _ROUNDINGS * eps() * (1 + xp.abs(log_mean))
    errors = xp.stack([gaps[0], 2 * gaps[0] + (gaps[1] + rounding) / -xp.expm1(-xp.maximum(spread, eps()))])
    errors = xp.where(endless, 0.0, errors)
    error = xp.max(xp.append(errors, xp.where(absorbing & (chances > _LEAST_CHANCE), gaps[2:], 0.0)))
    values = xp.where(gone.any(), xp.append(xp.zeros(2), gone), xp.append(times, xp.where(absorbing, chances, 0.0)))
    return tuple(values), [
        *pore_checks(*frozen((tables[0], meshes[0]))),
        verify(
            Status.UNRESOLVED,
            gone.any() | (error < by_precision(*_DOUBTFUL)),
            "first_passage has not converged: its relative error is about {error}. The model has more detail than "
            "the grid can follow, or the noise is too weak for this precision. Bring the walls closer, or use float64.",
            error=error,
        ),
        verify(
            Status.TRUNCATED,
            gone.any() | (endless | (outermost < _CUT_SHORT)).all(),
            "The time rests on excursions that go further than the grid, towards an end that is reached slowly or "
            "never. It is longer, and may be infinite. Put a wall on that side.",
        ),
        gap_check(frozen(meshes[0]), xp.where(gone.any() | endless[0], 0.0, misplaced)),
    ]


def _exit(
    mesh: Mesh, table: Table, source: Index, absorbing: Flags, open_ends: Flags
) -> tuple[Float[Array, "4"], Float[Array, "2"], Pair, Flags]:
    """ln⟨T⟩, ln(⟨T²⟩/⟨T⟩²) and ln of each end's chance; how much of the two is cut short; the gaps' errors; and
    which ends at infinity are reached in a finite time."""
    cells = Cells.of(mesh, table)
    stay = Stay.of(mesh, cells, absorbing | escapes(mesh, cells, open_ends), table.speeds)
    everywhere = stay.from_node(source)
    first = stay.inside(everywhere)
    hops = discretise(mesh, table, Walls(stay.exits), cells).mass_matrix
    # The source of the second moment is M times the first.
    inflow = (
        xp.roll(hop, shift) * xp.exp(xp.minimum(xp.roll(first, shift) - first, _STEEPEST_INFLOW))
        for hop, shift in zip(hops, (-1, 1), strict=True)
    )
    weighted = first + xp.log(xp.maximum(1 - hops.left - hops.right + sum(inflow), _LEAST_SOURCE))
    second = stay.inside(stay.solve(stay.inside(weighted)))
    totals = xp.logsumexp(xp.stack([first, second]), axis=1)

    # The shares that lie in the outer half of the way to an end at infinity, and in a lump that takes long to mix.
    shares = xp.exp(xp.stack([first, second]) - totals[:, None])
    away = mesh.nodes - mesh.nodes[source]
    far = (open_ends[0] & (away < away[0] / 2)) | (open_ends[1] & (away > away[-1] / 2))
    mixing = -xp.stack([stay.left[1], stay.right[-2]]) - 2 * xp.log(mesh.lengths[ENDS])
    singular = mesh.gaps > 0
    slow = singular & ((mixing > math.log(by_precision(*_SLOW_MIXING)) + totals[0]) | (cells.ends.powers < TRAPPING))
    lumps = xp.where(slow, shares[:, ENDS], 0.0).sum(axis=1)
    outermost = xp.where(far, shares, 0.0).sum(axis=1)
    outermost += xp.where(lumps > _ALL_IN_LUMP, 1.0, xp.where(lumps > _SOME_IN_LUMP, 2 * _CUT_SHORT, 0.0))
    chances = xp.where(stay.chances(everywhere) > LOG_ZERO / 2, stay.chances(everywhere), _NEVER)
    logs = xp.concatenate([totals[:1], math.log(2) + totals[1:] - 2 * totals[:1], chances])
    explodes = open_ends & _explodes((cells.rise + cells.tilt)[ENDS], away, first - xp.log(stay.volumes))
    return logs, frozen(outermost), frozen(shares[0, ENDS]) * cells.ends.errors(), explodes


def _explodes(pull: Pair, away: Float[Array, " nodes"], times: Logs) -> Flags:
    """Feller's test towards each outer node: the end attracts, and each e-fold of the way takes less time.

    `pull` is the fall of ln(scale density) across each outer cell, `away` the nodes' distance from the start,
    and `times` is ln of the time spent in a unit of x.
    """
    places = locate(away, _FAR_SHARES[:, None] * away[ENDS])
    e_folds = safe_log(xp.abs(away[places]))
    (fall,), (span,) = -xp.diff(times[places] + e_folds, axis=0), xp.diff(e_folds, axis=0)
    return (pull * INWARD < 0) & (fall > _QUICKENING * span)
