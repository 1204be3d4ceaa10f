"""Reading again after a refusal: without the bad rows, or to find the advice that would work."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import Account, Skipped, choose, listed
from jaxpeb.reading.cells.table import Table
from jaxpeb.reading.events.records import BadRows
from jaxpeb.reading.interpretation import Tables, interpret
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.headers import is_own_name, role_of

# A row that goes may leave another without its end, and the checks come in a few stages. So many
# rounds are twice what those take.
_MOST_ROUNDS = 8
_MOST_SKIPPED = 0.5  # Beyond this share of a table, it is the reading that is wrong.
# Round choices. Where over this share of the rows are bad, so many other columns are tried as ids.
_MANY_BAD = 0.1
_MOST_TRIED = 3


class Reading(NamedTuple):
    """A fleet, and the account of how it was read."""

    fleet: Fleet
    account: Account


def read_tables(tables: Tables, options: Options, *, skip_bad_rows: bool) -> Reading:
    """The fleet in `tables`, or an `InputError` that names a way on."""
    skipped: dict[tuple[str, int], Skipped] = {}
    for _ in range(_MOST_ROUNDS):
        account = _account_of(sorted(skipped.values()))
        try:
            return Reading(interpret(_without(tables, account.skipped), options, account), account)
        except InputError as error:
            refusal = str(error)
            bad = error.rows() if isinstance(error, BadRows) else []
        if not skipped:
            _advise_other_ids(tables, options, refusal, bad)
        for row in bad:
            skipped.setdefault((row.table, row.row), row)
        if not bad or _are_too_many(tables, list(skipped.values())):
            break
        if not skip_bad_rows:
            raise InputError(
                f"{refusal}\nOr give --skip-bad-rows, which leaves out and lists them."
            )
    if skip_bad_rows and bad:
        refusal += "\n--skip-bad-rows would leave out too much of the records."
    raise InputError(refusal)


def _account_of(skipped: list[Skipped]) -> Account:
    account = Account(skipped=skipped)
    for table in ("log", "register"):
        if rows := [str(x.row) for x in skipped if x.table == table]:
            count = counted(len(rows), "bad row")
            account.notes.append(f"{count} of the {table} skipped: {listed(rows)}")
    return account


def _without(tables: Tables, skipped: list[Skipped]) -> Tables:
    def kept(table: Table, name: str) -> Table:
        left = table.copy()
        left.keep(~np.isin(table.rows, [x.row for x in skipped if x.table == name]))
        return left

    if not skipped:
        return tables
    register = tables.register and kept(tables.register, "register")
    return tables._replace(log=kept(tables.log, "log"), register=register)


def _are_too_many(tables: Tables, skipped: list[Skipped]) -> bool:
    of_log = sum(x.table == "log" for x in skipped)
    if tables.register and len(skipped) - of_log > _MOST_SKIPPED * len(tables.register.rows):
        return True
    return of_log > _MOST_SKIPPED * len(tables.log.rows)


def _advise_other_ids(tables: Tables, options: Options, refusal: str, bad: list[Skipped]) -> None:
    """A header such as System may be over modes. Say so, if another column of ids would read."""
    log = tables.log
    headers = [x for x in log.headers if role_of(x) == "system"]
    if "system" in options.columns or not any(map(is_own_name, headers)):
        return
    if len(bad) > _MANY_BAD * len(log.rows) or (tables.register and not bad):
        repeating = [x for i, x in enumerate(log.headers) if 1 < len(log.labels(i)) < len(log.rows)]
        headers += [x for x in repeating if not role_of(x)][:_MOST_TRIED]
    for header in (x for x in headers if not is_own_name(x)):
        other = replace(options, columns=options.columns | {"system": [header]})
        try:
            interpret(tables, other, Account())
        except InputError:
            continue
        opening = "\n".join(refusal.split("\n")[:2])
        raise InputError(
            f"The data read only with {header!r} as the ids. If it names the systems, give "
            f"{choose('system', header)}. Otherwise: {opening}"
        )
