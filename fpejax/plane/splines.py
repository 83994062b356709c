"""Cubic B-splines on one axis, from 0 to 1. They sum to one, and hold every cubic."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fpejax._jax.tracing import frozen
from fpejax.numerics import bases
from fpejax.numerics.arrays import safe_divide
from fpejax.plane.inversion import inverted

DEGREE = 3
GAUSS = 3  # points in a cell, which integrate the transport and the diffusion of constant coefficients exactly


class Axis(eqx.Module):
    """Four splines are alive in each cell. Unless the ends are joined, only one is alive at each end."""

    knots: Float[Array, " cells+1"]
    cubics: Float[Array, "cells 4 4"]  # the living splines of each cell, in powers of the share of the way across it
    periodic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, knots: Float[Array, " cells+1"], periodic: bool) -> "Axis":
        """By de Boor's rule."""
        cells = knots.size - 1
        places = np.arange(cells)[:, None] + np.arange(1 - DEGREE, DEGREE + 1)
        near = (_extended(knots, places, periodic) - knots[:-1, None]) / jnp.diff(knots)[:, None]
        splines = jnp.broadcast_to(jnp.eye(1, DEGREE + 1), (cells, 1, DEGREE + 1))
        for degree in range(1, DEGREE + 1):
            lo, hi = near[:, DEGREE - degree : DEGREE, None], near[:, DEGREE : DEGREE + degree, None]
            rising = (jnp.pad(splines[..., :-1], ((0, 0), (0, 0), (1, 0))) - lo * splines) / (hi - lo)
            splines = jnp.pad(splines - rising, ((0, 0), (0, 1), (0, 0))) + jnp.pad(rising, ((0, 0), (1, 0), (0, 0)))
        return cls(knots, splines, bool(periodic))

    @property
    def cells(self) -> int:
        return self.knots.shape[-1] - 1

    @property
    def size(self) -> int:
        """The number of splines."""
        return self.cells + (0 if self.periodic else DEGREE)

    @property
    def parts(self) -> Float[Array, "cells 4"]:
        """The integral of each living spline over each cell."""
        return jnp.diff(self.knots)[:, None] * jnp.sum(self.cubics / np.arange(1, DEGREE + 2), axis=-1)

    @property
    def areas(self) -> Float[Array, " size"]:
        """The integral of each spline, which is a quarter of its span."""
        places = np.arange(self.size)[:, None] + np.array([-DEGREE, 1])
        return jnp.diff(_extended(self.knots, places, self.periodic))[:, 0] / (DEGREE + 1)

    def alive(self, cell: Int[Array, "..."] | np.ndarray) -> Int[Array, "... 4"]:
        return (cell[..., None] + np.arange(DEGREE + 1)) % self.size

    def at(self, u: Array) -> tuple[Int[Array, "... 4"], Float[Array, "... 4"]]:
        """The living splines at any points, and their values, which are zero beyond the ends."""
        cell = jnp.sum(frozen(u)[..., None] >= frozen(self.knots[1:-1]), axis=-1)
        inside = (u >= 0) & (u <= 1)
        share = jnp.where(inside, u - self.knots[cell], 0.0) / jnp.diff(self.knots)[cell]
        terms, s = self.cubics[cell], share[..., None]
        values = terms[..., 0] + s * (terms[..., 1] + s * (terms[..., 2] + s * terms[..., 3]))
        return self.alive(cell), jnp.where(inside[..., None], values, 0.0)

    def matrix(self, u: Float[Array, " points"]) -> Float[Array, "points size"]:
        """The value of every spline at some points."""
        alive, values = self.at(u)
        return jnp.sum(values[..., None] * (alive[..., None] == np.arange(self.size)), axis=-2)


def _extended(knots: Array, places: np.ndarray, periodic: bool) -> Array:
    """Beyond an end the knots go on round a ring, or else repeat the last."""
    cells = knots.size - 1
    return knots[places % cells] + places // cells if periodic else knots[np.clip(places, 0, cells)]


