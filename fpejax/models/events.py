"""Models whose paths are cut short, or jump, at a rate r(x, t).

    ∂p/∂t = -(Ap)′ + ½(Qp)″ - r·p + ∫ k(x | y) r(y) p(y) dy

k is the law of where a jump from y lands, and is zero for killing.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.tracing import shown
from fpejax.densities.base import Density
from fpejax.densities.function import normalised
from fpejax.densities.point import Point
from fpejax.models.base import Leap, Model, Wrapper
from fpejax.models.domains import Domain
from fpejax.models.mean_field import MeanField
from fpejax.numerics.checks import Check
from fpejax.numerics.inputs import real
from fpejax.signals import Formula, Parameter, Signal, parameter, parameter_checks, value_at

LawLike: TypeAlias = Density | Point | Callable[[Array], ArrayLike]
RateLike: TypeAlias = ArrayLike | Signal | Callable[[Array, Array], ArrayLike]


class _Eventful(Wrapper):
    model: Model
    rate: Parameter
    calculus: str = eqx.field(static=True, repr=False)
    reads_x: bool = eqx.field(static=True, repr=False)  # whether the rate does

    def _wrap(self, model: Model, rate: RateLike) -> None:
        name = type(self).__name__
        if isinstance(model, MeanField):
            raise ValueError(f"{name} cannot hold a MeanField. Put it inside: MeanField({name}(model, ...), force).")
        if not isinstance(model, Model):
            raise ValueError(f"{name} needs a model of one variable, such as SDE(...); got {shown(model)}.")
        self.model, self.calculus = model, model.calculus
        self.reads_x = callable(rate) and not isinstance(rate, Signal)
        self.rate = Formula(rate, "rate", ("x", "t")) if self.reads_x else parameter(rate, "rate")  # type: ignore[arg-type]

    def _rate(self, x: Array, t: Array) -> Array:
        rate: Any = self.rate
        return jnp.broadcast_to(rate(x, t) if self.reads_x else value_at(rate, t), x.shape)

    @property
    def _terms(self) -> tuple[str, ...]:
        return (*self.model._terms, type(self).__name__)


class Killed(_Eventful):
    """`model`, whose mass is removed at `rate`: a number, a signal or a function of (x, t).

    A negative rate adds mass. `Solution.killed` is the mass removed so far.
    """

    def __init__(self, model: Model, rate: RateLike) -> None:
        self._wrap(model, rate)

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        return [*self.model.checks(times), *parameter_checks(self.rate, "rate", times)]

    def _killing(self, x: Array, t: Array) -> Array:
        inner = self.model._killing(x, t)
        return self._rate(x, t) if inner is None else inner + self._rate(x, t)


class Jumps(_Eventful):
    """`model`, whose paths jump at `rate`: a number, a signal or a function of (x, t).

    They jump `by` a size, or `to` a place, that is drawn from a density or is a `Point`. A function of x serves as
    a density, and is scaled to an integral of one.

    A jump past an absorbing wall is absorbed. One past another wall, or past the end of the range where the model is
    defined, stops there.
    """

    by: Density | Point | None
    to: Density | Point | None
    _rules: list[Check] = eqx.field(repr=False)  # of a function that stands for a density

    def __init__(self, model: Model, rate: RateLike, *, by: LawLike | None = None, to: LawLike | None = None) -> None:
        if (by is None) == (to is None):
            raise ValueError(
                f"Jumps needs either `by`, a size, or `to`, a place; got {'neither' if by is None else 'both'}. "
                "For two kinds of jump, put one Jumps inside another."
            )
        name, law = ("by", by) if to is None else ("to", to)
        self._rules = []
        if callable(law) and not isinstance(law, Signal):
            ends = (real(end, "an end") for end in (-jnp.inf, jnp.inf))
            law, self._rules = normalised(Traced(law, name, ("x",)), *ends, periodic=False, name=f"{name}(x)")
        if not isinstance(law, Density | Point) or (isinstance(law, Density) and law.batch_shape):
            raise ValueError(
                f"{name} must be one density, such as Gaussian(0, 1), a function of x or a Point(x); got {shown(law)}."
            )
        self._wrap(model, rate)
        self.by, self.to = (law, None) if to is None else (None, law)

    def __repr__(self) -> str:
        return super().__repr__().replace(", by=None", "").replace(", to=None", "")

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        rate = parameter_checks(self.rate, "The rate of Jumps", times, signed=False)
        return [*self.model.checks(times), *rate, *self._rules, *self._law.checks()]

    @property
    def _law(self) -> Density | Point:
        law = self.to if self.by is None else self.by
        assert law is not None
        return law

    def _leaps(self, x: Array, t: Array) -> tuple[Leap, ...]:
        return (*self.model._leaps(x, t), Leap(self._rate(x, t), self._law, relative=self.by is not None))


def terms_of(model: Model, domain: Domain | None) -> tuple[str, ...]:
    """Which of "Killed", "Jumps", "Porous" and "refractory" a problem holds."""
    porous, waits = (False, False) if domain is None else (any(domain.porous), domain.refractory is not None)
    return (*model._terms, *["Porous"] * porous, *["refractory"] * waits)


def refuse_terms(who: str, model: Model, domain: Domain | None, cure: str, but: tuple[str, ...] = ()) -> None:
    """Refuse by name any of those that `who` would otherwise ignore."""
    if names := [name for name in dict.fromkeys(terms_of(model, domain)) if name not in but]:
        raise ValueError(f"{who} cannot treat {' or '.join(names)}. {cure}")


def has_dense_jumps(model: Model) -> bool:
    """Whether it jumps `by` a size, so that every place can feed every other."""
    inner = getattr(model, "model", getattr(model, "inner", None))
    return (isinstance(model, Jumps) and model.by is not None) or (inner is not None and has_dense_jumps(inner))
