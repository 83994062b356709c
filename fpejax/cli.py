"""The `fpejax` command."""

import argparse
import gc
import importlib.metadata
import platform
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax

from fpejax._jax.types import precision
from fpejax.config import configure
from fpejax.selfcheck import TRIALS, self_check


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="fpejax", description="The Fokker-Planck equation on JAX.")
    commands = parser.add_subparsers(dest="command")
    paper = commands.add_parser("paper", help="reproduce the figures and numbers of Hasegawa's paper")
    paper.add_argument("--out", type=Path, default=Path("paper"), metavar="DIR", help="where to write (default: paper)")
    commands.add_parser("info", help="print versions, devices and the float type")
    check = commands.add_parser("check", help="verify and time every method on the device present")
    check.add_argument("methods", nargs="*", metavar="METHOD", help=f"any of {', '.join(TRIALS)} (default: all)")
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return
    configure()
    if options.command == "info":
        print(_info())
        return
    if options.command == "check":
        if unknown := [name for name in options.methods if name not in TRIALS]:
            check.error(f"there is no method {unknown[0]}; choose from {', '.join(TRIALS)}")
        print(_info(), end="\n\n")
        if wrong := self_check(options.methods or list(TRIALS)):
            sys.exit(f"Wrong on this device: {', '.join(wrong)}.")
        return
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=options.out).close()
    except OSError as error:
        paper.error(f"cannot write to {options.out} ({error.strerror}); choose another folder with --out")
    from fpejax.paper import reproduce  # imports matplotlib, which `info` does not need

    gc.set_threshold(100_000)  # tracing and drawing make millions of objects, and little garbage
    print(reproduce(options.out))


def _info() -> str:
    rows = {name: _version(name) for name in ("fpejax", "jax", "jaxlib", "equinox", "optax", "numpy")}
    rows["python"] = platform.python_version()
    rows["devices"] = f"{jax.device_count()} x {jax.devices()[0].device_kind} ({jax.default_backend()})"
    rows["dtype"] = f"{precision().dtype} after configure()"
    return "\n".join(f"{name:9}{text}" for name, text in rows.items())


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
