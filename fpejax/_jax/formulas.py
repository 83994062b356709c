"""A traced function as a formula: its numbers lifted out, compared by content, and fit to be pickled."""

import functools
import itertools
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import primitives

from fpejax._jax.forward import Flat, with_forward_derivative
from fpejax._jax.programs import Jaxpr, applied, equations, identity, opened, type_of
from fpejax._jax.shards import varying_axes
from fpejax._jax.staging import stage
from fpejax._jax.switches import ANNOUNCE

_CALLS = ("jit", "custom_jvp_call", "remat2")  # primitives that call a jaxpr, and that a pickle can hold
# A custom rule calls its own function, so a pickle must stop at some order. The Hessian of a likelihood by `Moments`
# takes five derivatives of Stratonovich noise.
_PICKLED_ORDERS = 6
_PRIMITIVES = {
    p.name: p for p in [ANNOUNCE, *(vars(primitives) | vars(jax.lax)).values()] if isinstance(p, core.Primitive)
}


class Program:
    """A jaxpr whose first inputs are the constants and the literal numbers of the function that it came from."""

    def __init__(self, jaxpr: core.Jaxpr, label: str, code: object = None) -> None:
        self.jaxpr, self.label = jaxpr, label
        self.primitives = frozenset(map(_name, equations(jaxpr)))
        self._digest, named = identity(jaxpr)
        has_rules = not self.primitives.isdisjoint({"custom_jvp_call", "custom_vjp_call"})
        self._key = self._digest, named, _derivative_rules(jaxpr, code) if has_rules else None

    def __call__(self, *inputs: Any) -> list[Array]:
        run: Flat = functools.partial(jax.core.eval_jaxpr, self.jaxpr, [])
        if "custom_vjp_call" in self.primitives:  # the methods take forward derivatives of a model
            run = with_forward_derivative(run, self.label)
        return stage(lambda *bare: run(*bare))(*inputs) if varying_axes(list(inputs)) else run(*inputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return self.label

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _restored, (_Listing.of(self.jaxpr, _PICKLED_ORDERS), self.label)
        except NotImplementedError as error:
            raise pickle.PicklingError(
                f"The function {self.label} would not come back whole from a pickle: {error}. "
                "Pickle its parameters, and make the model again from them."
            ) from None


def _name(equation: core.JaxprEqn) -> str:
    """That of the primitive, but a conversion to whole numbers is a rounding."""
    name = equation.primitive.name
    rounds = name == "convert_element_type" and not jax.dtypes.issubdtype(equation.params["new_dtype"], np.inexact)
    return "round" if rounds else name


def kept_copy(value: Any) -> Any:
    """A value that no later edit of the user's NumPy array can reach."""
    return value if isinstance(value, Array) else np.array(value, subok=np.ma.isMaskedArray(value))


def lifted(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any], list[Any]]:
    """A jaxpr of (constants, literals, arguments), and the values of the first two.

    It is the same for every value of a float in the source. A whole power stays, as its meaning differs at x < 0.
    """
    constants, literals = [], []

    def expand(jaxpr: Any, consts: Any, inputs: Any) -> tuple[list[Any], list[Any]]:
        """The equations and the outputs, with nested `jit` calls written out so that their numbers show."""
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            names[variable] = core.Var(variable.aval)
            constants.append((names[variable], kept_copy(value)))

        def read(atom: Any, keep: bool = False) -> Any:
            atom = atom if isinstance(atom, core.Literal) else names[atom]
            if not isinstance(atom, core.Literal) or type_of(atom).dtype.kind != "f" or (keep and atom.val % 1 == 0):
                return atom
            literals.append((core.Var(atom.aval), np.array(atom.val, type_of(atom).dtype)))
            return literals[-1][0]

        written: list[Any] = []
        more: list[Any]
        for equation in jaxpr.eqns:
            if equation.primitive.name == "pvary":  # a mark of `shard_map`, which is made again wherever it is needed
                more, results = [], [read(atom) for atom in equation.invars]
            elif equation.primitive.name == "jit":
                inner = equation.params["jaxpr"]
                given = [atom if isinstance(atom, core.Literal) else names[atom] for atom in equation.invars]
                more, results = expand(inner.jaxpr, inner.consts, given)
            else:
                given = [
                    read(atom, equation.primitive.name == "pow" and i == 1) for i, atom in enumerate(equation.invars)
                ]
                results = [core.Var(variable.aval) for variable in equation.outvars]
                more = [equation.replace(invars=given, outvars=results)]
            written += more
            names.update(zip(equation.outvars, results, strict=True))
        return written, [read(atom) for atom in jaxpr.outvars]

    jaxpr = closed.jaxpr
    written, outputs = expand(jaxpr, closed.consts, jaxpr.invars)
    inputs = [variable for variable, _ in constants + literals] + list(jaxpr.invars)
    whole = core.Jaxpr(
        [], inputs, outputs, written, jaxpr.effects, jaxpr.debug_info.with_unknown_names(), jaxpr.is_high
    )
    return whole, [value for _, value in constants], [value for _, value in literals]


