"""The tableaux of the implicit stepper."""

from typing import NamedTuple

import numpy as np


class Scheme(NamedTuple):
    """An L-stable Runge-Kutta scheme whose stages share the diagonal entry γ, and whose last stage is its result."""

    rows: tuple[tuple[float, ...], ...]
    order: int  # the error estimate goes as h**order
    embedded: tuple[float, ...]  # the weights of a result of lower order
    unroll: bool = False  # whether an accelerator gets a step as one stretch of code, which takes longer to compile

    @property
    def gamma(self) -> float:
        return self.rows[0][0]

    @property
    def shares(self) -> np.ndarray:
        """The time of each stage, as a share of the step."""
        return np.array([sum(row) for row in self.rows])

    def on_stages(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the start and of the stages so far in the b of each stage, and of them all in the error."""
        unit = np.eye(len(self.rows) + 1)
        bases: list[np.ndarray] = []
        slopes: list[np.ndarray] = []
        for i, row in enumerate(self.rows):
            bases.append(unit[0] + sum(weight * slope for weight, slope in zip(row[:-1], slopes, strict=True)))
            slopes.append((unit[i + 1] - bases[i]) / self.gamma)
        lower = unit[0] + sum(weight * slope for weight, slope in zip(self.embedded, slopes, strict=True))
        return np.array(bases)[:, :-1], unit[-1] - lower


_GAMMA = 1 - 0.5**0.5
SECOND_ORDER = Scheme(((_GAMMA,), (1 - _GAMMA, _GAMMA)), 2, (1, 0))
# Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5.
FOURTH_ORDER = Scheme(
    (
        (1 / 4,),
        (1 / 2, 1 / 4),
        (17 / 50, -1 / 25, 1 / 4),
        (371 / 1360, -137 / 2720, 15 / 544, 1 / 4),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4),
    ),
    4,
    (59 / 48, -17 / 96, 225 / 32, -85 / 12, 0),
)
