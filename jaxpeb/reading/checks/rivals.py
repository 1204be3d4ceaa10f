"""Refuse a table in which a column that was not used suggests another reading."""

import re
from shlex import quote

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.numbers import is_numeric
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.content import ROW_NUMBER
from jaxpeb.reading.roles.headers import is_place, plain
from jaxpeb.reading.roles.words import holds_flags

_TIME_WORDS = re.compile("time|hour|hrs|day|cycle|mile|zeit|temps")
_FLAG_WORDS = re.compile("cens|event|fail|stat|delta")


def check_reading(records: Records, layout: str) -> None:
    """Raise an `InputError` where the headers could as well be read another way."""
    _check_one_system(records, layout)
    if layout in ("events", "counts"):
        _check_one_clock(records, layout)
    if layout in ("events", "gaps") and not records.roles.has("event", "censored"):
        _check_no_flag(records)


def check_nothing_ignored(records: Records, layout: str) -> None:
    """Raise an `InputError` for an option or a limit of observation that the layout passed over."""
    roles = records.roles
    options = records.options
    has_codes = options.failure_codes or options.maintenance_codes or options.renewal_codes
    if has_codes and layout in ("counts", "intervals", "wide"):
        raise InputError(f"Codes are for one row per event, and this is the {layout} layout.")
    if options.from_first_row and layout in ("counts", "wide", "gaps"):
        raise InputError(f"--start needs a row for each age, and this is the {layout} layout.")
    if layout == "counts" and roles.has("start") and "exposure" not in roles.used:
        raise InputError(
            f"The column {roles.header('start')!r} would be ignored. Give --layout intervals if "
            "the counts run from it to the time, or --columns start= if the time is the exposure."
        )
    if options.supplies_ends and roles.has("exposure") and "exposure" not in roles.used:
        raise InputError(
            f"The column {roles.header('exposure')!r} would be ignored for --end. Give --columns "
            f"stop={quote(roles.header('exposure'))} if it is each system's end, or "
            "exposure= if not."
        )


def _unknown_columns(records: Records) -> list[tuple[int, str, np.ndarray]]:
    table = records.table
    return [(i, table.headers[i], table.columns[i]) for i in records.roles.unknown()]


def _check_one_system(records: Records, layout: str) -> None:
    """Rows are pooled into one system only where nothing speaks against it."""
    roles = records.roles
    named = roles.is_own("system") or "system" in roles.declared
    if len(records.names) > 1 or named or layout == "wide" or len(records) == 1:
        return
    # Windows that overlap, or several ends, would show that the rows are of several systems.
    self_checking = (
        roles.has("start") if layout in ("intervals", "start-stop") else layout != "counts"
    )
    self_checking &= not records.options.supplies_ends
    for i, header, cells in _unknown_columns(records):
        varies = len(records.table.labels(i)) > 1
        leads = header == records.table.headers[0] and not is_numeric(cells)
        if (
            varies
            and (leads or not self_checking)
            and not (roles.has("system") and is_place(header))
        ):
            raise InputError(
                f"All rows would be one system. If {header!r} names the systems, give --columns "
                f"system={quote(header)}; if they are one system, give --columns system="
            )
    if layout == "counts" and not roles.has("system") and roles.has("exposure", "time"):
        records.account.doubts.append(
            "No column holds the system, so the rows are added up as one. If each is a system, "
            f"give --columns system={ROW_NUMBER}; system= confirms that they are one."
        )


def _check_one_clock(records: Records, layout: str) -> None:
    """A loosely named time, such as `age` or `x`, must have no rival."""
    roles = records.roles
    wanted = ("exposure", "time") if layout == "counts" else ("time", "date")
    if layout == "counts" and not roles.has(*wanted):
        return
    role = roles.first(*wanted)
    if roles.is_own(role) or roles.declared & set(wanted):
        return
    header = roles.header(role)
    rivals = [roles.header(other) for other in wanted if other != role and roles.has(other)]
    if layout == "events" and records.holder("in_service") is None:
        rivals = []
    if plain(header) in ("age", "t", "x"):
        lone_x = plain(header) == "x" and "i" not in map(plain, roles.headers)
        numeric = (name for _, name, cells in _unknown_columns(records) if is_numeric(cells))
        rivals += [name for name in numeric if lone_x or _TIME_WORDS.search(name.casefold())]
    if rivals:
        dated = [name for _, name, cells in _unknown_columns(records) if looks_like_dates(cells)]
        or_dates = ""
        if roles.has("date") or dated:
            or_dates = ", or date=HEADER for dates"
        if dated and not roles.has("date"):
            or_dates += f", as in {choose('date', dated[0])}"
        raise InputError(
            f"The columns {header!r} and {rivals[0]!r} could each measure the time. Choose with "
            f"--columns {wanted[0]}=HEADER{or_dates}."
        )


def _check_no_flag(records: Records) -> None:
    """Without an event column every row is a failure, so none may look like one."""
    if records.roles.declared & {"event", "censored"}:
        return
    for i, header, _ in _unknown_columns(records):
        if holds_flags(records.table.labels(i)):
            by_system = records.has_repeats and not records.changes(i).any()
            if _FLAG_WORDS.search(header.casefold()) or not by_system:
                raise InputError(
                    f"The column {header!r} looks like an event flag. Give --columns "
                    f"event={quote(header)} if 1 is a failure, censored={quote(header)} if 1 is "
                    "an end, or event= if every row is a failure."
                )
