"""A model is a drift A and a diffusion Q, with ∂p/∂t = -(Ap)′ + ½(Qp)″."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fpejax._jax.tracing import frozen, shown
from fpejax._jax.types import Scalar, eps, tiny
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.models.domains import Interval
from fpejax.numerics.checks import Check, require
from fpejax.numerics.inputs import Numbers, real
from fpejax.numerics.records import Record
from fpejax.signals import Formula, ParameterLike, Signal, parameter, parameter_checks, value_at

_PHI = {"ito": 0.0, "stratonovich": 1.0, "isothermal": 2.0}
_RANGE_SLACK = 2  # roundings by which a computed parameter may pass the end of its range
_TRIAL_X = 0.5  # where a model is tried for NaN: inside the support of every built-in one


class Leap(NamedTuple):
    """One kind of jump, at some x and t. With z drawn from the law, it goes by or to offset + stretch·z."""

    rate: Array
    law: Density | Point
    relative: bool  # whether that is a size, and not a place
    offset: Scalar | float = 0.0
    stretch: Scalar | float = 1.0


class Model(Record):
    """A = F + I + φQ′/4, with a force F, a drive I, and φ = 0 (Itô), 1 (Stratonovich) or 2 (isothermal).

    A subclass writes `_force` and `_diffusion`, which broadcast over x.
    """

    calculus: eqx.AbstractVar[str]
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"epsilon": (-1, 1)}

    def drift(self, x: Numbers, t: Numbers = 0.0) -> Array:
        """The Itô drift A(x, t). x and t broadcast together."""
        x, t = _arguments(x, t)
        plain = self._force(x, t) + self._drive(t)
        return plain + self._phi * derivative(lambda x: self._diffusion(x, t))(x) / 4 if self._phi else plain

    def diffusion(self, x: Numbers, t: Numbers = 0.0) -> Array:
        """Q(x, t), the variance gained per unit time. x and t broadcast together."""
        return self._diffusion(*_arguments(x, t))

    def _force(self, x: Array, t: Array) -> Array:
        raise NotImplementedError

    def _diffusion(self, x: Array, t: Array) -> Array:
        raise NotImplementedError

    def _drive(self, t: Array) -> Array:
        return value_at(getattr(self, "drive", 0.0), t)

    def _support(self) -> Interval:
        return Interval(-np.inf, np.inf)

    def _killing(self, x: Array, t: Array) -> Array | None:
        """The rate at which mass is removed, if any is."""
        return None

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        return ()

    @property
    def _terms(self) -> tuple[str, ...]:
        """The names of what the model holds beyond a drift and a diffusion."""
        return ()

    @property
    def _phi(self) -> float:
        return _PHI[self.calculus]

    def _store(self, calculus: str = "ito", **parameters: ParameterLike) -> None:
        """Keep numbers, signals and functions of t as the fields of those names."""
        if calculus not in _PHI:
            raise ValueError(f'calculus must be "stratonovich", "ito" or "isothermal"; got {shown(calculus)}.')
        self.calculus = calculus
        for name, value in parameters.items():
            setattr(self, name, parameter(value, name))

    def _values(self, t: Array, *names: str) -> list[Array]:
        return [value_at(getattr(self, name), t) for name in names]

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        """The rules for the parameters. Plain functions of t are tried at `times`."""
        checks = []
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.metadata.get("static"):
                continue
            checks += parameter_checks(value, name, times)
            if name in self._ranges:
                (lo, hi), value = self._ranges[name], value.extremes(times) if isinstance(value, Signal) else value
                inside = ((value >= lo - _RANGE_SLACK * eps()) & (value <= hi + _RANGE_SLACK * eps())).all()
                checks.append(require(inside, f"{name} must lie between {lo} and {hi}; got {{got}}.", got=value))
        return checks


class Wrapper(Model):
    """`model`, to which a subclass adds something."""

    model: eqx.AbstractVar[Model]

    def _force(self, x: Array, t: Array) -> Array:
        return self.model._force(x, t)

    def _diffusion(self, x: Array, t: Array) -> Array:
        return self.model._diffusion(x, t)

    def _drive(self, t: Array) -> Array:
        return self.model._drive(t)

    def _support(self) -> Interval:
        return self.model._support()

    def _killing(self, x: Array, t: Array) -> Array | None:
        return self.model._killing(x, t)

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        return self.model._leaps(x, t)

    @property
    def _terms(self) -> tuple[str, ...]:
        return self.model._terms


def _arguments(x: Numbers, t: Numbers) -> tuple[Array, Array]:
    x, t = jnp.asarray(real(x, "x")), jnp.asarray(real(t, "t"))
    return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, t.shape)), t


def derivative(f: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """f′, for a function that acts on each entry of x alone."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def signals_of(model: Model) -> list[Signal]:
    """Every part of the model that may depend on time."""
    return [part for part in jax.tree.leaves(model, is_leaf=is_signal) if is_signal(part)]


def is_constant(model: Model) -> bool:
    """Whether nothing in the model depends on time."""
    return all(signal.stepwise and not signal.jump_count for signal in signals_of(model))


def is_signal(part: object) -> bool:
    return isinstance(part, Signal)


def just_before(t: Array) -> Array:
    """A time so little before t that only a jump can tell the difference."""
    return t - frozen(jnp.where(jnp.isinf(t), 0.0, jnp.maximum(jnp.abs(t) * eps(), tiny())))


class Snapshot(eqx.Module):
    """A model at one instant."""

    model: Model
    t: Scalar

    @classmethod
    def before(cls, model: Model, t: Scalar) -> "Snapshot":
        """The model as it stands just before t, or at t if, like √t at 0, it is undefined there."""
        if all(signal.stepwise or not isinstance(signal, Formula) for signal in signals_of(model)):
            return cls(model, just_before(t))
        times = jnp.stack([just_before(t), t])
        undefined = frozen(jnp.isnan(model.drift(_TRIAL_X, times) + model.diffusion(_TRIAL_X, times)))
        return cls(model, jnp.where(undefined[0] & ~undefined[1], t, times[0]))

    def drift(self, x: Array) -> Array:
        return self.model.drift(x, self.t)

    def diffusion(self, x: Array) -> Array:
        return self.model.diffusion(x, self.t)

    def force(self, x: Array) -> Array:
        return self.model._force(x, self.t)

    @property
    def phi(self) -> float:
        return self.model._phi

    @property
    def stationary_theta(self) -> Float[Array, "2"]:
        """(1, I): the stationary density's place in its family."""
        return jnp.stack([jnp.ones_like(self.t), self.model._drive(self.t)])
