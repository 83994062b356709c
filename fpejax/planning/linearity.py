"""Whether a model's drift is linear in x and its noise is the same everywhere, as in most models of decisions.

Such a model has no pole, no zero of its noise and no kink, so the searches for those need not even be compiled.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.dependence import needs_first
from fpejax._jax.types import Scalar, precision
from fpejax.models.base import Model, derivative
from fpejax.models.mean_field import population_of
from fpejax.models.walled import Walled
from fpejax.planning.interfaces import Kind, has_interfaces

_KEPT = 64  # kinds of model, of which the answer is remembered


def is_linear(model: Model) -> bool:
    """True only if that holds for any values of its parameters."""
    model = model.inner if isinstance(model, Walled) else model
    if population_of(model) is not None:
        return False
    leaves, structure = jax.tree.flatten((model, np.zeros((), precision().dtype)))
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _has_even_slope(structure, kinds) and not has_interfaces(model, Kind.ANY)


@functools.lru_cache(_KEPT)
def _has_even_slope(structure: Any, kinds: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
    def slope_and_noise(x: Scalar, model: Model, t: Scalar) -> tuple[Array, Array]:
        return derivative(lambda x: model.drift(x, t))(x), model.diffusion(x, t)

    try:
        return not needs_first(slope_and_noise, kinds[-1], *jax.tree.unflatten(structure, kinds))
    except (TypeError, ValueError):  # a callback, or a rule for reverse derivatives alone, has no slope to look at
        return False
