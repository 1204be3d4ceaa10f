"""Old and new records as one fleet."""

import warnings
from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import SPARE, Fleet
from jaxpeb.data.text import shown
from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.reading.clean import clean_frame
from jaxpeb.reading.roles.headers import ROLES
from jaxpeb.reading.stages import read_fleet

_OWN = {
    "events": ("system", "time", "event"),
    "counts": ("system", "failures", "exposure"),
    "intervals": ("system", "start", "stop", "count"),
    "start-stop": ("system", "start", "stop", "status"),
}


def merge(old: Fleet, new: Fleet, same_systems: bool | None) -> Fleet:
    """Both sets of records, checked together as the reader checks one file."""
    import pandas as pd

    shared = sorted(set(old.names) & set(new.names))
    if shared and same_systems is None:
        raise InputError(
            f"{len(shared)} ids, such as {shared[0]!r}, are in the old and the new records. Say "
            "whether they are the same systems: same_systems=True or False (--same-systems or "
            "--new-systems)."
        )
    if shared and not same_systems:
        taken, suffix = {*old.names, *new.names}, " (new)"
        while any(name + suffix in taken for name in shared):
            suffix += "'"
        new = replace(new, names=np.array([x + suffix * (x in shared) for x in new.names], object))
    layouts = {old.layout, new.layout}
    layout = "start-stop" if layouts == {"events", "start-stop"} else old.layout
    if layout == "events" and shared and same_systems:
        layout = "start-stop"
    if len(layouts) > 1 and layouts != {"events", "start-stop"}:
        raise InputError(
            f"The old records are {old.layout} and the new are {new.layout}, and their likelihoods "
            "differ in kind. Give the new ones in the old layout."
        )
    if len({old.time_unit, new.time_unit} - {""}) > 1:
        raise InputError(
            f"The old records are in {old.time_unit} and the new in {new.time_unit}. Read the new "
            "ones in the old unit."
        )
    frames = [clean_frame(replace(fleet, layout=layout, time_unit="")) for fleet in (old, new)]
    own = [name for name in frames[0] if name in _OWN[layout]]
    whole = pd.concat(frames)
    others = [name for name in whole if name not in own]
    chosen = dict.fromkeys(ROLES[:-1]) | {name: name for name in own} | {"other": others}
    with warnings.catch_warnings():  # Each part has had its own.
        warnings.simplefilter("ignore", JaxpebWarning)
        merged = read_fleet(whole, layout=layout, columns=chosen)
    columns, of_failures = (
        {
            name.removesuffix(SPARE): column
            for name, column in part.items()
            if name != "retired" or name in old.columns
        }
        for part in (merged.columns, merged.failure_columns)
    )
    for name, column in columns.items():
        # A factor stays one, even if its levels look like numbers.
        if name in old.columns and old.columns[name].dtype == object:
            columns[name] = np.array([shown(level) for level in column], object)
    unit = old.time_unit or new.time_unit
    return replace(
        merged,
        columns=columns,
        failure_columns=of_failures,
        time_unit=unit,
        origin="old and new records",
    )
