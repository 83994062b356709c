"""The law of a jump, as atoms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.point import Point
from fpejax.models.base import Leap
from fpejax.numerics.arrays import safe_divide, safe_sqrt
from fpejax.numerics.layout import running_sum

_RAREST = 1e-30, 1e-14  # in float64 and float32. A tail with less is left out: a derivative squares its chance
_TAIL_SHARE = 0.01  # groups for each e-fold of a tail, against about 2 for the bulk


class Law(eqx.Module):
    """Sorted sizes or places, and their chances."""

    values: Float[Array, "*times atoms"]
    chances: Float[Array, "*times atoms"]
    relative: bool = eqx.field(static=True)  # whether they are sizes

    @classmethod
    def of(cls, leap: Leap) -> "Law":
        if isinstance(leap.law, Point):
            z, chances = leap.law.x0[None], jnp.ones(1)
        else:
            atoms = leap.law._atoms()
            kept = frozen(atoms.weights) * jax.vmap(frozen(leap.law)._pdf)(frozen(atoms.anchors)) > _rarest()
            bulk = frozen(atoms.anchors)[jnp.argmax(kept)]  # stands in for points at which nothing need be finite
            masses = atoms.weights * jax.vmap(leap.law._pdf)(jnp.where(kept, atoms.anchors, bulk))
            z, masses = jnp.where(kept, atoms.x, bulk), jnp.where(kept, masses, 0.0)
            chances = masses / masses.sum()
        return cls(leap.offset + leap.stretch * z, chances, leap.relative)

    def passes(self, places: Float[Array, "2 places"], outward: np.ndarray) -> Bool[Array, "2 places"]:
        """Whether a jump from just inside each place may land beyond it, at any of the times."""
        beyond = self.values.ravel() - (0.0 if self.relative else places[..., None])
        return xp.any((outward[:, None, None] * beyond > 0) & (self.chances.ravel() > 0), axis=-1)

    def grouped(self, count: int) -> tuple[Float[Array, " fewer"], Float[Array, " fewer"]]:
        """Values and chances: two atoms for each of so many groups, which keep its mass, its mean and its variance."""
        if self.values.size <= 2 * count:
            return self.values, self.chances
        still = frozen(self.chances)
        below, above = (_monitor(running_sum(still, reverse) - still / 2) for reverse in (False, True))
        middle, least = _monitor(jnp.array(0.5)), _monitor(jnp.zeros(()))
        share = 0.5 + jnp.where(below < above, below - middle, middle - above) / (middle - least) / 2
        groups = jnp.clip(share * count, 0, count - 1).astype(int)

        def summed(values: Array) -> Array:
            return jax.ops.segment_sum(values, groups, count)

        total = summed(self.chances)
        weights = safe_divide(self.chances, total[groups])
        mean = summed(weights * self.values)
        spread = safe_sqrt(summed(weights * (self.values - mean[groups]) ** 2))
        return jnp.append(mean - spread, mean + spread), jnp.tile(total / 2, 2)


def _rarest() -> float:
    return by_precision(*_RAREST)


def _monitor(tail: Array) -> Array:
    return jnp.sqrt(jnp.sqrt(tail)) + _TAIL_SHARE * jnp.log(tail + _rarest())
