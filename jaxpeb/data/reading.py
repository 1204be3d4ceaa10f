"""`read_fleet`: any table of failure records to a `Fleet`."""

import contextlib
import logging
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpeb.data import layouts
from jaxpeb.data.dates import DATE_ORDERS, DAYS_IN
from jaxpeb.data.doubts import check_nothing_ignored, check_reading, warn_of_inclusive_days
from jaxpeb.data.flags import holds_flags
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.headers import LAYOUTS, Roles, header_score, parse_columns
from jaxpeb.data.numbers import decimal_mark, to_numbers
from jaxpeb.data.records import Options, Records, factorise, is_missing
from jaxpeb.data.tables import open_table
from jaxpeb.data.text import restore, shown
from jaxpeb.errors import InputError, JaxpebWarning, check_choice, check_positive

_BAND = re.compile(r"\d+ ?(-|–|to) ?\d+|\d+ ?(\+|or more)|(>=?|≥) ?\d+")
_READERS = {
    "events": layouts.read_events,
    "counts": layouts.read_counts,
    "intervals": layouts.read_intervals,
    "start-stop": layouts.read_start_stop,
    "gaps": layouts.read_gaps,
    "wide": layouts.read_wide,
}


def read_fleet(
    source: Any,
    *,
    layout: str | None = None,
    columns: Mapping[str, str | None] | str | None = None,
    end: float | str | None = None,
    end_code: str | float | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fleet:
    """Read failure records from CSV, TSV, Excel, Parquet, a DataFrame or "-" (standard input).

    It never guesses where a guess would change the result: the error names the option that
    settles the matter. Each option is also a flag of the command line. `fleet.describe()` says
    what was read, and the same line goes to the `jaxpeb` logger.

    Args:
        layout: "events", "counts", "intervals", "start-stop", "gaps" or "wide".
        columns: Role to header, such as {"system": "Unit"}; None as the header leaves a role out.
        end: For systems without an end row: the age they all reached, or "last-failure".
        end_code: The event value that marks an end. Every other value is then one failure.
        time_unit: The unit of ages worked out from dates; days by default.
        dates: "day-first", "month-first" or "year-first".
        decimal: "." or ",".
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file.

    Example:
        >>> import io
        >>> read_fleet(io.StringIO("system,time,event\\nA,3,1\\nA,9,0\\nB,9,0")).failures
        array([1, 0])
    """
    for kind, value, valid in (
        ("layout", layout, LAYOUTS),
        ("time unit", time_unit, DAYS_IN),
        ("date order", dates, DATE_ORDERS),
        ("decimal mark", decimal, ".,"),
    ):
        if value is not None:
            check_choice(kind, value, valid)
    options = Options(
        _end(end), None if end_code is None else shown(end_code), time_unit, dates, decimal
    )
    chosen = parse_columns(columns)
    table = open_table(source, lambda cells: header_score(cells, chosen), sheet, encoding)
    roles = Roles(table.headers, chosen)
    layout = layout or roles.layout()
    if not len(table.rows):
        raise InputError("The input has a header and no rows of data.")
    records = Records(table, roles, options)
    if layout == "totals":
        layout = _totals_layout(records)
    check_reading(records, layout)
    windows = _READERS[layout](records)
    check_nothing_ignored(records, layout)
    if layout in ("intervals", "start-stop"):
        gaps = (windows.start[1:] - windows.stop[:-1])[np.diff(windows.owner) == 0]
        warn_of_inclusive_days(records, gaps)
    if not (windows.stop > windows.start).any():
        raise InputError("No system was watched for any time. Check the times and exposures.")

    used = [table.headers[i] for i in sorted(roles.used.values())]
    used = used if len(used) < 8 else [*used[:4], "...", used[-1]]
    notes = [f"dates as ages in {time_unit or 'days'}"] * records.used_dates + table.notes
    notes = [f"from {layout}"] * (layout in ("gaps", "wide")) + notes
    others, faults = _other_columns(records, windows)
    fleet = Fleet(
        names=records.names,
        layout=windows.layout,
        owner=windows.owner,
        start=windows.start,
        stop=windows.stop,
        counts=windows.counts,
        times=windows.times,
        columns=others,
        faults=faults,
        origin="; ".join([f"columns {', '.join(used)}", *notes]),
    )
    if clash := _differing_in_case(fleet.names):
        message = f"The systems {clash} differ only in letter case, and are kept apart."
        warnings.warn(message, JaxpebWarning, stacklevel=2)
    logging.getLogger("jaxpeb").info("Read %s", fleet.describe())
    return fleet


def _end(end: float | str | None) -> float | str | None:
    if end is None or end == "last-failure":
        return end
    try:
        return check_positive("--end", float(end))
    except (ValueError, TypeError):
        raise InputError(f"--end takes an age above 0 or last-failure, not {end!r}.") from None


def _totals_layout(records: Records) -> str:
    if records.roles.has("event") and holds_flags(records.cells("event"), at_least=1):
        return "events"
    records.roles.used.pop("event", None)
    if len(records.names) == len(records):
        return "counts"
    raise InputError(
        "A time and a count on several rows a system can mean three things. Choose with --layout "
        "intervals (failures since the last inspection), --layout counts (the time is an "
        "exposure) or --layout events (that many failures at that time)."
    )


def _other_columns(
    records: Records, windows: layouts.ReadWindows
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns that could be covariates, by window, and why each of the rest could not."""
    columns, faults, table = {}, {}, records.table
    for i, header in enumerate(table.headers):
        if i in records.roles.used.values() or not header:
            continue
        name = restore(header)
        try:
            if table.headers.count(header) > 1:
                raise InputError("Two columns have this header.")
            columns[name] = _covariate(
                records, table.columns[i], windows, header in table.categorical
            )
        except InputError as error:
            faults[name] = f"The column {name!r} cannot be a covariate. {error}"
            if table.headers.count(header) == 1:
                with contextlib.suppress(InputError):  # Numbers among words can still be levels.
                    columns[name] = _covariate(records, table.columns[i], windows, True)
                    faults[name] += (
                        f" To take its values as levels, give --reference {name}=LEVEL "
                        f"(reference={{{name!r}: LEVEL}})."
                    )
    return columns, faults


def _covariate(
    records: Records, cells: np.ndarray, windows: layouts.ReadWindows, categorical: bool
) -> np.ndarray:
    values = to_numbers(cells, records.mark or decimal_mark([cells], records.table.separator))
    other = np.isnan(values)
    missing = is_missing(cells) if other.any() else other
    if (
        (other & ~missing).sum() > (~other).sum()
        or categorical
        or _are_bands(cells[other & ~missing])
    ):
        labels, codes = factorise(cells)
        levels = np.array([restore(shown(label)) for label in labels], object)
        # Among words, "None" and "-" are levels like any other.
        named = np.array([level.casefold() in ("none", "-") for level in levels])
        missing &= ~named[codes]
        if clash := _differing_in_case(levels):
            raise InputError(f"Its values {clash} differ only in letter case.")
        values = levels[codes]
    else:
        records.complain(other & ~missing, "'{}' is not a number, as its other values are", cells)
    records.complain(missing, "the value is missing")
    by_window = np.empty(len(windows.owner), values.dtype)
    by_window[windows.window_of_row[::-1]] = values[::-1]
    first = by_window[windows.window_of_row]
    if records.is_clean:
        problem = "it changes from {} to {}; give changing covariates with start, stop and status"
        records.complain(values != first, problem, first, values)
    records.finish()
    return by_window


def _are_bands(words: np.ndarray) -> bool:
    """Whether the few words among a column's numbers are ranges, such as 1-2 and 3+."""
    return len(words) > 0 and all(_BAND.fullmatch(str(word)) for word in set(words))


def _differing_in_case(names: np.ndarray) -> str:
    seen: dict[str, str] = {}
    for name in names:
        if seen.setdefault(name.casefold(), name) != name:
            return f"{seen[name.casefold()]!r} and {name!r}"
    return ""
