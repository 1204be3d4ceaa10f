"""Roles that a column's cells decide, where its header cannot."""

import re
from functools import partial

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.table import Table, is_blank
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.headers import plain, role_of
from jaxpeb.reading.roles.roles import Roles, locate
from jaxpeb.reading.roles.words import END, RETIREMENTS, START, WORDS, holds_flags, word_of

ROW_NUMBER = "row-number"
MOST_CODES = 500  # A round choice: a column with more distinct cells is no column of codes.
# Round choices for the cells that are read as row labels. The first few spare a log the rest.
_FIRST_LABELS = 10
_MOST_LABELS = 1000
_UNNAMED = re.compile(r"|index|unnamed0")


def add_row_numbers(table: Table, options: Options) -> None:
    """Give the table the column that `--columns system=row-number` asks for."""
    if options.columns.get("system") == [ROW_NUMBER] and ROW_NUMBER not in table.headers:
        table.headers.append(ROW_NUMBER)
        table.columns.append(np.arange(len(table.rows)) + 1.0)


def assign_retirement(table: Table, roles: Roles) -> None:
    """A header such as Retired is over dates, or over a flag."""
    for i in (*roles.candidates("censored"), *roles.unknown()):
        named = plain(table.headers[i]) in RETIREMENTS and "retired" not in roles.declared
        dated = looks_like_dates(table.columns[i]) or is_blank(table.columns[i]).all()
        if named and dated and not roles.has("retired"):
            roles.assign("retired", i)


def assign_by_content(table: Table, roles: Roles, options: Options) -> None:
    """Correct the log's candidates by what their cells hold."""
    assign_retirement(table, roles)
    _row_names(table, roles)
    other_ends = options.supplies_ends or options.has_register or roles.has("stop", "retired")
    if other_ends and not options.end_codes and "event" not in roles.declared:
        # A cost of 0 marks an end in some packages. Without one, a cost is only a cost.
        costs = [i for i in roles.candidates("event") if "cost" in plain(table.headers[i])]
        plain_costs = [i for i in costs if "0" not in map(word_of, table.labels(i)[:MOST_CODES])]
        roles.assign("event", *(i for i in roles.candidates("event") if i not in plain_costs))
    if options.failure_codes:
        _column_of_codes(table, roles, options)
    elif "event" not in roles.declared:
        _filters_are_no_events(table, roles, options)
    if options.renewal_codes:
        _column_of_renewals(table, roles, options)


def _filters_are_no_events(table: Table, roles: Roles, options: Options) -> None:
    """A Status that only selects rows, such as Closed or Cancelled, holds no kinds of event."""
    names = [*options.where, *options.exclude]
    filtered = {i for name in names for i in locate(name, table.headers)}
    codes = {*WORDS, *map(word_of, (*options.end_codes, *options.renewal_codes))}
    for i in filtered.intersection(roles.candidates("event")):
        labels = table.labels(i)[:MOST_CODES]
        if not holds_flags(labels) and codes.isdisjoint(map(word_of, labels)):
            roles.assign("event", *(x for x in roles.candidates("event") if x != i))


def _row_names(table: Table, roles: Roles) -> None:
    """R and pandas write each row's name under no header. Totals have one row per system."""
    unnamed = _UNNAMED.fullmatch(plain(table.headers[0])) and 0 not in roles.other
    totals = roles.has("count") and not roles.has("start", "stop", "event", "censored")
    if unnamed and totals and not roles.has("system") and "system" not in roles.declared:
        labels = table.labels(0)
        named = not shown(labels[0]).isdigit() or roles.has("exposure")
        if named and len(labels) == len(table.rows) and "" not in labels:
            roles.assign("system", 0)


def _holds(table: Table, codes: tuple[str, ...], i: int) -> bool:
    """Whether column i holds any of the `codes`."""
    labels = table.labels(i)
    return len(labels) <= MOST_CODES and not set(map(word_of, codes)).isdisjoint(
        map(word_of, labels)
    )


