"""The expected value of a function of the final state, from every start at once.

∂u/∂t + A·u′ + ½Q·u″ - r·u + (the rate of jumps)·(the mean change of u in one) = 0,    u = f at the last time
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen, row
from fpejax._jax.types import Flag, Index, Scalar, by_precision, eps, precision
from fpejax.densities.point import Point
from fpejax.methods.estimates import DOUBTFUL, DOUBTFUL_TAIL
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.rates import rate_checks
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check, Checked, Report, Status, guarded, limit_bytes, require, stop_at_errors, verify
from fpejax.numerics.inputs import Numbers, real
from fpejax.numerics.interpolation import NEAREST
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.numerics.panels import clamp, search
from fpejax.numerics.records import all_finite
from fpejax.operators.base import Masses
from fpejax.planning.kinks import Importance
from fpejax.planning.laying import finished
from fpejax.planning.plans import ESCAPES, Coverage
from fpejax.planning.restarts import restarted_draft
from fpejax.problems.posing import pose, read_domain, read_lone_model, read_method, read_times, searched, time_checks
from fpejax.signals import value_at
from fpejax.stepping.accumulation import MOST_SWITCHES, amounts_of
from fpejax.stepping.adjoint import Values, carried_back
from fpejax.stepping.books import deepest_log_mass
from fpejax.stepping.dynamics import Dynamics, begin
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.grid import Grid, error_from
from fpejax.stepping.start import centres, initial_masses, with_queue
from fpejax.stepping.timeline import Timeline, Times

_PLACES = 33  # quantiles of x, for which the grid is laid
_OUTER_CELLS = 200  # one cell in so many, at each end, is the edge of the grid
_LARGEST = 0.6  # a power of the largest float. A larger f leaves no room for the products of a step
_PRESSED = 1e-4, 1e-2  # a ν below minus this tells that the drift presses against an end, in float64 and float32
_FOR_SLOPES = 1000, 250  # about how many nodes give the derivatives in x. Rounding would show between closer ones
_SMALL = 1e-2  # of the largest value, below which one is judged as a tail is
_NEGLIGIBLE = 1e-6, 1e-4  # of the same, below which its error is absolute
_SHARPER = 4  # a power of the importance that gives the square of a tail, since a survey overstates those
_FLOATS = 60  # for each time and x

_Rows = Float[Array, "times points"]


class Expectation(Checked):
    """What `backward` returns. `value` has a row for each time, of the shape of x."""

    value: Float[Array, "times ..."]
    _report: Report

    def __repr__(self) -> str:
        return f"Expectation(shape={self.value.shape}, message={self.message!r})"


def backward(
    model: Model,
    f: Callable[[Array], ArrayLike],
    ts: Numbers,
    x: Numbers,
    method: FiniteVolume | None = None,
    *,
    domain: Domain | None = None,
) -> Expectation:
    """The average of f at `ts[-1]`, over the paths that start from x at each of the times. One run serves all x.

    A path counts as zero if it was killed or absorbed, or if it waits for a reset at the end. One that starts beyond
    an absorbing wall is absorbed at once. Between the walls the last row is f(x). f may have kinks and steps.

    Errors count against the average of |f|. Where that is below a millionth of its largest value, for any x at this
    or an earlier time, they count against that millionth. Ask for such a value alone to get its own digits.
    """
    model, ts, points = read_lone_model(model, "backward"), read_times(ts), real(x, "x")
    if not isinstance(chosen := read_method(method), FiniteVolume):
        raise ValueError(f"backward cannot use {chosen!r}, which follows one density. Use FiniteVolume().")
    if ts.size < 2:
        raise ValueError(f"ts must hold a start and the time at which f is read, as in [0, 1]; got {ts}.")
    if not points.size:
        raise ValueError("x must hold at least one number.")
    domain = read_domain(model, domain)
    chosen = chosen.prepare(model, ts, domain)
    size = (chosen.footprint(model, ts.size) + _FLOATS * ts.size * points.size) * precision().bits / 8
    limit_bytes(size, f"backward at {ts.size} times and {points.size} points", "Ask for fewer at once")
    model, _, domain = searched(model, None, domain, ts)
    return Expectation(*_backward((model, Traced(f, "f", ("x",)), points, domain), ts, chosen))


@guarded
def _backward(
    inputs: tuple[Model, Traced, Array, Domain | None], ts: Times, method: FiniteVolume
) -> tuple[Array, list[Check]]:
    model, f, x, domain = inputs
    stop_at_errors(checks := [*time_checks(ts), *all_finite(x=x)])
    places, middle = _places(*frozen((x, domain or model._support(), ts)))
    problem, rules = pose(model, Point(middle), domain, ts, method)
    stop_at_errors(rules)
    smooth = restarted_draft(problem, places, -(-method.cells // 2))
    grid, coverage, laid = finished(problem, smooth)
    masses = initial_masses(problem.initial, grid)
    if problem.waiting is not None:
        masses = with_queue(masses, problem.waiting, grid)
    dynamics, _ = begin(problem.timeline, grid, masses)
    frames = problem.timeline if domain and domain.moves else problem.timeline.bare()
    last, edges, counted = _last(f, frames, dynamics, coverage, masses)
    visits, on_fine = _visits(frozen(grid), smooth.importance)
    rows, stepped = carried_back(dynamics, last, visits, edges, Adaptive(method.dt, method.max_steps))
    resets = domain is not None and domain.reset is not None
    value, judged = _conclude(f, frames, grid, coverage, rows, x, resets=resets)
    rates = rate_checks(*frozen((problem.timeline, grid.fine, on_fine)))
    return value, [*checks, *rules, *laid, *rates, counted, *stepped, *judged]


@stage
def _places(x: Array, domain: Domain, ts: Times) -> tuple[Float[Array, " places"], Scalar]:
    """Points that stand for x, and one that lies within the walls at the start."""
    places = jnp.sort(x.ravel())[np.linspace(0, x.size - 1, _PLACES).round().astype(int)]
    return places, jnp.clip(places[_PLACES // 2], value_at(domain.lo, ts[0]), value_at(domain.hi, ts[0]))


@stage
def _visits(grid: Grid, importance: Importance) -> tuple[Masses, Float[Array, "1 nodes"]]:
    """A rough law of where the paths go, on the coarse mesh and on the fine one."""
    fine, coarse = (
        grid.boundary.gathered(jnp.interp(mesh.nodes, importance.x, importance.weight) ** _SHARPER + precision().tiny)
        for mesh in grid.meshes
    )
    return coarse / coarse.sum(), fine[None] / fine.sum()


def _frame(timeline: Timeline, piece: Index, t: Scalar) -> tuple[Scalar, Scalar]:
    """(a, b) such that the point y of a mesh stands at x = a + b·y."""
    if not isinstance(timeline.model, Walled):
        return jnp.zeros(()), jnp.ones(())
    first, now, scale = timeline.at(piece, t).model.frame(timeline.inside(piece, t))  # type: ignore[attr-defined]
    return now - scale * first, scale


def _in_frame(f: Traced, shift: Scalar, scale: Scalar, y: Array) -> Array:
    return f(shift + scale * y)


@stage
def _last(
    f: Traced, timeline: Timeline, dynamics: Dynamics, coverage: Coverage, masses: list[Masses]
) -> tuple[Values, Bool[Array, "2 nodes"], Check]:
    """The values at the last time; the nodes at each edge beyond which paths may go; and a check of f."""
    t, boundary = timeline.ts[-1], dynamics.grid.boundary
    piece = search(timeline.bounds[1:], t).astype(timeline.pieces.dtype)
    payoff = Partial(_in_frame, f, *_frame(timeline, piece, t))

    def at_nodes(mesh: Mesh) -> tuple[Masses, Masses, Flag]:
        # f need not be finite on a wall, or far out. Where it is not, a derivative must not look.
        usable = jnp.abs(frozen(payoff(mesh.nodes))) < float(precision().max) ** _LARGEST
        values = jnp.where(usable, payoff(jnp.where(usable, mesh.nodes, frozen(mesh.nodes[usable.argmax()]))), 0.0)
        amounts, complete = amounts_of(payoff, values, mesh)
        amounts = jnp.where(usable & jnp.isfinite(amounts), amounts, 0.0)
        values = boundary.survivors(boundary.gathered(amounts) / boundary.gathered(mesh.volumes()))
        return values, boundary.survivors(boundary.gathered(1.0 * ~usable)), complete

    def padded(values: Masses, like: Masses) -> Masses:
        """With zeros for what waits for a reset."""
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, like.size - values.shape[-1])])

    mesh = dynamics.grid.coarse
    (fine, _, complete), (coarse, unusable, _) = at_nodes(dynamics.grid.fine), frozen(at_nodes(mesh))
    powers = frozen(dynamics)._operator(1, piece).collect(frozen(t), frozen(masses[1])).reading.powers
    # A singular end holds a lump, in which f is taken as level.
    per_e_fold = jnp.abs(coarse[ENDS] - coarse[ENDS + INWARD]) / (jnp.abs(mesh.growth[ENDS]) + eps())
    in_lumps = jnp.where((mesh.gaps > 0) & ~boundary.absorbing, per_e_fold / jnp.clip(powers, _SMALL, 1), 0.0)
    doubt = (unusable * jnp.abs(coarse).max()).at[ENDS].add(in_lumps)

    pressed = coverage.singular & ~coverage.absorbing & (powers < -by_precision(*_PRESSED))
    is_open = ~(coverage.reached & jnp.isfinite(coverage.ends)) | pressed
    outer = np.stack([np.arange(coarse.size), np.arange(coarse.size)[::-1]]) <= max(mesh.cells // _OUTER_CELLS, 1)
    rows = frozen(jnp.stack([coarse, jnp.abs(coarse), doubt]))
    crowded = f"f(x) switches at more than {MOST_SWITCHES} places. Smooth it, or take it in parts."
    last = Values(padded(fine, masses[0]), padded(rows, masses[1]), piece)
    return last, padded(is_open[:, None] & outer, masses[1]), verify(Status.UNRESOLVED, complete, crowded)


def _between(mesh: Mesh, whole: Bool[Array, "2"], values: Masses, y: Float[Array, " points"], stride: int = 1) -> Array:
    """The cubic through every `stride`-th node. An outer mass that is not `whole` stands off its node: it is unused."""
    nodes, (lowest, highest) = centres(mesh), jnp.where(whole, 0, INWARD) + np.array([0, mesh.cells])
    first = search(frozen(nodes), frozen(y), "right") - (NEAREST - 1) * (stride + 1) // 2 + 1
    nearest = jnp.clip(first, lowest, highest - (NEAREST - 1) * stride)[:, None] + stride * np.arange(NEAREST)
    x, differences = nodes[nearest], values[..., nearest]
    width = x[:, -1:] - x[:, :1]
    value, basis = differences[..., 0], jnp.ones_like(y)
    for k in range(1, NEAREST):  # Newton's form, whose derivatives keep their digits
        differences = jnp.diff(differences) / ((x[:, k:] - x[:, :-k]) / width)
        basis *= (y - x[:, k - 1]) / width[:, 0]
        value += basis * differences[..., 0]
    return value


@stage
def _conclude(
    f: Traced, timeline: Timeline, grid: Grid, coverage: Coverage, rows: Values, x: Array, *, resets: bool
) -> tuple[Array, list[Check]]:
    mesh, boundary, ts = grid.fine, grid.boundary, timeline.ts
    points = boundary.wrapped(x.ravel(), mesh.nodes)
    whole = boundary.absorbing | (boundary.period(mesh.nodes) is not None)
    stride = max(mesh.cells // int(by_precision(*_FOR_SLOPES)), 1)

    def at(t: Scalar, now: Values) -> tuple[Array, Array, Array, Array]:
        shift, scale = _frame(timeline, now.piece, t)
        y, ends = (points - shift) / scale, mesh.nodes[ENDS]
        slack = 2 * mesh.gaps + NEAREST * eps() * (jnp.abs(ends) + jnp.abs(shift / scale))
        outwards = (ends[:, None] - y) * INWARD[:, None]
        beyond, on_walls = outwards > slack[:, None], outwards >= (3 * mesh.gaps - slack)[:, None]
        absorbed = (on_walls & (boundary.absorbing & coverage.reached)[:, None]).any(axis=0) & (not resets)
        # Beyond a wall the value is that on it. In the gap at a singular end it is level, but keeps its slope.
        inside = frozen(clamp(y, ends))
        moved = inside + jnp.where(beyond.any(axis=0), ends[beyond.argmax(axis=0)], y)
        moved = inside + (moved - frozen(moved))
        fine = functools.partial(_between, mesh, whole, boundary.at_nodes(now.fine))
        value = fine(inside) + (fine(moved, stride) - fine(inside, stride))
        coarse = _between(grid.coarse, whole, boundary.at_nodes(now.coarse), inside)
        value -= jnp.where(absorbed, frozen(value), 0.0)
        outside = (beyond & ~boundary.absorbing[:, None]).any(axis=0)
        return value, jnp.where(absorbed, 0.0, frozen(coarse)), outside, absorbed

    at_times = jax.vmap(at)(ts, rows)
    (value, coarse, outside, absorbed), last = row(at_times, slice(-1)), jnp.where(at_times[-1][-1], 0.0, f(points))
    checks = _judge(*frozen((value, coarse, outside, absorbed, last, coverage, ts, points)))
    return jnp.concatenate([value, last[None]]).reshape(ts.size, *x.shape), checks


def _judge(
    value: _Rows, coarse: Array, outside: Array, absorbed: Array, last: Array, coverage: Coverage, ts: Times, x: Array
) -> list[Check]:
    rough, size, doubt = jnp.moveaxis(coarse, 1, 0)
    largest = jax.lax.cummax(jnp.abs(size).max(axis=1))[:, None]
    spent = np.exp(deepest_log_mass()) * jnp.max(jnp.where(jnp.isfinite(last), jnp.abs(last), 0.0))
    scale = jnp.abs(size) + by_precision(*_NEGLIGIBLE) * largest + spent
    limit = jnp.where(scale < _SMALL * largest, DOUBTFUL_TAIL, DOUBTFUL)

    def where(badness: _Rows) -> dict[str, Array]:
        time, point = jnp.unravel_index(jnp.argmax(badness), badness.shape)
        return {"t": ts[time], "x": x[point]}

    error, cut = safe_divide(error_from(value - rough), scale), safe_divide(jnp.abs(doubt), scale)
    contained = (cut < DOUBTFUL / 2).all()
    is_open = ~(coverage.reached & jnp.isfinite(coverage.ends)).all()
    return [
        require(
            ~outside.any(),
            "x = {x} lies outside the domain at t = {t}, or beyond a point at which the model is singular.",
            **where(outside),
        ),
        verify(
            Status.TRUNCATED,
            contained,
            "From x = {x} at t = {t} the value rests on the edge of the grid, or on where f is not finite, and may be "
            f"infinite. Give an f that is bounded there. Or else: {ESCAPES}",
            **where(cut),
        ),
        verify(
            Status.TRUNCATED,
            ((scale > 0) | absorbed).all() | ~is_open,
            "f is zero wherever the paths can be followed, so the value is too small to find. Start nearer to where "
            "it is not.",
        ),
        verify(
            Status.UNRESOLVED,
            (error <= limit).all() | ~contained,
            "backward has not resolved the value from x = {x} at t = {t}: the relative error is about {error}. "
            "Use more cells, a shorter dt if one is given, or a narrower range of x.",
            error=error.max(),
            **where(error / limit),
        ),
    ]
