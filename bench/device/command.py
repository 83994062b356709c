"""Check every method and question of fpejax on a GPU, and then time batches there."""

import argparse
import functools
import importlib
import json
import math
import os
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

import fpejax as fp
from bench.device import schedule
from bench.device.jobs import Job, Row
from bench.measure import machine

SECTIONS = {
    name: f"bench.device.{name}"
    for name in ("methods", "questions", "fisher", "sweep", "audit", "moments", "pdem", "planned", "pulse", "plane")
}
_CARD_SECONDS = 510  # so that the command, with its start and its exit, ends within nine minutes
_SMOKE_SECONDS = 3600  # only a guard against a hang, since the machine may be slow or busy


def main(arguments: Sequence[str] | None = None, sections: Mapping[str, str] = SECTIONS) -> None:
    start = time.monotonic()
    options = _options(arguments, sections)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the jobs share the card
    schedule.choose_platforms(options.smoke)
    fp.configure(cache=False)
    if not options.smoke and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU here. With --smoke, every section runs at a small size on the CPU.")

    record: dict[str, Any] = {"machine": machine(), "smoke": options.smoke, "finished": False, "rows": []}
    print(record["machine"] + ("\nThis is a smoke run: its times say nothing of a GPU." * options.smoke), flush=True)
    chosen = [name for name in sections if name in options.sections or not options.sections]
    tasks = [schedule.Task(name, job) for name in chosen for job in _jobs(sections[name], options.smoke)]
    seconds = options.seconds or (_SMOKE_SECONDS if options.smoke else _CARD_SECONDS)
    failures = []
    for task, row in schedule.run(tasks, smoke=options.smoke, processes=jax.device_count("cpu"), seconds=seconds):
        elapsed, dtype = time.monotonic() - start, task.job.dtype
        print(f"{elapsed:4.0f} s  {task.section:10}{row.name:34}{dtype:9}{row.verdict:9}{_details(row)}", flush=True)
        figures = {name: x if math.isfinite(x) else None for name, x in row.figures.items()}  # JSON has no NaN
        record["rows"].append({"section": task.section, "dtype": dtype, **row._replace(figures=figures)._asdict()})
        _save(record, options.out)
        if row.failed:
            failures.append(f"{task.section} ({row.name}, {dtype})")
    _save(record | {"finished": True, "seconds": time.monotonic() - start}, options.out)
    if failures:
        sys.exit(f"Not right: {'; '.join(failures)}.")
    print(f"All is right, after {time.monotonic() - start:.0f} s.")


def _options(arguments: Sequence[str] | None, sections: Mapping[str, str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--smoke", action="store_true", help="run at a small size on the CPU")
    parser.add_argument("--out", type=Path, help="save the figures in this JSON file, or as device.json in this folder")
    parser.add_argument("--seconds", type=float, help=f"the budget of time (default on a card: {_CARD_SECONDS})")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.sections if name not in sections]:
        parser.error(f"there is no section {unknown[0]}; choose from {', '.join(sections)}")
    if options.seconds is not None and not 0 < options.seconds < math.inf:
        parser.error(f"--seconds must be positive and finite; got {options.seconds}")
    if options.out is not None:
        if options.out.is_dir():
            options.out /= "device.json"
        if not options.out.parent.is_dir() or not os.access(options.out.parent, os.W_OK):
            parser.error(f"cannot write to {options.out}; choose a file in a folder that exists")
    return options


def _jobs(module: str, smoke: bool) -> list[Job]:
    """A section that cannot be loaded, as when its baseline is not installed, fails like any other."""
    try:
        return importlib.import_module(module).jobs(smoke)
    except Exception as error:
        return [Job("loading", functools.partial(list, [Row("loading", "FAILED", {}, repr(error))]))]


def _details(row: Row) -> str:
    figures = (f"{name} {x:,.0f}" if abs(x) >= 100 else f"{name} {x:.3g}" for name, x in row.figures.items())
    return "  ".join([", ".join(figures), row.note]).strip()


def _save(record: dict[str, Any], path: Path | None) -> None:
    if path is not None:
        path.write_text(json.dumps(record, indent=1) + "\n")
