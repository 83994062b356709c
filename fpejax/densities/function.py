"""A density from a user's function of x, normalised on the domain."""

import equinox as eqx
import jax.numpy as jnp

from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.numerics import layout
from fpejax.numerics.arrays import Array, frozen, safe_log
from fpejax.numerics.checks import Check, require
from fpejax.numerics.functions import Traced
from fpejax.numerics.layout import Support
from fpejax.numerics.panels import Panels


class FunctionDensity(Density):
    """function(x) / norm between the outer edges of `grid`."""

    function: Traced
    grid: Panels
    norm: Array
    periodic: bool = eqx.field(static=True)

    def _pdf(self, x: Array) -> Array:
        first, last = self.grid.edges[0], self.grid.edges[-1]
        x = wrap(x, first, last) if self.periodic else x
        return _usable(self.function, x, (x >= first) & (x <= last), self.grid) / self.norm

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._pdf(x))

    def _panels(self) -> Panels:
        return self.grid


def _usable(function: Traced, x: Array, inside: Array, grid: Panels) -> Array:
    """The function, with 0 where it is not finite, as x**2 * exp(-x) is far to the left."""
    inside &= jnp.isfinite(frozen(function(x)))
    middle = frozen(grid.edges[grid.edges.size // 2])
    return jnp.where(inside, function(jnp.where(inside, x, middle)), 0.0)


def normalised(function: Traced, lo: Array, hi: Array, periodic: bool) -> tuple[FunctionDensity, list[Check]]:
    """Find where the function lives on (lo, hi), and divide it by its integral."""
    still = frozen(function)

    def log_value(x: Array) -> Array:
        value = still(x)
        return safe_log(jnp.where(jnp.isfinite(value), value, 0.0))

    x = layout.probes(*frozen((lo, hi)), ratio=1.01)
    best = x[jnp.argmax(log_value(x[:-1]) + safe_log(jnp.diff(x)))]
    support = Support(lo, hi, jnp.where(jnp.isinf(lo), x[0], lo), jnp.where(jnp.isinf(hi), x[-1], hi))
    scale = jnp.where(jnp.isfinite(hi - lo), hi - lo, jnp.abs(best))
    # The probes see every peak at once, so they give the first layout; the panels then sharpen it.
    coarse = layout.refined(Panels(x, x[:-1], jnp.zeros(2, bool), 1), log_value((x[:-1] + x[1:]) / 2))
    guess = eqx.tree_at(lambda guess: guess.width, coarse, jnp.minimum(coarse.width, frozen(scale)))
    where = layout.settle(lambda grid, _: log_value(grid.rule()[0]), frozen(support), guess)
    grid = where.panels(support)
    nodes, weights = grid.rule()
    masses = weights * _usable(function, nodes, weights > 0, grid)
    norm = jnp.sum(masses)
    checks = [
        require(
            jnp.sum(jnp.minimum(masses, 0)) >= -1e-6 * jnp.abs(norm),
            "initial(x) must not be negative; it is at x = {x}. Give a domain on which it is a density.",
            x=nodes.ravel()[jnp.argmin(masses)],
        ),
        require(
            norm > 0, "initial(x) is zero or NaN wherever it was tried. For a very narrow start use Gaussian or Point."
        ),
        require(
            frozen(support).leak(where.center, log_value) < layout.negligible() * norm,
            "initial(x) must have a finite integral, but it does not fall off. Give a finite domain.",
        ),
    ]
    return FunctionDensity(function, grid, norm, periodic), checks
