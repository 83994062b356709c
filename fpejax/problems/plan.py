"""One grid and one list of steps for many members."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from fpejax._jax.tracing import shown
from fpejax._jax.types import Scalar, by_precision
from fpejax.methods.base import Method
from fpejax.methods.estimates import DOUBTFUL, DOUBTFUL_TAIL, absorbed_difference, exit_difference
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.planned import Planned
from fpejax.numerics.arrays import constant
from fpejax.numerics.checks import AccuracyWarning
from fpejax.numerics.inputs import real, setting
from fpejax.planning.marking import Marking
from fpejax.planning.merging import Merged, Unlike
from fpejax.problems.examples import Case, Known, Outcome, Solving, attempt, known_examples, solvable
from fpejax.stepping.books import Books, deepest_log_mass
from fpejax.stepping.dynamics import State
from fpejax.stepping.fixed import Fixed
from fpejax.stepping.grid import correction

_FIRST_CELLS = 64
_MOST_CELLS = FiniteVolume().cells  # those of the runs against which a plan is measured
_LEAST_TOL = 1e-5  # about the error of those runs
_RUNGS = 6  # sizes for each doubling of the cells. Each size is compiled, so plans share a few
_MOST_RUNGS = 8  # between two tries, as the error on a very coarse grid follows no power law
_ORDER = 3  # in the cells: between that of a smooth model and that of a kink
_MARGIN = 0.8  # of the tolerance and of every limit, for the members that were not tried
_TIME_SHARE = 0.25  # of the tolerance, for the steps of one segment. The errors of several add up, and then decay
_TIGHTER = 3  # by which that share is cut, if that helps
_HELPS = 0.85  # it does if it leaves less than this share of the error
_MOST_ROUNDS = 4  # in which those that it does not suit join the examples
_JOINS = 0.9  # of the tolerance or of a limit: one that comes so near may have a neighbour that passes it
_JOINING = 4  # in each round


def plan(run: Solving, examples: PyTree[ArrayLike], *, tol: float = 2e-4) -> Method:
    """A method for many members: one grid and one list of steps that serve the examples and all between them.

    Args:
        run: `run(p, method)` solves for the parameters p with that method, and returns the `Solution`.
        examples: a pytree of parameters with a leading axis, such as the corners of a range.
        tol: the L1 error of the density, for which the grid and the steps are about the fewest.

    A planned run has no search in it, so it compiles sooner than `FiniteVolume()` and a batch of them is a hundred
    times as fast. Each member still measures its own error, and one that the plan does not suit is flagged. `plan`
    itself reads values, so it does not run under `jit`, `vmap` or `grad`.
    """
    if not callable(run):
        raise ValueError(f"run must be a function run(p, method) that returns a Solution; got {shown(run)}.")
    if (tol := setting(tol, "tol")) < by_precision(_LEAST_TOL, 10 * _LEAST_TOL):
        raise ValueError(f"tol must be at least 1e-5, or 1e-4 in float32; got {tol:g}. For more digits use Spectral().")
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning), jax.disable_jit():
        known, between = known_examples(run, examples, tol)
        cells = _FIRST_CELLS
        for _ in range(_MOST_ROUNDS):
            method = _smallest(run, known, tol, cells)
            worst = sorted(between, key=lambda case: -attempt(run, case, method).excess)[:_JOINING]
            joining = [one for one in solvable(run, worst, tol) if one.trial(run, method, tol).excess > _JOINS]
            if not joining:
                return method
            known, cells = known + joining, method.template.grid.fine.cells
    raise _unserved(joining[0].case, joining[0].trial(run, method, tol).reason)


def _smallest(run: Solving, known: list[Known], tol: float, cells: int) -> Planned:
    """About the smallest plan, from so many cells on, that serves the known members with a margin."""
    members = [(one, member) for one in known for member in one.members]
    heavy = any(one.heavy for one in known)
    try:
        family = Merged.of([member for _, member in members], heavy)
    except Unlike as error:
        raise _unserved(members[error.index][0].case, f"{error}.") from None

    def tried(cells: int, share: float) -> tuple[Planned, Outcome]:
        # The check takes only the `correction` of the coarse run's error, which may be twice the share of its limit.
        tolerances = share * tol, 2 * share * _MARGIN / float(correction(constant(1.0)))
        markings = Marking(_distance, tolerances), Marking(_distance, tolerances)
        marking = Planned(family.template(cells, tol), *markings, known[0].segments, heavy)
        worst = max((one.trial(run, marking, tol) for one in known), key=lambda trial: trial.excess)
        steps, cycle_steps = (Fixed(real(one.marks, "marks")) for one in markings)
        return dataclasses.replace(marking, steps=steps, cycle_steps=cycle_steps), worst

    share = _TIME_SHARE
    method, worst = tried(cells, share)
    while worst.excess > _MARGIN:
        if (tighter := tried(cells, share / _TIGHTER))[1].excess < _HELPS * worst.excess:
            (method, worst), share = tighter, share / _TIGHTER
            continue
        if cells == _MOST_CELLS:
            raise _unserved(worst.case, worst.reason)
        cells = _more_cells(cells, worst.excess / _MARGIN)
        method, worst = tried(cells, share)
    return method


def _more_cells(cells: int, excess: float) -> int:
    """The even number that should remove an excess."""
    rungs = np.clip(round(_RUNGS * math.log2(excess) / _ORDER), 1, _MOST_RUNGS)
    rung = round(_RUNGS * math.log2(cells)) + rungs
    return min(2 * round(2 ** (rung / _RUNGS) / 2), _MOST_CELLS)


def _distance(state: State, finer: State, age: Scalar) -> Float[Array, "2"]:
    """The L1 error of some steps on the fine mesh, and their error on the coarse one as a share of its limit."""

    def in_mass(books: Books, other: Books) -> Scalar:
        return jnp.abs(books.masses - other.masses).sum() + absorbed_difference(books, other)

    in_exits = exit_difference(finer.coarse, state.coarse, age)
    on_coarse = jnp.maximum(in_mass(state.coarse, finer.coarse) / DOUBTFUL, in_exits / DOUBTFUL_TAIL)
    counts = finer.fine.log_survival > deepest_log_mass()
    return jnp.where(counts, jnp.stack([in_mass(state.fine, finer.fine), on_coarse]), 0.0)


def _unserved(case: Case, reason: str) -> ValueError:
    return ValueError(
        f"No one grid of up to {_MOST_CELLS} cells serves {case} together with the others: {reason} "
        "Split the range between several plans, or use FiniteVolume()."
    )
