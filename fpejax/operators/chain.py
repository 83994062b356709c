"""The Fokker-Planck equation on a mesh, as masses that hop between neighbouring nodes.

    M dm/dt = L m

L is the generator of a birth-death chain. Its flux across a cell is that of Scharfetter and Gummel,

    J = D (B(-z) uᵢ - B(z) uᵢ₊₁),    B(z) = z / (exp(z) - 1),

where u is the density and D half the diffusion, both in the cell's own coordinate, and z is the rise of
the stationary ln u. So the stationary density does not move, and the rates are positive.

That flux is exact if it is the same all through the cell. The mass matrix M corrects for its change,
∂J/∂x = -∂p/∂t, which removes the false diffusion and dispersion of a travelling peak. M - 1 is a
matrix of hops like L, so an implicit step is still one solve with a chain.

The outer node at a singular end also holds all the mass between it and that end.
"""

from typing import NamedTuple

from jax import Array

from fpejax._jax.fusion import kept
from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps, tiny
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.special import bernoulli_pair
from fpejax.numerics.tridiagonal import Solver, chain_solver, ring_solver
from fpejax.operators.ends import Ends, holding
from fpejax.operators.table import Table


class Cells(NamedTuple):
    """What a model does in each cell of a mesh. A table with leading axes gives them to every field."""

    rise: Array  # z
    weights: tuple[Array, Array]  # B(-z) and B(z)
    centrality: Array  # (coth(z/2) - 2/z) / z, the mean of s(1 - s) across the cell with the weight exp(-zs)
    conductance: Array  # D, such that the flux is exact to fourth order
    silent: Array  # whether the cell has no noise
    ends: Ends

    @classmethod
    def of(cls, mesh: Mesh, table: Table) -> "Cells":
        (push_nodes, *push), (q_nodes, *q) = mesh.parts(table.push), mesh.parts(table.noise)
        stretch, half_phi, h = mesh.stretches, table.phi[..., None] / 2, xp.diff(mesh.nodes)
        # Where there is no noise, a trace of it turns the flux into the upwind one.
        floor = frozen(eps() * h * (xp.abs(push[0]) + xp.abs(push[1])) + eps() * (q[0] + q[1]) + tiny() ** 0.45 * h)
        silent = q[0] + q[1] < floor
        *q, q_left, q_right = (
            xp.where(value < floor, floor, value) for value in (*q, q_nodes[..., :-1], q_nodes[..., 1:])
        )
        slowness = kept((stretch[0] / q[0], stretch[1] / q[1]))
        climb, log_noise = push[0] * slowness[0] + push[1] * slowness[1], xp.log(q_right / q_left)
        rise = kept(climb + (half_phi - 1) * log_noise + mesh.growth)
        weights, small = kept(bernoulli_pair(rise)), xp.abs(rise) < 0.2
        safe, square = xp.where(small, 1.0, rise), xp.where(small, rise, 0.0) ** 2
        series = 1 / 6 - square * (1 / 360 - square / 15120)
        centrality = kept(xp.where(small, series, (weights[0] + weights[1] - 2) / safe / safe))
        # Under a strong drift the flux is decided upstream, and not in the middle of the cell.
        resistance = kept(stretch[0] * slowness[0] + stretch[1] * slowness[1])
        bend = 3**0.5 / 2 * (push[0] / stretch[0] - push[1] / stretch[1]) * resistance * centrality
        bend = xp.where(bend > 1, 1.0, xp.where(bend < -1, -1.0, bend))  # `clip` has a dearer derivative
        conductance = kept(xp.exp(bend) / resistance)

        return cls(
            rise=rise,
            weights=weights,
            centrality=centrality,
            conductance=conductance,
            silent=silent,
            ends=Ends.of(mesh, table._replace(push=push_nodes, noise=q_nodes), climb, log_noise),
        )


def volumes(mesh: Mesh, powers: Array) -> Array:
    """The mass at each node, for each unit of its density."""
    lumps, index = mesh.gaps / holding(powers), xp.arange(mesh.cells + 1)
    return mesh.volumes() + xp.where(index == 0, lumps[..., :1], xp.where(index == mesh.cells, lumps[..., 1:], 0.0))


class Hops(NamedTuple):
    """The rates at which the mass at each node moves to the left and to the right."""

    left: Array
    right: Array

    def __call__(self, masses: Array) -> Array:
        """The rate at which each mass changes."""
        net = self.right * masses - xp.roll(self.left * masses, -1)
        return xp.roll(net, 1) - net


