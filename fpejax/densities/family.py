"""The family of a model's stationary densities, by quadrature.

    p ∝ Q^(φ/2 - 1) exp(θ·S),    S′ = (2F/Q, 2/Q)

The stationary density is the member θ = (1, I). The analytic methods move through the others.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Index, Scalar, by_precision, precision, tiny
from fpejax.densities.base import Density
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import constant, safe_log
from fpejax.numerics.layout import Layout, Support
from fpejax.numerics.panels import Panels, clamp

_STEEPEST_POWER = 0.6  # of the largest float: a cap on S′, which leaves room to integrate it over a long panel
_ORDER_BETWEEN_NODES = 4  # of the rule from one node to the next, which is a small part of a panel
_MOST_GROWTH = 10  # d ln p / d ln(distance) towards an end; above it p is taken to grow exponentially
_MATCHED = (1e-7, 3e-3)  # a miss, in float64 and float32, which two more Newton steps bring to rounding
_MOST_PASSES = 60  # of that search, which ends one that has no root
_STEP_SHARES = (0, 1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 4)  # of Newton's step, tried at once; 0 gives the present miss

Theta: TypeAlias = Float[Array, "2"]


class Terms(Protocol):
    """A model at one instant, as a pytree."""

    def force(self, x: Array) -> Array: ...
    def diffusion(self, x: Array) -> Array: ...
    @property
    def phi(self) -> float: ...


def slopes(terms: Terms, x: Array) -> Array:
    """S′(x), on a new last axis."""
    largest = float(precision().max) ** _STEEPEST_POWER
    inverse = 2 / jnp.maximum(terms.diffusion(x), 2 / largest)
    return jnp.stack([jnp.clip(terms.force(x) * inverse, -largest, largest), inverse], axis=-1)


def log_base(terms: Terms, x: Array) -> Array:
    """ln Q^(φ/2 - 1)."""
    return (terms.phi / 2 - 1) * jnp.log(jnp.maximum(terms.diffusion(x), tiny()))


def rise(terms: Terms, a: Array, b: Array, pivot: Array, order: int = panels.ORDER) -> Array:
    """S(b) - S(a)."""
    x, w = panels.rule(a, b, pivot, order)
    return jnp.sum(w[..., None] * slopes(terms, x), axis=-2)


class Family(eqx.Module):
    """S tabulated on panels, at their nodes and their edges. It is zero at the edge `anchor`."""

    terms: Terms
    grid: Panels
    anchor: Index
    at_edges: Float[Array, "panels+1 2"]
    at_nodes: Float[Array, "nodes 2"]

    def __init__(self, terms: Terms, grid: Panels, center: Scalar) -> None:
        self.terms, self.grid, self.anchor = terms, grid, grid.locate(center)
        points = jnp.concatenate([grid.edges[:-1, None], grid.rule()[0]], axis=1).ravel()
        points = jnp.append(points, grid.edges[-1])
        stride = grid.order + 1
        steps = rise(terms, points[:-1], points[1:], jnp.repeat(grid.pivots, stride), _ORDER_BETWEEN_NODES)
        # Summing outwards from the bulk keeps the huge values of the tails out of it.
        right = (jnp.arange(len(steps)) >= stride * self.anchor)[:, None]
        zero = jnp.zeros((1, 2))
        table = jnp.concatenate([zero, layout.running_sum(jnp.where(right, steps, 0.0))])
        table -= jnp.concatenate([layout.running_sum(jnp.where(right, 0.0, steps), reverse=True), zero])
        self.at_edges = table[::stride]
        self.at_nodes = table[:-1].reshape(-1, stride, 2)[:, 1:].reshape(-1, 2)

    @property
    def nodes(self) -> Array:
        return self.grid.rule()[0].ravel()

    def log_shape(self, theta: Theta) -> Array:
        """ln p at the nodes, up to a constant."""
        return self.at_nodes @ theta + log_base(self.terms, self.nodes)

    def log_masses(self, theta: Theta) -> Array:
        return self.log_shape(theta) + safe_log(self.grid.rule()[1].ravel())

    def probability(self, theta: Theta) -> Array:
        """The share of the mass at each node."""
        return jax.nn.softmax(self.log_masses(theta))

    def member(self, theta: Theta) -> "FamilyDensity":
        log_norm = jax.nn.logsumexp(self.log_masses(theta))
        return FamilyDensity(self.terms, self.grid, self.anchor, self.at_edges, theta, log_norm)

    def statistics(self, x: Array) -> Array:
        """S at any one point."""
        return _statistics(self, x)


class FamilyDensity(Density):
    """One member of a model's stationary family."""

    terms: Terms
    grid: Panels
    anchor: Index
    at_edges: Float[Array, "panels+1 2"]
    theta: Theta
    log_norm: Scalar

    def _logpdf(self, x: Array) -> Array:
        edges = self.grid.edges
        outside = (x < edges[0]) | (x > edges[-1])
        x = jnp.where(outside, frozen(edges[self.anchor]), x)
        inside = _statistics(self, x) @ self.theta + log_base(self.terms, x) - self.log_norm
        return jnp.where(outside & ~jnp.isnan(inside), -jnp.inf, inside)

    def _panels(self) -> Panels:
        return self.grid

    def _leak(self, support: Support) -> Array:
        """The mass missed at the ends of the panels; NaN or large if the member has no norm."""
        reach = eqx.tree_at(lambda s: (s.first, s.last), support, (self.grid.edges[0], self.grid.edges[-1]))
        center, edges = self.grid.edges[self.anchor], self.grid.edges[np.array([0, -1])]
        # Where p grows exponentially towards an end, its norm is all rounding, and so is the leak.
        growth = slopes(self.terms, edges) @ self.theta * np.array([-1, 1]) * reach.scales(center)
        return frozen(jnp.where((growth > _MOST_GROWTH).any(), jnp.inf, reach.leak(center, self._logpdf)))


