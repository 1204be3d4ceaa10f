"""An id that the register gives to one system after another, each with its in-service date."""

import numpy as np

from jaxpeb.data.text import counted, shown
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.dates import looks_like_dates, to_days
from jaxpeb.reading.cells.table import Table, factorise, is_missing
from jaxpeb.reading.events.records import Records, identify


def number_lives(records: Records, table: Table, ids: list[int], in_service: int) -> np.ndarray:
    """Name such systems "P1 #1" and "P1 #2", in the register's `table` and in the log's `records`.

    A row of the log goes to the last of them that entered service before its date. The result has,
    for each row of the register, the in-service cell of its successor, or "".
    """
    role = records.roles.first("date", "time", "start")
    if not looks_like_dates(records.peek(role)):
        raise InputError("Systems that share an id are told apart by dates, and the log has none.")
    cells = table.columns[in_service]
    entered, logged = to_days([cells, records.peek(role)], records.options.dates)
    names, place = identify(table, ids)
    successor = np.full(len(place), "", object)
    last_part = np.array([shown(cell) for cell in table.columns[ids[-1]]], object)
    of_log = records.names[records.system]
    log_system = {name: i for i, name in enumerate(records.names)}
    reused = np.flatnonzero(np.bincount(place) > 1)
    for k in reused:
        rows = np.flatnonzero(place == k)
        rows = rows[np.argsort(entered[rows])]
        if not (np.diff(entered[rows]) > 0).all():  # It stays listed twice, and is refused.
            continue
        successor[rows[:-1]] = cells[rows[1:]]
        endings = np.array([f" #{life + 1}" for life in range(len(rows))], object)
        last_part[rows] += endings
        own = records.system == log_system.get(names[k], -1)
        of_log[own] += endings[np.searchsorted(entered[rows[1:]], logged[own])]
    table.replace_column(ids[-1], last_part)
    records.names, system = factorise(of_log)
    records.system = system.astype(np.int64)
    records.account.notes.append(f"{counted(len(reused), 'id')} of several systems in turn")
    return successor


def end_at_successors(table: Table, ends: int, successor: np.ndarray) -> None:
    """A system without a date in the column `ends` ends where its `successor` enters service."""
    cells = table.columns[ends]
    table.replace_column(ends, np.where(is_missing(cells), successor, cells.astype(object)))
