"""The one interface between `solve` and a method."""

from typing import ClassVar, NamedTuple

from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import concrete
from fpejax.densities.base import Density
from fpejax.models.base import Model
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Check
from fpejax.numerics.records import Record
from fpejax.stepping.problem import Problem

__all__ = ["Evolution", "Method", "Problem", "limit_steps"]


class Evolution(NamedTuple):
    """What a method answers. Every array has a leading axis of output times."""

    density: Density
    checks: list[Check]
    mass: Float[Array, " times"] | None = None  # 1, if not given
    absorbed: Float[Array, "times 2"] | None = None  # 0
    moments: tuple[Float[Array, " times"], Float[Array, " times"]] | None = None  # the density's own
    exit_rate: Float[Array, "times 2"] | None = None  # 0
    accumulated: Float[Array, " times"] | None = None  # of the timeline's `integrand`
    killed: Float[Array, " times"] | None = None  # 0
    waiting: Float[Array, "times ages"] | None = None  # for a reset


class Method(Record):
    """A way to turn a model into densities."""

    # Whether `evolve` is made of stages, and takes a repeated last time. If not, it is compiled whole, for each model.
    staged: ClassVar[bool] = False
    # Whether it treats walls that move, reset or leak, killing and jumps.
    general: ClassVar[bool] = False
    # Whether it treats a `MeanField`.
    collective: ClassVar[bool] = False
    # Whether it sums the `integrand` of a timeline.
    accumulates: ClassVar[bool] = False

    def prepare(self, model: Model, ts: Array, domain: Domain | None) -> "Method":
        """Refuse what cannot be treated, before compiling. `domain` is None for the model's own support."""
        return self

    def footprint(self, model: Model, times: int) -> float:
        """About how many floats a run with this many output times holds at once."""
        raise NotImplementedError

    def evolve(self, problem: Problem) -> Evolution:
        raise NotImplementedError

    def _refuse_domain(self, domain: Domain | None, reason: str) -> None:
        if domain is not None:
            raise ValueError(
                f"{type(self).__name__} cannot treat {domain}: {reason}. Use FiniteVolume() or Spectral()."
            )


def limit_steps(who: str, ts: Array, dt: float | None, max_steps: int) -> None:
    """Refuse at once a fixed step that is known to need too many steps."""
    known = concrete(ts)
    if dt is not None and known is not None and (steps := (known[-1] - known[0]) / dt) > max_steps:
        raise ValueError(
            f"dt = {dt:g} needs {steps:.3g} steps, above max_steps = {max_steps}. "
            f"Use a larger dt, or give {who} a larger max_steps."
        )
