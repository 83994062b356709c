"""The one-dimensional Fokker-Planck equation on JAX."""

from fpejax.config import configure
from fpejax.densities.base import Density
from fpejax.densities.information import FisherMatrix
from fpejax.densities.named import Gaussian, InverseGamma, PearsonIV
from fpejax.densities.point import Point
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.moments import Moments
from fpejax.methods.pdem import PDEM
from fpejax.methods.projection import Projection
from fpejax.methods.solution import Solution
from fpejax.methods.spectral import Spectral
from fpejax.models.domains import Interval, Ring
from fpejax.models.langevin import SDE, Langevin
from fpejax.models.pearson import CIR, Jacobi, ModelA, ModelB, ModelC, OrnsteinUhlenbeck
from fpejax.models.power_law import PowerLaw
from fpejax.numerics.checks import AccuracyWarning, Status
from fpejax.problems.solve import solve
from fpejax.problems.stationary import stationary
from fpejax.signals import Pulse, Sampled, Sine, Steps