class Chain(NamedTuple):
    """`rates` are L and `lags` are M - 1. An absorbing wall is a node that nothing leaves.

    On a ring the last node of the mesh is the first, and has no mass of its own.
    """

    rates: Hops
    lags: Hops
    powers: Array
    absorbing: Array
    source: Array | None  # how absorbed mass is spread when it comes back

    def exit_rates(self, masses: Array) -> Array:
        """The flow into each absorbing wall."""
        flows = xp.stack([self.rates.left[1] * masses[1], self.rates.right[-2] * masses[-2]])
        return xp.where(self.absorbing, flows, 0.0)

    def implicit(self, h: Array, ring: bool = False, lagged: bool = True) -> Solver:
        """The map b → m with M (m - b) = h L m, an implicit Euler step. Without `lagged`, M = 1 and m is positive."""
        net = (h * rate - lag if lagged else h * rate for rate, lag in zip(self.rates, self.lags, strict=True))
        solve = (ring_solver if ring else chain_solver)(*net)
        returned = None if self.source is None else solve(self.source)

        def step(before: Array) -> Array:
            after = solve(before + self.lags(before) if lagged else before)
            if returned is None:
                return after
            # The walls keep count of what they return, and some of that is absorbed again within the step.
            lost = xp.sum(xp.where(self.absorbing, (after - before)[ENDS], 0.0))
            return after + lost / xp.sum(survivors(returned, self.absorbing)) * returned

        return step


def survivors(masses: Array, absorbing: Array) -> Array:
    """The masses without those on absorbing walls."""
    index = xp.arange(masses.shape[-1])
    return xp.where(((index == 0) & absorbing[0]) | ((index == index.size - 1) & absorbing[1]), 0.0, masses)


def discretise(mesh: Mesh, table: Table, absorbing: Array, ring: bool = False, cells: Cells | None = None) -> Chain:
    """The chain for a model, from its table at `mesh.points`, which may have one leading axis."""
    cells = cells or Cells.of(mesh, table)
    forward, backward = (cells.conductance * weight for weight in cells.weights)
    # From the first two moments of a node's test function. With no noise to damp wiggles, the flux stays upwind.
    even, odd = (
        xp.where(cells.silent, 0.0, part) for part in (1 / 6 - cells.centrality / 2, cells.centrality * cells.rise / 4)
    )
    powers, passing = xp.where(absorbing, 1.0, cells.ends.powers), xp.where(absorbing, cells.ends.passing, 1.0)
    width, index = volumes(mesh, powers) / mesh.spacing, xp.arange(mesh.cells + 1)
    if ring:
        share = 1 / (width[..., :-1] + xp.where(index[:-1] == 0, width[..., -1:], 0.0))
    else:
        share = kept(survivors(1 / width, absorbing))

    def hops(to_left: Array, to_right: Array) -> Hops:
        to_left, to_right = kept((to_left * mesh.lengths, to_right * mesh.lengths))
        if ring:
            return Hops(xp.roll(to_left, 1) * share, to_right * share)
        nothing = xp.zeros_like(passing[..., :1])
        left = xp.concatenate([nothing, to_left], axis=-1) * xp.where(index == 1, passing[..., :1], 1.0)
        right = xp.concatenate([to_right, nothing], axis=-1) * xp.where(index == mesh.cells - 1, passing[..., 1:], 1.0)
        return kept(Hops(left * share, right * share))

    source = None
    if table.reset is not None:
        source = (xp.vmap(point_masses, (0, None)) if table.reset.ndim else point_masses)(table.reset, mesh.nodes)
    return Chain(
        hops(backward, forward), hops(even - odd, even + odd), powers, xp.broadcast_to(absorbing, powers.shape), source
    )


def faces_of(nodes: Array) -> Array:
    """The points that part the masses of neighbouring nodes, and the two outer nodes."""
    return xp.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])


def point_masses(x0: Array, nodes: Array) -> Array:
    """Masses on three nodes that have the mean x0 and a smooth derivative with respect to it."""
    faces = faces_of(nodes)
    i = panels.locate(faces, x0)
    below, above = faces[i], faces[i + 1]
    s = (x0 - below) / (above - below)
    s += frozen(xp.clip(s, 0, 1) - s)
    # The masses of a point on the face below, and of one on the face above, are blended with those at the middle.
    before, here, after = (nodes[xp.clip(i + k, 0, nodes.size - 1)] for k in (-1, 0, 1))
    offset = (below + above) / 2 - here
    lean = xp.stack([safe_divide(offset, before - here), safe_divide(offset, after - here)])
    lean = xp.where(lean > 0, lean, 0.0) * 2 * s * (1 - s)
    sides = xp.stack([(1 - s) ** 2 / 2 * (i > 0), s**2 / 2 * (i < nodes.size - 1)]) + lean
    index = xp.arange(nodes.size) - i
    return (index == -1) * sides[0] + (index == 0) * (1 - sides.sum()) + (index == 1) * sides[1]
