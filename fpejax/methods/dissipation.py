"""How fast a density on a grid produces entropy, and how fast it moves in the Fisher metric.

    ∫2J²/(Qp) dx = Σ J·(z - Δln u) over the cells,        ∫(∂ₜp)²/p dx = Σ (dm/dt)²/m over the nodes

J is the flux of `cells`, z the Péclet number, u the density in the cell's coordinate, and m the masses of the chain.
Both sums are zero at rest. Each is also taken more coarsely, which tells its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.staging import stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flag, Pair, Scalar, by_precision, eps
from fpejax.densities.base import Density
from fpejax.densities.grid import GridDensity
from fpejax.models.base import Model, Snapshot, derivative
from fpejax.models.domains import Domain, Interval
from fpejax.models.mean_field import with_field
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.mesh import ENDS, INWARD, Mesh
from fpejax.operators.base import Masses
from fpejax.operators.boundaries import Joined, Walls
from fpejax.operators.cells import Cells, volumes
from fpejax.operators.chain import discretise
from fpejax.operators.table import table_at
from fpejax.signals import value_at
from fpejax.stepping.grid import extrapolated

# A pair is for float64 and for float32.
_FAINT = 1e-13, 1e-10  # the mass at a node below which the errors of the steps are as large as the density
_NARROW, _ROUNDINGS = 1e-6, 32  # the change of a smaller mass, as beside a kink, may be so many roundings of its fluxes
_FEWEST_POOLS = 30  # of nodes. In float32 a change stands clear of rounding only in pools of many
_GAIN = 8  # the least factor by which an extrapolated sum improves as the cells are halved; it tends to 16
_DOUBTFUL = 2e-3, 1e-2  # a relative error above this is flagged
_AT_REST = 1e-7, 1e-3  # of Q/width², or of its square. A smaller rate is known only to be about that small
_AT_A_WALL = 1e-4  # of a rate. If each e-fold of the distance from a wall adds more, their endless sum counts


class Rate(NamedTuple):
    values: Float[Array, "*times"]
    trusted: Bool[Array, "*times"]


class _Instant(NamedTuple):
    """A run at one output time."""

    density: GridDensity
    now: Snapshot
    domain: Domain | None
    exit_rate: Pair


class _Estimate(NamedTuple):
    """A rate for each unit of surviving mass, with its error."""

    value: Scalar
    error: Scalar
    per_e_fold: Scalar  # of the distance from the absorbing walls, and for the whole mass
    order: int  # in 1/t


def is_on_chain(density: Density) -> bool:
    """Whether it holds the nodes of a chain, from which the fluxes follow."""
    spread = density._split_point()[0]
    return isinstance(spread, GridDensity) and spread.spacing is not None


@stage
def rate(
    density: Density, ts: Array, exits: Array, fields: Array | None, model: Model, domain: Domain | None, *, name: str
) -> Rate:
    """The rate of this name, for a run or a batch of runs. `fields` are a population's m at each time."""

    def one(density: Density, t: Scalar, exits: Pair, field: Array | None, model: Model, domain: Domain | None) -> Rate:
        spread, is_point, _ = density._split_point()
        assert isinstance(spread, GridDensity)
        instant = _Instant(spread, Snapshot(model if field is None else with_field(model, field), t), domain, exits)
        return _judged(_ESTIMATES[name](instant), instant, is_point)

    run = jax.vmap(one, (0, 0, 0, 0, None, None))
    for _ in range(ts.ndim - 1):
        run = jax.vmap(run)
    return run(density, ts, exits, fields, model, domain)


def _judged(estimate: _Estimate, instant: _Instant, is_point: Flag) -> Rate:
    value, mass = jnp.where(estimate.value < 0, 0.0, estimate.value), instant.density.mass
    infinite = (is_point | (estimate.per_e_fold > _AT_A_WALL * mass * value)) & ~jnp.isnan(mass)
    floor = by_precision(*_AT_REST) * _spreading_rate(frozen(instant)) ** estimate.order
    trusted = estimate.error <= by_precision(*_DOUBTFUL) * value + floor
    return Rate(jnp.where(infinite, np.inf, mass * value), infinite | trusted)


def _entropy_production(instant: _Instant) -> _Estimate:
    """The sum is of second order, so it is extrapolated. At the distance y from an absorbing wall it goes as J/y."""

    def summed(stride: int) -> Scalar:
        mesh, p, masses = _nodes(instant.density, stride)
        cells = Cells.of(mesh, table_at(instant.now, mesh.points))
        counts, u = masses > by_precision(*_FAINT), p * mesh.spacing
        flux = cells.conductance * mesh.lengths * (cells.weights[0] * u[:-1] - cells.weights[1] * u[1:])
        affinity = cells.rise - jnp.diff(jnp.log(jnp.where(counts, u, 1.0)))
        return jnp.sum(jnp.where(counts[:-1] & counts[1:], flux * affinity, 0.0))

    fine, middle, coarse = summed(1), summed(2), frozen(summed(4))
    value = extrapolated(fine, middle)
    return _Estimate(value, jnp.abs(value - extrapolated(middle, coarse)) / _GAIN, instant.exit_rate.sum(), 1)


