"""Optional process-wide set-up: precision, CPU devices, compiler options and the compilation cache."""

import os
import warnings
from pathlib import Path

import jax
import jaxlib

from fpejax.cache import default_root, keep_in

# XLA aborts on a flag that it does not know, so each goes only to the releases seen to take it.
# jaxlib 0.10 accepts the wide vectors too, but then returns wrong values of arctan on AVX-512.
_TUNING = {
    "--xla_cpu_prefer_vector_width=512": ((0, 12), (0, 12)),
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000": ((0, 10), (0, 12)),
    "--xla_cpu_use_fusion_emitters=false": ((0, 10), (0, 10)),  # a third off every compilation
}


def configure(*, x64: bool = True, cpu_devices: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Turn on float64, give JAX one CPU device per usable core, tune XLA's CPU loops, and keep compiled programs.

    `cache` is True for the user's cache folder, False for none, or a folder. It holds at most
    64 MiB for each kind of processor, yields to the user's own settings of JAX's cache, and is
    not used if it cannot be written.

    Call it before the first JAX computation. Options already in `XLA_FLAGS` are kept, a GPU stays
    the default device, and a second call is harmless. It changes global state, so it does not
    belong inside `jit`, `vmap` or `grad`.
    """
    if cpu_devices is not None and (not isinstance(cpu_devices, int) or cpu_devices < 1):
        raise ValueError(f"cpu_devices must be a positive integer or None; got {cpu_devices!r}.")
    flags = _own_flags()
    keep_in(_cache_root(cache))
    jax.config.update("jax_enable_x64", x64)

    tuning = [flag for flag in _tuning() if flag.split("=")[0] not in flags]
    current = jax.config.values["jax_num_cpu_devices"]
    chosen = current > 0 or "--xla_force_host_platform_device_count" in flags
    devices = cpu_devices or (current if chosen else _usable_cores())
    if not tuning and devices == current:
        return
    try:
        # JAX refuses a new device count once it has started, which is its only public sign of that.
        jax.config.update("jax_num_cpu_devices", abs(current) + 1)
    except RuntimeError:
        warnings.warn(
            "JAX has already started, so configure() set the precision and the cache but not the CPU devices or "
            "the XLA options. Call it before the first JAX computation.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    jax.config.update("jax_num_cpu_devices", devices)
    os.environ["XLA_FLAGS"] = " ".join([flags, *tuning]).strip()


def _own_flags() -> str:
    """The user's XLA options. XLA takes a value that does not start with a dash as the name of a file of them."""
    value = os.environ.get("XLA_FLAGS", "")
    if not value.strip() or value.lstrip().startswith("-"):
        return value
    try:
        return Path(value).read_text(encoding="utf-8").strip()
    except (OSError, UnicodeError) as error:
        raise ValueError(
            f"XLA_FLAGS must be options that start with --, or the name of a file of them; got {value!r} ({error})."
        ) from error


def _cache_root(cache: bool | str | os.PathLike[str]) -> Path | None:
    if isinstance(cache, bool):
        return default_root() if cache else None
    if not isinstance(cache, str | os.PathLike) or cache == "" or "://" in str(cache) or "\0" in str(cache):
        raise ValueError(f"cache must be True, False or the path of a local folder; got {cache!r}.")
    return Path(os.path.expanduser(cache)).absolute()


def _tuning() -> list[str]:
    release = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])
    return [flag for flag, (first, last) in _TUNING.items() if first <= release <= last]


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
