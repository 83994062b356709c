"""Run the benchmark sections and print their tables as Markdown."""

import argparse
import importlib

import fpejax as fp
from bench.measure import machine

SECTIONS = (
    "headlines",
    "planned",
    "pdem",
    "moments",
    "grids",
    "peers",
    "first_call",
    "scaling",
    "long_run",
    "fits",
    "exits",
    "information",
    "noisy",
    "plane",
    "events",
    "large",
    "audit",
    "planned_audit",
)

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections or SECTIONS
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no section {', '.join(sorted(unknown))}")
fp.configure(cache=False)
print(machine())
for name in chosen:
    section = importlib.import_module(f"bench.{name}")
    print(f"\n## {section.__doc__}\n\n| " + " | ".join(section.COLUMNS) + " |\n" + "|---" * len(section.COLUMNS) + "|")
    for cells in section.rows():
        print("| " + " | ".join(cells) + " |", flush=True)
