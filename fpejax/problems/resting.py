"""The stationary density of a model at one instant, in closed form or by quadrature."""

import jax.numpy as jnp

from fpejax.densities import family
from fpejax.densities.base import Density
from fpejax.densities.ring import RingDensity
from fpejax.grids.support import resting_support
from fpejax.models.base import Snapshot
from fpejax.models.domains import Domain, Ring
from fpejax.models.pearson import PearsonModel
from fpejax.numerics import layout
from fpejax.numerics.arrays import frozen
from fpejax.numerics.checks import Check, Status, require, verify
from fpejax.numerics.layout import Layout

_NONE = "The model has no stationary density"


def resting_density(now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
    """The density and its checks. `cure` ends the message if there is none."""
    model = now.model
    if domain is not None and any(domain.absorbing):
        raise ValueError(f"{_NONE} on {domain}: an absorbing wall drains all the mass. {cure}")
    if isinstance(domain, Ring):
        return _on_ring(now, domain, cure)
    if domain is None and isinstance(model, PearsonModel):
        density = model._linear(now.t)
        message = (
            f"{_NONE}: its Itô drift {{push}} - {{k}}·y and diffusion {{d0}} + {{d1}}·y + {{d2}}·y² "
            f"(y = x - {{origin}}) let the mass spread without limit, or collapse to where the noise vanishes. {cure}"
        )
        values = {"push": density.push, "k": density.k, **vars(density.q)}
        return density, [require(frozen(density)._exists(), message, **values)]
    return _by_quadrature(now, domain or model._support(), cure)


def _by_quadrature(now: Snapshot, domain: Domain, cure: str) -> tuple[Density, list[Check]]:
    support, seed = resting_support(now.model, now.t, domain)
    theta = now.stationary_theta
    width = jnp.minimum(jnp.where(seed == 0, 1.0, jnp.abs(seed)), support.hi - support.lo)
    table = family.laid_out(now, support, family.settle(now, support, theta, Layout.about(seed, width)))
    density = table.member(theta)
    error = layout.roughness(frozen(table.probability(theta)).reshape(-1, table.grid.order))
    return density, [
        require(
            (now.diffusion(seed) > 0) & (density._leak(support) < layout.negligible()),
            f"{_NONE} between {{lo}} and {{hi}}: the mass spreads without limit, or collapses to where the noise "
            f"vanishes. {cure}",
            lo=support.lo,
            hi=support.hi,
        ),
        verify(
            Status.UNRESOLVED,
            error < layout.negligible(),
            "The stationary density has more detail than its quadrature resolves; its error may be {error}. "
            "Give a narrower domain.",
            error=error,
        ),
    ]


def _on_ring(now: Snapshot, ring: Ring, cure: str) -> tuple[Density, list[Check]]:
    density = RingDensity(now, now.stationary_theta, ring.lo, ring.hi)
    message = (
        "The noise is too weak for the quadrature of the stationary density on a ring. Run FiniteVolume() for long."
    )
    return density, [
        require(
            jnp.isfinite(density.log_norm), f"{_NONE} on this ring: the diffusion must be positive all round. {cure}"
        ),
        verify(Status.UNRESOLVED, density._steepest() < 50, message),
    ]
