"""An analytic density that needs no moments."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fpejax._jax.loops import when
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Scalar, by_precision
from fpejax.densities import family
from fpejax.densities.base import Density
from fpejax.densities.family import Family
from fpejax.densities.named import Gaussian
from fpejax.densities.point import Point
from fpejax.methods.base import Evolution, Method, Problem
from fpejax.methods.moments import QUADRATURE_FLOATS, start_in_family
from fpejax.models.base import Model, Snapshot, signals_of
from fpejax.models.domains import Domain, Ring
from fpejax.numerics import extrapolation, layout
from fpejax.numerics.checks import Status, require, verify
from fpejax.numerics.inputs import count
from fpejax.numerics.layout import Layout, Support
from fpejax.planning.start import Start, locate_start
from fpejax.signals import Signal
from fpejax.stepping.march import MAX_STEPS, Pace, march
from fpejax.stepping.moment_equations import LEAST_STEPS

# For float64, and for float32.
_TOLERANCE = 1e-8, 1e-3  # of one step, in ln p
_POINT_AGE = 1e-8, 1e-3  # of the first wait: the time for which a start from a point has already diffused


class _State(NamedTuple):
    theta: Float[Array, "2"]
    where: Layout
    piece: Index  # with t, the family that θ belongs to
    t: Scalar


class Projection(Method):
    """Project the Fokker-Planck flow onto the family of the model's stationary densities.

        p ∝ Q^(φ/2 - 1) exp(θ·S),    S′ = (2F/Q, 2/Q),    Cov(S) dθ/dt = ⟨S′v⟩

    Here v = J/p is the velocity of the probability. The result is exact at stationarity, and needs
    no finite variance. A start outside the family is replaced by the member with the same ⟨S⟩,
    and is flagged if that is far from it.
    """

    max_steps: int = eqx.field(static=True, repr=False)

    def __init__(self, *, max_steps: int = MAX_STEPS) -> None:
        self.max_steps = count(max_steps, "max_steps", 1)

    def prepare(self, model: Model, ts: Float[Array, " times"], domain: Domain | None) -> "Projection":
        if domain is not None and (isinstance(domain, Ring) or any(domain.absorbing)):
            self._refuse_domain(domain, "its densities carry no current through the ends")
        return self

    def footprint(self, model: Model, times: int) -> float:
        return QUADRATURE_FLOATS * times

    def evolve(self, problem: Problem) -> Evolution:
        timeline, start = problem.timeline, locate_start(problem, crossing=False)
        support = start.support
        first, found = _first_state(problem, start)
        pace = Pace(extrapolation.ORDER, LEAST_STEPS, self.max_steps)
        run = march(functools.partial(_step, problem, support), first, timeline, pace)

        def density_of(state: _State) -> tuple[Density, Flag]:
            now = timeline.at(state.piece, state.t)
            where = family.settle(now, support, state.theta, state.where)
            density = family.laid_out(now, support, where).member(state.theta)
            return density, density._leak(support) < layout.negligible()

        density, normal = jax.vmap(density_of)(run.states)
        cure = "The model may have no stationary family, as with a constant force. Use FiniteVolume()."
        checks = [
            *start.checks,
            require(found, f"Projection found no density of the stationary family that matches the start. {cure}"),
            run.unstalled(f"Projection cannot follow the density past t = {{t}}. {cure}"),
            *run.checks,
            verify(
                Status.NO_DENSITY,
                normal.all(),
                f"The projected density has no norm at t = {{t}}. {cure}",
                t=problem.ts[jnp.argmin(normal)],
            ),
            *start_in_family(problem, density),
        ]
        return Evolution(density, checks)


def _first_state(problem: Problem, start: Start) -> tuple[_State, Flag]:
    """The member that stands for the start, of the family just before the run; and whether there is one."""
    timeline, support, t = problem.timeline, start.support, problem.ts[0]
    piece = jnp.sum(timeline.bounds[1:] < t)
    before = timeline.at(piece, t)
    if problem.at_rest:
        theta = Snapshot.before(problem.model, t).stationary_theta
        where = family.settle(before, support, theta, Layout.about(start.center, start.width))
        return _State(theta, where, piece, t), jnp.array(True)
    initial = _spread_start(problem)
    x, weights = initial._rule()
    probability = jnp.where((x > support.first) & (x < support.last), weights * jax.vmap(initial._pdf)(x), 0.0)
    width = jnp.sqrt(initial.variance) if isinstance(problem.initial, Point) else start.width
    guess = family.gaussian_guess(before, support, start.center, width**2)
    theta, where, found = family.match(before, support, _Excess(x, probability / probability.sum()), *guess)
    return _State(theta, where, piece, t), found


def _step(
    problem: Problem, support: Support, state: _State, piece: Index, t: Scalar, h: Scalar
) -> tuple[_State, Scalar]:
    """The state at t + h, and its error against the tolerance."""
    timeline = problem.timeline

    def change_family(old: _State) -> _State:
        table = family.laid_out(timeline.at(old.piece, t), support, old.where)
        excess = _Excess(table.nodes, table.probability(old.theta))
        theta, where, found = family.match(timeline.at(piece, t), support, excess, old.theta, old.where)
        return _State(jnp.where(found, theta, jnp.nan), where, piece, t)

    if _family_jumps(problem):
        state = when(piece > state.piece, change_family, state)
    grid, center = state.where.panels(support), state.where.center
    table = Family(timeline.at(piece, t), grid, center)
    # The step is taken in coordinates of unit Fisher information, so its error is the change in ln p.
    basis = family.whitened(*frozen((table.probability(state.theta), table.at_nodes)))[1]
    fixed = _Flow.about(table, state.theta, basis)

    def rate(t: Scalar, shift: Float[Array, "2"]) -> Float[Array, "2"]:
        now, theta = timeline.at(piece, t), state.theta + basis @ shift
        if not _family_moves(problem):
            return fixed.rate(shift, now.stationary_theta - theta)

        def tabulate(t: Scalar) -> tuple[Float[Array, " nodes"], Family]:
            moved = Family(timeline.at(piece, t), grid, center)
            return moved.log_shape(theta), moved

        _, drift, moved = jax.jvp(tabulate, (t,), (jnp.ones_like(t),), has_aux=True)
        return _Flow.about(moved, theta, basis, drift).rate(jnp.zeros(2), now.stationary_theta - theta)

    jacobian = frozen(jax.jacfwd(rate, 1)(t, jnp.zeros(2)))
    shift, error = extrapolation.extrapolated_step(rate, jacobian, t, jnp.zeros(2), h)
    theta = state.theta + basis @ shift
    where = layout.refined(grid, table.log_shape(theta))
    following = _State(theta, where, jnp.maximum(piece, state.piece), t + h)
    return following, jnp.linalg.norm(frozen(error)) / by_precision(*_TOLERANCE)


def _shaping_signals(problem: Problem) -> list[Signal]:
    """The signals on which the family depends: all but the drive."""
    return [signal for signal in signals_of(problem.model) if signal is not getattr(problem.model, "drive", None)]


def _family_jumps(problem: Problem) -> bool:
    return any(signal.jumps.size for signal in _shaping_signals(problem))


def _family_moves(problem: Problem) -> bool:
    return not all(signal.stepwise for signal in _shaping_signals(problem))


def _spread_start(problem: Problem) -> Density:
    """The start, with a point widened as if it had diffused for a negligible time."""
    initial, ts = problem.initial, problem.ts
    if not isinstance(initial, Point):
        return initial
    wait = by_precision(*_POINT_AGE) * (ts[1] - ts[0] if ts.size > 1 else 1.0)
    return Gaussian(initial.x0, frozen(problem.model.diffusion(initial.x0, ts[0]) * wait))


class _Excess(eqx.Module):
    """S minus its average under a density given by nodes and their probabilities."""

    x: Float[Array, " points"]
    probability: Float[Array, " points"]

    def __call__(self, table: Family) -> Float[Array, "nodes 2"]:
        held = self.probability > 0
        values = jax.vmap(table.statistics)(jnp.where(held, self.x, frozen(table.grid.edges[table.anchor])))
        return table.at_nodes - self.probability @ values


class _Flow(NamedTuple):
    """The flow near a member θ, at θ + basis·shift. All that it needs is one set of averages over the nodes."""

    log_masses: Float[Array, " nodes"]
    scores: Float[Array, "2 nodes"]  # s = (S - ⟨S⟩)·basis
    terms: Float[
        Array, "terms nodes"
    ]  # what is averaged: 1, s, the products of s, F s′, s′, and any drift times 1 and s

    @classmethod
    def about(
        cls,
        table: Family,
        theta: Float[Array, "2"],
        basis: Float[Array, "2 2"],
        drift: Float[Array, " nodes"] | None = None,
    ) -> "_Flow":
        """`drift` is the rate at which ln p would change at fixed θ, because the family moves."""
        log_masses = table.log_masses(theta)
        probability = frozen(jax.nn.softmax(log_masses))

        def held(values: Array) -> Array:
            return jnp.where(probability > 0, values, 0.0)

        values = held(table.at_nodes.T)
        scores = held(basis.T @ (values - frozen(values @ probability)[:, None]))
        slopes = basis.T @ held(family.slopes(table.terms, table.nodes).T)
        terms = [jnp.ones_like(scores[:1]), scores, scores[0] * scores, scores[1:] ** 2]
        terms += [held(table.terms.force(table.nodes)) * slopes, slopes]
        if drift is not None:
            terms += [held(drift) * jnp.concatenate(terms[:2])]
        return cls(jnp.where(probability > 0, log_masses, -jnp.inf), scores, jnp.concatenate(terms))

    def rate(self, shift: Float[Array, "2"], to_rest: Float[Array, "2"]) -> Float[Array, "2"]:
        """d shift/dt. Within the family v = (1 - θ₁)F + (I - θ₂), and `to_rest` holds these two factors."""
        level = self.log_masses + shift[0] * self.scores[0] + shift[1] * self.scores[1]
        sums = self.terms @ jnp.exp(level - frozen(level.max()))
        mean, products, forced, slope, moving = jnp.split(sums[1:] / sums[0], [2, 5, 7, 9])
        pull = to_rest[0] * forced + to_rest[1] * slope
        if moving.size:
            pull -= moving[1:] - moving[0] * mean
        return family.solve_pair(jnp.stack([products[:2], products[1:]]) - jnp.outer(mean, mean), pull)
