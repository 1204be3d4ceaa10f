"""The register: one row for each system, also for those that the log never mentions."""

import collections
from dataclasses import replace

import numpy as np

from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import choose, listed
from jaxpeb.reading.cells.dates import looks_like_dates, moment_of, to_days
from jaxpeb.reading.cells.sources import Source, open_table
from jaxpeb.reading.cells.table import Table, factorise
from jaxpeb.reading.events.filters import Filter, filters_of
from jaxpeb.reading.events.in_service import assign_in_register
from jaxpeb.reading.events.records import Records, identify, without_zeros
from jaxpeb.reading.events.reused_ids import end_at_successors, number_lives
from jaxpeb.reading.events.sums import skip_totals
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.content import assign_retirement
from jaxpeb.reading.roles.headers import header_score
from jaxpeb.reading.roles.roles import Roles, locate

_FACTS = ("in_service", "retired", "start", "stop", "exposure", "other")
Choices = dict[str, list[str]]


def open_register(
    source: Source, options: Options, sheet: str | None, encoding: str | None
) -> Table:
    """The register's cells."""
    try:
        table = open_table(
            source, lambda x: header_score(x, options.columns), sheet, encoding, "--register-sheet"
        )
    except InputError as error:
        raise InputError(f"In the register: {error}") from error
    if not len(table.rows):
        raise InputError("The register has a header and no systems.")
    return table


def divide_choices(options: Options, log: Table, register: Table) -> tuple[Options, Choices]:
    """The options with the log's own --columns, and the register's."""
    of_log = dict(options.columns)
    of_register: Choices = {}
    for role in _FACTS:
        if role not in of_log:
            continue
        names = of_log.pop(role)
        if role == "other" and names:
            names = "+".join(names).split("+")
        there = [name for name in names if locate(name, register.headers)]
        # Only a column without a role can be in both tables.
        here = [x for x in names if x not in there or (role == "other" and locate(x, log.headers))]
        # A role that is given to no column is left out of both.
        if there or not names:
            of_register[role] = there
        if here or not names:
            of_log[role] = here
    if "register_system" in of_log:
        of_register["system"] = of_log.pop("register_system")
    return replace(options, columns=of_log), of_register


def join(records: Records, table: Table, chosen: Choices, filters: list[Filter]) -> None:
    """Make the register's systems that pass the `filters` those of `records`.

    The rows of any other system are left out.
    """
    if not records.roles.has("system"):
        shared = [header for header in records.table.headers if header in table.headers]
        option = choose("system", shared[0] if len(shared) == 1 else "HEADER")
        raise InputError(f"A register needs the log's ids. Name them with {option}.")
    records.finish()
    account = records.account
    roles = Roles(table.headers, chosen)
    if "system" not in chosen:
        roles = Roles(table.headers, chosen | {"system": _ids(records, table)})
    assign_retirement(table, roles)
    ids_in_turn = _take_date_from_ids(table, roles)
    assign_in_register(table, roles, records)
    only_ids = Roles(table.headers, {"system": [roles.header("system")]})
    skip_totals(table, only_ids, account, filters, systems=records.names)
    if order := records.options.register_dates:
        _read_dates(table, order)
    roles.take("system")
    _restore_zeros(records, identify(table, roles.used["system"])[0])
    if ids_in_turn:
        successor = number_lives(records, table, roles.used["system"], *roles.best("in_service"))
        end_at_successors(table, _column_of_ends(table, roles), successor)
    _select(records, table, roles, filters)
    register = Records(table, roles, records.options, account, "register row")
    repeated = np.ones(len(register), bool)
    _, first_rows = np.unique(register.system, return_index=True)
    repeated[first_rows] = False
    if repeated.any():
        hint = _twice_hint(records, register).replace("{", "{{").replace("}", "}}")
        register.complain(repeated, f"it is listed twice; {hint}")
    register.finish()
    account.notes += [f"in the register, {note}" for note in table.notes]

    places = {name: i for i, name in enumerate(register.names)}
    position = np.array([places.get(name, -1) for name in records.names], np.int64)
    strangers = position[records.system] < 0
    if strangers.any():
        _report(records, register, strangers)
        records.keep(~strangers)
    records.names = register.names
    records.system = position[records.system]
    records.register = register
    silent = len(register) - len(set(position.tolist()) - {-1})
    account.notes.append(
        f"a register of {counted(len(register), 'system')}, {silent:,} without a record"
    )


def _take_date_from_ids(table: Table, roles: Roles) -> bool:
    """Whether the user joined the in-service date to the ids. It then gets its own role."""
    ids = roles.candidates("system")
    dated = [i for i in ids if looks_like_dates(table.columns[i])]
    if len(dated) != 1 or len(ids) < 2:
        return False
    roles.assign("in_service", *dated)
    return True


def _column_of_ends(table: Table, roles: Roles) -> int:
    """That of the retirement dates or the stops; a blank one is added if there is none."""
    if not roles.has("retired", "stop"):
        table.columns.append(np.full(len(table.rows), "", object))
        table.headers.append("succeeded")
        roles.headers.append("succeeded")
        roles.assign("retired", len(table.headers) - 1)
    return roles.best(roles.first("retired", "stop"))[0]