def _derivative_rules(jaxpr: core.Jaxpr, code: object) -> object:
    """What tells apart custom derivative rules, which the equations do not show."""
    shapes = list(map(type_of, jaxpr.invars))

    def pulled_back(*inputs: Any) -> Any:
        outputs, pull = jax.vjp(lambda last: jax.core.eval_jaxpr(jaxpr, [], *inputs[:-2], *last)[0], inputs[-2:])
        return pull(outputs)

    try:
        return identity(jax.make_jaxpr(pulled_back)(*shapes))
    except (TypeError, ValueError, RuntimeError):  # it has no reverse derivative
        return code


class _Listing(NamedTuple):
    """A jaxpr in plain data. A step is (primitive, parameters, inputs); an input is a value's number, or an array."""

    shapes: list[tuple[Any, Any]]
    steps: list[tuple[str, dict[str, Any], list[Any]]]
    outputs: list[Any]

    @classmethod
    def of(cls, part: Any, orders: int) -> Any:
        """Custom derivatives are kept up to this order."""
        if type(part) is tuple:
            return tuple(cls.of(item, orders) for item in part)
        if not isinstance(part, Jaxpr):
            return part
        jaxpr, constants = opened(part)
        made = itertools.chain(jaxpr.invars, *(equation.outvars for equation in jaxpr.eqns))
        places: dict[Any, Any] = {variable: number for number, variable in enumerate(made)}
        places |= zip(jaxpr.constvars, map(np.array, constants), strict=True)

        def read(atoms: Any) -> list[Any]:
            return [np.asarray(a.val, type_of(a).dtype) if isinstance(a, core.Literal) else places[a] for a in atoms]

        def step(equation: Any) -> tuple[str, dict[str, Any], list[Any]]:
            name, parameters = equation.primitive.name, equation.params
            if "_prim" in parameters:  # one that JAX itself defines by others, from 0.12 on
                expanded = jax.make_jaxpr(parameters["_prim"].expand)(*(atom.aval for atom in equation.invars))
                name, parameters = "jit", {"jaxpr": expanded}
            if name in _CALLS:
                parameters = {"jaxpr": parameters.get("call_jaxpr") or parameters["jaxpr"]}
            elif name not in _PRIMITIVES or name == "custom_vjp_call":
                raise NotImplementedError(f"it holds a {name}")
            listed = {key: cls.of(value, orders) for key, value in parameters.items()}
            if name == "custom_jvp_call":
                listed["rule"] = _Rule.of(equation, orders)
            return name, listed, read(equation.invars)

        shapes = [(kind.shape, kind.dtype) for kind in map(type_of, jaxpr.invars)]
        return cls(shapes, list(map(step, jaxpr.eqns)), read(jaxpr.outvars))

    def run(self, *inputs: Any) -> list[Any]:
        values = list(inputs)
        for name, parameters, places in self.steps:
            given = [values[place] if isinstance(place, int) else place for place in places]
            if "rule" in parameters:
                call = jax.custom_jvp(lambda *given, body=parameters["jaxpr"]: body.run(*given))
                call.defjvp(parameters["rule"].apply)
                values += call(*given)
            elif name in _CALLS:
                values += parameters["jaxpr"].run(*given)
            else:
                result = _PRIMITIVES[name].bind(*given, **{key: _traced(value) for key, value in parameters.items()})
                values += result if _PRIMITIVES[name].multiple_results else [result]
        return [values[place] if isinstance(place, int) else place for place in self.outputs]


class _Rule(NamedTuple):
    """A custom derivative: from all the inputs and the changes of those that vary, to the outputs and their changes."""

    varying: list[int]
    listing: _Listing | None  # None past the last order that is kept

    @classmethod
    def of(cls, equation: core.JaxprEqn, orders: int) -> "_Rule":
        kinds = list(map(type_of, equation.invars))
        varying = [i for i in range(equation.params["num_consts"], len(kinds)) if kinds[i].dtype.kind in "fc"]

        def pushed(inputs: list[Any], changes: list[Any]) -> Any:
            def call(*moved: Any) -> list[Any]:
                return applied(equation, *(dict(enumerate(inputs)) | dict(zip(varying, moved, strict=True))).values())

            return jax.jvp(call, [inputs[i] for i in varying], changes)

        if not orders:
            return cls(varying, None)
        return cls(varying, _Listing.of(jax.make_jaxpr(pushed)(kinds, [kinds[i] for i in varying]), orders - 1))

    def apply(self, inputs: Any, changes: Any) -> tuple[list[Any], list[Any]]:
        if self.listing is None:
            raise ValueError(f"A pickle keeps {_PICKLED_ORDERS} orders of a custom derivative. Make the model again.")
        results = self.listing.run(*inputs, *(changes[i] for i in self.varying))
        return results[: len(results) // 2], results[len(results) // 2 :]


def _traced(part: Any) -> Any:
    if isinstance(part, _Listing):
        return jax.make_jaxpr(part.run)(*(jax.ShapeDtypeStruct(*shape) for shape in part.shapes))
    return tuple(map(_traced, part)) if type(part) is tuple else part


def _restored(listing: _Listing, label: str) -> Program:
    with jax.enable_x64(any(dtype == np.float64 for _, dtype in listing.shapes)):
        closed = _traced(listing)
        if closed.consts:  # a jit call holds them
            closed = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(closed)))(*closed.in_avals)
        return Program(closed.jaxpr, label)
