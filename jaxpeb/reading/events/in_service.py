"""The column that says when each system entered service, where no header does."""

import re

from jaxpeb.reading.cells.dates import looks_like_dates, looks_like_years
from jaxpeb.reading.cells.table import Table
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.content import MOST_CODES
from jaxpeb.reading.roles.roles import Roles
from jaxpeb.reading.roles.words import START, WORDS, word_of

_INSTALLED = re.compile(r"install|commission|in.?service", re.IGNORECASE)


def assign_in_register(table: Table, roles: Roles, records: Records) -> None:
    """A register's only other column of dates, or else of years, is that of entering service."""
    known = roles.has("in_service", "start") or records.roles.has("in_service")
    if known or "in_service" in roles.declared:
        return
    others = (*roles.unknown(), *roles.candidates("date"))
    dated = [i for i in others if looks_like_dates(table.columns[i])]
    if len(dated) == 1 and "" not in table.labels(dated[0]):
        roles.assign("in_service", *dated)
    elif _needs_origin(records):
        years = [i for i in roles.unknown() if looks_like_years(table.columns[i])]
        found = _named(table, dated + years) or ([] if dated else years)
        if len(found) == 1:
            roles.assign("in_service", *found)


def assign_in_log(records: Records) -> None:
    """Where ages need an origin, a column such as "Year installed" gives it."""
    roles = records.roles
    declared = any("in_service" in x.roles.declared for x in records.with_register())
    has_origin = any(records.holder(role) is not None for role in ("in_service", "start"))
    if not declared and not has_origin and _needs_origin(records):
        found = _named(records.table, records.dates_of_systems())
        if len(found) == 1:
            roles.assign("in_service", *found)


def _named(table: Table, columns: list[int]) -> list[int]:
    return [i for i in columns if _INSTALLED.search(table.headers[i])]


def _needs_origin(records: Records) -> bool:
    """Whether the log has only dates, and no start from which ages could count."""
    roles = records.roles
    if not roles.has("date") or roles.has("start"):
        return False
    if roles.has("time") and "date" not in roles.declared:
        return False
    codes = (x for i in roles.candidates("event") for x in records.table.labels(i)[:MOST_CODES])
    return not any(WORDS.get(word) == START or word == "s" for word in map(word_of, codes))
