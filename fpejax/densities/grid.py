"""A density known at the nodes of a grid."""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.types import Pair, Scalar
from fpejax.densities.base import Density
from fpejax.densities.cumulative import Cumulative
from fpejax.densities.tails import Atoms, Tails, in_gaps
from fpejax.numerics import panels
from fpejax.numerics.arrays import safe_divide, safe_log
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import ENDS, Mesh, curved_share
from fpejax.numerics.panels import Panels, clamp


class GridDensity(Density):
    """Values at nodes, joined by straight lines or, if `smooth`, by cubics that stay non-negative.

    With `spacing` they are joined in the coordinate of that `Mesh`. The whole is scaled to `mass`.
    It is zero outside the nodes, except in the gaps of its `tails`, or unless it is `periodic`.
    """

    nodes: Float[Array, "*batch nodes"]
    values: Float[Array, "*batch nodes"]
    mass: Float[Array, "*batch"]
    open_ends: Bool[Array, "*batch 2"]
    smooth: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True, default=False)
    spacing: Float[Array, "*batch nodes"] | None = None
    tails: Tails | None = None

    @property
    def _light(self) -> bool:
        return True

    @property
    def _is_cut_off(self) -> bool:
        return not self.periodic

    def _mesh(self) -> Mesh:
        return Mesh(self.nodes, self.spacing, sampled=False)

    def _cubics(self, mesh: Mesh) -> tuple[Float[Array, "4 cells"], Float[Array, " cells"], Scalar | float]:
        """Each cell's end values and two bulges, for the density in ξ; its mass; and the factor that gives `mass`."""
        h, q = mesh.lengths, self.values * mesh.spacing
        left, right = q[:-1], q[1:]
        rise = right - left
        start = end = 0 * rise
        if self.smooth:
            # The slopes of parabolas through three nodes, in the cell's own coordinate, in which q is smooth.
            widths = xp.diff(self.nodes)
            beside = safe_divide(xp.stack([-xp.roll(widths, 1), widths + xp.roll(widths, -1)]), widths)
            before, after = curved_share(beside, mesh.growth)

            def bulge(s: Array, value: Array) -> Array:
                off_chord = value * mesh.spacing[:-1] * xp.exp(mesh.growth * s) - (left + s * rise)
                return safe_divide(off_chord, s * (1 - s))

            start, end = bulge(before, xp.roll(self.values[:-1], 1)), bulge(after, xp.roll(self.values[1:], -1))
            if not self.periodic:
                start, end = start.at[0].set(end[0]), end.at[-1].set(start[-1])
            # Beside a jump a parabola overshoots; these bounds also keep the cubic from turning negative.
            start = xp.clip(start + rise, -3 * left, 3 * left + 2 * right) - rise
            end = xp.clip(end - rise, -3 * right, 3 * right + 2 * left) + rise
        masses = h * ((left + right) / 2 + (start + end) / 12)
        scale = safe_divide(self.mass, masses.sum() + self._lumps().sum(), 1.0) if self.smooth else 1.0
        return xp.stack([left, right, start, end]), masses, scale

    def _lumps(self) -> Pair:
        return xp.zeros(2) if self.tails is None else self.values[ENDS] * self.tails.gaps / self.tails.powers

    def _pdf(self, x: Array) -> Array:
        x, mesh = wrap(x, self.nodes[0], self.nodes[-1]) if self.periodic else x, self._mesh()
        (i, s), (cubics, _, scale) = mesh.place(clamp(x, self.nodes)), self._cubics(mesh)
        left, right, start, end = cubics[:, i]
        value = (1 - s) * left + s * right + s * (1 - s) * ((1 - s) * start + s * end)
        value = xp.where(value < 0, 0.0, value) if self.smooth else value  # by rounding only
        value *= scale / (mesh.spacing[i] * xp.exp(s * mesh.growth[i]))
        if self.tails is None:
            return xp.where((x < self.nodes[0]) | (x > self.nodes[-1]), 0.0, value)
        beyond = self.tails.continued(x)
        infinite = beyond == np.inf
        return xp.where(infinite & (value > 0), np.inf, value * xp.exp(xp.where(infinite, 0.0, beyond)))

    def _logpdf(self, x: Array) -> Array:
        return safe_log(self._pdf(x))

    def _cdf(self, x: Array) -> Array:
        mesh = self._mesh()
        (i, s), (cubics, masses, scale) = mesh.place(clamp(x, self.nodes)), self._cubics(mesh)
        shares = xp.stack([s - s * s / 2, s * s / 2, s * s * (6 - 8 * s + 3 * s * s) / 12, s**3 * (4 - 3 * s) / 12])
        inside = running_sum(xp.append(0.0, masses))[i] + mesh.lengths[i] * xp.sum(cubics[:, i] * shares, axis=0)
        return scale * (inside if self.tails is None else inside + in_gaps(self.tails, self._lumps(), x))

    def _cumulative(self) -> Cumulative:
        gap = 0.0 if self.tails is None else self.tails.gaps[1]
        return Cumulative.known(self._cdf, self._pdf, self._panels(), self.tails, self._cdf(self.nodes[-1] + 2 * gap))

    def _panels(self) -> Panels:
        return panels.plain(self.nodes, self.open_ends, order=2)

    def _total(self) -> Scalar:
        return self.mass

    def _tails(self) -> Tails | None:
        return self.tails

    def _rule(self) -> tuple[Array, Array]:
        return self.nodes, self._mesh().volumes()

    def _inner_rule(self) -> tuple[Array, Array]:
        return super()._rule()

    def _weighed(self) -> tuple[Atoms, Array]:
        """The values keep the shape of the survivors, however small their mass."""
        return self._atoms(), self.values if self.tails is None else xp.pad(self.values, 2, "edge")


def wrap(x: Array, lo: Array, hi: Array) -> Array:
    """The point of the ring [lo, hi] that x stands for."""
    return xp.where((x < lo) | (x > hi), lo + (x - lo) % (hi - lo), x)
