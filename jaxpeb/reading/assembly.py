"""The last stage: windows and the columns that played no role, as a `Fleet`."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from shlex import quote
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, select_systems
from jaxpeb.data.overhauls import with_replacements
from jaxpeb.data.text import counted, restore, shown
from jaxpeb.errors import InputError
from jaxpeb.reading.account import ColumnUse
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.numbers import decimal_mark, is_numeric, to_numbers
from jaxpeb.reading.cells.table import is_missing, spreadsheet_errors
from jaxpeb.reading.events.amounts import is_amount, summed
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import plain
from jaxpeb.reading.roles.words import FAILURE, RETIREMENTS, YES_NO, word_of

_BAND = re.compile(r"\d+ ?(-|–|to) ?\d+|\d+ ?(\+|or more)|(>=?|≥) ?\d+")


class _Typed(NamedTuple):
    """A column's distinct cells as numbers or as levels, and which are missing or no number."""

    values: np.ndarray
    missing: np.ndarray
    bad: np.ndarray


@dataclass
class _OtherColumns:
    """The fleet's `columns`, `faults` and `failure_columns`, as they are gathered."""

    of_windows: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    of_failures: dict[str, np.ndarray] = field(default_factory=dict)


def assemble(records: Records, windows: Windows, unit: str) -> Fleet:
    """The fleet of these windows, whose `origin` is the account.

    Unused columns become its possible covariates, and the cells of its failures. A system that was
    replaced becomes several, and so does an end row that stands for many.
    """
    others = _OtherColumns()
    for source in records.with_register():
        _add_unused(others, source, windows, of_systems=source is not records)
    if windows.times is not None:
        others.of_failures |= _codes_of_failures(records, windows)
    _account_for_columns(records, windows)
    replacements = len(windows.renewals.time)
    if replacements:
        if windows.copies is not None:
            raise InputError("--renewal-codes cannot go with end rows that stand for many systems.")
        records.account.notes.append(
            f"--renewal-codes found {counted(replacements, 'replacement')}"
        )
    fleet = Fleet(
        names=records.names,
        layout=windows.layout,
        owner=windows.owner,
        start=windows.start,
        stop=windows.stop,
        counts=windows.counts,
        times=windows.times,
        columns=others.of_windows,
        faults=others.faults,
        origin=records.account.line(),
        time_unit=unit,
        retired=windows.retired | _flagged_as_retired(records, windows),
        failure_columns=others.of_failures,
        actions=windows.actions,
        calendar=windows.clock.calendar,
    )
    if replacements:
        return with_replacements(fleet, windows.renewals)
    return fleet if windows.copies is None else _multiplied(fleet, windows.copies)


def differing_in(names: np.ndarray, without: Callable[[str], str]) -> str:
    """The first two of `names` that are equal `without` their case or the like, in words; or ""."""
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(without(name), name)
        if first != name:
            return f"{first!r} and {name!r}"
    return ""


def _add_unused(
    others: _OtherColumns, source: Records, windows: Windows, *, of_systems: bool
) -> None:
    """Add the columns that played no role. Each replaces an earlier one of its name."""
    for i in source.roles.unused():
        name = restore(source.table.headers[i])
        if not name:
            continue
        others.of_windows.pop(name, None)
        others.faults.pop(name, None)
        column, fault, typed = _covariate(source, i, windows, of_systems)
        if column is not None:
            others.of_windows[name] = column
        if fault:
            others.faults[name] = fault
        if not of_systems and windows.times is not None and typed is not None:
            others.of_failures[name] = _by_failure(source, i, typed, windows)


def _codes_of_failures(records: Records, windows: Windows) -> dict[str, np.ndarray]:
    """The columns of codes or costs that tell some failures apart."""
    used = records.roles.used
    found = {}
    for i in (*used.get("event", []), *used.get("kind", [])):
        _, codes = records.table.distinct(i)
        if len(np.unique(codes[windows.failure_row])) > 1:
            typed = _typed(records, i, categorical=False)
            found[records.table.headers[i]] = _by_failure(records, i, typed, windows)
    return found


def _account_for_columns(records: Records, windows: Windows) -> None:
    for source in records.with_register():
        table = "log" if source is records else "register"
        role_at = dict.fromkeys(_retirements(source, windows), "retired")
        for role, columns in source.roles.used.items():
            role_at |= dict.fromkeys(columns, role)
        for i, header in enumerate(source.table.headers):
            if header or any(source.table.labels(i) != ""):
                use = ColumnUse(header or f"(column {i + 1})", role_at.get(i, "unused"), table)
                records.account.columns.append(use)


def _covariate(
    records: Records, i: int, windows: Windows, of_systems: bool
) -> tuple[np.ndarray | None, str, _Typed | None]:
    """Column i by window if that can be had, why it is no covariate as it stands, and its cells."""
    table = records.table
    typed = None
    name = restore(table.headers[i])
    try:
        if table.headers.count(table.headers[i]) > 1:
            raise InputError("Two columns have this header.")
        typed = _typed(records, i, table.headers[i] in table.categorical)
        return _by_window(records, i, typed, windows, of_systems), "", typed
    except InputError as error:
        fault = f"The column {name!r} cannot be a covariate. {error}"
    if table.headers.count(table.headers[i]) == 1 and (typed is None or typed.bad.any()):
        typed = _typed(records, i, categorical=True)
        with contextlib.suppress(InputError):  # Numbers among words can still be levels.
            column = _by_window(records, i, typed, windows, of_systems)
            advice = f"--reference {quote(name)}=LEVEL (reference={{{name!r}: LEVEL}})"
            return column, f"{fault} To take its values as levels, give {advice}.", typed
    return None, fault, typed


