"""Run the study files beside this one, and print their ranges and the cells that fall short.

`python -m simulations.atlas [SEED [NAME ...]]` runs other seeds or some files, without the figure.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpeb as peb
from jaxpeb.reporting.plots.style import BLUE, GREEN, GREY, ORANGE, axes, canvas, save

HERE = Path(__file__).parent
LOWEST, HIGHEST, LARGEST_TAIL, LARGEST_SIZE = 93.5, 98.0, 5.0, 6.5
KINDS = {"parameters": BLUE, "rates": ORANGE, "counts": GREEN}


def measures(path: Path, seed: int | None) -> pd.DataFrame:
    """One row for each scenario and quantity, with its percentages."""
    rows = []
    for _, cell in peb.run_study(path, seed=seed).summary().groupby("scenario"):
        first, cell = cell.iloc[0], cell.set_index("quantity")
        facts = ["systems", "stop_at_failure", *(name for name in cell if name.startswith("true_"))]
        label = ", ".join(
            f"{k.removeprefix('true_')} {first[k]:g}" for k in facts if pd.notna(first.get(k))
        )
        place = {"regime": path.stem, "cell": f"{first['model']}, {label}"}
        for name, row in cell.iterrows():
            if pd.notna(row["coverage"]) and "rate_coverage" in cell.index:
                found = "parameters", row["coverage"], max(row["too_low"], row["too_high"])
            elif name == "rate_coverage":
                found = (
                    "rates",
                    row["mean"],
                    cell.loc[["rate_too_low", "rate_too_high"], "mean"].max(),
                )
            elif name.endswith(("count_coverage", "suffice")):
                found = "counts", row["mean"], 0
            elif name.startswith("rejects"):
                found = "tests", row["mean"], 0
            else:
                continue
            rows.append(
                place
                | {
                    "quantity": name,
                    "kind": found[0],
                    "percent": 100 * found[1],
                    "tail": 100 * found[2],
                }
            )
    return pd.DataFrame(rows).dropna()


def outside(table: pd.DataFrame) -> pd.Series:
    """Which rows lie outside their bounds. Counts are whole numbers, and may cover more."""
    percent, kind = table["percent"], table["kind"]
    wrong = (
        (percent < LOWEST)
        | (table["tail"] > LARGEST_TAIL)
        | ((percent > HIGHEST) & (kind != "counts"))
    )
    return wrong.where(kind != "tests", percent > LARGEST_SIZE)


def draw(table: pd.DataFrame) -> Figure:
    """One dot for each cell and quantity, in a row for its regime."""
    table = table.query("kind != 'tests'")
    regimes, figure = list(dict.fromkeys(table["regime"])), canvas(10, 5.5)
    for ax, (kind, colour) in zip(figure.subplots(1, 3, sharey=True), KINDS.items(), strict=True):
        part = table[table["kind"] == kind]
        row = part["regime"].map(regimes.index) + (np.arange(len(part)) * 0.618 % 1 - 0.5) * 0.5
        axes(ax).axvspan(
            LOWEST, 100 if kind == "counts" else HIGHEST, color=GREY, alpha=0.12, linewidth=0
        )
        ax.axvline(95, color=GREY, linewidth=1, linestyle="--")
        ax.plot(part["percent"], row, "o", color=colour, markersize=3, alpha=0.7, clip_on=False)
        ax.set(
            title=kind.capitalize(),
            xlabel="Coverage, %",
            xlim=(min(90, table["percent"].min()), 100),
        )
    ax.set_yticks(range(len(regimes)), regimes)
    ax.invert_yaxis()
    return figure


def main(seed: str | None = None, *names: str) -> None:
    """Print the figures that the docs quote, and write the picture."""
    warnings.filterwarnings("ignore", ".*bootstrap fleets have no estimate")
    tables = []
    for path in sorted(HERE.glob("*.toml")):
        if path.stem in names or not names:
            tables.append(table := measures(path, seed and int(seed)))
            spans = table.groupby("kind")["percent"].agg(["min", "max"]).itertuples()
            print(f"{path.stem:20}", *(f"{kind} {a:.1f} to {b:.1f} " for kind, a, b in spans))
            for row in table[outside(table)].itertuples():
                print(
                    f"    {row.cell}: {row.quantity} {row.percent:.1f}, larger tail {row.tail:.1f}"
                )
            sys.stdout.flush()
    whole = pd.concat(tables, ignore_index=True)
    print(f"{outside(whole).sum()} of {len(whole)} measures lie outside their bounds")
    if seed is None:
        save(draw(whole), HERE / "atlas.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
