"""JAX's primitives in NumPy, with XLA's meaning at the edges: indices out of range, whole division, casts of NaN.

A rule names the parameters that it understands. A primitive that sets any other is left to the compiler.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Axes = Sequence[int]
Rule = Callable[..., Any]

_ENDS = {"b": (False, True), "f": (-np.inf, np.inf), "c": (-np.inf, np.inf)}


def _same(x: Any) -> Any:
    return x


def _divide(x: Any, y: Any) -> Any:
    return x / y if x.dtype.kind in "fc" else np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _remainder(x: Any, y: Any) -> Any:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _whole_power(x: Any, *, y: int) -> Any:
    if y < 0:
        return 1 / _whole_power(x, y=-y)
    if y < 2:
        return x if y else np.ones_like(x)
    return _whole_power(x * x, y=y // 2) * x if y % 2 else _whole_power(x * x, y=y // 2)


def _power(x: Any, y: Any) -> Any:
    return np.power(x, np.broadcast_to(y, np.broadcast(x, y).shape).astype(x.dtype))  # one y = 0.5 would mean sqrt


def _round(x: Any, *, rounding_method: lax.RoundingMethod) -> Any:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))


def _convert(x: Any, *, new_dtype: np.dtype) -> Any:
    if x.dtype.kind == "c" and new_dtype.kind != "c":
        x = x.real
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x
    limits = np.iinfo(new_dtype)
    inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(new_dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))


def _complex(real: Any, imaginary: Any) -> Any:
    return np.stack(np.broadcast_arrays(real, imaginary), axis=-1).view(np.result_type(real, np.complex64))[..., 0]


def _rank(x: Any) -> Any:
    """Whole numbers in the total order of floats, in which -0 is below 0, and NaN is above infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.select([which <= i for i in range(len(cases))], cases, cases[-1])


def _scipy(part: str) -> Any:
    return importlib.import_module(f"scipy.{part}")  # only when needed, since it takes a while


def _broadcast(x: Any, *, shape: Axes, broadcast_dimensions: Axes) -> Any:
    lengths = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, x.shape, strict=True):
        lengths[axis] = length
    x = x.reshape(lengths)
    if x.shape == shape:
        return x
    return np.full(shape, x) if math.prod(shape) < 4096 else np.broadcast_to(x, shape)  # a view is slower to make


def _iota(*, dtype: np.dtype, shape: Axes, dimension: int) -> Any:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape=shape, broadcast_dimensions=(dimension,))


