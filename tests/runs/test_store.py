import contextlib
import errno
import hashlib
import json
import os
import shutil
import stat
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fpejax import AccuracyWarning, Status
from fpejax._jax.programs import digest
from fpejax.runs.sweep import open_sweep, sweep

X, Y = np.array([1.0, 2.0]), np.arange(5.0)
AXES = {"y": Y, "x": X}
EXPECTED = np.outer(Y, X)
MIDDLE = "chunk-000000000004-000000000008.npz"


def scaled(scale):
    scales = np.array([scale, 0.0])  # an array, which a printed jaxpr leaves out
    return lambda p: (p["x"] * p["y"] * scales).sum()


def files(folder):
    return {path.name: (path.stat().st_ino, path.read_bytes()) for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "new" / "store"
    sweep(scaled(1.0), AXES, chunk=4, store=folder)
    return folder


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "store")


def test_a_finished_sweep_is_read_and_not_rerun(store, caplog):
    before = files(store)
    with jax.log_compiles():
        assert_array_equal(sweep(scaled(1.0), AXES, store=str(store)).values, EXPECTED)
    assert_array_equal(open_sweep(store).values, EXPECTED)
    assert "jit(run)" not in caplog.text
    assert files(store) == before


def flip_a_value(data):
    place = data.index(np.array([3.0, 6.0]).tobytes())
    return data[:place] + b"\x01" + data[place + 1 :]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], flip_a_value])
def test_a_torn_chunk_alone_is_recomputed(store, damage):
    (store / MIDDLE).write_bytes(damage((store / MIDDLE).read_bytes()))
    before = files(store)
    assert_array_equal(sweep(scaled(1.0), AXES, chunk=4, store=store).values, EXPECTED)
    assert [name for name, now in files(store).items() if now != before[name]] == [MIDDLE]


@pytest.mark.parametrize("chunk", [3, None])
def test_a_rerun_may_use_another_chunk_size(store, chunk):
    (store / MIDDLE).unlink()
    before = files(store)
    assert_array_equal(sweep(scaled(1.0), AXES, chunk=chunk, store=store).values, EXPECTED)
    assert_array_equal(open_sweep(store).values, EXPECTED)
    assert before.items() <= files(store).items()


def test_an_unfinished_store_opens_with_its_gaps_marked(store):
    (store / MIDDLE).unlink()
    with pytest.warns(AccuracyWarning, match="4 of 10 members are missing"):
        result = open_sweep(store)
    missing = np.repeat([[False], [False], [True], [True], [False]], 2, axis=1)
    assert_array_equal(result.values, np.where(missing, np.nan, EXPECTED))
    assert_array_equal(result.pending, missing)
    assert_array_equal(result.to_xarray()["pending"], missing)
    assert "0 failed, 4 pending" in repr(result)
    assert not result.ok and result.status == Status.UNFINISHED and "Run the same sweep again" in result.message


@pytest.mark.parametrize(
    ("f", "axes", "message"),
    [
        (scaled(1.0), {"x": X, "y": Y}, "other axes"),
        (scaled(1.0), {"y": Y, "x": X + 1e-15}, "other axes: 'x'"),
        (scaled(2.0), AXES, "another computation"),
        (lambda p: p["x"] + p["y"], AXES, "another computation"),
        (lambda p: {"renamed": scaled(1.0)(p)}, AXES, "another computation"),
    ],
)
def test_another_sweep_is_refused_and_changes_nothing(store, f, axes, message):
    before = files(store)
    with pytest.raises(ValueError, match=message):
        sweep(f, axes, store=store)
    assert files(store) == before


def test_the_same_function_with_a_changed_constant_is_refused(tmp_path):
    constants = {"table": np.ones(3)}

    def f(p):
        return p["x"], constants["table"]

    sweep(f, AXES, store=tmp_path)
    constants["table"] = np.zeros(3)
    with pytest.raises(ValueError, match="another computation"):
        sweep(f, AXES, store=tmp_path)


def edit_manifest(store, **changes):
    path = store / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_an_upgrade_matters_only_if_it_changes_the_program(store):
    edit_manifest(store, written_by={"jax": "0.9.9"})
    assert_array_equal(sweep(scaled(1.0), AXES, store=store).values, EXPECTED)
    with pytest.raises(ValueError, match=r"go back to jax 0\.9\.9"):
        sweep(scaled(2.0), AXES, store=store)


def test_a_newer_format_is_refused(store):
    edit_manifest(store, version=2)
    for read in (open_sweep, lambda folder: sweep(scaled(1.0), AXES, store=folder)):
        with pytest.raises(ValueError, match=r"format version 2.*Upgrade fpejax"):
            read(store)


