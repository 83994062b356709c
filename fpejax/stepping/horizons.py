"""How long a step may be without passing over a brief feature of a function of t, such as a narrow Gaussian.

A step's own estimate of its error sees only the times of its stages. So the function is sampled far more finely, and a
step may cover one unit of ∫(|f⁗| / the range of f)^¼ dt. That is about five for a peak of any width, or for a period.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.host import xp
from fpejax._jax.staging import stage
from fpejax._jax.timing import courses_at
from fpejax._jax.types import Scalar, eps
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.crossings import uneven_shares
from fpejax.numerics.panels import locate, search

_SAMPLES = 4096  # of a run. The flanks of a Gaussian still show if its width is 2e-5 of the run
_ROUNDINGS = 16  # of a value, and of the time at which it is taken, which are no sign of a feature
_QUIET = 8  # units that count as much as the whole length of a run, in sharing out the times that stand for it


class Horizons(NamedTuple):
    times: Float[Array, " samples"]
    detail: Float[Array, " samples"]  # the integral up to each of them
    lengths: Float[Array, " samples"]  # of the longest step that may start at each

    @classmethod
    def of(cls, times: Float[Array, " samples"], detail: Float[Array, " samples"]) -> "Horizons":
        reach = search(detail, detail + 1, "right")
        return cls(times, detail, jnp.append(times, np.inf)[reach] - times)

    def reversed(self) -> "Horizons":
        """Those of the same functions of -t."""
        return self.of(-self.times[::-1], self.detail[-1] - self.detail[::-1])

    def at(self, t: Array) -> Array:
        """The longest step from t."""
        following = jnp.minimum(search(self.times, t), self.times.size - 1)
        return self.times[following] - t + self.lengths[following]

    def shortest(self, knots: Float[Array, " knots"]) -> Float[Array, " knots-1"]:
        """The longest of equal steps between each two knots."""
        segments = locate(knots, self.times)
        within = self.times + self.lengths <= knots[segments + 1]
        return jax.ops.segment_min(jnp.where(within, self.lengths, np.inf), segments, knots.size - 1)

    def spread(self, shares: Array) -> Array:
        """Times at these shares of the run, in a measure that gives up to half of them to its features."""
        elapsed = safe_divide(self.times - self.times[0], self.times[-1] - self.times[0])
        measure = elapsed + self.detail / xp.maximum(self.detail[-1], _QUIET)
        return xp.interp(shares * measure[-1], measure, self.times)


@stage
def horizons(functions: list[Traced], edges: Float[Array, " pieces+1"], margin: Scalar) -> Horizons:
    """Those of some functions, which may jump at the `edges` of a run's pieces. Give it nothing with a derivative."""
    # What decays quickly after a jump shows only at the start of its piece.
    starts = jnp.minimum(edges[:-1] + margin, edges[-1])
    times = jnp.sort(jnp.append(edges[0] + (edges[-1] - edges[0]) * uneven_shares(_SAMPLES)[1:], starts))
    values = jnp.concatenate([jax.vmap(functools.partial(courses_at, one))(times) for one in functions], axis=1)
    values = jnp.where(jnp.isfinite(values), values, jnp.nan).T
    extent = jnp.nanmax(values, axis=1, keepdims=True) - jnp.nanmin(values, axis=1, keepdims=True)

    # Divided differences, in units of the mean spacing, and the most that rounding adds to them.
    unit = (edges[-1] - edges[0]) / _SAMPLES
    differences = safe_divide(values, extent)
    speeds = jnp.pad(safe_divide(jnp.abs(jnp.diff(differences)), jnp.diff(times)), ((0, 0), (0, 1)), "edge")
    rounding = _ROUNDINGS * eps() * (jnp.abs(differences) + speeds * jnp.abs(times))
    for order in range(1, 5):
        gaps = (times[order:] - times[:-order]) / unit / order
        differences, rounding = jnp.diff(differences) / gaps, (rounding[:, 1:] + rounding[:, :-1]) / gaps
    fourth = jnp.max(jnp.where(jnp.abs(differences) > rounding, jnp.abs(differences), 0.0), axis=0)
    earliest, latest = search(edges[1:-1], times + margin / 2 * np.array([[-1], [1]]), "right")
    smooth = earliest[:-4] == latest[4:]
    # Each interval takes the largest of the four stencils that hold it.
    padded = jnp.pad(jnp.where(smooth, jnp.sqrt(jnp.sqrt(fourth)), 0.0), 3)
    density = functools.reduce(jnp.maximum, (padded[k : k + times.size - 1] for k in range(4)))
    detail = jnp.append(0.0, jnp.cumsum(density * safe_divide(jnp.diff(times), unit)))
    return Horizons.of(times, detail)
