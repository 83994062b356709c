"""The log-likelihood of each observation, and its score, as functions of a vector of parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fpejax.densities.base import each
from fpejax.densities.point import Point
from fpejax.inference.data import Snapshots, Trajectory
from fpejax.methods.base import Method
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.moments import Moments
from fpejax.methods.transitions import Transition, lay_patch, log_transition
from fpejax.models.base import Model, is_constant, signals_of
from fpejax.models.domains import Domain, Ring
from fpejax.models.support import find_support
from fpejax.numerics.arrays import Array, real, row
from fpejax.problems.solve import solve
from fpejax.signals import schedule

_FIRST_CELLS = 64
_REFINE, _DOUBT = 0.02, 0.2  # corrections to one ln p that call for more cells, and for a warning


class Terms(NamedTuple):
    """For each observation: ln p, its gradient, and whether the method vouches for it."""

    logs: Array
    scores: Array
    ok: Array


Evaluate = Callable[[Array], Terms]


class Likelihood(NamedTuple):
    """`near(z)` gives a function that is accurate around z. `rough` is a cheap stand-in, if there is one.

    `explain(z, i)` repeats the solve behind term i with concrete values, so that it can complain.
    """

    near: Callable[[Array], Evaluate]
    rough: Evaluate | None
    explain: Callable[[Array, int], Any]
    first: int  # the observation to which term 0 belongs


def likelihood_of(
    build: Callable[[Array], Model],
    z: Array,
    data: Trajectory | Snapshots,
    method: Method,
    domain: Domain | None,
) -> Likelihood:
    """Under `jit` nothing raises, so a solve that cannot work at all is refused here."""
    method.prepare(build(z), np.zeros(1), domain)
    if isinstance(data, Snapshots):
        return _of_snapshots(build, data, method, domain)
    # Times from zero keep their digits in float32.
    times = (0 * data.times[1:], np.diff(data.times)) if is_constant(build(z)) else (data.times[:-1], data.times[1:])
    jumps = Transition(*(real(column, "data") for column in (*times, data.values[:-1], data.values[1:])))

    def run(model: Model, jump: Transition) -> Any:
        return solve(model, jnp.stack([jump.t0, jump.t1]), method, initial=Point(jump.x0), domain=domain)

    def by_solving(model: Model, jump: Transition) -> tuple[Array, Array]:
        solution = run(model, jump)
        return row(solution.density, 1)._logpdf(jump.x1), solution.ok

    def by_one_step(model: Model, jump: Transition) -> tuple[Array, Array]:
        t, wait = (jump.t0 + jump.t1) / 2, jump.t1 - jump.t0
        return _gaussian(jump.x1, jump.x0 + model.drift(jump.x0, t) * wait, model.diffusion(jump.x0, t) * wait), True

    ring = isinstance(domain, Ring)
    if isinstance(method, FiniteVolume) and not ring:
        near = _Patches(build, jumps, method.cells, domain or build(z)._support()).near
    else:
        block = int(np.clip(2**18 // method.footprint(build(z), 2), 1, 1024))
        near = _everywhere(functools.partial(_row_by_row(build, by_solving, block), rows=(jumps,)))
    rough = None if ring else functools.partial(_row_by_row(build, by_one_step, 4096), rows=(jumps,))
    return Likelihood(near, rough, lambda z, i: run(build(z), row(jumps, i)), first=1)


def _everywhere(evaluate: Evaluate) -> Callable[[Array], Evaluate]:
    return lambda z: evaluate


def _gaussian(x: Array, mean: Array, variance: Array) -> Array:
    return -((x - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _with_scores(logs: Callable[[Array], tuple[Array, Array]], z: Array) -> Terms:
    """Forward mode: a fit has few parameters, and the scores of single observations come free."""
    values, scores, extra = jax.vmap(lambda v: jax.jvp(logs, (z,), (v,), has_aux=True), 0, (None, -1, None))(
        jnp.eye(z.size)
    )
    return Terms(values, scores, extra)


def _blocks(f: Callable[..., Any], rows: Any, block: int) -> Any:
    """`vmap(f)` over the rows, a block at a time. The last block is filled up, so that one program serves."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // block)
    index = np.minimum(np.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    results = lax.map(lambda part: jax.vmap(f)(*part), row(rows, index))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _row_by_row(
    build: Callable[[Array], Model], term: Callable[..., tuple[Array, Array]], block: int
) -> Callable[..., Terms]:
    @jax.jit
    def evaluate(z: Array, rows: Any) -> Terms:
        return _blocks(lambda *one: _with_scores(lambda z: term(build(z), *one), z), rows, block)

    return evaluate


class _Patches:
    """Finite-volume transitions. Each starts on a small grid, and moves to finer ones if it needs them."""

    def __init__(self, build: Callable[[Array], Model], jumps: Transition, cells: int, domain: Any) -> None:
        self.build, self.jumps, self.domain = build, jumps, domain
        most = max(cells - cells % 4, 16)
        self.sizes = sorted({min(size, most) for size in (_FIRST_CELLS, 4 * _FIRST_CELLS, most)})
        self.lay = jax.jit(self._lay, static_argnums=2)
        self.program = functools.cache(self._program)

    def _lay(self, z: Array, jumps: Transition, cells: int) -> Any:
        model, x = self.build(z), np.append(self.jumps.x0, self.jumps.x1)
        times = np.quantile((self.jumps.t0 + self.jumps.t1) / 2, [0.5] if is_constant(model) else np.linspace(0, 1, 9))
        support = find_support(model, jnp.asarray(times), self.domain, tuple(jnp.asarray(np.quantile(x, [0, 0.5, 1]))))
        return _blocks(lambda jump: lay_patch(model, support, self.domain, jump, cells), (jumps,), 512)

    def _program(self, cells: int, breaks: int) -> Callable[..., Terms]:
        return _row_by_row(
            self.build,
            lambda model, jump, patch: log_transition(model, jump, patch, breaks),
            max(2048 // cells, 1),
        )

    def near(self, z: Array) -> Evaluate:
        instants = np.sort(schedule(signals_of(self.build(z)))[0])
        within = np.searchsorted(instants, self.jumps.t1, "right") - np.searchsorted(instants, self.jumps.t0)
        breaks = int(max(within.max(), instants.size > 0))
        levels, wanted = [], np.arange(self.jumps.x0.size)
        for cells in self.sizes:
            # Few sizes of batch mean few compilations.
            index = (
                wanted
                if not levels
                else np.resize(wanted, min(4 ** (((wanted.size - 1).bit_length() + 1) // 2), within.size))
            )
            jumps = jax.tree.map(lambda column, index=index: column[index], self.jumps)
            levels.append(
                (
                    index,
                    functools.partial(self.program(cells, breaks), rows=(jumps, self.lay(z, jumps, cells))),
                )
            )
            if cells == self.sizes[-1]:
                break
            wanted = np.unique(index[~(np.asarray(levels[-1][1](z).ok) < _REFINE)])
            if not wanted.size:
                break

        def evaluate(z: Array) -> Terms:
            terms = levels[0][1](z)
            for index, finer in levels[1:]:
                terms = jax.tree.map(lambda old, new, index=index: old.at[index].set(new), terms, finer(z))
            return terms._replace(ok=terms.ok < _DOUBT)

        return evaluate


def _of_snapshots(
    build: Callable[[Array], Model], data: Snapshots, method: Method, domain: Domain | None
) -> Likelihood:
    ts = np.unique(np.append(data.t0, data.times))
    seen = ~np.isnan(data.samples)
    if domain is not None:
        for wall, absorbs in zip((domain.lo, domain.hi), domain.absorbing, strict=True):
            seen &= ~(absorbs & (data.samples == wall))
    samples = real(np.where(seen, data.samples, np.median(data.samples[seen])), "samples")
    observed = slice(ts.size - data.times.size, None)

    def run(z: Array, method: Method) -> Any:
        return solve(build(z), ts, method, initial=data.initial, domain=domain)

    def by_density(z: Array) -> tuple[Array, Array]:
        solution = run(z, method)
        logs = each(lambda one, x: jax.vmap(one._logpdf)(x), row(solution.density, observed), samples)
        return logs - jnp.log(solution.mass[observed, None]), solution.ok

    def by_moments(z: Array) -> tuple[Array, Array]:
        solution = run(z, Moments())
        return _gaussian(samples, solution.mean[observed, None], solution.variance[observed, None]), True

    def flat(logs: Callable[[Array], tuple[Array, Array]]) -> Evaluate:
        @jax.jit
        def evaluate(z: Array) -> Terms:
            values, scores, ok = _with_scores(logs, z)
            values, scores = jnp.where(seen, values, 0.0), jnp.where(seen[..., None], scores, 0.0)
            return Terms(values.ravel(), scores.reshape(-1, z.size), jnp.broadcast_to(ok, seen.size))

        return evaluate

    rough = flat(by_moments) if domain is None else None
    return Likelihood(_everywhere(flat(by_density)), rough, lambda z, i: run(z, method), first=0)