def test_a_chunk_of_another_sweep_is_never_mixed_in(store, tmp_path):
    sweep(scaled(2.0), AXES, chunk=4, store=tmp_path / "other")
    shutil.copy(tmp_path / "other" / MIDDLE, store)
    with pytest.raises(ValueError, match="comes from another sweep"):
        sweep(scaled(1.0), AXES, store=store)


@pytest.mark.parametrize(("name", "text"), [("notes.txt", "a"), ("manifest.json", "{}"), (MIDDLE, "a")])
def test_the_users_own_files_are_left_alone(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    before = files(tmp_path)
    for folder in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match="folder"):
            sweep(scaled(1.0), AXES, store=folder)
        with pytest.raises(ValueError, match="manifest"):
            open_sweep(folder)
    assert files(tmp_path) == before


def unsupported(*_):
    raise OSError(errno.ENOTSUP, "Operation not supported")


@pytest.mark.parametrize("link", [os.link, unsupported], ids=["hard links", "no hard links"])
@pytest.mark.parametrize("scale", [1.0, 2.0], ids=["same", "different"])
def test_of_two_sweeps_started_at_once_the_first_keeps_the_folder(tmp_path, monkeypatch, link, scale):
    sync = os.fsync

    def overtake(descriptor):
        """The rival runs after this sweep has found the folder empty, and before its manifest has a name."""
        monkeypatch.setattr(os, "fsync", sync)
        sweep(scaled(scale), AXES, store=tmp_path)

    monkeypatch.setattr(os, "link", link)
    monkeypatch.setattr(os, "fsync", overtake)
    with contextlib.nullcontext() if scale == 1 else pytest.raises(ValueError, match="another computation"):
        sweep(scaled(1.0), AXES, store=tmp_path)
    assert_array_equal(open_sweep(tmp_path).values, scale * EXPECTED)
    assert not list(tmp_path.glob(".*"))


def test_each_new_name_is_synced_where_a_folder_can_be(tmp_path, monkeypatch):
    folder, synced = tmp_path / "store", []

    def record(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            synced.append(sorted(name[:8] for name in os.listdir(descriptor)))
            unsupported()

    monkeypatch.setattr(os, "fsync", record)
    sweep(scaled(1.0), AXES, chunk=5, store=folder)
    assert synced == [["store"], ["manifest"], ["chunk-00", "manifest"], ["chunk-00", "chunk-00", "manifest"]]


def test_the_hash_of_a_plain_program_is_that_of_format_version_1():
    """Stores that users already have resume only while it is this: the printed program, then its numbers."""
    table = np.array([2.0, 3.0])
    program = jax.make_jaxpr(lambda x: jnp.sin(x * table) + 0.5)(1.0)
    assert digest(program) == hashlib.sha256(str(program).encode() + np.append(table, 0.5).tobytes()).hexdigest()


class Pair(NamedTuple):
    left: jax.Array
    right: jax.Array


def test_containers_types_and_axes_survive_the_store(tmp_path):
    def f(p):
        return {"pair": Pair(p["on"], 1j * p["on"]), "more": [None, (jnp.zeros(0),), {3: p["x"]}]}

    axes = {"x": np.array([0.1, np.inf], "float32"), "on": np.array([True, False])}
    sweep(f, axes, store=tmp_path)
    result = open_sweep(tmp_path)
    x, on = np.meshgrid(*axes.values(), indexing="ij")
    expected = {"pair": {"left": on, "right": 1j * on}, "more": [None, (np.zeros((2, 2, 0)),), {3: x}]}
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), (result.values, result.axes), (expected, axes))
    assert "Infinity" not in (tmp_path / "manifest.json").read_text()


def test_a_store_of_format_version_1_still_opens():
    """Never regenerate the sample: it stands for the stores that users already have."""
    result = open_sweep(Path(__file__).with_name("store_v1"))
    x, n = np.meshgrid([-1.0, 4.0, 9.0], [1, 2], indexing="ij")
    assert [(name, axis.tolist()) for name, axis in result.axes.items()] == [("x", [-1, 4, 9]), ("n", [1, 2])]
    assert_array_equal(result.values["root"], [[np.nan, np.nan], [2, 4], [3, 6]])
    assert_array_equal(result.values["parts"][0], np.stack([n, 2 * n], -1), strict=True)
    assert_array_equal(result.values["parts"][1][0], x > 5, strict=True)
    assert result.values["parts"][2] is None
    assert_array_equal(result.failed, x < 0)
