"""A slice of the audit of random problems with exact answers, in which no answer may be silently wrong."""

import functools
from collections.abc import Iterator, Sequence

import jax

from bench import audit
from bench.device.jobs import Job, Row, in_both_precisions

_SEEDS = range(6)  # one problem of each kind whose walls stand still
_SMOKE_SEEDS = (0, 2)  # between them, every question has a problem that it answers with no flag
_MAY_FLAG = ("Spectral", "fluctuations")  # the only questions that flag any problem of the whole audit on a CPU


def check(questions: Sequence[str], seeds: Sequence[int]) -> Iterator[Row]:
    for question in questions:
        found = list(audit.verdicts(question, jax.config.jax_enable_x64, seeds))
        allowed = {"right", "flagged", "falsely flagged"} if question in _MAY_FLAG else {"right"}
        faults = [f"Problem {seed} is {verdict}: {why}" for seed, verdict, why in found if verdict not in allowed]
        right = sum(verdict == "right" for _, verdict, _ in found)
        figures = {"problems": len(found), "right": right}
        yield Row(question, "ok" if right and not faults else "WRONG", figures, " ".join(faults))


def jobs(smoke: bool) -> list[Job]:
    if smoke:
        return in_both_precisions("every question", functools.partial(check, list(audit.SOLVERS), _SMOKE_SEEDS))
    return [job for name in audit.SOLVERS for job in in_both_precisions(name, functools.partial(check, [name], _SEEDS))]
