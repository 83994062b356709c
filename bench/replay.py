"""Run a program on the CPU through the branches that CUDA takes. It needs no CUDA packages."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from fpejax._jax.reversible import LOOP, untaped

LABEL = "counted"  # with its counter's number, the scope of each loop and branch in the compiled program
_COUNTERS = 4096
# Primitives that only wrap a program, with the parameter that holds it.
_WRAPPERS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}

Values = Sequence[Any]
Counts = jax.Array | None


def as_cuda(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, with every `lax.platform_dependent` resolved as for CUDA. Apply `grad` and `vmap` to `f` first."""

    @jax.jit
    def replayed(*arguments: Any) -> Any:
        program, results = jax.make_jaxpr(f, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(results), Replay(program).results(*jax.tree.leaves(arguments)))

    return replayed


class Replay:
    """An interpreter of one jaxpr. Each while loop, and each side of a branch on data, has a counter of its passes."""

    def __init__(self, program: Any) -> None:
        self.program = program
        self._numbers: dict[tuple[Any, ...], int] = {}

    def results(self, *arguments: Any) -> Values:
        return self._run(self.program, arguments, None, ())[0]

    def passes(self, *arguments: Any) -> Counts:
        return self._run(self.program, arguments, jnp.zeros(_COUNTERS, int), ())[1]

    def _counter(self, *place: Any) -> int:
        if len(self._numbers) == _COUNTERS:
            raise ValueError(f"The program has more than {_COUNTERS} loops and branches.")
        return self._numbers.setdefault(place, len(self._numbers))

    def _run(self, program: Any, inputs: Values, counts: Counts, place: tuple[Any, ...]) -> tuple[Values, Counts]:
        """`place` is the path to this program, which tells apart two calls of one function."""
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))

        def read(atoms: Values) -> Values:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for position, equation in enumerate(jaxpr.eqns):
            outputs, counts = self._apply(equation, read(equation.invars), counts, (*place, position))
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars), counts

    def _apply(self, equation: Any, inputs: Values, counts: Counts, place: tuple[Any, ...]) -> tuple[Values, Counts]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _WRAPPERS:
            return self._run(params[_WRAPPERS[primitive.name]], inputs, counts, place)
        if primitive.name == "custom_linear_solve":
            sizes = params["const_lengths"]
            own = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return self._run(params["jaxprs"].solve, [*own, *inputs[sum(sizes) :]], counts, place)
        if primitive is LOOP:
            return self._while(equation, untaped(inputs, params), counts, place)
        if rule := {"scan": self._scan, "while": self._while, "cond": self._cond}.get(primitive.name):
            return rule(equation, inputs, counts, place)
        if primitive.name == "platform_index":
            return [jnp.int32(_cuda_choice(params["platforms"]))], counts
        if "platform_index" in str(params.get("jaxpr", "")):
            raise NotImplementedError(f"Cannot choose CUDA's branches inside {primitive.name}.")
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
        return (outputs if primitive.multiple_results else [outputs]), counts

    def _scan(self, equation: Any, inputs: Values, counts: Counts, place: tuple[Any, ...]) -> tuple[Values, Counts]:
        params, body = equation.params, equation.params["jaxpr"]

        def unstacked(outer: Values, inner: Values) -> int:
            return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))

        whole, carried = unstacked(equation.invars, body.in_avals), unstacked(equation.outvars, body.out_avals)
        constants, start = inputs[: whole - carried], list(inputs[whole - carried : whole])

        def step(state: tuple[Values, Counts], row: Values) -> tuple[tuple[Values, Counts], Values]:
            outputs, counts = self._run(body, [*constants, *state[0], *row], state[1], place)
            return (outputs[:carried], counts), outputs[carried:]

        options = {name: params[name] for name in ("length", "reverse")} | {"unroll": params["unroll"] or True}
        (last, counts), rows = lax.scan(step, (start, counts), inputs[whole:], **options)
        return [*last, *rows], counts

    def _while(self, equation: Any, inputs: Values, counts: Counts, place: tuple[Any, ...]) -> tuple[Values, Counts]:
        params, counter = equation.params, self._counter(*place)
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(state: Values) -> jax.Array:
            return self._run(params["cond_jaxpr"], [*inputs[:middle], *state], None, (*place, "test"))[0][0]

        def step(state: tuple[Values, Counts]) -> tuple[Values, Counts]:
            old, counts = state
            new, counts = self._run(params["body_jaxpr"], [*inputs[middle:end], *old], counts, place)
            if params["cond_jaxpr"].out_avals[0].ndim:  # under vmap, a member that has finished stands still
                active = going(old).T
                new = [jnp.where(active, jnp.transpose(a), jnp.transpose(b)).T for a, b in zip(new, old, strict=True)]
            return new, _tick(counts, counter)

        with jax.named_scope(f"{LABEL}{counter}"):
            return lax.while_loop(lambda state: jnp.any(going(state[0])), step, (list(inputs[end:]), counts))

    def _cond(self, equation: Any, inputs: Values, counts: Counts, place: tuple[Any, ...]) -> tuple[Values, Counts]:
        branches, (index, *operands) = equation.params["branches"], inputs
        if platforms := equation.params.get("branches_platforms"):
            return self._run(branches[_cuda_choice(platforms)], operands, counts, place)
        counters = [self._counter(*place, "side", i) for i in range(len(branches))]
        sides = [functools.partial(self._run, branch, place=(*place, "side", i)) for i, branch in enumerate(branches)]
        with jax.named_scope(f"{LABEL}{counters[0]}"):
            return lax.switch(index, sides, operands, _tick(counts, counters[0] + index))


def _cuda_choice(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)


def _tick(counts: Counts, counter: Any) -> Counts:
    return None if counts is None else counts.at[counter].add(1)
