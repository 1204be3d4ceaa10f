"""The data sets of the five papers."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import check_choice
from jaxpeb.reading.stages import read_fleet

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["catalogue", "load"]

FOLDER = Path(__file__).parent / "bundled"
_BOLIS = "Bolis (1979), RADC-TR-79-121, Example"
DESCRIPTIONS = {
    "closing-valves": (
        "External leaks of 104 closing valves at Finnish reactors, over 3,286 hours",
        "Bhattacharjee, Arjas and Pulkkinen (2002), as given in Lindqvist's slides (2020)",
    ),
    "aircon": (
        "Air-conditioning failures of 13 Boeing 720 aircraft, in hours",
        "Proschan (1963), Technometrics 5, 375-383, as given by Basu and Rigdon",
    ),
    "aircon-overhauls": (
        "The same as 17 systems: four planes restart at inferred overhauls",
        "Proschan (1963); the split gives the fits of Asfaw and Lindqvist (2015)",
    ),
    "bookkeepers": (
        "Errors of five bookkeepers, against the number of entries",
        "Davis (1952), JASA 47, as given by Basu and Rigdon",
    ),
    "radc-1": ("Three AN/ASK-6 equipments on test, in hours", f"{_BOLIS} 1"),
    "radc-2": ("Three AN/ASN-108 equipments on test, in hours", f"{_BOLIS} 2"),
    "radc-3": ("Field failures of 31 digital processing systems, in hours", f"{_BOLIS} 3"),
    "bearings-simulated": (
        "SIMULATED ball-bearing failures in 25 intervals; not the paper's own data",
        "Simulated from the posterior means of Arasan and Loh (2013)",
    ),
}


def load(name: str) -> Fleet:
    """The bundled data set of this name.

    Example:
        >>> int(load("aircon").failures.sum())
        213
    """
    fleet = read_fleet(FOLDER / f"{check_choice('data set', name, DESCRIPTIONS)}.csv")
    return replace(fleet, origin=f"data set {name}; {fleet.origin}")


def catalogue() -> pd.DataFrame:
    """Each bundled data set's size, description and source.

    Example:
        >>> int(catalogue().loc["radc-3", "systems"])
        31
    """
    import pandas as pd

    rows = {}
    for name, (description, citation) in DESCRIPTIONS.items():
        fleet = load(name)
        rows[name] = fleet.layout, len(fleet), fleet.failures.sum(), description, citation
    columns = ["layout", "systems", "failures", "description", "citation"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("name")
