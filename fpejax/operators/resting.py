"""What does not depend on time: the stationary masses of a chain, and the time spent at its nodes.

All is in logarithms, since these quantities span more than floating point does when the noise is weak.
"""

from typing import NamedTuple, TypeAlias

from jax import Array
from jaxtyping import Float

from fpejax._jax.host import xp
from fpejax._jax.types import Flags, Index, Pair, Scalar
from fpejax.numerics import layout
from fpejax.numerics.arrays import safe_log
from fpejax.numerics.mesh import ENDS, Mesh
from fpejax.numerics.tridiagonal import LOG_ZERO, Solver, log_chain_solver
from fpejax.operators.cells import Cells, volumes

_STEEPEST = 1e4  # a fall of ln p across one cell beyond which the cell is simply impassable
TRAPPING = 1e-9  # a singular end with a smaller ν gives back nothing that reaches it

Logs: TypeAlias = Float[Array, " nodes"]


def log_rest(mesh: Mesh, cells: Cells, center: Scalar) -> Logs:
    """ln p at the nodes, up to a constant, where no current flows."""
    # Summing outwards from the bulk keeps the huge values of the tails out of it.
    right = mesh.nodes[:-1] >= center
    rises = layout.running_sum(xp.append(0.0, xp.where(right, cells.rise, 0.0)))
    return rises - layout.running_sum(xp.append(xp.where(right, 0.0, cells.rise), 0.0), True) - xp.log(mesh.spacing)


class Stay(NamedTuple):
    """A chain that mass leaves by its `exits`, or through porous walls.

    `solve` takes ln of a source to ln of the time spent at each node.
    """

    solve: Solver
    left: Logs  # ln of the rates
    right: Logs
    volumes: Float[Array, " nodes"]
    exits: Flags

    @classmethod
    def of(cls, mesh: Mesh, cells: Cells, exits: Flags, speeds: Pair | None = None) -> "Stay":
        widths = volumes(mesh, xp.where(exits, 1.0, cells.ends.powers))
        rise = xp.clip(cells.rise, -_STEEPEST, _STEEPEST)
        width = xp.log(widths / mesh.spacing)
        downhill = xp.log(cells.conductance * mesh.lengths * xp.maximum(*cells.weights))
        uphill = xp.where(rise < 0, rise, 0.0)
        left = xp.append(LOG_ZERO, downhill + uphill - rise - width[1:])
        right = xp.append(downhill + uphill - width[:-1], LOG_ZERO)
        passing = xp.where(
            exits & (cells.ends.passing > 0),
            xp.log(xp.where(cells.ends.passing > 0, cells.ends.passing, 1.0)),
            xp.where(exits, -_STEEPEST, 0.0),
        )
        # What reaches an exit is let out at the rate 1, so the time spent there is the chance of leaving by it.
        out = xp.where(exits, 0.0, LOG_ZERO)
        if speeds is not None:
            out = xp.where(speeds > 0, safe_log(speeds / widths[ENDS]), out)
        left = left.at[1].add(passing[0]).at[0].set(out[0]).at[-1].set(xp.where(exits[1], LOG_ZERO, left[-1]))
        right = right.at[-2].add(passing[1]).at[-1].set(out[1]).at[0].set(xp.where(exits[0], LOG_ZERO, right[0]))
        return cls(log_chain_solver(left, right), left, right, widths, exits)

    def inside(self, logs: Logs) -> Logs:
        """The logarithms with nothing at the exits."""
        return logs.at[ENDS].set(xp.where(self.exits, LOG_ZERO, logs[ENDS]))

    def chances(self, times: Logs) -> Pair:
        """ln of the chance of leaving by each end, from ln of the time spent at each node."""
        return times[ENDS] + xp.stack([self.left[0], self.right[-1]])

    def from_node(self, index: Index) -> Logs:
        return self.solve(xp.where(xp.arange(self.left.size) == index, 0.0, LOG_ZERO))


def escapes(mesh: Mesh, cells: Cells, open_ends: Flags) -> Flags:
    """The ends from which mass does not return: those at infinity, and singular ones that trap it."""
    return open_ends | ((mesh.gaps > 0) & (cells.ends.powers < TRAPPING) & (cells.ends.passing > 0))


def log_round_ring(mesh: Mesh, cells: Cells) -> tuple[Logs, Pair]:
    """ln p on a ring, with p = 1 at the first node; and ln of the fluxes that go all the way round, left and right.

    p follows from the time that mass which leaves the first node spends elsewhere before it returns.
    """
    stay, free = Stay.of(mesh, cells, xp.ones(2, bool)), Stay.of(mesh, cells, xp.zeros(2, bool))
    leaving = xp.stack([free.right[0], free.left[-1]]) + xp.log(free.volumes[ENDS])
    nothing = xp.full(mesh.cells + 1, LOG_ZERO)
    rightward, leftward = (stay.solve(nothing.at[node].set(leaving[side])) for side, node in enumerate((1, -2)))
    logs = (xp.logaddexp(rightward, leftward) - xp.log(stay.volumes)).at[ENDS].set(0.0)
    return logs, xp.stack([leftward[0], rightward[-1]])
