"""The information in each further observation of a stationary path.

    g(Δ) = ∫ π(x₀) g(Δ | x₀) dx₀

g(Δ | x₀) is the information in the state of a run from the point x₀, and one run serves every wait. The average is by
Gauss rules for the stationary law π in y = ∫dx/σ, in which every step spreads alike, so that g is smooth in y.
The rules grow until two agree.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from fpejax._jax.functions import traceable
from fpejax._jax.host import xp
from fpejax._jax.loops import anywhere
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete, frozen, frozen_unless, is_known, row
from fpejax._jax.types import Flag, Flags, Index, Scalar, by_precision
from fpejax.densities.base import Density
from fpejax.densities.information import FisherMatrix, Matrices
from fpejax.densities.point import Point
from fpejax.inference.endings import is_steady
from fpejax.inference.parameters import Leaves, Parameters
from fpejax.inference.scores import Found, Sizes, floor_of, is_a_number, quietly, relative_error, sizes_of
from fpejax.inference.state_information import state_information
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.models.events import refuse_terms
from fpejax.numerics.arrays import constant
from fpejax.numerics.checks import Check, Report, Status, guarded, require, stop_at_errors, verify
from fpejax.numerics.inputs import Numbers, real
from fpejax.problems.consistency import settled_density
from fpejax.problems.posing import read_fixed_domain, read_lone_model, rules_at
from fpejax.problems.solve import solve_at
from fpejax.stepping.timeline import Times

_ORDERS = (6, 12, 24, 48)  # the starts of each rule
_RULE = np.repeat(np.arange(len(_ORDERS)), _ORDERS)  # to which each start belongs
_AGREEMENT = 2e-3  # the relative difference of two rules, which is the error of the smaller
_RARE = 1e-10, 1e-6  # in float64 and float32: the mass of each tail in which no run starts
_SLIGHT = 1e-3  # of an entry. The doubts about a start that adds less do not matter

_NONE = "path_fisher needs one; for a run from a given start, use fisher."
_UNRESOLVED = (
    "The average over the stationary law has not converged for the wait {wait}: its relative error may be {error}. "
    "The information may rest on a far tail, on an end, or on a range of x that is narrow beside that law. "
    "A longer wait, or a domain with walls, smooths those."
)

_PerStart: TypeAlias = Float[Array, " starts"]


class _Starts(NamedTuple):
    """The points of all the rules, in one row."""

    x: _PerStart
    weights: _PerStart
    outermost: Bool[Array, " starts"]  # whether a tail runs on beyond it


class _Tally(NamedTuple):
    """For each rule, the sum so far, and the part of it from the outermost starts."""

    sums: Float[Array, "rules waits k k"]
    tails: Float[Array, "rules waits k k"]

    def errors(self, sizes: Sizes) -> Float[Array, "rules-1 waits"]:
        """Those of every rule but the first."""
        errors = xp.abs(xp.diff(self.sums, axis=0)) + self.tails[1:]
        return relative_error(errors, self.sums[1:], floor_of(sizes))


def path_fisher(
    build: Callable[[PyTree], Model], params: PyTree, waits: Numbers, *, domain: Domain | None = None
) -> FisherMatrix:
    """The information about `params` in each further observation of a stationary path of `build(params)`.

    There is a matrix for each of `waits`, the intervals at which the path may be sampled. A path of n steps holds n
    times as much, so `cramer_rao(n)` bounds the errors of a `fit` to it. Each parameter takes 18 to 90 runs of `solve`.
    """
    if not callable(build):
        raise ValueError(f"build must be a function from params to a model; got {build!r}.")
    parameters, waits = Parameters(params), real(waits, "waits")
    if waits.ndim > 1 or not waits.size:
        raise ValueError(f"waits must be one number or a list of them; got an array of shape {waits.shape}.")

    def model_of(leaves: Leaves) -> Model:
        with traceable("build(params)"):
            return read_lone_model(build(parameters.tree(leaves)), "path_fisher")

    model = model_of(parameters.leaves)
    domain = read_fixed_domain(model, domain, "path_fisher")
    cure = "It needs a path that has a place at every time. For a run from a given start, use fisher."
    refuse_terms("path_fisher", model, domain, cure, but=("Jumps", "Porous"))
    if not is_steady(model, domain):
        raise ValueError(f"A model that depends on t has no stationary law. {_NONE}")
    with quietly():
        starts, at_rest = _starts((model, domain, waits))
    leaves = parameters.leaves
    if not is_known(starts):
        leaves, waits = frozen_unless(~jnp.isnan(starts.x[0]), (leaves, waits))
    elif not np.isfinite(np.asarray(concrete(starts.x))).all():
        raise ValueError(f"path_fisher cannot average over the stationary law. {at_rest.message()}")
    (ts, places), sizes = _times(waits), sizes_of(leaves)

    def from_point(x0: Scalar) -> tuple[Matrices, Report]:
        def run(leaves: Leaves) -> object:
            return solve_at(ts, model_of(leaves), FiniteVolume(), Point(x0), domain, repeats=True)

        with quietly():
            found = state_information(run, leaves, sizes, parameters.names)
        return found.matrix, Report.joined([*found.told, found.untold])

    tally = _Tally(*constant(np.zeros((2, len(_ORDERS), ts.size - 1, sizes.size, sizes.size), waits.dtype)))
    average = _in_turn if is_known((starts, ts, leaves)) else _in_a_scan
    matrix, of_runs, checks = _concluded(*average(from_point, starts, tally, sizes), ts, places, sizes)
    return Found(matrix, [], Report.joined([at_rest, of_runs, Report(checks)])).announced(parameters.names)


@guarded
def _starts(inputs: tuple[Model, Domain | None, Float[Array, "*waits"]]) -> tuple[_Starts, list[Check]]:
    model, domain, waits = inputs
    now = Snapshot(model, real(0.0, "t"))
    density, checks = settled_density(now, domain, _NONE)
    checks = [_waits_rule(frozen(waits)), *rules_at(model, domain, now.t), *checks]
    stop_at_errors(checks)
    return _gauss_rules(*_as_atoms(density, now)), checks


@light_stage
def _waits_rule(waits: Float[Array, "*waits"]) -> Check:
    holds = ((waits > 0) & (waits < np.inf)).all()
    return require(holds, "waits must be positive and finite; got {waits}.", waits=waits)


@stage
def _as_atoms(density: Density, now: Snapshot) -> tuple[Array, Array, Array, Flags]:
    """The x, the y and the mass of points that stand for the density without its far tails; and its open ends."""
    atoms, p = density._weighed()
    masses = atoms.weights * p / jnp.sum(atoms.weights * p)
    rare = by_precision(*_RARE)
    kept = (jnp.cumsum(masses) > rare) & (lax.cumsum(masses, reverse=True) > rare)
    x = jnp.clip(atoms.x, atoms.x.min(where=kept, initial=np.inf), atoms.x.max(where=kept, initial=-np.inf))
    noise = now.diffusion((x[:-1] + x[1:]) / 2)
    steps = jnp.where(noise > 0, jnp.diff(x) / jnp.sqrt(jnp.where(noise > 0, noise, 1.0)), 0.0)
    y = jnp.cumsum(jnp.append(0.0, steps))
    return x, 2 * y / frozen(y[-1]) - 1, jnp.where(kept, masses, 0.0), density._panels().open_ends


@stage
def _gauss_rules(x: Array, y: Array, masses: Array, open_ends: Flags) -> _Starts:
    """Golub and Welsch's rules, from Stieltjes's recurrence for the orthogonal polynomials of the masses."""

    def recur(state: tuple[Array, Array, Scalar], _: None) -> tuple[tuple[Array, Array, Scalar], tuple[Scalar, Scalar]]:
        before, now, link = state
        centre = jnp.sum(masses * y * now**2)
        after = jnp.where(masses > 0, (y - centre) * now - link * before, 0.0)
        link = jnp.sqrt(jnp.sum(masses * after**2))
        return (now, after / link, link), (centre, link)

    centres, links = lax.scan(recur, (0 * y, jnp.ones_like(y) / jnp.sqrt(masses.sum()), 0 * y[0]), length=_ORDERS[-1])[
        1
    ]
    jacobi = jnp.diag(centres) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1)
    rules = [jnp.linalg.eigh(jacobi[:order, :order]) for order in _ORDERS]
    nodes, weights = jnp.concatenate([rule[0] for rule in rules]), jnp.concatenate([rule[1][0] ** 2 for rule in rules])
    first, last = np.diff(_RULE, prepend=-1) > 0, np.diff(_RULE, append=len(_ORDERS)) > 0
    return _Starts(jnp.interp(nodes, y, x), weights, (open_ends[0] & first) | (open_ends[1] & last))


@light_stage
def _times(waits: Float[Array, "*waits"]) -> tuple[Times, Int[Array, "*waits"]]:
    """The output times of a run, and which of those after the start each wait is."""
    order = xp.argsort(frozen(waits.ravel()))
    return xp.append(0.0, waits.ravel()[order]), xp.argsort(order).reshape(waits.shape)


_FromPoint: TypeAlias = Callable[[Scalar], tuple[Matrices, Report]]
_Averaged: TypeAlias = tuple[_Tally, Float[Array, "starts waits k"], Report]  # and each start's part and report


def _in_turn(from_point: _FromPoint, starts: _Starts, tally: _Tally, sizes: Sizes) -> _Averaged:
    """With known values each run is a direct call, which shares the programs of `solve`."""
    results = []
    for i, rule in enumerate(_RULE):
        if not concrete(_is_needed(tally, rule, sizes)):
            break
        matrix, report = from_point(starts.x[i])
        tally, part = _added(tally, starts, np.int64(i), matrix)
        results.append(frozen((part, report)))
    results += [(0 * results[0][0], results[0][1])] * (_RULE.size - len(results))
    parts, reports = jax.tree.map(lambda *rows: np.stack(rows), *jax.tree.map(concrete, results))
    return tally, parts, reports


def _in_a_scan(from_point: _FromPoint, starts: _Starts, tally: _Tally, sizes: Sizes) -> _Averaged:
    run = jax.jit(from_point)  # so that it is traced once
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(run, starts.x[0]))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(tally: _Tally, i: Index) -> tuple[_Tally, tuple[Array, Report]]:
        needed = _is_needed(tally, jnp.asarray(_RULE)[i], sizes) & ~jnp.isnan(starts.x[i])
        matrix, report = lax.cond(anywhere(needed), run, lambda x0: blank, starts.x[i])
        tally, part = _added(tally, starts, i, jnp.where(needed, matrix, 0.0))
        return tally, frozen((part, report))

    tally, (parts, reports) = lax.scan(step, tally, np.arange(_RULE.size))
    return tally, parts, reports


@light_stage
def _is_needed(tally: _Tally, rule: Index, sizes: Sizes) -> Flag:
    """Whether none of the rules before this one has agreed with its forerunner."""
    agrees = (tally.errors(sizes) < _AGREEMENT).all(axis=1)
    return ~(agrees & (xp.arange(1, len(_ORDERS)) < rule)).any()


@light_stage
def _added(tally: _Tally, starts: _Starts, i: Index, matrix: Matrices) -> tuple[_Tally, Float[Array, "waits k"]]:
    part, rule = starts.weights[i] * matrix[1:], xp.asarray(_RULE)[i]
    tails = tally.tails.at[rule].add(xp.where(starts.outermost[i], frozen(part), 0.0))
    return _Tally(tally.sums.at[rule].add(part), tails), xp.diagonal(part, axis1=-2, axis2=-1)


@light_stage
def _concluded(
    tally: _Tally,
    parts: Float[Array, "starts waits k"],
    reports: Report,
    ts: Times,
    places: Int[Array, "*waits"],
    sizes: Sizes,
) -> tuple[Matrices, Report, list[Check]]:
    """The sum of the first rule that agrees, the report of a doubtful start that matters, and its own checks."""
    errors = tally.errors(sizes)
    rule = 1 + xp.argmax((errors < _AGREEMENT).all(axis=1).at[-1].set(True))
    matrix, errors = tally.sums[rule], errors[rule - 1]
    entries = frozen(xp.diagonal(matrix, axis1=-2, axis2=-1)) + floor_of(sizes)
    matters = (xp.asarray(_RULE) == rule) & ~(parts <= _SLIGHT * entries).all(axis=(1, 2))
    doubtful = matters & ~reports.holds.all(axis=-1)
    first = row(reports, doubtful.argmax())
    report = Report._of(first.holds | ~doubtful.any(), first.numbers, first.forms)
    wait, error = ts[1 + errors.argmax()], errors.max()
    converged = verify(Status.UNRESOLVED, ~(error >= _AGREEMENT), _UNRESOLVED, wait=wait, error=error)
    return matrix[places], report, [converged, is_a_number(matrix)]
