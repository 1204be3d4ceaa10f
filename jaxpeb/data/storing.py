"""A fleet as plain JSON values, for saved fits and study manifests."""

import numpy as np

from jaxpeb.data.fleet import Actions, Calendar, Fleet
from jaxpeb.errors import InputError, check_choice, check_positive
from jaxpeb.files import JsonObject


def fleet_to_json(fleet: Fleet) -> JsonObject:
    """The fields of `fleet` that decide a likelihood, and so identify the design of a study."""
    arrays = ("names", "owner", "start", "stop", "counts")
    return {
        "layout": fleet.layout,
        **{name: getattr(fleet, name).tolist() for name in arrays},
        "times": None if fleet.times is None else fleet.times.tolist(),
        "columns": {name: column.tolist() for name, column in fleet.columns.items()},
        "faults": fleet.faults,
        "origin": fleet.origin,
    }


def facts_to_json(fleet: Fleet) -> JsonObject:
    """Its other fields. A missing number is null."""
    return {
        "time_unit": fleet.time_unit,
        "retired": np.flatnonzero(fleet.retired).tolist(),
        "failure_columns": {
            name: [None if x != x else x for x in column.tolist()]
            for name, column in fleet.failure_columns.items()
        },
        "actions": {name: x.tolist() for name, x in fleet.actions._asdict().items()},
        "calendar": _calendar_to_json(fleet.calendar),
        "resolution": fleet.resolution,
    }


def _calendar_to_json(calendar: Calendar | None) -> JsonObject | None:
    if calendar is None:
        return None
    return {"in_service": calendar.in_service.tolist(), "days_per_unit": calendar.days_per_unit}


def _calendar_from_json(stored: JsonObject | None) -> Calendar | None:
    if stored is None:
        return None
    days_per_unit = check_positive("days_per_unit", stored["days_per_unit"])
    return Calendar(np.array(stored["in_service"], float), days_per_unit)


def fleet_from_json(stored: JsonObject) -> Fleet:
    """The fleet that `fleet_to_json` stored, with what `facts_to_json` did if that is there."""
    actions = stored.get("actions", {"system": [], "time": []})
    fleet = Fleet(
        names=np.array([str(name) for name in stored["names"]], object),
        layout=check_choice(
            "layout", stored["layout"], ("events", "counts", "intervals", "start-stop")
        ),
        owner=np.array(stored["owner"], np.int64),
        start=np.array(stored["start"], float),
        stop=np.array(stored["stop"], float),
        counts=np.array(stored["counts"], np.int64),
        times=None if stored["times"] is None else np.array(stored["times"], float),
        columns=_columns(stored["columns"]),
        faults=dict(stored["faults"]),
        origin=str(stored["origin"]),
        time_unit=str(stored.get("time_unit", "")),
        retired=np.isin(np.arange(len(stored["names"])), stored.get("retired", [])),
        failure_columns=_columns(stored.get("failure_columns", {})),
        actions=Actions(np.array(actions["system"], np.int64), np.array(actions["time"], float)),
        calendar=_calendar_from_json(stored.get("calendar")),
        resolution=check_positive("resolution", stored.get("resolution", 0), or_zero=True),
    )
    if not _is_consistent(fleet):
        raise InputError("Its records are damaged: their arrays do not agree.")
    return fleet


def _is_consistent(fleet: Fleet) -> bool:
    by_window = (fleet.start, fleet.stop, fleet.counts, *fleet.columns.values())
    failures = fleet.counts.sum()
    return bool(
        all(x.shape == fleet.owner.shape for x in by_window)
        and np.array_equal(np.unique(fleet.owner), np.arange(len(fleet)))
        and (np.diff(fleet.owner) >= 0).all()
        and ((fleet.start >= 0) & (fleet.stop >= fleet.start) & (fleet.counts >= 0)).all()
        and (fleet.times is None or len(fleet.times) == failures)
        and all(len(x) == failures for x in fleet.failure_columns.values())
        and fleet.actions.system.shape == fleet.actions.time.shape
        and np.isin(fleet.actions.system, fleet.owner).all()
        and (fleet.calendar is None or np.isfinite(fleet.calendar.in_service).sum() == len(fleet))
    )


def _columns(stored: dict[str, list[str | float | None]]) -> dict[str, np.ndarray]:
    columns = {}
    for name, cells in stored.items():
        is_text = bool(cells) and isinstance(cells[0], str)
        columns[name] = np.array(cells, object if is_text else float)
    return columns
