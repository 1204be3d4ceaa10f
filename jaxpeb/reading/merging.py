"""Old and new records as one fleet."""

import warnings
from dataclasses import replace

import numpy as np

from jaxpeb.data.fleet import SPARE, Calendar, Fleet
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
        new = _renamed(new, shared, taken={*old.names, *new.names})
    layout = _common_layout(old, new, continued=bool(shared and same_systems))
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
    columns = _under_own_names(merged.columns, old)
    of_failures = _under_own_names(merged.failure_columns, old)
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
        resolution=min(old.resolution, new.resolution),
        calendar=_joint_calendar(old, new, merged.names),
        origin="old and new records",
    )


def _joint_calendar(old: Fleet, new: Fleet, names: np.ndarray) -> Calendar | None:
    """That of the systems with these `names`, if both sets of records have one."""
    if old.calendar is None or new.calendar is None:
        return None
    in_service = dict(zip(new.names, new.calendar.in_service, strict=True))
    in_service |= dict(zip(old.names, old.calendar.in_service, strict=True))
    return old.calendar._replace(in_service=np.array([in_service[name] for name in names]))


def _renamed(new: Fleet, shared: list[str], taken: set[str]) -> Fleet:
    """`new`, with an ending on each `shared` id that makes it none of those `taken`."""
    suffix = " (new)"
    while any(name + suffix in taken for name in shared):
        suffix += "'"
    names = [name + suffix if name in shared else name for name in new.names]
    return replace(new, names=np.array(names, object))


def _common_layout(old: Fleet, new: Fleet, *, continued: bool) -> str:
    """A system that is `continued` has two windows, which the events layout cannot hold."""
    layouts = {old.layout, new.layout}
    if layouts == {"events", "start-stop"} or (layouts == {"events"} and continued):
        return "start-stop"
    if len(layouts) > 1:
        raise InputError(
            f"The old records are {old.layout} and the new are {new.layout}, and their likelihoods "
            "differ in kind. Give the new ones in the old layout."
        )
    return old.layout


def _under_own_names(columns: dict[str, np.ndarray], old: Fleet) -> dict[str, np.ndarray]:
    """Without the endings, and the column `retired`, that `clean_frame` added."""
    return {
        name.removesuffix(SPARE): column
        for name, column in columns.items()
        if name != "retired" or name in old.columns
    }
