"""What each method asks of an A100, counted with no card present.

XLA's CUDA compiler builds a program from a description of the card, which shows the kernels in every
loop. A replay on the CPU gives the passes through the loops and branches that depend on data; at each
of them the host waits for the card. A call of a library is one launch. These are counts, not times.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.interpreters.partial_eval import dce_jaxpr

import fpejax as fp
from bench import wells, workload
from bench.replay import LABEL, Replay
from fpejax.runs import placement

COLUMNS = ("Method", "Program", "Launches", "Waits", "Compile", "Workspace")
PROGRAMS = ("solve", "batch", "gradient")
METHODS = ("Moments", "EscortMoments", "Projection", "PDEM", "FiniteVolume", "Spectral", "plan")

_MEMBERS = 8  # of the batch, whose slowest member sets the passes of a loop
_KERNELS = {"cholesky", "copy", "custom-call", "fusion", "sort", "triangular-solve"}
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 80000000000 memory_bandwidth: 2039000000000
}
"""


class Profile(NamedTuple):
    launches: int
    waits: int
    compile_time: float
    workspace: int  # bytes


def profile(f: Callable[..., Any], *arguments: Any) -> Profile:
    """What one call of `f` costs on the card."""
    with mock.patch.object(placement, "on_cpu", lambda: False):  # `batch` lays out its members for the devices
        program = jax.make_jaxpr(f)(*arguments)
    used = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)[0]
    replay, leaves = Replay(program.replace(jaxpr=used)), [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
    passes = np.asarray(jax.jit(replay.passes)(*leaves))

    card = topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices[0]
    on_card = jax.sharding.SingleDeviceSharding(card)
    lowered = jax.jit(replay.results).lower(*(jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card) for a in leaves))
    start = time.perf_counter()
    compiled: Any = lowered.compile()
    elapsed = time.perf_counter() - start
    return Profile(*tally(compiled.as_text(), passes), elapsed, compiled.memory_analysis().temp_size_in_bytes)


def tally(hlo: str, passes: np.ndarray) -> tuple[int, int]:
    """The launches and waits of a compiled program, given the counters of its replay."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))
    unspent = passes.copy()

    def taken(line: str, side: int, entries: int) -> int:
        """The passes through a loop or a side of a branch. One that XLA has added is taken once for each entry."""
        label = re.search(rf'{LABEL}(\d+)/(?:while|cond)"', line)
        if not label:
            return entries
        # XLA may copy a loop, and the counter holds the passes through all the copies.
        counter = int(label[1]) + side
        count, unspent[counter] = unspent[counter], 0
        return int(count)

    def cost(name: str, entries: int) -> np.ndarray:
        total = np.zeros(2, np.int64)
        for line in bodies[name].splitlines():
            operation = _field(r" ([a-z][a-z-]*)\(", line.partition(" = ")[2])
            if operation in _KERNELS:
                total += (entries, 0)
            elif operation == "call":
                total += cost(_field(r"to_apply=%([\w.-]+)", line), entries)
            elif operation == "conditional":
                sides = re.findall(r"%([\w.-]+)", _field(r"branch_computations=\{(.*?)\}", line))
                total += sum(cost(side, taken(line, i, entries)) for i, side in enumerate(sides))
                total += (0, entries)
            elif operation == "while":
                length = _field(r'known_trip_count":\{"n":"(\d+)', line)
                count = entries * int(length) if length else taken(line, 0, entries)
                total += cost(_field(r"body=%([\w.-]+)", line), count)
                if not length:
                    total += cost(_field(r"condition=%([\w.-]+)", line), count + entries)
                    total += (0, count + entries)
        return total

    launches, waits = cost(_field(r"(?m)^ENTRY %(\S+)", hlo), 1)
    return int(launches), int(waits)


def _field(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else ""


def row(method: str, program: str) -> list[str]:
    def on_pulse(alpha: Any) -> tuple[jax.Array, jax.Array]:
        solution = fp.solve(workload.model(alpha), workload.TS, getattr(fp, method)())
        return solution.variance, solution.ok

    run, one, many = on_pulse, 0.5, np.linspace(0.3, 0.7, _MEMBERS)
    if method == "plan":
        run, one, many = wells.answer(wells.planned()), wells.MIDDLE, wells.members(_MEMBERS)
    f, argument = {
        "solve": (run, one),
        "batch": (fp.batch(run), many),
        "gradient": (jax.grad(lambda p: run(p)[0].sum()), one),
    }[program]
    launches, waits, seconds, workspace = profile(f, argument)
    return [f"`{method}`", program, f"{launches:,}", f"{waits:,}", f"{seconds:.0f} s", f"{workspace / 1e6:.3g} MB"]


def main() -> None:
    known = [*METHODS, *PROGRAMS, "float32"]
    parser = argparse.ArgumentParser(prog="python -m bench.cuda", description=__doc__)
    words = f"any of {', '.join(known)}; by default every method and program, in float64"
    parser.add_argument("words", nargs="*", metavar="word", help=words)
    chosen = parser.parse_args().words
    if unknown := set(chosen) - set(known):
        parser.error(f"{', '.join(sorted(unknown))} is none of {', '.join(known)}")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", "float32" not in chosen)
    print(f"A100, JAX {jax.__version__}, {jnp.zeros(()).dtype}; a batch has {_MEMBERS} members\n")
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    for method in [name for name in METHODS if name in chosen] or METHODS:
        for program in [name for name in PROGRAMS if name in chosen] or PROGRAMS:
            print("| " + " | ".join(row(method, program)) + " |", flush=True)


if __name__ == "__main__":
    main()
