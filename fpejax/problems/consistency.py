"""The stationary state of a population: the field m that the density at rest in it gives back.

    m = F(m) = ⟨statistic⟩ under the stationary density of one member in the field m

Newton's method is turned towards the states that attract dm/dt = F(m) - m, so that a guess beside
an unstable state leads away from it. All is measured in standard deviations of the statistic.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fpejax._jax.staging import iterate, stage
from fpejax._jax.tracing import frozen, is_traced
from fpejax._jax.types import Flag, Scalar, by_precision, tiny
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.models.base import Model, Snapshot, derivative
from fpejax.models.domains import Domain
from fpejax.models.mean_field import field_of, in_density, population_of, statistics, with_field
from fpejax.models.walled import within
from fpejax.numerics.arrays import finite
from fpejax.numerics.checks import Check, Status, passed, require, verify
from fpejax.problems.resting import Steady, density_on, resting_density, steady_grid

_MOST_PASSES = 60  # beside a critical point Newton's method converges only linearly
_SQUARINGS = 40  # of exp(matrix·t), after which its fastest mode alone sets its growth
_SHRINK = 4  # the trust radius is divided by this after a step that overshoots

# For float64, and for float32.
_NEUTRAL = 1e-7, 1e-3  # a singular value of 1 - F′ below this is lost in the error of F′
_SETTLED = 1e-6, 3e-3  # the residual and the Newton step at which the search ends
_UNFELT = 1e-4, 3e-2  # relative: a smaller change of the drift, when the population is moved, counts as none
_CRITICAL = 1e-4, 1e-2  # a least singular value below this marks a critical point, where errors grow as its inverse

_Field: TypeAlias = Float[Array, " fields"]
_Matrix: TypeAlias = Float[Array, "fields fields"]


class _Search(NamedTuple):
    field: _Field
    inverse: _Matrix  # of 1 - F′
    residual: _Field  # F(m) - m at the pass before
    radius: Scalar  # the trust radius: the longest step allowed
    settled: Flag
    least_singular: Scalar  # the least singular value of 1 - F′, apart from one that a symmetry makes zero


def settled_density(now: Snapshot, domain: Domain | None, cure: str) -> tuple[Density, list[Check]]:
    """`resting_density`, for any model. A population rests in its own field, whose derivative is implicit."""
    now = Snapshot(within(now.model, domain), now.t)
    if population_of(now.model) is None:
        return resting_density(now, domain, cure)

    def improve(fixed: tuple[Snapshot, Domain | None], search: _Search) -> tuple[_Search, Flag]:
        member = _member(fixed[0], search.field)
        return _improved(search, member, steady_grid(member, fixed[1], cure)[0])

    still = frozen((now, domain))
    search = iterate(improve, still, _first_search(still[0].model), _MOST_PASSES)
    member = _member(now, search.field)
    grid, smooth = steady_grid(member, domain, cure)
    if is_traced((now, domain)):
        member = _polished(member, grid, search.inverse)
    density, checks = density_on(grid, member, cure)
    return density, [*checks, smooth, *_search_checks(search, still[0].model)]


@stage
def in_first_field(model: Model, start: Density | Point, ts: Float[Array, " times"]) -> tuple[Model, Check]:
    """A population with the field of its start as its `guess`, and the rule that there is such a field."""
    model = in_density(Snapshot(model, ts[0]), start)
    message = "The statistic of a MeanField must have a finite average at the start; got {m}."
    return model, require(finite(field_of(model)), message, m=field_of(model))


def _member(now: Snapshot, m: _Field) -> Snapshot:
    return Snapshot(with_field(now.model, m), now.t)


@stage
def _first_search(model: Model) -> _Search:
    m = field_of(model)
    return _Search(m, jnp.eye(m.size), jnp.zeros_like(m), jnp.ones(()), jnp.array(False), jnp.ones(()))


def _given_back(
    m: _Field, now: Snapshot, grid: Steady
) -> tuple[_Field, tuple[_Field, Float[Array, " atoms"], Float[Array, " atoms"], Flag]]:
    """F(m); and the same, the points and the masses of the quadrature, and whether there is a density."""
    density, checks = density_on(grid, _member(now, m), "")
    found = density._expect(lambda x: statistics(now, x))
    atoms, p = density._weighed()
    return found, (found, atoms.x, atoms.weights * p, passed(checks, [Status.INVALID]))


@stage
def _improved(search: _Search, now: Snapshot, grid: Steady) -> tuple[_Search, Flag]:
    m, identity = search.field, jnp.eye(search.field.size)
    jacobian, (found, x, masses, exists) = jax.jacfwd(_given_back, has_aux=True)(m, now, grid)
    x = jnp.where(masses > 0, x, x[jnp.argmax(masses)])
    unit = masses @ jnp.abs(statistics(now, x) - found)
    unit = jnp.where(unit > 0, unit, 1.0)
    residual, matrix = (found - m) / unit, identity - jacobian * unit / unit[:, None]

    # A direction in which the state is neutral gets next to no step.
    u, sizes, vt = jnp.linalg.svd(matrix)
    floor = by_precision(*_NEUTRAL)
    inverse = vt.T * (sizes / (sizes**2 + floor**2)) @ u.T
    newton = inverse @ residual
    settled = jnp.maximum(jnp.linalg.norm(newton), jnp.linalg.norm(residual)) < by_precision(*_SETTLED)
    growth = _abscissa(-matrix)
    step = jnp.where(settled | (growth < floor), newton, jnp.linalg.solve(matrix + 2 * growth * identity, residual))
    step = jnp.where(sizes[0] < floor, residual, step)
    overshot = (residual @ search.residual < 0) & (residual @ residual > search.residual @ search.residual / 4)
    radius = jnp.where(overshot, search.radius / _SHRINK, search.radius)
    length = jnp.linalg.norm(step)
    following = _Search(
        field=jnp.where(exists, m + unit * step * jnp.minimum(1.0, radius / (length + tiny())), m),
        inverse=jnp.where(exists, inverse * unit[:, None] / unit, 0.0),
        residual=residual,
        radius=jnp.where(length > radius, 2 * radius, jnp.maximum(length, radius / 2)),
        settled=settled,
        least_singular=jnp.append(1.0, sizes)[m.size - _is_symmetric(now, x, masses)],
    )
    return following, settled | ~exists | ~jnp.isfinite(length)


def _abscissa(matrix: _Matrix) -> Scalar:
    """The largest real part of an eigenvalue, from the growth of exp(matrix·t)."""
    if matrix.size == 1:
        return matrix[0, 0]

    def squared(power: _Matrix, weight: Scalar) -> tuple[_Matrix, Scalar]:
        size = jnp.linalg.norm(power)
        return (power / size) @ (power / size), weight * jnp.log(size)

    rate = jnp.linalg.norm(matrix) + tiny()
    weights = jnp.asarray(0.5 ** np.arange(_SQUARINGS))
    return rate * lax.scan(squared, jax.scipy.linalg.expm(matrix / rate), weights)[1].sum()


def _is_symmetric(now: Snapshot, x: Float[Array, " atoms"], masses: Float[Array, " atoms"]) -> Flag:
    """Whether moving the whole population changes m but not what a member feels, as when oscillators lock."""
    m, ones = field_of(now.model), jnp.ones_like(x)
    slopes = derivative(lambda x: statistics(now, x))(x)
    moves = masses @ slopes
    felt = jax.jvp(lambda x, m: _member(now, m).drift(x), (x, m), (ones, moves))[1]
    noise, tolerance = derivative(now.diffusion)(x), by_precision(*_UNFELT)
    unfelt = masses @ jnp.abs(felt) < tolerance * (masses @ jnp.abs(derivative(now.drift)(x)))
    return unfelt & (noise == 0).all() & (jnp.abs(moves) > tolerance * (masses @ jnp.abs(slopes))).any()


@stage
def _polished(now: Snapshot, grid: Steady, inverse: _Matrix) -> Snapshot:
    """The model after two more steps from the root, which give m its first two derivatives."""

    def step(m: _Field, _: None) -> tuple[_Field, None]:
        change = inverse @ (_given_back(m, now, grid)[0] - m)
        return m + jnp.where(jnp.isfinite(change), change, 0.0), None

    return _member(now, lax.scan(step, field_of(now.model), length=2)[0])


@stage
def _search_checks(search: _Search, model: Model) -> list[Check]:
    return [
        verify(
            Status.UNFINISHED,
            search.settled,
            "The search for a stationary state of the MeanField did not converge: from guess = {guess} it came to "
            "m = {m}. The population may be at a critical point, or have no state of rest. Try another guess, or "
            "follow it in time with solve and `initial`.",
            guess=field_of(model),
            m=search.field,
        ),
        verify(
            Status.UNRESOLVED,
            search.least_singular > by_precision(*_CRITICAL),
            "The MeanField is at a critical point, where the search for m = {m} does not converge firmly: m and its "
            "derivatives are doubtful. Move a parameter away from the transition.",
            m=search.field,
        ),
    ]
