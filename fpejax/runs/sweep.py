"""`sweep`: a function on the product of some axes, in bounded memory, resumable, on any number of hosts."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from fpejax._jax.footprints import Program, footprint
from fpejax._jax.functions import traceable
from fpejax._jax.listening import with_verdict
from fpejax._jax.programs import digest, equations
from fpejax.numerics.checks import warn
from fpejax.numerics.inputs import count
from fpejax.numerics.progress import progress_bar
from fpejax.runs import hosts, trees
from fpejax.runs.axes import Axes, checked_axes, grid_shape, member_count, parameters
from fpejax.runs.batch import batch
from fpejax.runs.chunks import chunk_size
from fpejax.runs.manifest import Manifest, installed_versions
from fpejax.runs.result import SweepResult
from fpejax.runs.store import Store
from fpejax.runs.table import Results

__all__ = ["SweepResult", "open_sweep", "sweep"]

_RECHECKED = 3  # stored members. Two callbacks may well agree at one, such as a first member at zero
_ROUNDING_POWER = 1 / 3  # of eps: the share of a result by which another back end, and so other steps, may move it


def sweep(
    f: Callable[[dict[str, Array]], PyTree],
    axes: Mapping[str, ArrayLike],
    *,
    chunk: int | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SweepResult:
    """Call `f(params)` for every combination of `axes`, a dict of 1-D arrays.

    `params` holds one number for each axis. Members run `chunk` at a time through `batch`, and f is
    compiled once. A member that gives NaN, or holds a result whose `ok` is false, is marked in `failed`.
    With `store`, each chunk is saved in that folder, and a rerun computes only what is missing.
    After `jax.distributed.initialize()`, every process must make the same call: they share the
    chunks, and each gets the whole result.

    >>> sweep(lambda p: p["a"] * p["b"], {"a": [1, 2], "b": [3, 4, 5]}, progress=False).values.tolist()
    [[3, 4, 5], [6, 8, 10]]
    """
    with hosts.failing_together():
        axes = checked_axes(axes)
        chunk = None if chunk is None else count(chunk, "chunk", 1)
        folder = None if store is None else _folder(store, "store")
        program, member = _trace(f, axes)
        leaves, structure = jax.tree.flatten(member)
        table = Results(member_count(axes), leaves)
        chunk = chunk_size(footprint(program), member_count(axes), chunk)
        manifest = Manifest(axes, digest(program), trees.outline(member), leaves, installed_versions())
    if not hosts.all_agree(f"{manifest.identity} {folder is None}"):
        raise ValueError("Every process must call sweep with the same f and axes, and all or none a store.")
    saved = None if folder is None else _resume(folder, manifest, table)
    with hosts.failing_together():
        if saved is not None and any(step.primitive.name == "pure_callback" for step in equations(program)):
            _recheck(f, axes, table, saved.folder)

    chunk = hosts.least(chunk)
    done, silent = int(np.count_nonzero(~table.pending)), not progress or jax.process_index() > 0
    with progress_bar(total=table.pending.size, initial=done, unit="member", disable=silent) as bar:
        for rows, columns in _compute(f, axes, table.gaps(chunk), chunk):
            table.fill(rows, columns)
            if saved is not None:
                saved.save(rows, table)
            bar.update(len(rows))

    result = _result(axes, table, functools.partial(jax.tree.unflatten, structure))
    if not result.ok:
        warn(result.message)
    return result


def open_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """Read what `sweep(..., store=folder)` saved, without running or changing anything.

    Dicts, lists and tuples come back as they were, and any other class as a dict of its fields.
    An unfinished store gives a warning, and its missing members are marked in `pending`.
    """
    store = Store.open(_folder(folder, "folder"))
    manifest = store.manifest
    table = Results(member_count(manifest.axes), manifest.leaves)
    store.load(table)
    result = _result(manifest.axes, table, functools.partial(trees.from_outline, manifest.tree))
    if result.pending.any():
        warn(f"In {store.folder}: {result.message}")
    return result


def _folder(path: str | os.PathLike[str], name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise ValueError(f"{name} must be the path of a folder; got {path!r}.")
    return Path(path).expanduser()


def _trace(f: Callable[[PyTree], PyTree], axes: Axes) -> tuple[Program, PyTree]:
    """The program of one member, which no chunk size or device count affects, and its result's types."""
    if not callable(f):
        raise ValueError(f"f must be a function of a dict of parameters; got {f!r}.")
    # JAX keeps the trace of a function it has seen, with the values that it closed over then.
    trace = jax.make_jaxpr(lambda params: f(params), return_shape=True)
    with traceable("f(params)"):
        program, member = trace({name: axis[0] for name, axis in axes.items()})
    if any(isinstance(value, jax.core.Tracer) for value in [jnp.negative(0), *program.consts]):
        raise ValueError("sweep returns NumPy arrays, so it cannot run under jit, vmap or grad. Use batch.")
    for name, leaf in trees.named_leaves(member):
        if not isinstance(leaf.dtype, np.dtype) or leaf.dtype.kind not in "biufc":
            raise ValueError(f"f must return types that NumPy has; {name!r} is {leaf.dtype}. Convert it.")
    return program, member