def _typed(records: Records, i: int, categorical: bool) -> _Typed:
    labels, codes = records.table.distinct(i)
    if not categorical:
        mark = records.mark or decimal_mark([labels], records.table.separator)
        values = to_numbers(labels, mark)
        missing = np.isnan(values)
        missing[missing] = is_missing(labels[missing])
        bad = np.isnan(values) & ~missing
        rows = np.bincount(codes)
        bands = bad.any() and all(_BAND.fullmatch(str(word)) for word in labels[bad])
        if rows[bad].sum() <= rows[~np.isnan(values)].sum() and not bands:
            return _Typed(values, missing, bad)
    levels = np.array([restore(shown(label)) for label in labels], object)
    missing = is_missing(labels)
    # Among words, "None" and "-" are levels like any other.
    missing[missing] = [level.casefold() not in ("none", "-") for level in levels[missing]]
    return _Typed(levels, missing, np.zeros(len(levels), bool))


def _check_cells(records: Records, i: int, typed: _Typed) -> None:
    """Refuse column i as a covariate unless every row has a value, passed over or not."""
    _, codes = records.table.distinct(i)
    cells = records.table.columns[i]
    records.spared = np.zeros(len(records), bool)
    records.complain(typed.bad[codes], "'{}' is not a number, as its other values are", cells)
    records.complain(typed.missing[codes], "the value is missing")
    records.finish()
    errors = spreadsheet_errors(typed.values)  # Among words, they would pass for levels.
    records.complain(errors[codes], "'{}' is a spreadsheet's error", cells)
    records.finish()


def _by_window(
    records: Records, i: int, typed: _Typed, windows: Windows, of_systems: bool
) -> np.ndarray:
    """Column i in each window: the value in its own row, or else the one that its system keeps."""
    _check_cells(records, i, typed)
    _, codes = records.table.distinct(i)
    values = typed.values[codes]
    row = windows.row
    if of_systems or row is None:
        # Each system's first row, or -1. Written backwards, so that the earliest is the one left.
        first = np.full(len(records.names), -1)
        first[records.system[::-1]] = np.arange(len(records))[::-1]
        usual = values[first[records.system]]
        row = first[windows.owner]
        problem = "it changes from {} to {}; give changing covariates with start, stop and status"
        records.complain(values != usual, problem, usual, values)
        records.finish()
    if (row < 0).any():
        name = records.names[windows.owner[np.argmax(row < 0)]]
        raise InputError(f"System {name} has no row in the log. Put the column in the register.")
    if typed.values.dtype == object and (clash := differing_in(typed.values, str.casefold)):
        raise InputError(f"Its values {clash} differ only in letter case.")
    return values[row]


def _by_failure(records: Records, i: int, typed: _Typed, windows: Windows) -> np.ndarray:
    """Column i at each failure. A merged one has its first row's cell, or the sum of amounts."""
    blank = "" if typed.values.dtype == object else np.nan
    values = np.where(typed.missing, blank, typed.values).astype(typed.values.dtype)
    _, codes = records.table.distinct(i)
    by_row = values[codes]
    first_row = windows.first_row
    if first_row is None or not is_numeric(records.table.labels(i)):
        return by_row[windows.failure_row]

    numbers = _typed(records, i, categorical=False)
    header = records.table.headers[i]
    if numbers.values.dtype == object or not is_amount(records, i, numbers.values[codes], windows):
        return by_row[windows.failure_row]
    records.account.notes.append(f"{header} summed over merged rows")
    sums = summed(numbers.values[codes], first_row)
    # A cell that is no number stays in sight, so that a use as costs is refused.
    bad = np.flatnonzero(numbers.bad[codes] & np.isin(first_row, windows.failure_row))
    if len(bad):
        sums = np.array(["" if np.isnan(x) else shown(x) for x in sums], object)
        sums[first_row[bad]] = by_row[bad]
    return sums[windows.failure_row]


def _flagged_as_retired(records: Records, windows: Windows) -> np.ndarray:
    retired = np.zeros(len(records.names), bool)
    for source in records.with_register():
        for rows in _retirements(source, windows).values():
            retired[source.system[rows]] = True
    return retired


def _retirements(source: Records, windows: Windows) -> dict[int, np.ndarray]:
    """By column, the rows with a yes under Retired, or with a retirement date that set no end."""
    found = {}
    for i, header in enumerate(source.table.headers):
        dates = i in source.roles.candidates("retired") and "retired" not in windows.clock.values
        if dates and looks_like_dates(source.table.columns[i]):
            labels, codes = source.table.distinct(i)
            past = ~is_missing(labels) & [not re.search("9999|2999", str(x)) for x in labels]
            found[i] = past[codes]
        elif plain(header) in RETIREMENTS and i in source.roles.unused():
            labels, codes = source.table.distinct(i)
            found[i] = np.array([YES_NO.get(word_of(x)) == FAILURE for x in labels])[codes]
    return found


def _multiplied(fleet: Fleet, copies: np.ndarray) -> Fleet:
    """`fleet` with each system as often as it stands for, under numbered names."""
    chosen = np.repeat(np.arange(len(fleet)), copies)
    number = np.arange(len(chosen)) - np.searchsorted(chosen, chosen) + 1
    names = [
        f"{name} #{k}" if copies[i] > 1 else name
        for i, name, k in zip(chosen, fleet.names[chosen], number, strict=True)
    ]
    return replace(select_systems(fleet, chosen), names=np.array(names, object))