def _read_dates(table: Table, order: str) -> None:
    """Make the register's dates those of no order, so that the log may have another."""
    for i, cells in enumerate(table.columns):
        if looks_like_dates(cells):
            (days,) = to_days([cells], order)
            moments = cells.copy()
            moments[~np.isnan(days)] = list(map(moment_of, days[~np.isnan(days)]))
            table.replace_column(i, moments)


def _restore_zeros(records: Records, listed_ids: np.ndarray) -> None:
    """Spell the log's ids as the register does, where they differ only in leading zeros."""
    known = set(listed_ids)
    if known.issuperset(records.names):
        return
    spellings = collections.defaultdict(list)
    for name in listed_ids:
        spellings[without_zeros(name)].append(name)
    names = records.names.copy()
    for i, name in enumerate(records.names):
        found = spellings.get(without_zeros(name), [])
        if name not in known and len(found) == 1:
            names[i] = found[0]
    if changed := np.sum(names != records.names):
        records.account.notes.append(f"{counted(changed, 'id')} matched without leading zeros")
        records.names, merged = factorise(names)
        records.system = merged[records.system].astype(np.int64)


def _select(records: Records, table: Table, roles: Roles, filters: list[Filter]) -> None:
    """Leave out the systems that do not pass, in the register and in the log."""
    if not filters:
        return
    rejected = np.zeros(len(table.rows), bool)
    for each in filters:
        each.check(table, records.account)
        own = each.rejected(table)
        records.account.notes.append(f"{each} left out {counted(own.sum(), 'system')}")
        roles.other.add(each.column(table))
        rejected |= own
    if rejected.all():
        raise InputError("--where and --exclude leave no system of the register.")
    names, system = identify(table, roles.used["system"])
    gone = set(names[system[rejected]]) - set(names[system[~rejected]])
    table.keep(~rejected)
    records.keep(np.array([name not in gone for name in records.names])[records.system])


def _twice_hint(records: Records, register: Records) -> str:
    """Advice that this log can follow, for ids that the register repeats."""
    own = records.roles.header("system")
    for i in register.roles.unused():
        header = register.table.headers[i]
        tells_apart = register.changes(i).any() and not looks_like_dates(register.table.columns[i])
        if tells_apart and locate(header, records.table.headers):
            return f"if ids repeat by {header}, give {choose('system', f'{header}+{own}')}"
    moved = (
        "if it moved, --skip-bad-rows keeps its first row, and its failures up to that one's end"
    )
    if not register.roles.has("in_service"):
        return moved
    with_date = f"{register.roles.header('system')}+{register.roles.header('in_service')}"
    return f"{moved}; if its id was used again, give {choose('register_system', with_date)}"


def _ids(records: Records, table: Table) -> list[str]:
    """The register's id columns: those of the log's headers, or the one with most of its ids."""
    headers = [records.table.headers[i] for i in records.roles.used["system"]]
    if all(locate(header, table.headers) for header in headers):
        return headers
    known = set(records.names)
    shared = [len(known.intersection(identify(table, [i])[0])) for i in range(len(table.headers))]
    if not max(shared):
        known = {without_zeros(name) for name in known}
        columns = (identify(table, [i])[0] for i in range(len(table.headers)))
        shared = [sum(without_zeros(x) in known for x in ids) for ids in columns]
    if not max(shared) or shared.count(max(shared)) > 1:
        raise InputError(
            f"No one column of the register holds the log's ids, such as {records.names[0]!r}. "
            "Name it with --columns register_system=HEADER."
        )
    return [table.headers[int(np.argmax(shared))]]


def _report(records: Records, register: Records, strangers: np.ndarray) -> None:
    """Count the log's rows of other systems, and doubt those that no filter passes over."""

    def names_in(rows: np.ndarray) -> list[str]:
        return [str(name) for name in records.names[np.unique(records.system[rows])]]

    if strangers.all():
        raise InputError(
            f"No id of the log ({listed(names_in(strangers), 3)}) is in the register "
            f"({listed(list(register.names), 3)}). Name its ids with --columns "
            "register_system=HEADER."
        )
    left_out = f"{counted(strangers.sum(), 'row')} of systems that are not in the register left out"
    records.account.notes.append(left_out)
    for each in filters_of(records.options):
        strangers = strangers & ~each.rejected(records.table)
    names = names_in(strangers)
    if not names:
        return

    def loose(name: str) -> str:
        return "".join(filter(str.isalnum, name)).casefold().lstrip("0")

    alike = {loose(name): name for name in register.names}
    near = [f" {x!r} may be its {alike[loose(x)]!r}." for x in names[:100] if loose(x) in alike]
    records.account.doubts.append(
        f"The register lacks {listed(names, 6)}, so {counted(strangers.sum(), 'row')} of the log, "
        f"from row {records.table.rows[strangers][0]}, had to be left out.{''.join(near[:1])} Add "
        "them to the register, correct their ids, or leave their rows out with --exclude."
    )
