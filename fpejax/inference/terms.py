"""Compiled log-densities of observations, with their scores. Fits of one kind share these programs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.densities.base import each
from fpejax.densities.point import Point
from fpejax.grids.support import find_support
from fpejax.inference.transitions import Patch, Transition, lay_patch, log_transition
from fpejax.methods.base import Method
from fpejax.methods.moments import Moments
from fpejax.methods.solution import Solution
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Interval
from fpejax.numerics.arrays import Array, row
from fpejax.numerics.functions import Traced
from fpejax.numerics.loops import in_blocks
from fpejax.problems.posing import read_model
from fpejax.problems.solve import solve


class Builder(eqx.Module):
    """The user's `build` as a pytree, and as a function of the vector z that the optimiser sees."""

    leaves: Traced
    structure: Any = eqx.field(static=True)

    def __init__(self, build: Callable[[dict[str, Array]], Model], names: tuple[str, ...], logged: np.ndarray) -> None:
        structures = []

        def flattened(*z: Array) -> tuple[Array, ...]:
            params = {name: jnp.exp(value) if log else value for name, value, log in zip(names, z, logged, strict=True)}
            leaves, structure = jax.tree.flatten(read_model(build(params)))
            structures.append(structure)
            return 0.0, *leaves

        self.leaves = Traced(flattened, "build", names, lambda call, *z: call(*z))
        self.structure = structures[0]

    def __call__(self, z: Array) -> Model:
        return jax.tree.unflatten(self.structure, self.leaves.outputs(*z)[1:])


class Terms(NamedTuple):
    """For each observation: ln p, its gradient in z, and the method's doubt, which is too great from 1 on."""

    logs: Array
    scores: Array
    doubts: Array


@jax.jit
def by_one_step(build: Builder, jumps: Transition, z: Array) -> Terms:
    """Transitions as one Euler step: rough, but smooth and finite however poor the parameters."""

    def term(model: Model, jump: Transition) -> tuple[Array, Array]:
        t, wait = (jump.t0 + jump.t1) / 2, jump.t1 - jump.t0
        return _gaussian(jump.x1, jump.x0 + model.drift(jump.x0, t) * wait, model.diffusion(jump.x0, t) * wait), 0.0

    return _row_by_row(term, build, z, (jumps,), 4096)


def solve_transition(model: Model, jump: Transition, method: Method, domain: Domain | None) -> Solution:
    return solve(model, jnp.stack([jump.t0, jump.t1]), method, initial=Point(jump.x0), domain=domain)


@jax.jit
def by_solving(build: Builder, jumps: Transition, method: Method, domain: Domain | None, z: Array) -> Terms:
    """Transitions by a whole run of the method for each."""

    def term(model: Model, jump: Transition) -> tuple[Array, Array]:
        solution = solve_transition(model, jump, method, domain)
        return row(solution.density, 1)._logpdf(jump.x1), 1.0 - solution.ok

    return _row_by_row(term, build, z, (jumps,), int(np.clip(2**18 // method.footprint(build(z), 2), 1, 1024)))


@functools.partial(jax.jit, static_argnames="cells")
def patches(build: Builder, jumps: Transition, domain: Interval, scope: Any, z: Array, cells: int) -> Patch:
    """A grid for each transition. `scope` holds times that stand for the data, and its range of values."""
    model = build(z)
    support = find_support(model, scope[0], domain, scope[1])
    return in_blocks(lambda jump: lay_patch(model, support, domain, jump, cells), jumps, 512)


@functools.partial(jax.jit, static_argnames="breaks")
def by_patches(build: Builder, jumps: Transition, grids: Patch, z: Array, breaks: int) -> Terms:
    """Transitions by finite volumes on their own small grids."""
    term = functools.partial(log_transition, breaks=breaks)
    return _row_by_row(term, build, z, (jumps, grids), max(2048 // (grids.nodes.shape[1] - 1), 1))


class Ensemble(NamedTuple):
    """Snapshots as arrays. Row i of `samples` belongs to the ith of the last times in `ts`."""

    ts: Array
    samples: Array
    seen: Array
    initial: Any


@jax.jit
def by_density(build: Builder, data: Ensemble, method: Method, domain: Domain | None, z: Array) -> Terms:
    """Snapshots under the density of the survivors."""

    def logs(z: Array) -> tuple[Array, Array]:
        solution = solve(build(z), data.ts, method, initial=data.initial, domain=domain)
        density, mass = row((solution.density, solution.mass), slice(-len(data.samples), None))
        values = each(lambda one, x: jax.vmap(one._logpdf)(x), density, data.samples)
        return values - jnp.log(mass[:, None]), solution.ok

    return _of_the_seen(logs, data, z)


@jax.jit
def by_moments(build: Builder, data: Ensemble, z: Array) -> Terms:
    """Snapshots under Gaussians with the moment method's mean and variance."""

    def logs(z: Array) -> tuple[Array, Array]:
        solution = solve(build(z), data.ts, Moments(), initial=data.initial)
        mean, variance = row((solution.mean, solution.variance), np.s_[-len(data.samples) :, None])
        return _gaussian(data.samples, mean, variance), True

    return _of_the_seen(logs, data, z)


def _of_the_seen(logs: Callable[[Array], tuple[Array, Array]], data: Ensemble, z: Array) -> Terms:
    values, scores, ok = _with_scores(logs, z)
    values, scores = jnp.where(data.seen, values, 0.0), jnp.where(data.seen[..., None], scores, 0.0)
    return Terms(values.ravel(), scores.reshape(-1, z.size), jnp.where(ok, 0.0, data.seen.ravel()))


def _gaussian(x: Array, mean: Array, variance: Array) -> Array:
    return -((x - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _with_scores(logs: Callable[[Array], tuple[Array, Array]], z: Array) -> Terms:
    """Forward mode: a fit has few parameters, and the scores of single observations come free."""
    return Terms(*jax.vmap(lambda v: jax.jvp(logs, (z,), (v,), has_aux=True), 0, (None, -1, None))(jnp.eye(z.size)))


def _row_by_row(term: Callable[..., tuple[Array, Array]], build: Builder, z: Array, rows: Any, block: int) -> Terms:
    return in_blocks(lambda one: _with_scores(lambda z: term(build(z), *one), z), rows, block)
