"""When and where the process first meets an absorbing wall."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.methods.fluxes import hopping_rates
from fpejax.models.base import Model, Snapshot, signals_of
from fpejax.models.domains import Domain, Interval
from fpejax.models.support import find_support
from fpejax.numerics import layout, panels
from fpejax.numerics.arrays import Array, by_precision, frozen, real
from fpejax.numerics.checks import Check, Status, guarded, require, verify
from fpejax.numerics.records import Record
from fpejax.problems.posing import read_model


class FirstPassage(Record):
    """The mean and variance of the exit time, and the probability of leaving by each wall."""

    mean_time: Array
    variance: Array
    p_left: Array
    p_right: Array
