"""The robust grid method."""

import copy

import equinox as eqx
from jax import Array

from fpejax.methods.base import limit_steps
from fpejax.methods.chain_method import ChainMethod
from fpejax.methods.estimates import Advice
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.models.events import has_dense_jumps
from fpejax.numerics.inputs import count, setting
from fpejax.planning.laying import lay_grid
from fpejax.planning.plans import ESCAPES, Plan
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.problem import Problem

_CELLS, _CELLS_FOR_JUMPS = 4000, 1000
MATRICES = 30  # of cells² floats, which a run with jumps and its gradient hold at once


class FiniteVolume(ChainMethod):
    """Exponentially fitted fluxes between `cells` cells, with implicit time steps.

    It treats any model and any wall, conserves mass, and is never negative. The grid is chosen for
    the problem. Steps of fourth order adapt, to an accuracy that matches the grid's, unless `dt`
    fixes the length of second-order ones. A run on every second node, with steps twice as long,
    goes along to tell whether both were fine enough.

    By default there are 4000 cells. Jumps `by` a size cost their square or more, so those get 1000.
    """

    cells: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)
    by_default: bool = eqx.field(static=True, repr=False)  # whether the cells were left open

    def __init__(self, cells: int | None = None, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.cells, self.by_default = (_CELLS, True) if cells is None else (count(cells, "cells", 8), False)
        self.max_steps = count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "FiniteVolume":
        limit_steps("FiniteVolume", ts, self.dt, self.max_steps)
        if not self.by_default or not has_dense_jumps(model):
            return self
        fewer = copy.copy(self)
        object.__setattr__(fewer, "cells", _CELLS_FOR_JUMPS)
        return fewer

    def footprint(self, model: Model, times: int) -> float:
        return (5 * times + 100 + MATRICES * self.cells * has_dense_jumps(model)) * self.cells

    def _plan(self, problem: Problem, cyclic: bool) -> Plan:
        grid, coverage, checks = lay_grid(problem, self.cells, cyclic)
        return Plan(grid, coverage, Adaptive(self.dt, self.max_steps), checks)

    @property
    def _advice(self) -> Advice:
        finer = "Use more cells." if self.dt is None else "Use more cells or a shorter dt."
        return Advice("FiniteVolume", finer, ESCAPES, "For the moments give a domain with walls, or shorten the run.")