def _statistics(table: Family | FamilyDensity, x: Array) -> Array:
    grid = table.grid
    i = grid.locate(x)
    inner = jnp.where(i < table.anchor, i + 1, i)
    return table.at_edges[inner] + rise(table.terms, grid.edges[inner], clamp(x, grid.edges), grid.pivots[i])


def laid_out(terms: Terms, support: Support, where: Layout) -> Family:
    """The family on the panels of a layout."""
    return Family(terms, where.panels(support), where.center)


def settle(terms: Terms, support: Support, theta: Theta, guess: Layout) -> Layout:
    """The layout that suits the member θ."""
    terms, support, theta = frozen((terms, support, theta))
    return layout.settle(lambda grid, center: Family(terms, grid, center).log_shape(theta), support, guess)


def whitened(
    probability: Float[Array, " nodes"], values: Float[Array, "nodes 2"]
) -> tuple[Float[Array, "nodes 2"], Float[Array, "2 2"]]:
    """Two columns of values, centred and made nearly orthonormal, and the constant matrix that does it.

    For a narrow peak the two parts of S are almost proportional, so their covariance would cancel.
    """
    values = jnp.where(probability[:, None] > 0, values, 0.0)
    values = values - probability @ values
    root, (first, second) = frozen((jnp.sqrt(probability), values.T))
    second_size = _norm(root * second)
    overlap = jnp.sum(root * first * (root * second / second_size)) / second_size
    first_size = _norm(root * (first - overlap * second))
    basis = jnp.array([[1 / first_size, 0.0], [-overlap / first_size, 1 / second_size]])
    return jnp.where(probability[:, None] > 0, values @ basis, 0.0), basis


def _norm(vector: Array) -> Array:
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(vector / largest)


def solve_pair(matrix: Float[Array, "2 2"], vector: Float[Array, "2"]) -> Float[Array, "2"]:
    """The solution of two linear equations."""
    (a, b), (c, d) = matrix
    return jnp.stack([d * vector[0] - b * vector[1], a * vector[1] - c * vector[0]]) / (a * d - b * c)


def match(
    terms: Terms,
    support: Support,
    excess: Callable[[Family], Array],
    theta: Theta,
    guess: Layout,
    standardised: bool = False,
) -> tuple[Theta, Layout, Flag]:
    """The θ under which the two columns of `excess(family)`, given at the nodes, average to zero.

    Returns θ, its layout and whether it was found. `excess` is a pytree, so that the search can be
    kept from differentiation; θ takes the derivatives of the root from two last Newton steps.

    A miss is measured against the spread of the columns, unless they are `standardised` already:
    a power of x has an infinite spread in a heavy tail, against which any miss would pass.
    """
    still_terms, still_support, still_excess = frozen((terms, support, excess))
    tolerance = by_precision(*_MATCHED)

    def newton(family: Family, values: Array, theta: Theta) -> tuple[Array, Array]:
        probability = family.probability(theta)
        scores, basis = whitened(probability, family.at_nodes)
        targets, units = whitened(probability, values)
        residual = probability @ jnp.where(probability[:, None] > 0, values, 0.0) @ units
        step = -basis @ solve_pair((probability * targets.T) @ scores, residual)
        return step, constant(np.eye(2)) if standardised else units

    def improve(state: tuple[Theta, Layout, Flag, Index]) -> tuple[Theta, Layout, Flag, Index]:
        theta, where, _, passes = state
        family = laid_out(still_terms, still_support, where)
        values = still_excess(family)
        step, units = newton(family, values, theta)

        def miss(trial: Array) -> Array:
            probability = family.probability(trial)
            size = jnp.linalg.norm(probability @ jnp.where(probability[:, None] > 0, values, 0.0) @ units)
            return jnp.where(jnp.isnan(size), jnp.inf, size)

        trials = theta + np.array(_STEP_SHARES)[:, None] * jnp.nan_to_num(step)
        misses = jax.vmap(miss)(trials)
        theta = trials[jnp.argmin(misses)]
        return theta, layout.refined(family.grid, family.log_shape(theta)), misses[0] < tolerance, passes + 1

    start = (frozen(theta), guess, constant(False), constant(0))
    theta, where, found, _ = lax.while_loop(lambda state: ~state[2] & (state[3] < _MOST_PASSES), improve, start)
    family = laid_out(terms, support, where)
    values = excess(family)
    polished = lax.scan(lambda theta, _: (theta + newton(family, values, theta)[0], None), theta, length=2)[0]
    return jnp.where(found, polished, theta), where, found


def gaussian_guess(terms: Terms, support: Support, mean: Scalar, variance: Scalar) -> tuple[Theta, Layout]:
    """The θ whose ln p has about the slope and curvature of this Gaussian, and a layout for it."""
    terms, support, mean, variance = frozen((terms, support, mean, variance))
    width = jnp.sqrt(variance)
    left, right = jnp.maximum(mean - width, support.first), jnp.minimum(mean + width, support.last)
    forces = terms.force(jnp.stack([left, right]))
    stiffness = jnp.abs(forces[1] - forces[0]) / (right - left)
    first = terms.diffusion(mean) / (2 * stiffness * variance)
    return jnp.stack([first, -first * terms.force(mean)]), Layout.about(mean, width)
