"""What a model does in each cell of a mesh. The flux across a cell is that of Scharfetter and Gummel,

    J = D (B(-z) uᵢ - B(z) uᵢ₊₁),    B(z) = z / (exp(z) - 1),

where u is the density and D half the diffusion, both in the cell's own coordinate, and the Péclet number z is the
rise of the stationary ln u. So the stationary density does not move, and the rates are positive.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.fusion import computed_once
from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import eps, tiny
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.special import bernoulli_pair
from fpejax.operators.ends import Ends, holding
from fpejax.operators.table import Table

PerCell: TypeAlias = Float[Array, "*rows cells"]
AtGauss: TypeAlias = Sequence[PerCell]  # at the first and at the second Gauss point

_SERIES_BELOW = 0.2  # the |z| below which the closed form of the centrality loses more than three terms of its series
_LEAST_NOISE = 0.45  # a power of the smallest float. A derivative squares the noise, which must not underflow
_MOST_CORRECTION = 1.0  # to a logarithm. A larger one means that the cell is not resolved, and would do harm


class Cells(NamedTuple):
    """A table with leading axes gives them to every field."""

    rise: PerCell  # z
    tilt: PerCell  # the rise of ln D
    weights: tuple[PerCell, PerCell]  # B(-z) and B(z)
    centrality: PerCell  # (coth(z/2) - 2/z) / z, the mean of s(1 - s) across the cell with the weight exp(-zs)
    conductance: PerCell  # D, such that the flux is exact to fourth order
    silent: Bool[Array, "*rows cells"]  # whether the cell has no noise
    ends: Ends

    @classmethod
    def of(cls, mesh: Mesh, table: Table) -> "Cells":
        push_at_nodes, *push = mesh.parts(table.push)
        noise_at_nodes, *noise = mesh.parts(table.noise)

        # Where there is no noise, a trace of it turns the flux into the upwind one.
        trace = frozen(_trace_of_noise(mesh, push, noise))
        silent = noise[0] + noise[1] < trace
        *noise, on_left, on_right = (
            xp.where(value < trace, trace, value)
            for value in (*noise, noise_at_nodes[..., :-1], noise_at_nodes[..., 1:])
        )

        slowness = _slowness(mesh, noise)
        drift_integral = push[0] * slowness[0] + push[1] * slowness[1]
        delta_log_noise = xp.log(on_right / on_left)
        rise = _peclet(mesh, drift_integral, delta_log_noise, table.phi[..., None])
        weights = _fitted_weights(rise)
        centrality = _centrality(rise, weights)
        tilt = _bounded(delta_log_noise - 2 * mesh.growth)
        curvature = _curvature(mesh, noise, (on_left, on_right), delta_log_noise, tilt, table.phi[..., None])
        conductance = _conductance(mesh, push, _resistance(mesh, slowness), curvature, centrality)
        at_nodes = table._replace(push=push_at_nodes, noise=noise_at_nodes)
        ends = Ends.of(mesh, at_nodes, drift_integral, delta_log_noise)
        return cls(rise, tilt, weights, centrality, conductance, silent, ends)


def volumes(mesh: Mesh, powers: Float[Array, "*rows 2"]) -> Float[Array, "*rows nodes"]:
    """The mass at each node, for each unit of its density. An outer node also holds the gap to a singular end."""
    lumps, index = mesh.gaps / holding(powers), xp.arange(mesh.cells + 1)
    return mesh.volumes() + xp.where(index == 0, lumps[..., :1], xp.where(index == mesh.cells, lumps[..., 1:], 0.0))


def _trace_of_noise(mesh: Mesh, push: AtGauss, noise: AtGauss) -> PerCell:
    widths = xp.diff(mesh.nodes)
    rounding = eps() * widths * (xp.abs(push[0]) + xp.abs(push[1])) + eps() * (noise[0] + noise[1])
    return rounding + tiny() ** _LEAST_NOISE * widths


@computed_once
def _slowness(mesh: Mesh, noise: AtGauss) -> AtGauss:
    """The weights of two-point Gauss quadrature for ∫2f/Q dx."""
    return mesh.stretches[0] / noise[0], mesh.stretches[1] / noise[1]


@computed_once
def _peclet(mesh: Mesh, drift_integral: PerCell, delta_log_noise: PerCell, phi: Array) -> PerCell:
    """z = ∫2F/Q dx + (φ/2 - 1)·Δln Q + Δln(dx/dξ)."""
    return drift_integral + (phi / 2 - 1) * delta_log_noise + mesh.growth


_fitted_weights = computed_once(bernoulli_pair)


@computed_once
def _centrality(rise: PerCell, weights: tuple[PerCell, PerCell]) -> PerCell:
    small = xp.abs(rise) < _SERIES_BELOW
    safe, square = xp.where(small, 1.0, rise), xp.where(small, rise, 0.0) ** 2
    series = 1 / 6 - square * (1 / 360 - square / 15120)
    return xp.where(small, series, (weights[0] + weights[1] - 2) / safe / safe)


@computed_once
def _resistance(mesh: Mesh, slowness: AtGauss) -> PerCell:
    """The mean of 1/D."""
    return mesh.stretches[0] * slowness[0] + mesh.stretches[1] * slowness[1]


def _curvature(
    mesh: Mesh, noise: AtGauss, at_nodes: Sequence[PerCell], delta_log_noise: PerCell, tilt: PerCell, phi: Array
) -> PerCell:
    """What a change of D adds to the bend: (1 - φ/2)(ℓ″ + ℓ′·Δln D) - Δln ρ·Δln D, with ℓ = ln Q."""
    second_derivative = 12 * ((at_nodes[0] + at_nodes[1]) / (noise[0] + noise[1]) - 1) - delta_log_noise**2
    return _bounded((1 - phi / 2) * (second_derivative + tilt * delta_log_noise) - tilt * mesh.growth)


@computed_once
def _conductance(mesh: Mesh, push: AtGauss, resistance: PerCell, curvature: PerCell, centrality: PerCell) -> PerCell:
    """Under a strong drift the flux is decided upstream, and not in the middle of the cell."""
    fall_of_speed = 3**0.5 * (push[0] / mesh.stretches[0] - push[1] / mesh.stretches[1])
    bend = (fall_of_speed * resistance + curvature) * centrality / 2
    return xp.exp(_bounded(bend)) / resistance


def _bounded(correction: PerCell) -> PerCell:
    """`clip` has a dearer derivative."""
    return xp.where(
        correction > _MOST_CORRECTION,
        _MOST_CORRECTION,
        xp.where(correction < -_MOST_CORRECTION, -_MOST_CORRECTION, correction),
    )
