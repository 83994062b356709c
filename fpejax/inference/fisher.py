"""The Fisher information in a sample of a density, or in the end of a trial."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import PyTree

from fpejax._jax.functions import traceable
from fpejax._jax.tracing import shown
from fpejax.densities.base import Density
from fpejax.densities.information import FisherMatrix
from fpejax.inference.exit_information import exit_information
from fpejax.inference.parameters import Leaves, Parameters
from fpejax.inference.scores import sizes_of
from fpejax.inference.state_information import state_information
from fpejax.methods.solution import Solution
from fpejax.numerics.inputs import real
from fpejax.plane.density import Density2D
from fpejax.plane.results import Solution2D

Family = Callable[[PyTree], Density | Solution | Density2D | Solution2D]


def fisher(
    family: Density | Solution | Family, params: PyTree | None = None, *, of: Literal["state", "exits"] = "state"
) -> FisherMatrix:
    """g_ij = ∫ p ∂_i ln p ∂_j ln p dx, with a leading axis for each axis of the density.

    `fisher(density)` is in the density's own parameters; those of the moment method's density are
    its mean and variance. `fisher(family, params)` is in `params`, any pytree of floats and their
    arrays, where `family(params)` returns a density or a solution.

    Args:
        of: what is observed. With "state" it is x at one output time, or the wall by which it has been
            absorbed. With "exits" it is the time and the side at which one trial ends, or that it has
            not yet ended at the output time.
    """
    if of not in ("state", "exits"):
        raise ValueError(f'of must be "state" or "exits"; got {shown(of)}. For a sampled path, use path_fisher.')
    is_own = isinstance(family, Density | Solution)
    if isinstance(family, Density | Solution):
        if params is not None or of == "exits":
            raise ValueError(
                'With params, or with of="exits", the first argument must be a function from params to a '
                "density or a solution."
            )
        family, params = (family.density if isinstance(family, Solution) else family)._own_parameters()
    elif not callable(family):
        raise ValueError(f"fisher takes a density, or a function and its params; got {shown(family)}.")
    parameters = Parameters(params)
    # An array of densities has an array for each of its own parameters, which may be of any size, or zero.
    names = tuple(sorted(params or ())) if is_own else parameters.names
    sizes = real(np.zeros(len(names)), "sizes") if is_own else sizes_of(parameters.leaves)

    def of_leaves(leaves: Leaves) -> object:
        with traceable("family(params)"):
            return family(parameters.tree(leaves))

    if of == "exits":
        return exit_information(of_leaves, parameters.leaves, sizes).announced(names)
    return state_information(of_leaves, parameters.leaves, sizes, names, whole=is_own).announced(names)
