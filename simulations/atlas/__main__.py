"""Run the study files beside this one, and print their ranges and the cells that fall short.

`python -m simulations.atlas [SEED [NAME ...]]` runs other seeds or some files, without the figure.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpeb as peb
from jaxpeb.reporting.plots.style import BLUE, GREEN, GREY, ORANGE, axes, canvas, save

HERE = Path(__file__).parent
COLOURS = {"parameters": BLUE, "rates": ORANGE, "counts": GREEN}

# The bounds, in percent. With 2,000 fleets, a share of 5% or 95% has a standard error of 0.5.
LOWEST = 93.5  # three standard errors below the level
LARGEST_SIZE = 6.5  # of a test, and three above its level
HIGHEST = 98.0  # a round choice, above which an interval is needlessly wide
LARGEST_TAIL = 5.0  # twice its due


class Measure(NamedTuple):
    """How often an interval covers or a test rejects, and the larger of an interval's tails."""

    kind: str
    share: float
    tail: float = 0.0


def measures(path: Path, seed: int | None) -> pd.DataFrame:
    """Run a study file. It gives a row for each scenario and quantity, with its percentages."""
    rows = []
    for _, scenario in peb.run_study(path, seed=seed).summary().groupby("scenario"):
        cell = scenario.set_index("quantity")
        for name in cell.index:
            if measure := measure_of(cell, name):
                rows.append(
                    {
                        "regime": path.stem,
                        "cell": label_of(cell),
                        "quantity": name,
                        "kind": measure.kind,
                        "percent": 100 * measure.share,
                        "tail": 100 * measure.tail,
                    }
                )
    return pd.DataFrame(rows).dropna()


def label_of(cell: pd.DataFrame) -> str:
    """A scenario's model, design and truth, such as "constant, systems 2, lambda 0.5"."""
    first = cell.iloc[0]
    truth = [column for column in cell if column.startswith("true_")]
    parts = [first["model"]]
    for column in ("systems", "sites", "design", "stop_at_failure", *truth):
        if pd.notna(first.get(column)):
            parts.append(f"{column.removeprefix('true_')} {first[column]:g}")
    return ", ".join(parts)


def measure_of(cell: pd.DataFrame, name: str) -> Measure | None:
    """What the atlas takes from the row `name` of a scenario's summary, if anything."""
    row = cell.loc[name]
    of_intervals = "rate_coverage" in cell.index  # Studies of tests have only Wald's intervals.
    if of_intervals and pd.notna(row["coverage"]):
        return Measure("parameters", row["coverage"], max(row["too_low"], row["too_high"]))
    if name == "rate_coverage":
        tails = cell.loc[["rate_too_low", "rate_too_high"], "mean"]
        return Measure("rates", row["mean"], tails.max())
    if name.endswith(("count_coverage", "suffice")):
        return Measure("counts", row["mean"])
    if name.startswith("rejects"):
        return Measure("tests", row["mean"])
    return None


def outside(table: pd.DataFrame) -> pd.Series:
    """Which rows lie outside their bounds. Counts are whole numbers, and may cover more."""
    percent = table["percent"]
    too_short = (percent < LOWEST) | (table["tail"] > LARGEST_TAIL)
    too_long = (percent > HIGHEST) & (table["kind"] != "counts")
    rejects_too_often = percent > LARGEST_SIZE
    return rejects_too_often.where(table["kind"] == "tests", too_short | too_long)


def report(regime: str, table: pd.DataFrame) -> None:
    """Print the range of each kind of measure, and the rows outside their bounds."""
    ranges = table.groupby("kind")["percent"].agg(["min", "max"]).itertuples()
    print(f"{regime:20}", *(f"{kind} {low:.1f} to {high:.1f} " for kind, low, high in ranges))
    for row in table[outside(table)].itertuples():
        print(f"    {row.cell}: {row.quantity} {row.percent:.1f}, larger tail {row.tail:.1f}")
    sys.stdout.flush()


def draw(table: pd.DataFrame) -> Figure:
    """One dot for each cell and quantity, in a row for its regime."""
    table = table.query("kind != 'tests'")
    regimes = list(dict.fromkeys(table["regime"]))
    leftmost = min(90, table["percent"].min())
    figure = canvas(10, 5.5)
    panels = figure.subplots(1, len(COLOURS), sharey=True)
    for ax, (kind, colour) in zip(panels, COLOURS.items(), strict=True):
        part = table[table["kind"] == kind]
        jitter = (np.arange(len(part)) * 0.618 % 1 - 0.5) * 0.5  # even, by the golden ratio
        row = part["regime"].map(regimes.index) + jitter
        highest = 100 if kind == "counts" else HIGHEST
        axes(ax).axvspan(LOWEST, highest, color=GREY, alpha=0.12, linewidth=0)
        ax.axvline(95, color=GREY, linewidth=1, linestyle="--")
        ax.plot(part["percent"], row, "o", color=colour, markersize=3, alpha=0.7, clip_on=False)
        ax.set(title=kind.capitalize(), xlabel="Coverage, %", xlim=(leftmost, 100))
    panels[-1].set_yticks(range(len(regimes)), regimes)
    panels[-1].invert_yaxis()
    return figure


def main(seed: str | None = None, *names: str) -> None:
    """Print the figures that the docs quote, and write the picture."""
    warnings.filterwarnings("ignore", ".*bootstrap fleets have no estimate")
    tables = []
    for path in sorted(HERE.glob("*.toml")):
        if names and path.stem not in names:
            continue
        table = measures(path, None if seed is None else int(seed))
        report(path.stem, table)
        tables.append(table)
    whole = pd.concat(tables, ignore_index=True)
    print(f"{outside(whole).sum()} of {len(whole)} measures lie outside their bounds")
    if seed is None:
        save(draw(whole), HERE / "atlas.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
