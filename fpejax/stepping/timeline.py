"""A run's times, cut at every jump of the model's signals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fpejax.models.base import Model, Snapshot, is_signal, just_before, signals_of
from fpejax.numerics.arrays import Array, frozen
from fpejax.signals import schedule

_MOST_SAMPLES = 32


class Timeline(eqx.Module):
    """The jumps cut time into pieces, and the output times cut those into segments.

    Segment i runs from `knots[i]` to `knots[i + 1]` and lies in piece `pieces[i]`. A jump that
    meets an output time, or lies outside the run, gives a segment of length zero; that keeps all
    shapes fixed and gives the derivative with respect to the time of the jump.
    """

    model: Model
    ts: Array
    bounds: Array  # of the pieces: -inf, the sorted jumps, inf
    ranks: Array  # where each signal's jumps stand among the sorted ones
    knots: Array
    pieces: Array
    outputs: Array  # the knot of each output time
    timescale: Array

    def __init__(self, model: Model, ts: Array) -> None:
        self.model, self.ts = model, ts
        jumps, self.timescale = schedule(signals_of(model))
        order = jnp.argsort(frozen(jumps))
        self.ranks = jnp.argsort(order)
        self.bounds = jnp.concatenate([jnp.array([-jnp.inf]), jumps[order], jnp.array([jnp.inf])])
        times = jnp.concatenate([ts, self.piece_edges()[1:-1]])
        merged = jnp.argsort(frozen(times), stable=True)
        self.knots = times[merged]
        self.pieces = jnp.cumsum(merged >= ts.size)[:-1]
        self.outputs = jnp.argsort(merged)[: ts.size]

    @property
    def stepwise(self) -> bool:
        """Whether the model is constant on each piece."""
        return all(signal.stepwise for signal in signals_of(self.model))

    @property
    def piece_count(self) -> int:
        return self.bounds.size - 1

    @property
    def first_wait(self) -> Array:
        """The time from the start to the next output, or 0 if there is none."""
        return self.ts[min(1, self.ts.size - 1)] - self.ts[0]

    def piece_edges(self) -> Array:
        """Where the pieces begin and end within the run."""
        start, end = self.ts[0], self.ts[-1]
        return jnp.where(self.bounds < start, start, jnp.where(self.bounds > end, end, self.bounds))

    def at(self, piece: Array, t: Array) -> Snapshot:
        """The model at time t, seen from inside a piece, even at its ends."""
        passed, used = self.ranks < piece, 0

        def hold(part: Array) -> Array:
            nonlocal used
            if not is_signal(part):
                return part
            used += part.jumps.size
            return part.held(passed[used - part.jumps.size : used])

        inside = jnp.minimum(jnp.maximum(t, self.bounds[piece]), just_before(self.bounds[piece + 1]))
        inside = frozen(jnp.clip(inside, self.ts[0], self.ts[-1])) + (t - frozen(t))
        return Snapshot(jax.tree.map(hold, self.model, is_leaf=is_signal), inside)

    def each_piece(self) -> Snapshot:
        """The model on every piece, along a leading axis."""
        return jax.vmap(self.at)(jnp.arange(self.piece_count), frozen(self.piece_edges()[:-1]))

    def samples(self, smooth: int = _MOST_SAMPLES, pieces: int = _MOST_SAMPLES) -> Array:
        """Times that stand for the whole run: one in each piece, up to a limit, and more if the model moves."""
        edges = frozen(self.piece_edges())
        picked = np.unique(np.linspace(0, self.piece_count - 1, pieces).round().astype(int))
        middles = ((edges[:-1] + edges[1:]) / 2)[picked]
        if self.stepwise:
            return middles
        golden = np.arange(smooth) * (np.sqrt(5) - 1) / 2 % 1  # in step with no period
        return jnp.concatenate([middles, edges[0] + (edges[-1] - edges[0]) * np.append(golden, 1.0)])
