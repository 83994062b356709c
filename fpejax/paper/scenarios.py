"""The paper's four examples, each solved by its two methods and by a converged one."""

import warnings
from typing import NamedTuple

import numpy as np

from fpejax.densities.information import FisherMatrix
from fpejax.inference.fisher import fisher
from fpejax.methods.moments import Moments
from fpejax.methods.pdem import PDEM
from fpejax.methods.solution import Solution
from fpejax.methods.spectral import Spectral
from fpejax.models.base import Model
from fpejax.models.pearson import ModelB, ModelC
from fpejax.numerics.checks import AccuracyWarning
from fpejax.problems.solve import solve
from fpejax.signals import Pulse

TS = np.arange(201) / 20
EVERY = 20  # the figures show whole times
METHODS = {"moments": Moments(), "pdem": PDEM(), "converged": Spectral()}


class Scenario(NamedTuple):
    name: str
    title: str
    model: Model
    pulsed: str  # the parameter that the pulse acts on
    span: tuple[float, float]
    shift: float


def _pulse(height: float, base: float = 0.0) -> Pulse:
    return Pulse(height, 2.0, 6.0, base)


# Model A is model B with epsilon = 0, and a constant is a pulse of no height: two compilations serve all four.
SCENARIOS = (
    Scenario("B_pulse", "Model B, input pulse", ModelB(1, 0.5, 0.5, 0.5, _pulse(0.5)), "drive", (-1.5, 2.5), 0.25),
    Scenario(
        "C_pulse", "Model C, input pulse", ModelC(_pulse(0, 1), 0.5, 0.5, 0.5, 0.2, _pulse(0.5)), "drive", (-2, 2), 0.25
    ),
    Scenario(
        "C_lambda_pulse",
        "Model C, pulse in λ",
        ModelC(_pulse(1, 1), 0.5, 0, 0.5, 0.2, _pulse(0)),
        "lam",
        (-1, 0.6),
        0.75,
    ),
    Scenario(
        "A_inverse_gamma", "Model A, inverse gamma", ModelB(1, 0.5, 0, 0, _pulse(0.3, 0.2)), "drive", (0, 1.4), 2.0
    ),
)


class Run(NamedTuple):
    scenario: Scenario
    solutions: dict[str, Solution]
    autodiff: FisherMatrix
    exact: FisherMatrix
    printed: np.ndarray | None  # g_κκ as the paper prints it, (δ - 1)²/κ²


def run(scenario: Scenario) -> Run:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The PDEM", AccuracyWarning)  # the summary reports its faults
        solutions = {name: solve(scenario.model, TS, method) for name, method in METHODS.items()}
    density = solutions["moments"].density
    if scenario.name == "A_inverse_gamma":
        gamma = density.as_inverse_gamma()
        return Run(scenario, solutions, fisher(gamma), gamma.exact_fisher(), np.square((gamma.delta - 1) / gamma.kappa))
    pearson = density.as_pearson_iv()
    return Run(scenario, solutions, fisher(pearson), pearson.exact_fisher(), None)
