"""The Fokker-Planck equation on JAX."""

import importlib

from fpejax.config import configure
from fpejax.densities.base import Density
from fpejax.densities.information import FisherMatrix
from fpejax.densities.named import Gaussian, InverseGamma, PearsonIV, Uniform
from fpejax.densities.point import Point
from fpejax.inference.data import Exits, Snapshots, Trajectory
from fpejax.inference.fisher import fisher
from fpejax.inference.fit import fit
from fpejax.inference.fitted import Fit
from fpejax.inference.likelihood import Likelihood, log_likelihood
from fpejax.inference.maximize import maximize
from fpejax.inference.observed import Observed
from fpejax.inference.path_information import path_fisher
from fpejax.inference.residuals import residuals
from fpejax.inference.states import States, smooth
from fpejax.methods.escort_moments import EscortMoments
from fpejax.methods.finite_volume import FiniteVolume
from fpejax.methods.moments import Moments
from fpejax.methods.pdem import PDEM
from fpejax.methods.projection import Projection
from fpejax.methods.solution import Solution
from fpejax.methods.spectral import Spectral
from fpejax.models.domains import Interval, Porous, Ring
from fpejax.models.events import Jumps, Killed
from fpejax.models.langevin import SDE, Langevin
from fpejax.models.mean_field import MeanField
from fpejax.models.pearson import CIR, Jacobi, ModelA, ModelB, ModelC, OrnsteinUhlenbeck
from fpejax.models.periodic import Periodic
from fpejax.models.power_law import PowerLaw
from fpejax.numerics.checks import AccuracyWarning, Status
from fpejax.plane.method import Plane
from fpejax.plane.models import SDE2D, Box
from fpejax.plane.questions import simulate, solve, stationary
from fpejax.plane.starts import Gaussian2D, Point2D
from fpejax.problems.backward import Expectation, backward
from fpejax.problems.first_passage import FirstPassage, first_passage
from fpejax.problems.fluctuations import Fluctuations, fluctuations
from fpejax.problems.plan import plan
from fpejax.runs.batch import batch
from fpejax.runs.result import SweepResult
from fpejax.runs.sweep import open_sweep, sweep
from fpejax.signals import Pulse, Sampled, Sine, Steps

__all__ = [
    "CIR",
    "PDEM",
    "SDE",
    "SDE2D",
    "AccuracyWarning",
    "Box",
    "Density",
    "EscortMoments",
    "Exits",
    "Expectation",
    "FiniteVolume",
    "FirstPassage",
    "FisherMatrix",
    "Fit",
    "Fluctuations",
    "Gaussian",
    "Gaussian2D",
    "Interval",
    "InverseGamma",
    "Jacobi",
    "Jumps",
    "Killed",
    "Langevin",
    "Likelihood",
    "MeanField",
    "ModelA",
    "ModelB",
    "ModelC",
    "Moments",
    "Observed",
    "OrnsteinUhlenbeck",
    "PearsonIV",
    "Periodic",
    "Plane",
    "Point",
    "Point2D",
    "Porous",
    "PowerLaw",
    "Projection",
    "Pulse",
    "Ring",
    "Sampled",
    "Sine",
    "Snapshots",
    "Solution",
    "Spectral",
    "States",
    "Status",
    "Steps",
    "SweepResult",
    "Trajectory",
    "Uniform",
    "backward",
    "batch",
    "configure",
    "first_passage",
    "fisher",
    "fit",
    "fluctuations",
    "log_likelihood",
    "maximize",
    "open_sweep",
    "path_fisher",
    "plan",
    "residuals",
    "simulate",
    "smooth",
    "solve",
    "stationary",
    "sweep",
]


def __getattr__(name: str) -> object:
    """`fpejax.plot` loads on first use, so that importing fpejax does not import matplotlib."""
    if name == "plot":
        return importlib.import_module("fpejax.plot")
    raise AttributeError(f"module 'fpejax' has no attribute {name!r}")
