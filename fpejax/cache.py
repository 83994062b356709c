"""JAX's cache of compiled programs, in a private and bounded folder for each kind of processor."""

import hashlib
import os
import platform
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

import jax
import jaxlib
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# The lines of /proc/cpuinfo that tell which instructions an x86, Arm, POWER or RISC-V processor has.
_IDENTITY = re.compile(r"^(?:vendor_id|cpu family|model|flags|CPU implementer|CPU part|Features|cpu|isa)\s*:.*", re.M)
_NOISY = ("0.10.0", "0.10.1")  # these releases of jaxlib print false errors for each program that they load
_FOLDER = "jax_compilation_cache_dir"
# JAX's default for each option, and the value that replaces it. JAX reads the age of every entry at each write,
# so the first two keep the entries few.
_OPTIONS = {
    "jax_compilation_cache_max_size": (-1, 2**26),  # some hundreds of solvers
    "jax_persistent_cache_min_compile_time_secs": (1.0, 0.1),  # most programs of a solve take less than a second
    "jax_persistent_cache_enable_xla_caches": ("xla_gpu_per_fusion_autotune_cache_dir", "none"),  # it has no bound
}

_changed: dict[str, tuple[object, object]] = {}  # the options that `keep_in` has set, as in _OPTIONS


def keep_in(root: Path | None) -> None:
    """Keep compiled programs under `root`, or with None stop doing so. What the user has set stays as it is."""
    before = jax.config.values[_FOLDER]
    _swap({name: (ours, default) for name, (default, ours) in _changed.items()})
    _changed.clear()
    if root is not None and jax.config.values[_FOLDER] is None and jaxlib.__version__ not in _NOISY:
        folder = root / _processor()
        if _prepare(folder):
            _changed.update(_swap({_FOLDER: (None, str(folder)), **_OPTIONS}))
    if jax.config.values[_FOLDER] != before:
        reset_cache()  # JAX reads the options only once


def default_root() -> Path | None:
    """fpejax's part of the user's cache folder, or None for a user without a home."""
    places = (os.environ.get("XDG_CACHE_HOME", ""), os.environ.get("LOCALAPPDATA", ""), os.path.expanduser("~/.cache"))
    return next((Path(place, "fpejax") for place in places if os.path.isabs(place)), None)


def _processor() -> str:
    """A name for this kind of processor, since code compiled for another may crash on it."""
    try:
        lines = _IDENTITY.findall(Path("/proc/cpuinfo").read_text(errors="replace"))
    except OSError:
        lines = []
    description = [platform.system(), platform.machine(), *sorted(set(lines) or {platform.node()})]
    return f"cpu-{hashlib.sha256(repr(description).encode()).hexdigest()[:16]}"


def _prepare(folder: Path) -> bool:
    """Make the folder, and tell whether it can be written. If not, JAX would warn of every program."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write here can run code
        # JAX writes an entry and then its age. One with no age was cut short, and JAX would never replace it.
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and name.removesuffix("-cache") + "-atime" not in names:
                (folder / name).unlink(missing_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"room")
    except OSError:
        return False
    return True


def _swap(options: Mapping[str, tuple[object, object]]) -> dict[str, tuple[object, object]]:
    """Change each option from its first value to its second, and return those. Any other value is the user's."""
    due = {name: values for name, values in options.items() if jax.config.values[name] == values[0]}
    for name, (_, new) in due.items():
        jax.config.update(name, new)
    return due