def _resume(folder: Path, manifest: Manifest, table: Results) -> Store | None:
    """Load the finished chunks. Only process 0 has the store, so the hosts need no shared disk."""
    store = None
    with hosts.failing_together():
        if jax.process_index() == 0:
            store = Store.claim(folder, manifest)
            store.load(table)
    hosts.copy_from_first([table.pending])
    if not table.pending.all():
        hosts.copy_from_first(table.columns)
    return store


def _recheck(f: Callable[[PyTree], PyTree], axes: Axes, table: Results, folder: Path) -> None:
    """Refuse a store whose members f does not give again. The hash of a program cannot see into a callback."""
    sound = ~table.pending & ~table.columns[0]
    stored = np.flatnonzero(sound if sound.any() else ~table.pending)
    if not stored.size:
        return
    members = stored[np.linspace(0, stored.size - 1, _RECHECKED).astype(int)]
    for column, new in zip(table.columns[1:], _runner(f)(parameters(axes, members))[1:], strict=True):
        old = column[members]
        share = np.finfo(old.dtype).eps ** _ROUNDING_POWER if old.dtype.kind in "fc" else 0
        allowed = share * np.abs(old[np.isfinite(old)]).max(initial=0)
        if not np.allclose(new, old, rtol=0, atol=allowed, equal_nan=True):
            raise ValueError(
                f"The store {folder} was written for another computation: f holds a callback, and no longer gives "
                "the stored values. Use a new folder for this sweep; fpejax.open_sweep still reads the old one."
            )


def _runner(f: Callable[[PyTree], PyTree]) -> Callable[[Axes], list[Array]]:
    """A function from the parameters of some members to their columns."""

    def columns(params: Axes) -> list[Array]:
        result, ok = with_verdict(f, params)
        return [trees.has_failed([result, {"ok": ok}]), *jax.tree.leaves(result)]

    return batch(columns)


def _compute(
    f: Callable[[PyTree], PyTree], axes: Axes, gaps: Iterator[range], chunk: int
) -> Iterator[tuple[range, list[np.ndarray]]]:
    """Each gap with its columns. In a round, every process runs one gap and receives the others."""
    run = _runner(f)
    while turn := list(itertools.islice(gaps, jax.process_count())):
        # A spare process repeats a gap, and a short gap its last member, so that shapes never change.
        rows = turn[jax.process_index() % len(turn)]
        members = np.minimum(rows.start + np.arange(chunk), rows.stop - 1)
        yield from zip(turn, hosts.gather(jax.device_get(run(parameters(axes, members)))), strict=False)


def _result(axes: Axes, table: Results, build: Callable[[list[np.ndarray]], PyTree]) -> SweepResult:
    shape = grid_shape(axes)
    failed, *leaves = (column.reshape(*shape, *column.shape[1:]) for column in table.columns)
    return SweepResult(build(leaves), axes, failed, table.pending.reshape(shape))
