"""The method that `plan` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.methods.chain_method import ChainMethod
from fpejax.methods.estimates import DOUBTFUL, Advice
from fpejax.models.base import Model
from fpejax.models.domains import Domain, Ring
from fpejax.numerics.checks import Check, Status, verify
from fpejax.numerics.inputs import real
from fpejax.operators.boundaries import Joined
from fpejax.operators.table import tabulate
from fpejax.planning.marking import Marking
from fpejax.planning.plans import Plan
from fpejax.planning.template import Template
from fpejax.stepping.fixed import ADD_IT, Fixed
from fpejax.stepping.grid import Grid
from fpejax.stepping.problem import Problem
from fpejax.stepping.start import sampled_amounts


class Planned(ChainMethod):
    """`FiniteVolume` on one grid and one list of steps, which were chosen for a family of problems.

    A run is a `lax.scan` of fixed length. It still measures its own error, and its mass at the edges of the grid.
    """

    template: Template
    steps: Fixed | Marking
    cycle_steps: Fixed | Marking  # of the period through which a `Periodic` start is found
    segments: int = eqx.field(static=True)  # between the output times and the jumps of the examples
    heavy: bool = eqx.field(static=True)  # whether a tail of the examples is heavy from the start

    def __repr__(self) -> str:
        steps = 2 * (self.segments + self._marks)  # on the fine mesh
        return f"Planned(cells={self.template.grid.fine.cells}, steps={steps})"

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "Planned":
        if isinstance(domain, Ring) != isinstance(self.template.grid.boundary, Joined):
            raise ValueError(f"This plan was made for another kind of domain than {domain}. Make a plan for it.")
        # JAX can fail on an array that it has met in the other precision.
        return jax.tree.map(lambda leaf: real(leaf, "the plan") if eqx.is_inexact_array(leaf) else leaf, self)

    def footprint(self, model: Model, times: int) -> float:
        return (7 * times + 2 * self._marks + 100) * self.template.grid.fine.cells

    def _plan(self, problem: Problem, cyclic: bool) -> Plan:
        model, times = problem.model, frozen(problem.timeline).samples()
        support, ends_as_planned = self.template.support(model, times, problem.domain)
        grid, coverage, _ = self.template.laid(support, model, problem.ts[0])
        still = frozen(grid)
        coverage, suited = self.template.suits(still, coverage, tabulate(frozen(model), times, still.fine.points))
        checks = [ends_as_planned, *suited, _holds_start(*frozen((problem.initial, grid)))]
        return Plan(grid, coverage, self.cycle_steps if cyclic else self.steps, checks)

    @property
    def _marks(self) -> int:
        return self.steps.marks.size

    @property
    def _advice(self) -> Advice:
        return Advice("The plan", ADD_IT, ADD_IT, ADD_IT)

    @property
    def _sums_moments(self) -> bool:
        return not self.heavy


@stage
def _holds_start(initial: Density | Point, grid: Grid) -> Check:
    """Two meshes would agree on a start that lies beyond both, or between their nodes."""
    nodes = grid.fine.nodes
    if isinstance(initial, Point):
        x0 = grid.boundary.wrapped(initial.x0, nodes)
        missed = 1.0 * ((x0 < nodes[0] - grid.fine.gaps[0]) | (x0 > nodes[-1] + grid.fine.gaps[1]))
    else:
        missed = jnp.abs(sampled_amounts(initial, grid, singular=True)[0].sum() / initial._total() - 1)
    message = (
        "About {error} of the start lies beyond the plan's grid, from {lo} to {hi}, or between its nodes. " + ADD_IT
    )
    limit = jnp.array(DOUBTFUL)
    return verify(Status.TRUNCATED, missed < limit, message, error=missed, limit=limit, lo=nodes[0], hi=nodes[-1])
