"""All that a fleet holds as one table, which reads back without any option."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import SPARE, Fleet, actions_as_failures
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account
from jaxpeb.reading.cells.frames import from_frame
from jaxpeb.reading.interpretation import Tables, interpret
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.headers import NUMBERED, plain, role_of

if TYPE_CHECKING:
    import pandas as pd

_SYSTEMS_TRIED = 1000  # A round choice: headers decide the reading, and so many show the cells.


def clean_frame(fleet: Fleet) -> pd.DataFrame:
    """`Fleet.to_frame` with the preventive actions, the failures' columns, `retired` and the unit.

    Only a column whose header would change the reading gets the ending " spare".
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
        if plain(name) != "retired":
            unsafe = name in own or _changes_reading(frame[own], extra[name])
            frame[name + SPARE if unsafe else name] = extra[name]
    if fleet.retired.any() or "retired" in map(plain, extra):
        retired = dict(zip(fleet.names, fleet.retired.astype(int), strict=True))
        frame["retired"] = frame["system"].map(retired)
    return frame.assign(time_unit=fleet.time_unit) if fleet.time_unit else frame


def _changes_reading(records: pd.DataFrame, column: pd.Series) -> bool:
    """Whether `records` would read otherwise, or with a doubt, with this `column` beside them."""
    name = str(column.name)
    if not (role_of(name) or NUMBERED.fullmatch(plain(name))):
        return False
    rows = records["system"].isin(records["system"].unique()[:_SYSTEMS_TRIED])
    outcomes = []
    for frame in (records[rows], records[rows].assign(**{name: column[rows]})):
        account = Account()
        try:
            fleet = interpret(Tables(from_frame(frame), None, None), Options.of(), account)
        except InputError:
            return True
        used = [x for x in account.columns if x.role != "unused"]
        outcomes.append((fleet.layout, used, account.doubts))
    return outcomes[0] != outcomes[1]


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
