"""Which terms make up the likelihood, for each kind of data and each method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from fpejax.inference import terms
from fpejax.inference.data import Snapshots, Trajectory
from fpejax.inference.terms import Builder, Terms
from fpejax.inference.transitions import Transition
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import is_constant, signals_of
from fpejax.models.domains import Domain, Interval, Ring
from fpejax.numerics.arrays import Array, real, row
from fpejax.problems.posing import read_initial
from fpejax.problems.solve import solve
from fpejax.signals import schedule

_FIRST_CELLS = 64
_REFINE = 0.1  # the doubt about a transition that calls for more cells

Evaluate = Callable[[Array], Terms]


class Likelihood(NamedTuple):
    """`near(z)` gives a function that is accurate around z. `rough` is a cheap stand-in, if there is one.

    `explain(z, i)` repeats the solve behind term i with concrete values, so that it can complain.
    """

    near: Callable[[Array], Evaluate]
    rough: Evaluate | None
    explain: Callable[[Array, int], Any]
    first: int  # the observation to which term 0 belongs


def of_trajectory(build: Builder, z: Array, data: Trajectory, method: Method, domain: Domain | None) -> Likelihood:
    model = build(z)
    # Times from zero keep their digits in float32.
    times = (0 * data.times[1:], np.diff(data.times)) if is_constant(model) else (data.times[:-1], data.times[1:])
    jumps = Transition(*(real(column, "data") for column in (*times, data.values[:-1], data.values[1:])))
    whole_runs, where = Partial(terms.by_solving, build, jumps, method, domain), domain or model._support()

    def near(z: Array) -> Evaluate:
        if isinstance(method, FiniteVolume) and isinstance(where, Interval):
            return _on_patches(build, jumps, where, method.cells, z)
        return whole_runs

    rough = None if isinstance(domain, Ring) else Partial(terms.by_one_step, build, jumps)
    return Likelihood(near, rough, lambda z, i: terms.solve_transition(build(z), row(jumps, i), method, domain), 1)


def _on_patches(build: Builder, jumps: Transition, domain: Interval, most: int, z: Array) -> Evaluate:
    """Each transition starts on a small grid, and moves to finer ones, of up to `most` cells, if it needs them."""
    model, count = build(z), jumps.x0.size
    times = np.quantile((jumps.t0 + jumps.t1) / 2, [0.5] if is_constant(model) else np.linspace(0, 1, 9))
    scope = real(times, "times"), tuple(real(np.quantile([jumps.x0, jumps.x1], [0, 0.5, 1]), "values"))
    instants = np.sort(schedule(signals_of(model))[0])
    within = np.searchsorted(instants, jumps.t1, "right") - np.searchsorted(instants, jumps.t0)
    breaks = int(max(within.max(), instants.size > 0))

    levels: list[tuple[np.ndarray, Any, Any]] = []
    index, cells, most = np.arange(count), _FIRST_CELLS // 4, max(most - most % 4, 16)
    while index.size and (not levels or 2 * cells <= most):
        # Few sizes of batch mean few compilations.
        index, cells = (
            np.resize(index, min(4 ** (((index.size - 1).bit_length() + 1) // 2), count)),
            min(4 * cells, most),
        )
        chosen = Transition(*(column[index] for column in jumps))
        levels.append((index, chosen, terms.patches(build, chosen, domain, scope, z, cells)))
        index = np.unique(index[~(np.asarray(terms.by_patches(build, *levels[-1][1:], z, breaks).doubts) < _REFINE)])

    def evaluate(z: Array) -> Terms:
        merged = terms.by_patches(build, *levels[0][1:], z, breaks)
        for index, chosen, grids in levels[1:]:
            merged = _overwrite(merged, index, terms.by_patches(build, chosen, grids, z, breaks))
        return merged

    return evaluate


@jax.jit
def _overwrite(old: Terms, index: Array, new: Terms) -> Terms:
    return jax.tree.map(lambda whole, part: whole.at[index].set(part), old, new)


def of_snapshots(build: Builder, z: Array, data: Snapshots, method: Method, domain: Domain | None) -> Likelihood:
    seen = ~np.isnan(data.samples)
    if domain is not None:
        for wall, absorbs in zip((domain.lo, domain.hi), domain.absorbing, strict=True):
            seen &= ~(absorbs & (data.samples == wall))
    samples = real(np.where(seen, data.samples, np.median(data.samples[seen])), "samples")
    ts = real(np.unique(np.append(data.t0, data.times)), "times")
    ensemble = terms.Ensemble(ts, samples, seen, read_initial(data.initial))
    exact = Partial(terms.by_density, build, ensemble, method, domain)
    rough = Partial(terms.by_moments, build, ensemble) if domain is None else None
    return Likelihood(
        lambda z: exact, rough, lambda z, i: solve(build(z), ts, method, initial=data.initial, domain=domain), 0
    )
