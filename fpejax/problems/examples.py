"""The members by which a plan is measured: its examples and some between them, each solved by `FiniteVolume()`."""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import is_direct, is_traced, row
from fpejax._jax.types import Flag, Scalar
from fpejax.densities.grid import GridDensity
from fpejax.methods.base import Evolution, Method
from fpejax.methods.estimates import Spread
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.planned import Planned
from fpejax.methods.solution import Solution
from fpejax.numerics.checks import Check
from fpejax.numerics.inputs import real
from fpejax.planning.merging import Drafted
from fpejax.planning.template import ADD_IT
from fpejax.stepping.books import deepest_log_mass
from fpejax.stepping.problem import Problem

_BETWEEN = 48  # sets of weights, for members between the examples on which the plan is tried
_CONCENTRATION = 1.0  # of their Dirichlet law, in all: small, so that they reach the edges of the range
Solving: TypeAlias = Callable[[Any, Method], Solution]
_FAILED = 16.0  # the excess of a run that fails a check which measures nothing. It asks for far more cells
_STRIDE = 4  # between the nodes of the true density at which another is compared with it


class Case(NamedTuple):
    """One set of parameters."""

    params: PyTree[ArrayLike]
    number: int | None  # among the examples

    def __str__(self) -> str:
        values = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), self.params)
        return f"{values}, between the examples," if self.number is None else f"example {self.number}, {values},"


class Outcome(NamedTuple):
    """How a method served one case."""

    case: Case
    solution: Solution | None
    excess: float  # the largest ratio of an error to its limit
    reason: str


class Known(NamedTuple):
    """A case with its converged solution, and the problems that it poses."""

    case: Case
    solution: Solution
    members: list[Drafted]

    @classmethod
    def of(cls, run: Solving, case: Case, tol: float) -> "Known":
        posed: list[tuple[Problem, bool]] = []
        try:
            solution = run(case.params, _Recording(posed.append))
        except ValueError as error:
            raise ValueError(f"plan cannot use {case} which is impossible: {error}") from error
        if not isinstance(solution, Solution) or not posed or np.ndim(solution.ts) != 1 or is_traced(posed):
            raise ValueError(
                "run(p, method) must hand the method to solve, outside any vmap, and return that one Solution; "
                f"got a {type(solution).__name__}{'' if posed else ' without a call of the method'}."
            )
        if not solution.ok:
            raise ValueError(f"plan cannot use {case} which FiniteVolume() itself doubts: {solution.message}")
        return cls(case, solution, [Drafted.of(problem, cyclic, tol) for problem, cyclic in posed[::-1]])

    @property
    def segments(self) -> int:
        return self.solution.ts.size - 1 + self.members[0].problem.timeline.piece_count - 1

    @property
    def heavy(self) -> bool:
        return isinstance(self.solution.density, GridDensity) and bool(_is_heavy(self.solution.density))

    def trial(self, run: Solving, method: Planned, tol: float) -> Outcome:
        """`attempt`, with the true error counted too."""
        trial = attempt(run, self.case, method)
        if trial.solution is None:
            return trial
        error = float(
            _distance(*(getattr(one.density, "spread", one.density) for one in (self.solution, trial.solution)))
        )
        if error / tol > trial.excess:
            return trial._replace(excess=error / tol, reason=f"its L1 error stays at {error:.2g}.")
        return trial