class Basis(eqx.Module):
    """An axis at its Gauss points. Each end counts as one more cell, whose points all lie on it and have no weight."""

    nodes: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    widths: Float[Array, " nodes"]  # of the cell of each node
    local: Float[Array, "4 cells+2 3 4"]  # the living splines, and their first three derivatives
    values: Float[Array, "4 nodes size"]  # the same, among all the splines
    mass: Float[Array, "size size"]  # the integrals of their products
    inverse_mass: Float[Array, "size size"]
    axis: Axis

    def __init__(self, axis: Axis) -> None:
        (shares, weights), self.axis = bases.gauss(GAUSS), axis
        cell = _cells(axis)
        shares = np.vstack([np.zeros(GAUSS), np.tile(shares, (axis.cells, 1)), np.ones(GAUSS)])
        widths = jnp.diff(axis.knots)[cell, None]
        self.nodes = (axis.knots[cell, None] + widths * shares).ravel()
        self.weights = (widths * np.pad(np.tile(weights, (axis.cells, 1)), ((1, 1), (0, 0)))).ravel()
        self.widths = jnp.repeat(widths, GAUSS)
        scales = jnp.stack([widths ** (-order) for order in range(DEGREE + 1)])
        self.local = jnp.einsum("ckp,dcqp->dcqk", axis.cubics[cell], _powers(shares)) * scales[..., None]
        placing = np.eye(axis.size)[self.alive]
        self.values = jnp.einsum("dcqk,cki->dcqi", self.local, placing).reshape(DEGREE + 1, -1, axis.size)
        self.mass = self.values[0].T @ (self.weights[:, None] * self.values[0])
        self.inverse_mass = inverted(self.mass)

    @property
    def alive(self) -> np.ndarray:
        return np.asarray(self.axis.alive(_cells(self.axis)))

    @property
    def areas(self) -> Float[Array, " size"]:
        """The integral of each spline."""
        return self.mass.sum(axis=0)

    @property
    def ends(self) -> np.ndarray:
        """For each end, a one at the node that stands for it. A ring has none."""
        return np.eye(self.nodes.size)[[0, -1]] * (not self.axis.periodic)

    @property
    def outermost(self) -> np.ndarray:
        """For each end, ones at the nodes of the cell beside it."""
        return 1.0 * (np.repeat(_cells(self.axis), GAUSS) == np.array([[0], [self.axis.cells - 1]]))

    def fitted(self, integrals: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
        """The coefficients of the splines that have these integrals with each spline."""
        return self.inverse_mass @ integrals


def _cells(axis: Axis) -> np.ndarray:
    return np.clip(np.arange(-1, axis.cells + 1), 0, axis.cells - 1)


def _powers(shares: np.ndarray) -> np.ndarray:
    """1, s, s² and s³ on a last axis, with their derivatives on a first."""
    powers = [np.stack([shares**0, shares, shares * shares, shares * shares * shares], axis=-1)]
    for _ in range(DEGREE):
        powers.append(np.roll(powers[-1], 1, axis=-1) * np.arange(DEGREE + 1))
    return np.stack(powers)


def gauss_rule(breaks: Float[Array, " breaks"]) -> tuple[Array, Array]:
    """Nodes and weights that are exact for a quintic between any two of the breaks, which need not be in order."""
    (shares, weights), breaks = bases.gauss(GAUSS), jnp.sort(breaks)
    widths = jnp.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * shares).ravel(), (widths * weights).ravel()


def transfer(old: Axis, new: Basis, ends: Float[Array, "2"]) -> Float[Array, "new old"]:
    """The projection onto an axis that runs between these points of the old one. It keeps the mass and 3 moments."""
    length = ends[1] - ends[0]
    u, weights = gauss_rule(jnp.append(new.axis.knots, jnp.clip(safe_divide(old.knots - ends[0], length), 0, 1)))
    return new.fitted(new.axis.matrix(u).T @ (length * weights[:, None] * old.matrix(ends[0] + length * u)))


def surface(axes: tuple[Axis, Axis], coefficients: Array, u: Float[Array, "2 ..."]) -> Array:
    """Σ cᵢⱼ Bᵢ(u₀) Bⱼ(u₁), at scattered points."""
    (i, first), (j, second) = axes[0].at(u[0]), axes[1].at(u[1])
    padded = jnp.pad(coefficients, ((0, DEGREE), (0, DEGREE)), "wrap")
    patch = jnp.vectorize(
        lambda i, j: jax.lax.dynamic_slice(padded, (i, j), (DEGREE + 1,) * 2), signature="(),()->(k,l)"
    )
    return jnp.sum(first[..., :, None] * patch(i[..., 0], j[..., 0]) * second[..., None, :], axis=(-2, -1))
