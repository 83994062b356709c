"""When and where the process first meets an absorbing wall."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.grids.fluxes import hopping_rates
from fpejax.grids.support import find_support, walls_met
from fpejax.models.base import Model, Snapshot, is_constant
from fpejax.models.domains import Interval
from fpejax.numerics.arrays import Array, at_ends, by_precision, frozen, non_negative, real
from fpejax.numerics.checks import Check, Report, Status, guarded, require, verify
from fpejax.numerics.records import Record
from fpejax.numerics.tridiagonal import chain_solver
from fpejax.problems.posing import read_domain, read_model


class FirstPassage(Record):
    """The mean and variance of the exit time, and the probability of leaving by each wall."""

    mean_time: Array
    variance: Array
    p_left: Array
    p_right: Array
    _report: Report = eqx.field(repr=False)

    @property
    def ok(self) -> Array:
        """Whether the computation passed every check."""
        return self._report.ok()


def first_passage(model: Model, x0: Array, domain: Interval) -> FirstPassage:
    """The exit from `domain`, which has one or two absorbing walls, of a process that starts at x0.

    The time spent near each x solves -(Am)′ + ½(Qm)″ = -δ(x - x0). Its integral is the mean time,
    and its current through a wall is the chance of leaving there. If the process may never
    leave, or takes infinitely long on average, `mean_time` and `variance` are infinite.
    """
    model = read_model(model)
    if domain is None or not any((read_domain(model, domain) or model._support()).absorbing):
        raise ValueError(
            f'first_passage needs an absorbing wall, as in Interval(-1, 1, right="absorbing"); got {domain}.'
        )
    if not is_constant(model):
        raise ValueError(
            "first_passage needs a model that does not change in time. "
            "Use solve with FiniteVolume() and initial=Point(x0), and read `absorbed`."
        )
    (mean_time, variance, p_left, p_right), report = _first_passage((model, real(x0, "x0", 0), domain))
    return FirstPassage(mean_time, variance, p_left, p_right, report)


@guarded
def _first_passage(inputs: tuple[Model, Array, Interval]) -> tuple[tuple[Array, ...], list[Check]]:
    model, x0, domain = inputs
    now, walls = Snapshot(model, jnp.zeros(())), jnp.stack([domain.lo, domain.hi])
    # A start on a wall is moved a negligible way inside, so that both sides have cells.
    size = frozen(jnp.where(all(domain.bounded), walls[1] - walls[0], jnp.where(x0 == 0, 1.0, jnp.abs(x0))))
    on_wall = x0 == walls
    start = x0 + by_precision(1e-9, 1e-3) * size * jnp.sum(on_wall * np.array([1, -1]))
    support = find_support(model, now.t[None], domain, (start, start, start))
    ends, reach = jnp.stack([support.lo, support.hi]), jnp.stack([support.first, support.last])
    exits, ordinary = walls_met(domain, support), ends == reach
    nearest = jnp.min(jnp.where(jnp.isfinite(ends), jnp.abs(ends - start), jnp.inf))
    noise = now.diffusion(start)
    width = frozen(jnp.minimum(nearest, jnp.where(noise > 0, noise / jnp.abs(now.drift(start)), jnp.inf)))
    cells = int(by_precision(4096, 512))

    def outcome(depth: Array, leaks: Array) -> Array:
        left, right = jax.vmap(_side, (None, None, 0, 0, 0, None))(
            start, width, ends, reach, jnp.where(ordinary, 1.0, depth), cells
        )
        nodes = jnp.concatenate([left[::-1], right[1:]])
        return jnp.stack([_exit(now, nodes[::n], exits | jnp.isinf(ends) | (leaks & ~ordinary)) for n in (1, 2)])

    # An infinite or singular end must be cut off. Cutting it shorter shows which results depend on that.
    runs = jax.vmap(outcome)(np.array([1.0, 0.9, 1.0]), np.array([False, False, True]))
    usual, shorter, leaky = (4 * runs[:, 0] - runs[:, 1]) / 3
    sensitivity = frozen(jnp.abs(shorter[:2] / usual[:2] - 1))
    escapes = jnp.sum(jnp.where(exits, 0.0, usual[2:])) > by_precision(1e-9, 1e-4)
    endless = escapes | (sensitivity > 0.05) | (sensitivity[0] > 0.05)
    times = jnp.where(endless, jnp.inf, usual[:2])
    chances = jnp.where(exits, jnp.clip(jnp.where(endless[0], leaky, usual)[2:], 0, 1), 0.0)
    gaps = frozen(jnp.abs(runs[0, 0] - runs[0, 1]) / 3)
    error = jnp.max(jnp.append(jnp.where(endless, 0.0, gaps[:2] / jnp.abs(usual[:2]) + sensitivity), gaps[2:]))
    gone = on_wall & exits
    values = jnp.where(gone.any(), jnp.append(jnp.zeros(2), gone), jnp.append(times, chances))
    return tuple(values), [
        *model.checks(now.t[None]),
        *domain.checks(),
        require(
            (walls[0] <= x0) & (x0 <= walls[1]),
            "x0 must lie between {lo} and {hi}; got {x0}.",
            lo=walls[0],
            hi=walls[1],
            x0=x0,
        ),
        require(
            non_negative(noise) & jnp.isfinite(now.drift(start)),
            "The drift or the diffusion is NaN or negative at x0 = {x0}.",
            x0=x0,
        ),
        verify(
            Status.UNRESOLVED,
            gone.any() | (error < by_precision(2e-3, 2e-2)),
            "first_passage has not converged: its relative error is about {error}. The noise may be too weak, or "
            "the time too long for floating point. Bring the walls closer.",
            error=error,
        ),
    ]


def _side(start: Array, width: Array, end: Array, reach: Array, depth: Array, cells: int) -> Array:
    """Nodes from `start` towards `end`, which widen with distance and close up again at a finite end."""
    bounded = jnp.isfinite(end)
    room = jnp.abs(jnp.where(bounded, end, reach) - start)
    margin = jnp.maximum(jnp.abs(end - reach), by_precision(1e-10, 1e-3) * jnp.abs(end))
    farthest = room * jnp.where(end == reach, 3.0, jnp.where(bounded, room / margin, 1.0))
    last = depth * frozen(jnp.minimum(jnp.arcsinh(farthest / width), by_precision(60.0, 14.0)))
    plain = width * jnp.sinh(last * np.linspace(0, 1, cells + 1))
    done, left = frozen((plain / (room + plain), room / (room + plain)))
    done, left = jnp.where(end == reach, jnp.stack([done, left - left[-1]]) / done[-1], jnp.stack([done, left]))
    way = jnp.where(bounded, end, start) - start
    # Each form is exact at its own end of the range.
    squeezed = jnp.where(done < 0.5, start + way * done, jnp.where(bounded, end, start) - way * left)
    return jnp.where(bounded, squeezed, start + jnp.sign(frozen(reach - start)) * plain)


def _exit(now: Snapshot, nodes: Array, absorbing: Array) -> Array:
    """The mean time, its variance, and the chance of leaving by each end, from the middle node."""
    left, right = hopping_rates(now, nodes, absorbing)
    # What reaches an absorbing end node is let out of the chain, at any rate, and no longer counted.
    way_out = jnp.where(absorbing, frozen(jnp.stack([left[1] + right[1], left[-2] + right[-2]])), 0.0)
    stay = chain_solver(left.at[0].set(way_out[0]), right.at[-1].set(way_out[1]), decay=0.0)
    inside = 1.0 - at_ends(absorbing, nodes.size)
    time = stay(jnp.zeros(nodes.size).at[nodes.size // 2].set(1.0))
    mean = inside @ time
    return jnp.stack([mean, 2 * inside @ stay(inside * time) - mean**2, way_out[0] * time[0], way_out[1] * time[-1]])
