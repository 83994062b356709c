"""The one-dimensional Fokker-Planck equation on JAX."""

from fpejax.config import configure
from fpejax.numerics.checks import AccuracyWarning

__all__ = ["AccuracyWarning", "configure"]
