"""Running jobs within a budget of time: side by side while they compile and check, and one by one to be timed."""

import collections
import multiprocessing
import multiprocessing.connection
import time
import traceback
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

import fpejax as fp
from bench.device.jobs import ALONE, Job, Row

_SIDE_BY_SIDE = 0.7  # of the budget, at most: compiling takes far longer than timing
_ONE_JOB = 0.55  # of the budget, at most, so that jobs which hang leave time for those queued behind them
_EXIT_SECONDS = 5  # for a dying process to leave its own exit code, before it is killed


class Task(NamedTuple):
    section: str
    job: Job


def choose_platforms(smoke: bool) -> None:
    """The CPU alone, or the CPU as well as whatever `JAX_PLATFORMS` names, since the card is held against it."""
    named = jax.config.values["jax_platforms"]
    if smoke:
        jax.config.update("jax_platforms", "cpu")
    elif named and "cpu" not in named.split(","):
        jax.config.update("jax_platforms", f"{named},cpu")


def _work(job: Job, parent: multiprocessing.connection.Connection, smoke: bool) -> None:
    """The life of a job's process. It sends rows, `ALONE` before it waits for its turn, and True at its end."""
    choose_platforms(smoke)
    try:
        fp.configure(x64=job.dtype == "float64")
        if not smoke:
            jax.devices("gpu")  # or a process that failed to open the card would carry on with the CPU
        for message in job.run():
            parent.send(message)
            if message is ALONE:
                parent.recv()
    except Exception as error:
        traceback.print_exc()
        parent.send(Row(job.name, "FAILED", {}, f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]))
    parent.send(True)


class _Worker:
    def __init__(self, task: Task, smoke: bool, deadline: float) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self.task, self.deadline = task, deadline
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(task.job, far_end, smoke), daemon=True)
        self.process.start()
        far_end.close()

    def stop(self, patience: float = 0) -> None:
        self.process.join(patience)
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def failure(self, verdict: str, note: str) -> tuple[Task, Row]:
        return self.task, Row(self.task.job.name, verdict, {}, note)


def run(tasks: Sequence[Task], *, smoke: bool, processes: int, seconds: float) -> Iterator[tuple[Task, Row]]:
    """Every row, as it comes. A job that raises, dies or overruns gives a row that says so, and the rest go on."""
    start = time.monotonic()
    last_start = start + _SIDE_BY_SIDE * seconds
    queue = collections.deque(sorted(tasks, key=lambda task: not task.job.early))
    running: list[_Worker] = []
    waiting: list[_Worker] = []
    while queue or running:
        while queue and len(running) < processes:
            task, now = queue.popleft(), time.monotonic()
            if now < last_start:
                running.append(_Worker(task, smoke, min(now + _ONE_JOB * seconds, last_start)))
            else:
                yield task, Row(task.job.name, "OVERRAN", {}, "No time was left to start it.")
        if running:
            yield from _listen(running, waiting)

    waiting.sort(key=lambda worker: tasks.index(worker.task))
    while waiting:
        # Up to twice an even share of what is left, so that every later job keeps a share.
        now = time.monotonic()
        turn = (start + seconds - now) * 2 / (len(waiting) + 1)
        worker = waiting.pop(0)
        worker.deadline = now + turn
        if worker.process.is_alive():
            worker.pipe.send(True)
        running.append(worker)
        while running:
            yield from _listen(running, waiting)


def _listen(running: list[_Worker], waiting: list[_Worker]) -> Iterator[tuple[Task, Row]]:
    """Wait for a message or a deadline, and take out of `running` the workers that have ended or asked for a turn."""
    patience = min(worker.deadline for worker in running) - time.monotonic()
    heard = multiprocessing.connection.wait([worker.pipe for worker in running], max(patience, 0))
    for worker in list(running):
        if worker.pipe not in heard:
            if time.monotonic() >= worker.deadline:
                running.remove(worker)
                worker.stop()
                yield worker.failure("OVERRAN", "It was stopped. Run its section alone, or raise --seconds.")
            continue
        try:
            message = worker.pipe.recv()
        except (EOFError, ConnectionError):
            running.remove(worker)
            worker.stop(_EXIT_SECONDS)
            yield worker.failure("FAILED", f"Its process ended with the code {worker.process.exitcode}.")
            continue
        if isinstance(message, Row):
            yield worker.task, message
            continue
        running.remove(worker)
        if message is ALONE:
            waiting.append(worker)
        else:
            worker.stop()  # at once, since JAX's own exit is slow and would hold up the queue