def _information_rate(instant: _Instant) -> _Estimate:
    """Pools of s nodes lose a share of the sum that goes as s² - 1, so each size and the next give an estimate.

    At the distance y from an absorbing wall of speed v, p = 2Jy/Q, and the integrand goes as 2Jv²/(Qy).
    """
    speeds = _wall_speeds(instant.domain, instant.now.t)
    masses, change = _masses_and_change(instant, speeds)
    sums: list[Scalar] = []
    while len(sums) < 3 or masses.size >= _FEWEST_POOLS:
        sums.append(jnp.sum(change * safe_divide(change, jnp.where(masses > by_precision(*_FAINT), masses, 0.0))))
        masses, change = _pooled(masses), _pooled(change)
    losses, sizes = -jnp.diff(jnp.stack(sums)), 2 ** np.arange(len(sums) - 1)
    values = jnp.stack(sums[:-1]) + losses * (1 - 1 / sizes**2) / 3
    differences = frozen(jnp.abs(jnp.diff(values)))
    best = jnp.argmax(jnp.append(jnp.diff(differences) >= 0, True))  # pooled for as long as that helps
    noise = instant.now.diffusion(instant.density.nodes[ENDS])
    per_e_fold = jnp.sum(safe_divide(2 * instant.exit_rate * speeds**2, noise))
    # Where pooling helps, the error is rounding, which gains nothing from finer cells.
    return _Estimate(values[best], differences[best] / jnp.where(best == 0, _GAIN, 1), per_e_fold, 2)


_ESTIMATES = {"entropy_production": _entropy_production, "information_rate": _information_rate}


def _masses_and_change(instant: _Instant, speeds: Pair) -> tuple[Masses, Masses]:
    """m and dm/dt, from M dm/dt = L m."""
    density, now, domain, _ = instant
    boundary = Joined() if density.periodic else Walls(jnp.array(domain.absorbing if domain else (False, False)))
    mesh, p, amounts = _nodes(density, 1)
    chain, masses = discretise(mesh, table_at(now, mesh.points), boundary), boundary.gathered(amounts)
    # A reflecting wall that moves carries the mass beside it along.
    gains = chain.apply(now.t, masses).at[ENDS].add(INWARD * p[ENDS] * speeds)
    rounding = _ROUNDINGS * eps() * (chain.generator.left + chain.generator.right) * masses
    gains = jnp.where((masses < _NARROW) & (jnp.abs(gains) < rounding), 0.0, gains)
    return masses, boundary.survivors(chain.resolvent(jnp.zeros(()))(gains))


def _nodes(density: GridDensity, stride: int) -> tuple[Mesh, Float[Array, " nodes"], Float[Array, " nodes"]]:
    """The mesh of every so many nodes, and the density and the masses of the survivors on it."""
    assert density.spacing is not None
    chosen = np.append(np.arange(0, density.nodes.size - 1, stride), density.nodes.size - 1)
    gaps, powers = (jnp.zeros(2), jnp.ones(2)) if density.tails is None else (density.tails.gaps, density.tails.powers)
    mesh, p = Mesh(density.nodes[chosen], density.spacing[chosen], gaps), density.values[chosen]
    return mesh, p, p * volumes(mesh, powers)


def _pooled(amounts: Masses) -> Float[Array, " pools"]:
    """The amounts on every second node, each of which takes half of those beside it."""
    padded = jnp.pad(amounts, (1, 2 - amounts.size % 2))
    return padded[1::2] + (padded[:-1:2] + padded[2::2]) / 2


def _wall_speeds(domain: Domain | None, t: Scalar) -> Pair:
    if not isinstance(domain, Interval) or not domain.moves:
        return jnp.zeros(2)
    return derivative(lambda t: jnp.stack([value_at(domain.lo, t), value_at(domain.hi, t)]))(t)


def _spreading_rate(instant: _Instant) -> Scalar:
    """Q at the median, over the square of the distance between the quartiles."""
    mesh, _, masses = _nodes(instant.density, 1)
    low, middle, high = mesh.nodes[jnp.argmax(jnp.cumsum(masses) >= np.array([[0.25], [0.5], [0.75]]), axis=1)]
    return safe_divide(instant.now.diffusion(middle), (high - low) ** 2)
