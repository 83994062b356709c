"""The terms of a `Trajectory`: in closed form, or by the short-time expansion, and by a grid for just the rest."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.loops import anywhere
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen, is_known, is_traced, row
from fpejax._jax.types import Flags, Index, Pair, Scalar, by_precision
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.inference import expansion
from fpejax.inference.closed_forms import ClosedForm, closed_form
from fpejax.inference.data import Trajectory, no_row
from fpejax.inference.endings import can_end, is_steady, on_walls, surviving, walls_at
from fpejax.inference.expansion import PerStep
from fpejax.inference.filtering.noiseless import noiseless_terms
from fpejax.inference.filtering.scouting import obstacle
from fpejax.inference.gaps import across_gap
from fpejax.inference.transitions import log_transition
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, is_constant
from fpejax.models.domains import Domain, Interval, Ring
from fpejax.models.events import terms_of
from fpejax.numerics.arrays import constant, safe_log
from fpejax.numerics.checks import Report, Status
from fpejax.numerics.layout import Support
from fpejax.planning.interfaces import Kind, has_interfaces, unfollowed
from fpejax.planning.jumps import switch_checks, with_switches
from fpejax.planning.patches import CELLS, Patch, lay_patch
from fpejax.planning.support import Landmarks, find_support, walls_met
from fpejax.planning.texture import Texture
from fpejax.planning.waits import Jumps, integrals
from fpejax.problems.solve import solve
from fpejax.signals import value_at
from fpejax.stepping.problem import Transition
from fpejax.stepping.timeline import Times

_BLOCK = 512  # transitions that are expanded at once; their tables stay in the cache
_FLOATS_IN_BLOCK = 2**18  # the same for whole runs
_CELLS_IN_BLOCK = 3072  # and for meshes
_CELLS_PER_PART = 250  # of `FiniteVolume.cells`, for each part of a cell of the finest patch: 768 cells by default
# The estimates of the error are those of a term that is in fact kept, so the true errors are far smaller:
_EXPANSION_TOLERANCE = 2e-4, 4e-3  # in float64 and float32; by 30 times or more
_MESH_TOLERANCE = 3e-3  # typically by 20 times, and hardly at all in a far tail
_DOUBTFUL = 3e-2  # the same on the finest mesh
_LEAST_STEPS = 64  # fewer are padded to this number, and so share a program
_HANDOVER = 0.5  # of its tolerance. From this error on, a way hands a term over to the next
_FINEST = 0.4  # deviations of a step: the width of a bump that the expansion is still sure to see
_FEW_GAPS = 12  # steps that are left, up to which a matrix for each takes less time than compiling the meshes
_RING_PROBES = 33  # points at which the widest spread on a ring is sought
_NEXT_WINDING = 15  # it is e^-15 as likely or less, for that spread, where the expansion is used
_SUPPORT_TIMES = 32  # at which the support of a model that moves is sought

_Marks: TypeAlias = Bool[Array, " steps"]


class _Progress(NamedTuple):
    """Each term is `logs` plus a `share` that a better way must still supply."""

    logs: PerStep
    share: PerStep

    def open(self) -> bool:
        """Whether a share may be left. With known values, what is not needed is then not even compiled."""
        known = concrete(self.share)
        return known is None or bool(known.any())

    def with_estimate(self, logs: PerStep, excess: PerStep | float = 0.0) -> "_Progress":
        """Take `logs` where their error over its tolerance, `excess`, allows.

        The next way takes over by degrees, so that ln L has no step where it does.
        """
        share = self.share * jnp.clip(excess - _HANDOVER, 0, 1)
        return _Progress(self.logs + (self.share - share) * jnp.where(share < self.share, logs, 0.0), share)


class _Meshes(NamedTuple):
    support: Support
    walls: Flags  # whether each of its ends absorbs
    patches: Patch  # one for each step that has a share left


def path_terms(
    model: Model, data: Trajectory, domain: Domain | None, method: Method
) -> tuple[Array, tuple[Report, ...]]:
    steps, counted = flat_steps(data)
    where = domain or model._support()
    if isinstance(method, FiniteVolume) and (form := closed_form(model, where)):
        return _in_shape(_in_closed_form(model, steps, counted, form=form), data._values.shape), ()
    model, domain = with_switches((model, domain), _span(steps))
    where, local = domain or where, isinstance(method, FiniteVolume) and not terms_of(model, domain)
    if can_end(where):
        steps, counted = _until_absorbed(where, steps, counted)
    progress = _Progress(constant(np.zeros(counted.size)), 1.0 * counted)
    settled = False
    doubtful, reports = None, [Report(rules)] if (rules := switch_checks((model, domain))) else []
    if local and where.reset is None:
        progress = _expanded(model, steps, where, progress)
    elif terms_of(model, domain) and not obstacle(model, domain):
        inside = surviving(where, data)
        logs, filtered = noiseless_terms(model, data, inside, domain, method)
        progress, reports = _with_filtered(progress, logs, inside), list(filtered)
        settled = not can_end(where)  # the chance of ending on a wall takes a run of its own
    if (
        local
        and isinstance(method, FiniteVolume)
        and isinstance(where, Interval)
        and where.reset is None
        and not where.moves
    ):
        for index in _few_gaps(model, progress):
            logs, error = _across_gap(model, where, steps, index)
            if _is_usable(error):  # if not, its NaN must stay out of the gradient
                progress = _with_gap(progress, index, logs, error)
        meshes = _lay(model, steps, where, progress.share) if progress.open() else None
        most = max(2 * round(method.cells / _CELLS_PER_PART / 2), 2)
        for parts in sorted({2, most}):
            if progress.open():
                progress, doubtful = _on_patches(model, steps, meshes, progress, parts=parts, last=parts == most)
        if meshes is not None and is_traced(model) and has_interfaces(model, Kind.MOVING):
            times, (_, middle, _) = _visited(frozen(steps), count=_SUPPORT_TIMES)
            progress = progress._replace(logs=progress.logs + unfollowed(model, times, middle, where, Kind.MOVING))
        cause = (
            "and FiniteVolume has not resolved the step to it ({count} in all). If it is no mistake, use more cells."
        )
    elif progress.open() and not settled:
        progress, doubtful, report = _by_solving(model, steps, domain, method, progress)
        reports.append(report)
        cause = "and the method doubts its own density there ({count} in all)."
    if doubtful is not None:
        reports.insert(0, _doubtful_rows(doubtful, data._values, cause))
    return _in_shape(progress.logs, data._values.shape), tuple(reports)


def cheap_terms(model: Model, steps: Transition, domain: Domain) -> tuple[PerStep, PerStep]:
    """ln p with no grid, for steps as from `flat_steps`; and the share of each that a grid would have to supply."""
    size = steps.wait.size
    if form := closed_form(model, domain):
        logs = _in_closed_form(model, steps, constant(np.ones(size, bool)), form=form)
        return logs, 1.0 * ~jnp.isfinite(logs)
    model, domain = with_switches((model, domain), _span(steps))
    return _expanded(model, steps, domain, _Progress(constant(np.zeros(size)), constant(np.ones(size))))


def _span(steps: Transition) -> Pair:
    """The first and the last time. They stay known if the data are, even inside `jit`."""
    t0, wait = jax.tree.map(concrete, steps[:2]) if is_known(steps[:2]) else steps[:2]
    return (jnp if is_traced((t0, wait)) else np).stack([t0.min(), (t0 + wait).max()])


@stage
def _in_closed_form(model: Model, steps: Transition, counted: _Marks, *, form: ClosedForm) -> PerStep:
    return jnp.where(counted, form(model, steps), 0.0)


@stage
def _until_absorbed(domain: Domain, steps: Transition, counted: _Marks) -> tuple[Transition, _Marks]:
    """Steps that begin on a wall are certain, and do not count. Those that end on one move with it in a derivative."""
    begins, ends = on_walls(domain, steps)
    walls = walls_at(domain, steps.t0 + steps.wait)
    steps = steps._replace(x1=jnp.where(ends[0], walls[0], jnp.where(ends[1], walls[1], steps.x1)))
    counted &= ~begins.any(axis=0)
    return row(steps, jnp.where(counted, np.arange(counted.size), counted.argmax())), counted


@light_stage
def _with_filtered(progress: _Progress, logs: Array, filtered: Bool[Array, "*paths rows"]) -> _Progress:
    logs, filtered = (xp.pad(part.ravel(), (0, progress.share.size - part.size)) for part in (logs, filtered))
    return _Progress(logs, xp.where(filtered, 0.0, progress.share))


def _few_gaps(model: Model, progress: _Progress) -> list[Index]:
    """The steps that are left, if they are known to be few. Under `jit` the meshes are compiled in any case."""
    share = concrete(progress.share)
    if share is None or not is_constant(model) or np.count_nonzero(share) > _FEW_GAPS:
        return []
    return list(np.flatnonzero(share))


@stage
def _across_gap(model: Model, domain: Interval, steps: Transition, index: Index) -> tuple[Scalar, Scalar]:
    return across_gap(model, domain, row(steps, index))


def _is_usable(error: Scalar) -> bool:
    known = concrete(error)
    return known is not None and bool(known < (1 + _HANDOVER) * by_precision(*_EXPANSION_TOLERANCE))


@stage
def _with_gap(progress: _Progress, index: Index, logs: Scalar, error: Scalar) -> _Progress:
    here = jnp.arange(progress.share.size) == index
    return progress.with_estimate(logs, jnp.where(here, error / by_precision(*_EXPANSION_TOLERANCE), jnp.inf))


@functools.partial(jax.jit, static_argnums=1)
def _in_shape(flat: Array, shape: tuple[int, ...]) -> Array:
    return flat[: math.prod(shape)].reshape(shape)


def flat_steps(data: Trajectory) -> tuple[Transition, _Marks]:
    """The steps in one row, padded to one of a few sizes so that programs are shared, and which of them count.

    Copies of a step that counts fill the gaps, which keeps NaN out of the gradient.
    """
    arrays: Any = jnp if is_traced(data) else np
    size = data._counted.size
    padded = max(2 ** (size - 1).bit_length(), _LEAST_STEPS) if size < _BLOCK else size + -size % _BLOCK
    counted = arrays.pad(arrays.ravel(data._counted), (0, padded - size))
    index = arrays.where(counted, np.arange(padded), counted.argmax())
    return Transition(*(arrays.ravel(column)[index] for column in data._steps)), counted


@stage
def _expanded(model: Model, steps: Transition, domain: Domain, progress: _Progress) -> _Progress:
    def fold(x: Array) -> Array:
        return wrap(x, domain.lo, domain.hi) if isinstance(domain, Ring) else x

    if isinstance(domain, Ring):
        steps = _likeliest_winding(model, steps, domain)
    looks = expansion.looks_for(steps)
    jumps, sharpness = Jumps.of(model), frozen(Texture.of(model, steps, fold)).in_ranges()

    @jax.checkpoint
    def block(steps: Transition) -> tuple[PerStep, PerStep]:
        window = expansion.lay_windows(model, steps)
        if isinstance(domain, Ring):
            clear = _winds_one_way(model, steps, domain)
        else:
            lo, hi = (jnp.atleast_2d(value_at(wall, expansion.instants(steps))) for wall in (domain.lo, domain.hi))
            clear = (window.x[0] > lo.max(axis=0)) & (window.x[-1] < hi.min(axis=0))
        logs, errors = expansion.expand(model, jumps, steps, window._replace(x=fold(window.x)), clear, looks)
        unseen = (_FINEST * window.deviation * sharpness(window.x[0], window.x[-1])) ** 4
        return logs, errors / by_precision(*_EXPANSION_TOLERANCE) + jnp.nan_to_num(unseen)

    blocks = jax.tree.map(lambda column: column.reshape(-1, min(_BLOCK, steps.wait.size)), steps)
    return progress.with_estimate(*(part.ravel() for part in lax.map(block, blocks)))


def _carried(model: Model, steps: Transition) -> PerStep:
    return frozen(steps.x0 + model.drift(steps.x0, steps.t0) * steps.wait)


def _likeliest_winding(model: Model, steps: Transition, ring: Ring) -> Transition:
    steps, period = steps._replace(x0=wrap(steps.x0, ring.lo, ring.hi)), ring.hi - ring.lo
    return steps._replace(x1=steps.x1 - period * frozen(jnp.round((steps.x1 - _carried(model, steps)) / period)))


def _winds_one_way(model: Model, steps: Transition, ring: Ring) -> _Marks:
    """Whether no other winding matters."""
    period = ring.hi - ring.lo
    probes = ring.lo + period * np.linspace(0, 1, _RING_PROBES)[:, None]
    variance = model.diffusion(probes, steps.t0 + steps.wait / 2).max(axis=0) * steps.wait
    return period * (period - 2 * jnp.abs(steps.x1 - _carried(model, steps))) > 2 * _NEXT_WINDING * variance


def _lay(model: Model, steps: Transition, domain: Interval, share: PerStep) -> _Meshes:
    """Only the patches are compiled for each model, and they serve every domain and every derivative."""

    def find() -> Support:
        times, start = _visited(frozen(steps), count=1 if is_constant(model) else _SUPPORT_TIMES)
        return find_support(model, times, domain, start)

    needed = _is_left(frozen(share))
    support = find() if is_known(needed) else lax.cond(anywhere(needed), find, lambda: Support(*jnp.zeros(4)))
    return _Meshes(support, walls_met(domain, support), _patches(*frozen((model, support, steps)), needed))


@light_stage
def _is_left(share: PerStep) -> _Marks:
    return share > 0


@light_stage
def _visited(steps: Transition, *, count: int) -> tuple[Times, Landmarks]:
    """So many of the times of the steps, and their lowest, a middle and their highest point."""
    index = np.linspace(0, steps.wait.size - 1, count).astype(int)
    points = xp.stack([steps.x0, steps.x1])
    middle = points[0, xp.abs(points[0] - points.mean()).argmin()]
    return (steps.t0 + steps.wait / 2)[index], (points.min(), middle, points.max())


@stage
def _patches(model: Model, support: Support, steps: Transition, needed: _Marks) -> Patch:
    one = functools.partial(lay_patch, model, support, Jumps.of(model), Texture.of(model, steps))
    return where_needed(one, steps, needed, _CELLS_IN_BLOCK // CELLS)


@stage
def _on_patches(
    model: Model, steps: Transition, meshes: _Meshes, progress: _Progress, *, parts: int, last: bool
) -> tuple[_Progress, _Marks]:
    """The progress after patches cut into so many parts. The `last` settle every term, and tell which are doubtful."""
    jumps = Jumps.of(model)

    def one(rows: tuple[Transition, Patch]) -> tuple[Scalar, Scalar]:
        step, patch = rows
        log_p, error = log_transition(model, meshes.support, meshes.walls, jumps, step, patch, parts=parts)
        if last:  # a search needs a slope to follow even where the mesh has failed
            log_p = jnp.where(error < jnp.inf, log_p, euler_terms(model, step, patch.pacing.marks))
        return log_p, error

    block = max(_CELLS_IN_BLOCK // (parts * CELLS), 1)
    logs, errors = where_needed(one, (steps, meshes.patches), progress.share > 0, block)
    if not last:
        return progress.with_estimate(logs, errors / _MESH_TOLERANCE), jnp.zeros(logs.size, bool)
    return progress.with_estimate(logs), ~(errors < _DOUBTFUL)


def euler_terms(model: Model, steps: Transition, marks: Float[Array, " marks"] | None = None) -> PerStep:
    """Each transition with x held at x0 in the model: rough, but smooth and finite however poor the parameters."""
    shift, variance = integrals(model, steps, marks)
    return -((steps.x1 - steps.x0 - shift) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


@stage
def _by_solving(
    model: Model, steps: Transition, domain: Domain | None, method: Method, progress: _Progress
) -> tuple[_Progress, _Marks, Report]:
    """Settle each term by a whole run. Also returns which are doubtful, and the checks of the first that is."""

    @stage
    def one(step: Transition) -> tuple[Scalar, Report]:
        start = 0.0 if timeless else step.t0
        solution = solve(model, jnp.stack([start, start + step.wait]), method, initial=Point(step.x0), domain=domain)
        if domain is None or not can_end(domain):
            return row(solution.density, 1)._logpdf(step.x1), solution._report
        ends = on_walls(domain, step)[1]
        inside = row(solution.density, 1)._logpdf(jnp.where(ends.any(), solution.mean[1], step.x1))
        return jnp.where(ends.any(), safe_log(jnp.sum(ends * solution.absorbed[1])), inside), solution._report

    timeless = is_steady(model, domain)  # times from zero keep their digits in float32
    needed = progress.share > 0
    floats = method.prepare(model, constant(np.zeros(1)), domain).footprint(model, 2)
    block = int(np.clip(_FLOATS_IN_BLOCK // floats, 1, _BLOCK))
    logs, reports = where_needed(one, steps, needed, block)
    doubtful = needed & ~reports.ok()
    first = row(reports, doubtful.argmax())
    report = eqx.tree_at(lambda report: report.holds, first, first.holds | ~doubtful.any())
    return progress.with_estimate(logs), doubtful, report


def where_needed(f: Callable[[Any], Any], rows: Any, needed: _Marks, block: int) -> Any:
    """`jax.vmap(f)(rows)` where it is `needed`, and zeros elsewhere.

    The rows that are needed are moved to the front, and worked on in blocks until none is left. So
    the cost follows their number, under `jit` and `grad` too; under `vmap`, the largest number.
    """
    size, block = needed.size, min(block, needed.size)
    blocks = -(-size // block)
    one = jax.eval_shape(f, row(rows, 0))

    def zeros(count: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)

    def work() -> Any:
        order = jnp.nonzero(needed, size=blocks * block, fill_value=needed.argmax())[0]

        @jax.checkpoint
        def on_block(chosen: tuple[Array, Array]) -> Any:
            return lax.cond(anywhere(chosen[1]), lambda: jax.vmap(f)(row(rows, chosen[0])), lambda: zeros(block))

        results = lax.map(on_block, (order.reshape(blocks, block), block * np.arange(blocks) < needed.sum()))
        place = jnp.where(needed, jnp.cumsum(needed) - 1, blocks * block)
        return jax.tree.map(
            lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).at[place].get(mode="fill", fill_value=0), results
        )

    return lax.cond(anywhere(needed), work, lambda: zeros(size))


@functools.partial(jax.jit, static_argnums=2)
def _doubtful_rows(doubtful: _Marks, values: Array, cause: str) -> Report:
    check = no_row(_in_shape(doubtful, values.shape), "values", values, cause, count=doubtful.sum())
    return Report([dataclasses.replace(check, status=Status.UNRESOLVED)])
