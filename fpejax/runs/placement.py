"""How to lay a batch out on the devices, judged from the traced program of one member."""

import math
from collections.abc import Iterator
from typing import Any

import jax

# A loop over this many elements fills the vector units alone, and a batch of them leaves the cache.
_GRID_ELEMENTS = 64
# What one array of a block may take, so that several of them stay in a core's own cache.
_CACHE_BYTES = 2**18
_MAX_BLOCK = 512


def local_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all of this process's that are of the default kind."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=default) if isinstance(default, str | None) else [default]


def on_cpu() -> bool:
    """Whether the work runs on a CPU, where the cache decides the layout."""
    return local_devices()[0].platform == "cpu"


def block_size(program: Any) -> int:
    """How many members a CPU core should take at once through `vmap`."""
    equations = _needed_equations(program)
    if any(size >= _GRID_ELEMENTS for equation in equations for size in _carried_sizes(equation)):
        return 1
    return max(1, min(_MAX_BLOCK, _CACHE_BYTES // _widest(equations)))


def widest_bytes(program: Any) -> int:
    """The size of the largest array that one member makes."""
    return _widest(_needed_equations(program))


def _needed_equations(program: Any) -> list[Any]:
    """A solution holds much that the caller drops, and so does the compiler."""
    try:
        from jax.interpreters.partial_eval import dce_jaxpr
    except ImportError:  # JAX does not promise this name, and without it only the layout is worse
        return list(_equations(program.jaxpr))
    needed, _ = dce_jaxpr(program.jaxpr, [True] * len(program.jaxpr.outvars))
    return list(_equations(needed))


def _equations(part: Any) -> Iterator[Any]:
    if isinstance(part, tuple | list):
        for item in part:
            yield from _equations(item)
    for equation in getattr(part, "eqns", ()):
        yield equation
        yield from _equations(list(equation.params.values()))


def _carried_sizes(equation: Any) -> list[int]:
    results = [variable.aval for variable in equation.outvars]
    if "cond_jaxpr" in equation.params:  # a while loop
        return [_elements(result) for result in results]
    if equation.primitive.name == "scan":
        # What a scan saves gains an axis; what it carries keeps its shape.
        pairs = zip(results, equation.params["jaxpr"].out_avals, strict=True)
        return [_elements(result) for result, step in pairs if result.shape == step.shape]
    return []


def _widest(equations: list[Any]) -> int:
    made = (variable.aval for equation in equations for variable in equation.outvars)
    return max([1, *(_elements(array) * array.dtype.itemsize for array in made if hasattr(array, "dtype"))])


def _elements(array: Any) -> int:
    return math.prod(getattr(array, "shape", ()))
