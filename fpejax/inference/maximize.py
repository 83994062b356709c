"""The maximum of any log-likelihood, with the errors of the estimates."""

from collections.abc import Callable, Iterable
from typing import Any

from jax import Array
from jaxtyping import PyTree

from fpejax.inference.fitted import Fit, summarise
from fpejax.inference.search import Search, counter


def maximize(
    f: Callable[[PyTree], Array],
    params: PyTree,
    *,
    positive: Iterable[str] = (),
    optimizer: Any = None,
    max_steps: int = 2000,
    progress: bool = True,
) -> Fit:
    """Maximise the log-likelihood `f(params)`, a scalar, from the first guess `params`.

    Args:
        params: any pytree of floats and their arrays, such as a dict or an equinox module.
        positive: names of the leaves or branches that must stay above zero; they are fitted as logarithms.
        optimizer: an optax optimiser, which then minimises -f. By default it is L-BFGS.
        max_steps: the most steps that the optimiser may take.
        progress: whether to show a counter once the search has taken a few seconds.

    The search backs away from wherever `f` is not finite. `converged` is true only at a maximum that
    determines every parameter, where no result inside `f` is doubtful; otherwise an `AccuracyWarning`
    says why not. The search is a Python loop that reads its values, so it does not run under `jit`,
    `vmap` or `grad`. `f` is called as it is. One that only calls fpejax is compiled sooner without
    `jit`. One with a loop of its own (`lax.scan`, `lax.map`, a new `batch`) wants `jax.jit`, or JAX
    compiles that loop at every step.
    """
    if not callable(f):
        raise ValueError(f"f must be a function from params to a log-likelihood; got {f!r}.")
    search = Search(params, positive, max_steps)
    objective = search.objective(f, "f")
    start = search.first_spot(objective)
    with counter(progress) as show:
        return summarise(search.run(objective, start, show, optimizer))
