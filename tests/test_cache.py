import concurrent.futures
import errno
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import fpejax as fp
from fpejax import cache

FOLDER, LIMIT = "jax_compilation_cache_dir", "jax_compilation_cache_max_size"


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """The default folder, in a process that has no cache until the test asks for one."""
    before = jax.config.values[FOLDER]
    fp.configure(cache=False)
    own = jax.config.values[FOLDER]
    jax.config.update(FOLDER, None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "fpejax"
    fp.configure(cache=False)
    reset_cache()
    jax.config.update(LIMIT, -1)
    jax.config.update(FOLDER, own)
    fp.configure(cache=Path(before).parent if before else False)


def is_loaded():
    """Whether a small program, which is not in memory, comes from the disk. Its answer must be right either way."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        np.testing.assert_allclose(jax.jit(lambda x: jnp.sin(x) + 1)(0.5), np.sin(0.5) + 1)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_a_later_process_loads_every_program_in_silence(root):
    code = """
import jax, numpy as np, fpejax as fp
fp.configure()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
print(jax.jit(jax.numpy.negative)(2.0), fp.batch(jax.numpy.linalg.inv)(np.full((2, 1, 1), 4.0))[1, 0, 0])
print(events.count("cache_misses"), events.count("cache_hits"))
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_", "TF_"))}
    command = [sys.executable, "-W", "error", "-c", code]
    runs = [subprocess.run(command, env=environment, capture_output=True, text=True) for _ in range(2)]
    assert [run.stderr for run in runs] == ["", ""]
    programs = len(entries(root))
    assert programs >= 2
    assert [run.stdout for run in runs] == [f"-2.0 0.25\n{programs} 0\n", f"-2.0 0.25\n0 {programs}\n"]


def test_the_cache_can_be_moved_and_turned_off(root, tmp_path):
    fp.configure(cache=tmp_path / "given")
    assert [is_loaded(), is_loaded()] == [False, True]
    assert entries(tmp_path / "given")[0].parent.stat().st_mode & 0o077 == 0
    fp.configure(cache=False)
    assert not is_loaded() and not root.exists()
    assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1


@pytest.mark.parametrize("first", [True, False], ids=["set before", "set after"])
def test_the_users_own_cache_wins(root, tmp_path, first):
    if not first:
        fp.configure()
    jax.config.update(FOLDER, str(tmp_path / "own"))
    reset_cache()
    if first:
        fp.configure()
        assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1
    is_loaded()
    assert (tmp_path / "own").is_dir() and not root.exists()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:200] + bytes(8) + data[208:]]
)
def test_a_damaged_entry_is_compiled_again_and_replaced(root, damage):
    fp.configure()
    is_loaded()
    (path,) = entries(root)
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_folder_that_cannot_be_made_costs_only_time(root):
    root.touch()
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, False]


def test_a_full_disk_costs_only_time_and_keeps_no_draft(root, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, False]
    assert root.is_dir() and not entries(root)


def test_a_read_only_cache_is_still_read(root, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    fp.configure()
    is_loaded()
    with monkeypatch.context() as patch:  # permissions would not bind root
        patch.setattr(os, "utime", refuse)
        patch.setattr(Path, "write_bytes", refuse)
        assert is_loaded()
        assert jax.jit(lambda x: x * 3)(2.0) == 6


def test_the_least_recently_used_entries_make_room(root):
    jax.config.update(LIMIT, 10**6)
    store, value = cache.Entries(root), bytes(10**5)
    store.put("in use", value)
    (store.folder / "notes.txt").touch()
    for number in range(30):
        for path in entries(root):  # a second passes, whatever the clock's resolution
            os.utime(path, (0, path.stat().st_mtime - 1))
        assert store.get("in use") == value
        store.put(str(number), value)
        assert sum(path.stat().st_size for path in entries(root)) <= 10**6
    assert [store.get(key) for key in ("0", "25", "29")] == [None, value, value]
    assert (store.folder / "notes.txt").exists()


def test_writers_that_share_a_folder_read_whole_entries_or_none(root):
    jax.config.update(LIMIT, 2**19)  # so that they also evict what the others are reading

    def work(_):
        store, found = cache.Entries(root), []
        for number in [*range(12)] * 10:
            store.put(str(number), bytes([number]) * 50_000)
            found.append({None: "none", bytes([number]) * 50_000: "whole"}[store.get(str(number))])
        return found

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert all("whole" in found for found in pool.map(work, range(3)))
    assert not list(root.rglob("*.part"))


def test_processors_differ_by_their_instructions_and_not_by_their_clocks(root, monkeypatch):
    def store(flags, clock):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_text", lambda *_, **__: f"model\t: 85\ncpu MHz\t: {clock}\nflags\t: {flags}\n")
            return cache.Entries(root)

    store("avx2 avx512f", 2000).put("key", b"code")
    assert store("avx2 avx512f", 3100).get("key") == b"code"
    assert store("avx2", 2000).get("key") is None
