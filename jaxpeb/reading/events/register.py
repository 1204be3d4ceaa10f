"""The register: one row for each system, also for those that the log never mentions."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpeb.data.text import counted
from jaxpeb.errors import InputError
from jaxpeb.reading.account import listed
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.sources import open_table
from jaxpeb.reading.cells.table import Table
from jaxpeb.reading.events.records import Records, identify
from jaxpeb.reading.events.sums import skip_totals
from jaxpeb.reading.options import Options
from jaxpeb.reading.roles.content import settle_retirement
from jaxpeb.reading.roles.headers import header_score
from jaxpeb.reading.roles.roles import Roles, locate

_FACTS = ("in_service", "retired", "start", "stop", "exposure", "other")
Choices = dict[str, list[str]]


def open_register(source: Any, options: Options, sheet: str | None, encoding: str | None) -> Table:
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
    mine, theirs = dict(options.columns), Choices()
    for role in (role for role in _FACTS if role in mine):
        names = [
            x for name in mine.pop(role) for x in (name.split("+") if role == "other" else [name])
        ]
        there = [name for name in names if locate(name, register.headers)]
        rest = [x for x in names if x not in there or (role == "other" and locate(x, log.headers))]
        theirs |= {role: there} if there or not names else {}
        mine |= {role: rest} if rest or not names else {}
    if "register_system" in mine:
        theirs["system"] = mine.pop("register_system")
    return replace(options, columns=mine), theirs


def join(records: Records, table: Table, chosen: Choices) -> None:
    """Make the register's systems those of `records`, and leave out the rows of any other."""
    if not records.roles.has("system"):
        raise InputError("A register needs the log's ids. Name them with --columns system=HEADER.")
    records.finish()
    roles, account = Roles(table.headers, chosen), records.account
    if "system" not in chosen:
        roles = Roles(table.headers, chosen | {"system": _ids(records, table)})
    settle_retirement(table, roles)
    _settle_in_service(table, roles, records)
    skip_totals(table, Roles(table.headers, {"system": [roles.header("system")]}), account)
    register = Records(table, roles, records.options, account, "register row")
    repeated = np.ones(len(register), bool)
    repeated[np.unique(register.system, return_index=True)[1]] = False
    hint = "if ids repeat between sites, give --columns system=SITE+ID"
    register.complain(repeated, f"it is listed twice; {hint}")
    register.finish()
    account.notes += [f"in the register, {note}" for note in table.notes]

    places = {name: i for i, name in enumerate(register.names)}
    position = np.array([places.get(name, -1) for name in records.names], np.int64)
    strangers = position[records.system] < 0
    if strangers.any():
        _report(records, register, strangers)
        records.keep(~strangers)
    records.names, records.system, records.register = (
        register.names,
        position[records.system],
        register,
    )
    silent = len(register) - len(set(position.tolist()) - {-1})
    account.notes.append(
        f"a register of {counted(len(register), 'system')}, {silent:,} without a record"
    )


def _ids(records: Records, table: Table) -> list[str]:
    """The register's id columns: those of the log's headers, or the one with most of its ids."""
    headers = [records.table.headers[i] for i in records.roles.used["system"]]
    if all(locate(header, table.headers) for header in headers):
        return headers
    known = set(records.names)
    shared = [len(known.intersection(identify(table, [i])[0])) for i in range(len(table.headers))]
    if not max(shared) or shared.count(max(shared)) > 1:
        raise InputError(
            f"No one column of the register holds the log's ids, such as {records.names[0]!r}. "
            "Name it with --columns register_system=HEADER."
        )
    return [table.headers[int(np.argmax(shared))]]


def _settle_in_service(table: Table, roles: Roles, records: Records) -> None:
    """A register's only other column of dates is that of entering service."""
    settled = roles.has("in_service", "start") or records.roles.has("in_service")
    if settled or "in_service" in roles.declared:
        return
    dated = [
        i
        for i in (*roles.unknown(), *roles.candidates("date"))
        if looks_like_dates(table.columns[i])
    ]
    if len(dated) == 1 and "" not in table.distinct(dated[0])[0]:
        roles.assign("in_service", *dated)


def _report(records: Records, register: Records, strangers: np.ndarray) -> None:
    names = [str(name) for name in records.names[np.unique(records.system[strangers])]]
    if strangers.all():
        raise InputError(
            f"No id of the log ({listed(names, 3)}) is in the register "
            f"({listed(list(register.names), 3)}). Name its ids with --columns "
            "register_system=HEADER."
        )

    def loose(name: str) -> str:
        return "".join(filter(str.isalnum, name)).casefold().lstrip("0")

    alike = {loose(name): name for name in register.names}
    near = [f" {x!r} may be its {alike[loose(x)]!r}." for x in names[:100] if loose(x) in alike]
    left_out = f"{counted(strangers.sum(), 'row')} of systems that are not in the register left out"
    records.account.notes.append(left_out)
    records.account.doubts.append(
        f"The register lacks {listed(names, 6)}, so {counted(strangers.sum(), 'row')} of the log, "
        f"from row {records.table.rows[strangers][0]}, had to be left out.{''.join(near[:1])} Add "
        "them "
        "to the register, or correct their ids."
    )
