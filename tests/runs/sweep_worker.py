"""The user's script in test_processes.py: `stall FOLDER`, or `host FOLDER PORT RANK`."""

import json
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fpejax as fp
from fpejax.runs.sweep import sweep

AXES = {"x": np.linspace(0.1, 0.9, 5), "n": np.arange(4)}


def chaotic(p):
    """The logistic map, which turns a difference in the last bit into one of order one."""
    end = jax.lax.fori_loop(0, 200, lambda _, x: 3.9 * x * (1 - x), p["x"] + p["n"] / 64)
    return {"end": end, "odd": p["n"] % 2 == 1, "pair": jnp.stack([p["n"], -p["n"]])}


def stall(folder):
    """Hang in the third chunk, with its file written but not yet named, and wait to be killed."""
    drafts = []

    def hook(event, arguments):
        if event == "os.rename" and str(arguments[1]).endswith(".npz"):
            drafts.append(arguments[0])
            if len(drafts) == 3:
                print("stalled", flush=True)
                threading.Event().wait(120)

    fp.configure(cpu_devices=1)
    sys.addaudithook(hook)
    sweep(chaotic, AXES, chunk=3, store=folder)


def host(folder, port, rank):
    fp.configure(cpu_devices=2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )

    def attempt(f, axes=AXES, **options):
        try:
            return jax.tree.map(np.ndarray.tolist, sweep(f, axes, **options).values)
        except ValueError as error:
            return str(error)

    def worker(p):
        return jax.pure_callback(lambda _: np.int32(rank), jnp.int32(0), p["x"], vmap_method="sequential")

    store = Path(folder, f"disk-{rank}")  # the hosts share no folder
    report = {
        "other axes": attempt(chaotic, AXES | {"n": [int(rank)]}),
        "other store": attempt(lambda p: p["x"], store=store),
        "plain": attempt(chaotic, chunk=3),
        "resumed": attempt(chaotic, chunk=3, store=store),
        "worker": attempt(worker),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    {"stall": stall, "host": host}[sys.argv[1]](*sys.argv[2:])
