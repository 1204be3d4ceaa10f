"""`read_fleet`: open any table of failure records, and make a `Fleet` of it."""

import logging
import warnings
from dataclasses import replace
from typing import Unpack

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.rounding import found_resolution, off_zero
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.progress import ticking
from jaxpeb.reading.attempts import Reading, read_tables
from jaxpeb.reading.cells.sources import Source, open_table
from jaxpeb.reading.events.register import open_register
from jaxpeb.reading.interpretation import Tables
from jaxpeb.reading.options import Codes, Date, Filters, Given, Options, length
from jaxpeb.reading.roles.content import one_column_per_system
from jaxpeb.reading.roles.headers import ColumnChoices, header_score


def read_fleet(
    source: Source,
    *,
    layout: str | None = None,
    columns: ColumnChoices | None = None,
    end: float | Date | None = None,
    end_code: Codes | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    failure_codes: Codes | None = None,
    maintenance_codes: Codes | None = None,
    records_from: Date | None = None,
    register: Source | None = None,
    register_sheet: str | None = None,
    resolution: float | str | None = None,
    register_dates: str | None = None,
    where: Filters | None = None,
    exclude: Filters | None = None,
    merge_within: float | str | None = None,
    renewal_codes: Codes | None = None,
    start: str | None = None,
    skip_bad_rows: bool | None = False,
) -> Fleet:
    """Read failure records from a file, a table in memory, or "-" (standard input).

    Where the reading may be wrong it warns, and where it must be it refuses. Both name the option
    that settles the matter, and each option is also a flag of the command line.
    `fleet.describe()` says what became of every column and code.

    Args:
        source: CSV, TSV, Excel or Parquet, compressed or not; a pandas, polars or pyarrow table;
            or a dict of columns.
        layout: "events", "counts", "intervals", "start-stop", "gaps", "wide" or "columns".
        columns: Role to header, such as {"system": "Unit"}. None leaves a role out, and a list
            makes an id of several columns. Rows that share an "incident", or whose incident is
            another row's id, are one failure. "outage" ends a failure's outage, "amount" lists
            what merged rows add up, and "renewal" holds the `renewal_codes`.
        end: For systems without an end: the age that they all reached, the date up to which the
            records are complete, "last-row" or "last-failure".
        end_code: The codes that mark an end. Without `failure_codes`, any other is one failure.
        time_unit: The unit of the times. Dates become ages in it; by default, in days.
        dates: "day-first", "month-first" or "year-first".
        decimal: "." or ",".
        sheet, register_sheet: The sheet of a workbook.
        encoding: The encoding of a text file.
        failure_codes: Only these codes are failures. The others are passed over and counted.
        maintenance_codes: The codes of preventive actions, which the fleet keeps.
        records_from: The date before which failures were not recorded.
        register: A second table with one row for each system, also for those without a record:
            its in-service and retirement dates, and its covariates.
        resolution: The unit to which failure times were rounded, or 0 if they are exact. By default
            it is found from the data. It matters where a system has two at one time. If it is
            stated, a failure at age 0 moves to the middle of the first unit.
        register_dates: The order of the register's dates, where it is not the log's.
        where: Header to values, such as {"Breakdown": ["X"]}. Only such rows can be failures; on a
            column of the register, only such systems are kept.
        exclude: The opposite.
        merge_within: A row at most this long after its system's previous failure row, or within
            that row's outage, continues that failure. It keeps its first time, and costs add up.
        renewal_codes: At such a row the system ends, retired, and a new one starts at age 0.
        start: "first-row": each system is observed from its first row.
        skip_bad_rows: Leave out the rows that would be refused, and list them in the account.

    Example:
        >>> orders = {"pump": "A", "date": ["2021-03-01", "2021-07-01"], "type": ["CM", "PM"]}
        >>> pumps = {"pump": ["A", "B"], "installed": ["2021-01-01", "2021-12-01"]}
        >>> fleet = read_fleet(orders, register=pumps, failure_codes=["CM"], end="2021-12-31")
        >>> fleet.failures, fleet.exposure
        (array([1, 0]), array([364.,  30.]))
    """
    return read(**locals()).fleet


def read(
    source: Source,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    register: Source | None = None,
    register_sheet: str | None = None,
    resolution: float | str | None = None,
    skip_bad_rows: bool | None = False,
    **given: Unpack[Given],
) -> Reading:
    """`read_fleet`, with the account of how the file was taken.

    It opens the tables, reads them, finds the unit of rounding, and warns of each doubt.
    """
    options = Options.of(**given, has_register=register is not None)
    of_register = register_sheet or options.register_dates or "register_system" in options.columns
    if register is None and of_register:
        raise InputError(
            "--register-sheet, --register-dates and register_system need a --register."
        )
    unit = length("--resolution", resolution)

    with ticking("Opening the table"):
        table = open_table(
            source, lambda cells: header_score(cells, options.columns), sheet, encoding
        )
    if not len(table.rows):
        raise InputError("The input has a header and no rows of data.")
    by_row = one_column_per_system(table, options.layout)
    systems = None
    if register is not None:
        systems = open_register(register, options, register_sheet, encoding)
    tables = Tables(by_row or table, systems, "events" if by_row else options.layout)

    with ticking("Reading"):
        fleet, account = read_tables(tables, options, skip_bad_rows=bool(skip_bad_rows))
    fleet = replace(fleet, resolution=found_resolution(fleet) if unit is None else unit)
    # Only a stated unit moves them, since a row on a system's first day may be no failure at all.
    if unit and fleet.times is not None and (at_zero := (fleet.times == 0).sum()):
        account.notes.append(f"{counted(at_zero, 'failure')} at age 0 moved into the first unit")
        fleet = replace(off_zero(fleet), origin=account.line())
    for doubt in account.doubts:
        warnings.warn(doubt, JaxpebWarning, stacklevel=3)
    logging.getLogger("jaxpeb").info("Read %s", fleet.describe())
    return Reading(fleet, account)