def known_examples(run: Solving, examples: PyTree[ArrayLike], tol: float) -> tuple[list[Known], list[Case]]:
    """The middle of the range and the examples; and some more cases between them."""
    if is_traced(examples) or not is_direct(()):
        raise ValueError("plan reads the values of its examples, so it cannot run under jit, vmap or grad.")
    examples = jax.tree.map(
        _column, examples, is_leaf=lambda node: isinstance(node, list) and np.isscalar(node and node[0])
    )
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(examples)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), examples)
        raise ValueError(
            'examples must be arrays with one leading axis of the same length, such as {"a": [0.5, 2], "b": [1, 1]}; '
            f"got the shapes {shapes}."
        )
    ((size,),) = sizes

    known = [Known.of(run, Case(jax.tree.map(operator.itemgetter(i), examples), i), tol) for i in range(size)]
    if size == 1:
        return known, []

    def blend(weights: np.ndarray, geometric: bool = False) -> Case:
        return Case(jax.tree.map(lambda leaf: _blended(leaf, weights, geometric), examples), None)

    between = np.random.default_rng(0).dirichlet(np.full(size, _CONCENTRATION / size), _BETWEEN)
    middle = solvable(run, [blend(np.full(size, 1 / size))], tol)
    return middle + known, [blend(weights, geometric) for weights in between for geometric in (False, True)]


def _blended(values: np.ndarray, weights: np.ndarray, geometric: bool) -> np.ndarray:
    """A weighted mean. The geometric one, of values that share a sign, visits every decade of a wide range."""
    nearest = values[np.argmax(weights)]
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return nearest
    if geometric and (values * nearest > 0).all():
        return nearest * np.exp(np.tensordot(weights, np.log(values / nearest), 1)).astype(values.dtype)
    return nearest + np.tensordot(weights, values - nearest, 1).astype(values.dtype)


def solvable(run: Solving, cases: Sequence[Case], tol: float) -> list[Known]:
    """Those of some cases that `FiniteVolume()` can solve. The range between the examples may hold others."""
    known = []
    for case in cases:
        with contextlib.suppress(ValueError):
            known.append(Known.of(run, case, tol))
    return known


def attempt(run: Solving, case: Case, method: Planned) -> Outcome:
    """A run of one case, judged by its own checks."""
    checks: list[Check] = []
    try:
        solution = run(case.params, _Measuring(**vars(method), note=checks.extend))
    except ValueError as error:
        return Outcome(case, None, _FAILED, str(error))
    ratios = [np.divide(check.values["error"], check.values["limit"]) for check in checks if "limit" in check.values]
    excess = np.nan_to_num(np.max(ratios), nan=_FAILED, posinf=_FAILED)
    return Outcome(
        case, solution, excess if solution.ok or excess > 1 else _FAILED, solution.message.replace(ADD_IT, "").strip()
    )


class _Recording(FiniteVolume):
    note: Callable[[tuple[Problem, bool]], None] = eqx.field(static=True, repr=False)

    def __init__(self, note: Callable[[tuple[Problem, bool]], None]) -> None:
        super().__init__()
        self.note = note

    def evolve(self, problem: Problem, cyclic: bool = False) -> Evolution:
        self.note((problem, cyclic))
        return super().evolve(problem, cyclic)


class _Measuring(Planned):
    note: Callable[[list[Check]], None] = eqx.field(static=True)

    def evolve(self, problem: Problem, cyclic: bool = False) -> Evolution:
        run = super().evolve(problem, cyclic)
        self.note(run.checks)
        return run


def _column(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    return np.asarray(real(array, "examples")) if array.dtype.kind not in "biu" else array


@light_stage
def _is_heavy(density: GridDensity) -> Flag:
    first = row(density, 0)
    masses = first.values * first._rule()[1]
    spread = Spread.of(first.nodes, masses[None], first.nodes[xp.argmax(masses)])
    return (first.open_ends & spread.heavy_from_the_start()).any()


@light_stage
def _distance(true: GridDensity, other: GridDensity) -> Scalar:
    """The largest L1 distance between the survivors of two runs."""

    def between(true: GridDensity, other: GridDensity) -> Scalar:
        x = true.nodes[::_STRIDE]
        below = true._cdf(x) / true.mass - other._cdf(x) / other.mass
        distance = xp.abs(xp.diff(xp.concatenate([xp.zeros(1), below, xp.zeros(1)]))).sum()
        return xp.where(true.mass > math.exp(deepest_log_mass()), xp.nan_to_num(distance, nan=1.0), 0.0)

    return xp.vmap(between)(true, other).max()