def _column_of_renewals(table: Table, roles: Roles, options: Options) -> None:
    """The codes of renewal may stand in a column of their own, such as Action."""
    holds = partial(_holds, table, options.renewal_codes)
    of_events = roles.candidates("kind") or roles.candidates("event")
    if roles.has("renewal") or any(map(holds, of_events)):
        return
    others = [i for i in roles.unknown() if holds(i)]
    if len(others) > 1:
        names = " and ".join(repr(table.headers[i]) for i in others)
        raise InputError(
            f"The columns {names} hold the --renewal-codes. Choose with --columns renewal=HEADER."
        )
    has_events = roles.has("event", "censored") or "event" in roles.declared
    roles.assign("renewal" if has_events else "event", *others)


def _column_of_codes(table: Table, roles: Roles, options: Options) -> None:
    """The column that holds the failure codes. Beside a column of flags, it is the `kind`."""
    holds = partial(_holds, table, options.failure_codes)
    flags = [*roles.candidates("event"), *roles.candidates("censored")]
    found = list(filter(holds, flags)) or list(filter(holds, roles.unknown()))
    if "event" in roles.declared and (not found or found[0] in flags):
        return
    if not found:
        raise InputError(f"No column holds the --failure-codes {', '.join(options.failure_codes)}.")
    if len(found) > 1:
        names = " and ".join(repr(table.headers[i]) for i in found)
        raise InputError(
            f"The columns {names} hold those codes. Choose with --columns event=HEADER."
        )
    beside = [i for i in flags if i != found[0] and holds_flags(table.labels(i))]
    roles.assign("kind" if beside and found[0] not in flags else "event", *found)


def one_column_per_system(table: Table, layout: str | None) -> Table | None:
    """The same records with one row for each time, if each system has a column."""
    labels = [word_of(x) for x in table.columns[0][:_FIRST_LABELS]]
    if _are_row_labels(labels) or not any(labels):
        labels = [word_of(x) for x in table.columns[0][:_MOST_LABELS]]
    labelled = _are_row_labels(labels)
    first = 1 if labelled else 0
    headers = table.headers[first:]
    if layout != "columns" and (layout or not _name_systems(headers, labelled)):
        return None
    kinds = np.full(len(table.rows), "failure", object)
    if labelled:
        kinds[: len(labels)] = [_event_of(label) for label in labels]
    cells = np.array([x.astype(object) for x in table.columns[first:]])
    column, row = np.nonzero([~is_blank(x) for x in table.columns[first:]])
    unfailed = [i for i, header in enumerate(headers) if header and i not in column]
    # A column without a cell is a system too. Its start row lists it.
    long = [
        np.array(headers, object)[[*column, *unfailed]],
        np.append(cells[column, row], [0.0] * len(unfailed)),
        np.append(kinds[row], ["start"] * len(unfailed)).astype(object),
    ]
    rows = np.append(table.rows[row], [1] * len(unfailed)).astype(int)
    notes = [*table.notes, "one column per system"]
    return Table(["system", "time", "event"], long, rows, table.separator, notes)


def _are_row_labels(labels: list[str]) -> bool:
    """Whether a first column says what each row is, as "Start", "Failure 1" and "End" do."""
    words = set(labels) - {""}
    known = {*WORDS, "failures", "failuretimes", "times", "starttime", "endtime"}
    return bool(words) and all(re.sub(r"\d+$", "", word) in known for word in words)


def _name_systems(headers: list[str], labelled: bool) -> bool:
    """Whether headers are such as "Pump 1" and "Pump 2", or beside row labels have no role."""
    if len(headers) < 2:
        return False
    stems = [header.rpartition(" ")[0] or header.rstrip("0123456789") for header in headers]
    if all(role_of(stem) == "system" for stem in stems):
        return True
    return labelled and not any(map(role_of, headers))


def _event_of(label: str) -> str:
    word = label.removesuffix("time")
    if WORDS.get(word) == END:
        return word  # It may say that the system retired.
    return "start" if WORDS.get(word) == START else "failure"
