"""Implicit time steps for the masses of a chain, which keep them positive and follow what the walls take."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpejax._jax.fusion import kept
from fpejax._jax.host import xp
from fpejax._jax.tracing import frozen
from fpejax._jax.types import by_precision, tiny
from fpejax.numerics.mesh import ENDS
from fpejax.operators.chain import Chain, survivors

# (a share of the step, b) -> (m, the reading of m), where M (m - b) = γhL m with the chain of that time
Stage = Callable[[Array, Array], tuple[Array, "Reading"]]


class Scheme(NamedTuple):
    """An L-stable Runge-Kutta scheme whose stages share the diagonal entry γ, and whose last stage is its result."""

    rows: tuple[tuple[float, ...], ...]
    embedded: tuple[float, ...]  # the weights of a result of lower order

    @property
    def gamma(self) -> float:
        return self.rows[0][0]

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


_TRACE = 1e-3  # of its size, which a negative mass keeps so that its logarithm is finite
_GAMMA = 1 - 0.5**0.5
SECOND_ORDER = Scheme(((_GAMMA,), (1 - _GAMMA, _GAMMA)), (1, 0))
# Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5.
FOURTH_ORDER = Scheme(
    (
        (1 / 4,),
        (1 / 2, 1 / 4),
        (17 / 50, -1 / 25, 1 / 4),
        (371 / 1360, -137 / 2720, 15 / 544, 1 / 4),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4),
    ),
    (59 / 48, -17 / 96, 225 / 32, -85 / 12, 0),
)


def deepest_log_mass() -> float:
    """ln of the surviving mass down to which a run keeps its relative accuracy."""
    return by_precision(-105.0, -30.0)


class Reading(NamedTuple):
    """What a chain says of some masses: the flow into each wall, and the powers at its ends."""

    flows: Array
    powers: Array

    @classmethod
    def of(cls, chain: Chain, masses: Array) -> "Reading":
        return cls(chain.exit_rates(masses), chain.powers)


class Walls(NamedTuple):
    absorbing: Array
    reset: bool


class Population(NamedTuple):
    """The survivors, whose masses sum to one, and the books of those that have left."""

    masses: Array
    log_mass: Array
    absorbed: Array
    hazard: Array  # the rate of exit at each wall, for each unit of surviving mass
    powers: Array

    @classmethod
    def of(cls, masses: Array, reading: Reading, walls: Walls) -> "Population":
        """A start, from masses that sum to one."""
        even = survivors(xp.ones_like(masses), walls.absorbing)
        return cls(even / even.sum(), xp.zeros(()), xp.zeros(2), *reading).after(masses, reading, walls)

    def after(self, masses: Array, reading: Reading, walls: Walls) -> "Population":
        """The population once its survivors have moved to `masses`, which include what the walls have taken."""
        alive, taken = survivors(masses, walls.absorbing), xp.where(walls.absorbing, masses[ENDS], 0.0)
        gone = alive.sum() < tiny() ** 0.4
        left = xp.where(gone, 1.0, alive.sum())
        total, log_mass = left, self.log_mass
        if not walls.reset:
            total = alive.sum() + taken.sum()
            log_mass += xp.where(gone, 2 * math.log(tiny()), xp.log(left / total))
        return Population(
            masses=xp.where(gone, self.masses, alive / left),
            log_mass=log_mass,
            absorbed=self.absorbed + xp.exp(self.log_mass) * taken / total,
            hazard=reading.flows / left,
            powers=reading.powers,
        )


def advance(
    people: Population, stage: Stage, h: Array, scheme: Scheme, walls: Walls, fixed: Chain | None
) -> tuple[Population, Array]:
    """One step, and its local error at each node. A chain that is `fixed` through the step is read only once."""
    weights, error_weights = scheme.on_stages()

    def combined(weights: Array | np.ndarray, stages: Array) -> Array:
        rows = jnp.unstack(stages)  # whose reverse derivative is one copy, where that of indexing pads each row
        return weights[0] * people.masses + sum(weights[i + 1] * rows[i] for i in range(len(weights) - 1))

    def take(stages: Array, row: tuple) -> tuple[Array, Reading]:
        masses, reading = stage(row[1], kept(combined(row[2], stages)))
        return lax.dynamic_update_index_in_dim(stages, masses, row[0], 0), reading

    inputs = (np.arange(len(weights)), np.array([sum(row) for row in scheme.rows]), weights)
    stages, readings = lax.scan(take, jnp.zeros((len(weights), people.masses.size)), inputs)
    # Once next to nothing survives, the steps grow long. The first stage, an Euler step, then still
    # leads to the shape that decays most slowly, and the hazard of that shape gives the mass.
    spent = people.log_mass < 1.15 * deepest_log_mass()
    masses, reading = jax.tree.map(lambda rows: jnp.where(spent, rows[0], rows[-1]), (stages, readings))
    reading = reading if fixed is None else Reading.of(fixed, masses)
    error = frozen(combined(error_weights, stages))
    masses, flows = _positive(masses), jnp.where(reading.flows < 0, -_TRACE * reading.flows, reading.flows)
    moved = people.after(masses, reading._replace(flows=flows), walls)
    log_mass = xp.where(spent, people.log_mass - h * moved.hazard.sum(), moved.log_mass)
    return moved._replace(log_mass=log_mass), xp.where(spent, 0.0, error)


def _positive(masses: Array) -> Array:
    """No linear scheme of high order keeps every mass positive. One that falls below zero keeps a trace of its size."""
    mended = jnp.where(masses < 0, -_TRACE * masses, masses)
    excess = mended.sum() / masses.sum()
    # Just after a sharp start the mending depends on where that lies in its cell, which a derivative must not show.
    return jnp.where(frozen(excess) > 1 + by_precision(1e-8, 1e-5), masses + frozen(mended / excess - masses), mended)
