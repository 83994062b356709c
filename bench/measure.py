"""Timing on a noisy machine: contestants take turns, and each keeps its best time."""

import ctypes
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Program(NamedTuple):
    """A compiled function bound to its arguments, its compile time, and the bytes that a run holds."""

    run: Callable[[], Any]
    compile_time: float
    memory: int

    def costs(self) -> list[str]:
        return [duration(self.compile_time), f"{self.memory / 1e6:.3g} MB"]


def compiled(f: Callable[..., Any], *arguments: Any) -> Program:
    start = time.perf_counter()
    program: Any = jax.jit(f).lower(*arguments).compile()
    elapsed, usage = time.perf_counter() - start, program.memory_analysis()
    arguments = jax.device_put(arguments)
    memory = usage.temp_size_in_bytes + usage.output_size_in_bytes
    return Program(lambda: jax.block_until_ready(program(*arguments)), elapsed, memory)


def race(*contestants: Callable[[], Any], rounds: int = 15) -> list[float]:
    """The best time of each."""
    best = [float("inf")] * len(contestants)
    for _ in range(rounds):
        for i, contestant in enumerate(contestants):
            start = time.perf_counter()
            contestant()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def in_new_process(code: str) -> list[float]:
    """The numbers that a script prints when it starts from nothing."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    root = Path(__file__).parent.parent
    text = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=root, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return [float(word) for word in text.split()]


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    flags = next((line for line in lines if line.startswith("flags")), "")
    name += ", 512-bit vectors" if "avx512f" in flags else ", 256-bit vectors" if "avx2" in flags else ""
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return (
        f"{name}, {os.cpu_count()} cores; devices: {devices}; Python {platform.python_version()}, JAX {jax.__version__}"
    )


def c_library(name: str, *flags: str) -> ctypes.CDLL:
    """A C file of this folder, compiled for this processor. The flags do not reach the linker, or the process."""
    compiler = [os.environ.get("CC", "cc"), "-fopenmp", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name(name), f"{folder}/code.o", f"{folder}/library.so"
        subprocess.run([*compiler, "-O3", "-march=native", *flags, "-c", source, "-o", code], check=True)
        subprocess.run([*compiler, "-shared", code, "-lm", "-o", library], check=True)
        return ctypes.CDLL(library)
