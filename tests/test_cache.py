import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import fpejax as fp

FOLDER, LIMIT = "jax_compilation_cache_dir", "jax_compilation_cache_max_size"
LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"

pytestmark = pytest.mark.filterwarnings("error")  # JAX only warns of a fault in its cache


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """The default folder, in a process that has no cache until the test asks for one, and then keeps any program."""
    before = jax.config.values[FOLDER]
    fp.configure(cache=False)
    own = {name: jax.config.values[name] for name in (FOLDER, LIMIT, LEAST_TIME)}
    jax.config.update(FOLDER, None)
    jax.config.update(LEAST_TIME, 0.0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "fpejax"
    fp.configure(cache=False)
    for name, value in own.items():
        jax.config.update(name, value)
    reset_cache()
    fp.configure(cache=Path(before).parent if before else False)


def is_loaded(number=1):
    """Whether a small program, which is not in memory, comes from the disk. Its answer must be right either way."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        np.testing.assert_allclose(jax.jit(lambda x: jnp.sin(x) + number)(0.5), np.sin(0.5) + number)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def entries(folder):
    return sorted(folder.rglob("*-cache"))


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
    environment[LEAST_TIME.upper()] = "0"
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


def test_the_cache_is_bounded_and_turning_it_off_restores_the_options():
    jax.config.update(LEAST_TIME, 1.0)
    before = dict(jax.config.values)
    fp.configure()
    assert jax.config.values[LIMIT] == 64 * 2**20 and jax.config.values[LEAST_TIME] < 1
    fp.configure(cache=False)
    assert jax.config.values == before


@pytest.mark.parametrize("first", [True, False], ids=["set before", "set after"])
def test_the_users_own_cache_wins(root, tmp_path, first):
    if not first:
        fp.configure()
    jax.config.update(FOLDER, str(tmp_path / "own"))
    reset_cache()
    fp.configure()
    is_loaded()
    assert entries(tmp_path / "own") and not entries(root)
    assert jax.config.values[LIMIT] == -1


def test_the_least_recently_used_entries_make_room_within_the_users_own_bound(root):
    fp.configure()
    is_loaded()
    bound = int(3.5 * entries(root)[0].stat().st_size)
    fp.configure(cache=False)
    jax.config.update(LIMIT, bound)
    fp.configure()
    for number in range(2, 7):
        assert [is_loaded(number), is_loaded()] == [False, True]
        assert sum(path.stat().st_size for path in entries(root)) <= bound
    assert [is_loaded(6), is_loaded(2)] == [True, False]


def test_an_entry_whose_writer_was_killed_is_compiled_again_and_replaced(root):
    fp.configure()
    is_loaded()
    (entry,), (age,) = entries(root), root.rglob("*-atime")
    entry.write_bytes(entry.read_bytes()[:200])
    age.unlink()
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, True]


def test_other_files_in_the_folder_do_no_harm(root):
    fp.configure()
    other = next(root.iterdir()) / f"{'0' * 64}.entry"
    other.write_bytes(b"a program of another release")
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, True]
    assert other.exists()


def test_a_folder_that_cannot_be_made_costs_only_time(root):
    root.touch()
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, False]


@pytest.mark.parametrize("fault", [errno.EROFS, errno.ENOSPC], ids=["read-only", "full"])
def test_a_folder_that_cannot_be_written_costs_only_time(root, monkeypatch, fault):
    def refuse(**_):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # permissions would not bind root
    fp.configure()
    assert [is_loaded(), is_loaded()] == [False, False]


def test_processors_differ_by_their_instructions_and_not_by_their_clocks(monkeypatch):
    def is_loaded_on(flags, clock):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_text", lambda *_, **__: f"model\t: 85\ncpu MHz\t: {clock}\nflags\t: {flags}\n")
            fp.configure()
        return is_loaded()

    assert not is_loaded_on("avx2 avx512f", 2000)
    assert is_loaded_on("avx2 avx512f", 3100)
    assert not is_loaded_on("avx2", 2000)
