"""The reverse derivative of a while loop: record its states, and walk back along them.

For `most` passes the tape holds 2√most states: the latest √most, and every √most-th one. A short run is thus
walked back at once, and the earlier passes of a long one are first taken again, a block at a time.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, partial_eval

Mask = tuple[bool, ...]
Loop = Callable[..., tuple[Array, Any]]  # (going, step, state, most) -> (the count of passes, the last state)


class Linearised(NamedTuple):
    """A loop that carries values and their changes. Its inputs are the constants of its test and body, then a state."""

    whole: dict[str, Any]  # its parameters
    values: dict[str, Any]  # those of the loop without the changes
    linear: Mask  # the inputs that are changes
    moving: Mask  # the same for the state alone
    read: Mask  # of the values in the state, those on which the changes depend
    most: int
    loop: Loop

    @classmethod
    def of(cls, params: dict[str, Any], unknown: Mask, most: int, loop: Loop) -> "Linearised | None":
        """The loop with changes at its `unknown` inputs, unless its length depends on them."""
        body = params["body_jaxpr"]
        types = [*params["cond_jaxpr"].in_avals[: params["cond_nconsts"]], *body.in_avals]
        ins, outs = [core.Var(aval) for aval in types], [core.Var(aval) for aval in body.out_avals]
        equation = core.new_jaxpr_eqn(ins, outs, lax.while_p, params, core.no_effects)
        rule = partial_eval.partial_eval_jaxpr_custom_rules[lax.while_p]
        values, _, moving, *_ = rule(
            jax.checkpoint_policies.nothing_saveable, list(unknown), [True] * len(ins), equation
        )
        if values is None:
            return None
        needed, before = tuple(moving), None
        while needed != before:
            live = _pruned(body, needed)[1][params["body_nconsts"] :]
            needed, before = tuple(a or b for a, b in zip(needed, live, strict=True)), needed
        read = tuple(flag for flag, moves in zip(needed, moving, strict=True) if not moves)
        return cls(params, values.params, (*unknown[: -len(moving)], *moving), tuple(moving), read, most, loop)

    @property
    def block(self) -> int:
        return math.isqrt(self.most) + 1

    def recorded(self, inputs: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        """The last values, and the tape, which starts with the count of passes."""
        tested, constants, state = self._known(inputs)
        test, body = core.jaxpr_as_fun(self.values["cond_jaxpr"]), core.jaxpr_as_fun(self.values["body_jaxpr"])

        def step(count: Array, carry: Any) -> Any:
            return body(*constants, *carry[0]), self._written(carry[1], count, compress(carry[0], self.read))

        blank = [jnp.broadcast_to(leaf, (2 * self.block, *jnp.shape(leaf))) for leaf in compress(state, self.read)]
        count, (state, tape) = self.loop(lambda _, carry: test(*tested, *carry[0])[0], step, (state, blank), self.most)
        return state, [count, *tape]

    def walked_back(self, inputs: Sequence[Any], tape: Sequence[Array], pulls: list[Array]) -> list[Array | None]:
        """From the derivatives of a result by the changes in the last state, those by each input of the loop."""
        _, constants, state = self._known(inputs)
        linear = self.linear[self.whole["cond_nconsts"] :]
        changed = _pruned(self.whole["body_jaxpr"], self.moving)[0]
        advanced = _pruned(self.values["body_jaxpr"], self.read)[0]
        types = list(compress(self.whole["body_jaxpr"].in_avals, linear))
        fixed = len(types) - len(pulls)  # the changes of constants, whose derivatives add up over the passes

        def known(taped: list[Array]) -> list[Any]:
            return [*constants, *merged(self.read, taped, [None] * len(state))]

        def pull_block(_: Array, carry: Any) -> Any:
            """Go back through the passes from `high` to `low`, and record the block before them."""
            pulls, tape, low, high = carry
            lower = jnp.maximum(low - 1, 0) // self.block * self.block

            def pull(count: Array, pulls: list[Array]) -> list[Array]:
                values = known(self._state(tape, high - 1 - count))
                back = jax.linear_transpose(lambda *moves: changed(*merged(linear, moves, values)), *types)
                new = back(pulls[fixed:])
                return [*map(jnp.add, pulls[:fixed], new), *new[fixed:]]

            def again(count: Array, carry: Any) -> Any:
                return advanced(*known(carry[0])), self._written(carry[1], lower + count, carry[0])

            _, pulls = self.loop(lambda count, _: count < high - low, pull, pulls, self.block)
            start = self._state(tape, lower), tape
            return pulls, self.loop(lambda count, _: count < low - lower, again, start, self.block)[1][1], lower, low

        count, *tape = tape
        start = [*map(ad.zeros_like_aval, types[:fixed]), *pulls], tape, jnp.maximum(count - self.block, 0), count
        _, (found, *_) = self.loop(lambda _, carry: carry[3] > 0, pull_block, start, self.block + 1)
        return [None] * self.whole["cond_nconsts"] + merged(linear, found, [None] * len(linear))

    def _known(self, inputs: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """The inputs that are values: the constants of the test, those of the body, and the state."""
        known = [value for value, linear in zip(inputs, self.linear, strict=True) if not linear]
        first, second = self.values["cond_nconsts"], self.values["cond_nconsts"] + self.values["body_nconsts"]
        return known[:first], known[first:second], known[second:]

    def _row(self, count: Array) -> Array:
        block = jnp.int32(self.block)
        return lax.select(lax.rem(count, block) == 0, block + lax.div(count, block), lax.rem(count, block))

    def _written(self, tape: Sequence[Array], count: Array, state: Iterable[Array]) -> list[Array]:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=self._row(count), allow_negative_indices=False)
        return [put(rows, leaf, axis=0) for rows, leaf in zip(tape, state, strict=True)]

    def _state(self, tape: Sequence[Array], count: Array) -> list[Array]:
        row = self._row(count)
        return [lax.dynamic_index_in_dim(rows, row, keepdims=False, allow_negative_indices=False) for rows in tape]


def merged(mask: Mask, chosen: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """The next of `chosen` wherever the mask holds, and the next of `others` elsewhere."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in mask]


def _pruned(program: Any, wanted: Mask) -> tuple[Callable[..., list[Array]], Mask]:
    """The function that gives only the wanted results of a program, and the inputs that it reads."""
    jaxpr, equations = program.jaxpr, []
    results = list(compress(jaxpr.outvars, wanted))
    live = {atom for atom in results if isinstance(atom, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if live.intersection(equation.outvars):
            equations.append(equation)
            live.update(atom for atom in equation.invars if isinstance(atom, core.Var))
    short = jaxpr.replace(eqns=equations[::-1], outvars=results)
    return functools.partial(jax.core.eval_jaxpr, short, program.consts), tuple(var in live for var in jaxpr.invars)
