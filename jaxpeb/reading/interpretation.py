"""One pass from cells to the roles of their columns, to events in windows, and to the fleet."""

from typing import NamedTuple

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account
from jaxpeb.reading.assembly import assemble, differing_in
from jaxpeb.reading.cells.table import Table
from jaxpeb.reading.checks import columns as column_checks
from jaxpeb.reading.checks import rivals, times
from jaxpeb.reading.checks.error_cells import doubt_error_cells
from jaxpeb.reading.checks.passed_codes import doubt_passed_codes
from jaxpeb.reading.checks.runs import doubt_runs
from jaxpeb.reading.events.episodes import merge_rows
from jaxpeb.reading.events.filters import apply_filters, divide_filters, filters_of
from jaxpeb.reading.events.in_service import assign_in_log
from jaxpeb.reading.events.layouts import READERS, assign_limits, choose_layout
from jaxpeb.reading.events.records import Records, without_zeros
from jaxpeb.reading.events.register import divide_choices, join
from jaxpeb.reading.events.sums import doubt_unlabelled_sums, skip_totals
from jaxpeb.reading.events.windows import with_every_system, within_dates
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.content import add_row_numbers, assign_by_content
from jaxpeb.reading.roles.roles import Roles


class Tables(NamedTuple):
    """The cells of the log and of any register, and the layout if that is known."""

    log: Table
    register: Table | None
    layout: str | None


def interpret(tables: Tables, options: Options, account: Account) -> Fleet:
    """The fleet that `tables` hold. They stay as they are, so that they can be read again.

    Notes and doubts go to the `account`. A refusal ends with the roles that were found.
    """
    table = tables.log.copy()
    account.notes += table.notes
    if tables.register is not None:
        options, choices = divide_choices(options, table, tables.register)
        options, filters = divide_filters(options, table, tables.register)

    # Roles.
    add_row_numbers(table, options)
    roles = Roles(table.headers, options.columns)
    try:
        assign_by_content(table, roles, options)
        for each in filters_of(options):
            each.check(table, account)
        skip_totals(table, roles, account, filters_of(options))

        # Events.
        records = Records(table, roles, options, account)
        if tables.register is not None:
            join(records, tables.register.copy(), choices, filters)
        assign_in_log(records)
        assign_limits(records)
        layout = tables.layout or choose_layout(records)
        apply_filters(records, layout)
        rivals.check_reading(records, layout)
        windows = with_every_system(records, READERS[layout](records))
        windows = within_dates(records, merge_rows(records, windows))
        rivals.check_nothing_ignored(records, layout)
        unit = times.unit_of_time(records)
        times.check_windows(records, windows, layout)
    except InputError as error:
        error.args = (f"{error}\n{roles.found()}.",)
        raise

    # Doubts.
    column_checks.doubt_unused_columns(records, windows, layout)
    doubt_error_cells(records)
    doubt_passed_codes(records, windows)
    doubt_runs(records, windows)
    if layout == "counts":
        doubt_unlabelled_sums(table, roles, account)
    if clash := differing_in(records.names, str.casefold):
        account.doubts.append(
            f"The systems {clash} differ only in letter case, and are kept apart."
        )
    if records.register is None and (clash := differing_in(records.names, without_zeros)):
        account.doubts.append(
            f"The systems {clash} differ only in zeros, and are kept apart. A --register that "
            "lists one of them makes them one."
        )

    # The fleet.
    if layout in ("gaps", "wide"):
        account.notes.append(f"from {layout}")
    if windows.clock.dated:
        account.notes.append(f"dates as ages in {unit}")
    return assemble(records, windows, unit)
