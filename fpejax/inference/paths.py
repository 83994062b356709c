"""The terms of a `Trajectory`: by the short-time expansion where it holds, and by a grid for just the rest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.inference import expansion
from fpejax.inference.columns import is_traced
from fpejax.inference.data import Trajectory, Transition, no_row
from fpejax.inference.transitions import on_patches
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.arrays import Array, by_precision, concrete, frozen, row
from fpejax.numerics.checks import Report, Status
from fpejax.numerics.loops import anywhere
from fpejax.problems.solve import solve
from fpejax.signals import value_at

_BLOCK = 1024  # transitions that are expanded at once; their tables stay in the cache
_FLOATS_IN_BLOCK = 2**18  # the same for whole runs

Terms = tuple[jax.Array, Report]  # ln p and the checks of each transition


def path_terms(
    model: Model, data: Trajectory, domain: Domain | None, method: Method
) -> tuple[jax.Array, tuple[Report, ...]]:
    steps, counted = flat_steps(data)
    where, shape = domain or model._support(), data._counted.shape
    if isinstance(method, FiniteVolume):
        logs, share = _expanded(model, steps, counted, where)
    else:
        logs, share = np.zeros(counted.size), 1.0 * counted
    # With known values, not even the compilation of a grid is paid for until one is needed.
    if (known := concrete(share)) is not None and not known.any():
        return logs[: data._counted.size].reshape(shape), ()
    logs, report, doubtful = _completed(model, steps, domain, method, logs, share)
    logs, doubtful = (part[: data._counted.size].reshape(shape) for part in (logs, doubtful))
    return logs, (_doubtful_rows(doubtful, data._values), report)


def flat_steps(data: Trajectory) -> tuple[Transition, Array]:
    """The steps in one row, padded to one of a few sizes so that programs are shared, and which of them count.

    Copies of a step that counts fill the gaps, which keeps NaN out of the gradient.
    """
    xp: Any = jnp if is_traced(data) else np
    size = data._counted.size
    padded = max(2 ** (size - 1).bit_length(), 64) if size < _BLOCK else size + -size % _BLOCK
    counted = xp.pad(xp.ravel(data._counted), (0, padded - size))
    index = xp.where(counted, np.arange(padded), counted.argmax())
    return Transition(*(xp.ravel(column)[index] for column in data._steps)), counted


@jax.jit
def _expanded(model: Model, steps: Transition, counted: jax.Array, domain: Domain) -> tuple[jax.Array, jax.Array]:
    """ln p by the expansion, and the share of each term that a grid must supply in its place."""

    @jax.checkpoint
    def block(steps: Transition) -> tuple[jax.Array, jax.Array]:
        if isinstance(domain, Ring):
            return _expanded_on_ring(model, steps, domain)
        window = expansion.lay_windows(model, steps)
        lo, hi = (jnp.atleast_2d(value_at(wall, expansion.instants(steps))) for wall in (domain.lo, domain.hi))
        return expansion.expand(model, steps, window, (window.x[0] > lo.max(axis=0)) & (window.x[-1] < hi.min(axis=0)))

    blocks = jax.tree.map(lambda column: column.reshape(-1, min(_BLOCK, counted.size)), steps)
    logs, errors = (part.ravel() for part in lax.map(block, blocks))
    # The estimate is the size of the last term, and the true error is 30 or more times smaller. The
    # grid takes over by degrees, so that ln L has no step where it does.
    share = jnp.clip(errors / by_precision(2e-4, 4e-3) - 0.5, 0, 1)
    return jnp.where(counted & (share < 1), logs, 0.0), jnp.where(counted, share, 0.0)


def _expanded_on_ring(model: Model, steps: Transition, ring: Ring) -> tuple[jax.Array, jax.Array]:
    """The expansion for the likeliest winding, where no other one matters."""
    period, x0 = ring.hi - ring.lo, wrap(steps.x0, ring.lo, ring.hi)
    carried = frozen(x0 + model.drift(x0, steps.t0) * steps.wait)
    steps = steps._replace(x0=x0, x1=steps.x1 - period * frozen(jnp.round((steps.x1 - carried) / period)))
    window = expansion.lay_windows(model, steps)
    # The next winding is then e^-15 as likely or less, for the widest spread anywhere on the ring.
    probes = ring.lo + period * np.linspace(0, 1, 33)[:, None]
    variance = model.diffusion(probes, steps.t0 + steps.wait / 2).max(axis=0) * steps.wait
    alone = period * (period - 2 * jnp.abs(steps.x1 - carried)) > 30 * variance
    return expansion.expand(model, steps, window._replace(x=wrap(window.x, ring.lo, ring.hi)), alone)


@jax.jit
def _completed(
    model: Model, steps: Transition, domain: Domain | None, method: Method, logs: jax.Array, share: jax.Array
) -> tuple[jax.Array, Report, jax.Array]:
    """The terms with the grid's share added, the checks of the first doubtful one, and which are doubtful."""
    where, needed = domain or model._support(), share > 0
    if isinstance(method, FiniteVolume) and not isinstance(where, Ring):
        prepare, block = on_patches(model, steps, where, method.cells)
    else:
        block = int(np.clip(_FLOATS_IN_BLOCK // method.footprint(model, 2), 1, _BLOCK))
        prepare = lambda: functools.partial(_by_solving, model, domain, method)  # noqa: E731
    exact, reports = where_needed(prepare, steps, needed, block)
    doubtful = needed & ~reports.ok()
    first = row(reports, doubtful.argmax())
    report = jax.tree.map(lambda leaf: leaf | ~doubtful.any() if leaf.dtype == bool else leaf, first)
    return (1 - share) * logs + share * exact, report, doubtful


def _by_solving(model: Model, domain: Domain | None, method: Method, step: Transition) -> Terms:
    solution = solve(model, jnp.stack([step.t0, step.t0 + step.wait]), method, initial=Point(step.x0), domain=domain)
    return row(solution.density, 1)._logpdf(step.x1), solution._report


def where_needed(prepare: Callable[[], Callable[[Any], Any]], rows: Any, needed: jax.Array, block: int) -> Any:
    """`jax.vmap(prepare())(rows)` where it is `needed`, and zeros elsewhere.

    The rows that are needed are moved to the front, and worked on in blocks until none is left. So
    the cost follows their number, under `jit` and `grad` too; under `vmap`, the largest number.
    """
    size, block = needed.size, min(block, needed.size)
    blocks = -(-size // block)
    one = jax.eval_shape(lambda: prepare()(row(rows, 0)))

    def zeros(count: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)

    def work() -> Any:
        f, order = prepare(), jnp.nonzero(needed, size=blocks * block, fill_value=needed.argmax())[0]

        @jax.checkpoint
        def on_block(chosen: tuple[Any, jax.Array]) -> Any:
            return lax.cond(anywhere(chosen[1]), jax.vmap(f), lambda _: zeros(block), chosen[0])

        results = lax.map(on_block, (row(rows, order.reshape(blocks, block)), block * np.arange(blocks) < needed.sum()))
        place = jnp.where(needed, jnp.cumsum(needed) - 1, blocks * block)
        return jax.tree.map(
            lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).at[place].get(mode="fill", fill_value=0), results
        )

    return lax.cond(anywhere(needed), work, lambda: zeros(size))


@jax.jit
def _doubtful_rows(doubtful: jax.Array, values: jax.Array) -> Report:
    cause = "and the method doubts its own density there ({count} in all)."
    return Report([no_row(doubtful, "values", values, cause, count=doubtful.sum())._replace(status=Status.UNRESOLVED)])
