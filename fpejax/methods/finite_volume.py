"""The robust grid method."""

import equinox as eqx
from jax import Array

from fpejax.methods.base import limit_steps
from fpejax.methods.chain_method import ChainMethod
from fpejax.methods.estimates import Advice
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.inputs import count, setting
from fpejax.planning.laying import lay_grid
from fpejax.planning.plans import ESCAPES, Plan
from fpejax.stepping.evolution import Adaptive
from fpejax.stepping.march import MAX_STEPS
from fpejax.stepping.problem import Problem


class FiniteVolume(ChainMethod):
    """Exponentially fitted fluxes between `cells` cells, with implicit time steps.

    It treats any model and any wall, conserves mass, and is never negative. The grid is chosen for
    the problem. Steps of fourth order adapt, to an accuracy that matches the grid's, unless `dt`
    fixes the length of second-order ones. A run on every second node, with steps twice as long,
    goes along to tell whether both were fine enough.
    """

    cells: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, cells: int = 4000, dt: float | None = None, *, max_steps: int = MAX_STEPS) -> None:
        self.cells, self.max_steps = count(cells, "cells", 8), count(max_steps, "max_steps", 1)
        self.dt = None if dt is None else setting(dt, "dt")

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "FiniteVolume":
        limit_steps("FiniteVolume", ts, self.dt, self.max_steps)
        return self

    def footprint(self, model: Model, times: int) -> float:
        return (5 * times + 100) * self.cells

    def _plan(self, problem: Problem, cyclic: bool) -> Plan:
        grid, coverage, checks = lay_grid(problem, self.cells, cyclic)
        return Plan(grid, coverage, Adaptive(self.dt, self.max_steps), checks)

    @property
    def _advice(self) -> Advice:
        finer = "Use more cells." if self.dt is None else "Use more cells or a shorter dt."
        return Advice("FiniteVolume", finer, ESCAPES, "For the moments give a domain with walls, or shorten the run.")
