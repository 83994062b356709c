"""`solve`, `stationary` and `simulate` for two variables, and the choice between those and the ones for one."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from fpejax._jax.staging import on_device, resized, round_size, stage
from fpejax._jax.tracing import is_known, is_traced, shown
from fpejax._jax.types import Scalar, precision
from fpejax.methods.base import limit_steps
from fpejax.models.base import just_before
from fpejax.numerics.checks import Check, guarded, limit_bytes, stop_at_errors
from fpejax.numerics.inputs import Numbers, count, random_key, real, setting
from fpejax.numerics.records import all_finite
from fpejax.plane import paths
from fpejax.plane.density import Density2D
from fpejax.plane.method import Plane
from fpejax.plane.models import SDE2D, Box, Instant
from fpejax.plane.results import Solution2D, Stationary2D
from fpejax.plane.starts import Gaussian2D, Point2D, Start
from fpejax.planning.jumps import switch_checks, with_switches
from fpejax.problems import simulate as line_paths
from fpejax.problems import solve as line_run
from fpejax.problems import stationary as line_rest
from fpejax.problems.posing import read_times, time_checks

_Inputs: TypeAlias = tuple[SDE2D, Start | None, Box]
_PATH_FLOATS = 40  # about what a step holds for each path, beside eight for each output time


def _read_box(domain: object) -> Box:
    if domain is not None and not isinstance(domain, Box):
        raise ValueError(f"The domain of an SDE2D must be a Box(first, second); got {shown(domain)}.")
    return Box(None, None) if domain is None else domain


def _read_method(method: object) -> Plane:
    if method is not None and not isinstance(method, Plane):
        raise ValueError(f"The method for an SDE2D must be Plane(), with its brackets; got {shown(method)}.")
    return Plane() if method is None else method


def _read_start(initial: object, box: Box) -> Start | None:
    if initial is None or isinstance(initial, Gaussian2D | Point2D):
        return initial
    if not isinstance(initial, Density2D):
        raise ValueError(
            "initial for an SDE2D must be a Gaussian2D, a Point2D, or a density from stationary or "
            f"solution.density[-1]; got {shown(initial)}."
        )
    if initial.batch_shape:
        raise ValueError(f"initial must be one density; got an array of shape {initial.batch_shape}. Take density[-1].")
    if (initial._rings != box._rings).any():
        raise ValueError(f"initial must lie on a Ring along the same axes as the domain does; got {box}.")
    return initial._plain()


def _begun(inputs: _Inputs, ts: Array) -> tuple[Start, list[Check]]:
    """The start, and the rules for all the input."""
    model, start, box = inputs
    checks = [*time_checks(ts), *model.checks(), *box.checks(), *switch_checks(model)]
    if start is None:
        start, own = Plane()._rest(Instant(model, _before(ts)), box)
        stop_at_errors(checks := checks + own)
    return start, checks


_before = stage(lambda ts: just_before(ts[0]))


def solve_2d(
    model: SDE2D,
    ts: Numbers,
    method: Plane | None = None,
    *,
    initial: Start | None = None,
    domain: Box | None = None,
    accumulate: None = None,
) -> Solution2D:
    """An `SDE2D` takes the method `Plane()`, a `Gaussian2D` or a `Point2D` as its start, and a `Box` as its domain."""
    if accumulate is not None:
        raise ValueError("An SDE2D cannot accumulate. Sum solution.expect(f) over closely spaced times.")
    ts, method, box = read_times(ts), _read_method(method), _read_box(domain)
    inputs = with_switches(model, ts), _read_start(initial, box), box
    rounded = not is_traced(ts) and is_known(inputs)  # so that other numbers of output times compile nothing
    rows, report = _solve(inputs, ts, resized(ts, round_size(ts.size)) if rounded else ts, method)
    density, absorbed = on_device(resized(rows, ts.size))
    return Solution2D(on_device(ts), density, absorbed, report, repr(method))


@guarded
def _solve(inputs: _Inputs, ts: Array, padded: Array, method: Plane) -> tuple[Any, list[Check]]:
    start, checks = _begun(inputs, ts)
    rows, own = method._evolve(inputs[0], start, inputs[2], padded)
    return rows, checks + own


def stationary_2d(
    model: SDE2D, *, t: ArrayLike = 0.0, domain: Box | None = None, method: Plane | None = None
) -> Stationary2D:
    """An `SDE2D` takes a `Box` as its domain, and `method=Plane(cells)`. Its density has `ok` and `message`."""
    density, report = _stationary((model, real(t, "t", 0), _read_box(domain)), _read_method(method))
    return Stationary2D(**vars(density), _report=report)


@guarded
def _stationary(inputs: tuple[SDE2D, Scalar, Box], method: Plane) -> tuple[Density2D, list[Check]]:
    model, t, box = inputs
    stop_at_errors(checks := [*all_finite(t=t), *model.checks(), *box.checks()])
    density, own = method._rest(Instant(model, t), box)
    return density, checks + own


def simulate_2d(
    model: SDE2D,
    ts: ArrayLike,
    key: PRNGKeyArray,
    n_paths: int,
    *,
    dt: float,
    initial: Start | None = None,
    domain: Box | None = None,
    max_steps: int = 10**7,
) -> Float[Array, "paths times 2"]:
    """The paths of an `SDE2D` have the shape (n_paths, T, 2). `initial` and `domain` are as in `solve`."""
    ts, box = read_times(ts), _read_box(domain)
    settings = paths.Settings(count(n_paths, "n_paths", 1), setting(dt, "dt"), count(max_steps, "max_steps", 1))
    limit_steps("simulate", ts, settings.dt, settings.max_steps)
    size = settings.paths * (8 * ts.size + _PATH_FLOATS) * precision().bits / 8
    limit_bytes(size, f"{settings.paths} paths at {ts.size} times", "Use fewer at once")
    return _simulate((with_switches(model, ts), _read_start(initial, box), box), ts, random_key(key), settings)[0]


@guarded
def _simulate(inputs: _Inputs, ts: Array, key: PRNGKeyArray, settings: paths.Settings) -> tuple[Array, list[Check]]:
    start, checks = _begun(inputs, ts)
    points, own = paths.simulated(inputs[0], start, inputs[2], ts, key, settings)
    return points, checks + own


Line = ParamSpec("Line")
Planar = ParamSpec("Planar")
OnLine = TypeVar("OnLine", covariant=True)
OnPlane = TypeVar("OnPlane", covariant=True)


class Question(Protocol[Line, OnLine, Planar, OnPlane]):
    @overload
    def __call__(self, *arguments: Line.args, **keywords: Line.kwargs) -> OnLine: ...
    @overload
    def __call__(self, *arguments: Planar.args, **keywords: Planar.kwargs) -> OnPlane: ...


def _either(line: Callable[Line, OnLine], plane: Callable[Planar, OnPlane]) -> Question[Line, OnLine, Planar, OnPlane]:
    """The question for one variable, which passes an `SDE2D` on to that for two."""

    @functools.wraps(line)
    def ask(model: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(model, SDE2D):
            return cast(Any, plane)(model, *arguments, **keywords)
        for value in (*arguments, *keywords.values()):
            if isinstance(value, Box | Plane | Gaussian2D | Point2D | Density2D):
                raise ValueError(f"A {type(value).__name__} is for an SDE2D, but the model is {shown(model)}.")
        return cast(Any, line)(model, *arguments, **keywords)

    ask.__module__, ask.__doc__ = __name__, f"{(line.__doc__ or '').rstrip()}\n\n    {plane.__doc__}\n    "
    return cast(Any, ask)


solve = _either(line_run.solve, solve_2d)
stationary = _either(line_rest.stationary, stationary_2d)
simulate = _either(line_paths.simulate, simulate_2d)
