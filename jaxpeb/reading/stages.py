"""`read_fleet`: any table of failure records to a `Fleet`, in four stages."""

import contextlib
import logging
import warnings
from dataclasses import replace
from typing import NamedTuple, Unpack

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.rounding import found_resolution
from jaxpeb.errors import InputError, JaxpebWarning, check_positive
from jaxpeb.reading.account import Account
from jaxpeb.reading.assembly import assemble, differing_in_case
from jaxpeb.reading.cells.sources import Source, open_table
from jaxpeb.reading.checks import columns as column_checks
from jaxpeb.reading.checks import rivals, times
from jaxpeb.reading.events.layouts import READERS, assign_limits, choose_layout
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.register import divide_choices, join, open_register
from jaxpeb.reading.events.sums import doubt_unlabelled_sums, skip_totals
from jaxpeb.reading.events.windows import with_every_system, within_dates
from jaxpeb.reading.options import Codes, Date, Given, Options
from jaxpeb.reading.roles.content import add_row_numbers, assign_by_content, one_column_per_system
from jaxpeb.reading.roles.headers import ColumnChoices, header_score
from jaxpeb.reading.roles.roles import Roles


class Reading(NamedTuple):
    """A fleet, and the account of how it was read."""

    fleet: Fleet
    account: Account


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
            makes an id of several columns.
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
            it is found from the data. It matters only where a system has two at one time.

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
    **given: Unpack[Given],
) -> Reading:
    """`read_fleet`, with the account of how the file was taken.

    It goes from cells to the roles of their columns, then to events in windows, and to the fleet.
    """
    options = Options.of(**given, has_register=register is not None)
    account = Account()
    if register is None and (register_sheet is not None or "register_system" in options.columns):
        raise InputError("--register-sheet and register_system need a --register.")

    # Cells.
    chosen = options.columns
    table = open_table(source, lambda cells: header_score(cells, chosen), sheet, encoding)
    if not len(table.rows):
        raise InputError("The input has a header and no rows of data.")
    layout = options.layout
    if by_row := one_column_per_system(table, layout):
        table = by_row
        layout = "events"
    account.notes += table.notes
    if register is not None:
        systems = open_register(register, options, register_sheet, encoding)
        options, of_register = divide_choices(options, table, systems)

    # Roles.
    add_row_numbers(table, options)
    roles = Roles(table.headers, options.columns)
    try:
        assign_by_content(table, roles, options)
        skip_totals(table, roles, account)

        # Events.
        records = Records(table, roles, options, account)
        if register is not None:
            join(records, systems, of_register)
        assign_limits(records)
        layout = layout or choose_layout(records)
        rivals.check_reading(records, layout)
        windows = within_dates(records, with_every_system(records, READERS[layout](records)))
        rivals.check_nothing_ignored(records, layout)
        unit = times.unit_of_time(records)
        times.check_windows(records, windows, layout)
    except InputError as error:
        raise InputError(f"{error}\n{roles.found()}.") from None
    column_checks.doubt_unused_columns(records, windows, layout)
    if layout == "counts":
        doubt_unlabelled_sums(table, roles, account)
    if clash := differing_in_case(records.names):
        account.doubts.append(
            f"The systems {clash} differ only in letter case, and are kept apart."
        )

    # The fleet.
    if layout in ("gaps", "wide"):
        account.notes.append(f"from {layout}")
    if windows.clock.dated:
        account.notes.append(f"dates as ages in {unit}")
    fleet = assemble(records, windows, unit)
    fleet = replace(fleet, resolution=_resolution(fleet, resolution))
    for doubt in account.doubts:
        warnings.warn(doubt, JaxpebWarning, stacklevel=3)
    logging.getLogger("jaxpeb").info("Read %s", fleet.describe())
    return Reading(fleet, account)


def _resolution(fleet: Fleet, given: float | str | None) -> float:
    if given is None:
        return found_resolution(fleet)
    with contextlib.suppress(ValueError, TypeError):  # The command line gives it as text.
        given = float(given)
    return check_positive("--resolution", given, or_zero=True)
