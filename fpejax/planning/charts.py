"""The stretched coordinate of the spectral method, chosen from a survey."""

import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.fusion import kept
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import Flags, Scalar, by_precision
from fpejax.densities.series import Chart
from fpejax.numerics import bases
from fpejax.planning.placing import UNSTRETCHED
from fpejax.planning.surveyed import Survey

_POINTS_PER_DIGIT = 6.5  # a series converges geometrically, so its digits grow in proportion to its points
_LEAST_DIGITS = 6  # of the mass, which a chart holds however few its points
_MOST_DIGITS = 14, 7  # about all that float64 and float32 have
_RESOLVED_DIGITS = 0.7  # the share of those digits over which a tail must be resolved, and not only held
_CENTERS, _WIDTHS = 17, 16  # the charts that are tried
_LEAST_CROWDING = 0.01  # Chebyshev points crowd as √(1 - ξ²), but the last of them still lie apart


def _tail(points: int) -> float:
    """The mass that the chart may leave out, which is about the error that so many points can reach."""
    return 10.0 ** -min(max(points / _POINTS_PER_DIGIT, _LEAST_DIGITS), by_precision(*_MOST_DIGITS))


@light_stage
def lay_chart(
    seen: Survey | None, first: Scalar, last: Scalar, *, points: int, fourier: bool
) -> tuple[Chart, Float[Array, " points"], Flags, Flags]:
    """The chart, its nodes, which of its ends absorb, and which are ends of the support."""
    if seen is None:
        absorbing = reached = xp.zeros(2, bool)
        chart = Chart(*frozen((first, UNSTRETCHED * (last - first))), first, last)
    else:
        tail = _tail(points)
        absorbing, reached = seen.absorbing, seen.reaches(tail)
        ends = xp.where(reached, xp.stack([first, last]), seen.mesh.nodes[seen.span(tail)])
        chart = _best_chart(seen, tail, ends[0], ends[1], fourier)
    return chart, chart.x(bases.basis(points, fourier).nodes), absorbing, reached


def _best_chart(seen: Survey, tail: float, lo: Scalar, hi: Scalar, fourier: bool) -> Chart:
    """Of a range of charts, the one that needs the fewest points where it needs the most."""
    first, last = seen.span(tail)
    x = seen.mesh.nodes
    # For a Gaussian this measure moves by one in each standard deviation.
    need = seen.variation(lambda mass: xp.sqrt(1 - 2 * xp.log(mass)), tail**_RESOLVED_DIGITS) / xp.diff(x)
    middles = (x[:-1] + x[1:]) / 2
    a, b = frozen((lo, hi))
    centers = x[first + (last - first) * np.arange(_CENTERS) // (_CENTERS - 1)]
    ends = xp.nan_to_num(xp.stack([seen.support.lo, seen.support.hi]), neginf=0.0, posinf=0.0)
    centers = xp.concatenate([centers, ends])
    finest = 1 / need.max()
    widths = finest * ((b - a) / finest) ** np.linspace(0, 1, _WIDTHS)

    def cost(center: Float[Array, "centers 1 1"], width: Float[Array, "widths 1"]) -> Float[Array, "centers widths"]:
        """The largest of need·dx/dξ, found from its square, which takes no root for each cell."""
        chart = Chart(center, width, a, b)
        crowding = 1.0 if fourier else xp.maximum(1 - chart.xi(middles) ** 2, _LEAST_CROWDING)
        squares = ((need * width) ** 2 + (need * (middles - center)) ** 2) * crowding
        return chart.half_range()[..., 0] * xp.sqrt(xp.max(squares, axis=-1))

    costs = cost(centers[:, None, None], widths[:, None])
    i, j = xp.divmod(xp.argmin(xp.nan_to_num(costs, nan=np.inf)), widths.size)
    return Chart(*kept((centers[i], widths[j], lo, hi)))
