"""Whether a model's drift is linear in x and its noise is the same everywhere, as in most models of decisions.

Such a model has no pole, no zero of its noise and no kink, so the searches for those need not even be compiled.
"""

from jax import Array

from fpejax._jax.dependence import needs_first
from fpejax._jax.staging import by_structure
from fpejax._jax.types import Scalar
from fpejax.models.base import Model, derivative
from fpejax.models.mean_field import population_of
from fpejax.models.walled import Walled
from fpejax.planning.interfaces import Kind, has_interfaces


def is_linear(model: Model) -> bool:
    """True only if that holds for any values of its parameters."""
    model = model.inner if isinstance(model, Walled) else model
    if population_of(model) is not None:
        return False
    return _has_even_slope(model, 0.0) and not has_interfaces(model, Kind.ANY)


@by_structure
def _has_even_slope(model: Model, zero: Scalar) -> bool:
    def slope_and_noise(x: Scalar, model: Model, t: Scalar) -> tuple[Array, Array]:
        return derivative(lambda x: model.drift(x, t))(x), model.diffusion(x, t)

    try:
        return not needs_first(slope_and_noise, zero, model, zero)
    except (TypeError, ValueError):  # a callback, or a rule for reverse derivatives alone, has no slope to look at
        return False
