"""The stretched coordinate of the spectral method, chosen from a survey."""

import numpy as np
from jax import Array

from fpejax._jax.fusion import kept
from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision
from fpejax.densities.series import Chart
from fpejax.numerics import bases
from fpejax.planning.survey import Survey


def _tail(points: int) -> float:
    """The mass that the chart may leave out, which is about the error that so many points can reach."""
    return 10.0 ** -min(max(points / 6.5, 6), by_precision(14, 7))


@light_stage
def lay_chart(
    seen: Survey | None, first: Array, last: Array, *, points: int, fourier: bool
) -> tuple[Chart, Array, Array, Array]:
    """The chart, its nodes, which of its ends absorb, and which are ends of the support."""
    if seen is None:
        absorbing = reached = xp.zeros(2, bool)
        chart = Chart(*frozen((first, 1e8 * (last - first))), first, last)
    else:
        absorbing, reached = seen.absorbing, seen.reaches(_tail(points))
        ends = xp.where(reached, xp.stack([first, last]), seen.mesh.nodes[seen.span(_tail(points))])
        chart = _best_chart(seen, _tail(points), ends[0], ends[1], fourier)
    return chart, chart.x(bases.basis(points, fourier).nodes), absorbing, reached


def _best_chart(seen: Survey, tail: float, lo: Array, hi: Array, fourier: bool) -> Chart:
    """Of a range of charts, the one that needs the fewest points where it needs the most."""
    first, last = seen.span(tail)
    x = seen.mesh.nodes
    # For a Gaussian this measure moves by one in each standard deviation.
    need = seen.variation(lambda mass: xp.sqrt(1 - 2 * xp.log(mass)), tail**0.7) / xp.diff(x)
    middles, (a, b) = (x[:-1] + x[1:]) / 2, frozen((lo, hi))
    support = seen.support
    centers = x[first + (last - first) * np.arange(17) // 16]
    centers = xp.concatenate([centers, xp.nan_to_num(xp.stack([support.lo, support.hi]), neginf=0.0, posinf=0.0)])
    finest = 1 / need.max()
    widths = finest * ((b - a) / finest) ** np.linspace(0, 1, 16)

    def cost(center: Array, width: Array) -> Array:
        """The largest of need·dx/dξ, found from its square, which takes no root for each cell."""
        chart = Chart(center, width, a, b)
        crowding = 1.0 if fourier else xp.maximum(1 - chart.xi(middles) ** 2, 0.01)
        squares = ((need * width) ** 2 + (need * (middles - center)) ** 2) * crowding
        return chart.half_range()[..., 0] * xp.sqrt(xp.max(squares, axis=-1))

    costs = cost(centers[:, None, None], widths[:, None])
    i, j = xp.divmod(xp.argmin(xp.nan_to_num(costs, nan=np.inf)), widths.size)
    return Chart(*kept((centers[i], widths[j], lo, hi)))
