"""How a chain at rest on a ring relaxes. There the dual keeps its sum, and the sum of Δf is zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Index, Scalar
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.layout import running_sum
from fpejax.numerics.mesh import Mesh
from fpejax.numerics.tridiagonal import Solver, swept_solver
from fpejax.operators.base import Masses
from fpejax.operators.cells import Cells
from fpejax.operators.chain import Hops
from fpejax.operators.modes import Dual, Modes

_RING_PASSES = 10  # twice over; each divides the error of the last rate that is asked for by two or more
_SPARE_WAVES = 10  # in the block, beyond twice the rates that are asked for. They speed up the passes
_SPARE_RATES = 4  # kept by modulus before they are sorted by their real parts, which orders them differently
_FAR_BELOW = 1e-2  # of the shift. Subtracting the shift would cost a slower rate its digits


class RingDual(Dual):
    """The dual of a chain whose ends are joined."""

    @staticmethod
    def _resting(mesh: Mesh, cells: Cells, rates: Hops, center: Scalar | None, walls: Flags) -> tuple[Masses, Array]:
        peak = jnp.argmax(running_sum(jnp.append(0.0, cells.rise[:-1])))
        masses = _pinned(rates.left, rates.right, jnp.zeros(()), peak)[0]
        return masses / masses.sum(), jnp.zeros(masses.size, bool)

    def solver(self, z: Inexact[Array, ""]) -> Solver:
        left, right = (rate.astype(z.dtype) for rate in self.hops)
        # The ring is cut where the dual gathers, so that the rest of it empties fast.
        start = jnp.argmin(self.pushed)
        pinned, cut = _pinned(left, right, z, start)

        def solve(r: Array) -> Array:
            free = jnp.roll(jnp.append(0.0, cut(jnp.roll(r, -start)[1:])), start)
            return free - pinned * (free.sum() / pinned.sum())

        return solve

    def rates(self, n: int) -> Modes:
        """The n rates with the least real parts.

        A block of waves is relaxed again and again, with a shift that keeps a very slow mode from
        drowning the others. The rates far below that shift come from the unshifted inverse on the block.
        """
        cells, width = self.steps.size, 2 * n + _SPARE_WAVES
        shift = frozen(jnp.mean(jnp.minimum(*self.hops))) * (2 * np.pi / cells) ** 2
        shifted, unshifted = (jax.vmap(self.solver(z), 1, 1) for z in (shift, 0 * shift))

        def relax(block: Array, _: None) -> tuple[Array, None]:
            block = shifted(block)
            triangle = jnp.linalg.qr(frozen(block), mode="r")
            return jax.scipy.linalg.solve_triangular(triangle, block.T, trans="T").T, None

        def search(block: Array, _: None) -> tuple[Array, Array]:
            block = lax.scan(relax, block, length=_RING_PASSES)[0]
            tests = frozen(block).T
            inverses = jnp.linalg.solve(tests @ block, jnp.stack([tests @ shifted(block), tests @ unshifted(block)]))
            times = jnp.linalg.eigvals(inverses)
            near, slow = safe_divide(1.0, times) - jnp.stack([shift, 0 * shift])[:, None]
            near, slow = (rates[jnp.argsort(jnp.abs(frozen(rates)))[: n + _SPARE_RATES]] for rates in (near, slow))
            rates = jnp.where(jnp.abs(near) < _FAR_BELOW * shift, slow, near)
            return block, rates[jnp.lexsort(frozen((rates.imag, rates.real)))[:n]]

        angles = 2 * np.pi * np.outer(np.arange(cells) / cells, np.arange(1, width // 2 + 1))
        waves = jnp.asarray(np.concatenate([np.cos(angles), np.sin(angles)], axis=1), shift.dtype)
        earlier, rates = lax.scan(search, waves, length=2)[1]
        return Modes(rates, frozen(jnp.abs(earlier / rates - 1) ** 2), jnp.zeros(n))


def _pinned(left: Array, right: Array, z: Array, start: Index) -> tuple[Array, Solver]:
    """The masses round a ring that has a unit mass held at `start`, and the solver for the nodes that follow it."""
    left, right = jnp.roll(left, -start), jnp.roll(right, -start)
    cut = swept_solver(left[1:], right[1:], z)
    inflow = jnp.zeros_like(left[1:]).at[0].add(right[0]).at[-1].add(left[0])
    return jnp.roll(jnp.append(1.0, cut(inflow)), start), cut
