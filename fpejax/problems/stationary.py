"""The density at which a model comes to rest."""

from jax.typing import ArrayLike

from fpejax._jax.types import Scalar
from fpejax.densities.base import Density
from fpejax.models.base import Model, Snapshot
from fpejax.models.domains import Domain
from fpejax.numerics.checks import Check, guarded
from fpejax.numerics.inputs import real
from fpejax.numerics.records import all_finite
from fpejax.problems.consistency import settled_density
from fpejax.problems.posing import read_fixed_domain, read_model, rules_at


def stationary(model: Model, *, t: ArrayLike = 0.0, domain: Domain | None = None) -> Density:
    """The stationary density of the model, with its signals held at their values at time t.

        p ∝ exp(∫ 2A/Q dx) / Q

    On a `Ring` it may carry a current. If there is none, that is a ValueError, or NaN under `jit`
    and `vmap`. If zeros of Q cut the line into several stable parts, it is the one at positive x;
    `domain` picks another. Absorbing walls leave one only with a `reset`. A `MeanField` rests in
    the stable state that its `guess` leads to, unless the guess is a state of rest itself.
    """
    model = read_model(model)
    return _stationary((model, real(t, "t", 0), read_fixed_domain(model, domain, "stationary")))[0]


@guarded
def _stationary(inputs: tuple[Model, Scalar, Domain | None]) -> tuple[Density, list[Check]]:
    model, t, domain = inputs
    density, checks = settled_density(Snapshot(model, t), domain, "Use solve with `initial`, or other walls.")
    return density, [*all_finite(t=t), *rules_at(model, domain, t), *checks]
