"""The paper's four examples, each solved by its two methods and by a converged one."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from fpejax.densities.information import FisherMatrix
from fpejax.inference.fisher import fisher
from fpejax.methods.moments import Moments
from fpejax.methods.pdem import PDEM
from fpejax.methods.solution import Solution
from fpejax.methods.spectral import Spectral
from fpejax.models.pearson import ModelC
from fpejax.numerics.checks import AccuracyWarning
from fpejax.problems.solve import solve
from fpejax.signals import Pulse

TS = np.arange(201) / 20
EVERY = 20  # the figures show whole times
POINTS = 401  # in every grid of x, since each new size compiles every density again
METHODS = {"moments": Moments(), "pdem": PDEM(), "converged": Spectral()}


class Scenario(NamedTuple):
    """One example, in the paper's symbols. All four have α = 0.5, and λ = 1 outside the pulse."""

    name: str
    title: str
    span: tuple[float, float]  # of x in the figure
    shift: float  # between the figure's curves
    pulsed: str  # "drive" or "lam"
    pulse: Pulse
    beta: float
    epsilon: float = 0.0
    r: float = 0.0
    s: float = 0.0

    def model(self) -> ModelC:
        """The example as a model C with two pulses, so that one compilation of each method serves all four.

        Model A is model C with r = s = 0. Model B has Q = α²(x + s)² + β²(1 - ε²) with s = εβ/α: it
        is model C with r = s, a weaker β, and an input raised by λs to undo the shift of the force.
        """
        lam, drive = (self.pulse, _pulse(0)) if self.pulsed == "lam" else (_pulse(0, 1), self.pulse)
        if not self.epsilon:
            return ModelC(lam, _ALPHA, self.beta, self.r, self.s, drive)
        s = self.epsilon * self.beta / _ALPHA
        beta = self.beta * math.sqrt(1 - self.epsilon**2)
        return ModelC(lam, _ALPHA, beta, s, s, _pulse(drive.height, drive.base + lam.base * s))


def _pulse(height: ArrayLike, base: ArrayLike = 0.0) -> Pulse:
    return Pulse(height, 2.0, 6.0, base)


_ALPHA = 0.5
SCENARIOS = (
    Scenario("B_pulse", "Model B, input pulse", (-1.5, 2.5), 0.25, "drive", _pulse(0.5), beta=0.5, epsilon=0.5),
    Scenario("C_pulse", "Model C, input pulse", (-2, 2), 0.25, "drive", _pulse(0.5), beta=0.5, r=0.5, s=0.2),
    Scenario("C_lambda_pulse", "Model C, pulse in λ", (-1, 0.6), 1.25, "lam", _pulse(1, 1), beta=0, r=0.5, s=0.2),
    Scenario("A_inverse_gamma", "Model A, inverse gamma", (0, 1.25), 3.0, "drive", _pulse(0.3, 0.2), beta=0),
)


class Run(NamedTuple):
    scenario: Scenario
    solutions: dict[str, Solution]
    distances: dict[tuple[str, str], np.ndarray]  # L1, between two methods at each time
    autodiff: FisherMatrix
    exact: FisherMatrix
    printed: np.ndarray | None  # g_κκ as the paper prints it, (δ - 1)²/κ²


def at_nodes(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The PDEM's nodes, and the density there."""
    x = np.linspace(-5, 5, POINTS)
    return x[::2], np.asarray(solution.pdf(x))[:, ::2]


def _finely(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    x = np.sinh(np.linspace(-5, 5, POINTS)) / 5
    return x, np.asarray(solution.pdf(x))


def _distance(first: Solution, second: Solution, sample: Callable[[Solution], tuple[np.ndarray, ...]]) -> np.ndarray:
    (x, p), (_, q) = sample(first), sample(second)
    return np.trapezoid(np.abs(p - q), x)


def run(scenario: Scenario) -> Run:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The PDEM", AccuracyWarning)  # the summary reports its faults
        solutions = {name: solve(scenario.model(), TS, method) for name, method in METHODS.items()}
    distances = {
        ("moments", "pdem"): _distance(solutions["moments"], solutions["pdem"], at_nodes),
        ("moments", "converged"): _distance(solutions["moments"], solutions["converged"], _finely),
        ("pdem", "converged"): _distance(solutions["pdem"], solutions["converged"], at_nodes),
    }
    density = solutions["moments"].density
    if scenario.name == "A_inverse_gamma":
        gamma = density.as_inverse_gamma()
        printed = np.square((gamma.delta - 1) / gamma.kappa)
        return Run(scenario, solutions, distances, fisher(gamma), gamma.exact_fisher(), printed)
    pearson = density.as_pearson_iv()
    return Run(scenario, solutions, distances, fisher(pearson), pearson.exact_fisher(), None)
