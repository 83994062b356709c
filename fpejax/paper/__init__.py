"""`fpejax paper`: the eight figures of Hasegawa's paper, the numbers behind them, and each method's real error."""

from pathlib import Path

from fpejax.numerics.progress import progress_bar
from fpejax.paper import figures, tables
from fpejax.paper.scenarios import SCENARIOS, run


def reproduce(folder: Path) -> str:
    """Write the figures and their CSV files, and return the summary."""
    runs = []
    for number, scenario in enumerate(progress_bar(iterable=SCENARIOS, desc="paper", unit="scenario", leave=False)):
        runs.append(done := run(scenario))
        for offset, kind, draw, columns in [
            (1, "density", figures.densities, tables.densities),
            (2, "moments", figures.moments, tables.moments),
        ]:
            stem = f"fig{2 * number + offset}_{scenario.name}_{kind}"
            figures.save(draw, done, folder / f"{stem}.png")
            tables.save(columns(done), folder / f"{stem}.csv")
        tables.save(tables.errors(done), folder / f"fig{2 * number + 1}_{scenario.name}_error.csv")
    return f"{tables.summary(runs)}\n\nThe eight figures and their numbers are in {folder}."
