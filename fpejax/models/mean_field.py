"""A large population of units, each of which feels the average of all.

A(x, t) = A₀(x, t) + force(x, m, t),    m(t) = ∫ statistic(x) p(x, t) dx
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from fpejax._jax.functions import Traced
from fpejax._jax.tracing import shown
from fpejax.densities.base import Density
from fpejax.densities.point import Point
from fpejax.models.base import Model, Snapshot, Wrapper
from fpejax.models.walled import Walled
from fpejax.numerics.arrays import safe_divide
from fpejax.numerics.checks import Check
from fpejax.numerics.inputs import Numbers, real
from fpejax.numerics.records import all_finite, describe
from fpejax.signals import Formula, second_shape


class Member(Wrapper):
    """One unit of a population, an ordinary model: `model` with force(x, m, t) added, for the fixed m = `guess`."""

    model: Model
    force: Formula  # of x, each entry of m, and t
    guess: Float[Array, "*entries"]
    calculus: str = eqx.field(static=True)

    def checks(self, times: Float[Array, " times"] | None = None) -> list[Check]:
        return [*self.model.checks(times), *all_finite(guess=self.guess)]

    def _coupling(self, x: Array, t: Array) -> Array:
        """force(x, m, t) alone."""
        return self.force(x, *jnp.atleast_1d(self.guess), t)

    def _force(self, x: Array, t: Array) -> Array:
        return self.model._force(x, t) + self._coupling(x, t)


class MeanField(Member):
    """A large population of `model`, each member with `force(x, m, t)` added to its drift.

    m is the population's average of `statistic(x)`, which is x by default and may be a short vector.
    Where walls absorb, it is the average over the survivors. `guess` is the m from which a stationary
    state is sought, so it picks the branch. `drift` is that of a member at m = `guess`.

    `FiniteVolume`, `Moments`, `stationary` and `simulate` take it. `simulate` couples its paths
    through their own average, which gives the effects of finite size.
    """

    statistic: Traced  # its second output is the value

    def __init__(
        self,
        model: Model,
        force: Callable[[Array, Array, Array], ArrayLike],
        statistic: Callable[[Array], Numbers] | None = None,
        guess: Numbers = 0.0,
    ) -> None:
        if not isinstance(model, Model) or isinstance(model, MeanField):
            raise ValueError(
                f"model must be the model of one member, such as ModelA(...) or SDE(...); got {shown(model)}. "
                "For several couplings, give one MeanField a statistic that is a vector."
            )
        self.model, self.calculus = model, model.calculus
        self.statistic = Traced(_identity if statistic is None else statistic, "statistic", ("x",), _as_vector)
        shape, guess = second_shape(self.statistic), real(guess, "guess")
        if guess.shape not in ((), shape):
            raise ValueError(f"guess must be a number or have the shape {shape} of statistic(x); got {guess.shape}.")
        self.guess = guess + np.zeros(shape, guess.dtype)
        self.force = _of_entries(force, shape[0]) if shape else Formula(force, "force", ("x", "m", "t"))

    def __repr__(self) -> str:
        parts = f"force={self.force}, statistic={self.statistic.program}, guess={describe(self.guess)}"
        return f"MeanField(model={self.model}, {parts})"

    def _at(self, m: Array) -> Member:
        """The ordinary model of one member in the field m, which has the shape of `guess`."""
        return Member(model=self.model, force=self.force, guess=real(m, "m"), calculus=self.calculus)

    def _statistic(self, x: Array) -> Array:
        """statistic(x), of shape (*x.shape, *guess.shape)."""
        values = jax.vmap(lambda point: self.statistic.outputs(point)[1])(jnp.ravel(x))
        return values.reshape(jnp.shape(x) + self.guess.shape)


def _identity(x: Array) -> Array:
    return x


def _as_vector(call: Callable[[Array], Numbers], x: Array) -> tuple[float, Array]:
    value = None if (given := call(x)) is None else jnp.asarray(given)
    if value is None or jnp.iscomplexobj(value) or value.ndim > 1 or not value.size:
        got = "None" if value is None else jax.typeof(value).str_short()
        raise ValueError(
            f"statistic(x) must return a real number or a short real vector, such as (cos x, sin x); got {got}."
        )
    return 0.0, value.astype(x.dtype)


class _Entries(eqx.Module):
    """force(x, m, t) as a function of numbers alone."""

    func: Callable[[Array, Array, Array], ArrayLike]

    def __call__(self, x: Array, *rest: Array) -> ArrayLike:
        return self.func(x, jnp.stack(rest[:-1]), rest[-1])


def _of_entries(force: Callable[[Array, Array, Array], ArrayLike], size: int) -> Formula:
    # The first trace is for its complaints, which name the arguments as the user knows them.
    Traced(force, "force", ("x", "m", "t"), lambda call, x, m, t: (call(x, jnp.full(size, m), t),))
    return Formula(_Entries(force), "force", ("x", *(f"m{i}" for i in range(size)), "t"))


def population_of(model: Model | None) -> MeanField | None:
    """The `MeanField` that a model is, or that it wraps as its `inner`, or else None."""
    return model if model is None or isinstance(model, MeanField) else population_of(getattr(model, "inner", None))


def _population(model: Model) -> MeanField:
    population = population_of(model)
    assert population is not None
    return population


def with_field(model: Model, m: Array) -> Model:
    """The model, with the entries of m as the `guess` of its population."""
    return eqx.tree_at(lambda whole: _population(whole).guess, model, m.reshape(_population(model).guess.shape))


def field_of(model: Model) -> Float[Array, " entries"]:
    """The `guess` of a model's population, as a vector."""
    return _population(model).guess.reshape(-1)


def statistics(now: Snapshot, x: Array) -> Array:
    """statistic(x) along a last axis, for points in the model's own frame."""
    x = now.model.outside(x, now.t) if isinstance(now.model, Walled) else x
    return _population(now.model)._statistic(x).reshape(*jnp.shape(x), -1)


def among(now: Snapshot, x: Float[Array, " points"], weights: Float[Array, " points"]) -> Snapshot:
    """The model in the field of members that stand at the points x, with these weights."""
    values = jnp.where(weights[:, None] > 0, statistics(now, x), 0.0)
    total = jnp.sum(weights)
    return Snapshot(with_field(now.model, safe_divide(weights @ values, total, field_of(now.model))), now.t)


def in_density(now: Snapshot, density: Density | Point) -> Model:
    """The model in the field of a population with this density."""
    if isinstance(density, Point):
        return with_field(now.model, statistics(now, density.x0))
    return with_field(now.model, density._expect(lambda x: statistics(now, x)))
