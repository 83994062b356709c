"""A user's function as a pytree: a fixed program, and the numbers that it holds or closes over."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpejax._jax.formulas import Program, kept_copy, lifted
from fpejax._jax.rewriting import needed
from fpejax._jax.tracing import frozen, shown
from fpejax._jax.types import precision

# Indices and conditions are made only by primitives that are not listed, so those that read them can be.
_SMOOTH = frozenset(
    """
    add add_any sub mul div neg integer_pow square dot_general reduce_sum reduce_prod cumsum cumprod
    exp exp2 expm1 sin cos tan atan sinh cosh tanh asinh logistic erf erfc complex conj real imag
    broadcast_in_dim reshape squeeze concatenate stack unstack split slice pad tile rev transpose iota
    select_n gather dynamic_slice dynamic_update_slice scatter scatter-add convert_element_type copy stop_gradient
    jit closed_call custom_jvp_call custom_vjp_call remat2 scan cond
    """.split()  # noqa: SIM905
)
_CONTINUOUS = _SMOOTH | frozenset(
    """
    abs max min clamp reduce_max reduce_min cummax cummin sqrt rsqrt cbrt pow log log1p
    asin acos acosh atanh erf_inv lgamma digamma polygamma igamma igammac bessel_i0e bessel_i1e
    """.split()  # noqa: SIM905
)


class Traced(eqx.Module):
    """A function of scalars, traced once. Later changes to its globals cannot make a result stale."""

    program: Program = eqx.field(static=True)
    constants: list[Array]
    literals: list[Array]
    parameters: list[Array]

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        arguments: tuple[str, ...],
        observe: Callable[..., tuple[Any, ...]] = lambda call, *values: (call(*values),),
    ) -> None:
        """`observe(call, *values)` returns the value and any further outputs to keep with it."""
        signature = f"{name}({', '.join(arguments)})"
        _check_signature(function, signature, arguments)
        leaves, structure = jax.tree.flatten(function)
        numeric = [isinstance(leaf, float | np.ndarray | np.floating | Array) for leaf in leaves]
        numbers = [leaf for leaf, is_number in zip(leaves, numeric, strict=True) if is_number]
        self.parameters = [kept_copy(precision().dtype.type(x) if isinstance(x, float) else x) for x in numbers]

        def flat(parameters: list[Array], *values: Array) -> tuple[Array, ...]:
            supply = iter(parameters)
            filled = [next(supply) if is_number else x for x, is_number in zip(leaves, numeric, strict=True)]
            value, *extras = observe(jax.tree.unflatten(structure, filled), *values)
            return (_one_number(value, signature), *extras)

        scalar = jax.ShapeDtypeStruct((), precision().dtype)
        with traceable(signature):
            closed = jax.make_jaxpr(flat)(self.parameters, *[scalar] * len(arguments))
        jaxpr, self.constants, self.literals = lifted(closed)
        inner = getattr(function, "func", function)
        self.program = Program(
            jaxpr, getattr(inner, "__name__", type(inner).__name__), getattr(inner, "__code__", None)
        )

    def outputs(self, *values: Array) -> list[Array]:
        """Every output, for scalar arguments."""
        typed = [jax.lax.convert_element_type(value, precision().dtype) for value in values]
        return self.program(*self.inputs(), *typed)

    def inputs(self) -> list[Array]:
        """Those of the program that come before the arguments."""
        return [*self.constants, *frozen(self.literals), *self.parameters]

    def __call__(self, *values: Array) -> Array:
        return jnp.vectorize(lambda *scalars: self.outputs(*scalars)[0])(*map(jnp.asarray, values))

    def may_jump(self) -> bool:
        """False only if it is sure to be continuous wherever it is finite."""
        return not self.program.primitives <= _CONTINUOUS

    def may_kink(self) -> bool:
        """False only if it is sure to be smooth wherever it is finite."""
        return not self.program.primitives <= _SMOOTH

    def reads_last(self) -> bool:
        """Whether any output depends on the last argument."""
        jaxpr = self.program.jaxpr
        return id(jaxpr.invars[-1]) in needed(jaxpr, jaxpr.outvars)[1]


@contextlib.contextmanager
def traceable(signature: str) -> Iterator[None]:
    """Explain what is wrong if JAX cannot trace the user's function of this signature."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{signature} cannot be traced by JAX. Write it with jax.numpy in place of numpy or math "
            "(jnp.sin, jnp.exp), with jnp.where in place of if, min and max, and without float()."
        ) from error
    except TypeError as error:
        if str(error).startswith("xor does not accept"):
            error.add_note(f"If {signature} has a power, write x**3 and not x^3.")
        raise


def _check_signature(function: Any, signature: str, arguments: tuple[str, ...]) -> None:
    if not callable(function):
        constant = f"lambda {', '.join(arguments)}: {function}"
        hint = f" For a constant, write {constant}." if isinstance(function, int | float) else ""
        raise ValueError(f"{signature} must be a function; got {shown(function)}.{hint}")
    try:
        declared = inspect.signature(function)
    except (TypeError, ValueError):
        return
    mismatch = ValueError(f"Expected a function {signature}; got one that takes {declared}.")
    try:
        declared.bind(*[0.0] * len(arguments))
    except TypeError:
        raise mismatch from None
    # SciPy's order, (t, x), would trace without complaint and solve another equation.
    if arguments == ("x", "t") and next(iter(declared.parameters)) == "t":
        raise mismatch


def _one_number(value: Any, signature: str) -> Array:
    if value is None or jnp.asarray(value).size != 1 or jnp.iscomplexobj(value):
        got = "None" if value is None else jax.typeof(jnp.asarray(value)).str_short()
        raise ValueError(f"{signature} must return one real number for scalar arguments; got {got}.")
    return jax.lax.convert_element_type(jnp.asarray(value).reshape(()), precision().dtype)
