"""Pictures of solutions, Fisher matrices, fits and noisy records.

Each function draws on `ax`, or on a new figure, and returns the axes. They read concrete values,
so none runs under `jit`, `vmap` or `grad`. Further keywords go to matplotlib, and where `x` is left
out it covers the bulk of the density at every time. Logarithmic times get a logarithmic axis, which
leaves out t = 0.
"""

from fpejax.plot.information import ellipses, fisher
from fpejax.plot.plane import joint
from fpejax.plot.records import residuals, states
from fpejax.plot.solutions import animate, exits, heatmap, moments, waterfall

__all__ = ["animate", "ellipses", "exits", "fisher", "heatmap", "joint", "moments", "residuals", "states", "waterfall"]
