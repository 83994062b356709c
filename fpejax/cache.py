"""Compiled programs on disk, so that a later process need not compile them again.

JAX decides what an entry holds and what its key is. The files are kept here, because JAX's own
storage writes in place, never replaces a torn entry, and warns of every fault.
"""

import contextlib
import hashlib
import os
import platform
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

_MAX_BYTES = 2**29  # some hundreds of solvers, and a small part of a cluster's home quota
_LEAST_BYTES = 2**16  # what the smallest entry counts for, since quotas limit the number of files too
_SLACK = 1 / 8  # of the limit, freed at once, so that the folder is rarely listed
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.(entry|[0-9a-f]{32}\.part)")
# The lines of /proc/cpuinfo that tell which instructions an x86, Arm, POWER or RISC-V processor has.
_IDENTITY = re.compile(r"^(?:vendor_id|cpu family|model|flags|CPU implementer|CPU part|Features|cpu|isa)\s*:.*", re.M)
_NOISY = ("0.10.0", "0.10.1")  # these releases of jaxlib print false errors for each program that they load
_FOLDER_OPTION = "jax_compilation_cache_dir"
# JAX's default for each option, and the value that replaces it.
_OPTIONS = {
    "jax_persistent_cache_min_compile_time_secs": (1.0, 0.0),  # a solve is many small programs
    "jax_persistent_cache_enable_xla_caches": ("xla_gpu_per_fusion_autotune_cache_dir", "none"),  # it has no bound
}


class Entries:
    """One processor's entries under `root`. A file is a checksum and a value, and any fault is a miss."""

    def __init__(self, root: Path) -> None:
        self.folder = root / processor()
        self._room = 0.0  # bytes that may be written before the next trim

    def get(self, key: str) -> bytes | None:
        path = self._file(key)
        try:
            checksum, _, value = path.read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != _checksum(key, value):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # marks it as in use
        return value

    def put(self, key: str, value: bytes) -> None:
        content, path = _checksum(key, value) + b"\n" + value, self._file(key)
        size, limit = max(len(content), _LEAST_BYTES), _limit()
        if size > limit:
            return
        draft = path.with_suffix(f".{uuid.uuid4().hex}.part")
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write here can run code
            if size > self._room:
                self._room = max(size, _SLACK * limit)
                self._trim(limit - self._room)
            self._room -= size
            try:
                draft.write_bytes(content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _file(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.entry"

    def _trim(self, room: float) -> None:
        """Keep the most recently used files that fit, of all processors. Another process may be doing the same."""
        files = []
        for path in self.folder.parent.glob("cpu-*/*"):
            if _OWN_FILE.fullmatch(path.name):
                with contextlib.suppress(OSError):
                    status = path.stat()
                    files.append((status.st_mtime_ns, max(status.st_size, _LEAST_BYTES), path))
        for _, size, path in sorted(files, reverse=True):
            room -= size
            if room < 0:
                with contextlib.suppress(OSError):
                    path.unlink()


class _Lookup:
    """Stands in for JAX's choice of storage, and defers to it whenever JAX's folder is not that of `entries`."""

    def __init__(self, original: Callable[..., Any], entries: Entries) -> None:
        self.original, self.entries = original, entries

    @property
    def active(self) -> bool:
        return jax.config.values[_FOLDER_OPTION] == str(self.entries.folder)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.entries if self.active else self.original(*args, **kwargs)


def keep_in(root: Path | None) -> None:
    """Keep compiled programs under `root`, or with None stop doing so. A cache that the user has set stays as it is."""
    # JAX has no public way to supply the storage. If this private one moves, programs are only compiled again.
    module: Any = sys.modules.get("jax._src.compilation_cache")
    lookup = getattr(module, "_get_cache", None)
    if isinstance(lookup, _Lookup):
        if lookup.active:
            jax.config.update(_FOLDER_OPTION, None)
            _swap({name: (ours, default) for name, (default, ours) in _OPTIONS.items()})
        lookup = module._get_cache = lookup.original
    if root is None or lookup is None or jaxlib.__version__ in _NOISY or jax.config.values[_FOLDER_OPTION] is not None:
        return
    entries = Entries(root)
    module._get_cache = _Lookup(lookup, entries)
    jax.config.update(_FOLDER_OPTION, str(entries.folder))
    _swap(_OPTIONS)


def default_root() -> Path | None:
    """fpejax's part of the user's cache folder, or None for a user without a home."""
    places = (os.environ.get("XDG_CACHE_HOME", ""), os.environ.get("LOCALAPPDATA", ""), os.path.expanduser("~/.cache"))
    return next((Path(place, "fpejax") for place in places if os.path.isabs(place)), None)


def processor() -> str:
    """A name for this kind of processor, since code compiled for another may crash on it."""
    try:
        lines = _IDENTITY.findall(Path("/proc/cpuinfo").read_text(errors="replace"))
    except OSError:
        lines = []
    description = [platform.system(), platform.machine(), *sorted(set(lines) or {platform.node()})]
    return f"cpu-{hashlib.sha256(repr(description).encode()).hexdigest()[:16]}"


def _swap(options: dict[str, tuple[Any, Any]]) -> None:
    """Change each option from the first value to the second. Any other value is the user's."""
    for name, (old, new) in options.items():
        if jax.config.values.get(name) == old:
            jax.config.update(name, new)


def _limit() -> int:
    chosen = jax.config.values.get("jax_compilation_cache_max_size", -1)
    return chosen if chosen >= 0 else _MAX_BYTES


def _checksum(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).hexdigest().encode()
