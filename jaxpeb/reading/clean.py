"""All that a fleet holds as one table, which reads back without any option."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import SPARE, Fleet, actions_as_failures
from jaxpeb.reading.roles.headers import NUMBERED, is_own_name, plain, role_of

if TYPE_CHECKING:
    import pandas as pd

_HARMLESS = ("", "system", "time", "event", "date", "in_service")  # beside the layout's own names


def clean_frame(fleet: Fleet) -> pd.DataFrame:
    """`Fleet.to_frame` with the preventive actions, the failures' columns, `retired` and the unit.

    A column whose header would change the reading gets the ending " spare".
    """
    frame, is_failure = _with_actions(fleet)
    own = list(frame.columns[: frame.shape[1] - len(fleet.columns)])
    frame.columns = [*own, *fleet.columns]
    extra = frame.iloc[:, len(own) :].copy()
    for name, values in fleet.failure_columns.items():
        if name not in fleet.columns:
            column = np.full(len(frame), "" if values.dtype == object else np.nan, values.dtype)
            column[is_failure] = values
            extra[name] = column
    frame = frame.iloc[:, : len(own)].copy()
    for name in extra:
        unsafe = (
            role_of(name) not in _HARMLESS or is_own_name(name) or NUMBERED.fullmatch(plain(name))
        )
        if plain(name) != "retired":
            header = name + SPARE if unsafe or name in own else name
            frame[header] = extra[name]
    if fleet.retired.any() or "retired" in map(plain, extra):
        retired = dict(zip(fleet.names, fleet.retired.astype(int), strict=True))
        frame["retired"] = frame["system"].map(retired)
    return frame.assign(time_unit=fleet.time_unit) if fleet.time_unit else frame


def _with_actions(fleet: Fleet) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and which of them are failures."""
    if fleet.times is None:
        frame = fleet.to_frame()
        return frame, np.zeros(len(frame), bool)
    merged, is_action = actions_as_failures(fleet)
    frame = merged.to_frame()
    flag = "event" if fleet.layout == "events" else "status"
    is_failure = frame[flag].to_numpy() == 1
    if len(fleet.actions.time):
        acted = np.flatnonzero(is_failure)[is_action]
        words = np.where(is_failure, "failure", "end").astype(object)
        words[acted] = "preventive action"
        is_failure[acted] = False
        frame[flag] = words
    return frame, is_failure
