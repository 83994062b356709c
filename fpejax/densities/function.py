"""A density from a user's function of x, normalised on the domain."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.functions import Traced
from fpejax._jax.staging import stage
from fpejax._jax.timing import Timing
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Scalar, eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.tails import Tails
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.checks import Check, require
from fpejax.numerics.crossings import crossings_of, motions_of
from fpejax.numerics.layout import Support
from fpejax.numerics.mesh import ENDS, INWARD
from fpejax.numerics.panels import Panels, clamp, nearest_pivots

_PROBE_RATIO = 1.01  # so a peak is found if it is about a hundredth as wide as its distance from 0
_LEAST_GAP_POWER = 0.5  # of `tiny()`: at a singular end at 0, 1/x and its slope are still finite there
_MOST_SWITCHES = 32  # of the function, each of which gets an edge
_JOINING = 4096  # roundings. The first point of a panel lies about a thousandth of the way across it
_GIVEN_ORDER = 4  # Gauss points in a panel that is a cell of a grid
_MOST_NEGATIVE = 1e-6  # of the integral; less is taken for rounding
_OVERFLOWING = 1e-4  # of the largest float. A function that peaks there has only ceased to be finite
_LEAST_POWER = 1e-6  # ν at a singular end; less is taken for the 0 of 1/x, which has no integral


class FunctionDensity(Density):
    """function(x) / norm between the outer edges of `grid`."""

    function: Traced
    grid: Panels
    norm: Scalar
    tails: Tails
    periodic: bool = eqx.field(static=True)

    def _pdf(self, x: Array) -> Array:
        first, last = self.grid.edges[0], self.grid.edges[-1]
        x = wrap(x, first, last) if self.periodic else x
        beyond = jnp.exp(self.tails.continued(x))
        return _usable(self.function, clamp(x, self.grid.edges), beyond > 0, self.grid) * beyond / self.norm

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._pdf(x))

    def _panels(self) -> Panels:
        return self.grid

    def _tails(self) -> Tails:
        return self.tails


def _usable(function: Traced, x: Array, inside: Array, grid: Panels) -> Array:
    """The function, with 0 where it is not finite, as x**2 * exp(-x) is far to the left."""
    inside &= jnp.isfinite(frozen(function(x)))
    middle = frozen(grid.edges[grid.edges.size // 2])
    return jnp.where(inside, function(jnp.where(inside, x, middle)), 0.0)


@stage
def normalised(
    function: Traced,
    lo: Scalar,
    hi: Scalar,
    edges: Float[Array, " edges"] | None = None,
    *,
    periodic: bool,
    name: str = "initial(x)",
) -> tuple[FunctionDensity, list[Check]]:
    """The function over its integral on (lo, hi). Without the `edges` of panels, it is first sought at every scale."""
    still = frozen(function)

    def log_value(x: Array) -> Array:
        value = still(x)
        return safe_log(jnp.where(jnp.isfinite(value), value, 0.0))

    x = layout.probes(*frozen((lo, hi)), ratio=_PROBE_RATIO) if edges is None else edges
    found = crossings_of(function, x, _MOST_SWITCHES) if Timing.of(function).room else None
    if found is not None and edges is None:  # what lies between two switches is seen, however narrow it is
        x = jnp.sort(jnp.append(x, jnp.where(found.real[1:], (found.after[:-1] + found.after[1:]) / 2, x[0])))
    ends = jnp.stack([lo, hi])
    singular = jnp.isfinite(ends) & jnp.isinf(still(ends)) & (not periodic)
    room = frozen(jnp.where(jnp.isfinite(hi - lo), hi - lo, jnp.abs(ends)))
    gaps = frozen(jnp.where(singular, jnp.sqrt(eps() * jnp.abs(ends) * room) + tiny() ** _LEAST_GAP_POWER, 0.0))
    support = Support(lo, hi, *jnp.where(jnp.isinf(ends), x[ENDS], ends + INWARD * gaps))
    grid, center = _sought(log_value, x, support) if edges is None else _given(edges, support)
    if found is not None:
        grid = _cut(grid, found.after + motions_of(function, found), found.real)
    nodes, weights = grid.rule()
    # Where it is switched off, the branch that is not taken may overflow, and spoil a gradient.
    masses = weights * _usable(function, nodes, (weights > 0) & (still(nodes) != 0), grid)
    edges = grid.edges[ENDS]
    gaps = jnp.where(singular, INWARD * (edges - jnp.where(singular, ends, 0.0)), 0.0)
    near, further = _usable(function, edges + INWARD * gaps * np.array([[0], [1]]), singular, grid)
    powers = 1 + jnp.log2(safe_divide(further, near, 1.0))
    norm = jnp.sum(masses) + jnp.sum(near * gaps / powers)
    leak = frozen(Support(lo, hi, *jnp.where(singular, ends, jnp.stack([support.first, support.last])))).leak(
        center, log_value
    )
    checks = [
        require(
            jnp.sum(jnp.minimum(masses, 0)) >= -_MOST_NEGATIVE * jnp.abs(norm),
            f"{name} must not be negative; it is at x = {{x}}. Give a domain on which it is a density.",
            x=nodes.ravel()[jnp.argmin(masses)],
        ),
        require(norm > 0, f"{name} is zero or NaN wherever it was tried. For a very narrow one use Gaussian or Point."),
        require(
            (powers > _LEAST_POWER).all()
            & (leak < layout.negligible() * norm)
            & (still(center) < _OVERFLOWING / tiny()),
            f"{name} must have a finite integral, but it does not fall off. Make it zero outside a finite domain.",
        ),
    ]
    return FunctionDensity(function, grid, norm, Tails(edges, gaps, powers), periodic), checks


def _cut(grid: Panels, places: Float[Array, " room"], real: Bool[Array, " room"]) -> Panels:
    """The panels with an edge at each of the `real` places, which moves with it."""
    inside = real & (places > grid.edges[0]) & (places < grid.edges[-1])
    inner = grid.edges[1:-1]
    # Edges that have closed in on a step join it, or a panel would be too short to tell its two sides apart.
    distances = frozen(jnp.where(inside, jnp.abs(inner[:, None] - places), np.inf))
    joins = distances.min(axis=1) <= _JOINING * eps() * jnp.abs(inner)
    inner = jnp.where(joins, places[distances.argmin(axis=1)], inner)
    inner = jnp.append(inner, jnp.where(inside, places, inner[inner.size // 2]))
    edges = jnp.hstack([grid.edges[0], inner[jnp.argsort(frozen(inner))], grid.edges[-1]])
    return Panels(edges, grid.pivots[grid.locate(frozen(edges[:-1]))], grid.open_ends, grid.order)


def _sought(log_value: Callable[[Array], Array], x: Float[Array, " probes"], support: Support) -> tuple[Panels, Scalar]:
    """Panels that resolve the function, and a point in its bulk."""
    best = x[jnp.argmax(log_value(x[:-1]) + safe_log(jnp.diff(x)))]
    scale = jnp.where(jnp.isfinite(support.hi - support.lo), support.hi - support.lo, jnp.abs(best))
    # The probes see every peak at once, so they give the first layout; the panels then sharpen it.
    coarse = layout.refined(Panels(x, x[:-1], jnp.zeros(2, bool), 1), log_value((x[:-1] + x[1:]) / 2))
    guess = eqx.tree_at(lambda guess: guess.width, coarse, jnp.minimum(coarse.width, frozen(scale)))
    where = layout.settle(lambda grid, _: log_value(grid.rule()[0]), frozen(support), guess)
    return where.panels(support), where.center


def _given(edges: Float[Array, " edges"], support: Support) -> tuple[Panels, Scalar]:
    center, ends = edges[edges.size // 2], jnp.stack([support.lo, support.hi])
    edges = jnp.hstack([support.first, jnp.clip(edges, *frozen((support.first, support.last))), support.last])
    return Panels(edges, nearest_pivots(edges, center, *ends), jnp.isinf(ends), _GIVEN_ORDER), center