def _slice(x: Any, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _window(x: Any, starts: Sequence[Any], lengths: Axes) -> tuple[slice, ...]:
    firsts = (min(max(int(i), 0), whole - n) for i, n, whole in zip(starts, lengths, x.shape, strict=True))
    return tuple(slice(first, first + n) for first, n in zip(firsts, lengths, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    result = x.copy()
    result[_window(x, starts, update.shape)] = update
    return result


def _pad(x: Any, filler: Any, *, padding_config: Sequence[Axes]) -> Any:
    shape, places, kept = [], [], []
    for length, (before, after, between) in zip(x.shape, padding_config, strict=True):
        first, span = max(before, 0), max(length * (between + 1) - between, 0)
        shape.append(first + span + max(after, 0))
        places.append(slice(first, first + span, between + 1))
        kept.append(slice(first - before, first + span + after))
    result = np.full(shape, filler)
    result[tuple(places)] = x
    return result[tuple(kept)]


def _positions(shape: Axes, indices: Any, lengths: Axes, window_axes: Axes, *numbers: Axes) -> tuple[Any, Any]:
    """For a gather or a scatter: an index for each axis of the array, and whether each window lay inside it."""
    dropped, indexed, batched, index_batched = numbers
    rank = indices.ndim - 1 + len(window_axes)
    outer = [axis for axis in range(rank) if axis not in window_axes]

    def along(axis: int, length: int) -> Any:
        return np.arange(length).reshape(-1, *[1] * (rank - 1 - axis))

    places: list[Any] = [0] * len(shape)
    for axis, partner in zip(batched, index_batched, strict=True):
        places[axis] = along(outer[partner], shape[axis])
    spanned = (axis for axis in range(len(shape)) if axis not in dropped and axis not in batched)
    for axis, window_axis in zip(spanned, window_axes, strict=True):
        places[axis] = along(window_axis, lengths[axis])
    inside, spread = np.True_, tuple(None if axis in window_axes else slice(None) for axis in range(rank))
    for k, axis in enumerate(indexed):
        asked = indices[(*spread, k)].astype(np.int64, copy=False)
        start = np.minimum(np.maximum(asked, 0), shape[axis] - lengths[axis])
        places[axis], inside = places[axis] + start, inside & (start == asked)
    return tuple(places), inside


def _gather(x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Axes, mode: Any, fill_value: Any) -> Any:
    places, inside = _positions(x.shape, indices, slice_sizes, *dimension_numbers)
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    return np.where(inside, x[places], np.asarray(fill_value, x.dtype)) if fills else x[places]


def _scatter(combine: Callable[[Any, Any, Any], None]) -> Rule:
    def rule(x: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any) -> Any:
        window_axes, dropped, _, batched, _ = dimension_numbers
        windows = (updates.shape[axis] for axis in window_axes)
        lengths = [1 if axis in dropped or axis in batched else next(windows) for axis in range(x.ndim)]
        places, inside = _positions(x.shape, indices, lengths, *dimension_numbers)
        flat = np.broadcast_to(np.ravel_multi_index(places, x.shape) if x.ndim else 0, updates.shape)
        taken = np.broadcast_to(inside | (mode == lax.GatherScatterMode.CLIP), updates.shape)
        result = x.flatten()
        combine(result, flat[taken], updates[taken])
        return result.reshape(x.shape)

    return rule


def _dot(x: Any, y: Any, *, dimension_numbers: Any, preferred_element_type: np.dtype | None) -> Any:
    def stacked(array: Any, summed: Axes, batched: Axes) -> tuple[Any, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in summed and axis not in batched]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in (batched, free, summed)]
        return array.transpose(*batched, *free, *summed).reshape(sizes), [array.shape[axis] for axis in free]

    summed, batched = dimension_numbers
    (left, rows), (right, columns) = map(stacked, (x, y), summed, batched)
    product = np.matmul(left, right.transpose(0, 2, 1), dtype=preferred_element_type)
    return product.reshape((*(x.shape[axis] for axis in batched[0]), *rows, *columns))


def _wide(x: Any) -> Any:
    """The type to sum in. NumPy often adds one term after another, which would lose much of float32."""
    return np.result_type(x, np.float64) if x.dtype.kind in "fc" else x.dtype


def _reduce(combine: np.ufunc) -> Rule:
    return lambda x, *, axes: combine.reduce(x, tuple(axes), _wide(x))


def _extreme(combine: np.ufunc, side: int) -> Rule:
    def rule(x: Any, *, axes: Axes) -> Any:
        kind = x.dtype.kind
        ends = (np.iinfo(x.dtype).min, np.iinfo(x.dtype).max) if kind in "iu" else _ENDS[kind]
        return combine.reduce(x, tuple(axes), initial=ends[side])

    return rule


def _accumulate(combine: np.ufunc) -> Rule:
    def rule(x: Any, *, axis: int, reverse: bool) -> Any:
        turned = (axis,) * reverse
        return np.flip(combine.accumulate(np.flip(x, turned), axis, _wide(x)), turned)

    return rule


def _sort(*arrays: Any, dimension: int, num_keys: int) -> list[Any]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _largest(x: Any, *, k: int, axis: int) -> list[Any]:
    order = np.argsort(~_rank(x), axis, kind="stable").take(range(k), axis)
    return [np.take_along_axis(x, order, axis), order]


def _lu(matrices: Any) -> list[Any]:
    factorise = _scipy("linalg").get_lapack_funcs("getrf", [matrices])
    *batch, rows, columns = matrices.shape
    factors, pivots = np.empty_like(matrices), np.empty((*batch, min(rows, columns)), int)
    orders = np.tile(np.arange(rows), (*batch, 1))
    for one in np.ndindex(*batch):
        factors[one], pivots[one], _ = factorise(matrices[one])
        order = orders[one]
        for i, j in enumerate(pivots[one]):
            order[i], order[j] = order[j], order[i]
    return [factors, pivots, orders]


def _solve_triangular(
    a: Any, b: Any, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Any:
    solve, a, x = _scipy("linalg").get_blas_funcs("trsm", [a]), a.conj() if conjugate_a else a, np.empty_like(b)
    for one in np.ndindex(a.shape[:-2]):
        x[one] = solve(1, a[one], b[one], side=not left_side, lower=lower, trans_a=transpose_a, diag=unit_diagonal)
    return x


def _platform(*, platforms: Sequence[Sequence[str] | None]) -> int:
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


_UFUNCS = (
    "abs add ceil cos cosh exp exp2 expm1 floor log log1p nextafter sin sinh sqrt square tan tanh acos acosh asin "
    "asinh atan atan2 atanh cbrt conj imag real sign"
)
_RENAMED: dict[str, Rule] = {
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
    "add_any": np.add,
}
RULES: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **_RENAMED,
    **dict.fromkeys(("copy", "stop_gradient", "fpejax_kept"), _same),
    "optimization_barrier": lambda *inputs: inputs,
    "clamp": lambda lo, x, hi: np.minimum(np.maximum(x, lo), hi),
    "complex": _complex,
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _whole_power,
    "le_to": lambda x, y: _rank(x) <= _rank(y),
    "lt_to": lambda x, y: _rank(x) < _rank(y),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_right_arithmetic": np.right_shift,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, _scipy("special").gammaln(x)),
    "digamma": lambda x: _scipy("special").digamma(x),
    "erf": lambda x: _scipy("special").erf(x),
    "erfc": lambda x: _scipy("special").erfc(x),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda x, *, new_sizes, dimensions: (x.transpose(dimensions) if dimensions else x).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-max": _scatter(np.maximum.at),
    "scatter-min": _scatter(np.minimum.at),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "argmax": lambda x, *, axes, index_dtype: x.argmax(*axes),
    "argmin": lambda x, *, axes, index_dtype: x.argmin(*axes),
    "cummax": _accumulate(np.maximum),
    "cummin": _accumulate(np.minimum),
    "cumprod": _accumulate(np.multiply),
    "cumsum": _accumulate(np.add),
    "dot_general": _dot,
    "reduce_and": _reduce(np.bitwise_and),
    "reduce_max": _extreme(np.maximum, 0),
    "reduce_min": _extreme(np.minimum, 1),
    "reduce_or": _reduce(np.bitwise_or),
    "reduce_prod": _reduce(np.multiply),
    "reduce_sum": _reduce(np.add),
    "sort": _sort,
    "top_k": _largest,
    "lu": _lu,
    "triangular_solve": _solve_triangular,
    "platform_index": _platform,
}
# Parameters that do not bear on the value.
HINTS = {"accuracy", "indices_are_sorted", "input_dtype", "is_stable", "precision", "unique_indices", "weak_type"}
HINTS |= {"out_sharding", "sharding", "update_consts", "update_jaxpr"}
