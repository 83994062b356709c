"""The masses on a mesh from which every run starts."""

import numpy as np
from jax import Array

from fpejax._jax.host import xp
from fpejax._jax.staging import light_stage, stage
from fpejax._jax.tracing import concrete
from fpejax.densities.base import Density
from fpejax.densities.grid import wrap
from fpejax.densities.point import Point
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.operators.chain import point_masses


def initial_masses(initial: Density | Point, fine: Mesh, coarse: Mesh, *, ring: bool) -> list[Array]:
    """The mass at each node of a mesh, and of the one with every second node. Each sums to one."""
    light = isinstance(initial, Point) or initial._light
    gaps = concrete(fine.gaps)  # without one, a cdf need not be compiled
    singular = not isinstance(initial, Point) and (gaps is None or bool(gaps.any()))
    return (_masses_lightly if light else _masses)(initial, fine, coarse, ring=ring, singular=singular)


def _initial_masses(initial: Density | Point, fine: Mesh, coarse: Mesh, *, ring: bool, singular: bool) -> list[Array]:
    lo, hi = fine.nodes[0], fine.nodes[-1]
    if isinstance(initial, Point):
        grids = [point_masses(wrap(initial.x0, lo, hi) if ring else initial.x0, mesh.nodes) for mesh in (fine, coarse)]
    else:
        values, beyond = sampled(initial, fine.nodes, hi - lo if ring else None), xp.zeros(2)
        if singular and initial._tails() is not None:
            # What lies between an outer node and its singular end.
            below = xp.vmap(initial._cdf)(xp.stack([lo - 2 * fine.gaps[0], lo, hi, hi + 2 * fine.gaps[1]]))
            beyond = xp.where(fine.gaps > 0, xp.maximum(below[1::2] - below[::2], 0.0), 0.0)
        grids = [(values[::n] * mesh.volumes()).at[ENDS].add(beyond) for n, mesh in ((1, fine), (2, coarse))]
    return [(masses[:-1].at[0].add(masses[-1]) if ring else masses) / xp.sum(masses) for masses in grids]


_masses, _masses_lightly = stage(_initial_masses), light_stage(_initial_masses)


def sampled(density: Density, x: Array, period: Array | None = None) -> Array:
    """The density at x, wound round a ring if there is a `period`, with 0 where it is infinite."""
    images = x[None] if period is None else x + period * np.arange(-4, 5)[:, None]
    values = (density._pdf if density._light else xp.vectorize(density._pdf))(images)
    return xp.where(xp.isinf(values), 0.0, values).sum(axis=0)
