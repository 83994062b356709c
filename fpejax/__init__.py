"""The one-dimensional Fokker-Planck equation on JAX."""

from fpejax.config import configure

__all__ = ["configure"]
